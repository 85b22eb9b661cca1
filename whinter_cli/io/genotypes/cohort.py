"""One or more genotype sources, read as a single cohort."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from importlib import import_module

import numpy as np

from whinter_cli.arrays import Calls, Flags, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.chromosomes import AFTER_AUTOSOMES, highest_number
from whinter_cli.genetics.cohort import UNKNOWN_SEX, Variants
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.genotypes.source import GenotypeSource
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.data import FORMAT_FLAGS, FORMATS, GenotypeFiles

log = logging.getLogger(__name__)


def _reader(option: str) -> Callable[[str], GenotypeSource]:
    module, name = FORMATS[option].reader.split(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


class Cohort:
    """Sources side by side: their SNPs in order, for the samples that all of them have."""

    def __init__(self, files: GenotypeFiles, autosomes: int | None = None):
        if not files:
            raise InputError(f"give the genotypes with {FORMAT_FLAGS}.")
        self.sources = [
            _reader(name)(path) for name in FORMATS for path in getattr(files, name) or []
        ]
        for at, source in enumerate(self.sources):
            if any(source.path.samefile(earlier.path) for earlier in self.sources[:at]):
                raise InputError(f"{source.path}: given to --{source.option} twice. Give it once.")
            sizes = (
                counted(len(source.roster.samples), "sample"),
                counted(len(source.variants), "SNP"),
            )
            log.info("%s: %s, %s", source.prefix, *sizes)
        self._join_samples()
        self._starts = np.cumsum([0] + [len(source.variants) for source in self.sources])
        variants = Variants.concatenate([source.variants for source in self.sources])
        self.variants = replace(variants, autosomes=autosomes or variants.autosomes)
        #: The files that list the variants, for messages.
        self.name = listed([source.variants_name for source in self.sources], 3, width=None)
        self.bim_checksums = [source.variants_checksum for source in self.sources]
        self._check_map(autosomes)

    def files(self) -> list[str]:
        return [name for source in self.sources for name in source.files()]

    @cached_property
    def checksums(self) -> list[dict[str, str]]:
        return [{"prefix": source.prefix, **source.checksums()} for source in self.sources]

    @cached_property
    def is_multiallelic(self) -> Flags:
        several = [allele for allele in set(self.variants.allele) if "," in allele]
        return (
            np.isin(self.variants.allele, several)
            if several
            else np.zeros(len(self.variants), bool)
        )

    def read(self, variants: Ints, samples: Ints) -> Calls:
        """Counts of each variant's `allele` as (variant, sample), negative where missing."""
        calls = np.empty((len(variants), len(samples)), np.int8)
        for source, own, *wanted in self._split(variants, samples):
            calls[own] = source.calls(*wanted)
        return calls

    def packed(self, variants: Ints, samples: Ints) -> Genotypes:
        bits = np.empty((len(variants), 2, -(-len(samples) // 64)), np.uint64)
        for source, own, *wanted in self._split(variants, samples):
            bits[own] = source.packed(*wanted).bits
        return Genotypes(bits, len(samples))

    def log_dosages(self) -> None:
        for source in self.sources:
            if source.uncertain is not None:
                log.info(
                    "%s: %s became missing, being over 0.1 from a whole number",
                    source.path,
                    counted(int(source.uncertain.sum()), "dosage"),
                )

    def _split(
        self, variants: Ints, samples: Ints
    ) -> list[tuple[GenotypeSource, Flags, Ints, Ints]]:
        owners = np.searchsorted(self._starts, variants, side="right") - 1
        return [
            (
                self.sources[at],
                owners == at,
                variants[owners == at] - self._starts[at],
                self._rows[at, samples],
            )
            for at in np.unique(owners)
        ]

    def _join_samples(self) -> None:
        rosters = [source.roster for source in self.sources]
        rows = np.array([roster.samples.places_of(rosters[0].samples) for roster in rosters])
        shared = rows.min(axis=0) >= 0
        if not shared.any():
            examples = ", ".join(f"{each.name} has '{each.samples.label(0)}'" for each in rosters)
            raise InputError(
                f"no sample is in every fileset: {examples}. Repeat --{self.sources[-1].option}"
                " only"
                " for more SNPs of the same samples."
            )
        for roster in rosters:
            if dropped := len(roster.samples) - int(shared.sum()):
                log.warning(
                    "%s: %s left out for not being in every fileset",
                    roster.name,
                    counted(dropped, "sample"),
                )
        self._rows = rows[:, shared]
        # One fileset may give a sex that another leaves out. Where two disagree it is unknown.
        sexes = np.array([roster[own].sex for roster, own in zip(rosters, self._rows, strict=True)])
        sex = sexes.max(axis=0)
        sex[((sexes != sex) & (sexes != UNKNOWN_SEX)).any(axis=0)] = UNKNOWN_SEX
        self.roster = replace(rosters[0][shared], sex=sex)
        self.samples = self.roster.samples

    def _check_map(self, autosomes: int | None) -> None:
        if autosomes and (last := highest_number(self.variants.chrom)) > autosomes + len(
            AFTER_AUTOSOMES
        ):
            raise InputError(
                f"{self.name}: has a chromosome {last}, which --chr-set {autosomes} leaves no room"
                " for. Give the species' number of autosomes."
            )
        if negative := int(np.sum(self.variants.pos < 0)):
            log.warning(
                "%s: the position is negative for %s. PLINK would ignore those; whinter keeps them,"
                " with their positions unknown. To leave them out, use --exclude.",
                self.name,
                counted(negative, "SNP"),
            )
