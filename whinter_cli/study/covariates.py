"""Reads covariates from a table, and builds the unpenalised columns of the model."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from whinter_cli.arrays import Flags, Floats
from whinter_cli.genetics.covariates import Covariate
from whinter_cli.io.tables.numbers import is_missing, looks_numeric
from whinter_cli.io.tables.table import Table
from whinter_cli.io.tables.values import MissingCodes, label_column, number_column
from whinter_cli.lmm.design import Scale, independent_columns, orthonormal
from whinter_cli.runtime.progress import listed
from whinter_cli.settings.checks import split_commas
from whinter_cli.settings.data import SampleOptions

log = logging.getLogger(__name__)

MOST_LEVELS = 1000


def split_names(given: list[str] | None, find: Callable[[str], str | None]) -> list[str]:
    """Commas separate names, unless `find` knows the whole as one column's name."""
    pieces = ([item] if find(item) else split_commas([item]) for item in given or [])
    return [name for names in pieces for name in names]


def named_columns(table: Table, given: list[str] | None, option: str) -> list[str]:
    names = split_names(given, table.find)
    return list(dict.fromkeys(table.require(name, option) for name in names))


def covariate_names(table: Table, options: SampleOptions, taken: list[str]) -> list[str]:
    """The columns `taken` are not used by default."""
    names = named_columns(table, options.covar_name, "--covar-name")
    if parents := list(filter(table.is_parent, names)):
        raise table.source.error(
            f"'{parents[0]}' holds parents' IDs, which are no covariate. Leave it out of"
            " --covar-name, or rename it."
        )
    if names:
        return names
    reserved = {table.find(name) for name in taken}
    # A .fam's sixth column is a trait, as are an Oxford file's columns of types P and B.
    sixth = {"V4"} - reserved if table.pedigree and not table.layout.has_header else set()
    if skipped := [name for name in table.layout.names if table.is_parent(name) or name in sixth]:
        log.info("%s: not used as covariates: %s", table.source.name, listed(skipped))
    free = [name for name in table.value_names if name not in reserved and name not in sixth]
    return [name for name in free if table.oxford_type(name) in "CD"]


def read_covariates(
    table: Table, options: SampleOptions, codes: MissingCodes, trait: str | None, taken: list[str]
) -> dict[str, np.ndarray]:
    """Numbers or labels for every sample. `trait` is never used, and `taken` not by default."""
    names = covariate_names(table, options, taken)
    if trait and (column := table.find(trait)) in names:
        say = log.warning if options.covar_name else log.info
        say("%s: '%s' is the trait, so it is not a covariate", table.source.name, column)
        names.remove(column)
    if not names:
        log.warning("%s: has no column left to use as a covariate", table.source.name)
        return {}
    categorical = named_columns(table, options.categorical, "--categorical")
    categorical += [name for name in names if table.oxford_type(name) == "D"]
    values: dict[str, np.ndarray] = {}
    for name, cells in zip(names, table.columns(names), strict=True):
        cells = without_unknown_sex(table, name, cells)
        given = {cell for cell in set(cells) if not is_missing(cell) and cell not in codes.codes}
        if name not in categorical and (any(map(looks_numeric, given)) or not given):
            remedy = f" (for a column of labels, pass --categorical {name})"
            values[name] = number_column(table, name, cells, codes, remedy)
            continue
        if name not in categorical:
            _check_levels(table, name, given)
        values[name] = label_column(table, name, cells, codes)
    return values


def without_unknown_sex(table: Table, name: str, cells: list[str]) -> list[str]:
    """Beside 1 and 2, a sex of 0 is PLINK's unknown."""
    if table.is_sex(name) and {"0", "1", "2"} <= set(cells):
        return ["NA" if cell == "0" else cell for cell in cells]
    return cells


def _loose_spelling(level: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", level).casefold().strip(".,;: ").split())


def _check_levels(table: Table, name: str, levels: set[str]) -> None:
    remedy = (
        f"leave it out with --covar-name, or pass --categorical {name} if each is a level of its"
        " own"
    )
    if len(levels) > min(max(len(table.line_numbers) // 2, 5), MOST_LEVELS):
        raise table.source.error(
            f"column '{name}' is text with {len(levels):,} different values, such as"
            f" '{min(levels)[:60]}'. Make it numeric, {remedy}."
        )
    require_one_spelling(table, name, levels, f"Spell them alike, {remedy}.")


def require_one_spelling(table: Table, name: str, levels: set[str], remedy: str) -> None:
    spelling: dict[str, str] = {}
    for level in sorted(levels):
        if (first := spelling.setdefault(_loose_spelling(level), level)) != level:
            raise table.source.error(f"column '{name}' has both '{first}' and '{level}'. {remedy}")


def describe(name: str, values: np.ndarray) -> Covariate:
    """A text covariate gets an indicator for each level but its commonest."""
    if values.dtype != object:
        return Covariate(name, moments=[float(values.mean()), float(values.std())])
    levels, counts = np.unique(values, return_counts=True)
    return Covariate(name, levels.tolist(), np.delete(levels, counts.argmax()).tolist())


@dataclass(frozen=True)
class Design:
    """The unpenalised columns: PCs first, then the covariates that add something."""

    matrix: Floats
    names: list[str]
    covariates: list[Covariate]

    @cached_property
    def scale(self) -> Scale:
        return Scale.of(self.matrix)

    @property
    def standard(self) -> Floats:
        """The columns as the tests and the fits see them."""
        return self.scale.standard(self.matrix)

    def residual(self, values: Floats, chosen: Flags | slice = slice(None)) -> Floats:
        """What least squares on the `chosen` samples leaves of their values."""
        rows = self.standard[chosen].T
        basis = orthonormal(np.vstack([np.ones(rows.shape[1]), rows]))
        centred = values[chosen] - values[chosen].mean()
        return centred - basis @ centred @ basis


def build_design(pcs: Floats, values: dict[str, np.ndarray], warn: bool = False) -> Design:
    described = [describe(name, column) for name, column in values.items()]
    matrix = np.hstack([pcs, *(each.encode(values[each.name]) for each in described)])
    useful = set(independent_columns(matrix))
    at = pcs.shape[1]
    columns = list(range(at))
    names = [f"PC{number + 1}" for number in range(at)]
    covariates = []
    if warn and at and any(re.fullmatch(r"PC\d+", name) for name in values):
        log.warning(
            f"The covariates include PCs, and whinter adds {at} of its own. Pass --pcs 0 to use"
            " yours alone."
        )
    for each in described:
        titles = each.column_names()
        kept = [place for place in range(len(titles)) if at + place in useful]
        if warn:
            _review(each, values[each.name], kept)
        for place in kept:
            name = titles[place]
            while name in (*names, "FID", "IID", "y"):
                name = f"covar_{name}"
            names.append(name)
            columns.append(at + place)
        if kept:
            indicators = each.indicators and [each.indicators[place] for place in kept]
            covariates.append(replace(each, indicators=indicators))
        at += len(titles)
    return Design(matrix[:, columns], names, covariates)


def _review(covariate: Covariate, values: np.ndarray, kept: list[int]) -> None:
    """Warn of levels that one sample has, and of the columns that are not `kept`."""
    counts = Counter(values.tolist())
    if covariate.levels and (lone := [level for level, count in counts.items() if count == 1]):
        message = "Covariate %s has only one sample at level %s; check the spelling"
        log.warning(message, covariate.name, listed(lone))
    titles = covariate.column_names() or [covariate.name]
    if dropped := [name for place, name in enumerate(titles) if place not in kept]:
        reason = "constant" if len(counts) == 1 else "collinear with earlier covariates or PCs"
        log.warning("Covariate %s dropped: it is %s", listed(dropped), reason)
