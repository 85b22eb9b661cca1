"""Figures that help to judge each term of the selected model."""

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.genotypes import Genotypes, KeptSnps
from whinter_cli.solver.job import Job
from whinter_cli.solver.metrics import pearson
from whinter_cli.solver.problem import Problem, independent_columns
from whinter_cli.solver.restricted import Solution

CLOSE_BASES = 1_000_000
LINKED_R2 = 0.2
GROUPS = {
    "neither": (False, False),
    "only1": (True, False),
    "only2": (False, True),
    "both": (True, True),
}


def describe_terms(pairs: Ints, job: Job, snps: KeptSnps, genotypes: Genotypes) -> dict[str, list]:
    """One list a column, with None where a figure does not apply."""
    adjusted = Solution.null(job.problem).theta
    columns = job.features.term_values(pairs)
    chromosomes = snps.variants[pairs.ravel()].chromosomes().reshape(-1, 2)
    names = [f"{kind}_{group}" for kind in ("mean", "n") for group in GROUPS]
    table: dict[str, list] = {name: [] for name in ("distance", "r2", "flag", *names)}
    for pair, (chrom1, chrom2) in zip(pairs, chromosomes, strict=True):
        is_pair = pair[1] >= 0
        first, second = job.features.values(pair) > 0
        for group, (in_first, in_second) in GROUPS.items():
            members = adjusted[(first == in_first) & ((second & is_pair) == in_second)]
            table[f"mean_{group}"].append(float(members.mean()) if len(members) else None)
            table[f"n_{group}"].append(len(members) if is_pair or not in_second else None)
        positions = snps.variants.pos[pair]
        placed = is_pair and chrom1 == chrom2 != "0" and positions.min() > 0
        distance = int(np.ptp(positions)) if placed else None
        r2 = _linkage(genotypes[pair]) if is_pair else np.nan
        flags = ["close"] * (distance is not None and distance < CLOSE_BASES) + ["ld"] * (
            r2 >= LINKED_R2
        )
        for name, value in (("distance", distance), ("r2", r2), ("flag", ",".join(flags) or None)):
            table[name].append(value)
    return {
        "carriers": (columns > 0).sum(axis=1).tolist(),
        "refit": _refit(columns, job).tolist(),
        **table,
    }


def _linkage(two: Genotypes) -> float:
    """The squared correlation of allele counts, over the samples called at both."""
    calls = two.calls()
    return pearson(*calls[:, (calls >= 0).all(axis=0)].astype(np.float64)) ** 2


def _refit(columns: Floats, job: Job) -> Floats:
    """Unpenalised coefficients, or NaN where they do not exist."""
    design, known = np.column_stack([job.covariates, columns.T]), job.covariates.shape[1]
    used = independent_columns(design)
    effects = np.full(design.shape[1], np.nan)
    if job.family == "gaussian":
        design -= design.mean(axis=0)
        gram, along = (design.T @ design)[np.ix_(used, used)], (job.y - job.y.mean()) @ design
        effects[used] = np.linalg.solve(gram, along[used])
        return effects[known:]
    try:
        problem = Problem(job.y, design, job.family)
    except InputError:  # The terms separate cases from controls.
        return effects[known:]
    effects[used] = problem.coefficients(problem.null_free)[1][used]
    return effects[known:]
