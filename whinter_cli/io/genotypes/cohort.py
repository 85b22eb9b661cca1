"""One or more genotype sources, read as a single cohort."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from pathlib import Path

import numpy as np

from whinter_cli.arrays import Calls, Flags, Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.chromosomes import AFTER_AUTOSOMES, chromosome_namer, highest_number
from whinter_cli.genetics.cohort import UNKNOWN_SEX, Variants
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.genotypes.locating import with_patterns_expanded
from whinter_cli.io.genotypes.source import GenotypeSource
from whinter_cli.io.text import Source, Sources
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.data import FORMAT_FLAGS, FORMATS, GenotypeFiles

log = logging.getLogger(__name__)

SAMPLED_SNPS = 1000
FEWEST_TO_TELL = 10
NO_REFERENCE_CALLS = (
    "has no 0/0 call, so it lists only the sites where a sample differs from the reference. The"
    " others are not missing, and cannot be filled in. Call the genotypes at all sites, or merge"
    " the files with bcftools merge --missing-to-ref."
)
#: A source, which of the wanted variants it holds, and its own numbers for those and the samples.
_Share = tuple[GenotypeSource, Flags, Ints, Ints]


def _reader(option: str) -> Callable[[str, GenotypeFiles], GenotypeSource]:
    module, name = FORMATS[option].reader.rsplit(".", 1)
    return getattr(import_module(f"{__package__}.{module}"), name)


class Cohort:
    """Sources side by side: their SNPs in order, for the samples that all of them have."""

    def __init__(self, files: GenotypeFiles, autosomes: int | None = None):
        if not files:
            raise InputError(f"give the genotypes with {FORMAT_FLAGS}.")
        files = with_patterns_expanded(files)
        self.sources: list[GenotypeSource] = [
            (files.held or {}).get(path) or _reader(name)(path, files)
            for name in FORMATS
            for path in getattr(files, name) or []
        ]
        for at, source in enumerate(self.sources):
            is_sheet = source.prefix.startswith(f"{source.path}:")
            if not is_sheet and any(source.path.samefile(each.path) for each in self.sources[:at]):
                raise InputError(f"{source.path}: given to --{source.option} twice. Give it once.")
            samples = counted(len(source.roster.samples), "sample")
            log.info("%s: %s, %s", source.prefix, samples, counted(len(source.variants), "SNP"))
            if source.polyploid_frequency is not None:
                log.warning(
                    f"{source.prefix}: has polyploid calls, which are read as none, some or all of"
                    " the minor allele. The true counts decide which allele that is, and --maf."
                )
        self._join_samples()
        self._starts = np.cumsum([0] + [len(source.variants) for source in self.sources])
        variants = Variants.concatenate([source.variants for source in self.sources])
        self.variants = replace(variants, autosomes=autosomes or variants.autosomes)
        #: The files that list the variants, for messages.
        self.name = listed([source.variants_name for source in self.sources], 3, width=None)
        self._check_map(autosomes)
        namer = chromosome_namer(self.variants.chrom, self.variants.autosomes, join_par=False)
        for source in self.sources:
            source.name_chromosome = namer
        self.calling = files.calling()
        self.has_sample_names = self.sources[0].has_sample_names
        self._drops_poor_in_scores = files.min_info is not None
        self._was_read = np.zeros(len(self.variants), bool)

    def files(self) -> list[str]:
        return [name for source in self.sources for name in source.files()]

    @cached_property
    def checksums(self) -> list[dict[str, str]]:
        return [source.locations() | source.checksums() for source in self.sources]

    def readings(self) -> dict[str, str]:
        own = {key: value for source in self.sources for key, value in source.readings.items()}
        return own | ({"places": "cm"} if self.variants.in_centimorgans else {})

    @cached_property
    def is_multiallelic(self) -> Flags:
        if several := [allele for allele in set(self.variants.allele) if "," in allele]:
            return np.isin(self.variants.allele, several)
        return np.zeros(len(self.variants), bool)

    def read(self, variants: Ints, samples: Ints) -> Calls:
        """Counts of each variant's `allele` as (variant, sample), negative where missing.

        These are for scoring. A few samples say little of a SNP's R2, and one's score should not
        hang on the others, so a poorly imputed SNP is missing only if --min-info was given.
        """
        calls = np.empty((len(variants), len(samples)), np.int8)
        for source, is_held, *wanted in self._split(variants, samples):
            calls[is_held] = source.calls(*wanted)
        self._was_read[variants] = True
        if self._drops_poor_in_scores:
            calls[self.is_poorly_imputed(variants)] = -1
        return calls

    def packed(self, variants: Ints, samples: Ints) -> Genotypes:
        bits = np.empty((len(variants), 2, -(-len(samples) // 64)), np.uint64)
        for source, is_held, *wanted in self._split(variants, samples):
            bits[is_held] = source.packed(*wanted).bits
        self._was_read[variants] = True
        return Genotypes(bits, len(samples))

    def is_poorly_imputed(self, variants: Ints) -> Flags:
        """For variants that have been read."""
        poor = np.zeros(len(variants), bool)
        for source, is_held, rows, _ in self._split(variants, np.arange(0)):
            if source.quality:
                poor[is_held] = source.quality.r2[rows] < self.calling.min_info
        return poor

    def has_variants_of(self, checksums: list[str], is_needed: bool) -> bool:
        """Whether its lists of variants are the very ones with those checksums. Unless that
        `is_needed`, a file that also holds the genotypes is not hashed to find out."""
        is_slow = any(source.variants_name == source.prefix for source in self.sources)
        held = (source.variants_checksum for source in self.sources)
        return (is_needed or not is_slow) and checksums == list(held)

    @cached_property
    def lacks_reference_calls(self) -> bool:
        """Whether a VCF lists only where its samples differ from the reference."""
        is_all_vcf = all(source.option == "vcf" for source in self.sources)
        if not is_all_vcf or len(self.variants) < FEWEST_TO_TELL:
            return False
        spread = np.arange(len(self.variants))[:: -(-len(self.variants) // SAMPLED_SNPS)]
        shares = self._split(spread, np.arange(len(self.samples)))
        parts = [source.packed(*wanted).tallies() for source, _, *wanted in shares]
        reference, heterozygous, _ = np.vstack(parts).sum(axis=0)
        return bool(not reference and heterozygous)

    def polyploid_frequency(self, variants: Ints) -> Floats:
        """NaN for the variants that have no polyploid call."""
        frequency = np.full(len(variants), np.nan)
        for source, is_held, rows, _ in self._split(variants, np.arange(0)):
            if source.polyploid_frequency is not None:
                frequency[is_held] = source.polyploid_frequency[rows]
        return frequency

    def own_table(self, option: str, given: str | None, sources: Sources) -> str | None:
        """The name among `sources` of a table that a genotype file holds, if `given` is that file.

        With nothing given, the phenotypes are the default.
        """
        for source in self.sources:
            if option not in source.tables or given in sources.known:
                continue
            if given == source.prefix or _is_same(source.path, given, option):
                name = f"{source.prefix} ({'phenotypes' if option == 'pheno' else 'covariates'})"
                sources.known[name] = Source(name, source.tables[option])
                return name
        return given

    def log_dosages(self) -> None:
        """Of the variants that have been read."""
        were_read = np.split(self._was_read, self._starts[1:-1])
        for source, rows in zip(self.sources, were_read, strict=True):
            if source.quality is None or np.isnan(r2 := source.quality.r2[rows]).all():
                continue
            imputed = int(np.sum(~np.isnan(r2)))
            uncertain, lost = source.quality.counts[rows].sum(axis=0, dtype=np.int64).tolist()
            percent = 100 * uncertain / (imputed * len(source.roster.samples))
            log.info(
                f"{source.path}: {counted(uncertain, 'call')} uncertain ({percent:.1f}%), being"
                f" over 0.1 from a whole number; {counted(lost, 'dosage')} became missing"
                f" (--hard-call-threshold {self.calling.hard_call_threshold:g})"
            )
            poor = int(np.sum(r2 < self.calling.min_info))
            log.info(
                f"{source.path}: {counted(poor, 'SNP')} poorly imputed, with an R2 below"
                f" {self.calling.min_info:g}, of {imputed:,} read with dosages"
            )

    def _split(self, variants: Ints, samples: Ints) -> Iterator[_Share]:
        owners = np.searchsorted(self._starts, variants, side="right") - 1
        for at in np.unique(owners):
            is_held = owners == at
            rows = variants[is_held] - self._starts[at]
            yield self.sources[at], is_held, rows, self._rows[at, samples]

    def _join_samples(self) -> None:
        rosters = [source.roster for source in self.sources]
        rows = np.array([roster.samples.places_of(rosters[0].samples) for roster in rosters])
        shared = rows.min(axis=0) >= 0
        if not shared.any():
            examples = ", ".join(f"{each.name} has '{each.samples.label(0)}'" for each in rosters)
            raise InputError(
                f"no sample is in every fileset: {examples}. Repeat --{self.sources[-1].option}"
                " only for more SNPs of the same samples."
                + " For a BGEN, give its .sample file with --sample."
                * any(source.option == "bgen" for source in self.sources)
            )
        for roster in rosters:
            if dropped := len(roster.samples) - int(shared.sum()):
                left_out = counted(dropped, "sample")
                log.warning("%s: %s left out for not being in every fileset", roster.name, left_out)
        self._rows = rows[:, shared]
        # One fileset may give a sex that another leaves out. Where two disagree it is unknown.
        placed = zip(rosters, self._rows, strict=True)
        sexes = np.array([roster[places].sex for roster, places in placed])
        sex = sexes.max(axis=0)
        sex[((sexes != sex) & (sexes != UNKNOWN_SEX)).any(axis=0)] = UNKNOWN_SEX
        self.roster = replace(rosters[0][shared], sex=sex)
        self.samples = self.roster.samples

    def _check_map(self, autosomes: int | None) -> None:
        beyond = len(AFTER_AUTOSOMES)
        if autosomes and (last := highest_number(self.variants.chrom)) > autosomes + beyond:
            raise InputError(
                f"{self.name}: has a chromosome {last}, which --chr-set {autosomes} leaves no room"
                " for. Give the species' number of autosomes."
            )
        if negative := int(np.sum(self.variants.pos < 0)):
            log.warning(
                f"{self.name}: the position is negative for {counted(negative, 'SNP')}. PLINK would"
                " ignore those; whinter keeps them, with their positions unknown. To leave them"
                " out, use --exclude."
            )


def _is_same(path: Path, given: str | None, option: str) -> bool:
    return Path(given).exists() and path.samefile(given) if given else option == "pheno"
