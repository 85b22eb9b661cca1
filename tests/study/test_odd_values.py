"""Codes, typing errors and small groups in ordinary tables, and the genes of the findings."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cohorts import make_unrelated, product
from running import refused, table, whinter, with_verdict

from whinter_cli.genetics.chromosomes import bare_name

SEARCH = "epistasis --bed c --pcs 0 --force"
SIZE = 600


@pytest.fixture
def cohort():
    cohort = make_unrelated(SIZE, 40, seed=11)
    return replace(cohort, y=cohort.y + 0.8 * product(cohort, 3, 25)).write("c")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "odd"),
    [((0, 1), (-1, -3)), ((1, 2), (9, 9)), (range(20, 41), (99, 99)), (range(40, 70), (5400,))],
)
@pytest.mark.parametrize("option", ["--pheno", "--covar"])
def test_an_odd_value_is_named_with_its_sample(cohort, values, odd, option):
    column = np.random.default_rng(0).choice(values, SIZE)
    cohort.write_table("t.tsv", x=column)
    assert "Warning" not in whinter(f"{SEARCH} {option} t.tsv").err
    column[57 : 57 + len(odd)] = odd
    cohort.write_table("t.tsv", x=column)
    assert f"S57 ({odd[0]})" in whinter(f"{SEARCH} {option} t.tsv").err


@pytest.mark.parametrize("kind", ["counts", "skewed", "signs"])
def test_an_ordinary_trait_gets_no_warning(cohort, kind):
    random = np.random.default_rng(0)
    y = {
        "counts": random.poisson(3, SIZE),
        "skewed": np.exp(cohort.y / 1.3),
        "signs": random.integers(-2, 3, SIZE),
    }
    cohort.write_table("t.tsv", y=y[kind])
    assert "Warning" not in whinter(f"{SEARCH} --pheno t.tsv").err


@pytest.mark.parametrize("words", [("FALSE", "TRUE"), ("control", "case")])
def test_cases_and_controls_in_words(cohort, words):
    cohort.write_table("t.tsv", status=np.array(words)[1 * (cohort.y > 0)])
    assert f"binomial, {np.sum(cohort.y > 0)} cases" in whinter(f"{SEARCH} --pheno t.tsv").err


def test_a_centre_with_no_case_is_left_out_and_one_with_a_single_case_is_fitted(cohort):
    status = 1 * (cohort.y > 0)
    centre = np.array(list("ab") * (SIZE // 2))
    centre[np.flatnonzero(status == 0)[:6]] = "e"
    cohort.write_table("t.tsv", status=status, centre=centre)
    done = whinter(f"{SEARCH} --pheno t.tsv --covar t.tsv")
    assert with_verdict(done.rows) == [("rs3", "rs25")]
    assert f"Kept {SIZE - 6} of" in done.err
    centre[status.argmax()] = "e"
    cohort.write_table("t.tsv", status=status, centre=centre)
    assert f"Kept {SIZE} of" in whinter("fit --bed c --pheno t.tsv --covar t.tsv --max-terms 3").err


def test_each_trait_can_have_its_family_and_one_can_be_called_mat(cohort):
    copies = np.digitize(cohort.y, [-0.5, 0.5])
    cohort.write_table("t.tsv", MAT=120 + cohort.y, copies=copies, status=1 * (cohort.y > 0))
    rows = whinter(f"{SEARCH} --pheno t.tsv --all-traits --family copies=gaussian").rows
    assert [(row["trait"], row["family"]) for row in rows] == [
        ("MAT", "gaussian"),
        ("copies", "gaussian"),
        ("status", "binomial"),
    ]


def test_copies_of_a_genome_share_a_fold():
    lines = make_unrelated(120, 120, seed=2)
    twice = lines.samples(np.arange(240) % 120)
    replace(twice, ids=[(f"S{i}", f"S{i}") for i in range(240)]).write("c")
    done = whinter("fit --bed c --pcs 0 --max-terms 60 --no-evidence")
    assert len(done.rows) < 15
    assert "copies share a fold" in done.err


def test_oxford_names_of_chromosomes():
    assert list(map(bare_name, ["0X", "0Y", "01", "NA", "0A"])) == ["X", "Y", "1", "0", "0A"]


GENES = {
    "g.gff3": (
        "##gff-version 3\n"
        "chr1\t.\tgene\t7990000\t10000000\t.\t+\t.\tID=g1;Name=ONE\n"
        "chr3\t.\tgene\t52050000\t52060000\t.\t+\t.\tID=TWO\n"
    ),
    "g.gtf": (
        '1\t.\texon\t7990000\t7990100\t.\t+\t.\tgene_id "ONE";\n'
        '1\t.\texon\t9999000\t10000000\t.\t+\t.\tgene_id "ONE";\n'
        '3\t.\texon\t52050000\t52060000\t.\t+\t.\tgene_id "x"; gene_name "TWO";\n'
    ),
    "g.bed": "chr1\t7989999\t10000000\tONE\nchr3\t52049999\t52060000\tTWO\n",
    "g.txt": "1 7990000 10000000 ONE\n3 52050000 52060000 TWO\n",
}


@pytest.mark.parametrize("name", GENES)
def test_findings_have_their_genes_and_a_set_takes_them(cohort, name):
    Path(name).write_text(GENES[name])
    done = whinter(f"{SEARCH} --genes {name} --set ONE --set2 3:50,000,000-54,000,000")
    assert [(row["gene1"], row["gene2"]) for row in done.rows] == [("ONE", "TWO")]
    assert "Searched 6 pairs" in done.err
    assert sum(row["gene"] != "NA" for row in table("whinter_epistasis/single_snps.tsv")) == 3


def test_genes_of_another_species_and_broken_ones(cohort):
    Path("g.txt").write_text("2L 1 100 white\n")
    assert "has no gene on the cohort's chromosomes" in whinter(f"{SEARCH} --genes g.txt").err
    Path("g.txt").write_text("1 1 100 ONE\n1 five 100 TWO\n")
    refused(f"{SEARCH} --genes g.txt", "g.txt, line 2")
