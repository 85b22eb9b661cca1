"""The options that say which data are read, and how."""

from dataclasses import dataclass
from typing import Literal

from whinter_cli.errors import InputError
from whinter_cli.settings.checks import flag, refuse_empty, require, require_choice

Encoding = Literal["dominant", "recessive", "additive"]
Family = Literal["gaussian", "binomial"]
Projection = Literal["corrected", "plain"]


@dataclass(frozen=True)
class GenotypeFiles:
    """Where a cohort's genotypes are."""

    bed: list[str] | None = None

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def arguments(self) -> list[str]:
        """The same files as words of a command line."""
        given = [(flag(name), path) for name, paths in vars(self).items() for path in paths or []]
        return [word for pair in given for word in pair]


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
        refuse_empty(self)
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
        refuse_empty(self)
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
        refuse_empty(self)
