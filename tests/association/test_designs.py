"""Study designs that can erase a true pair or make a false one."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from brute_force import terms_of
from cohorts import Cohort, make_families
from running import numbers, refused, table, whinter
from scipy import stats

from whinter_cli import InputError, find_interactions
from whinter_cli.genetics import duplicates
from whinter_cli.genetics.ancestry import pca
from whinter_cli.genetics.genotypes import Genotypes

SEARCH = "epistasis --bed c --out e --force --top 10"


def study(counts, y, chromosomes=10):
    samples, snps = counts.shape
    bim = [
        (str(1 + chromosomes * j // snps), f"rs{j}", 300_000 * (j + 1), "A", "G")
        for j in range(snps)
    ]
    return Cohort(counts.astype(float), bim, [(f"S{i}", f"S{i}") for i in range(samples)], y * 1.0)


def cross(random, samples=400, chromosomes=8, markers=20):
    changes = random.random((samples, chromosomes, markers)) < 0.02
    changes[:, :, 0] = random.random((samples, chromosomes)) < 0.5
    return 2 * np.logical_xor.accumulate(changes, axis=2).reshape(samples, -1)


def facts():
    return json.loads(Path("e/search.json").read_text())["evidence"]


@pytest.mark.parametrize("exact_samples", [2500, 100])
def test_the_chromosomes_of_a_cross_are_not_adjusted_away(exact_samples, monkeypatch):
    monkeypatch.setattr(pca, "EXACT_SAMPLES", exact_samples)
    random = np.random.default_rng(0)
    counts = cross(random, samples=1000)
    y = 0.6 * (counts[:, 10] == counts[:, 50]) + 0.25 * counts[:, 110] + random.normal(size=1000)
    study(counts, y, 8).write("c")
    (pair,) = terms_of(whinter(SEARCH).rows)
    assert [snp // 20 for snp in pair] == [0, 2]
    assert ([row["chrom"] for row in table("e/loci.tsv")], facts()["pcs"]) == (["6"], [])
    assert "PCs are local" in whinter("fit --bed c --cv 0 --max-terms 3 --no-evidence").err
    whinter(f"{SEARCH} --pcs 10")
    assert (table("e/loci.tsv"), len(facts()["pcs"])) == ([], 10)


@pytest.mark.slow
@pytest.mark.parametrize("exact_samples", [2500, 100])
def test_the_pc_of_two_populations_stays_and_defeats_a_false_pair(exact_samples, monkeypatch):
    monkeypatch.setattr(pca, "EXACT_SAMPLES", exact_samples)
    random, population = np.random.default_rng(1), np.arange(1200) % 2
    frequencies = random.uniform(0.15, 0.6, (2, 200))
    frequencies[:, 0], frequencies[:, 150] = 0.3, (0.1, 0.6)
    counts = random.binomial(2, frequencies[population])
    study(counts, 2.0 * population * (counts[:, 0] > 0) + random.normal(size=1200)).write("c")
    assert whinter(f"{SEARCH} --pcs 0").rows
    assert (whinter(SEARCH).rows, facts()["pcs"]) == ([], [1])
    assert "rs0*PC1" in {row["rival"] for row in table("e/pairs.tsv")}
    assert "PCs are local" not in whinter("fit --bed c --cv 0 --max-terms 3 --no-evidence").err


def test_calls_that_are_missing_together_make_no_pair_and_hide_none():
    random = np.random.default_rng(2)
    counts = random.binomial(2, 0.25, (3000, 60)).astype(float)
    y = counts[:, 5] + counts[:, 40] + random.normal(size=3000)
    y += 1.2 * (counts[:, 12] > 0) * (counts[:, 50] > 0)
    counts[:1000, [5, 40, 12, 50]] = np.nan
    study(counts, y).write("c")
    (row,) = whinter(SEARCH).rows
    assert terms_of([row]) == [(12, 50)]
    assert float(row["effect"]) == pytest.approx(1.2, abs=2.5 * float(row["se"]))


def test_replicated_lines_count_once():
    random = np.random.default_rng(3)
    counts = 2 * random.binomial(1, 0.4, (150, 100))
    means = random.normal(size=150) + 3.0 * (counts[:, 2] > 0) * (counts[:, 70] > 0)
    plots = means + random.normal(0, 0.3, (3, 150))
    study(counts, plots.mean(axis=0)).write("c")
    (once,) = whinter(f"{SEARCH} --pcs 0").rows
    study(np.tile(counts, (3, 1)), plots.ravel()).write("c")
    done = whinter(f"{SEARCH} --pcs 0")
    assert "300 samples have the genome of another" in done.err
    assert numbers(done.rows, "neglog10_p") == pytest.approx(numbers([once], "neglog10_p"))


@pytest.mark.parametrize("all_pairs", [3000, 0])
def test_twins_are_found_despite_errors_but_not_by_chance(all_pairs, monkeypatch):
    monkeypatch.setattr(duplicates, "ALL_PAIRS", all_pairs)
    random = np.random.default_rng(4)
    calls = random.binomial(2, 0.3, (500, 300)).astype(np.int8)
    calls[:, 250:] = np.where(random.random((500, 50)) < 0.01, 1, calls[:, :50])
    calls[random.random(calls.shape) < 0.02] = -1
    assert duplicates.find_lines(Genotypes.from_calls(calls)).tolist() == [*range(250), *range(50)]
    few_haplotypes = random.binomial(2, 0.3, (4, 300)).astype(np.int8).repeat(20, axis=0)
    assert duplicates.find_lines(Genotypes.from_calls(few_haplotypes)).tolist() == [*range(300)]
    haplotypes = np.arange(8) < random.integers(1, 8, (500, 1))
    one_region = haplotypes[:, random.integers(8, size=(2, 300))].sum(axis=1, dtype=np.int8)

    assert duplicates.find_lines(Genotypes.from_calls(one_region)).tolist() == [*range(300)]


def test_sex_stays_a_rival_behind_any_number_of_pcs():
    random = np.random.default_rng(5)
    counts, is_male = random.binomial(2, 0.3, (1500, 120)), np.arange(1500) % 2
    counts[:, 100] = random.binomial(2, 0.1 + 0.5 * is_male)
    cohort = study(counts, 2.0 * counts[:, 7] * is_male + random.normal(size=1500)).write("c")
    cohort.write_table("v.tsv", sex=is_male)
    assert whinter(f"{SEARCH} --pcs 30 --covar v.tsv").rows == []
    assert "rs7*sex" in {row["rival"] for row in table("e/pairs.tsv")}


@pytest.mark.parametrize("option", ["--chr 1", "--extract first"])
def test_relatives_are_allowed_for_by_the_chromosomes_left_out(option):
    cohort = make_families(25, 30, 400, seed=6, share=0.0, effect=0)
    polygenes = cohort.counts[:, 100:] @ np.random.default_rng(0).normal(size=300)
    replace(cohort, y=cohort.y + 2 * polygenes / polygenes.std()).write("c")
    Path("first").write_text("".join(f"rs{j}\n" for j in range(100)))
    whinter(f"{SEARCH} {option} --pcs 0 --no-mixed")
    assert len(table("e/loci.tsv")) > 2
    whinter(f"{SEARCH} {option} --pcs 0")
    assert table("e/loci.tsv") == []


@pytest.mark.slow
def test_p_falls_with_a_huge_effect_in_few_samples_and_stays_in_order_past_underflow():
    random, heights = np.random.default_rng(7), []
    counts, noise = random.binomial(2, 0.3, (1500, 40)), random.normal(size=1500)
    counts[:, [2, 30]] = 0
    counts[:150, 2], counts[138:288, 30] = 1, 1
    for effect in (4, 10, 30, 300):
        found = find_interactions(
            counts, noise + effect * counts[:, 2] * counts[:, 30], encoding="dominant", top=0
        )
        heights.append(found.neglog10_p[0])
    assert (heights, heights[0] > 12) == (sorted(set(heights)), True)
    y = (
        noise
        + 20 * (counts[:, 5] > 0) * (counts[:, 15] > 0)
        + 30 * (counts[:, 20] > 0) * (counts[:, 35] > 0)
    )
    study(counts, y).write("c")
    rows = whinter(SEARCH).rows[:2]
    assert (terms_of(rows), numbers(rows, "p").tolist()) == ([(20, 35), (5, 15)], [0, 0])
    assert np.inf > float(rows[0]["neglog10_p"]) > float(rows[1]["neglog10_p"]) > 400


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "skewed", "unequal", "cases"])
def test_p_is_calibrated_in_small_groups(kind):
    random, p = np.random.default_rng(8), []
    counts = random.binomial(2, 0.13, (300, 100))
    for _ in range(6):
        noise = random.normal(size=300)
        y = {
            "normal": noise,
            "skewed": np.exp(noise),
            "unequal": noise * np.exp(0.25 * counts[:, :10].sum(axis=1)),
            "cases": 1.0 * (noise > 1.3),
        }[kind]
        family = "binomial" if kind == "cases" else "gaussian"
        p += [*find_interactions(counts, y, encoding="dominant", family=family, top=60).p]
    expected = 6 * 4950 * 0.002
    assert np.sum(np.array(p) < 0.002) < 1.4 * expected
    assert kind != "normal" or np.sum(np.array(p) < 0.002) > 0.4 * expected


def test_copies_of_a_snp_add_no_tests():
    random = np.random.default_rng(9)
    counts, y = random.binomial(2, 0.3, (500, 30)), random.normal(size=500)
    y += 3 * (counts[:, 0] == 0) * ((counts[:, 9] == 0) - 0.49) * 0.5
    found = [
        find_interactions(x, y, encoding="dominant", top=0, pcs=0)
        for x in (counts, counts.repeat(5, axis=1))
    ]
    factors = [each.p_adjusted[0] / each.p[0] for each in found]
    assert factors[1] == pytest.approx(factors[0], rel=0.1)


@pytest.mark.slow
def test_a_false_discovery_rate_is_benjamini_and_hochbergs():
    random = np.random.default_rng(10)
    counts = random.binomial(2, 0.3, (2000, 60))
    centred = (counts > 0) - np.mean(counts > 0, axis=0)
    y = random.normal(size=2000) + 0.33 * np.sum(centred[:, :15] * centred[:, 30:45], axis=1)
    study(counts, y).write("c")
    strict, rows = whinter(SEARCH).rows, whinter(f"{SEARCH} --fdr 0.1 --top 40").rows
    assert {row["q"] for row in strict} == {"NA"}
    assert len(rows) > len(strict)
    p, others = numbers(rows, "p"), table("e/pairs.tsv")[len(rows) :]
    tests = facts()["tier_factors"][0]
    expected = stats.false_discovery_control(np.r_[p, np.ones(round(tests) - len(p))])[: len(p)]
    assert numbers(rows, "q") == pytest.approx(expected, rel=1e-3)
    assert numbers(rows, "q").max() <= 0.1 < numbers(others, "q").min()


def test_the_summary_gives_the_shares_and_the_size_that_could_be_found():
    random = np.random.default_rng(11)
    counts, noise = random.binomial(2, 0.3, (1000, 50)), random.normal(size=1000)
    y = noise + 0.5 * counts[:, 4]
    study(counts, y).write("c")
    said = whinter(f"{SEARCH} --no-mixed").err
    own = np.column_stack([np.ones(1000), counts[:, 4], counts[:, 4] == 1])
    share = 1 - np.linalg.lstsq(own, y)[1][0] / np.sum((y - y.mean()) ** 2)
    assert f"the loci explain {share:.1%}, the pairs 0.0%" in said
    z = stats.norm.isf(0.05 / facts()["tier_factors"][0] / 2) + stats.norm.ppf(0.8)
    assert facts()["detectable_variance"] == pytest.approx(z**2 / 1000 * (1 - share), rel=0.1)
    assert f"80% power for a pair that explains {facts()['detectable_variance']:.2%}" in said


def test_without_a_map_only_ld_can_link_two_snps():
    cohort = make_families(500, 1, 40, seed=12, share=0.0)
    cohort.relabelled(lambda _, row: ("0", row[1], 0, *row[3:])).write("c")
    done = whinter(SEARCH)
    assert [row["verdict"] for row in done.rows] == ["interaction"]
    assert "Warning: The SNPs have no map" in done.err
    cohort.relabelled(lambda _, row: ("1", row[1], 0, *row[3:])).write("c")
    done = whinter(SEARCH)
    assert [row["verdict"] for row in done.rows] == ["linked"]
    assert "--linked-kb 0" in done.err
    assert [row["verdict"] for row in whinter(f"{SEARCH} --linked-kb 0").rows] == ["interaction"]


def test_a_snp_or_a_pc_that_decides_the_cases_is_named():
    random, is_case = np.random.default_rng(13), np.arange(300) % 2
    counts = random.binomial(2, 0.35, (300, 80))
    study(counts, counts[:, 6] == 2).write("c")
    refused(SEARCH, "explain the trait exactly (rs6)")
    study(random.binomial(2, 0.2 + 0.6 * is_case[:, None], (300, 80)), is_case).write("c")
    refused(SEARCH, "PC1 separates", "--pcs 0")


def test_the_api_refuses_as_the_command_does_and_names_arguments():
    random = np.random.default_rng(14)
    counts = random.binomial(2, 0.1, (200, 20))
    with pytest.raises(InputError, match=r"no pair can be tested.* lower min_group\.$"):
        find_interactions(counts, random.normal(size=200), encoding="dominant", min_group=40)
    with pytest.raises(InputError, match=r"explain the trait exactly \(column 3\)"):
        find_interactions(counts, counts[:, 3], encoding="dominant")
    with pytest.raises(InputError, match=r"^fdr is 2"):
        find_interactions(counts, random.normal(size=200), fdr=2, encoding="dominant")
