"""The report's figures of loci and pairs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

from whinter_cli.arrays import Floats
from whinter_cli.report.figures import Table, new_axes, plain_label

#: Colour, marker and area by verdict, with the most important drawn last. None is an untested term.
STYLES = {
    None: ("0.45", "o", 22),
    "untestable": ("0.8", "x", 14),
    "none": ("0.7", "o", 12),
    "single_snp": ("#e69f00", "o", 14),
    "proxy": ("#56b4e9", "o", 30),
    "linked": ("#cc79a7", "s", 70),
    "interaction": ("#c1272d", "o", 90),
}
GENOTYPE_COLOURS = ("#0072b2", "#e69f00", "#009e73")
MOST_LABELS, MOST_NAMED = 48, 8


class Genome:
    """Lays the chromosomes end to end. A SNP with no position is at the start of its own."""

    def __init__(self, extents: list[dict[str, Any]]):
        self._extents = extents
        self._lengths = np.array([max(each["last"] - each["first"], 1) for each in extents], float)
        self.edges = np.concatenate([[0], np.cumsum(self._lengths)])
        starts = zip(extents, self.edges, strict=False)
        self._shifts = {each["chrom"]: edge - each["first"] for each, edge in starts}
        self.unit = "position (Mb)" if len(extents) == 1 else "chromosome"

    def places(self, table: Table, side: str = "") -> Floats:
        """NaN where there is no SNP."""
        sites = zip(table[f"chrom{side}"], table[f"pos{side}"], strict=True)
        # A chromosome called NA reads back from a TSV as a missing value.
        return np.array(
            [
                np.nan if pos is None else self._shifts[chrom or "NA"] + max(pos, 0)
                for chrom, pos in sites
            ]
        )

    def label(self, axis: Axis) -> None:
        if len(self._extents) == 1:
            first = self._extents[0]["first"]
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{(value + first) / 1e6:.3g}"))
            return
        shown = np.flatnonzero(self._lengths >= self.edges[-1] / 200)[:MOST_LABELS]
        names = [plain_label(self._extents[at]["chrom"], 10) for at in shown]
        axis.set_ticks(self.edges[shown] + self._lengths[shown] / 2, names, fontsize=7)
        axis.set_ticks(self.edges[shown], minor=True)
        axis.grid(which="minor", color="0.92")


def _heights(p: list[float]) -> Floats:
    return -np.log10(np.maximum(p, 1e-300))


def manhattan(singles: Table, loci: Table, threshold: float, genome: Genome) -> Axes:
    axes = new_axes(genome.unit, "-log10 p")
    x, heights = genome.places(loci), _heights(loci["p"])
    axes.scatter(
        genome.places(singles), _heights(singles["p"]), 5, "0.72", linewidths=0, label="SNP alone"
    )
    axes.vlines(x, 0, heights, "#0072b2", linewidth=0.8)
    axes.scatter(x, heights, 28, "#0072b2", zorder=3, label="locus, given the others")
    for at in np.argsort(-heights, kind="stable")[:MOST_NAMED]:
        offset = {"xytext": (3, 3), "textcoords": "offset points"}
        axes.annotate(plain_label(loci["snp"][at], 20), (x[at], heights[at]), fontsize=7, **offset)  # type: ignore[arg-type]
    axes.axhline(
        -np.log10(threshold), color="0.3", linestyle="--", linewidth=0.8, label="threshold"
    )
    genome.label(axes.xaxis)
    axes.set(xlim=genome.edges[[0, -1]], axisbelow=True)
    axes.set_ylim(bottom=0)
    axes.figure.legend(frameon=False, fontsize=8, loc="outside upper center", ncols=3)
    return axes


def pair_map(terms: Table, genome: Genome) -> Axes:
    """Each pair at its two positions, and each single SNP on the diagonal."""
    axes = new_axes(f"first SNP, {genome.unit}", f"second SNP, {genome.unit}")
    first, second = genome.places(terms, "1"), genome.places(terms, "2")
    x, y, is_single = np.fmin(first, second), np.fmax(first, second), np.isnan(second)
    verdicts = np.array(terms.get("verdict", [None] * len(x)), object)
    layers = [(is_single, "single-SNP term", ("#0072b2", "D", 18))]
    layers += [
        (~is_single & (verdicts == name), name or "pair", own) for name, own in STYLES.items()
    ]
    for chosen, name, (colour, marker, area) in layers:
        if chosen.any():
            style = {"marker": marker, "linewidths": 0.6 * (marker == "x"), "clip_on": False}
            axes.scatter(x[chosen], y[chosen], area, colour, alpha=0.85, label=name, **style)  # type: ignore[arg-type]
    ends = genome.edges[[0, -1]]
    axes.plot(ends, ends, color="0.8", linewidth=0.8, zorder=0)
    genome.label(axes.xaxis)
    genome.label(axes.yaxis)
    axes.set(xlim=ends, ylim=ends, axisbelow=True)
    if len(x):
        axes.legend(frameon=False, loc="lower right", reverse=True)
    return axes


def genotype_plot(pair: dict[str, Any], means: Table, trait: str) -> Axes:
    """The trait by the two genotypes, with 95% intervals and each group's size."""
    first, second = (
        f"{plain_label(pair[f'allele{s}'], 8)} at {plain_label(pair[f'snp{s}'])}" for s in "12"
    )
    axes = new_axes(f"copies of {first}", plain_label(trait), (4.4, 3.6))
    cells = np.array(
        [means[name] for name in ("index1", "index2", "count1", "count2", "n", "mean", "se")], float
    )
    cells = cells[2:, (cells[0] == pair["index1"]) & (cells[1] == pair["index2"])]
    for copies, colour in enumerate(GENOTYPE_COLOURS):
        x, _, sizes, mean, se = cells[:, cells[1] == copies]
        if len(x):
            x = x + 0.2 * (copies - 1)
            axes.errorbar(
                x, mean, 1.96 * se, color=colour, marker="o", markersize=4, label=str(copies)
            )
        for place, size in zip(x, sizes, strict=True):
            style = {
                "color": colour,
                "fontsize": 7,
                "ha": "center",
                "transform": axes.get_xaxis_transform(),
            }
            axes.text(place, 0.015, f"{size:.0f}", rotation=90 * (cells[2].max() >= 1000), **style)  # type: ignore[arg-type]
    axes.set(xticks=[0, 1, 2], xlim=(-0.45, 2.45))
    axes.margins(y=0.2)
    axes.figure.legend(
        title=f"copies of {second}", frameon=False, loc="outside upper center", ncols=3
    )
    return axes
