import shutil
import subprocess

import numpy as np
import pytest
from cohorts import make_cohort
from dense_models import standardised
from running import numbers, table, whinter
from scipy.linalg import subspace_angles
from scipy.sparse.linalg import svds

from whinter_cli.genetics.ancestry import pca
from whinter_cli.genetics.ancestry.structure import ancestry_pcs
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.runtime.progress import silent
from whinter_cli.runtime.workers import Workers

NO_EFFECTS = "--pairs 0 --main-effects 0 --heritability 0"
QUICK = "--cv 0 --max-terms 1 --max-order 1"


def pcs_of(path, count):
    rows = table(path)
    return np.column_stack([numbers(rows, f"PC{number + 1}") for number in range(count)])


def test_pcs_equal_an_svd_of_the_autosomes(cohort):
    cohort.relabelled(
        lambda j, row: (["X", "23", "chrY", "MT"][j % 4], *row[1:]) if j >= 120 else row
    ).write("c")
    whinter(f"fit --bed c --pcs 4 {QUICK} --out m")
    counts = cohort.counts[:, cohort.kept()[cohort.kept() < 120]]
    frequency = np.nanmean(counts, axis=0) / 2
    left = np.linalg.svd(
        np.nan_to_num((counts - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency)))
    )[0]
    assert np.abs(pcs_of("m/samples.tsv", 4)) == pytest.approx(np.abs(left[:, :4]), abs=1e-4)


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_pcs_span_the_space_of_plink2():
    whinter("simulate --samples 200 --snps 3000 --missing-rate 0.02 --out s")
    whinter(f"fit --bed s --pheno s.pheno.tsv {QUICK} --out m")
    subprocess.run(
        ["plink2", "--bfile", "s", "--maf", "0.05", "--pca", "10", "meanimpute", "--silent"],
        check=True,
    )
    assert subspace_angles(pcs_of("m/samples.tsv", 10), pcs_of("plink2.eigenvec", 10)).max() < 1e-3
    both = whinter(
        f"fit --bed s --pheno s.pheno.tsv --covar plink2.eigenvec --pcs 0 {QUICK} --out e"
    )
    assert "PC10" in both.err
    assert numbers(table("e/path.tsv"), "objective") == pytest.approx(
        numbers(table("m/path.tsv"), "objective"), rel=1e-4
    )


def test_randomised_pcs_agree_with_exact_ones(monkeypatch):
    whinter("simulate --samples 600 --snps 3000 --populations 5 --out s")
    whinter(f"fit --bed s --pheno s.pheno.tsv {QUICK} --out exact")
    monkeypatch.setattr(pca, "EXACT_SAMPLES", 100)
    assert "randomised" in whinter(f"fit --bed s --pheno s.pheno.tsv {QUICK} --out random").err
    exact, random = pcs_of("exact/samples.tsv", 10), pcs_of("random/samples.tsv", 10)
    assert subspace_angles(exact[:, :4], random[:, :4]).max() < 1e-4
    assert subspace_angles(exact, random).max() < 0.05


@pytest.mark.slow
def test_pcs_remove_the_terms_that_ancestry_causes():
    whinter(f"simulate --samples 300 --snps 6000 {NO_EFFECTS} --confounding 0.3 --out s")
    fit = "fit --bed s --pheno s.pheno.tsv --max-terms 60"
    assert len(whinter(f"{fit} --pcs 0 --out without").rows) > 30
    assert len(whinter(f"{fit} --out with").rows) <= 2


def test_projected_pcs_do_not_shrink_and_survive_missing_snps():
    whinter(
        f"simulate --samples 100 --snps 8000 --heldout 200 --populations 2 --fst 0.02 {NO_EFFECTS}"
        " --confounding 0.9 --out s"
    )
    whinter(f"fit --bed s --pheno s.pheno.tsv --pcs 1 {QUICK} --out m")
    population = np.array([row["population"] == "pop1" for row in table("s.pheno.tsv")])

    def separation(options, own):
        predicted = numbers(whinter(f"predict --model m --step 0 {options}").rows, "prediction")
        return predicted[own].mean() - predicted[~own].mean()

    training = separation("--bed s --projection plain", population[:100])
    assert separation("--bed s.heldout --projection plain", population[100:]) / training < 0.75
    assert separation("--bed s.heldout", population[100:]) / training == pytest.approx(1, abs=0.1)
    with open("s.heldout.bim") as bim:
        lines = [line if j % 2 else f"0\tother{j}\t0\t0\tA\tG\n" for j, line in enumerate(bim)]
    with open("s.heldout.bim", "w") as bim:
        bim.writelines(lines)
    assert separation("--bed s.heldout", population[100:]) / training == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("block", [16, 1250])
def test_products_with_the_packed_counts_equal_dense_ones(block, monkeypatch):
    monkeypatch.setattr("whinter_cli.genetics.standardised.GRAM_BLOCK", block)
    counts, random = make_cohort(150, 70, seed=0).counts, np.random.default_rng(0)
    x, calls = standardised(counts).T, np.nan_to_num(counts.T, nan=-1).astype(np.int8)
    packed = Standardised(Genotypes.from_calls(calls), np.nanmean(counts, axis=0) / 2, Workers())
    vectors, weights = random.normal(size=(3, 150)), random.normal(size=(3, 70))
    assert packed.dot(vectors) == pytest.approx(vectors @ x.T)
    assert packed.combine(weights) == pytest.approx(weights @ x)
    assert packed.sample_gram(x.dtype) == pytest.approx(x.T @ x)
    assert packed.snp_gram(vectors[0], 3) == pytest.approx(x * vectors[0] ** 2 @ x.T)


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize(("n", "p", "count"), [(1, 1, 1), (65, 259, 6), (4200, 67, 20)])
def test_thin_products_equal_dense_ones(n, p, count, dtype, error):
    random = np.random.default_rng(0)
    calls, frequency = random.integers(-1, 3, (p + 5, n), np.int8), random.uniform(0.1, 0.5, p + 5)
    snps = np.sort(random.permutation(p + 5)[:p])
    spread = np.sqrt(2 * frequency * (1 - frequency))
    x = (np.where(calls < 0, 0, calls - 2 * frequency[:, None]) / spread[:, None])[snps]
    packed = Standardised(Genotypes.from_calls(calls), frequency, Workers(2), snps)
    vectors, weights = (random.normal(size=(count, size)).astype(dtype) for size in (n, p))
    assert packed.dot(vectors) == pytest.approx(vectors @ x.T, abs=error * n**0.5)
    assert packed.combine(weights) == pytest.approx(weights @ x, abs=error * p**0.5)


def packed_with_dense(n, p, random):
    calls = random.integers(-1, 3, (p, n), np.int8)
    x = np.where(calls < 0, 0, calls - 0.6) / np.sqrt(0.42)
    return Standardised(Genotypes.from_calls(calls), np.full(p, 0.3), Workers(2)), calls, x


def test_a_product_is_as_close_as_its_digits_allow():
    random = np.random.default_rng(0)
    packed, _, x = packed_with_dense(3000, 700, random)
    digits = np.array([1, 2, 3, 6])
    for product, dense in ((packed.dot, x.T), (packed.combine, x)):
        factors = random.uniform(-1, 1, (4, len(dense))) * np.logspace(-30, 30, 4)[:, None]
        exact = factors @ dense
        errors = np.linalg.norm(product(factors, digits) - exact, axis=1)
        assert np.all(errors < 2.5 * 256.0**-digits * np.linalg.norm(exact, axis=1))


def test_sums_by_level_and_under_any_coding_equal_dense_ones():
    random = np.random.default_rng(1)
    packed, calls, _ = packed_with_dense(2100, 37, random)
    vectors = np.vstack([np.ones(2100), random.normal(size=(2, 2100))])
    expected = np.stack([(calls == level) @ vectors.T for level in (0, 1, 2, -1)], axis=1)
    sums = packed.level_sums(vectors)
    assert sums == pytest.approx(expected, abs=1e-9)
    assert np.array_equal(sums[..., 0], expected[..., 0])
    values = random.normal(size=(37, 4))
    recoded = np.einsum("sl,slv->vs", values, expected)
    assert packed.recoded(values).dot(vectors) == pytest.approx(recoded, abs=1e-9)


@pytest.mark.parametrize("value", [126.99, -126.99, 126.5 + 1 / 256])
def test_the_largest_products_do_not_overflow(value):
    homozygotes = Genotypes.from_calls(np.full((600, 5000), 2, np.int8))
    packed = Standardised(homozygotes, np.full(600, 0.5), Workers())
    assert packed.dot(np.full((1, 5000), value)) == pytest.approx(5000 * value * 2**0.5)
    assert packed.combine(np.full((1, 600), value)) == pytest.approx(600 * value * 2**0.5)


@pytest.mark.parametrize(("fst", "error"), [(0.05, 0.01), (0.01, 0.05)])
def test_the_tests_find_the_pcs_of_ancestry_among_those_of_ld(fst, error):
    random = np.random.default_rng(0)
    population = random.integers(3, size=3000)
    frequency = 0.4 + np.sqrt(fst * 0.24) * random.normal(size=(3000, 3)).clip(-3, 3)
    calls = random.binomial(2, frequency[:, population]).astype(np.int8)
    for start in range(0, 3000, 300):  # Regions whose own PCs rival weak ancestry's.
        calls[start : start + 8 + start // 300] = calls[start]
    counts = Standardised(Genotypes.from_calls(calls), calls.mean(axis=1) / 2, Workers(2))
    pcs, is_used = ancestry_pcs(counts, np.arange(3000) // 300, 10, np.ones(3000, bool), silent)
    x = standardised(calls.T.astype(float))
    leading = svds(x, 14, random_state=0)[0]
    means = np.array([leading[population == each].mean(axis=0) for each in range(3)])
    assert is_used.sum() == 2
    structure = leading[:, np.argsort(np.ptp(means, axis=0))[-2:]]
    assert subspace_angles(pcs[:, is_used], structure).max() < error
