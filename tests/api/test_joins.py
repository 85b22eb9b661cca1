"""What Python holds is joined by its labels, and is never taken for something else in silence."""

import numpy as np
import pandas as pd
import pyarrow
import pytest
from cohorts import make_unrelated
from pandas_plink import read_plink1_bin

import whinter_cli as wh

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
QUICK = {"pcs": 0, "cv": 0, "max_terms": 3, "threads": 1}
RANDOM = np.random.default_rng(0)
X = RANDOM.binomial(2, 0.3, (300, 12))
Y = 3.0 * (X[:, 3] > 0) * (X[:, 7] > 0) + RANDOM.normal(size=300)
AGE = RANDOM.normal(50, 10, 300)
ORDER = RANDOM.permutation(300)
NAMED = pd.DataFrame(X, [f"s{at}" for at in range(300)], [f"rs{at}" for at in range(12)])
NUMBERED = NAMED.set_axis(range(1, 301))
TRAIT = pd.Series(Y, NAMED.index)


def fitted(**given):
    return wh.fit(**given, **QUICK, evidence=False).tables["samples"].to_pydict()


@pytest.mark.parametrize("title", ["id", "sample", "animal"])
def test_a_column_of_numbered_ids_beats_the_rows_numbers(title):
    table = pd.DataFrame({title: range(21, 321), "y": np.r_[Y[20:], np.zeros(20)]})
    assert fitted(genotypes=NUMBERED, pheno=table)["y"] == list(Y[20:])
    assert fitted(genotypes=NUMBERED, pheno=table.drop(0))["y"] == list(Y[21:])


def test_rows_that_are_only_counted_are_no_numbered_samples():
    with_column = NUMBERED.rename_axis("IID").reset_index()
    for counts in (NUMBERED, with_column):
        assert fitted(genotypes=counts, pheno=pd.Series(Y))["y"] == list(Y)
    with pytest.raises(wh.InputError, match="index of numbers"):
        fitted(genotypes=with_column, pheno=pd.Series(Y).drop(5))
    subset = pd.DataFrame(X).iloc[100:]
    assert fitted(genotypes=subset, pheno=pd.Series(Y))["y"] == list(Y[100:])


def test_a_dict_of_series_and_a_named_multi_index_keep_their_labels():
    assert fitted(genotypes=NAMED, pheno={"y": TRAIT.iloc[ORDER]})["y"] == list(Y)
    plots = pd.concat({"north": TRAIT, "south": TRAIT}, names=["site", "line"]).to_frame("y")
    means = fitted(genotypes=NAMED, pheno=plots.swaplevel(), records="site")["y"]
    assert means == pytest.approx(Y)


def test_arrays_functions_join_by_a_column_or_a_data_array():
    with_column = NAMED.rename_axis("IID").reset_index()
    shuffled, plain = (
        wh.fit_path(with_column, y, encoding="dominant", max_terms=3)
        for y in (TRAIT.iloc[ORDER], Y)
    )
    assert np.array_equal(shuffled.coefficients, plain.coefficients)
    cohort = make_unrelated(300, 12, seed=1).write("c")
    array = read_plink1_bin("c.bed", verbose=False)
    trait = pd.Series(cohort.y + cohort.counts[:, 2], array.iid.values)
    models = [wh.WhinterRegressor(**QUICK).fit(array, y) for y in (trait.iloc[ORDER], trait.values)]
    assert np.array_equal(*(model.predict(array) for model in models))


def test_no_covariate_is_lost_to_a_made_up_name():
    frame = NAMED.assign(weight=AGE, y=AGE[ORDER])
    model = wh.WhinterRegressor(covariates=["weight", "y"], **QUICK).fit(frame, Y, AGE)
    assert set(model.result_.tables["covariates"]["name"].to_pylist()) == {"weight", "covar_y"}
    covar = pd.DataFrame(np.c_[AGE, AGE[ORDER]], NAMED.index)
    assert {"covariate1", "covariate2"} < set(
        fitted(genotypes=NAMED, pheno=TRAIT.to_frame(), covar=covar)
    )
    with pytest.warns(UserWarning, match="values are not the trait's"):
        fitted(genotypes=NAMED, pheno=TRAIT.rename("a"), covar=covar.set_axis(["a", "b"], axis=1))


@pytest.mark.parametrize("name", ["remove", "keep", "extract", "exclude", "condition"])
def test_a_mask_is_no_list_of_ids(name):
    with pytest.raises(wh.InputError, match="mask"):
        wh.fit(genotypes=X, pheno=Y, **QUICK, **{name: AGE > 60})


def test_an_estimator_scores_by_label_and_gives_no_class_to_the_unknown():
    model = wh.WhinterRegressor(**QUICK).fit(NAMED, TRAIT)
    assert model.score(NAMED, TRAIT.iloc[ORDER]) == model.score(NAMED, Y)
    classifier = wh.WhinterClassifier(covariates="age", **QUICK).fit(NAMED.assign(age=AGE), Y > 1)
    with pytest.raises(wh.InputError, match="lack a covariate"):
        classifier.predict(NAMED.assign(age=np.r_[np.nan, AGE[1:]]))
    with pytest.raises(wh.InputError, match="missing values"):
        classifier.fit(NAMED.assign(age=AGE), np.where(Y > 1, 1, np.nan))


def test_genotypes_of_any_numeric_kind_are_read_and_another_column_is_named():
    for counts in (NAMED.astype("category"), pyarrow.Table.from_pandas(NAMED)):
        assert fitted(genotypes=counts, pheno=TRAIT.iloc[ORDER])["y"] == list(Y)
    with pytest.raises(wh.InputError, match="'breed'"):
        fitted(genotypes=NAMED.assign(breed="x"), pheno=TRAIT)


def test_counts_are_not_taken_for_a_files_allele_b_unsaid():
    cohort = make_unrelated(300, 12, seed=1).write("c")
    with open("c.bim", "w") as bim:
        bim.writelines(f"1 rs{at} 0 {at + 1} B A\n" for at in range(12))
    with pytest.warns(UserWarning, match="count the other's allele B"):
        wh.fit(bed="c", **QUICK).predict(pd.DataFrame(cohort.counts, columns=NAMED.columns))
