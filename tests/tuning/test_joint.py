"""Several traits at once, and reliabilities, against dense GBLUP."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cohorts import make_cross, make_families, product
from running import numbers, refused, table, whinter, write_rows

import whinter_cli as wh
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.lmm.covariances import estimate_covariances
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.multi_trait import Covariances, Traits
from whinter_cli.lmm.reliability import Reliabilities
from whinter_cli.runtime.workers import Workers

GENETIC = 0.5 * np.array([[1, 0.8, -0.6], [0.8, 1, -0.5], [-0.6, -0.5, 1]])
RESIDUAL = 0.5 * np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]])
JOINT = "fit --bed c --pheno r.tsv --joint-by site --no-evidence --out m"


def standard(cohort, training=None):
    frequency = (training or cohort).counts.mean(axis=0) / 2
    return (cohort.counts - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency))


def simulate(cohort, seed, seen=0.6):
    """(trait, sample) genetic values, and values with gaps."""
    random = np.random.default_rng(seed)
    genes = (standard(cohort) @ random.normal(size=(len(cohort.bim), 3))).T
    genetic = np.linalg.cholesky(GENETIC) @ (genes / genes.std(axis=1, keepdims=True))
    y = genetic + np.linalg.cholesky(RESIDUAL) @ random.normal(size=genetic.shape)
    is_seen = random.random(y.shape) < seen
    is_seen[random.integers(3, size=y.shape[1]), np.arange(y.shape[1])] = True
    return genetic, np.where(is_seen, y, np.nan)


def as_traits(cohort, y, weights=1.0, solves=None):
    genotypes = Genotypes.from_calls(cohort.counts.T.astype(np.int8, order="C"))
    counts = Standardised(genotypes, cohort.counts.mean(axis=0) / 2, Workers())
    scales = np.sqrt(weights) * ~np.isnan(y)
    bases = (scales / np.linalg.norm(scales, axis=1, keepdims=True))[:, None]
    return Traits(Kinship.of(counts, solves, np.float32), scales, bases)


def dense(cohort, y, covariances, weights=1.0, new=None):
    """Predicted genetic values and their reliabilities, as (trait, sample)."""
    genetic, residual = covariances
    x = standard(cohort)
    others = x if new is None else standard(new, cohort)
    scale = len(x) / np.sum(x**2)
    seen = ~np.isnan(y).ravel()
    roots = np.sqrt(np.broadcast_to(weights, y.shape)).ravel()
    whole = np.kron(genetic, scale * x @ x.T) + np.kron(residual, np.eye(len(x))) / np.outer(
        roots, roots
    )
    inverse = np.linalg.inv(whole[np.ix_(seen, seen)])
    solved = inverse @ (means := np.eye(len(y)).repeat(len(x), axis=0)[seen])
    projection = inverse - solved @ np.linalg.solve(means.T @ solved, solved.T)
    cross = np.kron(genetic, scale * others @ x.T)[:, seen]
    variances = np.outer(np.diag(genetic), scale * np.sum(others**2, axis=1))
    explained = np.sum(cross @ projection * cross, axis=1).reshape(variances.shape)
    return (cross @ projection @ y.ravel()[seen]).reshape(variances.shape), explained / variances


def of_new(reliability, new, training):
    x = standard(new, training).T
    return reliability.of(reliability.loadings @ x, np.sum(x**2, axis=0))


def write_plots(cohort, y):
    cells = zip(*np.nonzero(~np.isnan(y)), strict=True)
    write_rows(
        "r.tsv", ["IID", "site", "y"], [(cohort.ids[i][1], f"e{e}", y[e, i]) for e, i in cells]
    )


@pytest.fixture
def families():
    """Families of very different sizes, and new samples from all of them."""
    whole = make_families(12, 40, 150, seed=1, effect=0)
    is_kept = np.arange(480) % 40 < 3 * (np.arange(480) // 40)
    return whole.samples(is_kept), whole.samples(np.arange(480) % 40 > 34)


def test_solves_and_reliabilities_are_those_of_dense_gblup(families):
    cohort, new = families
    y = simulate(cohort, 0)[1]
    weights = np.random.default_rng(0).uniform(0.5, 2, y.shape)
    traits = as_traits(cohort, y, weights)
    covariances = Covariances(GENETIC, RESIDUAL)
    solved = traits.solve(covariances, (traits.scales * np.nan_to_num(y))[None])[0]
    values, expected = dense(cohort, y, covariances, weights)
    assert GENETIC @ traits.times_kinship(traits.scales * solved) == pytest.approx(values, abs=2e-3)
    reliabilities = Reliabilities(traits, covariances)
    assert reliabilities.of_training(1) == pytest.approx(expected[1], abs=1e-3)
    expected = dense(cohort, y, covariances, weights, new)[1][2]
    assert of_new(reliabilities.for_new_samples(2), new, cohort) == pytest.approx(
        expected, abs=2e-3
    )


@pytest.mark.parametrize("leading", [None, 60])
def test_a_large_cohorts_reliabilities_are_near_the_exact_ones(families, monkeypatch, leading):
    cohort, new = families
    y = simulate(cohort, 1, seen=0.3)[1]
    traits = as_traits(cohort, y)
    traits = replace(traits, kinship=traits.kinship.with_matrix(None))
    if leading:
        monkeypatch.setattr("whinter_cli.lmm.spectrum.LONGEST_SIDE", 0)
        monkeypatch.setattr("whinter_cli.lmm.spectrum.LEADING", leading)
    covariances = Covariances(GENETIC, RESIDUAL)
    reliabilities = Reliabilities(traits, covariances)
    ours = reliabilities.of_training(0), of_new(reliabilities.for_new_samples(0), new, cohort)
    for own, others in zip(ours, (None, new), strict=True):
        exact = dense(cohort, y, covariances, new=others)[1][0]
        assert np.corrcoef(own, exact)[0, 1] > 0.95
        assert own.mean() == pytest.approx(exact.mean(), abs=0.04)


def test_the_covariances_of_many_samples_are_the_true_ones():
    cohort = make_families(60, 20, 300, seed=2, effect=0)
    genetic, y = simulate(cohort, 2, seen=0.8)
    found = estimate_covariances(as_traits(cohort, y), np.nan_to_num(y), np.arange(1200))
    assert found.genetic == pytest.approx(np.cov(genetic), abs=0.12)
    assert found.residual == pytest.approx(RESIDUAL, abs=0.08)


def test_a_sparse_trial_is_predicted_as_by_gblup_with_the_true_covariances():
    cohort = make_families(15, 20, 120, seed=3, effect=0).write("c")
    genetic, y = simulate(cohort, 3, seen=0.15)
    write_plots(cohort, 5 + 2 * y)
    done = whinter(f"{JOINT} --reliability")
    assert "as private as the cohort" in done.err
    rows = table("m/values.tsv")
    assert list(rows[0]) == ["FID", "IID", "trait", "observed", "value", "reliability"]
    assert numbers(rows, "observed") == pytest.approx(5 + 2 * y.ravel(), nan_ok=True)
    values, reliability = (
        numbers(rows, name).reshape(y.shape) for name in ("value", "reliability")
    )
    best, expected = dense(cohort, y, Covariances(GENETIC, RESIDUAL))
    for at, hidden in enumerate(np.isnan(y)):
        ours, theirs = (
            np.corrcoef(each[at, hidden], genetic[at, hidden])[0, 1] for each in (values, best)
        )
        assert ours > theirs - 0.06
    assert values.mean(axis=1) == pytest.approx(5, abs=0.5)
    assert np.corrcoef(reliability.ravel(), expected.ravel())[0, 1] > 0.8
    assert np.sign(numbers(table("m/correlations.tsv"), "genetic")).tolist() == [1, -1, -1]

    done = whinter("predict --model m --bed c --pheno r.tsv --records site")
    assert done.err.count("Pearson r") == 3
    assert numbers(done.rows, "reliability") == pytest.approx(reliability.ravel(), abs=2e-3)
    # With one record, a sample has no residual in another trait for its value to borrow.
    is_only = (~np.isnan(y) & (np.sum(~np.isnan(y), axis=0) == 1)).ravel()
    predicted = numbers(done.rows, "prediction")
    assert predicted[is_only] == pytest.approx(values.ravel()[is_only], abs=2e-3)
    whinter("report --model m")
    assert "Genetic correlations" in Path("m/report.html").read_text()
    whinter("export --model m/e0 --out e0.txt")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{}, {"kernel": True}])
def test_each_trait_keeps_its_own_pair_and_covariate(options):
    cohort = make_families(20, 15, 60, seed=4, effect=0).write("c")
    y = simulate(cohort, 4, seen=1)[1][:2]
    y[0, ::3] = y[1, 1::3] = np.nan
    age = np.random.default_rng(4).normal(size=300)
    y[0] += 1.5 * product(cohort, 2, 40) + 3 * age
    ids = {"IID": [iid for _, iid in cohort.ids]}
    given = {"pheno": ids | {"a": y[0], "b": y[1]}, "covar": ids | {"age": age}, "evidence": False}
    found = wh.fit(bed="c", all_traits=True, joint=True, **given, **options)
    pairs = [
        {(row["snp1"], row["snp2"]) for row in found.traits[name].tables["support"].to_pylist()}
        for name in "ab"
    ]
    assert ("rs2", "rs40") in pairs[0] - pairs[1]
    values = found.tables["values"]["value"].to_numpy()[:300]
    hidden = np.isnan(y[0])
    assert (
        np.corrcoef(values[hidden], (1.5 * product(cohort, 2, 40) + 3 * age)[hidden])[0, 1] > 0.95
    )


def test_what_cannot_be_fitted_jointly_is_said():
    cohort = make_cross(80, 60, seed=5).write("c")
    cohort.write_table(
        "y.tsv", a=cohort.y, b=cohort.y[::-1], ill=1 * (cohort.y > 0), site=["x"] * 80
    )
    fit = "fit --bed c --pheno y.tsv --no-evidence --max-order 1 --force"
    refused(f"{fit} --pheno-name a,ill --joint", "--joint takes quantitative traits")
    refused(f"{fit} --pheno-name a,b --joint --no-mixed", "Leave out --no-mixed")
    refused(f"{fit} --pheno-name a,b --joint-by site", "one column of values")
    refused(f"{fit} --pheno-name a --joint-by site", "has 1 label")
    assert "--joint has no effect" in whinter(f"{fit} --pheno-name a --joint --out one").err
    assert "--reliability has no effect" in whinter(f"{fit} --reliability --out one").err


def test_one_traits_reliability_is_that_of_gblup(families):
    cohort, new = families
    y = simulate(cohort, 6, seen=1)[1][:1]
    replace(cohort, y=y[0]).write("c")
    new.write("new")
    whinter("fit --bed c --mixed --max-order 1 --cv 0 --max-terms 1 --reliability --no-evidence")
    found = numbers(whinter("predict --model whinter_out --bed new").rows, "reliability")
    x = standard(cohort)
    values, vectors = np.linalg.eigh(x @ x.T * len(x) / np.sum(x**2))
    squares = ((y[0] - y.mean()) @ vectors) ** 2
    spreads = {h2: h2 * values + 1 - h2 for h2 in np.arange(1, 95) / 100}
    h2 = min(
        spreads,
        key=lambda h2: np.log(spreads[h2]).sum() + len(x) * np.log(squares @ (1 / spreads[h2])),
    )
    assert found == pytest.approx(dense(cohort, y, ([[h2]], [[1 - h2]]), new=new)[1][0], abs=0.015)
