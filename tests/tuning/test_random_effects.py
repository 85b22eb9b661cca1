"""GBLUP as a candidate, the kernel, and the mixed model for cases and controls."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from brute_force import fitted_at, largest_score, term_columns
from cohorts import make_families
from dense_models import kinship, reml_share, standardised
from running import force_solver, numbers, refused, table, whinter
from scipy.optimize import root
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from whinter_cli import fit_path

FIT = "fit --bed c --no-evidence --out m --force"


def about_model():
    return json.loads(Path("m/model.json").read_text())


def split(whole):
    held = np.arange(len(whole.y)) % 4 == 0
    return whole.samples(~held).write("c"), whole.samples(held).write("new")


def gblup(k, between, y, share):
    inverse = np.linalg.inv(share * k + (1 - share) * np.eye(len(y)))
    mean = inverse.sum(axis=0) @ y / inverse.sum()
    return mean + share * between @ inverse @ (y - mean)


@pytest.mark.slow
def test_tuning_falls_back_to_gblup_without_pcs():
    training, new = split(make_families(40, 8, 400, seed=1, share=0.5, effect=0.0))
    done = whinter(f"{FIT} --tune --max-order 1")
    assert "Tuning chose: GBLUP (no PCs)." in done.err
    assert "The model is GBLUP" in done.err
    assert about_model()["pair_gain"] is None
    k = kinship(training.counts)
    share = reml_share(k, training.y, np.ones((240, 1)))
    expected = gblup(k, kinship(training.counts, new.counts), training.y, share)
    rows = whinter("predict --model m --bed new").rows
    assert numbers(rows, "prediction") == pytest.approx(expected, abs=5e-3)
    whinter("report --model m --out r.html")
    whinter(f"{FIT} --tune --max-order 1 --pcs 10")
    assert {row["with_pcs"] for row in table("m/tuning.tsv")} == {"1"}


@pytest.mark.slow
def test_the_summary_compares_the_written_model():
    make_families(60, 5, 60, seed=2, effect=2.5).write("c")
    said = whinter(f"{FIT} --tune --pcs 0").err
    rows, about = table("m/tuning.tsv"), about_model()
    (won,) = (float(row["cv_loss"]) for row in rows if row["selected"] == "1")
    (plain,) = (float(r["cv_loss"]) for r in rows if (r["mixed"], r["with_terms"]) == ("1", "0"))
    assert about["pair_gain"]["loss_without_pairs"] - about["pair_gain"]["gain"] == pytest.approx(
        won
    )
    assert about["gblup_gain"]["gain"] == pytest.approx(plain - won)
    assert "The model beats GBLUP on the same folds" in said


@pytest.fixture(scope="module")
def tangled():
    """A trait of many small interactions, with some missing calls."""
    cohort, random = make_families(50, 8, 40, seed=3), np.random.default_rng(0)
    x = standardised(cohort.counts)
    y = np.sum((x @ random.normal(size=(40, 40))) * x, axis=1)
    cohort.counts[random.random(x.shape) < 0.02] = np.nan
    return replace(cohort, y=y / y.std() + random.normal(0, 0.3, 400))


def with_kernel(training, other, weight, bandwidth):
    x = standardised(training)
    distances = cdist(standardised(other, training), x, "sqeuclidean") * len(x) / np.sum(x**2) / 2
    gaussian = np.exp(-bandwidth * distances) / (1 - np.exp(-bandwidth))
    return (1 - weight) * kinship(training, other) + weight * gaussian


def test_a_kernels_path_and_prediction_equal_dense_algebra(tangled):
    training, new = split(tangled)
    said = whinter(f"{FIT} --kernel --pcs 0 --max-terms 4 --cv 0").err
    assert "Variance shares: additive" in said
    assert "as private as the cohort" in said
    about = about_model()
    share, step = about["polygenic_share"], about["selected_step"]
    shape = about["kernel"]["share"] / share, about["kernel"]["bandwidth"]
    assert shape[0] > 0.5
    v = share * with_kernel(training.counts, training.counts, *shape) + (1 - share) * np.eye(300)
    theta = np.linalg.solve(v, training.y - fitted_at("m", step, training.features()))
    penalty = numbers(table("m/path.tsv"), "lambda")[step]
    assert largest_score(training.features(), theta) == pytest.approx(penalty, rel=1e-7)

    new.swapped(range(0, 40, 3)).snps(np.arange(39, 3, -1)).write("new")
    done = whinter("predict --model m --bed new --allow-missing")
    assert "has 36 of the 40 SNPs behind the polygenic part and its kernel" in done.err
    counts = np.where(np.arange(40) < 4, np.nan, new.counts)
    expected = share * with_kernel(training.counts, counts, *shape) @ theta
    assert numbers(done.rows, "polygenic") == pytest.approx(expected, abs=1e-5)


def test_a_kernel_is_chosen_only_when_asked_for_and_then_predicts_better(tangled):
    errors, x, y = [], tangled.counts, tangled.y
    held = np.arange(400) % 4 == 0
    for kernel in (False, True):
        options = {"encoding": "dominant", "max_order": 1, "tune": True, "kernel": kernel}
        path = fit_path(x[~held], y[~held], **options)
        assert (path.kernel_share > 0) == kernel
        errors.append(np.mean((path.predict(x[held]) - y[held]) ** 2))
    assert errors[1] < 0.95 * errors[0]


def test_a_kernel_refuses_too_many_samples_before_reading_genotypes(cohort, monkeypatch):
    cohort.write("c")
    refused(f"{FIT} --kernel --no-mixed", "--kernel", "--no-mixed")
    monkeypatch.setattr("whinter_cli.lmm.kernel.MOST_SAMPLES", 89)
    monkeypatch.delattr("whinter_cli.study.inputs.prepare")
    refused(f"{FIT} --kernel", "c.fam", "at most 89 samples", "there are 90", "--mixed")


@pytest.mark.parametrize(("dense", "effect"), [(5000, 1.5), (5000, 8.0), (0, 1.5)])
def test_the_logistic_mixed_path_is_exact(dense, effect, monkeypatch):
    force_solver(monkeypatch, "samples" if dense else "iterative")
    monkeypatch.setattr("whinter_cli.lasso.path.SMALLEST_POOL", 0)
    cohort = make_families(25, 8, 50, seed=0, share=0.8, effect=effect)
    y, x = 1.0 * (cohort.y > np.median(cohort.y)), cohort.features()
    options = {"encoding": "dominant", "family": "binomial", "max_terms": 8, "n_lambda": 15}
    path = fit_path(cohort.counts, y, mixed=True, **options)
    share = path.polygenic_share
    assert share > 0.1
    k, columns = share / (1 - share) / y.var() * kinship(cohort.counts), term_columns(x, path.terms)
    for step, (penalty, weights) in enumerate(zip(path.lambdas, path.coefficients, strict=True)):
        fixed = path.intercepts[step] + columns @ weights
        random = root(
            lambda g, u=fixed: g - k @ (y - expit(u + g)),
            np.zeros(200),
            jac=lambda g, u=fixed: np.eye(200) + k * expit(u + g) * expit(-u - g),
            tol=1e-13,
        ).x
        theta, active = y - expit(fixed + random), weights != 0
        assert largest_score(x, theta) == pytest.approx(penalty, rel=1e-7)
        assert (theta @ columns)[active] == pytest.approx(penalty * np.sign(weights[active]))
        assert abs(theta.sum()) < 1e-7
        loss = np.sum(np.logaddexp(0, fixed + random) - y * (fixed + random)) + theta @ random / 2
        assert path.objectives[step] == pytest.approx(loss + penalty * np.abs(weights).sum())
        assert logit(path.predict(cohort.counts, step)) == pytest.approx(fixed + random, abs=1e-6)
    assert path.coefficients[-1].any()
    assert 0 <= path.duality_gaps.max() <= 1e-8


def test_tuned_cases_and_controls_get_calibrated_probabilities():
    import statsmodels.api as sm

    whole = make_families(150, 8, 200, seed=4, share=0.6, effect=0.0)
    whole = replace(whole, y=1.0 * (whole.y > np.quantile(whole.y, 0.7)))
    held = np.arange(1200) % 2 == 0
    whole.samples(~held).write("c"), whole.samples(held).write("new")
    whinter(f"{FIT} --tune --max-order 1")
    assert about_model()["model"]["mixed"]
    odds = logit(numbers(whinter("predict --model m --bed new").rows, "prediction"))
    offset, slope = sm.Logit(whole.y[held], sm.add_constant(odds)).fit(disp=0).params
    assert 0.75 < slope < 1.3
    assert abs(offset) < 0.3
