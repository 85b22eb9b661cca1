"""The options of a fit or a search."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

from whinter_cli.errors import InputError
from whinter_cli.settings import checks
from whinter_cli.settings.checks import INTERNAL, refuse_empty, require, split_commas
from whinter_cli.settings.data import SampleOptions

#: The verdicts of pairs whose adjusted p is at most alpha.
SIGNIFICANT = ("interaction", "linked", "scale")

#: A summary names at most so many findings of a kind, and a report draws so many.
MOST_NAMED = 10
MOST_DRAWN = 120

#: Cost limit: the traits of one joint fit.
MOST_JOINT = 200

#: The options of a search that name files.
PAIR_LISTS = ("set", "set2", "pairs")

Bound = Literal["l2", "one", "min"]
Screening = Literal["staged", "full"]
Fill = Literal["commonest", "neighbours"]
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
    look_ahead: bool = field(default=True, metadata=INTERNAL)
    pair_penalty: float = 1.0
    #: None leaves the polygenic effect out of the lasso, but lets --tune and the evidence use it.
    mixed: bool | None = None
    #: Whether the loci, and the pairs of theirs that pass a lenient test, go unpenalised.
    free_terms: bool = field(default=False, metadata=INTERNAL)
    #: Whether the random effect also has a Gaussian kernel. Unless tuned, the model is then mixed.
    kernel: bool = False
    #: What --tune may turn off: the PCs as covariates, and all terms, which leaves GBLUP if mixed.
    with_pcs: bool = field(default=True, metadata=INTERNAL)
    with_terms: bool = field(default=True, metadata=INTERNAL)
    #: What --tune turns on for a large cohort: a mixture prior for the polygenic effect.
    mixture: bool = field(default=False, metadata=INTERNAL)

    def __post_init__(self) -> None:
        if self.kernel and self.mixed is False:
            raise InputError("--kernel is part of the mixed model. Leave out --no-mixed.")
        valid = self.pair_penalty == math.inf or 1e-3 <= self.pair_penalty <= 1e6
        require(valid, "--pair-penalty", self.pair_penalty, "from 0.001 to 1000000, or inf")
        require(1 <= self.n_lambda <= 100_000, "--n-lambda", self.n_lambda, "from 1 to 100000")
        ratio = self.lambda_min_ratio
        require(0 < ratio < 1, "--lambda-min-ratio", ratio, "between 0 and 1")
        require(self.max_terms >= 1, "--max-terms", self.max_terms, "1 or more")
        require(self.max_order in (1, 2), "--max-order", self.max_order, "1 or 2")
        require(1e-12 <= self.tol <= 0.1, "--tol", self.tol, "from 1e-12 to 0.1")
        checks.require_choice("--bound", self.bound, Bound)
        if self.pair_penalty == math.inf or self.max_order == 1:
            object.__setattr__(self, "max_order", 1)
            object.__setattr__(self, "pair_penalty", 1.0)


@dataclass(frozen=True)
class SelectionOptions:
    cv: int = 5
    select: Rule = "min"
    seed: int = 0
    tune: bool = False

    def __post_init__(self) -> None:
        require(self.cv == 0 or self.cv >= 2, "--cv", self.cv, "0 (no validation), or 2 or more")
        require(self.seed >= 0, "--seed", self.seed, "0 or more")


@dataclass(frozen=True)
class JointOptions:
    """What a fit takes from GBLUP of all its traits at once."""

    joint: bool = False
    joint_by: str | None = None
    reliability: bool = False

    def __post_init__(self) -> None:
        refuse_empty(self)
        if self.joint_by:
            object.__setattr__(self, "joint", True)


@dataclass(frozen=True)
class EvidenceOptions:
    alpha: float = 0.05
    min_group: int = 10
    linked_kb: float | None = None
    rank_normal: bool = False
    fdr: float | None = None
    condition: str | None = None
    fill: Fill | None = None
    genes: str | None = None

    def __post_init__(self) -> None:
        refuse_empty(self)
        require(1e-100 <= self.alpha < 1, "--alpha", self.alpha, "between 0 and 1")
        require(self.fdr is None or 1e-100 <= self.fdr < 1, "--fdr", self.fdr, "between 0 and 1")
        require(self.min_group >= 1, "--min-group", self.min_group, "1 or more")
        require(0 <= (self.linked_kb or 0) < 1e12, "--linked-kb", self.linked_kb, "0 or more")

    @property
    def error_rate(self) -> str:
        """In words."""
        if self.fdr:
            return f"a false discovery rate of {self.fdr:g}"
        return f"a family-wise error of {self.alpha:g}"


@dataclass(frozen=True)
class SearchOptions:
    """Which pairs `epistasis` tests, and how many it lists."""

    top: int = 1000
    set: str | None = None
    set2: str | None = None
    pairs: str | None = None
    mixed: bool | None = None
    screen: Screening | None = None

    def __post_init__(self) -> None:
        refuse_empty(self)
        require(0 <= self.top <= 1_000_000, "--top", self.top, "from 0 to 1000000")
        checks.require_choice("--screen", self.screen or "full", Screening)
        if self.set2 and not self.set:
            raise InputError("--set2 is paired with the SNPs of --set. Pass that list too.")
        if self.pairs and self.set:
            raise InputError("--pairs names the pairs that --set would search for. Pass only one.")


@dataclass(frozen=True)
class ExposureOptions:
    """What `gxe` tests the SNPs against."""

    exposure: list[str] | None = None
    polygenic: bool = False
    mixed: bool = True

    def __post_init__(self) -> None:
        refuse_empty(self)
        if not (self.exposure or self.polygenic):
            raise InputError(
                "there is nothing to test. Name a column of --covar with --exposure, or pass"
                " --polygenic."
            )

    def reading(self, samples: SampleOptions) -> SampleOptions:
        """With the exposures among the listed covariates, but for those that name records."""
        if not samples.covar_name:
            return samples
        records = set(split_commas(samples.records))
        named = [name for name in self.exposure or [] if records.isdisjoint(split_commas([name]))]
        return replace(samples, covar_name=[*samples.covar_name, *named])


@dataclass(frozen=True)
class RunOptions:
    """How a fit runs. None of these changes its result."""

    format: TableFormat = "tsv"
    force: bool = False
    threads: int | None = None
    scheduler: str | None = None
    scheduler_timeout: float = 60.0

    def __post_init__(self) -> None:
        timeout = self.scheduler_timeout
        require(timeout > 0, "--scheduler-timeout", timeout, "above 0")
