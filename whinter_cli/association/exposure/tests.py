"""Decides which SNPs' effects change with an exposure E, reporting each signal once.

    eta = null model + SNP + b SNP x E

The null model has E and its products with the covariates, without which a covariate that goes with
the SNP would pass for it (Keller 2014). Each row is tested by itself. Of those that pass, stepwise
selection picks the leads.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from whinter_cli.arrays import Floats, Ints, Texts
from whinter_cli.association import clumping, constants
from whinter_cli.association.exposure.scan import Exposure, scan_exposure
from whinter_cli.association.loci import Loci
from whinter_cli.association.multiple_testing import Clumps, Thresholds
from whinter_cli.association.pair.null_pairs import MEDIAN_CHI2
from whinter_cli.association.panel import Panel
from whinter_cli.association.stepwise import Selection, key_of, stepwise
from whinter_cli.association.testing.confounders import challenge, products_with
from whinter_cli.association.testing.noise_curve import noise_curve
from whinter_cli.association.testing.scale import (
    ScaleCheck,
    check_scale,
    powers_of_index,
    spread_along,
    summed_effects,
)
from whinter_cli.association.testing.score import Projection, plain_test, projected_test, score_test
from whinter_cli.association.testing.tails import z_of
from whinter_cli.association.testing.terms import Key, Term, exposure_term, first_snp
from whinter_cli.association.trait_model import TraitModel
from whinter_cli.association.verdicts import verdicts_of
from whinter_cli.genetics.codings import ADDITIVE, snps_of
from whinter_cli.lmm.design import orthonormal, whitener
from whinter_cli.lmm.families import Family
from whinter_cli.lmm.null_model import NullModel
from whinter_cli.runtime.progress import Progress

#: The chi-square, on two degrees of freedom, from which the trait's curve in an exposure joins.
CURVED = 12.0


@dataclass(frozen=True)
class Slopes:
    """One row for each SNP of the panel."""

    #: Of the type `ESTIMATE`.
    rows: np.ndarray
    verdict: Texts
    #: The reported SNP that a proxy tags, or -1.
    lead: Ints
    loci: Loci
    #: For each finding its z beside a curve, and else NaN; and that curve if it explains any.
    z_scale: Floats
    curve: Floats | None
    #: Columns of the effect where the exposure is 0, its se, and its covariance with `effect`;
    #: and the z of both at once.
    main: Floats | None = None
    #: For `meta`: the scan's columns `SHARED`, and the `signs_of_curve`.
    shared: Floats | None = None
    signs_of_curve: dict[str, list[float]] = field(default_factory=dict)


def null_columns(family: Family, covariates: Floats, exposure: Floats) -> tuple[Floats, bool]:
    """(sample, column): the covariates, the exposure and their products. With them comes whether
    the trait curves in the exposure, which any SNP that goes with it would seem to cause."""
    covariates = covariates - covariates.mean(axis=0)
    products = (covariates[:, :, None] * exposure.T[:, None]).reshape(len(family), -1)
    columns = np.hstack([covariates, exposure.T, products])
    if len(exposure) > 1 or columns.shape[1] + 3 >= len(family):
        return columns, False
    null = NullModel.fit(family, columns.T)
    powers = exposure ** np.array([[2], [3]])
    solved = null.solve(powers)
    scores = whitener(solved.gram()) @ solved.x @ null.residual.px
    is_curved = bool(scores @ scores > CURVED * null.noise_variance)
    return np.hstack([columns, powers.T]) if is_curved else columns, is_curved


def effective_snps(panel: Panel, min_group: int) -> float:
    clumps = Clumps(replace(panel, codings=(ADDITIVE,)), np.ones(len(panel), bool), min_group)
    return max(clumps.features(z_of(constants.USUAL_ALPHA / len(panel))), 1.0)


def _genomic_inflation(z: Floats, independent: float) -> float:
    """The genomic-control lambda, less its standard error among so many independent SNPs. For m
    chi-squares on one degree of freedom, that error is 2.33 / sqrt(m)."""
    squares = z[z > 0] ** 2
    if not len(squares):
        return 1.0
    return max(float(np.median(squares)) / MEDIAN_CHI2 - 2.33 / np.sqrt(independent), 1.0)


class ExposureTests:
    def __init__(
        self,
        model: TraitModel,
        exposure: Exposure,
        modifiers: Floats,
        thresholds: Thresholds,
        progress: Progress,
    ):
        """A SNP's products with the rows `modifiers` compete with its product with the exposure."""
        self.model = model
        self._panel = panel = model.panel
        self._exposure = exposure
        self._modifiers = modifiers - modifiers.mean(axis=1, keepdims=True)
        self._thresholds = thresholds
        options = thresholds.options
        self._distance = model.relatedness.linkage_distance(options.linked_kb)
        null = self.null
        self._rough = null.approximated() if model.is_slow else null
        basis = orthonormal(self._modifiers)
        own = exposure.columns - exposure.columns @ basis.T @ basis
        #: The effects of the exposure's columns, given the covariates.
        self._on_trait = np.linalg.lstsq(own.T, summed_effects(null))[0].astype(np.float64)
        given = exposure, self._modifiers, self._on_trait, options.min_group, progress
        self._rows, self._shared = scan_exposure(panel, null, *given)
        self._inflation = self._inflations()
        self._deflate(self._rows)
        self._shared[:, 1] /= np.sqrt(self._inflation)
        self._refined = self._refine()

    @property
    def null(self) -> NullModel:
        return self.model.null

    def _by_relatives(self) -> Floats:
        """What multiplies each SNP's variance, beyond what the null model allows for."""
        return np.ones(len(self._rows))

    def _inflations(self) -> Floats:
        """With genomic control, where families may respond in ways of their own. A polygenic score
        is built from other samples' traits, which also ties relatives' terms together."""
        known = self._by_relatives()
        relatedness = self.model.relatedness
        if self._exposure.elsewhere is None and not relatedness.has_structure:
            return known
        count = partial(effective_snps, self._panel, self._thresholds.options.min_group)
        independent = relatedness.once("effective SNPs", count)
        return known * _genomic_inflation(self._rows["z"] / np.sqrt(known), independent)

    def _check_scale(self, findings: np.ndarray, held: int) -> ScaleCheck:
        return check_scale(self.null, self, findings, held)

    def slopes(self) -> Slopes:
        rows = self._rows
        selection = Selection(self._rough, self.columns, len(rows))
        stepwise(selection, self)
        leads = snps_of(selection.ids[:, 0])
        tagged = self._leads(rows["key"], selection)
        lead = np.append(leads, -1)[tagged]
        needed = self.needed((0, 0), len(leads) + 1)
        # One that passes by itself, but not beside the leads, is a proxy however weak its LD.
        for snp in np.flatnonzero((rows["z"] >= needed) & (lead < 0) & bool(len(leads))):
            lead[snp] = leads[self._panel.r2(leads, int(snp)).argmax()]
        held = min(len(leads), constants.MOST_FINDINGS)
        scale = self._check_scale(rows[leads], held)
        z_scale = np.full(len(rows), np.nan)
        z_scale[leads] = scale.z
        verdict = verdicts_of(rows["z"], lead >= 0, leads, scale.is_explained)
        lead[leads] = lead[np.isnan(rows["z"])] = -1
        rows["rival"][~((rows["z_alone"] >= needed) & (rows["z"] < needed))] = -1
        shared = self._shared, self._signs_of_curve()
        return Slopes(rows, verdict, lead, self.model.loci, z_scale, scale.drawn, None, *shared)

    def _signs_of_curve(self) -> dict[str, list[float]]:
        """Estimates with their se, for one unit of the exposure or of its labels' own effects.
        `slope` is the share by which a curve would raise every SNP's effect, `bend` is the same for
        the curve that the noise implies, and `noise` is the share by which its variance grows.

        If eta = L + c L^2 for the summed effects L, an effect b becomes b (1 + 2 c L), and the
        exposure moves L by its own effect. c is estimated beside its products with the loci.
        """
        null = self.model.null.approximated()
        products = self.other_products([])
        if products is None:
            return {}
        columns = self._exposure.columns
        exposure = columns[0] if len(columns) == 1 else self._on_trait @ columns
        moved = 2 * (self._on_trait[0] if len(columns) == 1 else 1)
        null = null.given(null.solve_alone(products)) if len(products) else null
        signs = {"noise": list(spread_along(null, exposure))} if null.family.is_linear else {}
        index = summed_effects(self.model.null)
        index = index - index.mean()
        of_noise = noise_curve(null, index)
        if bend := float(of_noise.growth / 2 * moved):
            signs["bend"] = [bend, abs(bend / of_noise.z)]
        if not len(powers_of_index(self.model.null)):
            return signs
        square = plain_test(null, index[None] ** 2)
        if square["se"] * abs(moved) > 0:
            signs["slope"] = [float(square["effect"] * moved), float(square["se"] * abs(moved))]
        return signs

    def term(self, key: Key) -> Term:
        snp = first_snp(key)
        columns = self._exposure.on(int(self._panel.chrom[snp]))
        term = exposure_term(self._panel, snp, columns, self.null.family)
        if self._exposure.elsewhere is None:
            return term
        return term._replace(main_effects=np.vstack([term.main_effects, columns]))

    def _deflate(self, rows: np.ndarray | np.void) -> None:
        inflation = self._inflation[snps_of(rows["key"][..., 0])]
        for name, power in (("se", 0.5), ("z", -0.5), ("z_alone", -0.5), ("z_signed", -0.5)):
            rows[name] *= inflation**power

    def columns(self, key: Key) -> Floats:
        term = self.term(key)
        return np.vstack([term.main_effects, term.columns])

    def table(self, key: Key) -> Floats:
        term = self.term(key)
        return np.vstack([self.columns(key), term.main_effects[1] * term.exposure])

    def other_products(self, keys: list[Key]) -> Floats | None:
        if self._exposure.elsewhere is not None:
            return None
        counts = self._panel.genotype_columns(self.model.loci.snps)[::2, None]
        of_loci = (counts * self._exposure.columns).reshape(-1, self._panel.samples)
        return np.vstack([of_loci, *map(self.table, keys)])

    def needed(self, key: Key, passing: int) -> float:
        return float(self._thresholds.z(passing)[0])

    def test(self, null: NullModel, key: Key) -> np.void:
        """It must pass both by itself and beside the others."""
        alone: np.void = self._rows[first_snp(key)].copy()
        if null.residual_df < self.null.residual_df:
            beside = score_test(null, self.term(key), refit=False)["z"]
            alone["z"] = min(alone["z"], beside / np.sqrt(self._inflation[first_snp(key)]))
        return alone

    def examine(self, selection: Selection) -> Iterator[np.void]:
        for row in self._refined:
            key = key_of(row)
            is_passing = row["z"] >= self.needed(key, len(selection) + constants.STEP_UP)
            if is_passing and self._leads(row["key"][None], selection)[0] < 0:
                yield self.test(selection.null, key)

    def _leads(self, keys: Ints, selection: Selection) -> Ints:
        strengths = self._rows["z"][snps_of(selection.ids[:, 0])]
        return clumping.leads_of(self._panel, keys, selection.ids, strengths, self._distance)

    def _refine(self) -> list[np.void]:
        """Give the whole test to the best rows and to those that could pass. Returns those."""
        rows = self._rows
        order = np.argsort(-rows["z"], kind="stable")
        order = order[rows["z"][order] > 0]
        shown = min(constants.EXACT_ROWS, constants.EXACT_CELLS // self._panel.samples)
        for at in order[: 0 if self.model.is_slow else shown]:
            rows[at] = self._whole_test(rows[at])
        passing = constants.MOST_FINDINGS if self._thresholds.options.fdr else 0
        least = self._thresholds.lowest_z(passing)
        order = order[rows["z_alone"][order] >= least[0] - constants.MARGIN / 2]
        tiers = np.zeros(len(rows), np.int64)
        refined = list(clumping.refine(self._panel, rows, order, tiers, self._whole_test))
        return sorted(refined, key=lambda row: -row["z"])

    def _whole_test(self, rough: np.void) -> np.void:
        key = key_of(rough)
        term = self.term(key)
        usual_z = self._thresholds.usual_z[0]
        could_pass = rough["z_alone"] >= self._thresholds.lowest_z(0)[0]
        projection = Projection.of(self.null if could_pass else self._rough, term)
        row = projected_test(projection, term)
        row["key"] = key
        self._deflate(row)
        if row["z"] >= self._thresholds.lowest_z(constants.MOST_FINDINGS)[0]:
            projection = Projection.of(self._rough, term) if self.model.is_slow else projection
            products = products_with(self._panel, self._rough, row["key"][:1], self._modifiers)
            outcome = challenge(projection, products, usual_z)
            row["z"] *= outcome.kept
            row["rival"] = outcome.strongest
        return row
