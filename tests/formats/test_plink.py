from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from running import refused, results, table, whinter

QUICK = "--cv 0 --max-terms 10 --n-lambda 30 --pcs 2"


def edit(path, change):
    Path(path).write_bytes(change(Path(path).read_bytes()))


@pytest.fixture
def clean(cohort):
    cohort.write("c")
    whinter(f"fit --bed c {QUICK} --out clean")
    return table("clean/path.tsv")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("bim", lambda text: text.replace(b"\t", b"  ")),
        ("bim", lambda text: text.replace(b"\n", b"\r\n") + b"\r\n"),
        (
            "bim",
            lambda text: text.replace(b"\t100000\t", b"\t1e+05\t").replace(b"rs9\t", b"rs 9\t"),
        ),
        ("fam", lambda text: text.replace(b" ", b"\t")),
        ("fam", lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b" 1 NA\n")),
    ],
)
def test_layouts_of_the_text_files(clean, part, change):
    edit(f"c.{part}", change)
    whinter(f"fit --bed c {QUICK} --out m")
    assert table("m/path.tsv") == clean
    assert table("m/samples.tsv") == table("clean/samples.tsv")


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda j, row: (f"chr{row[0]}", *row[1:]),
        lambda j, row: ("scaffold_12.1", f"{row[1]}#b", *row[2:]),
        lambda j, row: (*row[:2], -(j % 2), *row[3:]),
        lambda j, row: ("0", ".", 0, *row[3:]),
        lambda j, row: (row[0], f"rs{j % 5}", *row[2:]),
        lambda j, row: (*row[:3], row[3] + "TTG", row[4]),
    ],
)
def test_unusual_variants_fit_and_predict_alike(cohort, clean, change):
    changed = cohort.relabelled(change).write("v1.2.x")
    top = whinter(f"fit --bed v1.2.x {QUICK} --out m").rows[0]
    assert table("m/path.tsv") == clean
    assert [top[name] for name in ("chrom1", "snp1", "pos1", "allele1")] == list(
        map(str, changed.bim[0][:4])
    )
    assert (
        whinter("predict --model m --bed v1.2.x.bed").out
        == whinter("predict --model clean --bed c").out
    )


def test_monomorphic_and_wholly_missing_snps_are_removed(cohort, clean):
    counts = np.column_stack([cohort.counts, np.zeros(90), np.full(90, np.nan)])
    replace(
        cohort, counts=counts, bim=[*cohort.bim, ("2", "a", 1, "0", "G"), ("2", "b", 2, "0", "0")]
    ).write("more")
    assert "Removed 1 SNP: no called genotype" in whinter(f"fit --bed more {QUICK} --out m").err
    assert table("m/path.tsv") == clean


def test_filesets_are_joined_by_sample_id(cohort, clean):
    cohort.snps(slice(70)).write("a")
    cohort.snps(slice(70, None)).samples(slice(None, None, -1)).write("b")
    whinter(f"fit --bed a --bed b {QUICK} --out m")
    assert table("m/coefficients.tsv") == table("clean/coefficients.tsv")
    cohort.snps(slice(70, None)).samples(slice(5, None)).write("b")
    cohort.samples(slice(5, None)).write("fewer")
    assert "5 samples left out" in whinter(f"fit --bed a --bed b {QUICK} --out joined").err
    whinter(f"fit --bed fewer {QUICK} --out direct")
    assert results("joined")["support.tsv"] == results("direct")["support.tsv"]
    refused("fit --bed a --bed a.bed", "twice")


def drop_line(text):
    return text.partition(b"\n")[2]


@pytest.mark.parametrize(
    ("part", "change", "phrase"),
    [
        ("bed", lambda data: data[:-1], "c.bed: its size is 3,452 bytes"),
        ("bim", drop_line, "the 149 SNPs of the .bim"),
        ("fam", drop_line, "holds more samples than the 89"),
        ("fam", lambda text: b"X X 0 0 0 1\n" + text, "holds fewer samples than the 91"),
        (
            "fam",
            lambda text: b"FID IID PAT MAT SEX PHENO\n" + text,
            "c.fam, line 1: a .fam has no header",
        ),
        (
            "fam",
            lambda text: text.replace(b"F0 S1 ", b"F0 S0 "),
            "line 2: sample 'F0 S0' is also on line 1",
        ),
        ("fam", lambda text: text.replace(b"F0 S1 ", b"F0 S 1 "), "c.fam, line 2: has 7 columns"),
        ("bim", lambda text: text.replace(b"rs4\t0\t", b"rs4\t"), "c.bim, line 5: has 5 columns"),
        ("bim", lambda text: text.replace(b"\t3000\t", b"\t3k\t"), "c.bim, line 3: position '3k'"),
        ("bim", lambda _: b"", "lists no SNPs"),
        ("bed", lambda data: data[:2] + b"\0" + data[3:], "sample-major"),
        ("bed", lambda _: b"chr1\t100\t200\n", "UCSC BED"),
        ("bed", lambda _: b"", "does not start as a PLINK .bed"),
    ],
)
def test_broken_filesets_are_named(cohort, part, change, phrase):
    cohort.write("c")
    edit(f"c.{part}", change)
    refused("fit --bed c", phrase)


@pytest.mark.parametrize(
    ("file", "given", "flags"),
    [("x.pgen", "x", "--pfile x"), ("x.vcf.gz", "x.vcf.gz", "--vcf x.vcf.gz")],
)
def test_another_format_gets_its_option(file, given, flags):
    Path(file).touch()
    refused(f"fit --bed {given}", f"Pass it as: {flags}")


def test_absent_files(cohort):
    refused("fit --bed c", "c.bed: no such file")
    cohort.write("c")
    refused("fit --bed c --pheno t.tsv", "t.tsv: cannot be read")
    Path("c.fam").unlink()
    refused("fit --bed c", "c.fam: cannot be read")
