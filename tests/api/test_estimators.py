import pickle

import numpy as np
import pandas as pd
import pytest
from cohorts import make_families
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import VarianceThreshold
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import whinter_cli as wh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"pcs": 0, "cv": 0, "max_terms": 4, "threads": 1}
COHORT = make_families(300, 1, 30, seed=5, share=0.0, effect=3)
X = COHORT.counts
Y = COHORT.y


def test_the_regressor_predicts_as_fit_does():
    y = np.r_[-9.0, Y[1:]]
    model = wh.WhinterRegressor(**QUICK).fit(X[:200], y[:200])
    plain = wh.fit(genotypes=X[:200], pheno=y[:200], missing_code="NA", **QUICK)
    expected = plain.predict(X[200:])["prediction"].to_numpy()
    assert np.array_equal(model.predict(X[200:]), expected)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(X[200:]), expected)
    assert len(model.result_.tables["samples"]) == 200
    with pytest.raises(NotFittedError):
        clone(model).predict(X)
    with pytest.raises(wh.InputError, match="29 columns"):
        model.predict(X[:, 1:])


def test_they_work_in_a_search_a_pipeline_and_cross_validation():
    search = GridSearchCV(wh.WhinterRegressor(**QUICK), {"max_order": [1, 2]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"max_order": 2}
    labels = np.where(np.median(Y) < Y, "ill", "well")
    chain = make_pipeline(VarianceThreshold(), wh.WhinterClassifier(**QUICK))
    assert cross_val_score(chain, X, labels, cv=3, scoring="roc_auc").mean() > 0.65
    risks = chain.fit(X, labels).predict_proba(X)
    assert np.array_equal(chain.predict(X) == "ill", risks[:, 0] > 0.5)


def test_a_frames_labels_are_followed_and_its_covariates_are_unpenalised():
    age = np.random.default_rng(0).normal(50, 8, 300)
    frame = pd.DataFrame(X, [f"s{i}" for i in range(300)]).add_prefix("rs").assign(age=age)
    y = pd.Series(Y + age, frame.index)
    model = wh.WhinterRegressor(covariates=["age"], **QUICK)
    expected = clone(model).fit(frame, y).predict(frame)
    assert np.corrcoef(expected, y)[0, 1] > 0.98
    model.fit(frame, y.sort_values())
    assert model.predict(frame.iloc[:, ::-1]) == pytest.approx(expected)
    assert model.predict(frame.to_numpy()) == pytest.approx(expected)
    assert model.predict(frame.iloc[[3, 3]]) == pytest.approx(expected[[3, 3]])
