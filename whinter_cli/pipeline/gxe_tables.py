"""Turns the tests of SNPs against exposures into tables, and into plain lines."""

from typing import Any

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.support import group_means
from whinter_cli.inference.exposure_search import (
    Slopes,
)
from whinter_cli.inference.multiplicity import q_values
from whinter_cli.inference.tails import neglog10_p, p_of
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.pipeline.findings import MOST_DRAWN, MOST_NAMED, loci_table
from whinter_cli.pipeline.terms import term_name
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.analysis import EvidenceOptions
from whinter_cli.study.exposures import StudyExposure


def exposures_table(
    exposures: list[StudyExposure],
    slopes: tuple[Slopes, ...],
    snps: KeptSnps,
    tests: float,
    options: EvidenceOptions,
) -> Columns:
    rows, verdict, lead = (
        np.concatenate([getattr(own, name) for own in slopes])
        for name in ("rows", "verdict", "lead")
    )
    order = np.argsort(-rows["z"], kind="stable")
    rows, verdict, lead = rows[order], verdict[order], lead[order]
    owners, places = np.divmod(order, len(snps))
    own, p, leads = snps[places], p_of(rows["z"]), np.full(len(order), None)
    for snp in np.unique(lead[lead >= 0]).tolist():
        leads[lead == snp] = term_name([snp], snps)
    table: Columns = {
        "exposure": np.array([each.name for each in exposures], object)[owners],
        "index": own.index,
        **{name: getattr(own.variants, name) for name in ("snp", "chrom", "pos", "allele")},
        **{name: rows[name] for name in ("effect", "se", "df")},
        "p": p,
        "p_adjusted": np.minimum(p * tests, 1.0),
        "verdict": verdict,
        "lead": leads,
        "neglog10_p": neglog10_p(rows["z"]),
    }
    if options.fdr:
        table["q"] = q_values(p * tests, np.flatnonzero(verdict == "interaction"))
    return table


def _leads(slopes: Slopes) -> Ints:
    leads = np.flatnonzero(slopes.verdict == "interaction")
    return leads[np.argsort(-slopes.rows["z"][leads], kind="stable")]


def summary_lines(
    exposures: list[StudyExposure],
    slopes: tuple[Slopes, ...],
    snps: KeptSnps,
    tests: float,
    options: EvidenceOptions,
) -> list[str]:
    lines = [f"Tested {counted(len(snps), 'SNP')} against {counted(len(exposures), 'exposure')}."]
    for exposure, own in zip(exposures, slopes, strict=True):
        leads = _leads(own)
        adjusted = np.minimum(p_of(own.rows["z"][leads]) * tests, 1)
        named = [
            f"{term_name([snp], snps)} (adjusted p {p:.1e})"
            for snp, p in zip(leads.tolist(), adjusted, strict=True)
        ]
        if named:
            lines.append(
                f"{exposure.name} changes the effect of {counted(len(named), 'SNP')}:"
                f" {listed(named, MOST_NAMED, None)}."
            )
        else:
            lines.append(f"No SNP's effect changes with {exposure.name}, at {options.error_rate}.")
    return lines


def loci_by_exposure(
    exposures: list[StudyExposure], slopes: tuple[Slopes, ...], snps: KeptSnps
) -> Columns:
    parts = [loci_table(own.loci, snps) for own in slopes]
    names = np.repeat(
        np.array([each.name for each in exposures], object), [len(own.loci.snps) for own in slopes]
    )
    return {"exposure": names} | {
        name: [cell for own in parts for cell in own[name]] for name in parts[0]
    }


def means_table(
    exposures: list[StudyExposure],
    slopes: tuple[Slopes, ...],
    adjusted: tuple[Floats, ...],
    dataset: Dataset,
) -> Columns:
    rows: list[tuple[Any, ...]] = []
    for exposure, own, trait in zip(exposures, slopes, adjusted, strict=True):
        groups, names = exposure.drawn_groups()
        for snp in _leads(own)[:MOST_DRAWN]:
            for group, count, *figures in group_means(
                groups, dataset.genotypes[snp : snp + 1].calls()[0], trait
            ):
                rows.append((exposure.name, dataset.snps.index[snp], names[group], count, *figures))
    headings = ("exposure", "index", "name", "count", "n", "mean", "se")
    return {name: [row[at] for row in rows] for at, name in enumerate(headings)}
