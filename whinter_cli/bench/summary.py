"""A benchmark's tables, and the paper's three figures."""

from io import BytesIO
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from whinter_cli.bench.baselines import Trace
from whinter_cli.bench.harness import Entry
from whinter_cli.io.results.columns import Columns
from whinter_cli.report.figures import lambda_axis

METHOD_COLUMNS = ["workload", "n", "p", "steps", "method", "threads", "status", "seconds"]
METHOD_COLUMNS += ["times_whinter", "compile_seconds", "peak_mb", "pairs_scored", "scan_rate"]
STEP_COLUMNS = ["workload", "method", "step", "lambda", "objective"]
STEP_COLUMNS += ["branches_opened", "pairs_scored"]


def _columns(rows: list[dict[str, Any]], names: list[str]) -> Columns:
    return {name: [row.get(name) for row in rows] for name in names}


def method_table(results: list[Entry]) -> Columns:
    ours = [each for each in results if each.method == "whinter"]
    base = {each.workload: each.timing.seconds for each in ours if each.timing}
    rows = []
    for each in results:
        row: dict[str, Any] = {**vars(each), "n": each.shape[0], "p": each.shape[1]}
        if timing := each.timing:
            scored = sum(timing.trace.scored) or None
            row |= {
                "steps": len(timing.trace.lambdas) - 1,
                "seconds": timing.seconds,
                "times_whinter": timing.seconds / base[each.workload],
                "compile_seconds": timing.compile_seconds,
                "peak_mb": each.peak_bytes and each.peak_bytes / 1e6,
                "pairs_scored": scored,
                "scan_rate": scored and scored * each.shape[0] / timing.seconds / 1e9,
            }
        rows.append(row)
    return _columns(rows, METHOD_COLUMNS)


def step_table(results: list[Entry]) -> Columns:
    rows = []
    for each in results:
        trace = each.timing.trace if each.timing else Trace()
        lists: dict[str, list] = {"lambda": trace.lambdas, "objective": trace.objectives}
        lists |= {"branches_opened": trace.opened, "pairs_scored": trace.scored}
        for step in range(len(trace.lambdas)):
            measured = {name: values[step] for name, values in lists.items() if values}
            rows.append({**vars(each), "step": step, **measured})
    return _columns(rows, STEP_COLUMNS)


def draw(results: list[Entry], limit: float) -> bytes:
    figure = Figure(figsize=(14, 4.4), layout="constrained")
    by_p, by_n, branches = figure.subplots(1, 3)
    names = dict.fromkeys(each.method for each in results if not each.method.endswith("-process"))
    colours = dict(zip(names, colormaps["tab10"](range(len(names))), strict=True))
    _time_against(by_p, results, 1, colours, limit)
    _time_against(by_n, results, 0, colours, limit)
    squarest = min(results, key=lambda each: max(each.shape) / min(each.shape)).workload
    for each in results:
        trace = each.timing.trace if each.timing else Trace()
        if each.workload == squarest and each.method in colours and trace.opened:
            branches.plot(trace.lambdas[1:], trace.opened[1:], color=colours[each.method])
    title = squarest.replace("$", r"\$")
    branches.set(xlabel="lambda", ylabel="branches opened at first", title=title)
    lambda_axis(branches)
    by_p.plot([], [], "^", color="0.4", label="over the limit")
    figure.legend(*by_p.get_legend_handles_labels(), loc="outside right center", frameon=False)
    image = BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return image.getvalue()


def _time_against(
    axes: Axes, results: list[Entry], varied: int, colours: dict[str, Any], limit: float
) -> None:
    """Time against one dimension, with the other at the value that has the most workloads."""
    others = [shape[1 - varied] for shape in sorted({each.shape for each in results})]
    fixed = max(others, key=others.count)
    shown = [each for each in results if each.shape[1 - varied] == fixed]
    shown.sort(key=lambda each: each.shape)
    for name, colour in colours.items():
        runs = [each for each in shown if each.method == name]
        sizes = [each.shape[varied] for each in runs if each.timing]
        seconds = [each.timing.seconds for each in runs if each.timing]
        late = [each.shape[varied] for each in runs if each.status.startswith("over")]
        axes.plot(sizes, seconds, "o-", color=colour, label=name)
        axes.plot(late, [limit] * len(late), "^", color=colour)
    title = f"{'pn'[varied]} = {fixed:,}"
    axes.set(xscale="log", yscale="log", xlabel="np"[varied], ylabel="seconds", title=title)
