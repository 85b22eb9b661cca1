"""`fit --encoding any`: the lasso over each SNP's dominant and recessive features."""

from dataclasses import replace

import numpy as np
import pytest
from brute_force import certify, term_columns
from cohorts import make_cohort
from running import numbers, results, table, whinter

from whinter_cli import fit_path
from whinter_cli.report.figures import coefficient_path

FIT = "fit --bed c --encoding any --pcs 0 --out m --force"
SNPS = 40


@pytest.fixture(scope="module")
def whole():
    """SNP 1 is recessive, and acts only in carriers of SNP 2."""
    cohort = make_cohort(900, SNPS, seed=3)
    noise = np.random.default_rng(0).normal(0, 0.5, 900)
    pair = cohort.features("recessive")[:, 1] * cohort.features("dominant")[:, 2]
    return replace(cohort, y=3 * pair + noise)


def both_features(cohort, training=None):
    return np.hstack([cohort.features(own, training) for own in ("dominant", "recessive")])


def columns_of(rows, x):
    def place(row, side):
        if row[f"index{side}"] == "NA":
            return -1
        return int(row[f"index{side}"]) + SNPS * (row[f"coding{side}"] == "recessive")

    return term_columns(x, [(place(row, 1), place(row, 2)) for row in rows])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_every_step_is_optimal_over_both_features(whole, family):
    cohort = whole.samples(slice(200))
    y = cohort.y if family == "gaussian" else 1.0 * (cohort.y > 0.2)
    replace(cohort, y=y).write("c")
    whinter(f"{FIT} --cv 0 --max-terms 25 --n-lambda 30 --no-evidence")
    x, terms = both_features(cohort), table("m/coefficients.tsv")
    kept = x[:, np.r_[cohort.kept("dominant"), SNPS + cohort.kept("recessive")]]
    for step in table("m/path.tsv"):
        rows = [row for row in terms if row["step"] == step["step"]]
        weights = numbers(rows, "coefficient")
        fitted = float(step["intercept"]) + columns_of(rows, x) @ weights
        none = np.zeros((200, 0))
        assert abs(certify(kept, y, none, fitted, weights, float(step["lambda"]), family)[1]) < 1e-8
    assert {row["coding1"] for row in terms} == {"dominant", "recessive"}


@pytest.mark.slow
@pytest.mark.parametrize("option", ["--max-terms 20", "--tune"])
def test_a_masked_pair_is_one_term_and_is_scored_with_swapped_alleles(whole, option):
    training, new = whole.samples(slice(700)).write("c"), whole.samples(slice(700, None))
    new.swapped(range(SNPS)).snps(slice(None, None, -1)).write("new")
    whinter(f"{FIT} {option}")
    support = table("m/support.tsv")
    first = [support[0][name] for name in ("snp1", "coding1", "snp2", "coding2")]
    assert first == ["rs1", "recessive", "rs2", "dominant"]
    assert support[0]["verdict"] in ("interaction", "linked")
    assert abs(numbers(support, "coefficient")[1:]).sum() < 0.5
    rows = whinter("predict --model m --bed new").rows
    expected = columns_of(support, both_features(new, training)) @ numbers(support, "coefficient")
    assert numbers(rows, "score") - numbers(rows, "polygenic") == pytest.approx(expected)


def test_an_alias_names_its_codings_and_stands_in_for_a_missing_snp(whole):
    counts = whole.counts.copy()
    counts[:, 30] = whole.counts[:, 1] == 2
    cohort = replace(whole, counts=counts).write("c")
    whinter(f"{FIT} --cv 0 --max-terms 1 --maf 0.01 --no-evidence")
    (row,) = table("m/support.tsv")
    assert row["aliases"] == "rs2(dominant)*rs30(dominant)"
    cohort.snps(np.arange(SNPS) != 1).write("fewer")
    expected = numbers(whinter("predict --model m --bed c").rows, "score")
    rows = whinter("predict --model m --bed fewer --allow-missing").rows
    assert numbers(rows, "score") == pytest.approx(expected)


def test_inbred_lines_get_the_dominant_model(whole):
    replace(whole, counts=2 * (whole.counts // 2)).write("c")
    whinter(f"{FIT} --max-terms 9 --no-evidence")
    expected = results("m")
    whinter(f"{FIT} --max-terms 9 --no-evidence".replace("any", "dominant"))
    assert {name for name, own in results("m").items() if own != expected[name]} == {
        "predictor.npz"
    }


def test_the_api_and_a_prepared_dataset_give_the_same_path(whole):
    whole.write("c")
    whinter("preprocess --bed c --encoding any --pcs 0 --out d")
    whinter("fit --data d --mixed --cv 0 --max-terms 6 --no-evidence --out m")
    path = fit_path(whole.counts, whole.y, encoding="any", mixed=True, max_terms=6)
    assert path.objectives == pytest.approx(numbers(table("m/path.tsv"), "objective"))
    best = np.abs(path.coefficients[-1]).argmax()
    assert (*path.terms[best], *path.codings[best]) == (1, 2, "recessive", "dominant")
    rows = whinter("predict --model m --bed c").rows
    assert path.predict(whole.counts) == pytest.approx(numbers(rows, "prediction"), abs=1e-5)


def test_the_report_draws_a_line_for_each_coding():
    path = {"step": [0, 1], "lambda": [2.0, 1.0], "selected": [0, 1]}
    terms = {"step": [1, 1], "coefficient": [0.3, -0.2], "index1": [7, 7], "index2": [None, None]}
    codings = {"coding1": ["dominant", "recessive"], "coding2": [None, None]}
    lines = coefficient_path(path, terms | codings).lines
    assert [line.get_ydata()[-1] for line in lines[:2]] == [0.3, -0.2]
