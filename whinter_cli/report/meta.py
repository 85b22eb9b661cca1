"""One HTML page about a meta-analysis, with a forest plot of each finding."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from whinter_cli.io.results.result import ResultFolder
from whinter_cli.report import html, methods, page, single_snps
from whinter_cli.report.figures import PAIR, new_axes, plain_label, rows_of, take
from whinter_cli.runtime.progress import counted
from whinter_cli.settings.analysis import SIGNIFICANT

MOST_ROWS = 500
DETAILS = ["allele1", "other_allele1", "allele2", "other_allele2", "coding1", "coding2", "p", "se"]
DETAILS += ["p_alone", "effect_per_allele", "neglog10_p", "tier", "other_allele", "covariance"]
HETEROGENEITY = (
    "The column i2 is the share of the cohorts' spread that is beyond chance, and p heterogeneity"
    " is that of Cochran's Q."
)
INCOMPLETE = (
    " An incomplete pair was not listed by every cohort that could test it, so its figures are"
    " overstated and it needs a second round."
)
SCALES = {"binomial": "log odds ratio", "cox": "log hazard ratio"}


def render(folder: ResultFolder) -> str:
    about = folder.manifest
    table = folder.table("pairs") or folder.table("exposures")
    best = take(table, list(range(min(len(table["verdict"]), MOST_ROWS))))
    parts = [html.findings(about["summary"]), *methods.warnings(folder)]
    parts.append(html.group("panels", [*_forest_plots(folder, table), *_qq_plot(about, table)]))
    if "exposure" not in best:
        best = page.with_patterns(best)
    legend = HETEROGENEITY + INCOMPLETE * ("incomplete" in best["verdict"])
    parts += ["<h2>The best rows</h2>", html.paragraph(legend), html.browser(best, DETAILS)]
    if (loci := folder.table("loci")).get("snp"):
        parts += ["<h2>Loci</h2>", html.browser(loci)]
    if checks := folder.table("checks"):
        order = sorted(range(len(checks["status"])), key=lambda at: checks["status"][at] == "ok")
        del checks["value"]
        parts += ["<h2>Checks of the cohorts</h2>", html.browser(take(checks, order))]
    names = [
        name for name in ("folder", "samples", "cases", "events") if name in about["cohorts"][0]
    ]
    cohorts = {name: [each.get(name) for each in about["cohorts"]] for name in names}
    parts += [
        "<h2>Methods</h2>",
        html.paragraph(" ".join(_methods(folder, "exposure" in table)), "lead"),
        html.group("wide", [html.table(cohorts)]),
        html.provenance(about),
    ]
    return html.document(f"whinter: {about['trait']} across cohorts", parts)


def _forest_plots(folder: ResultFolder, table: dict[str, list[Any]]) -> list[str]:
    about = folder.manifest
    rows = rows_of(folder.table("cohorts"))
    size = len(about["cohorts"]) + 1
    found = [at for at, verdict in enumerate(table["verdict"]) if verdict in SIGNIFICANT]
    by_name = {_name(row): row for row in rows_of(take(table, found))}
    unit = "standard deviations" if about["options"].get("standardise") else "its own unit"
    scale = SCALES.get(about["family"], f"{plain_label(about['trait'])}, in {unit}")
    what = "effect of allele by exposure" if "exposure" in table else "effect of the pair"
    plots = []
    for at in range(0, len(rows), size):
        *own, combined = rows[at : at + size]
        if combined["effect"] is None:  # An exposure with many labels has no one effect.
            continue
        for row, cohort in zip(own, about["cohorts"], strict=True):
            row.setdefault("n_samples", cohort["samples"])
        combined.setdefault("n_samples", sum(row["n_samples"] for row in own))
        caption = f"Forest plot of {combined['name']}, with 95% intervals."
        if row := by_name.get(combined["name"], {}):
            caption += (
                f" Its verdict is {row['verdict']}, at an adjusted p of {row['p_adjusted']:.2g}."
            )
        if row.get("i2") is not None:
            caption += f" I² is {row['i2']:.0%}, and Cochran's p is {row['p_heterogeneity']:.2g}."
        plots.append(
            html.figure(_forest([*own, combined], f"{what}\n({scale})", row.get("i2")), caption)
        )
    return plots


def _name(row: dict[str, Any]) -> str:
    if "exposure" in row:
        return f"{row['snp']} by {row['exposure']}"
    return f"{row['snp1']}*{row['snp2']}"


def _forest(rows: list[dict[str, Any]], scale: str, i2: float | None) -> Axes:
    """A square's area follows the cohort's weight."""
    axes = new_axes(scale, "", (4.8, 1.5 + 0.3 * len(rows)))
    effect, se = np.array([[row["effect"], row["se"]] for row in rows], float).T
    heights = np.arange(len(rows))
    axes.axvline(0, color="0.6", linewidth=0.8)
    axes.axvline(effect[-1], color=PAIR, linewidth=0.8, linestyle=":")
    axes.errorbar(effect[:-1], heights[:-1], xerr=1.96 * se[:-1], fmt="none", color="0.3")
    areas = 8 + 50 * (np.nanmin(se[:-1]) / se[:-1]) ** 2
    axes.scatter(effect[:-1], heights[:-1], areas, "0.3", marker="s")
    across = effect[-1] + 1.96 * se[-1] * np.array([-1, 0, 1, 0])
    axes.fill(across, heights[-1] + np.array([0, 0.3, 0, -0.3]), color=PAIR)
    labels = []
    for row in rows:
        size = "not tested" if row["effect"] is None else f"n = {row['n_samples']:,}"
        labels.append(f"{plain_label((row['folder'] or 'NA')[-20:])} ({size})")
    axes.set_yticks(heights, labels, fontsize=8)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    heterogeneity = "" if i2 is None else f", I² = {i2:.0%}"
    axes.set_title(plain_label(rows[-1]["name"], 36) + heterogeneity, fontsize=9)
    return axes


def _qq_plot(about: dict[str, Any], table: dict[str, list[Any]]) -> list[str]:
    """The rows of a table of pairs were picked for their size, and so are never drawn."""
    facts = about.get("evidence", {})
    if "quantiles" not in facts:
        return []
    what = "all SNPs" if "exposure" in table else "pairs that were picked without seeing the trait"
    caption = f"QQ plot of the combined tests of {what}. Their lambda is {facts['lambda']:.2f}."
    return [html.figure(single_snps.qq_plot(**facts["quantiles"]), caption)]


def _methods(folder: ResultFolder, is_gxe: bool) -> list[str]:
    about = folder.manifest
    cohorts = about["cohorts"]
    facts = about.get("evidence", {})
    alpha = about["options"]["alpha"]
    kinds = [name for name in ("cases", "events") if all(name in each for each in cohorts)]
    counts = {name: sum(each[name] for each in cohorts) for name in kinds}
    samples = methods.sample_counts(sum(each["samples"] for each in cohorts), counts)
    terms = "SNP by exposure" if is_gxe else "pair"
    sentences = [
        f"We combined {counted(len(cohorts), 'cohort')} with {samples} in all, using whinter"
        f" {about['whinter_version']}. Each cohort tested each {terms} beside its main effects in a"
        f" {methods.MODELS[about['family']]} model."
    ]
    if counts.get("events"):
        sentences.append(methods.follow_up(cohorts[0]))
    if facts.get("rank_normal"):
        sentences.append("The trait was replaced by its normal scores in each cohort.")
    conditioned = dict.fromkeys(snp for each in cohorts for snp in each.get("conditioned", ()))
    sentences += methods.conditioning(list(conditioned))
    if facts.get("rounds") == 2:
        sentences.append(
            "There were two rounds. In the first, each cohort listed its best pairs. In the second,"
            " every cohort tested all of those that could still pass, given the combined loci."
        )
    elif facts:
        listed = "" if is_gxe else ", and a pair had a verdict only if every cohort listed it"
        sentences.append(f"There was one round{listed}.")
    scaled = " in each cohort's standard deviations," * bool(about["options"].get("standardise"))
    sentences.append(
        f"The effects were aligned to one allele and combined{scaled} by their inverse variances,"
        " under a fixed-effect model."
    )
    if facts.get("has_overlap"):
        sentences.append("The variances allowed for the correlation of the cohorts' null tests.")
    sentences.append(
        f"We controlled the family-wise error rate at {alpha:g} over the effective number of tests"
        " of the whole search."
    )
    if is_gxe:
        sentences.append(f"A SNP was significant at p below {alpha / about['tests']:.2g}.")
    else:
        loci = len(folder.table("loci").get("snp", ()))
        factors = facts.get("tier_factors", [about["tests"]])
        sentences.append(methods.pair_thresholds(alpha, factors, loci))
    if facts.get("shares_scores"):
        sentences.append(
            "From the combined scores, each finding was tested again beside its SNPs' products with"
            " the covariates, and beside a curve of the summed effects."
        )
    return sentences
