"""One imputed cohort, as plink2 writes it in every format."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from genotype_files import calls, needs_plink2, plink2, write_imputed
from running import numbers, refused, table, whinter

from whinter_cli.io.genotypes.cohort import Cohort
from whinter_cli.settings.data import GenotypeFiles

pytestmark = needs_plink2
EXPORTS = {
    "--pfile c": None,
    "--vcf ds.vcf": "vcf vcf-dosage=DS",
    "--vcf gp.vcf": "vcf vcf-dosage=GP",
    "--vcf b.bcf": "bcf vcf-dosage=DS-force",
    "--bgen v1.bgen": "bgen-1.1",
    "--bgen v2.bgen": "bgen-1.2",
    "--bgen v3.bgen": "bgen-1.3 ref-first",
}
DATA = "--pheno c.people --no-sex-covar --pcs 0"
FIT = "--cv 0 --max-terms 6 --n-lambda 20 --force"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imputed")
    dosages = write_imputed(folder / "c")
    for option, export in EXPORTS.items():
        if export:
            name = Path(option.split()[1]).stem
            plink2(f"--pfile {folder}/c --export {export} --out {folder}/{name}")
    plink2(f"--pfile {folder}/c --make-bed --out {folder}/hard")
    return folder, dosages


@pytest.fixture(autouse=True)
def dosages(written):
    shutil.copytree(written[0], ".", dirs_exist_ok=True)
    return written[1]


def outcome(genotypes):
    whinter(f"fit {genotypes} {DATA} {FIT} --out m")
    whinter(f"epistasis {genotypes} {DATA} --no-mixed --top 3 --out s --force")
    scored = whinter(f"predict --model m {genotypes}").rows
    return table("m/path.tsv"), table("s/pairs.tsv"), [(r["IID"], r["score"]) for r in scored]


@pytest.mark.slow
def test_every_format_gives_one_path_one_table_of_pairs_and_one_prediction():
    first, *others = map(outcome, EXPORTS)
    assert others == [first] * len(others)
    assert [first[1][0][key] for key in ("snp1", "snp2", "verdict")] == ["v6", "v26", "interaction"]


@pytest.mark.slow
def test_with_plink2s_threshold_every_format_gives_the_results_of_its_bed():
    expected = outcome("--bed hard")
    for option in EXPORTS:
        assert outcome(f"{option} --hard-call-threshold 0.1 --min-info 0") == expected, option


def test_a_dosage_becomes_the_nearest_genotype(dosages):
    found = np.array(calls(pfile=["c"]))
    expected = dosages[:-5].round()
    expected[1, :3] = -1
    assert np.array_equal(found[:-5], expected)
    lines = Path("c.vcf").read_text().splitlines()[-5:]
    males = np.array([[float(cell[2:]) for cell in line.split()[9::2]] for line in lines])
    is_toss_up = np.abs(males - 0.5) <= 0.05
    assert np.array_equal(found[-5:, ::2], np.where(is_toss_up, 1, 2 * males.round()))


@pytest.mark.parametrize("threshold", [0, 0.25, 0.49])
def test_any_threshold_is_plink2s(threshold):
    plink2(f"--pfile c --hard-call-threshold {threshold} --make-bed --out theirs")
    expected = calls(bed=["theirs"])
    for files in ({"pfile": ["c"]}, {"vcf": ["c.vcf"]}, {"bgen": ["v3.bgen"]}):
        assert calls(**files, hard_call_threshold=threshold) == expected


def test_r2_is_plink2s():
    plink2("--pfile c --autosome --freq cols=machr2 --out theirs")
    expected = numbers(table("theirs.afreq"), "MACH_R2")
    for option in EXPORTS:
        name, path = option[2:].split()
        cohort = Cohort(GenotypeFiles(**{name: [path]}))
        cohort.packed(np.arange(35), np.arange(3))
        assert cohort.sources[0].quality.r2[:35] == pytest.approx(expected, abs=1e-4)


def test_the_log_counts_uncertain_calls_and_poor_snps():
    uncertain = np.sum(np.array(calls(bed=["hard"])) < 0) - 3
    log = whinter(f"fit --bgen v2.bgen {DATA} {FIT} --out m").err
    assert f"{uncertain:,} calls uncertain" in log
    assert "Removed 1 SNP: imputation R2 below 0.3" in log
    assert "--mind" not in log
    assert "Removed" not in whinter(f"fit --bgen v2.bgen {DATA} {FIT} --min-info 0").err


def test_a_score_does_not_hang_on_the_other_samples():
    """One person's dosages have no variance, and so an R2 of 0."""
    whinter(f"fit --pfile c {DATA} {FIT} --out m")
    Path("one").write_text("s7\n")
    plink2("--pfile c --keep one --export bgen-1.2 --out alone")
    (alone,) = whinter("predict --model m --bgen alone.bgen").rows
    assert alone["score"] == whinter("predict --model m --pfile c").rows[7]["score"]
    (strict,) = whinter("predict --model m --bgen alone.bgen --min-info 0.3").rows
    assert int(strict["n_missing"]) > int(alone["n_missing"])


@pytest.mark.slow
def test_a_prepared_dataset_keeps_its_rule_and_its_sample_file():
    Path("v1.sample").rename("ids.txt")
    given = f"--bgen v1.bgen --sample ids.txt {DATA} --hard-call-threshold 0.2"
    whinter(f"preprocess {given} --out d")
    for change in ("", "--maf 0.1", "--hard-call-threshold 0.4", "--min-info 0.8"):
        whinter(f"fit {given} {change} {FIT} --out direct")
        log = whinter(f"fit --data d {change} {FIT} --out stored").err
        assert ("are redone" in log) == bool(change)
        assert table("stored/path.tsv") == table("direct/path.tsv")


@pytest.mark.parametrize("option", ["--hard-call-threshold 0.6", "--min-info 30", "--sample s"])
def test_a_wrong_option_is_refused(option):
    refused(f"fit --pfile c {option}", option.split()[0])
