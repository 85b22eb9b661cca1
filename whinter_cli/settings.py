"""The options of each stage, with their defaults and valid ranges. Imports nothing heavy."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from whinter_cli.errors import InputError

Encoding = Literal["dominant", "recessive", "additive"]
Family = Literal["gaussian", "binomial"]
Bound = Literal["l2", "one", "min"]
Rule = Literal["min", "1se"]
TableFormat = Literal["tsv", "parquet"]
Projection = Literal["corrected", "plain"]


def flag(field: str) -> str:
    return "--" + field.replace("_", "-")


def require(valid: bool, option: str, value: object, expected: str) -> None:
    if not valid:
        raise InputError(f"{option} is {value}, but must be {expected}.")


def require_choice(option: str, value: object, choices: object) -> None:
    require(value in get_args(choices), option, value, "one of " + ", ".join(get_args(choices)))


def _refuse_empty(options: object) -> None:
    """An unset shell variable must not pass for an option left out."""
    for name, value in vars(options).items():
        require(value not in ("", [""]), flag(name), "empty", "given a value or left out")


@dataclass(frozen=True)
class SampleOptions:
    """Which samples are fitted, with which trait and covariates."""

    pheno: str | None = None
    pheno_name: str | None = None
    family: Family | None = None
    covar: str | None = None
    covar_name: list[str] | None = None
    categorical: list[str] | None = None
    missing_code: str = "-9"
    keep: str | None = None
    remove: str | None = None
    split_col: str | None = None
    cv_group: str | None = None

    def __post_init__(self) -> None:
        _refuse_empty(self)
        if self.split_col and self.cv_group:
            raise InputError(
                "--split-col replaces the folds that --cv-group shapes. Pass only one."
            )


@dataclass(frozen=True)
class VariantOptions:
    """Which SNPs are kept, how they are encoded, and how many PCs they give."""

    maf: float = 0.05
    geno: float = 1.0
    min_carrier_freq: float = 0.0
    extract: str | None = None
    exclude: str | None = None
    chr: list[str] | None = None
    encoding: Encoding = "dominant"
    pcs: int = 10

    def __post_init__(self) -> None:
        _refuse_empty(self)
        require(0 <= self.maf <= 0.5, "--maf", self.maf, "from 0 to 0.5")
        require(0 <= self.geno <= 1, "--geno", self.geno, "from 0 to 1")
        require(
            0 <= self.min_carrier_freq <= 1,
            "--min-carrier-freq",
            self.min_carrier_freq,
            "from 0 to 1",
        )
        require(self.pcs >= 0, "--pcs", self.pcs, "0 or more")
        require_choice("--encoding", self.encoding, Encoding)


@dataclass(frozen=True)
class PathOptions:
    n_lambda: int = 100
    lambda_min_ratio: float = 0.01
    max_terms: int = 150
    max_order: int = 2
    tol: float = 1e-8
    bound: Bound = "l2"
    #: Off, each branch has one reference, taken where it opens: Algorithm 2 as published.
    look_ahead: bool = True

    def __post_init__(self) -> None:
        require(1 <= self.n_lambda <= 100_000, "--n-lambda", self.n_lambda, "from 1 to 100000")
        require(
            0 < self.lambda_min_ratio < 1,
            "--lambda-min-ratio",
            self.lambda_min_ratio,
            "between 0 and 1",
        )
        require(self.max_terms >= 1, "--max-terms", self.max_terms, "1 or more")
        require(self.max_order in (1, 2), "--max-order", self.max_order, "1 or 2")
        require(1e-12 <= self.tol <= 0.1, "--tol", self.tol, "from 1e-12 to 0.1")
        require_choice("--bound", self.bound, Bound)


@dataclass(frozen=True)
class SelectionOptions:
    cv: int = 5
    select: Rule = "min"
    seed: int = 0

    def __post_init__(self) -> None:
        require(self.cv == 0 or self.cv >= 2, "--cv", self.cv, "0 (no validation), or 2 or more")
        require(self.seed >= 0, "--seed", self.seed, "0 or more")


@dataclass(frozen=True)
class RunOptions:
    """How a fit runs. None of these changes its result."""

    format: TableFormat = "tsv"
    force: bool = False
    threads: int | None = None
    scheduler: str | None = None
    scheduler_timeout: float = 60.0

    def __post_init__(self) -> None:
        require(
            self.scheduler_timeout > 0, "--scheduler-timeout", self.scheduler_timeout, "above 0"
        )


@dataclass(frozen=True)
class PredictOptions:
    step: str | None = None
    allow_missing: bool = False
    score_only: bool = False
    projection: Projection = "corrected"
    covar: str | None = None
    pheno: str | None = None
    pheno_name: str | None = None
    missing_code: str | None = None
    keep: str | None = None
    remove: str | None = None

    def __post_init__(self) -> None:
        _refuse_empty(self)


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
        require(self.repeats >= 1, "--repeats", self.repeats, "1 or more")
        require(self.seed >= 0, "--seed", self.seed, "0 or more")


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

    def __post_init__(self) -> None:
        for name, least in (
            ("samples", 2),
            ("snps", 1),
            ("heldout", 0),
            ("seed", 0),
            ("populations", 1),
            ("main_effects", 0),
            ("pairs", 0),
        ):
            value = getattr(self, name)
            require(value >= least, flag(name), value, f"{least} or more")
        require(0 < self.fst < 1, "--fst", self.fst, "between 0 and 1")
        require(0 <= self.missing_rate <= 0.5, "--missing-rate", self.missing_rate, "from 0 to 0.5")
        shares = self.heritability, self.confounding
        require(
            min(shares) >= 0 and sum(shares) <= 1,
            "--heritability with --confounding",
            shares,
            "two shares that sum to 1 at most",
        )
        names = expand_ranges([self.chromosomes])
        require(
            bool(names) and all(map(str.isdecimal, names)),
            "--chromosomes",
            self.chromosomes,
            "numbers, as in 22 or 1-4,7",
        )

    def chromosome_numbers(self) -> list[int]:
        return sorted(set(map(int, expand_ranges([self.chromosomes]))))


def split_commas(values: list[str] | None) -> list[str]:
    """The items of an option that can be repeated, or given as a comma-separated list."""
    return [item.strip() for value in values or [] for item in value.split(",") if item.strip()]


def expand_ranges(values: list[str]) -> list[str]:
    """Chromosome names, with a range such as 1-22 spelled out."""
    names = []
    for item in split_commas(values):
        ends = re.fullmatch(r"(?:chr)?(\d{1,4})-(?:chr)?(\d{1,4})", item)
        names += [str(n) for n in range(int(ends[1]), int(ends[2]) + 1)] if ends else [item]
    return names
