"""VCFs as callers, imputation servers and shell commands leave them."""

import gzip
from pathlib import Path

import numpy as np
import pyarrow
import pytest
from genotype_files import calls, count_rows, needs_plink2, plink2, vcf_text, write_vcf
from running import refused, table, whinter

from whinter_cli.io.genotypes.cohort import Cohort
from whinter_cli.io.genotypes.vcf import records
from whinter_cli.settings.data import GenotypeFiles

COUNTS = [[0, 1, 2], [2, 0, 1]]
CLEAN = vcf_text(count_rows(COUNTS)).encode()
FIT = "--pcs 0 --cv 0 --max-terms 4 --out m --force"
SPELLINGS = {
    "blank lines": CLEAN.replace(b"\n", b"\n\n"),
    "no final newline": CLEAN[:-1],
    "no meta lines": CLEAN[CLEAN.index(b"#CHROM") :],
    "Windows": b"\xef\xbb\xbf" + CLEAN.replace(b"\n", b"\r\n"),
    "trailing tabs": CLEAN.replace(b"\n", b"\t\n"),
    "leading phase": CLEAN.replace(b"\t0/", b"\t|0|").replace(b"\t1/", b"\t/1/"),
    "gzip": gzip.compress(CLEAN),
    "zstd": pyarrow.compress(CLEAN, "zstd", asbytes=True),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_gives_the_same_calls(spelling):
    Path("v.vcf").write_bytes(SPELLINGS[spelling])
    assert calls(vcf=["v.vcf"]) == COUNTS


@pytest.mark.parametrize(
    ("alt", "cells", "expected"),
    [
        ("G", "GT:GQ:XX 0/0:61.25:? 0/1:a 1/1::::", [0, 1, 2]),
        ("G", "GT:DS 1/1: 0/1:. ./.:", [2, 1, -1]),
        ("G", "DS  0.6 1.9", [-1, 1, 2]),
        ("G", "GT:DS:GP 0/0:1.2:1,0,0 0/0::0,0.1,0.9 1/1:.:.", [1, 2, 2]),
        ("G", "GP 0.3,0.7 0,0,0 0.1,0.5,0.1", [2, -1, 1]),
        ("G", "GT:GP ./.:0,20,90 ./.:30,0,30 ./.:99,15,0", [0, 1, 2]),
        ("G", "GT:DS 0/0:1,0 0/1:0,1 1/1:0,2", [0, 1, 2]),
        ("G,T", "GT:DS 0/2:0.1,0.9 1/2:1,1 0/0:1.8,0", [0, 1, 2]),
        ("G", "GT:DP 0/0:0 0/0:. 1/1:0", [-1, 0, 2]),
        ("G", "GT:AD 0/0:0,0 0/0:0,1 0/0", [-1, 0, 0]),
        ("G", "GT:DS:DP 0/0:0.1:0 0/1:1:0 1/1:2:0", [0, 1, 2]),
        ("G,<NON_REF>", "GT 0/1 0/2 1/1", [1, -1, 2]),
        ("<*>", "GT 0/0 0/1 0", [0, -1, 0]),
        ("G", "GT:DS .:0.9 0/1:1 .:0.1", [1, 1, 0]),
    ],
)
def test_a_call_comes_from_the_best_field_that_a_sample_has(alt, cells, expected):
    write_vcf([(alt, cells)])
    assert calls(vcf=["v.vcf"]) == [expected]


def test_a_dosage_may_be_given_for_ref_too():
    write_vcf([("G", "DS 2,0 0.9,1.1 0.2,1.8")], ds="R")
    assert calls(vcf=["v.vcf"]) == [[0, 1, 2]]


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ("GT:DS 1:1 0:0 0/1:1", [[2, 2, 1], [2, 0, 1]]),
        ("GT:DS 1:2 0:0 0/1:1", [[0, 0, 1], [2, 0, 1]]),
        ("GT:DS 1:1 .:1.9 0/1:1", [[2, 1, 1], [2, 2, 1]]),
    ],
)
def test_the_scale_of_haploid_dosages_is_the_whole_files(later, expected):
    write_vcf([("G", "GT:DS 1:0.8 .:0.7 0/1:0.8"), ("G", later)], chroms="XX")
    assert calls(vcf=["v.vcf"]) == expected


@pytest.mark.parametrize(
    ("text", "phrases"),
    [
        (CLEAN + CLEAN, ["line 8", "bcftools concat"]),
        (CLEAN + b"9\t5\t.\tA\tG\t.\t.\t.\tGT\t0/0\tx/y\t0/0\n", ["line 8", "GT"]),
        (CLEAN.replace(b"\t2\tv2", b"\ttwo\tv2"), ["line 7", "position"]),
        (CLEAN[:-3], ["line 7", "cut short", "newline"]),
        (CLEAN[:-5] + b"\n", ["line 7", "11 columns"]),
        (CLEAN.replace(b"\t", b" "), ["line 5", "tabs"]),
        (vcf_text([("G", "DS 0,1 1,1 0,0")]).encode(), ["line 6", "DS", "Number=A"]),
        (vcf_text([("G", "PL 0 0 0")]).encode(), ["line 6", "none of GT, DS and GP"]),
    ],
)
def test_a_fault_is_named_with_its_line(text, phrases):
    Path("v.vcf").write_bytes(text)
    refused("fit --vcf v.vcf", "v.vcf", *phrases)


def test_long_chromosomes_and_names_in_a_code_page():
    text = vcf_text(count_rows(COUNTS), ["Zoé", "b", "c"], step=2**31)
    Path("v.vcf").write_bytes(text.encode("cp1252"))
    cohort = Cohort(GenotypeFiles(vcf=["v.vcf"]))
    assert (cohort.samples.iid[0], cohort.variants.pos.tolist()) == ("Zoé", [2**31, 2**32])


NAMES = [f"s{at}" for at in range(60)]


@pytest.fixture
def study():
    """The counts of v.vcf, whose v1 and v9 interact in y.tsv."""
    random = np.random.default_rng(0)
    counts = random.binomial(2, 0.35, (12, 60))
    y = 4 * (counts[0] > 0) * (counts[8] > 0) + random.normal(size=60)
    write_vcf(count_rows(counts), NAMES, step=10**7)
    Path("y.tsv").write_text("".join(map("{}\t{}\n".format, NAMES, y)))
    whinter(f"fit --vcf v.vcf --pheno y.tsv {FIT}")
    return counts


def scores(name):
    return [row["score"] for row in whinter(f"predict --model m --vcf {name}").rows]


@pytest.mark.slow
@needs_plink2
def test_many_batches_read_as_one(study, monkeypatch):
    write_vcf(count_rows(np.tile(study, (80, 1))), NAMES)
    plink2("--vcf v.vcf --export bcf --out v")
    monkeypatch.setattr(records, "BATCH_BYTES", 1)
    assert calls(vcf=["v.vcf"]) == calls(vcf=["v.bcf"]) == study.tolist() * 80


@needs_plink2
@pytest.mark.parametrize("part", ["contig", "GT"])
def test_a_bcf_record_that_htslib_would_die_of_is_refused(study, part):
    """Its contig is undeclared, or its GT is stored as characters."""
    plink2("--vcf v.vcf --export bcf --out v")
    data = bytearray(gzip.decompress(Path("v.bcf").read_bytes()))
    site = 9 + int.from_bytes(data[5:9], "little") + 8
    fields = site + int.from_bytes(data[site - 8 : site - 4], "little")
    data[site if part == "contig" else fields + 2] = 0x27
    Path("v.bcf").write_bytes(data)
    refused("fit --vcf v.bcf", "v.bcf, record 1", part)


def test_a_gvcf_is_scored(study):
    rows = [
        ("G,<NON_REF>" if own[0] else "<NON_REF>", cells)
        for own, (_, cells) in zip(study, count_rows(study[:, :1]), strict=True)
    ]
    write_vcf(rows, NAMES[:1], step=10**7, name="g.vcf")
    assert scores("g.vcf") == scores("v.vcf")[:1]
    write_vcf([("<NON_REF>", "GT 0/0")], NAMES[:1], step=10**7, name="g.vcf")
    refused("predict --model m --vcf g.vcf", "gVCF")


def test_a_third_allele_is_passed_over_or_named(study):
    text = Path("v.vcf").read_text()
    Path("last.vcf").write_text(text.replace("v1\tA\tG", "v1\tA\tG,T"))
    assert scores("last.vcf") == scores("v.vcf")
    Path("first.vcf").write_text(text.replace("v1\tA\tG", "v1\tA\tT,G"))
    refused("predict --model m --vcf first.vcf", "v1 (multiallelic", "bcftools norm")
    Path("pairs").write_text("v1 v9\n")
    refused("epistasis --vcf last.vcf --pheno y.tsv --pcs 0 --pairs pairs", "multiallelic")


def test_another_build_is_suspected_only_if_no_site_is_shared(study):
    Path("fewer.vcf").write_text(vcf_text(count_rows(study[:5]), NAMES, step=10**7))
    assert "build" not in refused("predict --model m --vcf fewer.vcf", "v9 (absent)")
    lifted = vcf_text(count_rows(study), NAMES, step=10**7 + 3).replace("\tv", "\tchr1:")
    Path("lifted.vcf").write_text(lifted)
    refused("predict --model m --vcf lifted.vcf", "genome build")


@pytest.mark.parametrize(("family", "column"), [("F_1", "F_1 "), ("0", ""), ("{0}", "")])
def test_tables_join_to_pasted_names(study, family, column):
    expected = table("m/path.tsv")
    write_vcf(count_rows(study), [f"{family}_{{0}}".format(name) for name in NAMES])
    lines = Path("y.tsv").read_text().expandtabs().splitlines(keepends=True)
    Path("t.txt").write_text("".join(column + line for line in lines))
    Path("keep").write_text("".join(f"{column}{name}\n" for name in NAMES))
    whinter(f"fit --vcf v.vcf --pheno t.txt --keep keep {FIT}")
    assert table("m/path.tsv") == expected


def test_an_iid_alone_does_not_name_a_sample_of_a_family(study):
    write_vcf(count_rows(study), [f"F_{name}" for name in NAMES])
    refused("fit --vcf v.vcf --pheno y.tsv", "FID_IID")


def test_a_polyploid_is_read_and_can_be_removed(study):
    Path("gone").write_text("s0\n")
    whinter(f"fit --vcf v.vcf --pheno y.tsv --remove gone {FIT}")
    expected = table("m/path.tsv")
    Path("v.vcf").write_text(Path("v.vcf").read_text().replace("GT\t", "GT\t0/1/"))
    whinter(f"fit --vcf v.vcf --pheno y.tsv --remove gone --mind 0.5 {FIT}")
    assert table("m/path.tsv") == expected
    done = whinter("predict --model m --vcf v.vcf")
    assert "none, some or all of the minor allele" in done.err
    assert done.rows[0]["n_missing"] == "0"


def test_repeated_records_are_told_their_option(study):
    Path("y.tsv").write_text(Path("y.tsv").read_text() + "s0\t9\n")
    refused("fit --vcf v.vcf --pheno y.tsv", "line 61", "--records")
