"""The defaults for inbred lines, for a few genes, for rare alleles and for missing calls."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cohorts import make_cross, make_unrelated
from running import numbers, table, whinter, write_rows

import whinter_cli as wh
from whinter_cli.genetics.filling.nearest import FillRule
from whinter_cli.genetics.filling.regression import WINDOW, RegressionRule
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.results.result import ResultFolder
from whinter_cli.runtime.workers import Workers


@pytest.mark.parametrize("heterozygous", [0, 0.01])
def test_a_hybrid_of_inbred_lines_is_scored_halfway(heterozygous):
    lines = make_cross(150, 60, seed=1)
    hybrids = replace(lines, counts=(lines.counts + lines.counts[::-1]) / 2).write("hybrids")
    is_mixed = np.random.default_rng(1).random(lines.counts.shape) < heterozygous
    y = lines.y + lines.counts[:, 5] - lines.counts[:, 40]
    replace(lines, y=y, counts=np.where(is_mixed, 1, lines.counts)).write("c")
    lines.write("parents")
    whinter("fit --bed c --tune --max-order 1 --no-evidence --out tuned")
    parents = numbers(whinter("predict --model tuned --bed parents").rows, "score")
    done = whinter("predict --model tuned --bed hybrids")
    assert numbers(done.rows, "score") == pytest.approx((parents + parents[::-1]) / 2)
    assert "heterozygous" not in done.err
    whinter("fit --bed c --pcs 0 --cv 0 --max-terms 5 --no-evidence --out plain")
    assert np.any(hybrids.counts == 1)
    assert "--encoding additive" in whinter("predict --model plain --bed hybrids").err


def test_each_of_a_few_genes_is_a_locus_and_no_pc():
    random = np.random.default_rng(0)
    frequency = random.choice([0.05, 0.5], (6, 9), p=[0.4, 0.6])[np.arange(3000) % 6]
    counts = random.binomial(2, frequency)
    y = (counts / counts.std(axis=0)) @ np.linspace(0.25, 0.7, 9) + random.normal(size=3000)
    with pytest.warns(UserWarning, match="no map|too few to tell ancestry"):
        assert wh.epistasis(genotypes=counts, pheno=y, maf=0).tables["loci"].num_rows == 9
    model = wh.fit(genotypes=counts, pheno=y, maf=0, max_order=1, cv=0, evidence=False)
    assert model.tables["support"].num_rows == 9


def test_rare_alleles_join_a_tuned_polygenic_effect_but_no_term():
    cohort = make_unrelated(400, 80, seed=2)
    random = np.random.default_rng(2)
    cohort.counts[:, 60:] = random.random((400, 20)) < 0.06
    y = cohort.counts @ random.normal(size=80) / 5 + cohort.y
    replace(cohort, y=y).write("c")
    for options, snps in (("", 80), ("--maf 0.051", 60)):
        whinter(f"fit --bed c --tune --max-order 1 --out m --force {options}")
        assert ResultFolder(Path("m")).predictor().polygenic.shape[1] == snps
        assert all(int(row["index1"]) < 60 for row in table("m/coefficients.tsv"))


def many_parents(random, samples=500, snps=90):
    """Mosaics of eight founders, in which no one neighbour tells a call."""
    founders = random.random((8, snps)) < 0.4
    stretches = np.cumsum(random.random((2, samples, snps)) < 0.01, axis=2)
    picks = np.take_along_axis(random.integers(8, size=(2, samples, snps)), stretches, axis=2)
    return founders[picks, np.arange(snps)].sum(axis=0).T.astype(np.int8, order="C")


def test_a_missing_call_is_its_regression_on_all_typed_neighbours():
    random = np.random.default_rng(3)
    truth = many_parents(random)
    is_missing = random.random(truth.shape) < 0.4
    calls = np.where(is_missing, np.int8(-1), truth)
    genotypes = Genotypes.from_calls(calls)
    every = np.arange(len(calls))
    places = (every // 60, every)
    rule = RegressionRule.learn(genotypes, *places, 1, Workers())
    filled = rule.filled(genotypes, every).calls()
    nearest = FillRule.learn(genotypes, *places, Workers()).filled(genotypes, every).calls()
    means, spreads = rule.moments.T
    errors = [np.where(each < 0, means[:, None], each) - truth for each in (filled, nearest)]
    assert np.mean(errors[0] ** 2) < 0.8 * np.mean(errors[1] ** 2)
    for snp, sample in np.argwhere(is_missing)[::97]:
        is_near = (abs(every - snp) <= WINDOW) & (every // 60 == snp // 60) & (spreads > 0)
        used = np.r_[np.flatnonzero(is_near & ~is_missing[:, sample]), snp]
        lags = abs(used - used[:, None])
        band = rule.correlations.astype(float)
        matrix = np.where(lags, band[np.minimum.outer(used, used), lags - 1], 1.0)
        slopes = np.linalg.solve(
            matrix[:-1, :-1] + rule.ridge * np.eye(len(used) - 1), matrix[-1, :-1]
        )
        standard = (calls[used[:-1], sample] - means[used[:-1]]) / spreads[used[:-1]]
        estimate = np.clip(means[snp] + spreads[snp] * slopes @ standard, 0, 2)
        is_told = abs(estimate - round(estimate)) < abs(estimate - means[snp])
        assert filled[snp, sample] == (round(estimate) if is_told else -1)


def test_predictions_are_compared_with_plots():
    cross = make_cross(100, 60, seed=4).write("c")
    y = cross.y + cross.counts[:, 7]
    rows = [(f"L{i}", site, y[i] + 10 * site) for i in range(100) for site in (0, 1)]
    write_rows("r.tsv", ["IID", "site", "y"], rows)
    whinter("fit --bed c --pheno r.tsv --records site --pcs 0 --cv 0 --max-terms 3 --no-evidence")
    done = whinter("predict --model whinter_out --bed c --pheno r.tsv --records site")
    assert f"Pearson r {np.corrcoef(y, numbers(done.rows, 'score'))[0, 1]:.4f}" in done.err
