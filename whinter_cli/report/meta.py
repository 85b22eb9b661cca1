"""One HTML page about a meta-analysis, with a forest plot of each finding."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from whinter_cli.io.results.result import ResultFolder
from whinter_cli.report import html
from whinter_cli.report.figures import PAIR, new_axes, plain_label, rows_of, take

MOST_ROWS = 500
METHOD = (
    "The cohorts' effects were aligned to one allele and combined by their inverse variances, under"
    " a fixed-effect model. The column i2 is the share of their spread that is beyond chance, and p"
    " heterogeneity is that of Cochran's Q. An incomplete pair was not listed by every cohort that"
    " could test it, so its figures are overstated and it needs a second round."
)


def render(folder: ResultFolder) -> str:
    about = folder.manifest
    table = folder.table("pairs") or folder.table("exposures")
    rows = rows_of(folder.table("cohorts"))
    size = len(about["cohorts"]) + 1
    plots = []
    for at in range(0, len(rows), size):
        caption = f"Forest plot of {rows[at]['name']}, with 95% intervals."
        plots.append(html.figure(_forest(rows[at : at + size]), caption))
    cohorts = {name: [each[name] for each in about["cohorts"]] for name in ("folder", "samples")}
    parts = [
        html.findings(about["summary"]),
        html.group("panels", plots),
        "<h2>The best rows</h2>",
        html.browser(take(table, list(range(min(len(table["verdict"]), MOST_ROWS))))),
        "<h2>Methods</h2>",
        html.paragraph(METHOD),
        html.group("wide", [html.table(cohorts)]),
        html.provenance(about),
    ]
    return html.document(f"whinter: {about['trait']} across cohorts", parts)


def _forest(rows: list[dict[str, Any]]) -> Axes:
    axes = new_axes("effect", "", (4.4, 1.2 + 0.3 * len(rows)))
    effect, se = np.array([[row["effect"], row["se"]] for row in rows], float).T
    heights = np.arange(len(rows))
    axes.axvline(0, color="0.6", linewidth=0.8)
    for part, marker, colour in ((slice(-1), "s", "0.3"), (slice(-1, None), "D", PAIR)):
        axes.errorbar(effect[part], heights[part], xerr=1.96 * se[part], fmt=marker, color=colour)
    axes.set_yticks(heights, [plain_label((row["folder"] or "NA")[-24:]) for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    return axes
