"""A curve that shows only in the noise gives the same verdict in one cohort and in several."""

import numpy as np
import pytest
import statsmodels.api as sm
from splitting import found, in_each, two_rounds, unrelated, z

import whinter_cli as wh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COHORTS = pytest.mark.parametrize("cohorts", [1, 4])


def search(cohorts, counts, y):
    return two_rounds(cohorts, counts, y) if cohorts > 1 else in_each(wh.epistasis, 1, counts, y)[0]


def needing_both(lines, effect, spread, seed):
    """Inbred lines, in which the log of the trait rises only with two genes."""
    random = np.random.default_rng(seed)
    counts = 2 * random.integers(2, size=(lines, 12))
    has_both = counts[:, 3] * counts[:, 7] > 0
    return counts, np.exp(effect * has_both + spread * random.normal(size=lines))


def by_drug(cohorts, counts, y, drug):
    results = in_each(wh.gxe, cohorts, counts, y, {"drug": drug}, exposure="drug")
    return wh.combine(results) if cohorts > 1 else results[0]


@COHORTS
@pytest.mark.parametrize("kind", ["exponential", "capped", "counts", "grades"])
def test_the_noise_shows_a_curve_of_only_two_loci(kind, cohorts):
    random, counts = unrelated(2000, 12, seed=1)
    summed = z(counts[:, [3, 7]]).sum(axis=1)
    latent = 0.4 * summed + 0.75 * random.normal(size=2000)
    traits = {
        "exponential": np.exp(0.6 * latent),
        "capped": np.minimum(latent, 0.3),
        "counts": 1.0 * random.poisson(np.exp(0.3 * summed + 0.5)),
        "grades": 1.0 * np.digitize(latent, [0.3, 1, 1.6]),
    }
    result = search(cohorts, counts, traits[kind])
    assert (found(result, "scale"), found(result)) == ({(3, 7)}, set())


@pytest.mark.parametrize("cohorts", [1, 2])
def test_two_genes_that_a_metabolite_needs_interact_though_only_its_makers_vary(cohorts):
    assert found(search(cohorts, *needing_both(200, 4, 1, seed=2))) == {(3, 7)}


def test_a_pair_that_interacts_on_the_log_scale_too_is_no_curve():
    """The strongest rising curve leaves it half of its z, which is too little for this alpha."""
    counts, y = needing_both(400, 1.2, 0.7, seed=0)
    assert found(*in_each(wh.epistasis, 1, counts, y, alpha=0.001)) == {(3, 7)}
    assert found(two_rounds(2, counts, y)) == {(3, 7)}


@COHORTS
def test_a_spread_is_no_curve_where_the_other_loci_show_none(cohorts):
    random, counts = unrelated(6000, 12, seed=3)
    summed = z(counts[:, [1, 3, 7, 10]]).sum(axis=1)
    noise = np.exp(0.12 * summed) * random.normal(size=6000)
    y = 0.5 * summed + 0.35 * (counts[:, 3] > 0) * (counts[:, 7] > 0) + noise
    assert found(search(cohorts, counts, y)) == {(3, 7)}


@COHORTS
@pytest.mark.parametrize("is_curved", [False, True])
def test_one_snp_under_a_drug_is_told_from_a_curve_by_the_noise(is_curved, cohorts):
    random, counts = unrelated(6000, 12, seed=4)
    drug = random.integers(2, size=6000)
    noise = random.normal(size=6000)
    y = drug * (1 + 0.25 * counts[:, 3]) + (1 + 0.3 * drug) * noise
    if is_curved:
        y = np.exp(0.5 * (1.2 * drug + 0.5 * counts[:, 3] + noise))
    result = by_drug(cohorts, counts, y, drug)
    assert found(result, "scale" if is_curved else "interaction") == {(3,)}


def test_cohorts_of_fifty_adjust_for_all_three_loci_of_a_curve():
    random = np.random.default_rng(4)
    counts = 2 * random.integers(2, size=(400, 20))
    y = 1.0 * random.poisson(np.exp(0.3 * z(counts[:, [3, 9, 13]]).sum(axis=1) + 0.5))
    result = two_rounds(8, counts, y, top=190)
    assert found(result, "scale")
    assert not found(result)


def test_the_shared_figures_are_those_of_least_squares():
    random, counts = unrelated(3000, 12, seed=5)
    summed = z(counts[:, [1, 3, 7]]).sum(axis=1)
    y = 0.4 * summed + np.exp(0.05 * summed) * random.normal(size=3000)
    (result,) = in_each(wh.epistasis, 1, counts, y, top=66)
    assert not found(result)
    rows = result.tables["scores"].to_pylist()
    (row,) = [each for each in rows if (each["index1"], each["index2"]) == (3, 7)]
    mains = sm.add_constant(1.0 * np.c_[counts[:, [1, 3, 7]], counts[:, [1, 3, 7]] == 1])
    straight = sm.OLS(y, mains).fit()
    index = straight.fittedvalues - y.mean()
    glejser = sm.OLS(np.abs(straight.resid), sm.add_constant(index)).fit()
    assert row["z_spread"] == pytest.approx(glejser.tvalues[1], rel=0.01)
    bend = glejser.params[1] / glejser.params[0] * index**2
    term = (counts[:, 3] > 0) * (counts[:, 7] > 0)
    expected = sm.OLS(bend, np.c_[mains, term]).fit().params[-1]
    assert row["spread_shift"] * row["se"] == pytest.approx(expected, rel=0.01)
