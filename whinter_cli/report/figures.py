"""The report's figures."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from whinter_cli.io.escaping import escape_message

Table = dict[str, list[Any]]
PAIR, MAIN, POSITIVE, NEGATIVE = "#0072b2", "#e69f00", "#d55e00", "#0072b2"
MOST_LABELS = 24


def new_axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(5.6, 4.2), layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def lambda_axis(axes: Axes) -> None:
    """Falling lambda on a log scale, with plain numbers."""
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.invert_xaxis()


def _mark_selected(axes: Axes, path: Table) -> None:
    selected = path["lambda"][path["selected"].index(1)]
    axes.axvline(selected, color="0.3", linestyle="--", linewidth=1, label="selected")
    lambda_axis(axes)
    axes.legend(frameon=False)


def coefficient_path(path: Table, coefficients: Table) -> Axes:
    axes = new_axes("lambda", "coefficient")
    lines: dict[tuple[Any, Any], np.ndarray] = defaultdict(lambda: np.zeros(len(path["step"])))
    for step, first, second, weight in zip(
        *(coefficients[name] for name in ("step", "index1", "index2", "coefficient")), strict=True
    ):
        lines[first, second][int(step)] = weight
    for (_, second), weights in lines.items():
        axes.plot(
            path["lambda"],
            weights,
            color=MAIN if second is None else PAIR,
            linewidth=0.9,
            alpha=0.8,
        )
    axes.plot([], [], color=PAIR, label="pair")
    axes.plot([], [], color=MAIN, label="single SNP")
    _mark_selected(axes, path)
    return axes


def validation_curve(path: Table) -> Axes:
    axes = new_axes("lambda", "held-out loss per sample, with its standard error")
    errors = [error or 0.0 for error in path["cv_se"]]
    axes.errorbar(
        path["lambda"], path["cv_loss"], errors, color=PAIR, ecolor="0.75", marker="o", markersize=3
    )
    _mark_selected(axes, path)
    return axes


def pair_map(support: Table, genome: list[dict[str, Any]]) -> Axes:
    """Each pair at its two positions, and each single SNP on the diagonal."""
    lengths = np.array([max(each["last"] - each["first"], 1) for each in genome], float)
    edges = np.concatenate([[0], np.cumsum(lengths)])
    shifts = {
        each["chrom"]: edge - each["first"] for each, edge in zip(genome, edges, strict=False)
    }
    single = len(genome) == 1
    label = "position (Mb)" if single else "chromosome"
    axes = new_axes(f"first SNP, {label}", f"second SNP, {label}")
    weights = np.array(support["coefficient"], float)
    is_pair = np.array([index is not None for index in support["index2"]], bool)

    def place(side: int, term: int) -> float:
        # A chromosome called NA reads back from a TSV as a missing value.
        return shifts[support[f"chrom{side}"][term] or "NA"] + max(support[f"pos{side}"][term], 0)

    x = np.array([place(1, term) for term in range(len(weights))])
    y = np.array([place(1 + int(pair), term) for term, pair in enumerate(is_pair)])
    sizes = 12 + 220 * np.abs(weights) / np.abs(weights).max(initial=1e-300)
    for chosen, marker in ((is_pair, "o"), (~is_pair, "D")):
        colours = np.where(weights[chosen] > 0, POSITIVE, NEGATIVE).tolist()
        axes.scatter(
            x[chosen],
            y[chosen],
            sizes[chosen],
            colours or None,
            marker=marker,
            alpha=0.7,
            linewidths=0,
            clip_on=False,
        )
    for name, colour, marker in (
        ("raises the trait", POSITIVE, "o"),
        ("lowers it", NEGATIVE, "o"),
        ("single SNP", "0.5", "D"),
    ):
        axes.scatter([], [], 30, colour, marker=marker, label=name)
    axes.plot(edges[[0, -1]], edges[[0, -1]], color="0.8", linewidth=0.8, zorder=0)
    shown = np.flatnonzero(lengths >= edges[-1] / 200)[: MOST_LABELS * 2]
    for axis in (axes.xaxis, axes.yaxis):
        if single:
            axis.set_major_formatter(
                FuncFormatter(lambda value, _: f"{(value + genome[0]['first']) / 1e6:.3g}")
            )
        else:
            names = [escape_message(genome[at]["chrom"])[:10].replace("$", r"\$") for at in shown]
            axis.set_ticks(edges[shown] + lengths[shown] / 2, names, fontsize=7)
            axis.set_ticks(edges[shown], minor=True)
    axes.grid(which="minor", color="0.92")
    axes.set(xlim=edges[[0, -1]], ylim=edges[[0, -1]], axisbelow=True)
    axes.legend(frameon=False, loc="lower right")
    return axes


def principal_components(samples: Table) -> Axes:
    second = "PC2" if "PC2" in samples else "y"
    axes = new_axes("PC1", second)
    points = axes.scatter(samples["PC1"], samples[second], 10, samples["y"], linewidths=0)
    axes.figure.colorbar(points, label="trait")
    return axes
