"""A BGEN file. Its variants are listed once, and decoded from their offsets when they are read."""

import contextlib
import logging
import threading
import warnings
from array import array
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from whinter_cli.arrays import Bytes, Ints, Singles
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Roster, Variants
from whinter_cli.genetics.dosages import Quality, expected_dosages
from whinter_cli.io.genotypes.oxford_sample import read_sample_file
from whinter_cli.io.genotypes.source import DosageSource, SingleFile, VariantList, named_roster
from whinter_cli.io.text import read_source, unreadable
from whinter_cli.runtime.progress import counted
from whinter_cli.settings.data import GenotypeFiles

log = logging.getLogger(__name__)

#: Bytes 16 to 20, which old files leave as zeros.
MAGICS = (b"bgen", bytes(4))
#: What Cython makes of the library's exceptions. A damaged length can ask for any amount of memory.
LIBRARY_ERRORS = (ValueError, IndexError, RuntimeError, OverflowError, OSError, MemoryError)


class BgenFile(SingleFile, DosageSource):
    """The second allele is counted. BGEN does not say which is the reference."""

    option = "bgen"

    def __init__(self, given: str, files: GenotypeFiles):
        super().__init__(given)
        self.threshold = files.hard_call_threshold
        self._lock = threading.Lock()
        self._reader = self._open()
        self._offsets = array("Q")
        self.variants = self._list_variants()
        self.quality = Quality.of_hard_calls(len(self.variants))
        self._given_samples = files.sample_file(given)
        self._sample_checksum: dict[str, str] = {}
        self.roster = self._read_roster()

    def files(self) -> list[str]:
        return [self.prefix, self.roster.name]

    def locations(self) -> dict[str, str]:
        given = {"sample_file": self._given_samples} if self._given_samples else {}
        return super().locations() | given

    def checksums(self) -> dict[str, str]:
        return super().checksums() | self._sample_checksum

    def dosages(self, variants: Ints) -> tuple[Singles, Bytes]:
        dosages = np.empty((len(variants), len(self.roster.samples)), np.float32)
        implied = self.implied_ploidy(variants)
        ploidy = implied.copy()
        with self._lock:
            for at, row in enumerate(variants.tolist()):
                with self._blaming(f"at {self.variants.snp[row]}, its SNP number {row + 1:,}"):
                    variant = self._variant_at(self._offsets[row])
                    if variant.layout > 1:
                        ploidy[at] = self._ploidy(variant)
                    dosages[at] = _second_allele(variant, ploidy[at])
        # Some programs need a male's X stored as a diploid's.
        return dosages, np.minimum(ploidy, implied)

    def _ploidy(self, variant: Any) -> Bytes:
        ploidy = variant.ploidy
        if ploidy.max() > 2:
            raise InputError(
                f"{self.path}: sample {self.roster.samples.iid[ploidy.argmax()]} has more than two"
                f" alleles at {variant.rsid}. Only haploids and diploids are read: write the file"
                " without the other samples."
            )
        return ploidy

    def _open(self) -> Any:
        from bgen import BgenReader

        # The library logs through the root logger, which would then start to repeat our own log.
        if not logging.getLogger().handlers:
            logging.getLogger().addHandler(logging.NullHandler())
        try:
            with open(self.path, "rb", buffering=0) as handle:
                if handle.read(20)[16:] not in MAGICS:
                    remedy = "Decompress it if it is compressed, or copy it again."
                    raise InputError(f"{self.path}: does not start as a BGEN does. {remedy}")
                handle.seek(0)
                # By its descriptor, so that a stale .bgi beside it is never consulted.
                with self._blaming("in its header"):
                    return BgenReader(f"/dev/fd/{handle.fileno()}", delay_parsing=True)
        except OSError as error:
            raise unreadable(self.path, error) from None

    def _list_variants(self) -> Variants:
        listed = VariantList()
        count = self._reader.header.nvariants
        if not count or not self._reader.header.nsamples:
            remedy = "Check that it was written completely."
            raise InputError(f"{self.path}: lists no SNPs or no samples. {remedy}")
        with self._blaming("in its list of SNPs"):
            for _, variant in zip(range(count), self._reader, strict=False):
                first, *others = variant.alleles
                name = variant.rsid if variant.rsid not in ("", ".") else variant.varid
                texts = (variant.chrom or "0", name or ".", ",".join(others), first)
                if not others or not "".join(texts).isprintable():
                    raise ValueError(f"SNP number {len(self._offsets) + 1:,} is unreadable")
                # The library gives the unsigned position as a signed one.
                listed.add(*texts[:2], variant.pos % 2**32, *texts[2:])
                self._offsets.append(variant.fileoffset)
            if variant.next_variant_offset != self.path.stat().st_size:
                raise ValueError(f"its size is not that of its {counted(count, 'SNP')}")
        # The library's own indexing keeps every variant in memory. Its recipe for a copy of one
        # serves for any other, given that one's offset.
        with warnings.catch_warnings(action="ignore"):
            build, (stream, _, *rest) = variant.__reduce__()
        self._variant_at = lambda offset: build(stream, offset, *rest)
        return listed.variants()

    def _read_roster(self) -> Roster:
        with self._blaming("in its sample IDs"):
            names = self._reader.samples if self._reader.header.has_sample_ids else []
        if self._given_samples:
            listed = self._read_samples(self._given_samples)
            if _is_reordered(listed, names):
                raise InputError(
                    f"{listed.name}: lists the samples of {self.path} in another order than that"
                    " file does. Restore the order, or leave out --sample."
                )
            return listed
        beside = self.path.with_suffix(".sample")
        if not names:
            if not beside.exists():
                problem = f"holds no sample IDs, and there is no {beside}"
                raise InputError(f"{self.path}: {problem}. Give its sample file with --sample.")
            return self._read_samples(str(beside))
        # The .sample still knows the sexes and phenotypes, if it is of the same samples.
        if beside.exists():
            with contextlib.suppress(InputError):
                listed = self._read_samples(str(beside))
                if names in _spellings(listed):
                    if len(set(names)) < len(names):
                        return listed
                    return replace(listed, samples=named_roster(self.prefix, names).samples)
            log.warning(
                f"{beside}: does not list the samples of {self.path}, whose own IDs are used. To"
                " use it instead, pass it to --sample."
            )
        try:
            return named_roster(self.prefix, names)
        except InputError as error:
            raise InputError(f"{error} Or give its .sample file with --sample.") from None

    def _read_samples(self, path: str) -> Roster:
        source = read_source(path)
        roster = read_sample_file(source)
        held = self._reader.header.nsamples
        if len(roster.samples) != held:
            raise InputError(
                f"{self.path}: holds {counted(held, 'sample')}, but {source.name} lists"
                f" {len(roster.samples):,}. Give --sample the file that was written with it, and"
                " select samples with --keep or --remove."
            )
        self._sample_checksum = {"sample": source.checksum}
        return roster

    @contextlib.contextmanager
    def _blaming(self, place: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except LIBRARY_ERRORS as error:
            problem = f"is cut short or damaged {place} ({error})"
            raise InputError(f"{self.path}: {problem}. Copy it again.") from None


def _second_allele(variant: Any, ploidy: Bytes) -> Singles:
    """Its dosages, from 0 to 2."""
    alleles = len(variant.alleles)
    if variant.layout == 1:
        # Its three probabilities need not add up to 1, and are a diploid's on any chromosome.
        return expected_dosages(variant.probabilities, alleles, np.full_like(ploidy, 2))
    if alleles == 2:
        copies = variant.alt_dosage
    elif variant.is_phased:
        haplotypes = variant.probabilities[:, 1::alleles]
        copies = haplotypes[:, 0] + np.where(ploidy == 2, haplotypes[:, -1], 0)
    else:
        return expected_dosages(variant.probabilities, alleles, ploidy)
    if ploidy.min() == 2:
        return copies
    return copies * np.array([np.nan, 2, 1], np.float32)[ploidy]


def _spellings(roster: Roster) -> list[list[str]]:
    """The ways in which programs make one name of each sample's two IDs."""
    samples = roster.samples
    return [names.tolist() for names in (samples.iid, samples.fid, samples.fid + "_" + samples.iid)]


def _is_reordered(roster: Roster, names: list[str]) -> bool:
    spellings = _spellings(roster)
    return names not in spellings and any(set(spelling) == set(names) for spelling in spellings)
