"""The terms that can be tested: a SNP, a pair of SNPs, or a SNP by an exposure.

Each is a contrast over the cells of a table of genotypes, perhaps times the exposure.
"""

from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.association.panel import Panel
from whinter_cli.association.testing import cells
from whinter_cli.association.testing.cells import LEVELS, MISSING
from whinter_cli.genetics import codings
from whinter_cli.genetics.codings import VALUES, codings_of, snps_of
from whinter_cli.lmm.families import Family

#: A term's two feature IDs. The second is -1 if it has one SNP.
Key = tuple[int, int]
#: A SNP's two columns at each count of its minor allele: that count, and 1 for a heterozygote.
GENOTYPE_VALUES = np.array([[0.0, 1, 2], [0, 1, 0]])


class Term(NamedTuple):
    #: The rows that are tested, and the main effects that they are tested beside.
    columns: Floats
    main_effects: Floats
    #: Each sample's cell or one for all, and the (level, level) contrast.
    cells: np.ndarray
    contrast: Floats
    #: The rows that multiply the contrast.
    exposure: Floats | None = None


def first_snp(key: Key) -> int:
    return key[0] // len(VALUES)


def snp_term(panel: Panel, feature: int) -> Term:
    """Its allele count or its heterozygotes, with missing calls filled in."""
    snp, coding = divmod(feature, len(VALUES))
    (counts,) = panel.filled(np.array([snp])).calls()
    values = GENOTYPE_VALUES[int(coding == codings.HETEROZYGOTE)]
    column = values[counts]
    contrast = np.zeros((LEVELS, LEVELS))
    contrast[:MISSING, 0] = values - column.mean()
    return Term(column[None], np.zeros((0, len(column))), LEVELS * counts, contrast)


def pair_term(panel: Panel, key: Key) -> Term:
    """The product of two features less its fit by both genotypes, and 0 where a call is missing."""
    ids = np.array(key)
    places, sizes = _pair_cells(panel, snps_of(ids))
    first, second = codings_of(ids).reshape(2, 1, 1)
    contrast = cells.contrasts(sizes, first, second)[0, 0]
    column = contrast.ravel()[places]
    return Term(column[None], panel.genotype_columns(snps_of(ids)), places, contrast)


def whole_table(panel: Panel, key: Key) -> Floats:
    """Rows that span a pair's main effects and all of its patterns."""
    pair = snps_of(np.array(key))
    places, sizes = _pair_cells(panel, pair)
    both = np.array([[codings.DOMINANT, codings.RECESSIVE]])
    contrasts = cells.contrasts(sizes, both, both).reshape(-1, LEVELS**2)
    return np.vstack([panel.genotype_columns(pair), contrasts[:, places]])


def exposure_term(panel: Panel, snp: int, exposure: Floats, family: Family) -> Term:
    """The centred allele count times each row of the exposure, and 0 where the call is missing."""
    genotypes = panel.genotypes_of(np.array([snp]))
    levels = genotypes.calls()[0] & MISSING
    values = centred_values(genotypes.tallies())[0]
    contrast = np.zeros((LEVELS, LEVELS))
    contrast[:, 0] = values[0]
    main_effects = family.by_row(values[:, levels])
    return Term(main_effects[0] * exposure, main_effects, LEVELS * levels, contrast, exposure)


def plain_term(columns: Floats) -> Term:
    """Any rows, whose variance is then White's sandwich."""
    contrast = np.zeros((LEVELS, LEVELS))
    contrast[0, 0] = 1
    return Term(columns, columns[:0], np.zeros(1, np.int8), contrast, columns)


def centred_values(tallies: Ints) -> Floats:
    """(SNP, column, level): `GENOTYPE_VALUES` less their means, and 0 for a missing call."""
    shares = tallies / np.maximum(tallies.sum(axis=1, keepdims=True), 1)
    values = np.zeros((len(tallies), len(GENOTYPE_VALUES), LEVELS))
    values[..., :MISSING] = GENOTYPE_VALUES - (shares @ GENOTYPE_VALUES.T)[..., None]
    return values


def centred_features(panel: Panel, ids: Ints) -> Floats:
    """Rows, with 0 where a call is missing."""
    calls = panel.genotypes_of(snps_of(ids)).calls()
    is_called = calls >= 0
    values = np.take_along_axis(VALUES[codings_of(ids)], calls, axis=1) * is_called
    means = values.sum(axis=1, keepdims=True) / np.maximum(is_called.sum(axis=1, keepdims=True), 1)
    return values - means * is_called


def _pair_cells(panel: Panel, pair: Ints) -> tuple[np.ndarray, Floats]:
    """Each sample's cell, and the cells' sizes as one table."""
    first, second = panel.genotypes_of(pair).calls() & MISSING
    places = LEVELS * first + second
    sizes = np.bincount(places, minlength=LEVELS**2).astype(np.float64)
    return places, sizes.reshape(1, LEVELS, LEVELS)
