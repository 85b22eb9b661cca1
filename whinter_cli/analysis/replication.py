"""Finds the pairs of a --pairs file among a dataset's SNPs, and compares their effects."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Texts
from whinter_cli.association.verdicts import Verdicts
from whinter_cli.genetics.codings import CODINGS, feature_ids, fill_values, first_coding, snps_of
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.genetics.matching import is_palindromic, match_variants, naming_doubts
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.tables.pair_list import PairList
from whinter_cli.io.text import Source
from whinter_cli.runtime.progress import counted, listed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Located:
    """The listed pairs that can be tested here, by themselves or through a proxy."""

    keys: Ints
    #: For each: its effect in the table given, and the absent pair that it stands for.
    effects: Floats
    stands_for: Texts
    absent: PairList
    #: With the SNPs counted as the table counts them.
    dataset: Dataset
    #: In a second round, the loci of all cohorts, strongest first.
    loci: Ints

    def compared(self, verdicts: Verdicts) -> Verdicts:
        """A significant effect with the other sign is no replication."""
        is_opposite = verdicts.is_significant & (verdicts.effect * self._of(verdicts)[0] < 0)
        return replace(verdicts, verdict=np.where(is_opposite, "opposite", verdicts.verdict))

    def lines(self) -> list[str]:
        lines = []
        if proxies := sum(name is not None for name in self.stands_for):
            lines.append(f"{counted(proxies, 'absent pair')} had a test through a proxy.")
        if len(self.absent):
            absent = counted(len(self.absent), "listed pair")
            lines.append(f"{absent} had no test, for lack of a SNP.")
        return lines

    def completed(self, table: Columns, verdicts: Verdicts) -> Columns:
        """With the first cohort's effects, and a row for each absent pair."""
        effects, stands_for = self._of(verdicts)
        table = table | {"discovery_effect": effects, "stands_for": stands_for}
        absent = self.absent
        known: Columns = {"verdict": ["untestable"] * len(absent)}
        known["discovery_effect"] = absent.effects
        for side in (0, 1):
            fields = {"snp": absent.ids[:, side]}
            if variants := absent.variants and absent.variants[side::2]:
                fields |= {name: getattr(variants, name) for name in ("chrom", "pos", "allele")}
                fields["other_allele"] = variants.other
            if absent.codings is not None:
                fields["coding"] = np.array(CODINGS, object)[absent.codings[:, side]]
            known |= {f"{name}{side + 1}": values for name, values in fields.items()}
        blank = [None] * len(absent)
        return {name: [*column, *known.get(name, blank)] for name, column in table.items()}

    def _of(self, verdicts: Verdicts) -> tuple[Floats, Texts]:
        # A pair that came with no pattern may have been given another.
        width = self.keys.max() + len(CODINGS)
        keys = verdicts.keys
        is_listed = np.isin(keys @ [width, 1], self.keys @ [width, 1]).all()
        own, theirs = (each if is_listed else snps_of(each) for each in (self.keys, keys))
        order = np.argsort(own @ [width, 1], kind="stable")
        rows = order[np.searchsorted(own @ [width, 1], theirs @ [width, 1], sorter=order)]
        return self.effects[rows], self.stands_for[rows]


def locate(source: Source, wanted: PairList, dataset: Dataset, encoding: str) -> Located:
    places, reasons = _places(wanted, dataset.snps)
    is_here = places.min(axis=1) >= 0
    chosen: list[int] = []
    absent = []
    for pair in np.flatnonzero(wanted.proxy_of < 0).tolist():
        present = [pair] if is_here[pair] else np.flatnonzero(is_here & (wanted.proxy_of == pair))
        if len(present):
            chosen.append(int(present[0]))
        else:
            absent.append(pair)
    _report_absent(source, wanted, absent, len(chosen), reasons, dataset)
    used = wanted[np.array(chosen)]
    stands_for = np.array([None if at < 0 else wanted.name(at) for at in used.proxy_of], object)
    for at in np.flatnonzero(used.proxy_of >= 0):
        proxy = used.name(int(at))
        log.warning(f"{source.name}: {stands_for[at]} is not here, so its proxy {proxy} is tested")
    swap = _review_alleles(source, used, dataset.snps)
    codings = first_coding(encoding) if used.codings is None else used.codings
    keys = feature_ids(places[chosen], codings)
    first = np.sort(np.unique(np.sort(keys, axis=1), axis=0, return_index=True)[1])
    recounted = _recounted(dataset, swap, encoding) if swap.any() else dataset
    ranks = np.zeros(places.shape) if wanted.loci is None else wanted.loci * (places >= 0)
    ranked = places[ranks > 0][np.argsort(ranks[ranks > 0], kind="stable")]
    loci = np.array(list(dict.fromkeys(ranked.tolist())), np.int64)
    unplaced = wanted[np.array(absent, np.int64)]
    return Located(keys[first], used.effects[first], stands_for[first], unplaced, recounted, loci)


def _places(wanted: PairList, snps: KeptSnps) -> tuple[Ints, Texts]:
    """(pair, side): each SNP's place here or -1, and why it has none."""
    if wanted.variants is not None:
        matches = match_variants(wanted.as_snps(), snps.variants)
        return matches.row.reshape(-1, 2), matches.how.reshape(-1, 2)
    known = {name: at for at, name in enumerate(snps.variants.snp) if snps.has_own_id[at]}
    places = np.array([known.get(name, -1) for name in wanted.ids.ravel()], np.int64)
    is_repeated = np.isin(wanted.ids, snps.variants.snp[~snps.has_own_id])
    places = places.reshape(-1, 2)
    return places, np.select([is_repeated, places < 0], ["several candidates", "absent"], "ID")


def _report_absent(
    source: Source, wanted: PairList, absent: list, present: int, reasons: Texts, dataset: Dataset
) -> None:
    missing = [
        name if why == "absent" else f"{name} ({why})"
        for name, why in zip(wanted.ids[absent].ravel(), reasons[absent].ravel(), strict=True)
        if not why.startswith(("ID", "position"))
    ]
    named = listed(list(dict.fromkeys(missing)))
    if not present:
        raise source.error(
            f"no pair in it has both SNPs among those kept here: {named}. Check the IDs, the genome"
            f" build, and what the filters removed: {listed(list(dataset.removed)) or 'nothing'}."
        )
    if absent:
        log.warning(
            f"{source.name}: {len(absent)} of {counted(len(absent) + present, 'pair')} cannot be"
            f" tested, as this cohort lacks {named} or its filters removed them"
        )


def _review_alleles(source: Source, used: PairList, snps: KeptSnps) -> Flags:
    """The SNPs at which the file's allele is the commoner one here."""
    swap = np.zeros(len(snps), bool)
    if (theirs := used.variants) is None:
        return swap
    matches = match_variants(used.as_snps(), snps.variants)
    swap[matches.row[matches.found & matches.swapped]] = True

    def warn(problem: str, chosen: Flags) -> None:
        if chosen.any():
            names = listed(list(dict.fromkeys(theirs.snp[chosen])))
            log.warning("%s: %s %s", source.name, problem, names)

    warn("on the other strand in this cohort:", matches.flipped)
    is_ambiguous = np.array(list(map(is_palindromic, theirs.allele, theirs.other)))
    is_doubtful = is_ambiguous & (matches.swapped | matches.flipped.any())
    warn("A/T or C/G SNPs are never flipped, so check the strand of", is_doubtful)
    doubts = naming_doubts(theirs, matches)
    for doubt in sorted(set(filter(None, doubts))):
        warn(f"{doubt}:", doubts == doubt)
    if swap.any():
        count = counted(int(swap.sum()), "SNP")
        log.info(
            f"For {count}, the first cohort's minor allele is the commoner one here. That allele is"
            " counted all the same."
        )
    return swap


def _recounted(dataset: Dataset, swap: Flags, encoding: str) -> Dataset:
    genotypes = dataset.genotypes.swapped(swap)
    snps = dataset.snps
    frequency = np.where(swap, 1 - snps.frequency, snps.frequency)
    fill = fill_values(genotypes.tallies(), first_coding(encoding))
    snps = replace(snps, variants=snps.variants.swapped(swap), frequency=frequency, fill=fill)
    return replace(dataset, snps=snps, genotypes=genotypes)
