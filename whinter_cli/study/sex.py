"""X and Y genotypes reveal sex, so a model that has them must allow for it."""

import logging
from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.genetics.cohort import FEMALE, MALE, UNKNOWN_SEX, Roster, Variants
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.tables.roles import is_sex
from whinter_cli.packed.bits import pack_bits
from whinter_cli.runtime.progress import counted
from whinter_cli.study.assembly import Study
from whinter_cli.tuning.metrics import pearson

log = logging.getLogger(__name__)

#: Covariates that explain this share of the variance of sex already carry it.
CARRIED = 0.95
#: On a real X, males are heterozygous at far less than this rate.
MALE_HETEROZYGOSITY = 0.08
FEWEST_CALLS = 200
#: Sex matters if it explains this share of a trait, and by this z.
MATTERS = 0.02
CLEAR = 4.0
DIRECTIONS = ("pgm", "pgm_in_females")


def reveals_sex(variants: Variants) -> bool:
    return bool(np.isin(variants.chromosomes(join_par=False), ("X", "Y")).any())


def with_sex(study: Study, roster: Roster, dataset: Dataset, wanted: bool) -> Study:
    """The study with sex and the direction of a cross as covariates, if its SNPs call for that."""
    sex = np.zeros(len(study.rows), np.int64) if roster.sex is None else roster.sex[study.rows]
    if not reveals_sex(dataset.snps.variants):
        if wanted and not any(map(is_sex, study.covariates)):
            _review_sex(study, sex)
        return study
    on_x = dataset.snps.variants.chromosomes(join_par=False) == "X"
    _check_x(dataset.genotypes[on_x], sex == MALE, roster.name)
    study = _with_own_sex(study, roster, sex, wanted)
    return _with_direction(study, roster) if wanted and on_x.any() else study


def directions(roster: Roster, rows: Ints) -> dict[str, Floats]:
    """In an intercross, the direction shows on X only in the females."""
    if roster.direction is None or roster.sex is None:
        return dict.fromkeys(DIRECTIONS, np.full(len(rows), np.nan))
    direction = roster.direction[rows]
    columns = direction, np.where(roster.sex[rows] == MALE, 0.0, direction)
    return dict(zip(DIRECTIONS, columns, strict=True))


def _with_direction(study: Study, roster: Roster) -> Study:
    for name, values in directions(roster, study.rows).items():
        known = ~np.isnan(values)
        if name not in study.covariates and known.any() and not _is_carried(study, values, known):
            log.info("%s is a covariate, since X shows the direction of the cross", name)
            study = _with_own(study, name, values, known)
    return study


def _with_own(study: Study, name: str, values: np.ndarray, known: Flags) -> Study:
    covariates = study.covariates | {name: np.where(known, values, values[known].mean())}
    return replace(study, covariates=covariates, own_covariates=(*study.own_covariates, name))


def _review_sex(study: Study, sex: Ints) -> None:
    known = sex != UNKNOWN_SEX
    if np.isnan(study.y).any() or not known.any() or _is_carried(study, sex, known):
        return
    design = study.design
    r = pearson(design.residual(study.y, known), design.residual(sex.astype(float), known))
    if r**2 > max(MATTERS, CLEAR**2 / known.sum()):
        log.warning(
            f"{study.label}: sex explains {r**2:.0%} of what the covariates leave, and is not"
            " adjusted for. To adjust for it, give it as a column of --covar."
        )


def _with_own_sex(study: Study, roster: Roster, sex: Ints, wanted: bool) -> Study:
    known = sex != UNKNOWN_SEX
    if not wanted or any(map(is_sex, study.covariates)):
        return study
    is_mixed = {MALE, FEMALE} <= set(sex.tolist())
    if is_mixed and _is_carried(study, sex, known):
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
    if not is_mixed:
        return study
    log.info("Sex is a covariate, since X or Y SNPs are kept; --no-sex-covar leaves it out")
    return _with_own(study, "sex", sex, known)


def _is_carried(study: Study, values: np.ndarray, known: Flags) -> bool:
    """By the covariates, or by the intercept if it is constant."""
    residual = study.design.residual(values.astype(float), known)
    return bool(residual.var() <= (1 - CARRIED) * values[known].var())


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
