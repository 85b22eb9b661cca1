"""What a referee asks of a finding: its scale, its rivals, its direction and its calibration."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import make_unrelated, product
from running import numbers, refused, table, whinter, with_verdict

from whinter_cli.association.pair.tests import PairTests

SEARCH = "epistasis --bed c --pcs 0 --out s --force"


@pytest.fixture(scope="module")
def large():
    return make_unrelated(5000, 40, seed=3)


@pytest.fixture
def paired():
    cohort = make_unrelated(1200, 40, seed=14)
    cohort.counts[20:, 4] = cohort.counts[20:, 3]
    return replace(cohort, y=cohort.y + 0.3 * product(cohort, 3, 25))


def summed(cohort):
    return 0.6 * cohort.counts[:, [2, 12, 22, 32]].sum(axis=1) + 0.5 * cohort.y


@pytest.mark.slow
@pytest.mark.parametrize("curve", [np.exp, lambda x: np.minimum(x, 2.0), np.square])
def test_a_curve_explains_additive_loci(large, curve):
    replace(large, y=curve(summed(large) + 0.5)).write("c")
    done = whinter(SEARCH)
    assert {row["verdict"] for row in done.rows} == {"scale"}
    assert (numbers(done.rows, "p_scale") > numbers(done.rows, "p")).all()
    assert "a curve in the trait's scale explains" in done.err
    whinter("report --model s")
    assert "The curve of the trait" in Path("s/report.html").read_text()


def test_a_specific_pair_survives_the_curve(large):
    replace(large, y=np.exp(0.5 * (summed(large) + 0.2 * product(large, 7, 17)))).write("c")
    assert with_verdict(whinter(SEARCH).rows) == [("rs7", "rs17")]


def test_a_fit_gives_the_verdict_scale_and_says_what_it_tested(large):
    replace(large, y=np.exp(summed(large))).write("c")
    done = whinter("fit --bed c --pcs 0 --cv 0 --max-terms 12")
    assert with_verdict(done.rows, "scale")
    assert not with_verdict(done.rows)
    assert "that the lasso selected had a test" in done.err
    assert "power" not in done.err


def test_a_covariate_keeps_its_own_interaction(large):
    sex = np.arange(5000) % 2
    height = sex + 0.4 * np.random.default_rng(0).normal(size=5000)
    replace(large, y=large.y + 0.6 * sex * large.counts[:, 9]).write("c")
    large.write_table("v.tsv", sex=sex, height=height)
    rows = whinter("gxe --bed c --pcs 0 --covar v.tsv --exposure sex,height --out g").rows
    assert [(row["snp"], row["exposure"]) for row in rows] == [("rs9", "sex")]


def test_a_reversed_effect_is_no_replication(paired):
    paired.write("c")
    (first,) = whinter(SEARCH).rows
    replace(paired, y=-paired.y).write("d")
    whinter("epistasis --bed d --pcs 0 --pairs s/pairs.tsv --out r")
    (row,) = table("r/pairs.tsv")
    assert (row["verdict"], row["discovery_effect"]) == ("opposite", first["effect"])


def test_a_crowded_list_keeps_its_findings_with_fewer_whole_tests(paired, monkeypatch):
    paired.write("c")
    whinter(f"{SEARCH} --top 60")
    whole_test = PairTests._whole_test
    tested = []

    def counted(tests, null, key):
        tested.append(key)
        return whole_test(tests, null, key)

    monkeypatch.setattr(PairTests, "_whole_test", counted)
    line = "epistasis --bed c --pcs 0 --pairs list.txt --out r --force"
    names = [f"{row['snp1']} {row['snp2']}\n" for row in table("s/pairs.tsv")]
    Path("list.txt").write_text("".join(names))
    found = with_verdict(whinter(line).rows)
    uncapped = len(tested)
    tested.clear()
    monkeypatch.setattr("whinter_cli.association.constants.MOST_NEAR_MISSES", 0)
    assert found
    assert with_verdict(whinter(line).rows) == found
    assert len(tested) < uncapped


def test_an_absent_snp_is_tested_through_its_proxy(paired):
    paired.write("c")
    (first,) = whinter(SEARCH).rows
    kept = [j for j in range(40) if f"rs{j}" != first["snp1"]]
    paired.snps(kept).write("d")
    (row,) = whinter("epistasis --bed d --pcs 0 --pairs s/pairs.tsv --out r").rows
    assert {row["snp1"], first["snp1"]} == {"rs3", "rs4"}
    assert (row["verdict"], row["stands_for"]) == ("interaction", f"{first['snp1']}*rs25")


def test_a_known_snp_keeps_its_interaction(paired):
    paired.write("c")
    paired.write_table("v.tsv", known=paired.counts[:, 25])
    assert len(with_verdict(whinter(f"{SEARCH} --covar v.tsv").rows)) == 1
    Path("out.txt").write_text("rs30\n")
    assert len(with_verdict(whinter(f"{SEARCH} --condition rs25,rs30 --exclude out.txt").rows)) == 1
    assert {"rs25", "rs30"} <= {row["snp"] for row in table("s/loci.tsv")}
    refused(f"{SEARCH} --condition rs99", "--condition", "rs99")


def test_random_pairs_are_calibrated_and_alpha_moves_no_p(paired):
    paired.write("c")
    whinter(SEARCH)
    usual = table("s/pairs.tsv")[0]
    assert json.loads(Path("s/search.json").read_text())["evidence"][
        "pair_lambda"
    ] == pytest.approx(1, abs=0.25)
    whinter(f"{SEARCH} --alpha 0.001")
    assert table("s/pairs.tsv")[0]["p"] == usual["p"]


def test_a_disease_that_needs_both_snps_is_an_interaction(paired):
    replace(paired, y=1.0 + (paired.counts[:, 8] > 0) * (paired.counts[:, 30] > 0)).write("c")
    done = whinter(SEARCH)
    assert with_verdict(done.rows) == [("rs8", "rs30")]
    assert "The share of cases is tested instead" in done.err


@pytest.mark.parametrize("events", [0.5, 0.08])
def test_a_log_hazard_ratio_is_that_of_statsmodels(large, events):
    random = np.random.default_rng(2)
    age = random.normal(size=5000)
    hazards = np.exp(0.4 * age + 0.5 * product(large, 3, 25))
    times = np.ceil(random.exponential(2000 / hazards))
    end = np.quantile(times, events)
    status = 1 * (times <= end)
    large.write("c").write_table("t.tsv", time=np.minimum(times, end), died=status, age=age)
    line = f"{SEARCH} --pheno t.tsv --event died --covar t.tsv --no-mixed"
    (row,) = whinter(line).rows
    first, second = large.counts[:, 3], large.counts[:, 25]
    design = np.column_stack(
        [age, first, first == 1, second, second == 1, (first > 0) * (second > 0)]
    )
    fit = sm.PHReg(np.minimum(times, end), design * 1.0, status, ties="efron").fit()
    assert (row["snp1"], row["snp2"], row["verdict"]) == ("rs3", "rs25", "interaction")
    assert float(row["effect"]) == pytest.approx(fit.params[-1], abs=0.01)
    assert float(row["se"]) == pytest.approx(fit.bse[-1], rel=0.05)
    refused("fit --bed c --pheno t.tsv --event died", "fit cannot take --event")


def test_a_main_effect_and_the_joint_test_are_those_of_statsmodels(large):
    dose = np.random.default_rng(5).normal(3, 1, 5000)
    y = large.y + 0.08 * large.counts[:, 6] * (dose - 2.2)
    replace(large, y=y).write("c").write_table("v.tsv", dose=dose)
    whinter("gxe --bed c --pcs 0 --no-mixed --covar v.tsv --exposure dose --out g")
    (row,) = [row for row in table("g/exposures.tsv") if row["snp"] == "rs6"]
    counts = large.counts[:, 6]
    fit = sm.OLS(y, np.column_stack([np.ones(5000), dose, counts, counts * dose])).fit()
    expected = [fit.params[2], fit.bse[2], fit.cov_params()[2, 3]]
    assert [float(row[name]) for name in ("main_effect", "main_se", "covariance")] == pytest.approx(
        expected, rel=0.06
    )
    joint = float(fit.f_test(np.eye(4)[2:]).pvalue)
    assert np.log(float(row["p_joint"])) == pytest.approx(np.log(joint), rel=0.06)


@pytest.mark.slow
def test_a_snp_that_scales_the_polygenic_score_is_found():
    cohort = make_unrelated(4000, 120, seed=6)
    score = cohort.counts[:, 30:] @ np.random.default_rng(0).normal(size=90)
    score = (score - score.mean()) / score.std()
    modifier = cohort.counts[:, 5] - cohort.counts[:, 5].mean()
    replace(cohort, y=cohort.y + score * (1 + 0.25 * modifier)).write("c")
    done = whinter("gxe --bed c --pcs 0 --polygenic --out g")
    assert [(row["snp"], row["verdict"]) for row in done.rows] == [("rs5", "interaction")]
    assert "run: whinter epistasis --bed c --pcs 0 --set rs5" in done.err
    assert "Searched 119 pairs" in whinter("epistasis --bed c --pcs 0 --set rs5").err
    replace(cohort, y=np.exp(0.5 * (cohort.y + score))).write("c")
    rows = whinter("gxe --bed c --pcs 0 --polygenic --out g --force").rows
    assert "interaction" not in [row["verdict"] for row in rows]


def test_filled_calls_do_not_make_a_true_pair_a_curve(large):
    counts = large.counts.copy()
    y = large.y + 2.0 * (counts[:, 4] > 0) * (counts[:, 24] > 0)
    counts[:, [5, 25]] = counts[:, [4, 24]]
    counts[np.random.default_rng(0).random(counts.shape) < 0.25] = np.nan
    replace(large, y=y, counts=counts).write("c")
    assert whinter(SEARCH).rows[0]["verdict"] == "interaction"


def test_the_summary_says_when_a_small_study_cannot_rule_out_a_curve():
    """Two loci that strengthen each other are what a curve gives. A checkerboard needs a curve
    that turns, which no change of scale does."""
    cohort = make_unrelated(400, 30, seed=4)
    first, second = (cohort.minor_counts()[:, [3, 20]] > 0).T
    noise = np.random.default_rng(0).normal(size=400)
    stronger = 0.7 * first + 0.7 * second + 1.5 * (first & second)
    for pattern, is_doubtful in ((stronger, True), (2.5 * (first ^ second), False)):
        replace(cohort, y=pattern + noise).write("c")
        log = whinter("epistasis --bed c --force").err
        assert "1 interaction" in log
        assert ("only on this scale" in log) == is_doubtful
