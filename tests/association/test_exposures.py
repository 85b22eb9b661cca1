"""`whinter gxe`, against statsmodels and on traits in which nothing changes with the exposure."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import make_families
from dense_models import covariance
from running import STORED, assert_estimate, numbers, refused, table, whinter
from scipy import stats

GXE = "gxe --bed c --covar v.tsv --out g --force --pcs 0"
SIZE = 900


@pytest.fixture
def study():
    cohort, random = (
        make_families(SIZE // 3, 3, 40, seed=0, share=0.0, effect=0),
        np.random.default_rng(1),
    )
    cohort.counts[30:, 8] = cohort.counts[30:, 7]
    values = {
        "dose": random.normal(2, 1, SIZE).round(3),
        "age": random.normal(size=SIZE).round(3),
        "arm": random.choice(["treated", "control"], SIZE),
        "site": random.choice(["b", "a", "c"], SIZE),
    }
    cohort.write_table("v.tsv", **values)
    return cohort, values


def design(cohort, snp, exposure, age):
    """The SNP's products with the exposure's columns come last."""

    counts, exposure = cohort.counts[:, [snp]], exposure.reshape(SIZE, -1) * 1.0
    own = [np.ones(SIZE), age, exposure, age[:, None] * exposure, counts, counts == 1]
    return np.column_stack([*own, cohort.counts[:, [snp]] * exposure])


@pytest.mark.parametrize("name", ["dose", "arm"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_effects_equal_statsmodels(study, name, family):
    cohort, values = study
    exposure = values[name] if name == "dose" else 1.0 * (values[name] == "treated")
    slope = 0.5 / exposure.std() * (exposure - exposure.mean())
    y = cohort.y + (cohort.counts[:, 7] - cohort.counts[:, 7].mean()) * slope
    y = y if family == "gaussian" else 1.0 * (y > 0.3)
    replace(cohort, y=y).write("c")
    done = whinter(f"{GXE} --no-mixed --covar-name age --exposure {name}")
    rows = table("g/exposures.tsv")
    assert "no loci" in done.err
    assert ([row["verdict"] for row in rows[:3]], done.rows) == (
        ["interaction", "proxy", "none"],
        rows[:1],
    )
    assert {rows[0]["snp"], rows[1]["snp"]} == {"rs7", "rs8"}
    assert (rows[1]["lead"], len(rows)) == (rows[0]["snp"], 40)
    assert list(numbers(rows, "p")) == sorted(numbers(rows, "p"))
    for row in rows if family == "gaussian" else rows[:10]:
        x = design(cohort, int(row["index"]), exposure, values["age"])
        fit = (sm.OLS(y, x) if family == "gaussian" else sm.GLM(y, x, sm.families.Binomial())).fit()
        assert_estimate(row, fit, rel=1e-4, raised=0.3)
        z = stats.norm.isf(float(row["p"]) / 2)
        assert z == pytest.approx(abs(fit.tvalues[-1]), rel=0.25)


def test_several_labels_get_an_f_test_and_several_exposures_one_correction(study):
    cohort, values = study
    centred = cohort.counts[:, 20] - cohort.counts[:, 20].mean()
    y = cohort.y + 0.7 * centred * ((values["site"] == "c") - 1.0 * (values["site"] == "a"))
    replace(cohort, y=y).write("c")
    (alone,) = whinter(f"{GXE} --no-mixed --covar-name age --exposure site").rows
    assert (alone["snp"], alone["df"], alone["effect"]) == ("rs20", "2", "NA")
    for row in table("g/exposures.tsv"):
        x = design(cohort, int(row["index"]), values["site"][:, None] == ["b", "c"], values["age"])
        p = sm.OLS(y, x).fit().compare_f_test(sm.OLS(y, x[:, :-2]).fit())[1]
        assert np.log(p) * (1 + 1e-6) <= np.log(float(row["p"])) <= 0.7 * np.log(p)
    (both,) = whinter(f"{GXE} --no-mixed --covar-name age --exposure site,dose --fdr 0.01").rows
    assert float(both["p_adjusted"]) == pytest.approx(2 * float(alone["p_adjusted"]), rel=0.05)
    assert (len(table("g/exposures.tsv")), both["q"]) == (80, both["p_adjusted"])


def test_with_relatives_a_finding_is_generalised_least_squares(study):
    _, values = study
    cohort = make_families(90, 10, 200, seed=2, share=0.5, effect=0)
    y = cohort.y + 0.5 * (cohort.counts[:, 7] - cohort.counts[:, 7].mean()) * (values["dose"] - 2)
    replace(cohort, y=y).write("c").write_table("v.tsv", **values)
    done = whinter(f"{GXE} --covar-name age --exposure dose")
    share = float(done.err.split("polygenic share of ")[1][:5])
    loci = cohort.counts[:, [int(row["index"]) for row in table("g/loci.tsv")]]
    x = np.column_stack([loci, loci == 1, design(cohort, 7, values["dose"], values["age"])])
    fit = sm.GLS(y, x, covariance(cohort.counts, share)).fit()
    assert share > 0.2
    (row,) = done.rows
    assert_estimate(row, fit, rel=1e-4)


@pytest.mark.parametrize("kind", ["spread", "curve", "covariate", "missing"])
def test_what_only_looks_like_a_changing_effect_is_not_reported(study, kind):
    cohort, values = study
    count, dose = cohort.counts[:, 5].copy(), values["dose"] - 2
    if kind == "curve":
        dose = dose + count
    if kind == "covariate":
        values["age"] = values["age"] + count
    if kind == "missing":
        cohort.counts[(dose > 0) & (np.arange(SIZE) % 4 > 0), 5] = np.nan
    y = {
        "spread": cohort.y * np.exp(dose),
        "curve": cohort.y + dose**2,
        "covariate": cohort.y + dose * values["age"],
        "missing": cohort.y + 2 * count,
    }[kind]
    replace(cohort, y=y).write("c").write_table("v.tsv", dose=dose, age=values["age"])
    assert whinter(f"{GXE} --exposure dose --alpha 0.2").rows == []


@pytest.mark.parametrize(
    ("column", "phrase"),
    [
        (None, "'x' is not among its covariates"),
        ([3] * SIZE, "'x' is constant"),
        (["rare"] * 4 + ["u", "v"] * 448, "4 samples with the label 'rare'"),
    ],
)
def test_an_exposure_that_cannot_be_tested_is_named(study, column, phrase):
    cohort, values = study
    cohort.write("c").write_table("v.tsv", **values, **({"x": column} if column else {}))
    refused(f"{GXE} --exposure x", "v.tsv", phrase)
    refused("gxe --bed c --exposure x", "--covar")


def test_the_stored_folder_is_drawn():
    whinter(f"report --model {STORED}/gxe_v1 --out r.html")
    page = Path("r.html").read_text()
    assert all(words in page for words in ("Manhattan", "QQ plot", "sim1 by &lt;arm&gt;"))
