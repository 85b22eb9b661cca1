"""Turns a finished path into the model's tables."""

from collections import defaultdict

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.genetics.cohort import Variants
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.support import describe_terms
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.solver.aliases import MOST_ALIASES
from whinter_cli.solver.job import Job
from whinter_cli.solver.state import Step, weight_matrix
from whinter_cli.solver.validation import Validation
from whinter_cli.study.assembly import Study
from whinter_cli.study.covariates import Design


def term_columns(pairs: Ints, snps: KeptSnps) -> Columns:
    columns: Columns = {}
    for side, places in enumerate(pairs.T, 1):
        own = snps[places]
        fields = {
            "index": own.index,
            "snp": own.variants.snp,
            "chrom": own.variants.chrom,
            "pos": own.variants.pos,
            "allele": own.variants.allele,
        }
        for name, values in fields.items():
            columns[f"{name}{side}"] = np.where(places >= 0, values.astype(object), np.array(None))
    return columns


def path_tables(
    steps: list[Step],
    snps: KeptSnps,
    selected: int | None = None,
    validation: Validation | None = None,
) -> dict[str, Columns]:
    numbers, sizes = np.arange(len(steps)), [len(step.weights) for step in steps]
    penalties = np.array([step.penalty for step in steps])
    path: Columns = {
        "step": numbers,
        "lambda": penalties,
        "n_terms": sizes,
        "intercept": [step.intercept for step in steps],
        "objective": [step.objective for step in steps],
        "duality_gap": [step.duality_gap for step in steps],
        "selected": [int(number == selected) for number in numbers],
    }
    if validation:
        path |= {
            "cv_loss": validation.loss,
            "cv_se": validation.error,
            "cv_score": validation.score,
        }
    coefficients: Columns = {
        "step": numbers.repeat(sizes),
        "lambda": penalties.repeat(sizes),
        "coefficient": np.concatenate([step.weights for step in steps]),
        **term_columns(np.concatenate([step.pairs for step in steps]), snps),
    }
    return {"path": path, "coefficients": coefficients}


def design_tables(steps: list[Step], study: Study, design: Design) -> dict[str, Columns]:
    covariates: Columns = {
        "step": np.arange(len(steps)).repeat(len(design.names)),
        "name": design.names * len(steps),
        "coefficient": np.concatenate([step.effects for step in steps]),
    }
    samples: Columns = {"FID": study.samples.fid, "IID": study.samples.iid, "y": study.y}
    return {
        "covariates": covariates,
        "samples": samples | dict(zip(design.names, design.matrix.T, strict=True)),
    }


def support_table(job: Job, selected: int, dataset: Dataset) -> Columns:
    terms, weights = weight_matrix(job.state.steps[: selected + 1])
    order = np.argsort(-np.abs(weights[-1]), kind="stable")[: np.count_nonzero(weights[-1])]
    pairs, aliases = terms[order], [equal[1:] for equal in job.aliases.of(terms[order])]
    figures = describe_terms(pairs, job, dataset.snps, dataset.genotypes)
    return {
        "step": [selected] * len(order),
        "lambda": [job.state.steps[selected].penalty] * len(order),
        "coefficient": weights[-1, order],
        **term_columns(pairs, dataset.snps),
        "entry_step": (weights[:, order] != 0).argmax(axis=0),
        "carriers": figures.pop("carriers"),
        "aliases": [_name_aliases(equal, dataset.snps) for equal in aliases],
        **figures,
    }


def _name_aliases(pairs: Ints, snps: KeptSnps) -> str | None:
    def name(snp: int) -> str:
        own = snps.variants.snp[snp]
        return (
            own
            if snps.has_own_id[snp]
            else f"{own}@{snps.variants.chrom[snp]}:{snps.variants.pos[snp]}"
        )

    names = [
        "*".join(name(snp) for snp in pair if snp >= 0) for pair in pairs[:MOST_ALIASES].tolist()
    ]
    return ";".join(names + ["..."] * (len(pairs) > MOST_ALIASES)) or None


def genome_extents(variants: Variants) -> list[dict[str, object]]:
    """Each chromosome's first and last position, for drawing a map."""
    starts = np.flatnonzero(np.append(True, variants.chrom[1:] != variants.chrom[:-1]))
    positions = variants.pos.clip(min=0)
    ends: dict[str, list[int]] = defaultdict(list)
    lows, highs = (
        extreme.reduceat(positions, starts).tolist() for extreme in (np.minimum, np.maximum)
    )
    for chrom, low, high in zip(variants.chrom[starts], lows, highs, strict=True):
        ends[chrom] += [low, high]
    return [{"chrom": chrom, "first": min(own), "last": max(own)} for chrom, own in ends.items()]
