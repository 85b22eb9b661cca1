"""Finds the pairs of a --pairs file among a dataset's SNPs."""

import json
import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from whinter_cli.arrays import Flags, Ints
from whinter_cli.genetics.codings import CODINGS, feature_ids, fill_values, first_coding
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.matching import is_palindromic, match_variants, naming_doubts
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.model_folder import MODEL
from whinter_cli.io.results.result_folder import SEARCH
from whinter_cli.io.tables.pair_list import PairList
from whinter_cli.io.text import Source
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.data import VariantOptions

log = logging.getLogger(__name__)


def with_patterns(source: Source, wanted: PairList, encoding: str) -> PairList:
    """A table gives each pair's pattern, or for an older one the manifest beside it does."""
    if wanted.codings is None and (stored := _stored_encoding(source)) in CODINGS:
        wanted = replace(wanted, codings=np.full(wanted.ids.shape, CODINGS.index(stored)))
    # The default is no request for another pattern.
    if wanted.codings is not None and encoding not in (VariantOptions.encoding, "any"):
        theirs = {CODINGS[coding] for coding in wanted.codings.ravel()}
        if theirs != {encoding}:
            right = theirs.pop() if len(theirs) == 1 and "heterozygote" not in theirs else "any"
            raise source.error(
                f"its pairs were found with {right} encoding, but this run has {encoding}. Pass"
                f" --encoding {right}."
            )
    return wanted


def _stored_encoding(source: Source) -> str:
    for kind in (MODEL, SEARCH):
        with suppress(OSError, ValueError, KeyError, TypeError):
            manifest = json.loads(Path(source.name).with_name(kind.manifest_name).read_bytes())
            if Path(source.name).name in manifest["files"]:
                return manifest["options"]["encoding"]
    return ""


def locate(
    source: Source, wanted: PairList, dataset: Dataset, encoding: str
) -> tuple[Ints, Dataset]:
    """The feature IDs of the pairs that are here, and the dataset with their SNPs counted as the
    file counts them."""
    snps, ids = dataset.snps, wanted.ids.ravel()
    swap = np.zeros(len(snps), bool)
    if wanted.variants is None:
        places = {name: at for at, name in enumerate(snps.variants.snp) if snps.has_own_id[at]}
        rows = np.array([places.get(name, -1) for name in ids], np.int64)
        reasons = np.where(
            np.isin(ids, snps.variants.snp[~snps.has_own_id]), "several candidates", "absent"
        )
    else:
        rows, reasons = _match(source, wanted, snps, swap)
    rows = rows.reshape(-1, 2)
    lost = (rows < 0).any(axis=1)
    missing = [
        f"{name} ({why})"
        for name, why, row in zip(ids, reasons, rows.ravel(), strict=True)
        if row < 0
    ]
    named = listed(list(dict.fromkeys(missing)))
    if lost.all():
        raise source.error(
            "no pair in it has both SNPs among those kept here:"
            f" {named}. Check the IDs, the genome build, and what the filters removed:"
            f" {listed(list(dataset.removed)) or 'nothing'}."
        )
    if lost.any():
        log.warning(
            "%s: %d of %s cannot be tested, for lack of %s among the SNPs kept here",
            source.name,
            lost.sum(),
            counted(len(rows), "pair"),
            named,
        )
    codings = first_coding(encoding) if wanted.codings is None else wanted.codings
    rows = feature_ids(rows, codings)[~lost]
    first = np.sort(np.unique(np.sort(rows, axis=1), axis=0, return_index=True)[1])
    return rows[first], _recounted(dataset, swap, encoding) if swap.any() else dataset


def _match(
    source: Source, wanted: PairList, snps: KeptSnps, swap: Flags
) -> tuple[Ints, np.ndarray]:
    """Sets `swap` where the file's allele is the commoner one here."""
    theirs = wanted.variants
    assert theirs is not None
    sites = set(zip(theirs.snp, theirs.chrom, theirs.pos.tolist(), strict=True))
    names = [name for name, _, _ in sites]
    own_id = np.array([name != "." and names.count(name) == 1 for name in theirs.snp])
    none = np.zeros(len(theirs))
    matches = match_variants(
        KeptSnps(np.arange(len(theirs)), theirs, own_id, none, none), snps.variants
    )
    swap[matches.row[matches.found & matches.swapped]] = True
    if matches.flipped.any():
        flipped = listed(list(dict.fromkeys(theirs.snp[matches.flipped])))
        log.warning("%s: on the other strand in this cohort: %s", source.name, flipped)
    ambiguous = np.array(list(map(is_palindromic, theirs.allele, theirs.other))) & matches.found
    if (doubtful := ambiguous & (matches.swapped | matches.flipped.any())).any():
        log.warning(
            "%s: A/T or C/G SNPs are never flipped, so check the strand of %s",
            source.name,
            listed(list(dict.fromkeys(theirs.snp[doubtful]))),
        )
    doubts = naming_doubts(theirs, matches)
    for doubt in sorted(set(filter(None, doubts))):
        log.warning(
            "%s: %s: %s",
            source.name,
            doubt,
            listed(list(dict.fromkeys(theirs.snp[doubts == doubt]))),
        )
    if swap.any():
        log.info(
            "%s counted by the first cohort's allele, the commoner here",
            counted(int(swap.sum()), "SNP"),
        )
    return matches.row, matches.how


def _recounted(dataset: Dataset, swap: Flags, encoding: str) -> Dataset:
    snps, genotypes = dataset.snps, dataset.genotypes.swapped(swap)
    snps = replace(
        snps,
        variants=snps.variants.swapped(swap),
        frequency=np.where(swap, 1 - snps.frequency, snps.frequency),
        fill=fill_values(genotypes.tallies(), first_coding(encoding)),
    )
    return replace(dataset, snps=snps, genotypes=genotypes)
