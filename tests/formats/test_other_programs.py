"""Tables as PLINK, R/qtl2 and TASSEL write them."""

import gzip
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from genotype_files import plink2
from running import numbers, whinter, write_rows
from spelled_cohort import (
    FIT,
    assert_same_fit,
    names,
    spelled,
    write_csv,
    write_hapmap,
    written_cohort,
)


@pytest.fixture
def cohort():
    return written_cohort()


@pytest.mark.skipif(not shutil.which("plink1.9"), reason="plink is not installed")
@pytest.mark.parametrize(
    ("export", "file"),
    [("A", "raw"), ("AD", "raw"), ("A include-alt", "raw"), ("A-transpose", "traw")],
)
@pytest.mark.parametrize("version", [1, 2])
def test_plinks_counts_fit_and_score_as_its_binary_files_do(cohort, export, file, version):
    if version == 1:
        line = f"plink1.9 --silent --bfile c --recode {export} --out e"
        subprocess.run(line.split(), check=True)
    else:
        plink2(f"--bfile c --export {export} --out e")
    known = "--map c.bim" * (file == "raw")
    assert_same_fit(f"--matrix e.{file} {known} --pheno y.tsv")
    whinter(f"{FIT} --bed c")
    scores = [
        numbers(whinter(f"predict --model whinter_out {given}").rows, "score")
        for given in ("--bed c", f"--matrix e.{file}")
    ]
    assert scores[1] == pytest.approx(scores[0])


def test_rqtl2_with_transposed_tables_and_a_file_for_each_part(cohort):
    ids, snps = names(cohort)
    rows = np.column_stack([snps, spelled(cohort, ["A", "H", "B", "-"]).T]).tolist()
    write_csv("g1.csv", [["marker", *ids], *rows[:10]])
    write_csv("g2.csv", [[row[0], *row[:0:-1]] for row in (["marker", *ids], *rows[10:])])
    write_csv("p.csv", [["id", *ids], ["y", *cohort.y]])
    write_csv("map.csv", [["marker", "chr", "pos"], *([s, c, p] for c, s, p, *_ in cohort.bim)])
    control = {"geno": ["g1.csv", "g2.csv"], "pheno": ["p.csv"], "pmap": "map.csv"}
    control |= {"geno_transposed": True, "pheno_transposed": [True]}
    Path("x.json").write_text(json.dumps(control))
    assert_same_fit("--cross x.json")


@pytest.mark.parametrize(
    "change",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: ("Maize panel\n\n" + text).replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\t", ",").encode(),
        lambda text: text.replace("\t", " ").replace(" AG", " A/G").encode(),
    ],
    ids=["gzip", "title", "commas", "slashes"],
)
def test_a_hapmap_may_be_saved_as_any_table_is(cohort, change):
    write_hapmap(cohort, ["GG", "AG", "AA", "NN"])
    Path("g.txt").write_bytes(change(Path("g.txt").read_text()))
    assert_same_fit("--hapmap g.txt --pheno y.tsv")


@pytest.mark.parametrize(
    "spellings", ["GG AG AA NA", "G/G A/G A/A ./.", "A H B -", "0.0 1.0 2.0 -9"]
)
def test_a_table_with_its_own_map(cohort, spellings):
    calls = spelled(cohort, spellings.split()).T
    rows = [[snp, c, pos, *own] for (c, snp, pos, *_), own in zip(cohort.bim, calls, strict=True)]
    write_rows("m.tsv", ["Marker", "Chrom", "Position (bp)", *names(cohort)[0]], rows)
    assert_same_fit("--matrix m.tsv --pheno y.tsv")
