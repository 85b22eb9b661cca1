import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
from running import command, numbers, refused, results, table, whinter

FIT = "fit --bed c --pheno t.tsv --covar t.tsv --cv 0 --max-terms 5 --out m"
AGE = np.arange(90) % 13


@pytest.fixture
def write(cohort):
    cohort.write("c")
    return lambda **columns: cohort.write_table("t.tsv", **{"trait": cohort.y} | columns)


def columns():
    return list(table("m/samples.tsv")[0])[3:]


def test_text_becomes_indicators_and_the_trait_is_left_out(write):
    write(site=["b", "b", "a"] * 30, batch=[1, 2, 3, "x", "x"] * 18)
    whinter(f"{FIT} --pcs 0 --categorical batch")
    assert columns() == ["site=a", "batch=1", "batch=2", "batch=3"]
    assert numbers(table("m/samples.tsv"), "site=a").tolist() == [0, 0, 1] * 30


def test_the_first_trait_skips_named_covariates(cohort):
    cohort.write("c").write_table("t.tsv", age=AGE, trait=cohort.y)
    whinter(f"{FIT} --pcs 0 --covar-name age")
    assert numbers(table("m/samples.tsv"), "y").tolist() == cohort.y.tolist()


def test_constant_and_collinear_covariates_are_dropped(write):
    write(age=AGE, one=[0.1] * 90, months=AGE * 12 + 3, lab=["x"] * 90)
    log = whinter(f"{FIT} --pcs 0").err
    assert columns() == ["age"]
    for warning in (
        "one dropped: it is constant",
        "months dropped: it is collinear",
        "lab dropped",
    ):
        assert f"Warning: Covariate {warning}" in log


def test_a_level_with_one_sample_is_doubted(write):
    write(site=["nroth", *["north"] * 44, *["south"] * 45])
    assert "only one sample at level nroth" in whinter(FIT).err


def test_names_that_clash_are_kept_apart(write):
    write(PC1=AGE, y=AGE**2)
    whinter(f"{FIT} --pcs 1")
    assert columns() == ["PC1", "covar_PC1", "covar_y"]


def test_a_sample_without_a_covariate_is_left_out(write):
    write(age=["NA", -9, *AGE[2:]])
    assert "Removed 2 samples: no value for covariate age" in whinter(FIT).err
    assert len(table("m/samples.tsv")) == 88


@pytest.mark.parametrize(
    ("column", "phrase"),
    [
        (["0.1B2", *AGE[1:]], "line 2: '0.1B2' in column 'age' is not a number"),
        ([f"{age}%" for age in AGE], "not a number"),
        ([f"note{at}" for at in range(90)], "90 different values"),
        (["Male", "male", "female"] * 30, "both 'Male' and 'male'"),
        (["north.", "north", "south"] * 30, "both 'north' and 'north.'"),
    ],
)
def test_a_doubtful_column_does_not_become_categories(write, column, phrase):
    write(age=column)
    refused(FIT, "t.tsv", phrase)


def test_a_copy_of_the_trait_is_refused(write, cohort):
    write(copy=2 * cohort.y)
    refused(FIT, "t.tsv", "explain the trait exactly")


def test_separation_names_the_covariate(write, cohort):
    cases = (cohort.y > 0) * 1
    write(trait=cases, age=AGE, marker=cohort.y)
    refused(FIT, "t.tsv", "'marker' separates cases from controls")
    write(trait=cases, age=AGE, site=np.where(cohort.y > 1.5, "clinic", "town"))
    assert "only cases or only controls where site is clinic" in whinter(FIT).err
    write(trait=cases, age=AGE, site=np.where(cases, "clinic", "town"))
    refused(f"{FIT} --force", "separates")


def test_a_saturated_path_says_so(write, cohort):
    write(trait=cohort.features()[:, 0].astype(int))
    log = whinter("fit --bed c --pheno t.tsv --pcs 0 --cv 0 --lambda-min-ratio 1e-6").err
    assert "stopped early" in log
    assert f"{int(cohort.features()[:, 0].sum())} cases" in log


@pytest.mark.slow
@pytest.mark.parametrize(
    "files", ["--pheno - --covar - < t.tsv", "--pheno <(gzip < t.tsv) --covar <(cat t.tsv)"]
)
def test_pipes_read_as_files_do(write, files):
    write(age=AGE)
    whinter(FIT)
    line = shlex.join(command("fit --bed c --cv 0 --max-terms 5 --out piped"))
    subprocess.run(["bash", "-c", f"{line} {files}"], check=True, capture_output=True)
    assert results(Path("piped")) == results(Path("m"))
