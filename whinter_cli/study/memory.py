"""Refuses a job that cannot fit in the memory it was given."""

import logging
from typing import NamedTuple

from whinter_cli.errors import InputError
from whinter_cli.genetics.ancestry.pca import EXTRA_VECTORS, KRYLOV_PASSES, is_exact
from whinter_cli.lasso.tree import COUNTED_SAMPLES
from whinter_cli.lmm.costs import SOLVES_OF_PATH, SOLVES_OF_TESTS, matrix_side
from whinter_cli.runtime.resources import tightest_limit
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.settings.data import VariantOptions

log = logging.getLogger(__name__)

LIBRARIES = 240 << 20
BYTES_PER_LISTED_SNP = 130


class Needs(NamedTuple):
    """What a job will hold beside its genotypes. By default that is nothing."""

    #: The lasso that it fits and its folds, or whether it only screens the pairs.
    path: PathOptions | None = None
    folds: int = 0
    screens: bool = False
    kinship: bool = False
    further_bytes: int = 0

    def peak(
        self, samples: int, listed: int, kept: int, variants: VariantOptions, threads: int
    ) -> int:
        """In bytes, for `kept` of the files' `listed` SNPs."""
        base = _estimate(self, samples, listed, kept, variants, threads) + self.further_bytes
        return base + self.kinship * _for_kinship(samples, kept, self.path, self.folds)


def _estimate(
    needs: Needs, samples: int, listed: int, kept: int, variants: VariantOptions, threads: int
) -> int:
    plane = kept * 8 * -(-samples // 64)
    held = LIBRARIES + BYTES_PER_LISTED_SNP * listed + threads * (24 << 20)
    held += 2 * plane + kept * (80 + 4 * variants.pcs) + 400 * samples
    if not variants.pcs:
        pca = 0
    elif is_exact(samples):
        pca = samples**2 * (40 + 4 * threads)
    else:
        pca = 4 * samples * (variants.pcs + EXTRA_VECTORS) * (KRYLOV_PASSES + 8)
    preparing = pca + 500 * samples * threads
    if not (needs.path or needs.screens):
        return held + preparing
    path = needs.path or PathOptions()
    planes = 2 if variants.encoding in ("additive", "any") else 1
    if needs.screens and samples >= COUNTED_SAMPLES:
        # The features, and each thread's lists of carriers.
        return held + max(preparing, planes * plane + 340 * kept + 400 * threads * samples)
    # The features, their copy in the tree and the scan's layout. A fold has features of its own.
    layout = 1.0 if samples >= COUNTED_SAMPLES else 1.6
    copies = 2 + layout * (path.max_order > 1) + 0.8 * bool(needs.folds)
    terms = min(path.max_terms, samples)
    solver = copies * plane * planes
    solver += 260 * kept * (2 if variants.encoding == "any" else 1)
    solver += (2 * terms + 130 * threads) * samples + 100 * terms**2
    return int(held + max(preparing, solver))


def _for_kinship(samples: int, kept: int, path: PathOptions | None, folds: int) -> int:
    """Further bytes for the polygenic effect, and for the columns that it is tested with."""
    is_mixed = bool(path and path.mixed)
    side = matrix_side(samples, kept, SOLVES_OF_PATH if is_mixed else SOLVES_OF_TESTS)
    side = samples if path and path.kernel else side
    # A fold has two matrices for cases and controls, and a kernel needs two more to be built.
    matrices = 2 + 1.6 * folds * is_mixed
    return int(8 * side**2 * matrices) + 2500 * samples


def for_exposure(samples: int, covariates: int, exposure_columns: int) -> int:
    """Further bytes for the copies of a design that holds every covariate times the exposure."""
    return 8 * 7 * samples * covariates * (exposure_columns + 1)


def fits(needed: int, threads: int = 1) -> bool:
    return needed <= tightest_limit(threads).usable


def require_memory(needed: int, what: str, threads: int = 1) -> None:
    limit = tightest_limit(threads)
    total = (needed + limit.reserved) / 1e9
    kind = "address space" if limit.reserved else "memory"
    if needed > limit.usable:
        raise InputError(
            f"{what} need about {total:.2f} GB of {kind}, but {limit.source} limits this job to"
            f" {limit.size / 1e9:.2f} GB. Ask for more, use fewer --threads, or narrow the data"
            " with --chr, --extract or --maf."
        )
    log.info("%s: about %.2f GB needed, of %.2f GB", kind.capitalize(), total, limit.size / 1e9)
