"""Input past a limit is refused before it is held."""

import gzip
import zipfile
from pathlib import Path

import openpyxl
import pytest
from running import refused, whinter
from spelled_cohort import FIT, HAPMAP, write_hapmap, write_matrix, written_cohort

from whinter_cli.io.text import MAX_LINE_BYTES


@pytest.mark.parametrize(
    "options",
    ["--hapmap", "--cross", "--matrix", "--matrix m.tsv --map", "--bed c --genes"],
)
def test_every_table_has_the_same_limit_on_a_line(options):
    write_matrix(written_cohort())
    Path("long.gz").write_bytes(gzip.compress(b"A\t" * MAX_LINE_BYTES, 1))
    refused(f"epistasis --pheno y.tsv {options} long.gz", "long.gz", "limit of 16 MiB")


def test_a_zips_member_has_that_limit_too():
    with zipfile.ZipFile("x.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.yaml", "geno: g.csv\n")
        archive.writestr("g.csv", b"A," * MAX_LINE_BYTES)
    refused("fit --cross x.zip", "x.zip: g.csv", "limit of 16 MiB")


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        ("geno: " + "[" * 5000, "nested"),
        ("a: &a [b]\ngeno: *a\n", "alias"),
        ("#\n" * 2**20, "limit"),
    ],
    ids=["nested", "alias", "large"],
)
def test_a_control_file_has_limits(content, phrase):
    Path("x.yaml").write_text(content)
    refused("fit --cross x.yaml", "x.yaml", phrase)


def test_genotypes_that_would_not_fit_are_refused_as_they_are_read(monkeypatch):
    write_hapmap(written_cohort(), ["GG", "AG", "AA", "NN"])
    whinter(f"{FIT} --hapmap g.txt --pheno y.tsv")
    room = 2 * 400 * (len(HAPMAP) + 150 + 10)
    monkeypatch.setattr("whinter_cli.io.tables.grid.memory_limit", lambda: (room, "a test"))
    refused(f"{FIT} --hapmap g.txt --pheno y.tsv", "g.txt, line", "memory")


def test_a_workbook_with_one_far_cell_is_refused():
    written_cohort()
    book = openpyxl.Workbook()
    book.active["A1"] = "IID"
    book.active["XFD1000000"] = 1
    book.save("far.xlsx")
    refused(f"{FIT} --bed c --pheno far.xlsx", "far.xlsx", "limit")


def test_endless_empty_lines_are_refused():
    write_matrix(written_cohort())
    Path("m.tsv").write_text(Path("m.tsv").read_text() + "\n" * 2**22)
    refused(f"{FIT} --matrix m.tsv --pheno y.tsv", "m.tsv, line", "empty lines")
