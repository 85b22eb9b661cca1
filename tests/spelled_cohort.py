"""One small cohort, to be written in each format and compared with its fit from PLINK's files."""

from dataclasses import replace

import numpy as np
import pytest
from cohorts import make_families
from running import numbers, whinter, write_rows

FIT = "fit --pcs 0 --cv 0 --max-terms 6 --no-evidence --force"
HAPMAP = [
    "rs#",
    "alleles",
    "chrom",
    "pos",
    "strand",
    "assembly#",
    "center",
    "protLSID",
    "assayLSID",
    "panel",
    "QCcode",
]


def written_cohort():
    cohort = make_families(150, 1, 24, seed=1, share=0.0)
    cohort.counts[np.random.default_rng(0).random(cohort.counts.shape) < 0.03] = np.nan
    cohort = replace(cohort, ids=[(iid, iid) for _, iid in cohort.ids]).write("c")
    cohort.write_table("y.tsv", y=cohort.y)
    return cohort


def spelled(cohort, spellings):
    """(sample, SNP), with the last spelling for a missing call."""
    return np.array(spellings)[np.nan_to_num(cohort.counts, nan=3).astype(int)]


def names(cohort):
    return [iid for _, iid in cohort.ids], [row[1] for row in cohort.bim]


def assert_same_fit(options, has_map=True):
    expected = whinter(f"{FIT} --bed c").rows
    rows = whinter(f"{FIT} {options}").rows
    for name in ("snp1", "snp2", *["chrom1"] * has_map):
        assert [row[name] for row in rows] == [row[name] for row in expected]
    assert numbers(rows, "coefficient") == pytest.approx(numbers(expected, "coefficient"))


def write_hapmap(cohort, spellings):
    calls = spelled(cohort, spellings).T
    rows = [
        [snp, "G/A", chrom, pos, "+", *["NA"] * 6, *own]
        for (chrom, snp, pos, *_), own in zip(cohort.bim, calls, strict=True)
    ]
    write_rows("g.txt", HAPMAP + names(cohort)[0], rows)


def write_matrix(cohort, spellings="0 1 2 NA", title="taxa", name="m.tsv"):
    ids, snps = names(cohort)
    rows = zip(ids, spelled(cohort, spellings.split()), strict=True)
    write_rows(name, [title, *snps], [[iid, *calls] for iid, calls in rows])


def cross_rows(cohort, spellings="A H B -", **traits):
    """R/qtl's csv."""
    ids, snps = names(cohort)
    traits = traits or {"id": ids, "y": cohort.y}
    gap = [""] * len(traits)
    body = zip(zip(*traits.values(), strict=True), spelled(cohort, spellings.split()), strict=True)
    return [
        [*traits, *snps],
        [*gap, *(row[0] for row in cohort.bim)],
        [*gap, *(int(row[2]) / 1e6 for row in cohort.bim)],
        *([*own, *calls] for own, calls in body),
    ]


def write_csv(name, rows):
    write_rows(name, rows[0], rows[1:], ",")
