"""Simulated cohorts with linkage, population structure and planted effects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from whinter_cli.arrays import Calls, Floats, Ints
from whinter_cli.genetics.codings import CODINGS, VALUES
from whinter_cli.genetics.cohort import Variants
from whinter_cli.settings.tools import SimulationOptions

FOUNDERS = 16
MEAN_BLOCK_SNPS = 14
# The chance that a haplotype runs on from one block into the next, and that one allele is new.
CARRY_OVER = 0.5
MUTATION = 0.012
MEAN_SPACING = 2000
CHUNK_CELLS = 1 << 21
# Mostly transitions, and few A/T or C/G SNPs, as on a genotyping array.
_ALLELES = np.array([list(pair) for pair in ("AG", "CT", "AC", "GT", "AT", "CG")], object)
_ALLELE_SHARES = (0.39, 0.39, 0.09, 0.09, 0.02, 0.02)


@dataclass(frozen=True)
class Planted:
    """A causal SNP: its .bim row, its description with the minor allele, and its counts."""

    index: int
    variant: Variants
    counts: Calls
    coding: str = "dominant"

    def values(self) -> Floats:
        return VALUES[CODINGS.index(self.coding)][self.counts]


class Simulation:
    """Iterate `chunks` to the end, then ask for the `trait`."""

    def __init__(self, options: SimulationOptions):
        self.options = options
        self.size = options.samples + options.heldout
        self._random = np.random.default_rng(options.seed)
        self._eldest = np.arange(self.size) // options.sibship * options.sibship
        self.population = self._random.integers(options.populations, size=self.size)[self._eldest]
        self._lineage = self._random.random((2, self.size))
        wanted = min(options.main_effects + 2 * options.pairs, options.snps)
        self._targets = ((np.arange(wanted) + 0.5) * options.snps / max(wanted, 1)).astype(np.int64)
        self._planted: list[Planted] = []

    def chunks(self) -> Iterator[tuple[Variants, Calls]]:
        """Runs of SNPs, with counts of each one's first allele and -1 for a missing call."""
        random = self._random
        total = self.options.snps
        chromosomes = self.options.chromosome_numbers()
        ends = np.arange(1, len(chromosomes) + 1) * total // len(chromosomes)
        start = 0
        for chrom, end in zip(chromosomes, ends.tolist(), strict=True):
            position = 1_000_000
            self._lineage = random.random((2, self.size))
            while start < end:
                count = min(max(CHUNK_CELLS // self.size, 64), end - start)
                positions = position + np.cumsum(random.geometric(1 / MEAN_SPACING, count))
                pairs = _ALLELES[random.choice(6, count, p=_ALLELE_SHARES)]
                alleles = random.permuted(pairs, axis=1).T
                names = np.array([f"sim{start + at + 1}" for at in range(count)], object)
                variants = Variants(np.full(count, str(chrom), object), names, positions, *alleles)
                calls = self._genotypes(count)
                self._plant(start, variants, calls)
                calls.ravel()[self._scattered(calls.size, self.options.missing_rate)] = -1
                yield variants, calls
                start = start + count
                position = int(positions[-1])

    def trait(self) -> tuple[Floats, list[tuple[list[Planted], float]]]:
        """The trait, of variance about 1, and each planted term with its coefficient."""
        random = self._random
        options = self.options
        snps = [self._planted[at] for at in random.permutation(len(self._planted))]
        pairs = min(options.pairs, len(snps) // 2)
        terms = []
        for at, pattern in zip(range(pairs), cycle(options.patterns())):
            pair = sorted(snps[2 * at : 2 * at + 2], key=lambda snp: snp.index)
            coded = zip(pair, pattern, strict=True)
            terms.append([replace(snp, coding=coding) for snp, coding in coded])
        terms += [[snp] for snp in snps[2 * pairs :]]
        # A pair explains twice the variance of a main effect, having far more rivals.
        shares = np.array([len(term) for term in terms]) * options.heritability / max(len(snps), 1)
        noise = random.standard_normal(self.size)
        y = np.sqrt(1 - options.heritability - options.confounding) * noise
        if self.population.std() > 0:
            centred = self.population - self.population.mean()
            y += np.sqrt(options.confounding) * centred / self.population.std()
        truth = []
        for term, share in zip(terms, shares, strict=True):
            column = np.prod([snp.values() for snp in term], axis=0)
            weight = float(random.choice([-1, 1]) * np.sqrt(share) / (column.std() or 1.0))
            y += weight * column
            truth.append((term, weight))
        return y, truth

    def event_times(self, y: Floats, share: float) -> dict[str, np.ndarray]:
        """The trait is the log hazard, and follow-up ends once that share have had the event."""
        times = self._random.exponential(100 / np.exp(y - y.mean())).round(3)
        end = np.quantile(times, share)
        return {"time": np.minimum(times, end), "event": (times <= end).astype(np.int64)}

    def records(
        self, y: Floats, planted: list[tuple[list[Planted], float]]
    ) -> tuple[Ints, dict[str, np.ndarray]]:
        """Whose each record is, and their columns. A fifth of the plots are lost, and the effect of
        the last planted term differs among the environments."""
        random = self._random
        count = self.options.environments
        owners, sites = np.nonzero(random.random((self.size, count)) < 0.8)
        shifts = 2 * random.standard_normal(count)
        values = y[owners] + (shifts - shifts.mean())[sites]
        values += random.standard_normal(len(owners))
        if planted:
            term = np.prod([snp.values() for snp in planted[-1][0]], axis=0)
            values += term[owners] * np.linspace(-0.8, 0.8, count)[sites]
        names = np.array([f"site{number + 1}" for number in range(count)], object)
        return owners, {"site": names[sites], "trait": values.round(4)}

    def _scattered(self, size: int, rate: float) -> Ints:
        """Random places among `size`, which arise at this rate."""
        return self._random.integers(size, size=self._random.poisson(rate * size))

    def _genotypes(self, count: int) -> Calls:
        random = self._random
        haplotypes = np.empty((count, 2, self.size), np.int8)
        start = 0
        while start < count:
            length = min(int(random.geometric(1 / MEAN_BLOCK_SNPS)), count - start)
            alleles = self._founder_alleles(length)
            haplotypes[start : start + length] = alleles.take(self._founders(), axis=1)
            start += length
        haplotypes.ravel()[self._scattered(haplotypes.size, MUTATION)] ^= 1
        if self.options.sibship > 1:
            haplotypes = self._inherited(haplotypes)
        return haplotypes[:, 0] + haplotypes[:, 1]

    def _inherited(self, haplotypes: Calls) -> Calls:
        """Each sibship's first two samples lend their haplotypes to its parents. A child takes one
        from each, with no crossover within a run of SNPs."""
        parents = np.minimum(self._eldest + np.arange(2)[:, None], self.size - 1)
        return haplotypes[:, self._random.integers(2, size=parents.shape), parents]

    def _founder_alleles(self, length: int) -> Calls:
        """(SNP, founder): each SNP marks a run of neighbouring founders, as a genealogy would."""
        random = self._random
        clades = random.integers(FOUNDERS // 2, size=length)
        sizes = random.integers(1, FOUNDERS // 2 + 1, FOUNDERS // 2)
        firsts = random.integers(FOUNDERS, size=FOUNDERS // 2)
        carried = (np.arange(FOUNDERS) - firsts[clades, None]) % FOUNDERS < sizes[clades, None]
        carried ^= random.random(carried.shape) < 0.03
        return (carried ^ (random.random((length, 1)) < 0.5)).astype(np.int8)

    def _founders(self) -> Ints:
        """The founder that each haplotype copies, drawn at its population's frequencies."""
        random = self._random
        options = self.options
        fresh = random.random((2, 2, self.size))
        self._lineage = np.where(fresh[0] < CARRY_OVER, self._lineage, fresh[1])
        ancestral = random.dirichlet(np.full(FOUNDERS, 2.0))
        shapes = ancestral * (1 / options.fst - 1)
        drifted = random.gamma(shapes, size=(options.populations, FOUNDERS)) + 1e-12
        edges = np.cumsum(drifted / drifted.sum(axis=1, keepdims=True))
        drawn = np.searchsorted(edges, self._lineage + self.population)
        return drawn.clip(max=edges.size - 1) % FOUNDERS

    def _plant(self, start: int, variants: Variants, calls: Calls) -> None:
        is_here = (self._targets >= start) & (self._targets < start + len(calls))
        for target in self._targets[is_here]:
            frequency = calls[:, : self.options.samples].mean(axis=1) / 2
            # The nearest unused SNP that is common, yet has a clear minor allele.
            unfit = np.maximum(np.abs(np.abs(frequency - 0.5) - 0.15) - 0.05, 0)
            cost = np.abs(np.arange(len(calls)) + start - target) + 1e6 * unfit
            cost[[snp.index - start for snp in self._planted if snp.index >= start]] = np.inf
            at = int(cost.argmin())
            swap = frequency[at : at + 1] > 0.5
            counts = 2 - calls[at] if swap[0] else calls[at].copy()
            self._planted.append(Planted(start + at, variants[at : at + 1].swapped(swap), counts))
