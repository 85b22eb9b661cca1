"""Turns the tests of SNPs against exposures into tables, and into plain lines."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.analysis.tables.findings import loci_table
from whinter_cli.analysis.tables.terms import rival_names, term_name
from whinter_cli.arrays import Floats, Ints, Texts
from whinter_cli.association.exposure.scan import SHARED
from whinter_cli.association.exposure.tests import Slopes
from whinter_cli.association.multiple_testing import Thresholds, q_values
from whinter_cli.association.testing.tails import neglog10_p, p_of
from whinter_cli.association.verdicts import scale_caveat
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.support import group_means
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.lmm.design import Scale
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.analysis import MOST_DRAWN, MOST_NAMED, SIGNIFICANT
from whinter_cli.study.exposures import StudyExposure

POLYGENIC = "polygenic"


@dataclass(frozen=True)
class Means:
    #: For each row, the name of the exposure's group; and index, count, n, mean and se.
    groups: Texts
    figures: Floats


@dataclass(frozen=True)
class TestedExposure:
    """One exposure's results."""

    name: str
    slopes: Slopes
    #: The names of the columns that a `rival` can have.
    modifiers: list[str]
    means: Means
    labels: list[str]
    #: The family that the tests used, and the unit of a numeric exposure.
    family: str
    unit: float
    hazard_trends: dict[str, dict[str, float]]
    #: For `meta`: what shows its unit and its coding, and the z of the common pairs.
    values: dict[str, float]
    common_pairs: dict[str, np.ndarray]


def exposures_table(
    tested: list[TestedExposure], snps: KeptSnps, thresholds: Thresholds, scale: Scale
) -> Columns:
    rows = np.concatenate([each.slopes.rows for each in tested])
    order = np.argsort(-rows["z"], kind="stable")
    rows = rows[order]
    verdict = np.concatenate([each.slopes.verdict for each in tested])[order]
    lead = np.concatenate([each.slopes.lead for each in tested])[order]
    rivals = [rival_names(each.slopes.rows["rival"], snps, each.modifiers) for each in tested]
    owners, places = np.divmod(order, len(snps))
    ordered = snps[places]
    p = p_of(rows["z"])
    unit = scale.unit / np.array([each.unit for each in tested])[owners]
    leads = np.full(len(order), None)
    for snp in np.unique(lead[lead >= 0]).tolist():
        leads[lead == snp] = term_name([snp], snps)
    table: Columns = {
        "exposure": np.array([each.name for each in tested], object)[owners],
        "index": ordered.index,
        **{name: getattr(ordered.variants, name) for name in ("snp", "chrom", "pos", "allele")},
        "effect": unit * rows["effect"],
        "se": unit * rows["se"],
        "df": rows["df"],
        "p": p,
        "p_adjusted": np.minimum(p * thresholds.tests, 1.0),
        "verdict": verdict,
        "lead": leads,
        "neglog10_p": neglog10_p(rows["z"]),
    }
    if thresholds.options.fdr:
        table["q"] = q_values(p * thresholds.tests, np.flatnonzero(np.isin(verdict, SIGNIFICANT)))
    z_scale = np.concatenate([each.slopes.z_scale for each in tested])[order]
    main = np.vstack([each.slopes.main for each in tested if each.slopes.main is not None])[order]
    table |= {"rival": np.concatenate(rivals)[order], "p_scale": p_of(z_scale)}
    effect, se, covariance = scale.unit * main[:, :3].T
    table |= {"main_effect": effect, "main_se": se, "covariance": unit * covariance}
    table |= {"p_joint": p_of(main[:, 3]), "other_allele": ordered.variants.other}
    unknown = np.full((len(snps), len(SHARED)), np.nan)
    shared = [unknown if each.slopes.shared is None else each.slopes.shared for each in tested]
    table |= dict(zip(SHARED, np.vstack(shared)[order].T, strict=True))
    z = np.where(np.isnan(rows["effect"] + rows["z_signed"]), rows["z_alone"], rows["z_signed"])
    return table | {"z": np.where(np.isnan(rows["z"]), np.nan, z)}


def _leads(slopes: Slopes, verdicts: tuple[str, ...] = SIGNIFICANT) -> Ints:
    leads = np.flatnonzero(np.isin(slopes.verdict, verdicts))
    return leads[np.argsort(-slopes.rows["z"][leads], kind="stable")]


def summary_lines(
    tested: list[TestedExposure], snps: KeptSnps, thresholds: Thresholds
) -> list[str]:
    lines = [f"Tested {counted(len(snps), 'SNP')} against {counted(len(tested), 'exposure')}."]
    for each in tested:
        specific = _named(each.slopes, "interaction", snps, thresholds)
        curved = _named(each.slopes, "scale", snps, thresholds)
        if specific:
            lines.append(
                f"The exposure {each.name} changes the effect of {counted(len(specific), 'SNP')}:"
                f" {listed(specific, MOST_NAMED, None)}."
            )
        else:
            rate = thresholds.options.error_rate
            lines.append(f"No SNP's effect changes with {each.name}, at {rate}.")
        leads = _leads(each.slopes, ("interaction",))
        names = [f"{term_name([snp], snps)} by {each.name}" for snp in leads.tolist()]
        lines += scale_caveat(names, p_of(each.slopes.z_scale[leads]))
        if curved:
            lines.append(
                f"A curve in the trait's scale explains {counted(len(curved), 'significant SNP')}"
                f" for {each.name}: {listed(curved, MOST_NAMED, None)}."
            )
    return lines


def _named(slopes: Slopes, verdict: str, snps: KeptSnps, thresholds: Thresholds) -> list[str]:
    leads = _leads(slopes, (verdict,))
    adjusted = np.minimum(p_of(slopes.rows["z"][leads]) * thresholds.tests, 1)
    names = [term_name([snp], snps) for snp in leads.tolist()]
    return [f"{name} (adjusted p {p:.1e})" for name, p in zip(names, adjusted, strict=True)]


def loci_by_exposure(tested: list[TestedExposure], snps: KeptSnps, scale: Scale) -> Columns:
    parts = [loci_table(each.slopes.loci, snps, scale) for each in tested]
    names = [each.name for each in tested for _ in each.slopes.loci.snps]
    joined: Columns = {name: [cell for part in parts for cell in part[name]] for name in parts[0]}
    return {"exposure": names} | joined


def means_of(exposure: StudyExposure, slopes: Slopes, adjusted: Floats, dataset: Dataset) -> Means:
    groups, names = exposure.drawn_groups()
    owners = slice(None) if exposure.owners is None else exposure.owners
    rows = []
    for snp in _leads(slopes)[:MOST_DRAWN]:
        calls = dataset.genotypes[snp : snp + 1].calls()[0][owners]
        means = group_means(groups, calls, adjusted)
        rows += [(group, dataset.snps.index[snp], *figures) for group, *figures in means]
    figures = np.array(rows, float).reshape(-1, 6)
    return Means(np.array(names, object)[figures[:, 0].astype(np.int64)], figures[:, 1:])


def means_table(tested: list[TestedExposure]) -> Columns:
    index, count, n, mean, se = np.vstack([each.means.figures for each in tested]).T
    return {
        "exposure": [each.name for each in tested for _ in each.means.groups],
        "index": index.astype(np.int64),
        "name": np.concatenate([each.means.groups for each in tested]),
        "count": count.astype(np.int64),
        "n": n.astype(np.int64),
        "mean": mean,
        "se": se,
    }
