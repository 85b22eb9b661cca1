"""Seeded problems to time."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.genetics.genotypes import Genotypes, filter_block
from whinter_cli.genetics.simulation import Simulation
from whinter_cli.packed.features import Features
from whinter_cli.runtime.progress import listed, silent
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.checks import split_commas
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions
from whinter_cli.settings.tools import SimulationOptions
from whinter_cli.study.inputs import open_files
from whinter_cli.study.memory import Needs

TRUE_TERMS = 100
COHORT_SAMPLES = 620
COHORT_SNPS = {"chr22": 18_168, "chr1": 89_027, "genome": 1_166_836}
SETS = {
    "quick": ["200x200", "300x200", "200x400"],
    "paper": ["300x1000", "1000x1000", "10000x1000", "1000x3000", "1000x10000"],
    "cohorts": list(COHORT_SNPS),
}


@dataclass(frozen=True)
class Workload:
    name: str
    features: Features
    y: Floats
    #: Arguments with which `whinter fit` reads the same problem from files, if it can.
    fit_arguments: list[str]


def workload_names(given: list[str]) -> list[str]:
    names = [name for item in split_commas(given) for name in SETS.get(item, [item])]
    for name in names:
        sizes = name.split("x")
        is_shape = len(sizes) == 2 and all(size.isdecimal() and int(size) >= 10 for size in sizes)
        if name not in COHORT_SNPS and not is_shape:
            raise InputError(
                f"--workload is {name}, but must be NxP with both 10 or more, or one of"
                f" {listed([*SETS, *COHORT_SNPS])}."
            )
    return list(dict.fromkeys(names))


def simulated(name: str, seed: int) -> Workload:
    if name in COHORT_SNPS:
        return _cohort(name, seed)
    samples, count = map(int, name.split("x"))
    random = np.random.default_rng(seed)
    rates = random.uniform(0.1, 0.5, count)
    rows = [Features.from_levels(random.random((1, samples)) < rate, 1).bits for rate in rates]
    features = Features(np.concatenate(rows), samples)
    # Drawing the same feature twice gives its main effect.
    pairs = random.integers(count, size=(TRUE_TERMS, 2))
    y = random.standard_normal(TRUE_TERMS) @ features.term_values(pairs)
    return Workload(name, features, y, [])


def _cohort(name: str, seed: int) -> Workload:
    count = COHORT_SNPS[name]
    options = VariantOptions()
    cohort = SimulationOptions(COHORT_SAMPLES, int(1.1 * count), seed=seed, confounding=0)
    simulation = Simulation(cohort)
    blocks = (
        filter_block(Genotypes.from_calls(calls), variants, options)
        for variants, calls in simulation.chunks()
    )
    encoded = (block.genotypes.features(options.encoding, block.fill) for block in blocks)
    bits = np.concatenate([features.bits for features in encoded])
    kept = np.linspace(0, len(bits) - 1, count).astype(np.int64)
    return Workload(name, Features(bits[kept], COHORT_SAMPLES), simulation.trait()[0], [])


def fit_arguments(files: GenotypeFiles, pheno: str | None, pheno_name: str | None) -> list[str]:
    given = [("--pheno", pheno), ("--pheno-name", pheno_name)]
    return files.arguments() + [word for flag, value in given if value for word in (flag, value)]


def from_files(
    files: GenotypeFiles, pheno: str | None, pheno_name: str | None, workers: Workers
) -> Workload:
    """The user's cohort with the default encoding, a gaussian loss and no PCs."""
    variants = VariantOptions(pcs=0)
    samples = SampleOptions(pheno, pheno_name, family="gaussian")
    inputs = open_files(files, samples, variants).inputs()
    dataset = inputs.dataset(Needs(), workers, silent)
    arguments = fit_arguments(files, pheno, pheno_name)
    features = dataset.genotypes.features(variants.encoding, dataset.snps.fill)
    return Workload(arguments[1].rpartition("/")[2], features, inputs.study.y, arguments)
