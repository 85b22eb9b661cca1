import numpy as np
import pytest
from cohorts import make_families
from dense_models import kinship, standardised

from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.inference.background import Background
from whinter_cli.inference.inflation import IN_THE_TAIL, Inflation, SampledInflation


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_inflation_is_the_mean_squared_score_of_all_pairs(shared):
    cohort, random = make_families(40, 15, 150, seed=0), np.random.default_rng(0)
    y = random.normal(size=600) + shared * random.normal(size=40).repeat(15)
    model, x = Background.fit(y, "gaussian", np.zeros((0, 600))), standardised(cohort.counts)
    scores = x.T @ (x * model.theta[:, None])
    lengths = (x**2).T @ x**2 - (x.T @ x) ** 2 / 600
    expected = np.sum(scores**2) / np.sum(lengths) / model.variance
    found = Inflation(kinship(cohort.counts).astype(np.float32) ** 2, model).of(model.residual)
    assert expected > 1.3 if shared else expected < 1.05
    assert 1 + (found - 1) / IN_THE_TAIL == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_sampled_inflation_is_that_of_the_pairs_between_the_halves(shared, monkeypatch):
    monkeypatch.setattr("whinter_cli.inference.inflation.SAMPLES_AT_ONCE", 250)
    cohort, random = make_families(40, 15, 150, seed=0), np.random.default_rng(0)
    cohort.counts[random.random(cohort.counts.shape) < 0.02] = np.nan
    y = random.normal(size=600) + shared * random.normal(size=40).repeat(15)
    model = Background.fit(y, "gaussian", np.zeros((0, 600)))
    x = np.nan_to_num(cohort.counts - np.nanmean(cohort.counts, axis=0))
    products = (x[:, :75, None] * x[:, None, 75:]).reshape(600, -1)
    squares = ((y - y.mean()) @ products) ** 2 / np.sum(products**2, axis=0) / y.var(ddof=1)
    excess = np.minimum(squares, 16).mean() - 1 - np.sqrt(2 / len(squares))
    genotypes = Genotypes.from_calls(np.nan_to_num(cohort.counts, nan=-1).T.astype(np.int8, "C"))
    found = SampledInflation(genotypes, model).of(model.residual)
    assert excess > 0.3 if shared else excess < 0.05
    assert found == pytest.approx(1 + IN_THE_TAIL * max(excess, 0), rel=1e-3)
