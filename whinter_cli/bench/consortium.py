"""Splits a cohort, and compares the findings of both rounds of `meta` with those of the whole."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from whinter_cli.api import analyses
from whinter_cli.arrays import Floats, Ints
from whinter_cli.association.clumping import likeness
from whinter_cli.association.panel import Panel
from whinter_cli.bench.calibration import Traits
from whinter_cli.bench.staging import pure_pair
from whinter_cli.genetics.codings import feature_ids
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.settings.analysis import EvidenceOptions, SearchOptions

log = logging.getLogger(__name__)

SPLITS = (2, 4, 8)
#: A planted pair has this z on average, and enough carriers for a test in most cohorts.
PLANTED_Z = 7.5
FEWEST_IN_GROUP = EvidenceOptions.min_group * max(SPLITS)
#: For each kind of null trait, so many traits get a planted pair.
PLANTED = 3
#: Cost limit: the --top of a null trait's first round. A planted pair's has the default.
NULL_TOP = 300
COUNTS = ("traits", "with_interaction", "found_by_pooling", "found_by_both")


def measure_consortium(
    name: str, dataset: Dataset, panel: Panel, nulls: Traits, seed: int, threads: int
) -> Columns:
    random = np.random.default_rng(seed)
    tallies: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros(4, np.int64))
    repeats = 0
    for kind, group in groupby(nulls, key=lambda each: each[0]):
        traits = [y for _, y in group]
        repeats = len(traits)
        for count, found in _findings(dataset, traits, random, threads, NULL_TOP):
            false = sum(len(pairs) > 0 for pairs in found)
            tallies[kind, count] += (repeats, false, 0, 0)
            log.info(
                "%s, %s in %d cohorts: %d of %d had a finding", name, kind, count, false, repeats
            )
    planted = [pure_pair(panel, random, FEWEST_IN_GROUP) for _ in range(PLANTED * repeats)]
    size = PLANTED_Z / np.sqrt(panel.samples)
    traits = [size * term + random.standard_normal(panel.samples) for _, term in planted]
    by_pooling = None
    for count, found in _findings(dataset, traits, random, threads, SearchOptions.top):
        both = zip(planted, found, strict=True)
        is_found = np.array([_tags(panel, key, pairs) for (key, _), pairs in both])
        by_pooling = is_found if by_pooling is None else by_pooling
        tallies["planted", count] += (len(traits), 0, by_pooling.sum(), sum(is_found & by_pooling))
    kinds, counts = zip(*tallies, strict=True)
    columns = dict(zip(COUNTS, np.array([*tallies.values()]).T, strict=True))
    return {"workload": [name] * len(kinds), "kind": kinds, "n_cohorts": counts, **columns}


def _tags(panel: Panel, key: Ints, pairs: Ints) -> bool:
    return bool(len(pairs)) and bool(likeness(panel, key[None], feature_ids(pairs, 0)).any())


def _findings(
    dataset: Dataset, traits: list[Floats], random: np.random.Generator, threads: int, top: int
) -> Iterator[tuple[int, list[Ints]]]:
    """For the whole and then for each split, every trait's interactions as rows of two SNPs."""
    calls = dataset.genotypes.calls().T
    counts = np.where(calls < 0, np.nan, calls.astype(np.float32))
    variants = dataset.snps.variants
    places = {"snp": list(map(str, range(len(variants)))), "chrom": variants.chromosomes()}
    shared = {"map": places | {"pos": variants.pos}, "all_traits": True, "threads": threads}

    def search(rows: Ints, **options: Any) -> analyses.Result:
        pheno = {f"t{at}": y[rows] for at, y in enumerate(traits)}
        given = {"genotypes": counts[rows], "pheno": pheno, "missing_code": "NA"}
        return analyses.epistasis(**given, **shared, **options)

    for count in (1, *SPLITS):
        cohorts = np.array_split(random.permutation(len(counts)), count)
        with listening(Recorder(), alone=True), warnings.catch_warnings(action="ignore"):
            if count == 1:
                result = search(cohorts[0], top=0)
            else:
                first = analyses.combine([search(rows, top=top) for rows in cohorts])
                result = analyses.combine([search(rows, pairs=first) for rows in cohorts])
        rows = [
            row for row in result.tables["pairs"].to_pylist() if row["verdict"] == "interaction"
        ]
        own = ([row for row in rows if row["trait"] == f"t{at}"] for at in range(len(traits)))
        yield count, [np.array([[r["snp1"], r["snp2"]] for r in each], np.int64) for each in own]
