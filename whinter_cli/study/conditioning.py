"""The SNPs that --condition names, which join the loci even if a filter left them out."""

import logging
from dataclasses import replace

import numpy as np

from whinter_cli.arrays import Texts
from whinter_cli.errors import InputError
from whinter_cli.io.results.dataset_folder import Dataset, SnpSet
from whinter_cli.io.tables.variant_list import named_variants
from whinter_cli.runtime.progress import listed
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.checks import split_commas
from whinter_cli.study.inputs import Inputs
from whinter_cli.study.prepare import read_unfiltered

log = logging.getLogger(__name__)


def conditioned_ids(given: str | None, inputs: Inputs) -> list[str]:
    """From IDs with commas, or from a file."""
    if not given:
        return []
    known = inputs.snp_ids()
    if given in known:
        return [given]
    if given in inputs.sources:
        return sorted(named_variants(inputs.sources[given], known))
    return list(dict.fromkeys(split_commas([given])))


def with_conditioned(ids: list[str], dataset: Dataset, inputs: Inputs, workers: Workers) -> Dataset:
    """The dataset with all of those SNPs among its `all_snps`."""
    if not ids:
        return dataset
    if lacking := sorted(set(ids) - set(dataset.all_snps.variants.snp)):
        cohort = inputs.cohort_for("--condition")
        _require(lacking, cohort.variants.snp, f"are not in {cohort.name}")
        rows = np.flatnonzero(np.isin(cohort.variants.snp, lacking) & ~cohort.is_multiallelic)
        more = read_unfiltered(cohort, rows, dataset.rows, inputs.variant_options, workers)
        _require(lacking, more.snps.variants.snp, "are multiallelic, or the same in every sample")
        dataset = replace(dataset, unsearched=SnpSet.join([dataset.unsearched, more]))
    log.info("Conditioning on %s", listed(ids))
    return dataset


def _require(ids: list[str], known: Texts, problem: str) -> None:
    if absent := sorted(set(ids) - set(known)):
        raise InputError(
            f"--condition names SNPs that {problem}: {listed(absent)}. Give it SNP IDs with commas,"
            " or a file that lists them."
        )
