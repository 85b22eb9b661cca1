"""What a cohort shares about each pair, so that a meta-analysis can give the pooled verdict.

A pair that only the pooled samples support is too weak in each cohort for any rival or curve to be
admitted there. So the cohort decides nothing. It gives the pair's test, and how that would change
beside all of its rivals, and beside a curve. For a term t and any such columns C,

    share = t'C (C'C)^-1 C't / t't
    shift = t'C (C'C)^-1 C'y / sqrt(t't)

and the z beside them is (z - shift) / sqrt(1 - share). Both add up over cohorts as scores do, which
is how RAREMETAL conditions without genotypes (Liu et al. 2014).

Every column is a function of the pair's cell times a vector that all pairs have in common, so sums
over the cells are enough. Those are of the filled genotypes, with P a multiple of the identity.
"""

from collections.abc import Iterable
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints
from whinter_cli.association import clumping, constants
from whinter_cli.association.pair.tables import PairTables
from whinter_cli.association.pair.tests import PairTests
from whinter_cli.association.testing import cells
from whinter_cli.association.testing.cells import LEVELS, MAIN_EFFECTS, MISSING
from whinter_cli.association.testing.genomic_control import SharedControl
from whinter_cli.association.testing.noise_curve import noise_curve
from whinter_cli.association.testing.scale import powers_of_index, summed_effects
from whinter_cli.genetics.codings import VALUES, codings_of, snps_of
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.support import SMALLEST_SHOWN
from whinter_cli.lmm.design import DEPENDENT, orthonormal, pseudo_inverses
from whinter_cli.runtime.workers import spans
from whinter_cli.settings.analysis import EvidenceOptions

#: `z_square` and `z_cube` are Ramsey's test that a curve shows beside the pair's whole table.
FIGURES = ["effect", "se", "z", "rival_share", "rival_shift", "curve_share", "curve_shift"]
FIGURES += ["z_square", "z_cube", "z_products", "r2", "excess", "excess_se", "n_smallest"]
#: The curve that the noise implies: what it adds to the z and to `z_square`, and its own z.
OF_NOISE = ["spread_shift", "spread_square", "z_spread"]
FIGURES += OF_NOISE
#: The samples x vectors that are summed at once, and the SNPs that rank many covariates.
SUMMED_CELLS = 1 << 20
SAMPLED_SNPS = 2000


class _Tables(NamedTuple):
    """Some pairs' filled genotypes, and their terms as (pair, cell)."""

    genotypes: Genotypes
    places: Ints
    terms: Floats

    def of(self, chosen: Flags) -> "_Tables":
        return _Tables(self.genotypes, self.places[chosen], self.terms[chosen])


class SharedScores:
    def __init__(self, tests: PairTests, findings: Ints):
        """The cohort's own `findings` are rivals of the pairs that do not tag them."""
        self._tests = tests
        self._panel = panel = tests.panel
        self._null = null = tests.model.null
        self._rough = null.approximated()
        # A group that is too small for this cohort's own test still adds to the others'.
        is_usual = tests.options.min_group == EvidenceOptions.min_group
        self._tables = PairTables(
            panel, null, SMALLEST_SHOWN if is_usual else tests.options.min_group
        )
        relatedness = tests.model.relatedness
        self._control = None
        if relatedness.kinship and relatedness.has_structure:
            self._control = SharedControl(panel, relatedness.kinship, null)
        self._findings = findings[: constants.MOST_FINDINGS]
        self._modifiers = self._chosen_modifiers()
        self._curve = powers_of_index(null)
        self._of_noise = noise_curve(tests.selection.null, summed_effects(null))
        bend = null.polygenic.variance_ratio * null.scales * self._of_noise.bend
        #: The score that the noise's curve gives the square.
        self._bent = float(np.sum(self._curve[:1] @ bend))
        self._unit = np.sqrt(null.noise_variance * null.polygenic.variance_ratio)

    def of(self, keys: Ints) -> Floats:
        """(pair, figure), as `FIGURES` names them."""
        null = self._null
        pairs = snps_of(keys)
        rows = self._tables.test(keys, choose_pattern=False)
        snps, places = np.unique(pairs, return_inverse=True)
        tables = _Tables(self._panel.filled(snps), places.reshape(-1, 2), np.zeros((len(keys), 0)))
        weights = self._sums(tables, [null.scales**2])[..., 0]
        features = VALUES[codings_of(keys)]
        raw = cells.products(features[:, :1], features[:, 1:])
        tables = tables._replace(terms=cells.less_main_effects(weights, raw)[:, 0])
        lengths = np.maximum(np.vecdot(weights, tables.terms**2), 1e-9)
        is_near: Any = self._are_near_loci(snps)[tables.places].any(axis=1)
        products, z_products = self._of_products(tables, features)
        rivals = products + self._of_findings(tables, keys)
        for locus, chosen in zip(self._tests.model.loci.snps, is_near.T, strict=True):
            if chosen.any():
                near = self._neighbours(locus)
                rivals[:, chosen] += self._along(self._overlaps(tables.of(chosen), near), near)
        with_powers = self._overlaps(tables, self._curve)
        curve = self._along(with_powers, self._curve)
        exact = self._exact_factors(keys)
        # A shift in the effect, over the effect's own se.
        per_score = exact / (null.polygenic.variance_ratio * lengths * rows["se"])
        figures = [rows["effect"] * exact**2, rows["se"] * exact, rows["z_signed"] * exact]
        for explained, score in (rivals, curve):
            figures += [np.minimum(explained / lengths, 0.999), score * per_score]
        shown, due = self._curve_shown(tables, is_near.any(axis=1))
        figures += [*shown.T, z_products]
        figures.append(self._tests.model.relatedness.ld(pairs))
        figures.append(self._control.excess(keys) if self._control else np.full(len(keys), np.nan))
        figures.append(np.full(len(keys), self._control.se if self._control else np.nan))
        figures.append(np.where(np.isnan(rows["z"]), 0, rows["smallest_group"]))
        figures.append(with_powers[:, :1].sum(axis=1) * self._bent * per_score)
        return np.column_stack([*figures, due, np.full(len(keys), self._of_noise.z)])

    def _sums(self, tables: _Tables, rows: Iterable[Floats]) -> Floats:
        """(pair, cell, row). A large cohort has room for only a few of the rows at once."""
        panel = self._panel
        rows = iter(rows)
        parts = [np.zeros((len(tables.places), 9, 0))]
        while part := list(islice(rows, 2 * max(SUMMED_CELLS // panel.samples // 2, 1))):
            values = np.column_stack(part + part[: len(part) % 2])
            sums = cells.cell_sums(tables.genotypes, tables.places, values, panel.workers)
            parts.append(sums[:, :MISSING, :MISSING, : len(part)].reshape(-1, 9, len(part)))
        return np.concatenate(parts, axis=2)

    def _overlaps(self, tables: _Tables, columns: Floats) -> Floats:
        """(pair, column), for scaled columns."""
        sums = self._sums(tables, columns * self._null.scales)
        return np.einsum("pc,pck->pk", tables.terms, sums)

    def _along(self, overlaps: Floats, columns: Floats) -> Floats:
        """What orthonormal scaled columns take from each term's squared length, and its score."""
        scores = columns @ self._null.residual.px
        return np.stack([np.vecdot(overlaps, overlaps), overlaps @ scores])

    def _are_near_loci(self, snps: Ints) -> Flags:
        """(SNP, locus)."""
        loci = self._tests.model.loci.snps
        is_near = self._panel.are_near(snps[:, None], loci, self._tests.linkage_distance)
        return is_near | (self._panel.r2(snps[:, None], loci) >= constants.TAGGING_R2)

    def _neighbours(self, locus: int) -> Floats:
        """They tag what the locus leaves of its cause."""
        near = self._panel.neighbours(locus, constants.NEIGHBOURS)
        return orthonormal(self._rough.solve(self._panel.genotype_columns(near)).x)

    def _of_findings(self, tables: _Tables, keys: Ints) -> Floats:
        """Of the one that is most like each term without tagging it."""
        if not len(self._findings):
            return np.zeros((2, len(keys)))
        terms = [self._tests.term(key).columns for key in self._findings.tolist()]
        columns = self._rough.solve(np.vstack(terms)).x
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        overlaps = self._overlaps(tables, columns)
        overlaps[clumping.likeness(self._panel, keys, self._findings) > 0] = 0
        best = np.abs(overlaps).argmax(axis=1)
        overlap = overlaps[np.arange(len(keys)), best]
        return np.stack([overlap**2, overlap * (columns @ self._null.residual.px)[best]])

    def _chosen_modifiers(self) -> Floats:
        """Orthonormal under the weights. A covariate's product with one SNP resembles the pair only
        if it goes with the other SNP, so of many the mixtures that most do so are kept."""
        scales = self._null.scales
        modifiers = self._tests.modifiers
        modifiers = modifiers - modifiers @ scales[:, None] ** 2 / (scales @ scales)
        modifiers = orthonormal(modifiers, scales) / scales
        if len(modifiers) <= constants.MODIFIERS:
            return modifiers
        panel = self._panel
        counts = panel.counts.of_snps(panel.order[:: -(-len(panel) // SAMPLED_SNPS)])
        along = counts.dot(modifiers * scales**2)
        return np.linalg.eigh(along @ along.T)[1].T[-constants.MODIFIERS :] @ modifiers

    def _of_products(self, tables: _Tables, features: Floats) -> tuple[Floats, Floats]:
        """As `_along`, for both features times each modifier; and the deviate with which those show
        beside the term, by Wilson and Hilferty's cube root of their chi-square.

        A column is one of eight functions of the cell times one of the `vectors`. The fixed ones
        are the main effects and the modifiers, whose fit of the term is taken from that by all.
        """
        count = len(self._modifiers)
        pairs = len(features)
        if not count:
            return np.zeros((2, pairs)), np.zeros(pairs)
        null = self._null
        vectors = np.vstack([np.ones(self._panel.samples), self._modifiers])
        upper = np.triu_indices(count + 1)
        weighted = (vectors[i] * vectors[j] * null.scales**2 for i, j in zip(*upper, strict=True))
        sums = self._sums(tables, chain(weighted, (vector * null.theta for vector in vectors)))
        place = np.zeros((count + 1, count + 1), np.int64)
        place[upper] = place.T[upper] = np.arange(len(upper[0]))
        of_features = [features[:, 0].repeat(3, axis=1), np.tile(features[:, 1], 3)]
        mains = np.broadcast_to(MAIN_EFFECTS.T, (pairs, *MAIN_EFFECTS.T.shape))
        functions = np.concatenate([mains, np.stack([*of_features, tables.terms], axis=1)], axis=1)
        each = np.arange(1, count + 1)
        function = np.r_[:5, np.repeat([0, 5, 6], count), 7]
        vector = np.r_[[0] * 5, each, each, each, 0]
        both = (functions[:, :, None] * functions[:, None]).reshape(pairs, -1, 9) @ sums
        gram = both[:, 8 * function[:, None] + function, place[vector[:, None], vector]]
        scores = both[:, function, len(upper[0]) + vector]

        def fitted(size: int) -> Floats:
            """What so many columns take from the term's length and from its score, and what they
            and the term take from the trait's squares."""
            square = gram[:, :size, :size]
            ridge = DEPENDENT * np.eye(size) * (square.diagonal(0, 1, 2)[:, None] + 1e-9)
            sides = np.stack([gram[:, :size, -1], scores[:, :size]], axis=2)
            forms = sides.mT @ np.linalg.solve(square + ridge, sides)
            length, score, _, squares = forms.reshape(-1, 4).T
            of_term = (scores[:, -1] - score) ** 2 / np.maximum(gram[:, -1, -1] - length, 1e-6)
            return np.stack([length, score, squares + of_term])

        taken = fitted(len(function) - 1) - fitted(5 + count)
        spread = 1 / (9 * count)
        root = np.cbrt(taken[2] / self._unit**2 / (2 * count))
        return taken[:2], (root - 1 + spread) / np.sqrt(spread)

    def _curve_shown(self, tables: _Tables, is_near_locus: Any) -> tuple[Floats, Floats]:
        """The z as (pair, power), and the square's that is due if the noise's curve is real. Only
        the table of a pair that tags a locus can resemble the curve."""
        null = self._null
        curve = self._curve
        scores = np.tile(curve @ null.residual.px, (len(is_near_locus), 1))
        left = np.ones(scores.shape)
        if is_near_locus.any() and len(curve):
            rows = (row * null.scales for row in chain([null.scales], curve, null.basis))
            sums = self._sums(tables.of(is_near_locus), chain([null.theta], rows))
            theta, weights, overlaps, along = np.split(sums, [1, 2, 2 + len(curve)], axis=2)
            gram = weights * np.eye(9) - along @ along.mT
            slopes = overlaps.mT @ pseudo_inverses(gram, weights.sum(axis=(1, 2)))[0]
            scores[is_near_locus] -= (slopes @ theta)[..., 0]
            left[is_near_locus] -= np.vecdot(slopes, overlaps.mT)
        # A curved trait's noise is largest at the curve's ends.
        squares = null.residual.px**2
        spread = np.maximum(curve**2 @ squares / (squares.mean() or 1.0), 1.0)
        se = self._unit * np.sqrt(spread * np.where(left > 1e-3, left, np.inf))
        due = self._bent * np.sum((left / se)[:, :1], axis=1)
        return np.pad(scores / se, [(0, 0), (0, 2 - len(curve))]), due

    def _exact_factors(self, keys: Ints) -> Floats:
        """What turns each z into that of the exact information, where relatives make that differ
        among pairs and solving is quick."""
        null = self._null
        if not null.polygenic.h2 or self._tests.model.rough(null).polygenic.is_approximated:
            return np.ones(len(keys))

        def factors(part: slice) -> Floats:
            solved = null.solve_alone(self._terms(keys[part]))
            plain = null.polygenic.variance_ratio * np.vecdot(solved.x, solved.x)
            return np.sqrt((plain + 1e-300) / (solved.lengths() + 1e-300))

        parts = spans(len(keys), max(SUMMED_CELLS // 4 // self._panel.samples, 16))
        return np.concatenate([factors(part) for part in parts])

    def _terms(self, keys: Ints) -> Floats:
        panel = self._panel
        pairs = snps_of(keys)
        weights = np.column_stack([self._null.scales**2] * 2)
        sizes = cells.cell_sums(panel.counts.genotypes, pairs, weights, panel.workers)[..., 0]
        contrasts = cells.contrasts(sizes, *codings_of(keys).T[:, :, None]).reshape(len(keys), -1)
        calls = (panel.genotypes_of(pairs.ravel()).calls() & MISSING).reshape(len(keys), 2, -1)
        return np.take_along_axis(contrasts, LEVELS * calls[:, 0] + calls[:, 1], axis=1)
