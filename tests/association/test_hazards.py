"""A time to an event, against statsmodels, and the checks of its columns."""

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import make_unrelated, product
from hypothesis import given, settings
from hypothesis import strategies as st
from running import refused, table, whinter, with_verdict

from whinter_cli.lmm.cox import Cox, FollowUp

SEARCH = "epistasis --bed c --pheno t.tsv --pcs 0 --no-mixed --top 5 --force"
PAIR = [("rs3", "rs25")]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(1, 6), st.sampled_from([1.0, 100.0]))
def test_the_likelihood_and_its_derivatives_are_those_of_statsmodels(seed, strata, grid):
    random = np.random.default_rng(seed)
    x = random.normal(size=(3, 90))
    entries = random.integers(1, 4, 90) - 0.5 / grid
    times = np.ceil(entries) + np.ceil(grid * random.exponential(2, 90)) / grid
    y = 1.0 * (random.random(90) < 0.7)
    groups = np.arange(90) % strata
    family = Cox(y, follow_up=FollowUp(times, entries, groups))
    model = sm.PHReg(times, x.T, y, entry=entries, strata=groups, ties="efron")
    effects = random.normal(0, 0.5, 3)
    eta = effects @ x
    assert family.deviance(eta) == pytest.approx(-2 * model.loglike(effects))
    assert x @ family.residual(eta) == pytest.approx(model.score(effects))
    assert family.information(x, eta) == pytest.approx(-model.hessian(effects), abs=1e-6)
    diagonal = family.information(np.eye(90), eta).diagonal()
    assert family.curvature(eta) == pytest.approx(diagonal, abs=2e-3)


@pytest.mark.parametrize("sites", [4, 1000])
def test_a_pair_with_strata_late_entry_and_ties_is_that_of_statsmodels(sites):
    cohort = make_unrelated(4000, 30, seed=4)
    random = np.random.default_rng(sites)
    site = np.arange(4000) % sites
    hazards = np.exp(random.normal(size=sites)[site] + 0.25 * product(cohort, 3, 25))
    entry = random.integers(0, 4, 4000) + 0.5
    times = np.ceil(entry + random.exponential(3 / hazards) ** (1 + site % 2 / 2))
    died = 1 * (times <= 9)
    times = np.minimum(times, 9)
    cohort.write("c").write_table("t.tsv", site=site, entry=entry, time=times, died=died)
    row = whinter(f"{SEARCH} --event died --entry entry --strata site").rows[0]
    a, b = cohort.counts[:, 3], cohort.counts[:, 25]
    design = 1.0 * np.column_stack([a, a == 1, b, b == 1, (a > 0) * (b > 0)])
    fit = sm.PHReg(times, design, died, entry=entry, strata=site, ties="efron").fit()
    assert with_verdict([row]) == PAIR
    assert float(row["effect"]) == pytest.approx(fit.params[-1], abs=0.005)
    assert float(row["se"]) == pytest.approx(fit.bse[-1], rel=0.01)


def test_the_trend_with_time_is_the_score_test_of_split_follow_up():
    random = np.random.default_rng(1)
    x = random.normal(size=(2, 150))
    times = np.ceil(random.exponential(np.exp(-x[0])) * 2).clip(max=6)
    y = 1.0 * (times < 6)
    fit = sm.PHReg(times, x.T, y, ties="efron").fit()
    family = Cox(y, follow_up=FollowUp(times, np.zeros(150), np.zeros(150, np.int64)))
    owner, year = np.nonzero(np.arange(1, 6) <= times[:, None])
    rank = np.array([np.mean(times[y == 1] < at + 1) for at in year])
    ended = y[owner] * (times[owner] == year + 1)
    for at, z in enumerate(family.trends(x, fit.params @ x)):
        wide = np.column_stack([x.T[owner], rank * x[at, owner]])
        model = sm.PHReg(year + 1, wide, ended, entry=year + 0.5, ties="efron")
        score = model.score(effects := np.r_[fit.params, 0])
        assert z**2 == pytest.approx(score @ np.linalg.solve(-model.hessian(effects), score), 1e-4)


@pytest.mark.parametrize("fades", [False, True])
def test_loci_whose_hazard_ratio_fades_are_warned_of(fades):
    cohort = make_unrelated(5000, 30, seed=1).write("c")
    draw = np.random.default_rng(3).exponential(size=5000)
    early = 0.02 * np.exp(cohort.counts[:, 3] + 0.8 * cohort.counts[:, 25])
    times = np.where(fades & (draw > 5 * early), 5 + (draw - 5 * early) / 0.08, draw / early)
    cohort.write_table("t.tsv", time=np.minimum(times, 20), ill=1 * (times < 20))
    assert ("not proportional" in whinter(f"{SEARCH} --event ill").err) == fades


def test_each_label_of_an_exposure_has_its_own_baseline_hazard():
    cohort = make_unrelated(6000, 20, seed=2).write("c")
    random = np.random.default_rng(0)
    woman = random.integers(2, size=6000)
    draws = random.exponential(size=6000) / np.exp(0.6 * cohort.counts[:, 3])
    onset = np.where(woman, 75 * draws ** (1 / 9), 68 * draws ** (1 / 4))
    cohort.write_table("t.tsv", time=np.minimum(onset, 80), ill=1 * (onset < 80), woman=woman)
    line = "gxe --bed c --pcs 0 --pheno t.tsv --event ill --covar t.tsv --exposure woman --out g"
    assert "Warning" not in whinter(line).err
    assert min(float(row["p"]) for row in table("g/exposures.tsv")) > 1e-3


@pytest.fixture
def followed():
    cohort = make_unrelated(600, 30, seed=3).write("c")
    onset = np.random.default_rng(0).exponential(np.exp(-0.6 * product(cohort, 3, 25)))
    end = np.random.default_rng(1).uniform(0, 6, 600).clip(max=1.5)
    return cohort, np.ceil(100 * np.minimum(onset, end)).astype(int), 1 * (onset < end)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--event", ["Alive", "Dead"]),
        ("--censored", ["0:LIVING", "1:DECEASED"]),
        ("--event", ["DiseaseFree", "Recurred/Progressed"]),
        ("--event", ["no", "Yes"]),
        ("--censored", ["TRUE", "FALSE"]),
        ("--censored", [2, 0]),
        ("--event", [1, 2]),
    ],
)
def test_a_status_is_read_in_any_of_its_forms(followed, option, words):
    cohort, days, died = followed
    cohort.write_table("t.tsv", days=days, plain=died, state=np.array(words)[died])
    expected = whinter(f"{SEARCH} --event plain")
    assert with_verdict(expected.rows)[:1] == PAIR
    assert "Warning" not in expected.err
    assert whinter(f"{SEARCH} {option} state").out == expected.out


def test_columns_that_mean_something_else_are_named(followed):
    cohort, days, died = followed
    columns = {
        "days": days,
        "died": died,
        "CNSR": 1 - died,
        "flag": 1 - died,
        "stage": np.array(["mild", "Dead"])[died],
        "iso": np.datetime64("2010-01-01") + days,
        "compact": 20100101 + days % 28,
        "spelt": [f"{1 + day % 28}JAN2010" for day in days],
        "to_death": np.where(died, days, -9),
        "partly": np.where(died | (days % 2 == np.arange(600) % 2), days, -9),
        "own": np.arange(600),
    }
    cohort.write_table("t.tsv", **columns)
    assert "--censored in place" in whinter(f"{SEARCH} --event CNSR").err
    assert "--event in place" in whinter(f"{SEARCH} --censored died").err
    assert "the longest time" in whinter(f"{SEARCH} --event flag").err
    assert "of the censored samples" in whinter(f"{SEARCH} --event died --pheno-name partly").err
    refused(f"{SEARCH} --event stage", "t.tsv", "'mild'", "censored")
    for name in ("iso", "compact", "spelt"):
        refused(f"{SEARCH} --event died --pheno-name {name}", "dates", "duration")
    refused(f"{SEARCH} --event died --pheno-name to_death", "no time for any", "censored")
    refused(f"{SEARCH} --event died --entry own", "before the --entry")
    refused(f"{SEARCH} --event died --strata own", "nobody else is at risk")
    refused(f"{SEARCH} --strata died", "--event")
    refused(f"{SEARCH} --event died --censored CNSR", "only one")


def test_all_traits_tells_times_from_measurements(followed):
    cohort, days, died = followed
    cohort.write_table("t.tsv", os_days=days, died=died, bmi=cohort.y, flowering_time=-cohort.y)
    assert "'os_days' is analysed as a measurement" in whinter(f"{SEARCH} --all-traits").err
    assert "even bmi" in whinter(f"{SEARCH} --all-traits --event died").err
    cohort.write_table("t.tsv", flowering_time=cohort.y, awned=died)
    assert "Warning" not in whinter(f"{SEARCH} --all-traits").err
