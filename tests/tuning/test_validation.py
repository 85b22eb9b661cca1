from dataclasses import replace

import numpy as np
import pytest
from brute_force import pair_matrix
from cohorts import make_cohort
from running import numbers, refused, table, whinter
from sklearn.linear_model import Lasso
from sklearn.metrics import roc_auc_score

from whinter_cli.tuning.metrics import auc
from whinter_cli.tuning.validation import Validation, make_folds


def test_the_curve_equals_scikit_learn_refitted_on_each_fold():
    cohort = make_cohort(200, 12, seed=4).write("c")
    whinter("fit --bed c --pcs 0 --cv 4 --seed 3 --max-terms 8 --maf 0.2 --out m")
    path, z = table("m/path.tsv"), pair_matrix(cohort.features()[:, cohort.kept(maf=0.2)])
    losses = np.zeros((len(path), 4))
    for fold, held in enumerate(make_folds(cohort.y, 4, 3, stratify=False)):
        for step, penalty in enumerate(numbers(path, "lambda")):
            # scikit-learn's loss is a mean, so one alpha scales lambda by the fold's share.
            model = Lasso(penalty / 200, tol=1e-13, max_iter=10**6).fit(z[~held], cohort.y[~held])
            losses[step, fold] = np.mean((cohort.y[held] - model.predict(z[held])) ** 2) / 2
    assert numbers(path, "cv_loss") == pytest.approx(losses.mean(axis=1), rel=1e-6)
    assert numbers(path, "cv_se") == pytest.approx(losses.std(axis=1, ddof=1) / 2, rel=1e-5)
    assert numbers(path, "selected").argmax() == losses.mean(axis=1).argmin()


def test_folds_are_seeded_balanced_and_stratified():
    y = (np.arange(103) < 11) * 1.0
    folds = np.array(make_folds(y, 5, 0, stratify=True))
    assert np.all(folds.sum(axis=0) == 1)
    assert sorted(folds @ y) == [2, 2, 2, 2, 3]
    assert np.ptp(folds.sum(axis=1)) <= 1
    assert np.array_equal(folds, make_folds(y, 5, 0, stratify=True))
    assert not np.array_equal(folds, make_folds(y, 5, 1, stratify=True))


def test_groups_stay_together():
    groups = np.arange(20).repeat(np.arange(1, 21))
    folds = np.array(make_folds(np.zeros(len(groups)), 5, 0, False, groups))
    assert sum(len(set(groups[fold])) for fold in folds) == 20
    assert np.ptp(folds.sum(axis=1)) <= 2


def test_cv_group_stops_relatives_from_leaking(cohort):
    noise = replace(cohort, y=np.random.default_rng(0).normal(size=90)).samples(np.arange(90) // 3)
    # Relatives, who are too unlike to be taken for copies of one genome.
    is_own = np.random.default_rng(1).random(noise.counts.shape) < 0.15
    replace(noise, ids=cohort.ids, counts=np.where(is_own, cohort.counts, noise.counts)).write("c")
    for name, option in (("leaky", ""), ("grouped", "--cv-group FID")):
        whinter(f"fit --bed c --pcs 0 --max-terms 20 --n-lambda 20 {option} --out {name}")
    leaky, grouped = (
        numbers(table(f"{name}/path.tsv"), "cv_loss")[-1] for name in ("leaky", "grouped")
    )
    assert leaky < grouped / 1.5


def test_split_col_is_one_validation_set(cohort):
    cohort.write("c").write_table(
        "t.tsv", part=["train"] * 60 + ["VAL"] * 25 + ["test"] * 5, y=cohort.y
    )
    whinter("fit --bed c --pheno t.tsv --split-col part --pcs 0 --max-terms 10 --out m")
    assert len(table("m/samples.tsv")) == 85
    assert 0 < numbers(table("m/path.tsv"), "cv_loss").min() < 0.7 * cohort.y[60:85].var() / 2
    cohort.write_table("t.tsv", part=["train"] * 60 + ["vla"] * 30, y=cohort.y)
    refused("fit --bed c --pheno t.tsv --split-col part", "'vla'")


def test_selection_rules():
    curve = Validation(np.array([5.0, 3.4, 3.0, 3.2]), np.full(4, 0.5), np.zeros(4))
    assert (curve.select("min"), curve.select("1se")) == (2, 1)


@pytest.mark.slow
def test_pure_noise_selects_next_to_nothing(cohort):
    sizes, said = [], []
    for seed in range(9):
        replace(cohort, y=np.random.default_rng(seed).normal(size=90)).write("c")
        done = whinter("fit --bed c --pcs 0 --max-terms 25 --force")
        sizes.append(len(done.rows))
        said.append("The empty model wins" in done.err)
    assert np.median(sizes) <= 2
    assert said == [size == 0 for size in sizes]


def test_a_best_step_at_the_end_says_to_raise_max_terms(cohort):
    cohort.write("c")
    assert "Raise --max-terms" in whinter("fit --bed c --pcs 0 --max-terms 2").err


def test_a_long_run_is_announced(cohort, monkeypatch):
    monkeypatch.setattr("whinter_cli.analysis.monitor.SCAN_RATE", 1e3)
    cohort.write("c")
    log = whinter("fit --bed c --max-terms 2").err
    assert (
        log.index("Estimated time")
        < log.index("--cv 0 is several times quicker")
        < log.index("Step 0")
    )


def test_auc_equals_scikit_learn():
    random = np.random.default_rng(0)
    y, predicted = random.integers(2, size=80), random.integers(9, size=80)
    assert auc(y, predicted) == pytest.approx(roc_auc_score(y, predicted))
