"""The report's figures of any table with a row for each SNP and its p."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from whinter_cli.arrays import Floats
from whinter_cli.report.figures import PAIR, Lists, new_axes, plain_label, take
from whinter_cli.report.genome import GenomeAxis

GREYS = np.array(["0.5", "0.72"])
MOST_NAMED = 10
MOST_POINTS = 25_000
#: Names closer than this share of the axis, and of its height, would overlap.
NAME_WIDTH = 0.09
NAME_HEIGHT = 0.13


def heights(table: Lists) -> Floats:
    """-log10 p, and NaN for no p. Older folders have only p, which can underflow."""
    if "neglog10_p" in table:
        return np.array(table["neglog10_p"], float)
    return -np.log10(np.maximum(np.array(table["p"], float), 1e-300))


def manhattan(
    axes: Axes, genome: GenomeAxis, points: Lists, marked: Lists, threshold: float
) -> None:
    """Grey `points`, the rows `marked` with their names, and a line at the p `threshold`.

    An empty table or a threshold of 0 draws nothing.
    """
    if points:
        points = _thinned(points)
        colours = GREYS[np.array(genome.numbers(points), int) % 2]
        axes.scatter(genome.places(points), heights(points), 6, colours, linewidths=0)
    if threshold:
        axes.axhline(-np.log10(threshold), color="0.3", linestyle="--", linewidth=0.8)
    if marked.get("snp"):
        _mark(axes, genome, marked)
    genome.label(axes.xaxis)
    axes.set(xlim=genome.edges[[0, -1]], ylim=(0, 1.12 * axes.get_ylim()[1]), axisbelow=True)


def _thinned(points: Lists) -> Lists:
    """The strongest SNP of each stretch is enough for a plot."""
    sizes = np.nan_to_num(heights(points))
    width = -(-len(sizes) // MOST_POINTS)
    stretches = np.pad(sizes, (0, -len(sizes) % width), constant_values=-1).reshape(-1, width)
    return take(points, (stretches.argmax(axis=1) + width * np.arange(len(stretches))).tolist())


def _mark(axes: Axes, genome: GenomeAxis, marked: Lists) -> None:
    x = genome.places(marked)
    y = heights(marked)
    room = NAME_WIDTH * np.ptp(genome.edges)
    axes.vlines(x, 0, y, PAIR, linewidth=0.8)
    axes.scatter(x, y, 24, PAIR, zorder=3, clip_on=False)
    named: list[int] = []
    for at in np.argsort(-y, kind="stable")[:MOST_NAMED].tolist():
        is_near = np.abs(x[named] - x[at]) < room
        is_level = np.abs(y[named] - y[at]) < NAME_HEIGHT * y.max()
        if not np.any(is_near & is_level):
            named.append(at)
            name = plain_label(marked["snp"][at], 20)
            side = "right" if x[at] > genome.edges[-1] - room else "left"
            axes.annotate(
                name, (x[at], y[at]), (0, 4), textcoords="offset points", ha=side, fontsize=7
            )


def loci_over_snps(genome: GenomeAxis, singles: Lists, loci: Lists, threshold: float) -> Axes:
    """The two have p from different models, so neither is drawn on the other's scale."""
    upper, lower = Figure(figsize=(11.5, 4.4), layout="constrained").subplots(2, sharex=True)
    manhattan(upper, genome, {}, loci, threshold)
    manhattan(lower, genome, singles, {}, 0)
    for axes, what in ((upper, "loci"), (lower, "each SNP alone")):
        axes.set_ylabel(f"{what}\n-log10 p")
        axes.spines[["top", "right"]].set_visible(False)
    if not loci["snp"]:
        upper.set_ylim(top=-1.5 * np.log10(threshold))
        upper.text(0.5, 0.3, "no loci", color="0.4", ha="center", transform=upper.transAxes)
    lower.set_xlabel(genome.unit)
    return lower


def qq_plot(expected: list[float], observed: list[float]) -> Axes:
    """Quantiles of -log10 p, against those of chance alone."""
    axes = new_axes("expected -log10 p", "observed -log10 p")
    axes.plot([0, max(expected)], [0, max(expected)], color="0.3", linestyle="--", linewidth=0.8)
    axes.scatter(expected, observed, 10, PAIR, linewidths=0)
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    return axes
