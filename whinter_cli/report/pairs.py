"""The report's figures of pairs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from whinter_cli.report.figures import Lists, legend_above, new_axes, plain_label
from whinter_cli.report.genome import GenomeAxis

#: Colour, marker and area by verdict, with the most important drawn last. None is an untested term.
STYLES = {
    None: ("0.45", "o", 22),
    "untestable": ("0.8", "x", 14),
    "none": ("0.7", "o", 12),
    "single_snp": ("#e69f00", "o", 14),
    "proxy": ("#56b4e9", "o", 14),
    "opposite": ("0.2", "v", 45),
    "scale": ("#009e73", "^", 45),
    "linked": ("#cc79a7", "s", 45),
    "interaction": ("#c1272d", "o", 55),
}
GENOTYPE_COLOURS = ("#0072b2", "#e69f00", "#009e73")


def pair_map(terms: Lists, genome: GenomeAxis) -> Axes:
    """Each pair at its two positions, and each single SNP on the diagonal."""
    axes = new_axes(f"first SNP, {genome.unit}", f"second SNP, {genome.unit}")
    first = genome.places(terms, "1")
    second = genome.places(terms, "2")
    x = np.fmin(first, second)
    y = np.fmax(first, second)
    is_single = np.isnan(second)
    verdicts = np.array(terms.get("verdict", [None] * len(x)), object)
    layers = [(is_single, "single-SNP term", ("#0072b2", "D", 18))]
    for verdict, look in STYLES.items():
        layers.append((~is_single & (verdicts == verdict), verdict or "pair", look))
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


def genotype_plot(pair: dict[str, Any], means: Lists, trait: str) -> Axes:
    """The trait by the two genotypes, with 95% intervals and each group's size."""
    first, second = (
        f"{plain_label(pair[f'allele{s}'], 8)} at {plain_label(pair[f'snp{s}'])}" for s in "12"
    )
    axes = new_axes(f"copies of {first}", plain_label(trait), (4.4, 3.6))
    names = ("index1", "index2", "count1", "count2", "n", "mean", "se")
    cells = np.array([means[name] for name in names], float)
    cells = cells[2:, (cells[0] == pair["index1"]) & (cells[1] == pair["index2"])]
    foot = axes.get_xaxis_transform()
    at_foot: dict[str, Any] = {"transform": foot, "ha": "center", "fontsize": 7}
    rotation = 90 * (cells[2].max(initial=0) >= 1000)
    for copies, colour in enumerate(GENOTYPE_COLOURS):
        x, _, sizes, mean, se = cells[:, cells[1] == copies]
        x = x + 0.2 * (copies - 1)
        if len(x):
            label = str(copies)
            axes.errorbar(x, mean, 1.96 * se, color=colour, marker="o", markersize=4, label=label)
        for place, size in zip(x, sizes, strict=True):
            axes.text(place, 0.015, f"{size:.0f}", rotation=rotation, color=colour, **at_foot)
    axes.set(xticks=[0, 1, 2], xlim=(-0.45, 2.45))
    axes.margins(y=0.2)
    legend_above(axes, 3, title=f"copies of {second}")
    return axes
