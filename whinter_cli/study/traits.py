"""Reads the trait, and tells a quantitative one from cases and controls."""

import logging
from collections import Counter

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import UNKNOWN_SEX, Roster
from whinter_cli.io.tables.numbers import is_missing, looks_numeric
from whinter_cli.io.tables.table import Table
from whinter_cli.io.tables.values import MissingCodes, cell_blamer, number_column, read_numbers
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)

#: In fewer samples than this, a trait could follow their sex by chance.
FEWEST_TO_TELL = 20
#: With fewer cases, controls or events, no test has power.
FEW_CASES = 10
STATUS_WORDS = (("false", "true"), ("control", "case"), ("no", "yes"), ("unaffected", "affected"))


def _free_columns(table: Table, taken: list[str | None]) -> list[str]:
    reserved = {table.find(name) for name in taken if name}
    free = [name for name in table.value_names if name not in reserved]
    return [name for name in free if not table.is_sex(name) and table.oxford_type(name) in "PB"]


def possible_traits(table: Table, taken: list[str | None], roster: Roster) -> list[str]:
    """The columns of values that serve no other purpose, and are not the samples' sex."""
    counts = Counter(_free_columns(table, taken))
    # A name that two columns have cannot be read, which is said when its turn comes.
    return [name for name in counts if counts[name] > 1 or not _repeats_sex(table, name, roster)]


def first_trait(table: Table, taken: list[str | None], roster: Roster) -> str:
    """The first of the possible traits, without reading the others."""
    names = _free_columns(table, taken)
    file = table.source.name
    while names and _repeats_sex(table, names[0], roster):
        log.info(f"{file}: '{names.pop(0)}' is the sex in {roster.name}, so it is not the trait")
    if not names:
        raise table.source.error(
            "has no column left for the trait, as parents and sex are not taken for one. Add a"
            " column, or name it with --pheno-name."
        )
    if len(names) > 1:
        message = "%s: using the first trait, '%s'; --pheno-name picks among %s"
        log.info(message, file, names[0], listed(names))
    return names[0]


def _repeats_sex(table: Table, name: str, roster: Roster) -> bool:
    cells = table.columns([name])[0]
    if roster.sex is None or len(set(cells)) > 4:
        return False
    by_sample = np.array([*cells, ""], object)[table.rows_of_samples(name, [0] * len(cells))]
    known = (roster.sex != UNKNOWN_SEX) & np.array([not is_missing(cell) for cell in by_sample])
    kinds = set(zip(by_sample[known], roster.sex[known].tolist(), strict=True))
    matches = len(kinds) == len(set(by_sample[known])) == len(set(roster.sex[known])) == 2
    return known.sum() >= FEWEST_TO_TELL and matches


def table_trait(table: Table, name: str, missing_code: MissingCodes) -> Floats:
    remedy = " (code cases and controls as 1 and 0; --pheno-name picks another column)"
    cells = _as_numbers(table.columns([name])[0])
    try:
        return number_column(table, name, cells, missing_code, remedy)
    except InputError:
        # Labels that differ among a sample's rows are records, which is the more useful message.
        table.rows_of_samples(name, [*cells])
        raise


def _as_numbers(cells: list[str]) -> list[str]:
    """Cases and controls that are written in words."""
    words = {cell.lower() for cell in set(cells) if not (is_missing(cell) or looks_numeric(cell))}
    for control, case in STATUS_WORDS:
        if words and words <= {control, case}:
            return [{control: "0", case: "1"}.get(cell.lower(), cell) for cell in cells]
    return cells


def family_of(trait: str, given: str | None) -> str | None:
    """From one family for all traits, or from a list such as count=gaussian,status=binomial."""
    if given is None or "=" not in given:
        return given
    return dict(item.rsplit("=", 1) for item in given.split(",")).get(trait)


def own_trait(
    roster: Roster, name: str | None, missing_code: MissingCodes
) -> tuple[Floats, str, str]:
    """The trait in a .fam or .psam, with its name and a label for messages."""
    cells = roster.traits
    label = f"{roster.name}, column 6" if roster.lines.any() else roster.name
    if name and not roster.named_traits:
        raise InputError("--pheno-name names a column of --pheno. Pass that file too.")
    if name and name not in roster.named_traits:
        raise InputError(
            f"{roster.name}: has no phenotype '{name}'. Give --pheno-name one of:"
            f" {listed(list(roster.named_traits), 20)}."
        )
    if name := name or next(iter(roster.named_traits), None):
        cells = roster.named_traits[name]
        label = f"{roster.name}, column '{name}'"
    elif roster.name.endswith((".psam", ".sample")):
        label = roster.name
    name = name or "phenotype"
    blame = cell_blamer(roster.name, name, cells.tolist(), roster.lines.tolist())
    return read_numbers(_as_numbers(cells.tolist()), missing_code, False, blame, label), name, label


def code_trait(values: Floats, family: str | None, label: str) -> tuple[Floats, str]:
    """The trait as the loss wants it, and its family. Cases become 1 and controls 0."""
    seen = set(np.unique(values[~np.isnan(values)]).tolist())
    binary = seen <= {0.0, 1.0, 2.0}
    if family == "binomial" and not binary:
        other = min(seen - {0.0, 1.0, 2.0})
        raise InputError(
            f"{label}: has the value {other:g}, but a binomial trait is coded 0/1, or 1/2 with 0"
            " missing. Recode it, or fit with --family gaussian."
        )
    if family == "gaussian" or not binary or not seen:
        return values, "gaussian"
    if 2.0 not in seen:
        return values, "binomial"
    if zeros := int(np.sum(values == 0)):
        log.warning(
            f"{label}: read as PLINK's 1 = control, 2 = case, so 0 is missing"
            f" ({counted(zeros, 'sample')}). If it is a count, pass --family gaussian."
        )
    return np.where(values == 0, np.nan, values - 1), "binomial"


def check_trait(y: Floats, family: str, label: str) -> None:
    if family == "cox":
        if not y.any():
            raise InputError(f"{label}: no time ended in an event. Check the column of --event.")
        log.info("Trait: %s; family cox, %s", label, counted(int(y.sum()), "event"))
        _warn_of_few(label, int(y.sum()), "event")
    elif family == "binomial":
        classes = f"{counted(int(y.sum()), 'case')} and {counted(int(len(y) - y.sum()), 'control')}"
        if np.ptp(y) == 0:
            raise InputError(
                f"{label}: is constant, with a single class: {classes}. Check its coding (0/1, or"
                " 1/2 with 0 missing) and the sample filters."
            )
        log.info("Trait: %s; family binomial, %s", label, classes)
        _warn_of_few(label, int(y.sum()), "case")
        _warn_of_few(label, int(len(y) - y.sum()), "control")
    elif np.ptp(y) == 0:
        raise InputError(
            f"{label}: is constant, {y[0]:g} in every sample. Choose another trait with"
            " --pheno-name."
        )
    else:
        log.info("Trait: %s; family gaussian, mean %.6g, SD %.4g", label, y.mean(), y.std())


def _warn_of_few(label: str, count: int, noun: str) -> None:
    if count < FEW_CASES:
        log.warning(
            f"{label}: has only {counted(count, noun)}, which is too few to find or to predict"
            " anything. Check the coding."
        )
