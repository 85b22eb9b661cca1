"""One HTML page about SNPs that were tested against exposures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from whinter_cli.io.results.result import ResultFolder
from whinter_cli.report import html, page, single_snps
from whinter_cli.report.figures import Lists, legend_above, new_axes, plain_label, rows_of, take
from whinter_cli.report.genome import GenomeAxis
from whinter_cli.report.scale import curve_figure
from whinter_cli.settings.analysis import SIGNIFICANT

#: The table's rows on the page, and the best and the other SNPs in a Manhattan plot.
MOST_ROWS = 500
MOST_POINTS = 20_000
#: With four markers and lines, these tell twenty groups apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#333333")
VERDICTS = (
    "In an interaction, the SNP's effect changes with the exposure, and this is significant"
    " after correcting for all SNPs and exposures."
    " A scale row is as significant, but a monotone curve of the summed effects explains it."
    " A proxy tags the SNP in lead. The verdict none means that there is no evidence, and"
    " untestable that the exposure's groups have too few carriers. The column effect is the"
    " change in the allele's effect for one unit of the exposure, or from its first label to its"
    " second."
)


def render(folder: ResultFolder) -> str:
    about = folder.manifest
    table = folder.table("exposures")
    means = rows_of(folder.table("exposure_means"))
    parts = []
    for name, quantiles in about["evidence"]["quantiles"].items():
        # An exposure called NA reads back from a TSV as a missing value.
        rows = [at for at, exposure in enumerate(table["exposure"]) if (exposure or "NA") == name]
        points = take(table, rows[:MOST_POINTS] + rows[MOST_POINTS :: len(rows) // MOST_POINTS + 1])
        found = take(table, [at for at in rows if table["verdict"][at] in SIGNIFICANT])
        genome = GenomeAxis(about["genome"], points)
        axes = new_axes(genome.unit, "-log10 p", (11.5, 3.4))
        single_snps.manhattan(axes, genome, points, found, about["evidence"]["threshold"])
        drawn = [html.figure(single_snps.qq_plot(**quantiles), "QQ plot of all SNPs tested.")]
        drawn.append(curve_figure(about["evidence"].get("curves", {}).get(name), about))
        for row in rows_of(found):
            term = (row["exposure"], row["index"])
            if chosen := [cell for cell in means if (cell["exposure"], cell["index"]) == term]:
                caption = (
                    f"{row['snp']} by {name}: adjusted p {row['p_adjusted']:.2g}. Means are"
                    " adjusted for the other covariates, with 95% intervals."
                )
                drawn.append(html.figure(_means_plot(row, chosen, name, about), caption))
        parts += [
            f"<h2>{html.text(name)}</h2>",
            html.figure(axes, f"Manhattan plot of the change in each SNP's effect with {name}."),
            html.group("panels", drawn),
        ]
    best: Lists = {name: column[:MOST_ROWS] for name, column in table.items() if name != "index"}
    parts += ["<h2>The best SNPs</h2>", html.paragraph(VERDICTS), html.browser(best)]
    return page.framed(folder, parts)


def _means_plot(
    row: dict[str, Any], cells: list[dict[str, Any]], exposure: str, about: dict[str, Any]
) -> Axes:
    groups = list(dict.fromkeys(cell["name"] for cell in cells))
    trait = "share of cases" if about["family"] == "binomial" else about["trait"]
    allele = f"{plain_label(row['allele'], 8)} at {plain_label(row['snp'])}"
    axes = new_axes(f"copies of {allele}", plain_label(trait), (4.4, 3.6 + 0.06 * len(groups)))
    for at, group in enumerate(groups):
        members = [cell for cell in cells if cell["name"] == group]
        figures = [[cell["count"], cell["mean"], cell["se"]] for cell in members]
        copies, mean, se = np.array(figures, float).T
        shift = 0.3 * (at / max(len(groups) - 1, 1) - 0.5)
        turn, colour = divmod(at, len(COLOURS))
        style: dict[str, Any] = {"color": COLOURS[colour], "markersize": 4}
        style |= {"marker": "os^D"[turn % 4], "linestyle": ("-", "--", ":", "-.")[turn % 4]}
        # A label that starts with an underscore would be left out of the legend.
        axes.errorbar(copies + shift, mean, 1.96 * se, label=f" {plain_label(group, 20)}", **style)
    axes.set(xticks=[0, 1, 2], xlim=(-0.45, 2.45))
    columns = min(len(groups), 2 if len(groups) < 5 else 4)
    legend_above(axes, columns, title=plain_label(exposure), fontsize=8)
    return axes
