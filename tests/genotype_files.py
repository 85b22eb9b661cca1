"""Writes VCFs and imputed cohorts with none of whinter's code, and reads any format's calls."""

import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from whinter_cli.io.genotypes.cohort import Cohort
from whinter_cli.settings.data import GenotypeFiles

needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
GT = np.array(["0/0", "0/1", "1/1"], object)
COLUMNS = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]


def plink2(line):
    subprocess.run(["plink2", "--silent", "--threads", "1", *shlex.split(line)], check=True)


def vcf_text(rows, samples="abc", ds="A", chroms=None, step=1):
    """A row is its ALT, and its FORMAT and cells between spaces. The first is on line 6."""
    header = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
        f'##FORMAT=<ID=DS,Number={ds},Type=Float,Description="">',
        "\t".join([*COLUMNS, *samples]),
    ]
    body = [
        "\t".join([chrom, str(at * step), f"v{at}", "A", alt, ".", ".", ".", *cells.split(" ")])
        for at, (chrom, (alt, cells)) in enumerate(
            zip(chroms or "1" * len(rows), rows, strict=True), 1
        )
    ]
    return "\n".join([*header, *body, ""])


def write_vcf(*given, name="v.vcf", **options):
    Path(name).write_text(vcf_text(*given, **options))


def count_rows(counts):
    return [("G", " ".join(["GT", *GT[own]])) for own in counts]


def calls(**files):
    """Of every variant, as (variant, sample)."""
    cohort = Cohort(GenotypeFiles(**files))
    variants, samples = np.arange(len(cohort.variants)), np.arange(len(cohort.samples))
    found = cohort.read(variants, samples).clip(min=-1)
    assert np.array_equal(found, cohort.packed(variants, samples).calls())
    return found.tolist()


def write_imputed(prefix, samples=120, snps=40):
    """A .pgen, whose last five SNPs are on X and whose v3 is imputed badly, and its dosages."""
    random = np.random.default_rng(0)
    frequency = random.uniform(0.2, 0.45, (snps, 1))
    vagueness = np.where(np.arange(snps) == 2, 9, 0.25)[:, None]
    haplotypes = random.beta(frequency * vagueness, (1 - frequency) * vagueness, (2, snps, samples))
    dosages = haplotypes.sum(axis=0).round(3)
    dosages[0, :6] = 0.5, 1.5, 0.1, 0.101, 0.9, 1.899
    cells = "./.:" + dosages.astype(str).astype(object)
    cells[-5:, ::2] = "0:" + haplotypes[0, -5:, ::2].round(3).astype(str).astype(object)
    cells[1, :3] = "./.:."
    names = [f"s{at}" for at in range(samples)]
    rows = [("G", " ".join(["GT:DS", *own])) for own in cells]
    chroms = ["1"] * (snps // 2) + ["2"] * (snps // 2 - 5) + ["X"] * 5
    write_vcf(rows, names, chroms=chroms, step=3_000_000, name=f"{prefix}.vcf")
    y = 3 * (dosages[5] > 0.5) * (dosages[25] > 0.5) + random.normal(size=samples)
    people = [f"{name}\t{1 + at % 2}\t{y[at]:.3f}\n" for at, name in enumerate(names)]
    Path(f"{prefix}.people").write_text("".join(["#IID\tSEX\ty\n", *people]))
    plink2(f"--vcf {prefix}.vcf dosage=DS --psam {prefix}.people --make-pgen --out {prefix}")
    return dosages
