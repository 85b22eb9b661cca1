"""--tune on many samples, and the counting screen."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import make_families, make_unrelated, product
from running import numbers, results, table, whinter

from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.runtime.workers import Workers
from whinter_cli.tuning.large_cohort import LargeCohort
from whinter_cli.tuning.mixture import Regression

TRAINING = 6400
TUNE = "fit --bed c --pcs 0 --tune --no-evidence"


@pytest.fixture(scope="module")
def large():
    cohort = make_unrelated(TRAINING + 3000, 150, seed=1)
    additive = cohort.counts[:, ::5] @ np.random.default_rng(0).normal(size=30)
    genetic = (additive - additive.mean()) / additive.std() + 0.4 * product(cohort, 3, 99)
    genetic += 0.6 * (cohort.counts[:, 41] > 0)
    return replace(cohort, y=genetic + cohort.y), genetic


def split(cohort):
    cohort.samples(slice(TRAINING)).write("c")
    cohort.samples(slice(TRAINING, None)).write("new")


def test_one_fixed_variance_gives_ridge_regression():
    cohort = make_families(100, 3, 50, seed=0)
    frequency = cohort.counts.mean(axis=0) / 2
    counts = Standardised(
        Genotypes.from_calls(cohort.counts.T.astype(np.int8, order="C")), frequency, Workers()
    )
    regression = Regression(counts, cohort.y, np.ones(300), np.ones((1, 300)))
    chain = regression.start_ridge(0.5, 200)
    while chain.passes_left:
        regression.advance(chain, np.zeros(0, np.int64))
    x = (cohort.counts - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency))
    assert chain.effects == pytest.approx(
        np.linalg.solve(x.T @ x + 50 * np.eye(50), x.T @ cohort.y), abs=1e-3
    )


def test_the_order_of_the_snps_in_the_file_changes_no_prediction(large):
    cohort, _ = large
    predictions = []
    for order in (slice(None), slice(None, None, -1)):
        split(cohort.snps(order))
        whinter(f"{TUNE} --force --pcs 0")
        rows = whinter("predict --model whinter_out --bed new").rows
        predictions.append(numbers(rows, "prediction"))
    assert predictions[0] == pytest.approx(predictions[1], abs=1e-4)


def test_it_finds_the_pair_and_predicts_nearly_as_the_truth_does(large):
    cohort, genetic = large
    split(cohort)
    terms = {(row["snp1"], row["snp2"]) for row in whinter(TUNE).rows}
    assert {("rs3", "rs99"), ("rs41", "NA")} <= terms
    predicted = numbers(whinter("predict --model whinter_out --bed new").rows, "prediction")
    assert np.mean((predicted - genetic[TRAINING:]) ** 2) < 0.03
    whinter("report --model whinter_out")
    assert "mixture-of-normals" in Path("whinter_out/report.html").read_text()


def test_its_risks_are_calibrated(large):
    status = 1.0 * (large[0].y > np.quantile(large[0].y, 0.8))
    split(replace(large[0], y=status + 1))
    whinter(TUNE)
    risks = numbers(whinter("predict --model whinter_out --bed new").rows, "prediction")
    fit = sm.Logit(status[TRAINING:], sm.add_constant(np.log(risks / (1 - risks)))).fit(disp=0)
    assert fit.params == pytest.approx([0, 1], abs=0.2)


@pytest.mark.parametrize("stop_at", [5, 12])
def test_it_resumes_to_the_same_model(large, monkeypatch, stop_at):
    split(large[0])
    whinter(f"{TUNE} --out whole")
    report = LargeCohort._report
    calls = iter(range(1000))

    def stopping(self, watch):
        report(self, watch)
        if next(calls) == stop_at:
            raise RuntimeError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(
            "whinter_cli.io.results.checkpoint.Checkpoint.save_if_due",
            lambda self, state, _: self.save(state),
        )
        patch.setattr(LargeCohort, "_report", stopping)
        with pytest.raises(RuntimeError, match="stopped"):
            whinter(f"{TUNE} --out resumed")
    assert "Resuming" in whinter(f"{TUNE} --out resumed").err
    assert results("resumed") == results("whole")


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["dominant", "additive", "any"])
def test_the_counting_screen_keeps_what_the_tables_do(large, monkeypatch, encoding):
    split(large[0])
    line = f"epistasis --bed c --pcs 0 --no-mixed --top 50 --encoding {encoding}"
    whinter(f"{line} --out counted")
    monkeypatch.setattr("whinter_cli.lasso.tree.COUNTED_SAMPLES", 10**9)
    whinter(f"{line} --out tables")
    assert table("counted/pairs.tsv") == table("tables/pairs.tsv")


def test_a_score_alone_warns_of_the_part_that_matters():
    cohort = make_unrelated(300, 30, seed=2)
    age = np.random.default_rng(0).normal(size=300)
    replace(cohort, y=cohort.y + cohort.counts[:, 0] + 3 * age).write("c").write_table(
        "v.tsv", age=age
    )
    whinter("fit --bed c --pcs 0 --covar v.tsv --cv 0 --max-terms 3 --no-evidence")
    assert (
        "Warning: --score-only leaves out the covariates, with 9"
        in whinter("predict --model whinter_out --bed c --score-only").err
    )


def test_a_year_of_birth_is_as_good_as_an_age_and_the_lassos_options_are_named(large):
    cohort, _ = large
    age = np.random.default_rng(2).normal(50, 8, len(cohort.y)).round(1)
    split(replace(cohort, y=cohort.y + age / 8))
    predicted = []
    for at, column in enumerate([age, 2010 - age, 1e-9 * age]):
        cohort.write_table("e.tsv", age=column)
        log = whinter(f"{TUNE} --covar e.tsv --n-lambda 7 --out m{at}").err
        assert "Warning: --n-lambda has no effect" in log
        rows = whinter(f"predict --model m{at} --bed new --covar e.tsv").rows
        predicted.append(numbers(rows, "prediction"))
    assert np.ptp(predicted, axis=0).max() < 0.01


def test_a_rare_disease_is_validated_on_every_fold(large):
    cohort, genetic = large
    risks = 1 / (1 + np.exp(3.5 - 0.8 * (genetic - genetic.mean())))
    y = 1.0 + (np.random.default_rng(2).random(len(risks)) < risks)
    split(replace(cohort, y=y))
    done = whinter(f"{TUNE} --max-order 1")
    cases = int(np.sum(y[:TRAINING] == 2))
    assert f"in 6,400 held-out samples with {cases} cases" in done.err
    low, high = map(float, re.search(r"interval from (\S+) to (\S+),", done.err).groups())
    predicted = numbers(whinter("predict --model whinter_out --bed new").rows, "prediction")
    ranks = predicted.argsort().argsort() / len(predicted)
    own = risks[TRAINING:]
    assert low < 0.5 + own @ ranks / own.sum() - (1 - own) @ ranks / (1 - own).sum() < high
    fit = sm.GLM(own, sm.add_constant(np.log(predicted / (1 - predicted))), sm.families.Binomial())
    assert fit.fit().params[1] == pytest.approx(1, abs=0.25)
