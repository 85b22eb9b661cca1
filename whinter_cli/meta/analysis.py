"""`whinter meta`: from the cohorts' result folders to one table, with no genotypes."""

from pathlib import Path
from typing import Any

import numpy as np

from whinter_cli.analysis.tables.findings import quantiles
from whinter_cli.arrays import Floats
from whinter_cli.association.pair.null_pairs import MEDIAN_CHI2
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.destination import destination
from whinter_cli.io.results.manifest import GXE, META
from whinter_cli.io.results.result import Result
from whinter_cli.meta import tables
from whinter_cli.meta.cohorts import Cohort
from whinter_cli.meta.combining import Scores
from whinter_cli.meta.consortium import Consortium
from whinter_cli.meta.exposures import judge_exposures
from whinter_cli.meta.first_round import FirstRound
from whinter_cli.meta.pairs import find_tiers, judge_pairs
from whinter_cli.runtime.progress import counted
from whinter_cli.settings.analysis import RunOptions
from whinter_cli.settings.tools import MetaOptions


def combine_trait(
    cohorts: list[Cohort],
    options: MetaOptions,
    out: Path | None,
    run: RunOptions,
    command: str,
    wanted_in: Path | None,
) -> Result:
    """`wanted_in` is the folder whose table of wanted pairs the summary names."""
    is_gxe = cohorts[0].result.kind == GXE
    name = "exposures" if is_gxe else "pairs"
    names = [name, "loci", "cohorts", "checks"] + ["wanted"] * (not is_gxe)
    with destination(out, META, names, run) as target:
        consortium = Consortium.of(cohorts, options)
        found: dict[str, Columns] = {}
        advice = []
        if is_gxe:
            judged, loci = judge_exposures(consortium)
            factors = judged.tests[:1]
            unselected = judged.figures["z"]
        else:
            tiers = find_tiers(consortium)
            judged = judge_pairs(consortium, tiers)
            loci = tiers.table
            factors = tiers.factors
            first_round = FirstRound(consortium, tiers, judged)
            found["wanted"] = first_round.wanted()
            advice = first_round.advice(
                wanted_in / f"wanted.{run.format}" if wanted_in else "wanted"
            )
            unselected = _common_pairs(consortium)
        found |= {name: tables.terms_table(consortium.aligned, judged), "loci": loci}
        found["cohorts"] = tables.cohorts_table(consortium, judged)
        samples = int(consortium.sizes.sum())
        opening = f"Combined {counted(len(cohorts), 'cohort')} with {samples:,} samples"
        summary = [f"{opening}, at a family-wise error of {options.alpha:g}."]
        summary += tables.summary_lines(consortium, judged) + advice
        found["checks"] = consortium.checks.table()
        details = {
            "command": command,
            "options": vars(options) | {"format": run.format},
            "trait": cohorts[0].about["trait"],
            "family": cohorts[0].family,
            "samples": {"kept": samples},
            "cohorts": list(map(_described, cohorts)),
            "tests": float(factors[0]),
            "summary": summary,
            "evidence": _facts(consortium, factors, unselected) | {"is_final": not advice},
        }
        return target.receive(Result(META, details, {each: found[each] for each in names}))


def _common_pairs(consortium: Consortium) -> Floats:
    """Their combined z. A pair that a cohort picked for its size would be no fair sample."""
    if (z := consortium.common_pairs) is None:
        return np.zeros(0)
    return np.abs(Scores(z, np.sqrt(consortium.sizes), consortium.correlations).z)


def _described(cohort: Cohort) -> dict[str, Any]:
    counts = {name: n for name, n in cohort.about["samples"].items() if name in ("cases", "events")}
    adjusted = {"covariates": cohort.about["covariates"], "pcs": len(cohort.facts.get("pcs", ()))}
    chosen = {name: cohort.options.get(name) for name in ("strata", "entry", "mixed")}
    given = cohort.options.get("condition")
    chosen["conditioned"] = cohort.about.get("conditioned", [given] * bool(given))
    return {"folder": cohort.name, "samples": cohort.samples} | counts | adjusted | chosen


def _facts(consortium: Consortium, factors: Floats, unselected: Floats) -> dict[str, Any]:
    cohorts = consortium.cohorts
    facts = {
        "tier_factors": factors.tolist(),
        "linked_kb": consortium.distance / 1000,
        "rounds": 1 + any("second_round" in cohort.facts for cohort in cohorts),
        "shares_scores": consortium.shares_scores,
        "has_overlap": bool(np.triu(consortium.correlations, 1).any()),
        "pairs_searched": max(cohort.about.get("pairs_searched", 0) for cohort in cohorts),
        "rank_normal": cohorts[0].options["rank_normal"],
    }
    if len(z := unselected[~np.isnan(unselected)]):
        facts |= {"quantiles": quantiles(z), "lambda": float(np.median(z**2) / MEDIAN_CHI2)}
    return facts
