"""The pair penalty, the mixed model and --tune."""

import json
import re
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from brute_force import fitted_at, term_columns, terms_of
from cohorts import make_families, near_copies
from dense_models import covariance, kinship
from hypothesis import given
from hypothesis import strategies as st
from running import attempt, force_solver, numbers, refused, results, table, whinter

from whinter_cli import fit_path
from whinter_cli.association.panel import Panel
from whinter_cli.genetics.codings import feature_ids
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.io.results.checkpoint import Checkpoint
from whinter_cli.lasso import path as path_module
from whinter_cli.lmm.families import Gaussian
from whinter_cli.runtime.signals import Stopped
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.tiles import ThreadScanner
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.tuning import candidates
from whinter_cli.tuning.folds import Folds
from whinter_cli.tuning.job import Job
from whinter_cli.tuning.random_effects import Backgrounds
from whinter_cli.tuning.sample_fit import Data
from whinter_cli.tuning.trials import Trial

FIT = "fit --bed c --pcs 0 --no-evidence --out m --force"


def encoded(counts):
    """The dominant features, and what lies behind them."""
    genotypes = Genotypes.from_calls(np.nan_to_num(counts.T, nan=-1).astype(np.int8))
    snps = np.arange(len(genotypes))
    fill = np.zeros(len(snps))
    standardised = Standardised(genotypes, np.nanmean(counts, axis=0) / 2, Workers())
    panel = Panel.of(standardised, "dominant", fill, 0 * snps, snps + 1)
    return genotypes.features("dominant", fill), Backgrounds(lambda: panel, feature_ids(snps, 0))


@pytest.fixture(autouse=True)
def _always_scan(monkeypatch):
    monkeypatch.setattr(path_module, "SMALLEST_POOL", 0)
    monkeypatch.setattr(path_module, "POOL_PER_BRANCH", 1)


def assert_optimal(path, x, residual_of, pair_penalty):
    """The KKT conditions, over the explicit matrix of all terms."""
    columns, costs = term_columns(x, path.terms), np.where(path.terms[:, 1] < 0, 1, pair_penalty)
    for penalty, weights, intercept in zip(
        path.lambdas, path.coefficients, path.intercepts, strict=True
    ):
        theta, active = residual_of(intercept + columns @ weights), weights != 0
        top = max(
            np.abs(theta @ x).max(), np.abs(np.triu((x.T * theta) @ x, 1)).max() / pair_penalty
        )
        assert top == pytest.approx(penalty, rel=1e-7)
        assert (theta @ columns / costs)[active] == pytest.approx(
            penalty * np.sign(weights[active]), rel=1e-7
        )
        assert abs(theta.sum()) < 1e-6 * penalty
    assert 0 <= path.duality_gaps.max() <= 1e-8


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("planes", [1, 2])
@given(
    pair_penalty=st.sampled_from([0.3, 0.8, 1.3, 3]), seed=st.integers(0, 999), copies=st.booleans()
)
def test_a_pair_penalty_is_exact(family, planes, pair_penalty, seed, copies):
    random = np.random.default_rng(seed)
    x = near_copies(260, 70, planes, random, 0.004 if copies else 1).T / planes
    y = 2 * x[:, 0] * x[:, 50] - x[:, 30] + random.normal(size=260)
    y = y if family == "gaussian" else 1.0 * (y > np.median(y))
    path = fit_path(x, y, family=family, pair_penalty=pair_penalty, max_terms=12, n_lambda=25)
    mean = (lambda u: u) if family == "gaussian" else (lambda u: 1 / (1 + np.exp(-u)))
    assert_optimal(path, x, lambda u: y - mean(u), pair_penalty)


def test_an_infinite_penalty_is_max_order_1(cohort):
    cohort.write("c")
    whinter(f"{FIT} --max-terms 9 --max-order 1")
    expected = results("m")
    whinter(f"{FIT} --max-terms 9 --pair-penalty inf")
    assert results("m") == expected
    for value in ("0", "-1", "nan"):
        refused(f"{FIT} --pair-penalty {value}", "--pair-penalty")


@pytest.mark.parametrize("route", ["matrix", "snps", "gradients"])
@pytest.mark.parametrize("pair_penalty", [0.6, 1, 2])
def test_the_mixed_path_is_exact(route, pair_penalty, monkeypatch):
    force_solver(monkeypatch, {"matrix": "samples", "snps": "snps"}.get(route, "iterative"))
    if route != "matrix":  # With that many samples, forecasts are shortened and restored.
        monkeypatch.setattr("whinter_cli.lasso.planner.FORECAST_COST", 1e-3)
        monkeypatch.setattr("whinter_cli.lasso.planner.SOLVES_COST", 0)
        for module in ("pool", "planner"):
            monkeypatch.setattr(f"whinter_cli.lasso.{module}.JUDGED_SAMPLES", 64)
    cohort = make_families(30, 8, 90, seed=0)
    path = fit_path(
        cohort.counts,
        cohort.y,
        encoding="dominant",
        mixed=True,
        pair_penalty=pair_penalty,
        max_terms=15,
        n_lambda=30,
    )
    v = covariance(cohort.counts, path.polygenic_share)
    assert path.polygenic_share > 0.2
    assert_optimal(
        path, cohort.features(), lambda u: np.linalg.solve(v, cohort.y - u), pair_penalty
    )
    residual = (
        cohort.y
        - path.intercepts[-1]
        - term_columns(cohort.features(), path.terms) @ path.coefficients[-1]
    )
    noise = (1 - path.polygenic_share) * np.linalg.solve(v, residual)
    assert path.predict(cohort.counts) == pytest.approx(cohort.y - noise)


def test_the_polygenic_prediction_equals_dense_algebra():
    whole = make_families(40, 8, 120, seed=1)
    whole.counts[np.random.default_rng(0).random(whole.counts.shape) < 0.02] = np.nan
    held = np.arange(320) % 4 == 0
    training, new = whole.samples(~held).write("c"), whole.samples(held).write("new")
    whinter(f"{FIT} --mixed --max-terms 8 --cv 0")
    about = json.loads(Path("m/model.json").read_text())
    share, step = about["polygenic_share"], about["selected_step"]
    whinter("epistasis --bed c --pcs 0 --top 0 --out e")
    assert (
        share == json.loads(Path("e/search.json").read_text())["evidence"]["polygenic_share"] > 0.2
    )
    theta = np.linalg.solve(
        covariance(training.counts, share), training.y - fitted_at("m", step, training.features())
    )
    Path("m/samples.tsv").rename("samples.tsv")
    rows = whinter("predict --model m --bed new").rows
    Path("samples.tsv").rename("m/samples.tsv")
    polygenic = share * kinship(training.counts, new.counts) @ theta
    assert numbers(rows, "polygenic") == pytest.approx(polygenic, abs=1e-5)
    columns = term_columns(new.features(training=training), terms_of(table("m/support.tsv")))
    assert numbers(rows, "score") == pytest.approx(
        columns @ numbers(table("m/support.tsv"), "coefficient") + polygenic, abs=1e-5
    )

    new.snps(np.arange(120) % 10 != 9).write("fewer")
    done = whinter("predict --model m --bed fewer --allow-missing")
    assert "has 108 of the 120 SNPs behind the polygenic part" in done.err
    new.counts[:, 9::10] = np.nan
    assert numbers(done.rows, "polygenic") == pytest.approx(
        share * kinship(training.counts, new.counts) @ theta, abs=1e-5
    )


@pytest.mark.parametrize(
    ("effect", "words"), [(2.0, "Pairs helped"), (0.0, "Pairs (hurt|did not)")]
)
def test_every_validated_fit_says_whether_pairs_helped(effect, words):
    make_families(300, 2, 60, seed=2, effect=effect).write("c")
    assert re.search(f"{words}.*standard error", whinter(f"{FIT} --max-terms 60").err)
    assert "Pairs" not in whinter(f"{FIT} --cv 0 --max-terms 5").err


@pytest.mark.slow
def test_tuning_beats_the_default_and_keeps_what_is_given():
    whole, errors = make_families(80, 10, 300, seed=3, share=0.6), []
    held = np.arange(800) % 4 == 0
    whole.samples(~held).write("c"), whole.samples(held).write("new")
    for option in ("", "--tune"):
        whinter(f"{FIT} {option}")
        predicted = numbers(whinter("predict --model m --bed new").rows, "prediction")
        errors.append(np.mean((predicted - whole.y[held]) ** 2))
    assert errors[1] < 0.93 * errors[0]
    rows = table("m/tuning.tsv")
    (won,) = (row for row in rows if row["selected"] == "1")
    assert (won["mixed"], int(won["n_terms"])) == ("1", len(table("m/support.tsv")))
    assert "inf" in {row["pair_penalty"] for row in rows} - {won["pair_penalty"]}
    whinter(f"{FIT} --tune --no-mixed --pair-penalty 2 --max-terms 10")
    rows = table("m/tuning.tsv")
    assert {(row["mixed"], row["pair_penalty"]) for row in rows} == {("0", "inf"), ("0", "2.0")}
    assert numbers(table("m/path.tsv"), "n_terms")[:-1].max() < 10
    refused(f"{FIT} --tune --cv 0", "--tune")


def test_a_full_relaxation_is_least_squares():
    cohort = make_families(400, 1, 30, seed=4, share=0.0, effect=3.0)
    x = cohort.features()
    path = fit_path(x, cohort.y, tune=True, mixed=False, max_terms=99)
    weights = path.coefficients[path.selected]
    columns = term_columns(x, path.terms[weights != 0])
    exact = np.linalg.lstsq(np.column_stack([np.ones(400), columns]), cohort.y)[0]
    assert path.relaxation == 1
    assert [path.intercepts[path.selected], *weights[weights != 0]] == pytest.approx(exact)
    assert path.predict(x) == pytest.approx(exact[0] + columns @ exact[1:])


def test_a_folds_model_never_sees_its_held_out_trait():
    cohort, held, predictions = make_families(30, 8, 80, seed=5), np.arange(240) % 3 == 0, []
    features, backgrounds = encoded(cohort.counts)
    for y in (cohort.y, np.where(held, 9 * cohort.y[::-1], cohort.y)):
        data = Data(features, Gaussian(y), np.zeros((240, 0)), Workers(), backgrounds)
        trial, seen = Trial(PathOptions(mixed=True), [0.0, 1.0]), []
        real = trial._summarise
        trial._summarise = lambda folds, t=trial, real=real, seen=seen: (
            seen.append(t.predictors[0]),
            real(folds),
        )[1]
        trial.run(Folds(data, [held]), ThreadScanner(Workers()), lambda: None)
        predictions.append(seen[0])
    assert np.ptp(predictions[0][:, -1]) > 0
    assert np.array_equal(*predictions)


@pytest.mark.slow
def test_tuning_on_noise_predicts_next_to_nothing():
    random, losses = np.random.default_rng(0), []
    x = random.random((1300, 80)) < 0.4
    for _ in range(6):
        y = random.normal(size=1300)
        predicted = fit_path(x[:300], y[:300], tune=True).predict(x[300:])
        losses.append(np.mean((y[300:] - predicted) ** 2) / y[300:].var() - 1)
    assert np.mean(losses) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_a_stopped_tuning_resumes_to_the_same_model(threads, monkeypatch):
    make_families(40, 8, 150, seed=6).write("c")
    whinter(f"{FIT} --tune --threads 3")
    expected, save = results("m"), Checkpoint.save_if_due

    def save_then_stop(self, state, readable):
        if len(state.trials) == 3 and any(state.trials[2].sizes) and not state.trials[2].curves:
            save(self, state, readable)
            raise Stopped(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setenv("WHINTER_CHECKPOINT_SECONDS", "0")
        patch.setattr(Checkpoint, "save_if_due", save_then_stop)
        assert attempt(f"{FIT} --tune --threads {threads}").status == 143
    assert "after 2 candidates" in whinter(f"{FIT} --tune").err
    assert results("m") == expected


def test_a_blended_model_is_the_one_that_was_validated(monkeypatch):
    """With one validation set, the fit of its training samples alone must score as validated."""
    whole = make_families(90, 8, 150, seed=7, share=0.4)
    whole = replace(whole, y=whole.y + 0.5 * whole.counts[:, 40])
    held = np.arange(720) % 4 == 0
    features, backgrounds = encoded(whole.counts)
    data = Data(features, Gaussian(whole.y), np.zeros((720, 0)), Workers(), backgrounds)
    job = Job(data, PathOptions(mixed=True), [held], candidates.Freedom())
    job.whole = job.folds.fits[0]
    tune = candidates.tune

    def choose_the_blend(*given):
        fallback = tune(*given).fallback
        return candidates.Winner(candidates.Choice(job.state.trials[4], 4), fallback, 0.4)

    monkeypatch.setattr(candidates, "tune", choose_the_blend)
    monkeypatch.setattr(
        backgrounds.kinship(), "snp_weights", lambda rows: backgrounds.kinship().between(held, rows)
    )
    outcome = job.run(ThreadScanner(Workers()))
    step = outcome.steps[3]
    predicted = step.intercept + term_columns(whole.features()[held], step.pairs) @ step.weights
    assert (outcome.blend, outcome.relaxation, outcome.options.free_terms) == (1 / 3, 0.5, True)
    assert np.mean((whole.y[held] - predicted - outcome.polygenic[3]) ** 2) / 2 == pytest.approx(
        outcome.validation.loss[3]
    )
