"""The report's figures of the path, and what all its figures share."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from whinter_cli.io.escaping import escape_message

Lists = dict[str, list[Any]]
PAIR = "#0072b2"
MAIN = "#e69f00"


def new_axes(x_label: str, y_label: str, size: tuple[float, float] = (5.6, 4.2)) -> Axes:
    axes = Figure(figsize=size, layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def legend_above(axes: Axes, columns: int, **style: Any) -> None:
    axes.figure.legend(frameon=False, loc="outside upper center", ncols=columns, **style)


def rows_of(table: Lists) -> list[dict[str, Any]]:
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def take(table: Lists, rows: list[int]) -> Lists:
    return {name: [column[row] for row in rows] for name, column in table.items()}


def plain_label(name: str | None, width: int = 30) -> str:
    """A user's name, which matplotlib must not read as mathematics. NA reads back as None."""
    return escape_message(name or "NA")[:width].replace("$", r"\$")


def lambda_axis(axes: Axes) -> None:
    """Falling lambda on a log scale, with plain numbers."""
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.invert_xaxis()


def _mark_selected(axes: Axes, path: Lists) -> None:
    selected = path["lambda"][path["selected"].index(1)]
    axes.axvline(selected, color="0.3", linestyle="--", linewidth=1, label="selected")
    if len(path["lambda"]) == 1:
        axes.set_xlim(selected / 2, selected * 2)
    lambda_axis(axes)
    axes.legend(frameon=False)


def coefficient_path(path: Lists, coefficients: Lists) -> Axes:
    axes = new_axes("lambda", "coefficient")
    lines: dict[tuple[Any, ...], np.ndarray] = defaultdict(lambda: np.zeros(len(path["step"])))
    # Older models have no codings, and one feature for each SNP.
    names = [name for name in ("index1", "index2", "coding1", "coding2") if name in coefficients]
    columns = (coefficients[name] for name in ("step", "coefficient", *names))
    for step, weight, *term in zip(*columns, strict=True):
        lines[tuple(term)][int(step)] = weight
    for (_, second, *_), weights in lines.items():
        colour = MAIN if second is None else PAIR
        axes.plot(path["lambda"], weights, color=colour, linewidth=0.9, alpha=0.8)
    axes.plot([], [], color=PAIR, label="pair")
    axes.plot([], [], color=MAIN, label="single SNP")
    _mark_selected(axes, path)
    return axes


def validation_curve(path: Lists) -> Axes:
    axes = new_axes("lambda", "held-out loss per sample, with its standard error")
    errors = [error or 0.0 for error in path["cv_se"]]
    style: dict[str, Any] = {"color": PAIR, "ecolor": "0.75", "marker": "o", "markersize": 3}
    axes.errorbar(path["lambda"], path["cv_loss"], errors, **style)
    _mark_selected(axes, path)
    return axes


def principal_components(samples: Lists) -> Axes:
    second = "PC2" if "PC2" in samples else "y"
    axes = new_axes("PC1", second)
    points = axes.scatter(samples["PC1"], samples[second], 10, samples["y"], linewidths=0)
    axes.figure.colorbar(points, label="trait")
    return axes
