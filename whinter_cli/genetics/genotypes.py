"""Genotypes in two bits each, their features, and the filters on them."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from whinter_cli.arrays import Calls, Flags, Floats, Ints, Words
from whinter_cli.genetics import codings
from whinter_cli.genetics.codings import codings_of, first_coding, snps_of, value_tallies
from whinter_cli.genetics.cohort import Variants
from whinter_cli.packed import scratch, subset
from whinter_cli.packed.bits import pack_bits, shared_count, unpack_bits
from whinter_cli.packed.features import BLOCK_CELLS, Features
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.progress import Progress, silent
from whinter_cli.runtime.workers import Workers, spans
from whinter_cli.settings.data import VariantOptions

#: For each plane of a feature: the genotypes' plane that it takes, and the least fill that sets it.
_PLANES = {"dominant": [(0, 1.0)], "recessive": [(1, 1.0)], "additive": [(0, 0.5), (1, 1.0)]}


@dataclass(frozen=True)
class Genotypes:
    """Plane 0 is set for any minor allele, plane 1 for two, or plane 1 alone if missing."""

    bits: Words
    samples: int

    @classmethod
    def from_calls(cls, calls: Calls) -> "Genotypes":
        planes = [pack_bits(calls > 0), pack_bits(calls.view(np.uint8) > 1)]
        return cls(np.stack(planes, axis=1), calls.shape[1])

    @cached_property
    def grams(self) -> dict[str, tuple[Ints, Floats | float]]:
        """By precision, the SNPs and the Gram matrix that the PCs leave for the kinship."""
        return {}

    def move_to_disk(self) -> None:
        """For everything that shares this object."""
        object.__setattr__(self, "bits", scratch.moved(self.bits))

    def __len__(self) -> int:
        return len(self.bits)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Genotypes":
        if isinstance(chosen, slice):
            return Genotypes(self.bits[chosen], self.samples)
        rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Genotypes(scratch.rows_of(self.bits, rows), self.samples)

    def calls(self) -> Calls:
        some, two = unpack_bits(self.bits, self.samples).view(np.int8).swapaxes(0, 1)
        return some + two * (2 * some - 1)

    def of_samples(self, rows: Ints) -> "Genotypes":
        if np.any(rows[1:] <= rows[:-1]):
            return Genotypes.from_calls(self.calls().take(rows, axis=1))
        if len(rows) == self.samples:
            return self
        chosen = np.zeros(self.samples, bool)
        chosen[rows] = True
        return Genotypes(subset.of_samples(self.bits, chosen, Workers()), len(rows))

    def missing(self) -> Words:
        """(SNP, word), set for a missing call."""
        return self.bits[:, 1] & ~self.bits[:, 0]

    def missing_share(self) -> float:
        return 1 - int(self.tallies().sum()) / max(len(self) * self.samples, 1)

    def tallies(self) -> Ints:
        """The numbers of samples with 0, 1 and 2 copies."""
        tallies = np.empty((len(self), 3), np.int64)
        _tally(np.ascontiguousarray(self.bits), self.samples, tallies)
        return tallies

    def fill_in(self, counts: Ints) -> None:
        """Give each SNP's missing calls its entry of `counts`, in place."""
        _fill_in(self.bits, counts)

    def swapped(self, swap: Flags) -> "Genotypes":
        """Count the other allele where `swap` is set."""
        swapped = self[np.arange(len(self))]
        everyone = pack_bits(np.ones(self.samples, bool))
        rows = np.flatnonzero(swap)
        for block in spans(len(rows), block_size(self.samples)):
            swapped.bits[rows[block]] = everyone & ~self.bits[rows[block], ::-1]
        return swapped

    def carriers(self, ids: Ints) -> Words:
        """(feature, word), set where the feature is not 0 once missing calls are filled in."""
        chosen = self[snps_of(ids)]
        chosen_codings = codings_of(ids)
        some = chosen.bits[:, 0]
        two = chosen.bits[:, 1]
        counted = codings.VALUES[chosen_codings] > 0
        filled = codings.fill_values(chosen.tallies(), chosen_codings) > 0
        called = (some & ~two) * counted[:, 1:2] | (some & two) * counted[:, 2:]
        return called | chosen.missing() * filled[:, None]

    def _has_halves(self, fill: Floats) -> bool:
        tallies = self.tallies()
        return bool(tallies[:, 1].any() or np.any(fill[tallies.sum(axis=1) < self.samples] % 1))

    def features(self, encoding: str, fill: Floats) -> Features:
        # With no heterozygote, an additive feature is 0 or 1, which is half the work.
        is_binary = encoding == "additive" and not self._has_halves(fill)
        levels = _PLANES["dominant" if is_binary else encoding]
        bits = scratch.zeros_beside(self.bits, (len(self), len(levels), self.bits.shape[2]))
        for block in spans(len(self), BLOCK_CELLS // self.samples):
            some = self.bits[block, 0]
            two = self.bits[block, 1]
            for plane, (source, value) in enumerate(levels):
                filled = (two & ~some) * (fill[block, None] >= value)
                bits[block, plane] = some & self.bits[block, source] | filled
        return Features(bits, self.samples)


@kernel("void(u8[:,:,::1], i8, i8[:,::1])")
def _tally(bits: Words, samples: int, tallies: Ints) -> None:
    for snp in range(len(bits)):
        some = shared_count(bits[snp, 0], bits[snp, 0])
        two = shared_count(bits[snp, 0], bits[snp, 1])
        tallies[snp, 0] = samples - some - shared_count(bits[snp, 1], bits[snp, 1]) + two
        tallies[snp, 1] = some - two
        tallies[snp, 2] = two


@kernel("void(u8[:,:,::1], i8[::1])")
def _fill_in(bits: Words, counts: Ints) -> None:
    for snp in range(len(bits)):
        some = bits[snp, 0]
        two = bits[snp, 1]
        for word in range(len(some)):
            missing = two[word] & ~some[word]
            if counts[snp] > 0:
                some[word] |= missing
            if counts[snp] < 2:
                two[word] &= ~missing


@dataclass(frozen=True)
class KeptSnps:
    """The SNPs that passed the filters, with the minor allele counted."""

    #: Rows in the .bim.
    index: Ints
    variants: Variants
    has_own_id: Flags
    frequency: Floats
    #: The feature's value for a missing call.
    fill: Floats

    def __len__(self) -> int:
        return len(self.index)

    @classmethod
    def concatenate(cls, parts: list["KeptSnps"]) -> "KeptSnps":
        return cls(
            np.concatenate([part.index for part in parts]),
            Variants.concatenate([part.variants for part in parts]),
            np.concatenate([part.has_own_id for part in parts]),
            np.concatenate([part.frequency for part in parts]),
            np.concatenate([part.fill for part in parts]),
        )

    def __getitem__(self, chosen: np.ndarray) -> "KeptSnps":
        return KeptSnps(*(getattr(self, field.name)[chosen] for field in fields(self)))


@dataclass(frozen=True)
class _Block:
    genotypes: Genotypes
    kept: Flags
    swap: Flags
    frequency: Floats
    fill: Floats
    removed: dict[str, int]
    #: The carriers of each SNP that was removed only for being rare, and 0 for the others.
    rare: Ints


class Filtered(NamedTuple):
    snps: KeptSnps
    genotypes: Genotypes
    #: How many each filter removed.
    removed: dict[str, int]
    #: As in `_Block`, for every candidate.
    rare: Ints


def filter_block(
    genotypes: Genotypes,
    variants: Variants,
    options: VariantOptions,
    first: dict[str, Flags] | None = None,
    true_frequency: Floats | float = np.nan,
) -> _Block:
    """Orient counts of `variants.allele` to the one that is wanted, and apply the filters in order.

    `first` has the SNPs that pass each of the filters which come before those of `options`.
    `true_frequency` is that of a polyploid's allele, whose calls do not show it, and else NaN.
    """
    tallies = genotypes.tallies()
    samples = genotypes.samples
    called = tallies.sum(axis=1)
    copies = np.where(np.isnan(true_frequency), tallies @ [0, 1, 2], 2 * called * true_frequency)
    swap = (copies > called) | ((copies == called) & (variants.other < variants.allele))
    carriers = called - np.where(swap, tallies[:, 2], tallies[:, 0])
    swap &= options.allele == "minor"
    tallies[swap] = tallies[swap, ::-1]
    minor = tallies @ [0, 1, 2]
    by_value = value_tallies(tallies, first_coding(options.encoding))
    commonest = by_value.argmax(axis=1)
    by_value[np.arange(len(by_value)), commonest] += samples - called
    is_well_called = samples - called <= options.geno * samples + 1e-9
    sound = (first or {}) | {
        "no called genotype": called > 0,
        f"missing rate above {options.geno:g} (--geno)": is_well_called,
    }
    is_common = np.minimum(copies, 2 * called - copies) >= options.maf * 2 * called - 1e-9
    is_carried = samples - by_value[:, 0] >= options.min_carrier_freq * samples - 1e-9
    passes = sound | {
        f"MAF below {options.maf:g} (--maf)": is_common,
        "constant feature": by_value.max(axis=1) < samples,
        f"carriers below {options.min_carrier_freq:g} (--min-carrier-freq)": is_carried,
    }
    kept = np.ones(len(genotypes), bool)
    removed = {}
    for reason, passing in passes.items():
        removed[reason] = int(np.sum(kept & ~passing))
        kept &= passing
    frequency = minor[kept] / (2 * called[kept])
    rare = carriers * (np.all(list(sound.values()), axis=0) & ~kept)
    oriented = genotypes[kept].swapped(swap[kept])
    return _Block(oriented, kept, swap[kept], frequency, commonest[kept] / 2, removed, rare)


def block_size(samples: int) -> int:
    """SNPs to read at once. With very many samples, enough to repay choosing among those."""
    return max(BLOCK_CELLS // samples, 64)


def filter_snps(
    read: Callable[[Ints], Genotypes],
    variants: Variants,
    candidates: Ints,
    samples: int,
    options: VariantOptions,
    workers: Workers,
    progress: Progress = silent,
    passing: Callable[[Ints], dict[str, Flags]] = lambda _: {},
    true_frequency: Callable[[Ints], Floats | float] = lambda _: np.nan,
    place: Path | None = None,
) -> Filtered:
    """Read `candidates` in blocks, keep those that pass, and count what each filter removed.

    `passing` gives further filters, for a block that has just been read. With a `place`, the
    genotypes are kept on disk there.
    """

    def screened(rows: Ints) -> _Block:
        genotypes = read(rows)
        return filter_block(genotypes, variants[rows], options, passing(rows), true_frequency(rows))

    blocks = [candidates[block] for block in spans(len(candidates), block_size(samples))]
    blocks = blocks or [candidates]
    # Pages that no kept SNP reaches are never touched, and so cost no memory.
    bits = scratch.zeros((len(candidates), 2, -(-samples // 64)), np.uint64, place)
    parts = []
    count = 0
    removed: dict[str, int] = {}
    for done, block in enumerate(workers.map(screened, blocks), 1):
        bits[count : count + len(block.genotypes)] = block.genotypes.bits
        count += len(block.genotypes)
        parts.append((block.kept, block.swap, block.frequency, block.fill, block.rare))
        removed = {why: removed.get(why, 0) + number for why, number in block.removed.items()}
        progress("Reading genotypes", done / len(blocks))
    kept, swap, frequency, fill, rare = map(np.concatenate, zip(*parts, strict=True))
    index = candidates[kept]
    oriented = variants[index].swapped(swap)
    snps = KeptSnps(index, oriented, variants.has_own_id()[index], frequency, fill)
    return Filtered(snps, Genotypes(bits[:count], samples), removed, rare)
