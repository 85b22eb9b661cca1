"""The declared columns are those that the docs describe, and those that are written."""

import re

import pytest
from cohorts import make_families
from running import ROOT, table, whinter

from whinter_cli.io.results.columns import COLUMNS, TABLES, in_order


def test_the_docs_list_exactly_the_declared_tables_and_columns():
    text = (ROOT / "docs" / "outputs.md").read_text().split("| table | columns |")[1]
    rows = [line.strip("| ").split(" | ") for line in re.findall(r"(?m)^\| (?!---).*", text)]
    assert {row[0]: row[1].split(", ") for row in rows if len(row) == 2} == TABLES
    assert {row[0]: row[1:] for row in rows if len(row) == 3 and row[0] != "column"} == COLUMNS


def test_every_column_of_a_table_has_one_meaning_and_every_meaning_a_column():
    used = {name if name in COLUMNS else name[:-1] for names in TABLES.values() for name in names}
    assert used | {"p_study"} == COLUMNS.keys()
    assert {kind for kind, _ in COLUMNS.values()} == {"text", "whole", "number"}


def test_a_column_that_is_not_declared_cannot_be_written():
    with pytest.raises(ValueError, match="surprise"):
        in_order({"effect": [], "surprise": []}, "pairs", "epistasis")


def test_the_tables_of_predict_and_of_many_traits_are_as_declared():
    cohort = make_families(60, 4, 20, seed=1).write("c")
    cohort.write_table("t.tsv", y=cohort.y, z=-cohort.y)
    whinter("fit --bed c --pheno t.tsv --all-traits --max-terms 3 --joint --reliability --out m")
    whinter("predict --model m --bed c --out predictions.tsv --match-report matches.tsv")
    for path in ("m/traits", "m/values", "m/correlations", "predictions", "matches"):
        assert list(table(f"{path}.tsv")[0]) == TABLES[path.removeprefix("m/")]
    assert list(table("m/pairs.tsv")[0]) == ["trait", *table("m/y/support.tsv")[0], "p_study"]


def test_a_covariate_named_like_a_column_stays_a_number():
    import whinter_cli as wh

    cohort = make_families(60, 4, 20, seed=1).write("c")
    cohort.write_table("e.tsv", status=cohort.counts[:, 3] + 0.5, n=cohort.counts[:, 4] / 3)
    whinter("fit --bed c --covar e.tsv --cv 0 --max-terms 3 --pcs 0 --out m")
    samples = wh.load("m").tables["samples"]
    assert samples["status"].to_pylist() == list(cohort.counts[:, 3] + 0.5)
    assert samples["n"].to_pylist() == list(cohort.counts[:, 4] / 3)
