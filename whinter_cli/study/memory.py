"""Decides whether a job fits in its memory, fits with its genotypes on disk, or is refused."""

import logging
from pathlib import Path
from typing import NamedTuple

from whinter_cli.errors import InputError
from whinter_cli.genetics.ancestry.pca import EXTRA_VECTORS, KRYLOV_PASSES, is_exact
from whinter_cli.genetics.ancestry.structure import SPARE_VECTORS
from whinter_cli.lmm.costs import LONGEST_SIDE, SOLVES_OF_PATH, SOLVES_OF_TESTS, matrix_side
from whinter_cli.packed import scratch
from whinter_cli.runtime.resources import tightest_limit
from whinter_cli.scan.rounding import COUNTED_SAMPLES
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.settings.data import VariantOptions

log = logging.getLogger(__name__)

LIBRARIES = 240 << 20
BYTES_PER_LISTED_SNP = 130
#: For each sample: on each thread that reads or screens, and in the null model.
READING_BYTES = 100
CARRIER_BYTES = 100
MODEL_BYTES = 2500
#: That much of it is for many loci, which is no reason to refuse a trait that may have few.
SPARE_BYTES = 1500


class Estimate(NamedTuple):
    """A job's peak in bytes, how much of that could be on disk instead, and the least that the job
    needs in memory if it is."""

    total: int
    movable: int
    least: int


class Needs(NamedTuple):
    """What a job will hold beside its genotypes. By default that is only their PCs."""

    #: The lasso that it fits and its folds, or whether it only screens the pairs.
    path: PathOptions | None = None
    folds: int = 0
    screens: bool = False
    kinship: bool = False
    further_bytes: int = 0
    may_use_disk: bool = False

    @classmethod
    def of_tests(cls, kinship: bool, further_bytes: int = 0) -> "Needs":
        return cls(screens=True, kinship=kinship, further_bytes=further_bytes, may_use_disk=True)

    def wants_pcs(self, samples: int, variants: VariantOptions) -> bool:
        """In a large cohort, tests find the few PCs that they use by themselves."""
        return bool(self.path) or not self.screens or variants.pcs_given or is_exact(samples)

    def peak(
        self, samples: int, listed: int, kept: int, variants: VariantOptions, threads: int
    ) -> Estimate:
        """For `kept` of the files' `listed` SNPs."""
        plane = kept * 8 * -(-samples // 64)
        held = LIBRARIES + BYTES_PER_LISTED_SNP * listed + threads * (24 << 20)
        held += kept * (80 + 4 * variants.pcs) + 400 * samples
        preparing = self._for_pcs(samples, variants, threads) + READING_BYTES * samples * threads
        copies, working = self._for_pairs(samples, kept, variants, threads)
        working += self.further_bytes
        working += self.kinship * _for_kinship(samples, kept, self.path, self.folds)
        total = held + 2 * plane + max(preparing, int(copies * plane) + working)
        if not self.may_use_disk:
            return Estimate(total, 0, total)
        movable = total - held - max(preparing, working)
        return Estimate(total, movable, total - movable - self.kinship * SPARE_BYTES * samples)

    def _for_pcs(self, samples: int, variants: VariantOptions, threads: int) -> int:
        if not variants.pcs:
            return 0
        if is_exact(samples):
            return samples**2 * (40 + 4 * threads)
        extra = EXTRA_VECTORS if self.wants_pcs(samples, variants) else SPARE_VECTORS
        return 4 * samples * (variants.pcs + extra) * (KRYLOV_PASSES + 8)

    def _for_pairs(
        self, samples: int, kept: int, variants: VariantOptions, threads: int
    ) -> tuple[float, int]:
        """The copies of a plane of the genotypes, and the further bytes."""
        if not (self.path or self.screens):
            return 0, 0
        path = self.path or PathOptions()
        planes = 2 if variants.encoding in ("additive", "any") else 1
        if self.screens and samples >= COUNTED_SAMPLES:
            # The features with those of a first look, and each thread's lists of carriers.
            return 1.4 * planes, 340 * kept + CARRIER_BYTES * threads * samples
        # The features, their copy in the tree and the scan's layout. A fold has its own features.
        layout = 1.0 if samples >= COUNTED_SAMPLES else 1.6
        copies = 2 + layout * (path.max_order > 1) + 0.8 * bool(self.folds)
        terms = min(path.max_terms, samples)
        solver = 260 * kept * (2 if variants.encoding == "any" else 1)
        return copies * planes, solver + (2 * terms + 130 * threads) * samples + 100 * terms**2


def _for_kinship(samples: int, kept: int, path: PathOptions | None, folds: int) -> int:
    """Further bytes for the polygenic effect, and for the columns that it is tested with."""
    is_mixed = bool(path and path.mixed)
    side = matrix_side(samples, kept, SOLVES_OF_PATH if is_mixed else SOLVES_OF_TESTS)
    side = samples if path and path.kernel else side
    # A fold has two matrices for cases and controls, and a kernel needs two more to be built.
    matrices = 2 + 1.6 * folds * is_mixed
    return int(8 * side**2 * matrices) + MODEL_BYTES * samples


def for_exposure(samples: int, covariates: int, exposure_columns: int) -> int:
    """Further bytes for the copies of a design that holds every covariate times the exposure."""
    return 8 * 7 * samples * covariates * (exposure_columns + 1)


def for_joint(samples: int, traits: int, values: int) -> int:
    """Further bytes for the kinship with its eigenvectors, each sample's matrices over the traits,
    and any matrix over the values."""
    side = min(samples, LONGEST_SIDE)
    return 20 * side**2 + 16 * samples * traits**2 + 16 * values**2 * (values <= LONGEST_SIDE)


def fits(needed: int, threads: int = 1) -> bool:
    return needed <= tightest_limit(threads).usable


def place_for(needed: Estimate, what: str, threads: int = 1) -> Path | None:
    """The folder that the genotypes must be kept in, or None if they fit in memory."""
    on_disk = 0 if fits(needed.total, threads) else needed.movable
    limit = tightest_limit(threads, on_disk=on_disk)
    held = needed.least if on_disk else needed.total
    total = (held + limit.reserved) / 1e9
    kind = "address space" if limit.reserved else "memory"
    if held > limit.usable:
        raise InputError(
            f"{what} need about {total:.2f} GB of {kind}, but {limit.source} limits this job to"
            f" {limit.size / 1e9:.2f} GB. Ask for more, use fewer --threads, or narrow the data"
            " with --chr, --extract or --maf."
        )
    log.info("%s: about %.2f GB needed, of %.2f GB", kind.capitalize(), total, limit.size / 1e9)
    if not on_disk:
        return None
    folder = scratch.folder()
    log.info(
        "The genotypes do not fit in this job's memory, so they are read from disk. That takes"
        f" about {on_disk / 1e9:.2f} GB in {folder}"
    )
    return folder
