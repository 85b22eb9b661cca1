"""The options of `bench`, `simulate` and `meta`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from whinter_cli.settings.analysis import TableFormat
from whinter_cli.settings.checks import expand_ranges, require, require_at_least

Coding = Literal["dominant", "recessive", "additive", "heterozygote"]


@dataclass(frozen=True)
class BenchOptions:
    workload: list[str] | None = None
    pheno: str | None = None
    pheno_name: str | None = None
    methods: list[str] | None = None
    peer: Path | None = None
    time_limit: float = 600.0
    repeats: int = 1
    seed: int = 0
    threads: int | None = None
    format: TableFormat = "tsv"
    force: bool = False

    def __post_init__(self) -> None:
        require(self.time_limit > 0, "--time-limit", self.time_limit, "above 0")
        require_at_least(self, repeats=1, seed=0)


@dataclass(frozen=True)
class SimulationOptions:
    samples: int
    snps: int
    heldout: int = 0
    seed: int = 0
    chromosomes: str = "1-22"
    populations: int = 3
    fst: float = 0.05
    missing_rate: float = 0.002
    main_effects: int = 2
    pairs: int = 3
    heritability: float = 0.55
    confounding: float = 0.1
    pattern: str | None = None
    sibship: int = 1
    cohorts: int = 1
    events: float | None = None
    environments: int = 0
    gene_list: bool = False

    def __post_init__(self) -> None:
        valid = self.events is None or 0 < self.events <= 1
        require(valid, "--events", self.events, "above 0, up to 1")
        valid = self.cohorts <= max(self.samples, 1)
        require(valid, "--cohorts", self.cohorts, "at most --samples")
        require_at_least(self, samples=2, snps=1, heldout=0, seed=0, populations=1)
        require_at_least(self, main_effects=0, pairs=0, sibship=1, cohorts=1, environments=0)
        require(0 < self.fst < 1, "--fst", self.fst, "between 0 and 1")
        require(0 <= self.missing_rate <= 0.5, "--missing-rate", self.missing_rate, "from 0 to 0.5")
        shares = self.heritability, self.confounding
        valid = min(shares) >= 0 and sum(shares) <= 1
        expected = "two shares that sum to 1 at most"
        require(valid, "--heritability with --confounding", shares, expected)
        codings = get_args(Coding)
        valid = all(len(each) == 2 and set(each) <= set(codings) for each in self.patterns())
        expected = f"two of {', '.join(codings)}, as in recessive-dominant, or a list of those"
        require(valid, "--pattern", self.pattern, expected)
        names = expand_ranges([self.chromosomes])
        valid = bool(names) and all(map(str.isdecimal, names))
        require(valid, "--chromosomes", self.chromosomes, "numbers, as in 22 or 1-4,7")

    def patterns(self) -> list[list[str]]:
        """The two codings of each pattern, which the planted pairs take in turn."""
        given = "dominant-dominant" if self.pattern is None else self.pattern
        return [pattern.strip().split("-") for pattern in given.split(",")]

    def chromosome_numbers(self) -> list[int]:
        return sorted(set(map(int, expand_ranges([self.chromosomes]))))


@dataclass(frozen=True)
class MetaOptions:
    alpha: float = 0.05
    standardise: bool = False
    same_units: bool = False

    def __post_init__(self) -> None:
        require(1e-100 <= self.alpha < 1, "--alpha", self.alpha, "between 0 and 1")
