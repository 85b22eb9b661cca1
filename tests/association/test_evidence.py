"""The statistic, against statsmodels and dense algebra."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from brute_force import terms_of
from cohorts import make_cohort, make_families
from dense_models import covariance, kinship, reml_share
from running import (
    EXAMPLE,
    assert_estimate,
    attempt,
    force_solver,
    numbers,
    refused,
    table,
    whinter,
)
from scipy import stats

from whinter_cli.association.testing.saddlepoint import saddlepoint
from whinter_cli.association.testing.tails import p_of
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.lmm import costs, solvers
from whinter_cli.lmm.families import Binomial, Gaussian
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.workers import Workers

PLAIN = "--bed c --pcs 0 --out e"


def genotypes(counts, snps):
    return np.column_stack([np.zeros((len(counts), 0)), counts[:, snps], counts[:, snps] == 1])


def designs(cohort, encoding="dominant"):
    """Each row of the search, with its background's columns and then its own product."""
    counts, x, rows = cohort.minor_counts(), cohort.features(encoding), table("e/pairs.tsv")
    loci = [int(row["index"]) for row in table("e/loci.tsv")]
    reported = terms_of(row for row in rows if row["verdict"] in ("interaction", "linked"))
    assert reported
    for row, pair in zip(rows, terms_of(rows), strict=True):
        pairs = [*(other for other in reported if other != pair), pair]
        snps = sorted({*loci, *np.ravel(pairs)})
        products = [x[:, j] * x[:, k] for j, k in pairs]
        yield row, np.column_stack([np.ones(len(x)), genotypes(counts, snps), *products])


@pytest.mark.parametrize("encoding", ["dominant", "recessive", "additive"])
def test_least_squares_equals_statsmodels(encoding):
    cohort = make_families(1000, 3, 40, seed=0, share=0.02, effect=0)
    x = cohort.features(encoding)
    cohort = replace(cohort, y=cohort.y + 3 * x[:, 0] * x[:, 20] + x[:, 5]).write("c")
    whinter(f"epistasis {PLAIN} --no-mixed --top 8 --min-group 5 --encoding {encoding}")
    for row, design in designs(cohort, encoding):
        full, null = (sm.OLS(cohort.y, own).fit() for own in (design, design[:, :-1]))
        assert_estimate(row, full)
        share = (null.ssr - full.ssr) / full.centered_tss
        assert float(row["variance"]) == pytest.approx(share, rel=1e-6)
        # The t test is the most that a row can claim, and for normal noise it claims nearly that.
        z, most = (stats.norm.isf(p / 2) for p in (float(row["p"]), full.pvalues[-1]))
        assert 0.9 * most <= z <= most * (1 + 1e-6)
        assert float(row["neglog10_p"]) == pytest.approx(-np.log10(float(row["p"])))


def test_each_locus_is_conditional_on_the_others():
    cohort = make_families(300, 2, 60, seed=1, share=0.0, effect=0)
    counts = cohort.minor_counts()
    y = cohort.y + 0.6 * counts[:, 7] - 0.5 * counts[:, 41] + 0.9 * (counts[:, 25] == 1)
    replace(cohort, y=y).write("c")
    whinter(f"epistasis {PLAIN} --no-mixed")
    loci = table("e/loci.tsv")
    assert [(row["snp"], row["coding"][:3]) for row in loci] == [
        ("rs7", "add"),
        ("rs25", "het"),
        ("rs41", "add"),
    ]
    for row, snp in zip(loci, (7, 25, 41), strict=True):
        own = counts[:, snp] == 1 if snp == 25 else counts[:, snp]
        others = genotypes(counts, [other for other in (7, 25, 41) if other != snp])
        fit = sm.OLS(y, np.column_stack([np.ones(len(y)), others, own])).fit()
        assert_estimate(row, fit)


def test_cases_and_controls_have_loci():
    cohort = make_families(900, 2, 60, seed=1, share=0.0, effect=0)
    counts = cohort.minor_counts()
    y = 1.0 * (cohort.y + 0.6 * counts[:, 7] - 0.5 * counts[:, 41] > 0.5)
    replace(cohort, y=y).write("c")
    whinter(f"epistasis {PLAIN} --no-mixed")
    loci = table("e/loci.tsv")
    assert [row["snp"] for row in loci] == ["rs7", "rs41"]
    for row, (snp, other) in zip(loci, [(7, 41), (41, 7)], strict=True):
        design = np.column_stack([np.ones(len(y)), genotypes(counts, [other]), counts[:, snp]])
        fit = sm.GLM(y, design, sm.families.Binomial()).fit()
        assert_estimate(row, fit, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("planted", [(3,), (3, 17)])
def test_rounding_error_is_never_a_finding(planted):
    cohort = make_families(400, 1, 60, seed=4, share=0.0, effect=0)
    replace(cohort, y=2.0 * cohort.features("dominant")[:, planted].prod(axis=1)).write("c")
    found = attempt(f"epistasis {PLAIN} --family gaussian")
    if len(planted) == 2:
        assert terms_of(found.rows) == [planted]
    else:
        assert found.status == 2
        assert "single SNPs explain the trait exactly" in found.err
    tuned = whinter("fit --bed c --pcs 0 --family gaussian --tune --out t")
    assert planted[0] == int(tuned.rows[0]["index1"])


def test_log_odds_equal_statsmodels():
    cohort = make_families(800, 2, 30, seed=2, share=0.05, effect=1.3)
    cohort = replace(cohort, y=1.0 * (cohort.y > 1.0)).write("c")
    whinter(f"epistasis {PLAIN} --no-mixed --top 6")
    for row, design in designs(cohort):
        binomial = sm.families.Binomial()
        full, null = (sm.GLM(cohort.y, own, binomial).fit() for own in (design, design[:, :-1]))
        assert_estimate(row, full, rel=1e-4)
        ratio_z = np.sqrt(null.deviance - full.deviance)
        assert stats.norm.isf(float(row["p"]) / 2) == pytest.approx(ratio_z, rel=0.08)
        assert float(row["variance"]) == pytest.approx(ratio_z**2 / full.null_deviance, rel=1e-3)


@pytest.mark.parametrize("cases", [12, 18, 30])
def test_the_saddlepoint_tail_is_near_the_exact_one(cases):
    # 150 samples have a weight of 1 and the rest none, so the score is a binomial count.
    column, risk = np.r_[np.ones(150), np.zeros(900)], np.full(1050, 0.02)
    exact = stats.binom.sf(cases, 150, 0.02) + stats.binom.pmf(cases, 150, 0.02) / 2
    z = np.array([(cases - 3) / np.sqrt(150 * 0.02 * 0.98)])
    draws = Binomial(column).cumulants(risk[:, None], risk[:, None] * 0.98, np.ones(1))
    tail = saddlepoint(z, column[:, None], draws)[0]
    assert p_of(tail)[0] == pytest.approx(exact, rel=0.3)
    assert p_of(z)[0] < exact / 100


@pytest.mark.parametrize("route", ["matrix", "snps", "preconditioned", "gradients"])
def test_the_mixed_model_equals_dense_algebra(route, monkeypatch):
    force_solver(monkeypatch, {"matrix": "samples", "gradients": "iterative"}.get(route, "snps"))
    monkeypatch.setattr(solvers, "GRAM_SAMPLES", 320 if route == "preconditioned" else 1 << 16)
    cohort = make_families(50, 10, 200, seed=3, effect=2.2).write("c")
    whinter(f"epistasis {PLAIN} --top 5")
    counts = cohort.minor_counts()
    share = json.loads(Path("e/search.json").read_text())["evidence"]["polygenic_share"]
    loci = genotypes(counts, [int(row["index"]) for row in table("e/loci.tsv")])
    exact = reml_share(kinship(counts), cohort.y, sm.add_constant(loci))
    assert exact > 0.2
    assert share == pytest.approx(exact, abs=0.002 if route == "matrix" else 0.05)
    for row, design in designs(cohort):
        fit = sm.GLS(cohort.y, design, covariance(counts, share)).fit()
        # Without the matrix, only pairs near significance are solved for exactly.
        tolerance = 1e-4 if route == "matrix" or row["verdict"] == "interaction" else 0.25
        assert_estimate(row, fit, rel=tolerance)
        if route == "matrix":
            assert float(row["p"]) >= fit.pvalues[-1] * 0.99
        if row["verdict"] == "interaction":
            assert np.log(float(row["p"])) == pytest.approx(np.log(fit.pvalues[-1]), rel=0.1)


def test_lanczos_finds_the_exact_share(monkeypatch):
    cohort, shares = make_families(60, 10, 300, seed=4, effect=0), []
    calls = cohort.counts.T.astype(np.int8)
    k = Kinship.of(
        Standardised(Genotypes.from_calls(calls), calls.mean(axis=1) / 2, Workers()), None
    )
    for most in (600, 0):
        monkeypatch.setattr(costs, "DECOMPOSED_SAMPLES", most)
        shares.append(NullModel.fit(Gaussian(cohort.y), np.zeros((0, 600))).reml(k).h2)
    assert shares[1] == pytest.approx(shares[0], abs=0.02)
    assert 0.35 < shares[0] < 0.65


@pytest.mark.slow
@pytest.mark.parametrize(("command", "name"), [("fit", "support"), ("epistasis", "pairs")])
def test_the_example_has_its_three_pairs_and_two_snps(command, name):
    done = whinter(f"{command} --bed {EXAMPLE}/chr22 --pheno {EXAMPLE}/tox.tsv --out e")
    truth, rows = np.array(terms_of(table(EXAMPLE / "chr22.truth.tsv"))), table(f"e/{name}.tsv")
    found = sorted(terms_of(row for row in rows if row["verdict"] == "interaction"))
    assert np.abs(np.array(found) - sorted(truth[:3].tolist())).max() < 30
    loci = numbers(table("e/loci.tsv"), "index")
    assert all(np.abs(loci - snp).min() < 20 for snp in truth[3:, 0])
    assert "3 interactions" in done.err
    names = {"NA", *(row["snp"] for row in table("e/loci.tsv"))}
    assert {row["lead"] for row in rows if row["verdict"] != "proxy"} <= names
    assert "single_snp" in {row["verdict"] for row in rows} or command == "epistasis"


def test_a_near_copy_of_a_reported_pair_is_its_proxy():
    cohort = make_families(400, 2, 40, seed=5, share=0.0)
    cohort.counts[40:, 1] = cohort.counts[40:, 0]
    cohort.write("c")
    Path("list").write_text("rs1 rs20\nrs0 rs20\nrs5 rs30\n")
    whinter(f"epistasis {PLAIN} --pairs list")
    rows = {row["snp1"]: (row["verdict"], row["lead"]) for row in table("e/pairs.tsv")}
    assert rows == {
        "rs0": ("interaction", "NA"),
        "rs1": ("proxy", "rs0*rs20"),
        "rs5": ("none", "NA"),
    }


@pytest.mark.parametrize(
    ("site", "option", "verdict"),
    [
        (("1", 2_500_000), "", "linked"),
        (("1", 9_000_001), "", "interaction"),
        (("1", 9_000_001), "--linked-kb 8000", "linked"),
        (("1", -9), "", "linked"),
        (("3", -9), "", "interaction"),
        (("0", 5), "", "linked"),
    ],
)
def test_near_or_unplaced_snps_are_linked(site, option, verdict):
    cohort = make_families(700, 1, 40, seed=6, share=0.0)
    cohort.relabelled(
        lambda j, row: (site[0], row[1], site[1], *row[3:]) if j == 20 else row
    ).write("c")
    assert [row["verdict"] for row in whinter(f"epistasis {PLAIN} {option}").rows] == [verdict]


@pytest.mark.slow
def test_relatives_and_unequal_variances_give_no_false_pairs():
    found = 0
    for seed in range(12):
        cohort = make_families(20, 25, 120, seed, share=0.7, effect=0)
        replace(cohort, y=cohort.y * np.exp(0.4 * cohort.counts[:, 3] * (seed % 2))).write("c")
        found += bool(whinter(f"epistasis {PLAIN} --top 0 --force").rows)
    assert found <= 2


def test_rank_normal_is_the_search_of_the_normal_scores():
    cohort = make_families(200, 2, 30, seed=7)
    replace(cohort, y=np.exp(cohort.y).round(1)).write("c")
    whinter(f"epistasis {PLAIN} --rank-normal --top 9")
    ranked = numbers(table("e/pairs.tsv"), "p")
    replace(
        cohort, y=stats.norm.ppf((stats.rankdata(np.exp(cohort.y).round(1)) - 0.5) / 400)
    ).write("c")
    whinter(f"epistasis {PLAIN} --top 9 --force")
    assert numbers(table("e/pairs.tsv"), "p") == pytest.approx(ranked)
    replace(cohort, y=1.0 * (cohort.y > 0)).write("c")
    refused(f"epistasis {PLAIN} --rank-normal --force", "--rank-normal")


def test_a_fit_too_small_for_evidence_succeeds_and_says_why():
    make_cohort(30, 40, seed=0).write("c")
    done = whinter("fit --bed c --pcs 0 --cv 0 --max-terms 5")
    assert "need 40 samples, and there are 30" in done.err
    assert {row["verdict"] for row in done.rows} == {"NA"}
    whinter("report --model whinter_out")


def test_evidence_changes_no_other_output(cohort):
    cohort.write("c")
    tested, plain = (
        whinter(f"fit --bed c --max-terms 9 --out {out}").rows for out in ("a", "b --no-evidence")
    )
    assert [{name: row[name] for name in plain[0]} for row in tested] == plain
    assert "verdict" not in plain[0]
    assert not Path("b/loci.tsv").exists()
    assert all((row["verdict"] == "NA") == (row["snp2"] == "NA") for row in tested)


def test_lanczos_is_not_fooled_by_long_linkage_and_a_large_locus(monkeypatch):
    random, shares = np.random.default_rng(0), []
    calls = (
        2
        * (np.cumsum(random.random((600, 1500)) < 0.02, axis=0) + random.integers(2, size=1500))
        % 4
    )
    y = calls[[50, 200, 420]].sum(axis=0) + 2 * random.normal(size=1500)
    k = Kinship.of(
        Standardised(
            Genotypes.from_calls(calls.astype(np.int8)), calls.mean(axis=1) / 2, Workers()
        ),
        None,
    )
    for most in (1500, 0):
        monkeypatch.setattr(costs, "DECOMPOSED_SAMPLES", most)
        shares.append(NullModel.fit(Gaussian(y), np.zeros((0, 1500))).reml(k).h2)
    assert shares[1] == pytest.approx(shares[0], abs=0.03)


def test_an_effect_that_differs_by_population_is_no_interaction():
    cohort, random = (
        make_families(1500, 1, 40, seed=8, share=0.0, effect=0),
        np.random.default_rng(0),
    )
    population = np.arange(1500) % 2
    cohort.counts[:, 20] = random.binomial(2, 0.1 + 0.5 * population)
    replace(cohort, y=cohort.y + 2.0 * population * (cohort.counts[:, 0] > 0)).write("c")
    cohort.write_table("v.tsv", population=population)
    assert terms_of(whinter(f"epistasis {PLAIN}").rows) == [(0, 20)]
    assert whinter(f"epistasis {PLAIN} --covar v.tsv --force --top 5").rows == []
    rivals = {(row["snp1"], row["snp2"]): row["rival"] for row in table("e/pairs.tsv")}
    assert rivals.pop(("rs0", "rs20")) == "rs0*population"
    assert set(rivals.values()) == {"NA"}
