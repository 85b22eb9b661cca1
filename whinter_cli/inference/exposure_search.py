"""Decides which SNPs' effects change with some exposures, reporting each signal once."""

from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Floats, Ints, Texts
from whinter_cli.genetics.codings import ADDITIVE
from whinter_cli.inference.background import Background
from whinter_cli.inference.baseline import Baseline
from whinter_cli.inference.exposure_test import Exposure, ExposureTest
from whinter_cli.inference.judge import EXACT_CELLS, EXACT_ROWS
from whinter_cli.inference.loci import Loci
from whinter_cli.inference.multiplicity import SAFETY, Clumps
from whinter_cli.inference.panel import Panel
from whinter_cli.inference.tails import z_of
from whinter_cli.runtime.progress import Progress
from whinter_cli.settings.analysis import EvidenceOptions

#: A SNP gets the exact test if its quick z is within this of what it needs.
NEARLY = 0.7
#: Where that test is slow, the SNPs that only tag a reported one go without it.
MANY_SAMPLES = 5000
#: The chi-square from which the trait's curve in an exposure joins the background.
CURVED = 12.0


@dataclass(frozen=True)
class Slopes:
    """One row for each SNP of the panel."""

    #: Of the type `SLOPE`.
    rows: np.ndarray
    verdict: Texts
    #: The reported SNP that a proxy tags, or -1.
    lead: Ints
    #: Those of the background.
    loci: Loci


def background_columns(
    y: Floats, family: str, covariates: Floats, exposure: Floats
) -> tuple[Floats, bool]:
    """(sample, column): the covariates, the exposure and their products. With them comes whether
    the trait curves in the exposure, which any SNP that goes with it would seem to cause."""
    covariates = covariates - covariates.mean(axis=0)
    products = (covariates[:, :, None] * exposure.T[:, None]).reshape(len(y), -1)
    columns = np.hstack([covariates, exposure.T, products])
    if len(exposure) > 1 or columns.shape[1] + 3 >= len(y):
        return columns, False
    model, curve = Background.fit(y, family, columns.T), exposure ** np.array([[2], [3]])
    scores = model.solve(curve).orthonormal().columns @ model.residual.images
    is_curved = bool(scores @ scores > CURVED * model.variance)
    return np.hstack([columns, curve.T]) if is_curved else columns, is_curved


def independent_snps(panel: Panel, options: EvidenceOptions) -> float:
    clumps = Clumps(replace(panel, codings=(ADDITIVE,)), np.arange(len(panel)), options.min_group)
    return max(SAFETY * clumps.features(z_of((options.fdr or options.alpha) / len(panel))), 1.0)


def find_slopes(
    baseline: Baseline,
    exposure: Exposure,
    options: EvidenceOptions,
    tests: float,
    distance: float,
    progress: Progress,
) -> Slopes:
    """`tests` counts those of all exposures. SNPs nearer than `distance` tag each other sooner."""
    panel, model = baseline.panel, baseline.model
    test = ExposureTest(panel, model, exposure, options.min_group)
    rows, snps = test.every_snp(progress, "Testing the SNPs"), np.arange(len(panel))
    is_large = len(model.y) > MANY_SAMPLES
    rough = model.approximated() if baseline.is_slow else model
    leads, given, tagging = list[int](), rough, np.zeros(len(panel))
    lead, quick = np.full(len(panel), -1), np.nan_to_num(rows["z"])
    for rank, snp in enumerate(np.argsort(-quick, kind="stable").tolist()):
        needed = z_of((options.fdr * (len(leads) + 1) if options.fdr else options.alpha) / tests)
        is_shown = rank < min(EXACT_ROWS, EXACT_CELLS // len(model.y))
        if not quick[snp] or (quick[snp] < needed - NEARLY and not is_shown):
            break
        if is_large and tagging[snp]:
            continue
        rows[snp] = test.exactly(snp, rough, refit=not is_large)[0]
        if rows["z"][snp] < needed or tagging[snp]:
            continue
        if leads and not test.exactly(snp, given, refit=False)["z"][0] >= needed:
            lead[snp] = leads[panel.r2(np.array(leads), snps[snp]).argmax()]
            continue
        if is_large:
            rows[snp] = test.exactly(snp, model, refit=True)[0]
        if rows["z"][snp] >= needed:
            leads.append(snp)
            given = given.extended(given.solve(test.columns(snp)))
            r2 = panel.tagging(snps, snps[snp], distance)
            lead[r2 > tagging], tagging = snp, np.maximum(tagging, r2)
    verdict = np.where(lead >= 0, "proxy", "none").astype(object)
    verdict[leads], lead[leads] = "interaction", -1
    verdict[np.isnan(rows["z"])], lead[np.isnan(rows["z"])] = "untestable", -1
    return Slopes(rows, verdict, lead, baseline.loci)
