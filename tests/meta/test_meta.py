"""`whinter meta`, against statsmodels and against the pooled cohorts."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cohorts import make_unrelated, product
from running import numbers, refused, table, whinter, with_verdict
from statsmodels.stats.meta_analysis import combine_effects

NAMES = "abc"


@pytest.fixture
def pooled():
    """The second cohort lists alleles the other way round, and the third has the other strand."""
    cohort = make_unrelated(2400, 40, seed=11)
    dose = np.random.default_rng(2).normal(size=2400)
    y = cohort.y + 0.15 * product(cohort, 3, 25) + 0.2 * dose * cohort.counts[:, 9]
    cohort = replace(cohort, y=y).write("pooled")
    cohort.write_table("v.tsv", dose=dose)
    cohort.samples(slice(800)).write("a")
    cohort.samples(slice(800, 1600)).swapped(range(40)).write("b")
    cohort.samples(slice(1600, None)).flipped(range(40)).snps(range(39)).write("c")
    return cohort


def each(line, folder):
    for name in NAMES:
        whinter(f"{line} --bed {name} --pcs 0 --out {folder}_{name}")
    return " ".join(f"{folder}_{name}" for name in NAMES)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["dominant", "any"])
def test_two_rounds_give_the_pooled_pair(pooled, encoding):
    whinter(f"meta {each(f'epistasis --top 30 --encoding {encoding}', 'first')} --out one")
    assert "incomplete" in {row["verdict"] for row in table("one/pairs.tsv")}
    rows = whinter(f"meta {each('epistasis --pairs one/wanted.tsv', 'second')} --out two").rows
    assert with_verdict(rows) == [("rs3", "rs25")]
    assert "incomplete" not in {row["verdict"] for row in table("two/pairs.tsv")}
    (row,) = rows
    assert (row["direction"], row["n_cohorts"]) == ("+++", "3")
    assert float(row["p_adjusted"]) / float(row["p"]) > 700
    keys = ("snp1", "snp2", "coding1", "coding2")
    own = [
        next(
            each
            for each in table(f"second_{name}/pairs.tsv")
            if all(each[key] == row[key] for key in keys)
        )
        for name in NAMES
    ]
    fit = combine_effects(numbers(own, "effect"), numbers(own, "se") ** 2)
    expected = [fit.mean_effect_fe, fit.sd_eff_w_fe, fit.test_homogeneity().pvalue]
    assert [float(row[name]) for name in ("effect", "se", "p_heterogeneity")] == pytest.approx(
        expected
    )
    if encoding == "dominant":
        (whole,) = whinter("epistasis --bed pooled --pcs 0 --out whole").rows
        assert float(row["effect"]) == pytest.approx(float(whole["effect"]), rel=0.05)
    whinter("report --model two --svg figures")
    assert "Forest plot of rs3*rs25" in Path("two/report.html").read_text()
    assert b"<svg" in next(Path("figures").iterdir()).read_bytes()


def test_a_minor_allele_that_differs_keeps_the_direction():
    cohort = make_unrelated(3000, 20, seed=2)
    random = np.random.default_rng(0)
    cohort.counts[:, 2] = random.binomial(2, np.repeat([0.4, 0.6, 0.4], 1000))
    cohort = replace(cohort, y=cohort.y + 0.4 * cohort.counts[:, 2] * cohort.counts[:, 15])
    for at, name in enumerate(NAMES):
        cohort.samples(slice(1000 * at, 1000 * at + 1000)).write(name)
    (row,) = whinter(f"meta {each('epistasis --encoding additive', 'first')}").rows
    assert (row["snp1"], row["snp2"], row["direction"]) == ("rs2", "rs15", "+++")
    assert float(row["effect_per_allele"]) == pytest.approx(0.4, abs=0.1)


def test_exposures_combine_to_the_pooled_effects(pooled):
    line = "gxe --covar v.tsv --exposure dose"
    (row,) = whinter(f"meta {each(line, 'g')}").rows
    (whole,) = whinter(f"{line} --bed pooled --pcs 0 --out whole").rows
    assert (row["snp"], row["direction"]) == ("rs9", "+++")
    for name in ("effect", "se", "main_se"):
        assert float(row[name]) == pytest.approx(float(whole[name]), rel=0.05)
    assert float(row["main_effect"]) == pytest.approx(float(whole["main_effect"]), abs=0.01)


def test_results_that_cannot_be_combined_are_refused(pooled):
    each("epistasis --top 0", "s")
    assert "--top was too small" in whinter("meta s_a s_b s_c").err
    whinter("epistasis --bed a --pcs 0 --out again")
    refused("meta s_a s_b again --out m", "again", "same cohort")
    pooled.write_table("d.tsv", status=1 * (pooled.y > 0))
    whinter("epistasis --bed c --pheno d.tsv --pcs 0 --out cases")
    refused("meta s_a cases --out m", "binomial", "gaussian")
    refused("meta s_a --out m", "two results")
