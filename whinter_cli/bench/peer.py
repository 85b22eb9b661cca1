"""Speaks the input and output formats of the WHInter authors' program."""

import re
from pathlib import Path

import numpy as np

from whinter_cli.bench.baselines import Trace
from whinter_cli.bench.child import Timing
from whinter_cli.bench.methods import ratios
from whinter_cli.bench.workloads import Workload
from whinter_cli.errors import WhinterError
from whinter_cli.solver.features import unpack_bits


def _scale(workload: Workload) -> float:
    """It prints nine decimals, so it gets a trait of about unit variance, scaled exactly."""
    return float(2.0 ** -np.round(np.log2(workload.y.std())))


def peer_command(binary: Path, workload: Workload, steps: int, scratch: Path) -> list[str]:
    """Write its input, and ask for exactly our lambdas, since it counts terms differently."""
    features, data = workload.features, scratch / "peer.tsv"
    entries = np.array([f"{number}:1" for number in range(1, len(features) + 1)], object)
    with open(data, "w") as handle:
        for word in range(features.bits.shape[2]):
            values = (workload.y[64 * word : 64 * (word + 1)] * _scale(workload)).tolist()
            for value, row in zip(
                values,
                unpack_bits(features.bits[:, 0, word : word + 1], len(values)).T,
                strict=True,
            ):
                handle.write(" ".join([repr(value), *entries[row > 0]]) + "\n")
    grid = ["-nlambda", str(steps), "-lambdaMinRatio", repr(float(ratios(steps)[-1]))]
    return [
        str(binary.absolute()),
        *grid,
        "-maxSelectedFeatures",
        "1000000",
        "-pathResults",
        f"{scratch}/",
        str(data),
    ]


def peer_timing(output: str, workload: Workload, steps: int, scratch: Path) -> Timing:
    """Its own clock for the solver, which leaves out reading the input."""
    scale = _scale(workload)
    try:
        top = float(re.findall(r"lambda_max = (\S+)", output)[0]) / scale
        objectives = [
            float(value) / scale**2 for value in re.findall(r"primal: ([^,]+), active", output)
        ]
        names, *rows = (
            line.split() for line in next(scratch.glob("*_stats.csv")).read_text().splitlines()
        )
        times, opened = (
            [float(row[names.index(name)]) for row in rows] for name in ("time", "n_branch_opened1")
        )
        first_pass = float(next(scratch.glob("*_preproc.csv")).read_text().split()[-1])
    except (IndexError, ValueError, StopIteration):
        raise WhinterError(
            "--peer: its output is not that of the authors' train_WHInter."
        ) from None
    null = float(workload.y.var() * len(workload.y) / 2)
    trace = Trace(
        (top * ratios(steps)).tolist(),
        [null, *objectives],
        [len(workload.features), *map(int, opened)],
    )
    return Timing(trace, (first_pass + sum(times)) / 1000)
