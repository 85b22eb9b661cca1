"""`meta` on the parts of a cohort gives the verdicts of the whole, and compares the parts first."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import make_unrelated, product
from running import table, whinter
from scipy import stats
from splitting import found, in_each, pair, two_rounds, unrelated, z

import whinter_cli as wh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_shared_share_and_shift_are_those_of_least_squares():
    random, counts = unrelated(1500, 12, seed=1)
    age = counts[:, 7] + random.normal(size=1500)
    sex = random.integers(2, size=1500)
    y = 0.5 * age + 0.35 * (counts[:, 3] > 0) * age + random.normal(size=1500)
    (result,) = in_each(wh.epistasis, 1, counts, y, {"age": age, "sex": sex}, pairs=[["3", "7"]])
    (row,) = result.tables["scores"].to_pylist()
    a, b = counts[:, 3], counts[:, 7]
    assert set(result.tables["loci"]["snp"].to_pylist()) <= {"3"}
    mains = sm.add_constant(1.0 * np.column_stack([age, sex, a, a == 1, b, b == 1]))
    term = 1.0 * (a > 0) * (b > 0)
    rivals = [(snp > 0) * covariate for snp in (a, b) for covariate in (age, sex)]
    designs = [np.column_stack([mains, *more, term]) for more in ([], rivals)]
    alone, beside = (sm.OLS(y, design).fit() for design in designs)
    kept = alone.normalized_cov_params[-1, -1] / beside.normalized_cov_params[-1, -1]
    assert row["rival_share"] == pytest.approx(1 - kept, abs=0.005)
    moved = alone.params[-1] - kept * beside.params[-1]
    assert row["rival_shift"] * row["se"] == pytest.approx(moved, rel=0.02)
    squares = (alone.ssr - beside.ssr) / sm.OLS(y, mains[:, :3]).fit().scale
    assert row["z_products"] == pytest.approx(stats.norm.isf(stats.chi2.sf(squares, 4)), rel=0.05)


@pytest.mark.slow
def test_a_curve_that_no_cohort_shows_explains_the_pairs_of_its_loci():
    random, counts = unrelated(9000, 60, seed=2)
    latent = 0.3 * z(counts[:, [3, 13, 23, 33]]).sum(axis=1) + 0.8 * random.normal(size=9000)
    y = np.exp(0.7 * latent + 0.06 * pair(counts, 7, 27))
    combined = two_rounds(8, counts, y)
    assert found(combined) == found(*in_each(wh.epistasis, 1, counts, y)) == {(7, 27)}
    assert len(found(combined, "scale")) >= 4


def test_a_pair_of_the_only_two_loci_passes_at_its_tier_and_is_no_curve():
    random, counts = unrelated(4000, 300, seed=3)
    both = counts[:, [3, 153]]
    term = z(sm.OLS(pair(counts, 3, 153), np.c_[np.ones(4000), both, both == 1]).fit().resid)
    noise = sm.OLS(random.normal(size=4000), term).fit().resid
    y = 0.12 * z(both).sum(axis=1) + 3.6 / 4000**0.5 * term + noise
    combined = two_rounds(6, counts, y, top=5)
    assert found(combined) == found(*in_each(wh.epistasis, 1, counts, y)) == {(3, 153)}
    assert combined.tables["pairs"]["tier"][0].as_py() == 2
    assert set(combined.tables["loci"]["snp"].to_pylist()) >= {"3", "153"}


@pytest.mark.slow
def test_a_rival_that_no_cohort_supports_defeats_a_pair():
    random, counts = unrelated(8000, 40, seed=4)
    ancestry = random.random(8000)
    counts[:, 10:16] = random.binomial(2, 0.05 + 0.7 * ancestry[:, None], (8000, 6))
    y = 0.13 * z(counts[:, 3] > 0) * z(ancestry) + 0.09 * pair(counts, 7, 27)
    y += random.normal(size=8000)
    combined = two_rounds(16, counts, y, {"ancestry": ancestry})
    assert found(combined) == {(7, 27)}
    rows = combined.tables["pairs"].to_pandas().query("snp1 == '3' and p_alone < 1e-5")
    assert len(rows) >= 3
    assert rows.p.min() > 1e-3


@pytest.mark.slow
def test_rare_cases_stay_calibrated_when_their_z_are_added_up():
    random, counts = unrelated(8000, 90, seed=5)
    counts = random.binomial(2, 0.11, counts.shape)
    y = 1.0 * (random.random(8000) < 0.02)
    rows = wh.combine(in_each(wh.epistasis, 8, counts, y, top=5000)).tables["pairs"].to_pandas()
    rising = rows[rows.effect > 0]
    assert np.sum(rising.p < 0.01) <= 0.005 * len(rows) * 1.3


@pytest.mark.parametrize("labels", [0, 3])
def test_a_snp_that_acts_by_sex_is_not_credited_to_what_goes_with_sex(labels):
    random, counts = unrelated(8000, 40, seed=6)
    sex = random.integers(2, size=8000)
    e = 0.8 * z(sex) + 0.6 * random.normal(size=8000)
    y = 0.1 * z(counts[:, 3]) * z(sex) + 0.15 * z(counts[:, 9]) * e + random.normal(size=8000)
    e = np.array(list("abc"))[np.digitize(e, [-0.5, 0.5])] if labels else e
    combined = wh.combine(in_each(wh.gxe, 10, counts, y, {"e": e, "sex": sex}, exposure="e"))
    assert found(combined) == {(9,)}
    assert combined.tables["exposures"].to_pandas().set_index("snp").p_alone["3"] < 1e-4


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize(("cohorts", "arms"), [(1, 2), (10, 2), (1, 3), (6, 3)])
def test_snps_that_act_only_under_a_drug_are_told_from_a_curve(is_curved, cohorts, arms):
    random, counts = unrelated(10_000, 30, seed=7)
    arm = random.integers(arms, size=10_000)
    drug = np.array([0, 1, 1.2])[arm]
    genetic = counts[:, [3, 13, 23]] @ [0.35, 0.35, 0.35]
    noise = random.normal(size=10_000)
    y = np.exp(0.6 * (1.5 * drug + genetic + noise)) if is_curved else drug * (1 + genetic) + noise
    results = in_each(
        wh.gxe, cohorts, counts, y, {"drug": np.array(list("abc"))[arm]}, exposure="drug"
    )
    result = wh.combine(results) if cohorts > 1 else results[0]
    assert found(result, "scale" if is_curved else "interaction") == {(3,), (13,), (23,)}
    assert not found(result, "interaction" if is_curved else "scale")


def test_ancestry_alone_links_no_pair_on_two_chromosomes():
    random = np.random.default_rng(8)
    frequency = random.uniform(0.15, 0.85, (2, 200))
    frequency[:, [3, 104]] = [[0.15], [0.75]]
    counts = random.binomial(2, frequency[np.arange(2400) % 2])
    y = (counts[:, 3] > 0) * (counts[:, 104] > 0) + random.normal(size=2400)
    assert found(*in_each(wh.epistasis, 1, counts, y, pcs=1)) == {(3, 104)}
    assert found(two_rounds(2, counts, y, pcs=1)) == {(3, 104)}


@pytest.mark.slow
def test_hazards_that_only_all_cohorts_show_to_fade_are_warned_of():
    random, counts = unrelated(4000, 20, seed=9)
    draw = random.exponential(size=4000)
    early = 0.04 * np.exp(0.7 * counts[:, 3])
    times = np.where(draw < 8 * early, draw / early, 8 + (draw - 8 * early) / 0.08)
    pheno = {"time": np.minimum(times, 20), "ill": 1 * (times < 20)}
    combined = two_rounds(8, counts, pheno, event="ill")
    assert any("not proportional" in warning for warning in combined.warnings)


def test_a_group_too_small_for_each_cohorts_own_test_still_counts():
    random, counts = unrelated(4000, 20, seed=15)
    counts[:, [3, 15]] = random.binomial(2, 0.065, (4000, 2))
    y = 1.1 * (counts[:, 3] > 0) * (counts[:, 15] > 0) + random.normal(size=4000)
    results = in_each(wh.epistasis, 8, counts, y, pairs=[["3", "15"], ["4", "16"]], maf=0.01)
    own = [result.tables["pairs"]["verdict"].to_pylist() for result in results]
    assert sum("untestable" in verdicts for verdicts in own) >= 4
    row = wh.combine(results).tables["pairs"].to_pylist()[0]
    assert (row["snp2"], row["verdict"], row["n_cohorts"]) == ("15", "interaction", 8)


@pytest.mark.slow
def test_a_snp_whose_effect_differs_among_hidden_groups_gets_genomic_control():
    random = np.random.default_rng(16)
    group = random.integers(6, size=6000)
    frequency = np.clip(0.4 + random.normal(0, 0.12, (6, 400)), 0.05, 0.95)
    frequency[:, [3, 107, 207]] = 0.4
    frequency += np.outer(
        [-1, -1, -1, 1, 1, 1], random.normal(0, 0.12, 400) * (frequency[0] != 0.4)
    )
    counts = random.binomial(2, frequency.clip(0.05, 0.95)[group])
    y = 0.4 * np.array([-1, 0, 1, 1, 0, -1])[group] * z(counts[:, 3] > 0)
    y += 0.11 * pair(counts, 107, 207) + random.normal(size=6000)
    combined = two_rounds(4, counts, y, pcs=1, mixed=True)
    assert found(combined) == {(107, 207)}
    assert np.sum(combined.tables["pairs"]["p_alone"].to_numpy() < 1e-7) > 5


def checked(result, name):
    return [row for row in result.tables["checks"].to_pylist() if row["check"].startswith(name)]


@pytest.mark.parametrize("snps", [12, 120])
def test_shared_samples_are_allowed_for_and_a_polygenic_trait_is_not_taken_for_them(snps):
    random, counts = unrelated(3000, snps, seed=10)
    y = counts @ random.normal(0, 0.06, snps) + random.normal(size=3000)
    apart = wh.combine(in_each(wh.epistasis, 2, counts, y, top=10_000))
    assert {row["status"] for row in checked(apart, "overlap")} == {"ok"}
    if snps > 100:
        parts = [np.arange(2500), np.arange(500, 3000)]
        shared = wh.combine(in_each(wh.epistasis, parts, counts, y, top=10_000))
        assert checked(shared, "overlap")[0]["value"] == pytest.approx(0.8, abs=0.04)
        assert any("overlap" in warning for warning in shared.warnings)
        assert np.mean(shared.tables["pairs"]["p"].to_numpy() < 0.05) == pytest.approx(
            0.05, abs=0.012
        )
    with pytest.raises(wh.InputError, match="same cohort"):
        wh.combine(in_each(wh.epistasis, [np.arange(900), np.arange(900)[::-1]], counts, y))


@pytest.mark.parametrize("factor", [1 / 38.67, 2.2, 1.8])
def test_another_unit_is_refused_or_standardised(factor):
    random, counts = unrelated(2400, 20, seed=11)
    y = 80 + 10 * (0.2 * pair(counts, 3, 15) + random.normal(size=2400))
    results = in_each(wh.epistasis, 3, counts, y * np.repeat([factor, 1, 1], 800))
    with pytest.raises(wh.InputError, match=r"^cohort 1: .*another unit.*standardise=True"):
        wh.combine(results)
    plain = wh.combine(in_each(wh.epistasis, 3, counts, y)).tables["pairs"].to_pylist()[0]
    scaled = wh.combine(results, standardise=True).tables["pairs"].to_pylist()[0]
    assert scaled["effect"] == pytest.approx(plain["effect"] / y.std(), rel=0.02)
    assert scaled["neglog10_p"] == pytest.approx(plain["neglog10_p"], rel=0.02)
    assert wh.combine(results, same_units=True).tables["checks"]


def test_an_exposure_in_another_unit_or_coding_is_refused():
    random, counts = unrelated(3000, 20, seed=12)
    is_second = np.arange(3000) >= 1500
    sex = random.integers(2, size=3000)
    height = random.normal(170, 8, 3000)
    y = sex + 0.3 * counts[:, 3] * z(height) + 0.2 * counts[:, 3] + random.normal(size=3000)

    def combined(e, **options):
        return wh.combine(in_each(wh.gxe, 2, counts, y, {"e": e}, exposure="e"), **options)

    metres = np.where(is_second, height / 100, height)
    for e, problem in [
        (metres, "another unit"),
        (np.where(is_second, 2 - sex, sex), "values 1 and 2"),
        (np.where(is_second, 1 - sex, sex), "other way round"),
        (np.where(is_second, np.array(["F", "M"])[sex], np.array(["f", "m"])[sex]), "other labels"),
    ]:
        with pytest.raises(wh.InputError, match=rf"^cohort 2: .*{problem}"):
            combined(e)
    assert combined(np.where(is_second, 170 + (height - 170) / 3, height)).warnings
    row = combined(metres, standardise=True).tables["exposures"].to_pylist()[0]
    design = np.column_stack([np.ones(3000), z(height), counts[:, 3], counts[:, 3] * z(height)])
    fit = sm.OLS(z(y), design).fit()
    assert [row["main_effect"], row["effect"]] == pytest.approx(fit.params[2:], abs=0.01)
    assert [row["main_se"], row["se"]] == pytest.approx(fit.bse[2:], rel=0.1)


def test_other_snps_a_reversed_trait_and_unlike_effects_are_told():
    random, counts = unrelated(3000, 40, seed=13)
    is_first = np.arange(3000) < 1000
    y = 0.5 * pair(counts, 7, 27) * is_first + random.normal(size=3000)
    y += np.where(is_first, -0.5, 0.5) * counts[:, 2]
    results = in_each(wh.epistasis, 3, counts, y, top=1000)
    results[2] = in_each(wh.epistasis, 3, counts, y, top=1000, extract=range(28))[2]
    combined = wh.combine(results)
    assert "its effect differs among the cohorts" in combined.summary[1]
    assert [row["status"] for row in checked(combined, "SNPs")] == ["ok", "ok", "warning"]
    assert "70%" in checked(combined, "SNPs")[2]["seen"]
    assert [row["folder"] for row in checked(combined, "direction")] == ["cohort 1"]


@pytest.mark.slow
def test_folders_of_many_traits_keep_their_genes_through_both_rounds():
    cohort = make_unrelated(1600, 30, seed=5)
    noise = cohort.y[::-1]
    traits = {"ldl": cohort.y + 0.3 * product(cohort, 3, 25), "=hdl": noise}
    cohort.write_table("a.tsv", **traits, only=-noise)
    cohort.write_table("b.tsv", **traits)
    chrom, _, pos, *_ = cohort.bim[3]
    Path("genes.txt").write_text(f"{chrom} {pos - 5} {pos + 5} APOE\n")
    for name, rows in (("a", slice(800)), ("b", slice(800, None))):
        cohort.samples(rows).write(name)

    def both(options, out):
        for name in "ab":
            line = f"epistasis --bed {name} --pheno {name}.tsv --all-traits --genes genes.txt"
            whinter(f"{line} --pcs 0 {options} --out {out}{name}")
        return whinter(f"meta {out}a {out}b --out {out}")

    assert "only is left out: only onea has it" in both("--top 20", "one").err
    assert [row["n_interactions"] for row in both("--pairs one/wanted.tsv", "two").rows] == [
        "1",
        "0",
    ]
    (row,) = table("two/pairs.tsv")
    assert (row["trait"], row["snp1"], row["snp2"], row["gene1"]) == ("ldl", "rs3", "rs25", "APOE")
    whinter("report --model two")
    page = Path("two/ldl/report.html").read_text()
    threshold = 0.05 / json.loads(Path("two/ldl/meta.json").read_text())["tests"]
    for words in (
        "two rounds",
        f"p below {threshold:.2g}",
        "QQ plot",
        "I²",
        "Checks of the cohorts",
    ):
        assert words in page
    assert wh.load("two").traits["ldl"].tables["cohorts"]["n_samples"].to_pylist() == [
        800,
        800,
        1600,
    ]


@pytest.mark.slow
def test_memory_grows_in_proportion_to_the_cohorts():
    random, counts = unrelated(150 * 32, 400, seed=14)
    results = in_each(wh.epistasis, 32, counts, random.normal(size=len(counts)), top=600)
    peaks = []
    for count in (16, 32):
        tracemalloc.start()
        wh.combine(results[:count])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2.2 * peaks[0]
