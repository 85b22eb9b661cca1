"""For each safeguard in `constants`, a study whose result is wrong without it."""

import numpy as np
import pytest
from cohorts import make_families, make_unrelated, product

from whinter_cli import find_interactions
from whinter_cli.association import constants
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.relatedness import Relatedness
from whinter_cli.association.testing.genomic_control import GenomicControl
from whinter_cli.association.testing.robust_variance import smallest_credible


def search(counts, y, **options):
    places = {
        "chrom": np.arange(counts.shape[1]) // 10 + 1,
        "pos": 2_000_000 * (1 + np.arange(counts.shape[1])),
    }
    given = (
        {"encoding": "dominant", "pcs": 0, "mixed": False, "threads": 1, "top": 5}
        | places
        | options
    )
    found = find_interactions(counts, y, **given)
    return [tuple(pair) for pair in found.pairs[found.is_significant].tolist()]


@pytest.fixture
def with_and_without(monkeypatch):
    def run(study, **switched_off):
        guarded = study()
        for name, value in switched_off.items():
            monkeypatch.setattr(constants, name, value)
        return guarded, study()

    return run


def test_a_group_with_a_larger_variance_makes_no_pairs(with_and_without):
    def study():
        found = 0
        for seed in range(12):
            cohort = make_unrelated(1000, 30, seed)
            cohort.counts[:, 0] = np.random.default_rng(seed).binomial(2, 0.06, 1000)
            found += bool(search(cohort.counts, cohort.y * np.where(cohort.counts[:, 0], 3, 1)))
        return found

    guarded, bare = with_and_without(study, LARGER_BY=1e3)
    assert guarded <= 1
    assert bare >= 5


def test_a_variance_that_is_small_by_chance_is_not_trusted(with_and_without):
    guarded, bare = with_and_without(
        lambda: smallest_credible(np.float64(0.6), 2 / 10), SMALLER_BY=0.0
    )
    assert (guarded, bare) == (1, pytest.approx(0.6))


def test_a_covariate_that_modifies_a_snp_is_a_rival(with_and_without):
    cohort = make_unrelated(3000, 30, seed=1)
    random = np.random.default_rng(0)
    ancestry = random.normal(size=3000)
    cohort.counts[:, 25] = random.binomial(2, 0.6 / (1 + np.exp(-2 * ancestry)))
    y = cohort.y + ancestry * (cohort.counts[:, 3] > 0)
    guarded, bare = with_and_without(
        lambda: search(cohort.counts, y, covariates=ancestry), MODIFIERS=0
    )
    assert (guarded, bare) == ([], [(3, 25)])


def test_confounders_without_support_cost_a_pair_nothing(with_and_without):
    cohort = make_unrelated(120, 30, seed=2)
    y = cohort.y + 0.7 * product(cohort, 4, 25)
    covariates = np.random.default_rng(0).normal(size=(120, 10))

    def study():
        found = find_interactions(
            cohort.counts, y, covariates=covariates, encoding="dominant", pcs=0
        )
        return found.neglog10_p[0]

    guarded, bare = with_and_without(study, SUPPORTED=0.0)
    assert guarded > bare + 1


def test_a_neighbour_that_is_no_locus_can_explain_a_pair(with_and_without):
    cohort = make_unrelated(1500, 30, seed=3)
    counts = cohort.counts
    counts[:, 5] = (counts[:, 4] > 0) * (counts[:, 25] > 0)
    y = cohort.y + 1.2 * counts[:, 5]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(constants, "MOST_LOCI", 0)
        guarded, bare = with_and_without(lambda: search(counts, y), NEIGHBOURS=0)
    assert (4, 25) not in guarded
    assert (4, 25) in bare


@pytest.mark.slow
def test_what_imperfect_tags_leave_of_a_huge_pair_is_no_second_one(with_and_without):
    cohort = make_unrelated(8000, 30, seed=4)
    random = np.random.default_rng(0)
    y = cohort.y + 4 * product(cohort, 0, 29)
    counts = cohort.counts[:, 1:29].copy()
    for snp, cause, share in ((0, 0, 0.65), (1, 0, 0.5), (26, 29, 0.65), (27, 29, 0.5)):
        counts[:, snp] = np.where(
            random.random(8000) < share, cohort.counts[:, cause], counts[:, snp]
        )
    guarded, bare = with_and_without(lambda: search(counts, y, linked_kb=5000), OVERWHELMING=np.inf)
    assert len(guarded) == 1 < len(bare)


def test_the_screen_lets_through_pairs_that_it_underrates(with_and_without):
    cohort = make_unrelated(1000, 30, seed=5)
    y = cohort.y + 0.17 * product(cohort, 4, 25)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PairTests, "_passing", lambda self, rows: np.zeros(0, np.int64))
        guarded, bare = with_and_without(lambda: search(cohort.counts, y), MARGIN=-3.0)
    assert (guarded, bare) == ([(4, 25)], [])


def test_copies_of_a_genome_are_one_piece_of_evidence(with_and_without):
    lines = make_unrelated(100, 120, seed=6).samples(np.arange(500) % 100)
    guarded, bare = with_and_without(
        lambda: search(lines.counts, lines.y), MANY_COPIES=1.0, ALIKE=np.inf
    )
    assert guarded == []
    assert bare


def test_pairs_that_pass_only_together_are_found(with_and_without):
    cohort = make_unrelated(2000, 40, seed=7)
    pairs = [(1, 15), (3, 25), (7, 35)]
    terms = np.column_stack([product(cohort, *pair) for pair in pairs])
    noise = cohort.y - terms @ np.linalg.lstsq(terms, cohort.y)[0]
    y = noise + 3.92 / np.sqrt(2000) * terms.sum(axis=1)
    guarded, bare = with_and_without(lambda: search(cohort.counts, y, fdr=0.05), STEP_UP=1)
    assert (set(guarded) >= set(pairs), bare) == (True, [])


def test_relatives_do_not_make_loci_of_idle_snps(monkeypatch):
    places = {"chrom": np.arange(400) // 20 + 1, "pos": 2_000_000 * (1 + np.arange(400))}
    given = {"encoding": "dominant", "pcs": 0, "threads": 1, "top": 1} | places

    def count_loci():
        count = 0
        for seed in range(3):
            cohort = make_families(40, 12, 400, seed, share=0.0, effect=0)
            families = np.random.default_rng(100 + seed).normal(size=40).repeat(12)
            count += len(find_interactions(cohort.counts, cohort.y + families, **given).loci)
        return count

    guarded = count_loci()
    monkeypatch.setattr(Relatedness, "excess_elsewhere", lambda _, rows, snps: 0.0 * snps)
    assert guarded <= 2
    assert count_loci() >= 10


@pytest.mark.slow
def test_a_snp_whose_effect_differs_among_families_makes_no_pairs(monkeypatch):
    def study():
        found = 0
        for seed in range(4):
            cohort = make_families(20, 30, 200, seed, share=0.0, effect=0)
            slopes = np.random.default_rng(seed).normal(size=20).repeat(30)
            y = cohort.y + 1.5 * slopes * ((cohort.counts[:, 0] > 0) - 0.5)
            found += len(search(cohort.counts, y, mixed=True, pcs=1))
        return found

    guarded = study()
    monkeypatch.setattr(GenomicControl, "inflation", lambda *_: 1.0)
    assert guarded <= 1
    assert study() >= 5


@pytest.mark.parametrize("unit", [1e-45, 1e45])
def test_genomic_control_does_not_depend_on_the_unit(unit):
    cohort = make_families(20, 30, 200, seed=1)
    given = {"encoding": "dominant", "pcs": 1, "threads": 1, "top": 1}
    plain, scaled = (find_interactions(cohort.counts, cohort.y * k, **given) for k in (1, unit))
    assert scaled.neglog10_p == pytest.approx(plain.neglog10_p, rel=1e-3)
