import re
from pathlib import Path

import numpy as np
import pytest
from bed_reader import open_bed
from brute_force import term_columns, terms_of
from running import EXAMPLE, numbers, refused, table, whinter


def test_the_recorded_command_makes_a_cohort_like_the_example():
    text = (EXAMPLE / "README.md").read_text().replace("\\\n", "")
    whinter(re.search(r"whinter (simulate .*)", text)[1])
    # Bytes are not compared: numpy may change its random streams between releases.
    for name in ("chr22.bed", "heldout.bed", "chr22.fam", "heldout.fam"):
        assert Path("example_data", name).stat().st_size == (EXAMPLE / name).stat().st_size


def test_a_seed_fixes_every_file():
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        whinter(f"simulate --samples 21 --snps 50 --heldout 6 --seed {seed} --out {name}")
    for suffix in ("bed", "bim", "heldout.bed", "pheno.tsv", "truth.tsv"):
        a, b, c = (Path(f"{name}.{suffix}").read_bytes() for name in "abc")
        assert a == b != c
    refused("simulate --samples 21 --snps 50 --out a", "--force")


def test_the_cohort_is_realistic_and_the_truth_is_true():
    whinter("simulate --samples 2000 --snps 1500 --out s")
    bed = open_bed("s.bed")
    counts, truth = bed.read(), table("s.truth.tsv")
    frequency = np.nanmean(counts, axis=0) / 2
    r2 = np.corrcoef(np.nan_to_num(counts).T) ** 2
    assert 0.001 < np.isnan(counts).mean() < 0.003
    assert 0.4 < np.mean(frequency > 0.5) < 0.6
    assert np.diag(r2, 1).mean() > 0.15 > 0.01 > np.diag(r2, 300).mean()
    minor = np.where(frequency > 0.5, bed.allele_2, bed.allele_1)
    assert [row["allele1"] for row in truth] == [minor[first] for first, _ in terms_of(truth)]
    x = np.where(frequency > 0.5, counts < 2, counts > 0) * 1.0
    traits = table("s.pheno.tsv")
    populations = np.array([[row["population"] == f"pop{k}" for k in (1, 2, 3)] for row in traits])
    fitted = np.linalg.lstsq(
        np.hstack([term_columns(x, terms_of(truth)), populations]), numbers(traits, "trait")
    )[0]
    assert fitted[:5] == pytest.approx(numbers(truth, "coefficient"), abs=0.1)
    assert np.ptp(fitted[5:]) > 0.5


def test_one_snp_is_enough():
    whinter("simulate --samples 5 --snps 1 --out s")
    assert open_bed("s.bed").shape == (5, 1)


def test_pairs_are_planted_in_the_patterns_given():
    line = "simulate --samples 3000 --snps 60 --pairs 2 --main-effects 0 --missing-rate 0 --out s"
    whinter(f"{line} --confounding 0 --pattern recessive-dominant,heterozygote-additive")
    counts, truth = open_bed("s.bed").read(dtype="int8"), table("s.truth.tsv")
    minor = np.where(counts.mean(axis=0) > 1, 2 - counts, counts)
    (a, b), (c, d) = (minor[:, list(pair)].T for pair in terms_of(truth))
    design = np.column_stack([(a == 2) * (b > 0), (c == 1) * d / 2, np.ones(3000)])
    fitted = np.linalg.lstsq(design, numbers(table("s.pheno.tsv"), "trait"))[0]
    assert fitted[:2] == pytest.approx(numbers(truth, "coefficient"), rel=0.1)
    assert [row["coding1"] for row in truth] == ["recessive", "heterozygote"]
    refused(f"{line} --pattern recessive", "--pattern", "recessive-dominant")
