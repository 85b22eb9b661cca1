"""Safeguards that belong to the analysis, whatever the route or the table."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import make_families, make_unrelated
from running import refused, table, whinter
from scipy import stats

import whinter_cli as wh
from whinter_cli.association import constants

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLAIN = {"pcs": 0, "mixed": False, "threads": 1}


def masked_disease(noise, seed):
    """Only carriers of both of two SNPs are ill, but for a share that is mislabelled."""
    cohort = make_unrelated(900, 40, seed)
    is_ill = (cohort.counts[:, 5] > 0) & (cohort.counts[:, 25] > 0)
    return replace(cohort, y=1 * (is_ill ^ (np.random.default_rng(seed).random(900) < noise)))


def test_a_rare_variant_is_a_locus_and_no_pair_in_arrays_too():
    random = np.random.default_rng(0)
    haplotypes = random.random((2, 2000, 60)) < 0.15
    haplotypes[..., 5] = random.random((2, 2000)) < 0.02
    haplotypes[..., [2, 8]] |= haplotypes[..., [5]]
    counts = haplotypes.sum(axis=0)
    y = 2 * counts[:, 5] + random.normal(size=2000)
    found = wh.find_interactions(counts, y, encoding="dominant")
    assert found.loci.tolist() == [5]
    assert not found.is_significant.any()


def test_copies_of_a_genome_share_a_fold_in_arrays_too():
    random = np.random.default_rng(0)
    counts = random.binomial(2, 0.3, (100, 150)).repeat(3, axis=0)
    y = random.normal(size=100).repeat(3) + 0.5 * random.normal(size=300)
    path = wh.fit_path(counts, y, encoding="dominant", tune=True, mixed=False)
    assert np.count_nonzero(path.coefficients[path.selected]) <= 10


def test_the_old_functions_follow_pandas_labels():
    import pandas as pd

    cohort = make_families(100, 1, 20, seed=1)
    counts = pd.DataFrame(cohort.counts, [f"s{i}" for i in range(100)]).add_prefix("rs")
    y = pd.Series(cohort.y, counts.index)
    expected = wh.fit_path(counts, y, encoding="dominant", max_terms=5).predict(counts)
    path = wh.fit_path(counts, y.sort_values(), encoding="dominant", max_terms=5)
    assert path.predict(counts.iloc[:, ::-1]) == pytest.approx(expected)
    assert path.predict(counts.to_numpy()) == pytest.approx(expected)
    with pytest.raises(wh.InputError, match="lacks the model's SNPs rs0"):
        path.predict(counts.drop(columns="rs0"))
    with pytest.raises(wh.InputError, match="lacks some labels"):
        wh.fit_path(counts, y.add_prefix("other"), encoding="dominant")


def test_a_result_records_the_family_that_its_tests_used():
    decided = masked_disease(0, seed=1).write("a")
    masked_disease(0.15, seed=2).write("b")
    found = wh.find_interactions(decided.counts, decided.y, encoding="dominant", family="binomial")
    assert found.pairs[found.verdict == "interaction"].tolist() == [[5, 25]]
    for name in "ab":
        whinter(f"epistasis --bed {name} --out {name}_pairs")
    assert json.loads(Path("a_pairs/search.json").read_text())["family"] == "gaussian"
    refused("meta a_pairs b_pairs", "family binomial", "with gaussian")
    whinter("fit --bed a --cv 0 --max-terms 3 --out m")
    about = json.loads(Path("m/model.json").read_text())
    assert (about["family"], about["evidence"]["family"]) == ("binomial", "gaussian")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_lone_locus_has_one_p_in_both_tables(family):
    cohort = make_families(150, 4, 60, seed=2, share=0.0, effect=0)
    y = (
        cohort.y
        + 0.7 * cohort.counts[:, 9]
        + np.random.default_rng(2).normal(size=150).repeat(4) / 2
    )
    y = y if family == "gaussian" else 1 * (y > 1)
    replace(cohort, y=y).write("c")
    tables = wh.epistasis(bed="c", pcs=0, top=1, set="rs9").tables
    (locus,) = [row for row in tables["loci"].to_pylist() if row["snp"] == "rs9"]
    assert len(tables["loci"]) == 1
    assert tables["single_snps"]["neglog10_p"][9].as_py() == pytest.approx(
        locus["neglog10_p"], rel=0.01
    )


def test_single_snps_equal_least_squares():
    cohort = make_unrelated(500, 30, seed=3)
    rows = wh.epistasis(genotypes=cohort.counts, pheno=cohort.y, **PLAIN).tables["single_snps"]
    for row, counts in zip(rows.to_pylist(), cohort.counts.T, strict=True):
        fit = sm.OLS(cohort.y, sm.add_constant(counts)).fit()
        assert row["effect"] == pytest.approx(fit.params[1], abs=1e-6)
        assert 0.995 < row["se"] / fit.bse[1] < 1.15


@pytest.mark.slow
def test_single_snps_are_calibrated_with_rare_cases_and_with_relatives():
    random = np.random.default_rng(4)
    counts = random.binomial(2, 0.06, (4000, 1000))
    cases = {f"y{at}": 1 * (random.permutation(4000) < 20) for at in range(10)}
    found = wh.epistasis(genotypes=counts, pheno=cases, all_traits=True, set="0", maf=0.01, **PLAIN)
    p = np.concatenate([each.tables["single_snps"]["p"] for each in found.traits.values()])
    assert np.sum(p < 1e-4) <= 4
    cohort = make_families(30, 20, 1200, seed=5)
    polygenes = cohort.counts[:, 1::2] @ random.normal(size=600)
    y = polygenes / polygenes.std() + 0.8 * random.normal(size=600)
    typed = replace(cohort, y=y).snps(slice(None, None, 2))
    typed.relabelled(lambda j, row: (str(1 + j // 30), *row[1:])).write("c")
    found = [wh.epistasis(bed="c", pcs=0, set="rs0", mixed=each) for each in (True, False)]
    mixed, plain = (np.median(each.tables["single_snps"]["lod"]) for each in found)
    assert mixed < 0.5 * plain


@pytest.mark.parametrize("exposure", ["dose", "site"])
def test_every_row_of_gxe_has_the_tail_of_the_whole_test(monkeypatch, exposure):
    random = np.random.default_rng(6)
    covar = {"dose": random.exponential(size=2000), "site": random.choice([*"abc"], 2000)}
    given = {"genotypes": random.binomial(2, 0.1, (2000, 300)), "covar": covar}
    given |= {"pheno": np.exp(1.3 * random.normal(size=2000)), "exposure": exposure}
    sizes = []
    for rows in (0, 300):
        monkeypatch.setattr(constants, "EXACT_ROWS", rows)
        monkeypatch.setattr(constants, "EXACT_CELLS", 2000 * rows)
        found = wh.gxe(**given, **PLAIN).tables["exposures"].sort_by("index")
        sizes.append(stats.norm.isf(found["p"].to_numpy() / 2))
    is_far = np.maximum(*sizes) > 2
    assert np.mean(sizes[0][is_far] / sizes[1][is_far]) == pytest.approx(1, abs=0.06)


def test_an_exposures_unit_scales_only_its_effect():
    cohort = make_unrelated(400, 20, seed=7)
    dose = np.random.default_rng(7).normal(3, 1, 400)
    given = {"genotypes": cohort.counts, "pheno": cohort.y + dose * cohort.counts[:, 4]}
    plain, tiny = (
        wh.gxe(**given, covar={"dose": unit * dose}, exposure="dose", **PLAIN).tables["exposures"]
        for unit in (1, 1e-40)
    )
    for name, unit in {"p": 1, "main_effect": 1, "se": 1e40, "covariance": 1e40}.items():
        assert tiny[name].to_numpy() == pytest.approx(unit * plain[name].to_numpy(), rel=1e-3)


def test_normal_scores_reach_the_test_within_samples():
    cohort = make_unrelated(200, 30, seed=8)
    random = np.random.default_rng(8)
    owners = np.arange(200).repeat(4)
    sites = np.tile(np.arange(4), 200)
    logs = 0.6 * cohort.counts[owners, 9] + 0.7 * sites + 0.4 * random.normal(size=800)
    cohort.write("c")
    pheno = {"IID": [f"S{at}" for at in owners], "site": sites, "y": np.exp(logs)}
    given = {"bed": "c", "pheno": pheno, "records": "site", "exposure": "site", **PLAIN}
    plain, ranked = (
        wh.gxe(**given, rank_normal=each).tables["exposures"] for each in (False, True)
    )
    assert plain["p_adjusted"][0].as_py() < 1e-6
    assert ranked["p_adjusted"][0].as_py() > 0.01


@pytest.mark.parametrize(
    ("line", "unused"),
    [
        ("fit --cv 0 --max-terms 2 --no-evidence --condition rs3 --fdr 0.1", "--fdr, --condition"),
        ("fit --cv 0 --max-terms 2 --seed 3 --select 1se", "--select, --seed"),
        ("fit --cv 0 --max-terms 2 --max-order 1 --pair-penalty 2", "--pair-penalty"),
        ("epistasis --fdr 0.1 --alpha 0.01", "--alpha"),
        ("epistasis --pairs p.txt --top 3", "--top"),
        ("epistasis --scheduler-timeout 5", "--scheduler-timeout"),
        ("gxe --covar e.tsv --exposure age --encoding recessive", "--encoding"),
    ],
)
def test_an_option_that_does_nothing_is_named(line, unused):
    cohort = make_unrelated(200, 20, seed=9).write("c")
    cohort.write_table("e.tsv", age=np.arange(200) % 37)
    Path("p.txt").write_text("rs1 rs12\n")
    log = whinter(f"{line} --bed c --pcs 0").err
    assert re.findall(r"Warning: (.*) ha(?:s|ve) no effect", log) == [unused]
    assert "Conditioning" not in log
    assert "encoded as recessive" not in log


def test_names_in_a_set_are_told_from_a_file():
    cohort = make_unrelated(200, 40, seed=10)
    cohort = cohort.relabelled(lambda j, row: (row[0], f"rs{10**9 + j}", *row[2:])).write("c")
    names = ",".join(row[1] for row in cohort.bim[:30])
    whinter(f"epistasis --bed c --pcs 0 --set {names} --out long")
    whinter(f"epistasis --bed c --pcs 0 --condition {names} --out held --set rs1000000039")
    assert len(table("held/loci.tsv")) == 30
    Path("genes.txt").write_text("1 1 5000000 G1\n")
    refused("epistasis --bed c --genes genes.txt --set G1,G7O", "--set names G7O, which is no SNP")
    refused("epistasis --bed c --set typo.txt", "typo.txt, which is no file")
    Path("set.txt").write_text("G1\nG7O\nrs1000000030\n")
    assert "names G7O" in whinter("epistasis --bed c --genes genes.txt --set set.txt").err
    Path("some.txt").write_text("rs1000000000\n")
    whinter("preprocess --bed c --exclude some.txt --out d")
    log = whinter("epistasis --data d --set rs1000000000,rs1000000001 --out e").err
    assert "Warning: --set: names rs1000000000" in log


def test_an_exposure_joins_the_covariates_that_preprocess_stored():
    cohort = make_unrelated(200, 20, seed=11).write("c")
    cohort.write_table("e.tsv", age=np.arange(200) % 37, treated=np.arange(200) % 2)
    stored = "--bed c --pcs 0 --covar e.tsv --covar-name age"
    whinter(f"preprocess {stored} --out d")
    whinter(f"gxe {stored} --exposure treated --out direct")
    whinter("gxe --data d --exposure treated --out prepared")
    assert table("prepared/exposures.tsv") == table("direct/exposures.tsv")


def test_pcs_that_span_every_marker_are_blamed():
    cohort = make_unrelated(200, 8, seed=12)
    replace(cohort, counts=2.0 * (cohort.counts > 0)).write("c")
    refused("fit --bed c --cv 0 --max-order 1 --pcs 10", "The PCs may span all of the SNPs")
    whinter("fit --bed c --cv 0 --max-order 1")


def test_python_prints_no_log_unless_it_is_asked_for(caplog):
    cohort = make_unrelated(100, 8, seed=13)
    wh.epistasis(genotypes=cohort.counts, pheno=cohort.y, **PLAIN)
    assert not caplog.records
    with caplog.at_level("INFO"):
        wh.epistasis(genotypes=cohort.counts, pheno=cohort.y, **PLAIN)
    assert "Searching 28 pairs" in caplog.text
