"""PLINK 2 filesets, VCF and BCF, as plink2 writes them."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cohorts import make_cohort
from genotype_files import calls, needs_plink2, plink2, write_vcf
from hypothesis import given
from hypothesis import strategies as st
from running import refused, results, table, whinter

from whinter_cli.io.genotypes.cohort import Cohort
from whinter_cli.settings.data import GenotypeFiles

FIT = "--pheno t.tsv --pcs 2 --cv 2 --max-terms 6 --force"
EXPORTS = {
    "--pfile x": "--make-pgen",
    "--pfile x.pvar.zst": "--make-pgen vzs",
    "--vcf x.vcf": "--export vcf id-paste=iid",
    "--vcf x.vcf.gz": "--export vcf bgz id-paste=iid",
    "--vcf x.bcf": "--export bcf id-paste=iid",
}


@pytest.fixture
def exported():
    cohort = make_cohort(130, 70, seed=1)
    cohort.ids[:] = [(iid, iid) for _, iid in cohort.ids]
    cohort.write("c").write_table("t.tsv", y=cohort.y)
    return cohort


@given(n=st.integers(1, 200), seed=st.integers(0, 99), shuffled=st.booleans())
def test_a_bed_unpacks_as_bed_reader_reads_it(n, seed, shuffled):
    random = np.random.default_rng(seed)
    make_cohort(n, 20, seed, missing=0.2).write("c")
    samples, variants = (
        random.permutation(n)[: random.integers(1, n + 1)],
        random.integers(20, size=9),
    )
    cohort, samples = Cohort(GenotypeFiles(["c"])), samples if shuffled else np.sort(samples)
    assert np.array_equal(
        cohort.packed(variants, samples).calls(), cohort.read(variants, samples).clip(min=-1)
    )


@pytest.mark.slow
@needs_plink2
@pytest.mark.parametrize("option", EXPORTS)
def test_every_format_gives_one_model_and_one_prediction(exported, option):
    plink2(f"--bfile c {EXPORTS[option]} --out x")
    whinter(f"fit --bed c {FIT} --out from_bed")
    whinter(f"preprocess {option} --pheno t.tsv --pcs 1 --out d")
    for source in (option, "--data d"):
        whinter(f"fit {source} {FIT} --out m")
        assert {**results("m"), "predictor.npz": 0} == {**results("from_bed"), "predictor.npz": 0}
    models, cohorts = ("m", "from_bed"), (option, "--bed c")
    assert len({whinter(f"predict --model {m} {own}").out for m in models for own in cohorts}) == 1


@needs_plink2
@pytest.mark.parametrize("option", EXPORTS)
@pytest.mark.parametrize("kept", [0.3, 0.9, 0.999])
def test_a_truncated_file_is_refused(exported, option, kept):
    plink2(f"--bfile c {EXPORTS[option]} --out x")
    path = Path(option.split()[1] + ".pgen" * option.endswith(" x"))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    refused(f"fit {option} {FIT}", str(path))


@needs_plink2
@pytest.mark.parametrize(("part", "noun"), [("psam", "130 samples"), ("pvar", "70 SNPs")])
def test_a_pgen_must_match_its_text_files(exported, part, noun):
    plink2("--bfile c --make-pgen --out x")
    Path(f"x.{part}").write_text("".join(Path(f"x.{part}").read_text().splitlines(True)[:-1]))
    refused(f"fit --pfile x {FIT}", f"holds {noun}", f"x.{part}")


@needs_plink2
def test_a_psam_supplies_sex_and_phenotypes(exported):
    plink2("--bfile c --make-pgen --out x")
    rows = [
        f"{iid}\t0\t0\t{'MF'[at % 2]}\t{at}.5\t{-at}.5\n"
        for at, (_, iid) in enumerate(exported.ids)
    ]
    Path("x.psam").write_text("".join(["#IID\tPAT\tMAT\tSEX\tfirst\tsecond\n", *rows]))
    assert Cohort(GenotypeFiles(pfile=["x"])).roster.sex[:3].tolist() == [1, 2, 1]
    for option, value in (
        ("", 1.5),
        ("--pheno-name second", -1.5),
        ("--pheno t.tsv", exported.y[1]),
    ):
        whinter(f"fit --pfile x {option} --cv 0 --max-terms 2 --out m --force")
        assert float(table("m/samples.tsv")[1]["y"]) == value


CALLS = [
    ("G", "GT 0/0 0|1 1|1"),
    ("G,T", "GT 0/2 1/2 0/1"),
    ("G", "GT 0 1 ."),
    ("G", "GT 1 ./1 1/0"),
    (".", "GT 0/0 ./. 0/0"),
]


def test_haploid_phased_and_half_calls():
    write_vcf(CALLS)
    assert calls(vcf=["v.vcf"]) == [[0, 1, 2], [0, 1, 1], [0, 2, -1], [2, -1, 1], [0, -1, 0]]


@needs_plink2
def test_dosages_and_multiallelic_variants_are_read_as_plink2_reads_them():
    random, names = np.random.default_rng(0), [f"s{number}" for number in range(60)]
    dosages = (
        (random.integers(3, size=(30, 60)) + random.normal(0, 0.07, (30, 60))).clip(0, 2).round(3)
    )
    dosages[0, :4] = 0.1, 0.101, 0.9, 1.899
    guesses = np.array(["0/0", "0|1", "1/1"])[dosages.round().astype(int)]
    rows = [
        ("G", " ".join(["GT:DS", *map("{}:{}".format, *own)]))
        for own in zip(guesses, dosages, strict=True)
    ]
    write_vcf(rows, names)
    plink2("--vcf v.vcf dosage=DS --double-id --make-pgen --out x")
    plink2("--pfile x --make-bed --out c")
    for files in ({"vcf": ["v.vcf"]}, {"pfile": ["x"]}):
        assert calls(**files, hard_call_threshold=0.1) == calls(bed=["c"])
        assert calls(**files) == dosages.round().tolist()
    lost = int(np.sum(np.array(calls(bed=["c"])) < 0))
    Path("t.tsv").write_text("".join(f"{name}\t{random.normal()}\n" for name in names))
    for option in ("--vcf v.vcf", "--pfile x"):
        log = whinter(f"fit {option} {FIT} --hard-call-threshold 0.1").err
        assert f"{lost} dosages became missing" in log
    rows = [("G", " ".join(["GT", *own])) for own in guesses]
    write_vcf([rows[0], ("G,T", "GT" + " 0/2 1/1 0/0" * 20), *rows[1:]], names)
    plink2("--vcf v.vcf --double-id --make-pgen --out x")
    first, *rest = dosages.round().tolist()
    assert calls(vcf=["v.vcf"]) == calls(pfile=["x"]) == [first, [0, 2, 0] * 20, *rest]
    for option in ("--vcf v.vcf", "--pfile x"):
        assert "Removed 1 SNP: multiallelic" in whinter(f"fit {option} {FIT}").err


@pytest.mark.parametrize(
    ("cells", "samples", "phrase"),
    [
        ("GT 0/2 0/0 0/0", "abc", "does not list"),
        ("GT 0/0 0/1", "abc", "damaged"),
        ("DS 0 1 7", "abc", "outside 0 to 2"),
        ("GT 0/0 0/1 0/1", "aab", "names a sample twice"),
    ],
)
def test_a_doubtful_vcf_is_refused(cells, samples, phrase):
    write_vcf([CALLS[0], ("G", cells)], samples)
    refused("fit --vcf v.vcf", "v.vcf", phrase)


@needs_plink2
def test_the_conversion_hint_works(exported):
    plink2("--bfile c --export ped --out 'my x'")
    hint = refused("fit --bed 'my x.ped'", "Convert it with").partition("with: ")[2]
    subprocess.run(shlex.split(hint), check=True, capture_output=True)
    for prefix in ("c", "'my x'"):
        whinter(f"fit --bed {prefix} {FIT} --out {prefix}_model")
    assert results("c_model")["path.tsv"] == results("my x_model")["path.tsv"]


@needs_plink2
def test_a_pgen_is_read_with_a_bim_and_a_fam(exported):
    plink2("--bfile c --make-bpgen --out x")
    assert calls(pfile=["x"]) == calls(bed=["c"])
    refused("fit --bed x", "--pfile x")


@needs_plink2
def test_a_list_of_snps_needs_no_header_and_no_centimorgans(exported):
    plink2("--bfile c --make-pgen --out x")
    Path("x.pvar").write_text("".join("\t".join(map(str, row)) + "\n" for row in exported.bim))
    plink2("--pfile x --make-bed --out theirs")
    ours, theirs = (
        Cohort(files).variants for files in (GenotypeFiles(pfile=["x"]), GenotypeFiles(["theirs"]))
    )
    for column in ("snp", "pos", "allele", "other"):
        assert getattr(ours, column).tolist() == getattr(theirs, column).tolist()


@needs_plink2
def test_a_pgen_may_keep_its_index_apart(exported):
    plink2("--bfile c --make-pgen --out x")
    whole = Path("x.pgen").read_bytes()
    first_record = int.from_bytes(whole[12:20], "little")
    Path("x.pgen").write_bytes(whole[:2] + b"\x20" + whole[first_record:])
    refused("fit --pfile x", "needs its index", "x.pgen.pgi")
    index = whole[:2] + b"\x30" + whole[3:12] + (3).to_bytes(8, "little") + whole[20:first_record]
    Path("x.pgen.pgi").write_bytes(index)
    plink2("--pfile x --make-bed --out theirs")
    assert calls(pfile=["x"]) == calls(bed=["theirs"]) == calls(bed=["c"])


def test_a_missing_library_names_its_extra(monkeypatch):
    write_vcf(CALLS)
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    refused("fit --vcf v.vcf", "cyvcf2", ".[vcf]")
    refused("fit --bed v.vcf", "--vcf v.vcf")
