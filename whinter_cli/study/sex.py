"""X and Y genotypes reveal sex, so a model that has them must allow for it."""

import logging
from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.genetics.cohort import FEMALE, MALE, UNKNOWN_SEX, Roster
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.tables.roles import is_sex
from whinter_cli.packed.bits import pack_bits
from whinter_cli.runtime.progress import counted
from whinter_cli.study.assembly import Study

log = logging.getLogger(__name__)

#: Covariates that explain this share of the variance of sex already carry it.
CARRIED = 0.95
#: On a real X, males are heterozygous at far less than this rate.
MALE_HETEROZYGOSITY = 0.08
FEWEST_CALLS = 200


def with_sex(study: Study, roster: Roster, dataset: Dataset, wanted: bool) -> Study:
    """The study with sex among its covariates, if its SNPs call for that."""
    chromosomes = dataset.snps.variants.chromosomes(join_par=False)
    on_x = chromosomes == "X"
    if not (on_x | (chromosomes == "Y")).any():
        return study
    sex = np.zeros(len(study.rows), np.int64) if roster.sex is None else roster.sex[study.rows]
    _check_x(dataset.genotypes[on_x], sex == MALE, roster.name)
    known = sex != UNKNOWN_SEX
    if not wanted or any(map(is_sex, study.covariates)) or _is_carried(study, sex, known):
        return study
    if not known.all():
        remedy = "Give it with the genotypes, or in --covar."
        if roster.sex is None:
            remedy = "Run preprocess again to store it."
        unknown = counted(int(np.sum(~known)), "sample")
        log.warning(
            f"{roster.name}: the sex is unknown for {unknown}, so X or Y SNPs may stand in for it."
            f" {remedy} If those chromosomes are autosomes in this species, pass --chr-set."
        )
    if not {MALE, FEMALE} <= set(sex.tolist()):
        return study
    log.info("Sex is a covariate, since X or Y SNPs are kept; --no-sex-covar leaves it out")
    column: Floats = np.where(known, sex, sex[known].mean())
    return replace(study, covariates=study.covariates | {"sex": column}, has_own_sex=True)


def _is_carried(study: Study, sex: Ints, known: Flags) -> bool:
    if not study.covariates or len(set(sex[known].tolist())) < 2:
        return False
    residual = study.design.residual(sex.astype(float), known)
    return bool(residual.var() <= (1 - CARRIED) * sex[known].var())


def _check_x(genotypes: Genotypes, males: Flags, name: str) -> None:
    is_male = pack_bits(males)
    mixed = int(np.bitwise_count(genotypes.bits[:, 0] & ~genotypes.bits[:, 1] & is_male).sum())
    calls = int(np.bitwise_count(~genotypes.missing() & is_male).sum())
    if calls >= FEWEST_CALLS and mixed > MALE_HETEROZYGOSITY * calls:
        log.warning(
            "Chromosome X looks like an autosome: %.0f%% of the calls of the males in %s are"
            " heterozygous. If it is one, pass --chr-set; otherwise check their sex.",
            100 * mixed / calls,
            name,
        )
