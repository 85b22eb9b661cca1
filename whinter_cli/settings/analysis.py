"""The options of a fit or a search."""

from dataclasses import dataclass
from typing import Literal

from whinter_cli.settings.checks import require, require_choice

Bound = Literal["l2", "one", "min"]
Rule = Literal["min", "1se"]
TableFormat = Literal["tsv", "parquet"]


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
