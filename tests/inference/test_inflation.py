import numpy as np
import pytest
from cohorts import make_families
from dense_models import kinship, standardised

from whinter_cli.inference.background import Background
from whinter_cli.inference.inflation import IN_THE_TAIL, Inflation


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
