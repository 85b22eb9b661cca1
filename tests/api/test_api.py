import numpy as np
import pytest
from brute_force import assert_exact_path, score_at, term_columns
from pandas_plink import read_plink1_bin
from running import EXAMPLE, numbers, table, whinter
from scipy.special import expit

import whinter_cli
from whinter_cli import InputError, fit_path

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def test_the_public_names():
    names = """InputError Interactions LassoPath Result WhinterClassifier WhinterRegressor
        __version__ combine epistasis find_interactions fit fit_path gxe load"""
    assert sorted(whinter_cli.__all__) == names.split()
    assert all(hasattr(whinter_cli, name) for name in names.split())


@pytest.mark.parametrize("encoding", ["dominant", "recessive", "additive"])
def test_counts_are_encoded_with_the_training_statistics(cohort, encoding):
    cohort = cohort.relabelled(lambda _, row: (*row[:3], "A", "B"))
    train, test = cohort.samples(slice(60)), cohort.samples(slice(60, None))
    path = fit_path(train.counts, train.y, encoding=encoding, max_terms=20)
    x = train.features(encoding)
    x[:, np.setdiff1d(np.arange(x.shape[1]), train.kept(encoding))] = 0
    assert_exact_path(path, x, train.y)
    columns = term_columns(test.features(encoding, train), path.terms)
    assert path.predict(test.counts, 8) == pytest.approx(
        path.intercepts[8] + columns @ path.coefficients[8]
    )
    assert path.predict(test.counts, 0) == pytest.approx(train.y.mean())


def test_binomial_predictions_are_probabilities_and_use_covariates(cohort):
    x, y, age = cohort.features(), (cohort.y > 0) * 1.0, np.arange(90.0)
    path = fit_path(x, y, covariates=age, family="binomial", max_terms=10)
    linear = (
        path.intercepts[-1]
        + age * path.covariate_coefficients[-1]
        + term_columns(x, path.terms) @ path.coefficients[-1]
    )
    assert path.predict(x, covariates=age) == pytest.approx(expit(linear))
    with pytest.raises(InputError, match="covariates has 0 columns"):
        path.predict(x)


def test_a_pandas_plink_array_gives_the_command_line_model(cohort):
    cohort.write("a")
    cohort.swapped(range(0, 150, 2)).snps(slice(None, None, -1)).write("b")
    whinter("fit --bed a --pcs 0 --cv 0 --max-terms 20 --out m")
    path = fit_path(read_plink1_bin("a.bed", verbose=False), cohort.y, max_terms=20)
    assert path.objectives == pytest.approx(numbers(table("m/path.tsv"), "objective"), rel=1e-12)
    expected = path.intercepts[-1] + score_at("m", len(path.lambdas) - 1, cohort.features())[0]
    other = read_plink1_bin("b.bed", verbose=False)
    assert path.predict(other) == pytest.approx(expected)
    with pytest.raises(InputError, match="lacks the model's SNPs rs0"):
        path.predict(other[:, :-1])


def test_pandas_plink_reads_the_example_as_we_do():
    from whinter_cli.io.genotypes.cohort import Cohort
    from whinter_cli.settings.data import GenotypeFiles

    ours = Cohort(GenotypeFiles([f"{EXAMPLE}/heldout"]))
    theirs = read_plink1_bin(f"{EXAMPLE}/heldout.bed", verbose=False, ref="a0")
    calls = ours.read(np.arange(len(ours.variants)), np.arange(len(ours.samples)))
    assert np.array_equal(np.where(calls < 0, np.nan, calls).T, theirs.values, equal_nan=True)
    assert ours.variants.allele.tolist() == theirs.a0.values.tolist()
    assert ours.samples.iid.tolist() == theirs.iid.values.tolist()


X, Y = [[0, 1], [1, 1], [1, 0], [0, 0]], [0.5, 2, 1, 0]


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        ([[0, 2], *X[1:]], Y, {}, r"X\[0, 1\] is 2.*pass encoding"),
        ([[0, -127], *X[1:]], Y, {"encoding": "dominant"}, "0, 1, 2 or NaN"),
        ([0, 1, 1, 0], Y, {}, "numeric"),
        (X, Y[:3], {}, "3 rows"),
        (X, [1, np.nan, 0, 1], {}, "NaN or an infinity in row 1"),
        (X, [1, 1, 1, 1], {}, "same value"),
        (X, [1, 2, 1, 2], {"family": "binomial"}, "0 for controls"),
        (X, Y, {"family": "poisson"}, "gaussian, binomial"),
        (X, Y, {"covariates": Y}, "explain the trait exactly"),
        (X, [0, 1, 1, 0], {"family": "binomial", "covariates": Y}, "separates"),
    ],
)
def test_bad_arrays_are_refused(x, y, options, message):
    with pytest.raises(InputError, match=message):
        fit_path(x, y, **options)
