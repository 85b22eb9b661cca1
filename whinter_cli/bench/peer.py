"""Speaks the input and output formats of the WHInter authors' program."""

import re
from pathlib import Path

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.bench.baselines import Trace
from whinter_cli.bench.child import Timing
from whinter_cli.bench.methods import ratios
from whinter_cli.bench.workloads import Workload
from whinter_cli.errors import WhinterError
from whinter_cli.packed.bits import unpack_bits


def peer_command(binary: Path, workload: Workload, steps: int, scratch: Path) -> list[str]:
    """Write its input, and ask for exactly our lambdas, since it counts terms differently."""
    features = workload.features
    data = scratch / "peer.tsv"
    entries = np.array([f"{number}:1" for number in range(1, len(features) + 1)], object)
    with open(data, "w") as handle:
        for word in range(features.bits.shape[2]):
            values = workload.y[64 * word : 64 * (word + 1)].tolist()
            rows = unpack_bits(features.bits[:, 0, word : word + 1], len(values)).T
            for value, row in zip(values, rows, strict=True):
                handle.write(" ".join([repr(value), *entries[row > 0]]) + "\n")
    grid = ["-nlambda", str(steps), "-lambdaMinRatio", repr(float(ratios(steps)[-1]))]
    options = [*grid, "-maxSelectedFeatures", "1000000", "-pathResults", f"{scratch}/"]
    return [str(binary.absolute()), *options, str(data)]


def peer_timing(output: str, workload: Workload, steps: int, scratch: Path) -> Timing:
    """Its own clock for the solver, which leaves out reading the input."""

    def lines(kind: str) -> list[str]:
        return next(scratch.glob(f"*_{kind}.csv")).read_text().splitlines()

    try:
        lambdas = float(re.findall(r"lambda_max = (\S+)", output)[0]) * ratios(steps)
        names, *rows = map(str.split, lines("stats"))
        times = [float(row[names.index("time")]) for row in rows]
        opened = [float(row[names.index("n_branch_opened1")]) for row in rows]
        seconds = (float(lines("preproc")[-1]) + sum(times)) / 1000
        model = np.array([line.split(",") for line in lines("model")], float).reshape(-1, 5)
        # The objective that it prints can be a round old, so it is worked out from the weights.
        objectives = [
            _objective(workload, model[model[:, 0] == step - 1], penalty)
            for step, penalty in enumerate(lambdas)
        ]
    except (IndexError, ValueError, StopIteration):
        raise WhinterError(
            "--peer: its output is not that of the authors' train_WHInter."
        ) from None
    trace = Trace(lambdas.tolist(), objectives, [len(workload.features), *map(int, opened)])
    return Timing(trace, seconds)


def _objective(workload: Workload, rows: Floats, penalty: float) -> float:
    """From rows of step, lambda, two feature numbers and a weight."""
    terms = workload.features.term_values(rows[:, 2:4].astype(np.int64))
    residual = workload.y - rows[:, 4] @ terms
    return float(residual.var() * len(residual) / 2 + penalty * np.abs(rows[:, 4]).sum())
