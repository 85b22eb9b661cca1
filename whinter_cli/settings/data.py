"""The options that say which data are read, and how."""

from dataclasses import dataclass
from typing import Literal

from whinter_cli.errors import InputError
from whinter_cli.settings.checks import flag, refuse_empty, require, require_choice

Encoding = Literal["dominant", "recessive", "additive"]
Family = Literal["gaussian", "binomial"]
Projection = Literal["corrected", "plain"]


def _check_mind(mind: float | None) -> None:
    require(mind is None or 0 <= mind <= 1, "--mind", mind, "from 0 to 1")


def _check_chr_set(count: int | None) -> None:
    require(count is None or count >= 1, "--chr-set", count, "the number of autosomes, 1 or more")


@dataclass(frozen=True)
class GenotypeFiles:
    """Where a cohort's genotypes are."""

    bed: list[str] | None = None
    pfile: list[str] | None = None
    vcf: list[str] | None = None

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
    mind: float | None = None
    sex_covar: bool = True

    def __post_init__(self) -> None:
        refuse_empty(self)
        _check_mind(self.mind)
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
    chr_set: int | None = None

    def __post_init__(self) -> None:
        refuse_empty(self)
        _check_chr_set(self.chr_set)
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
    mind: float | None = None
    chr_set: int | None = None

    def __post_init__(self) -> None:
        refuse_empty(self)
        _check_mind(self.mind)
        _check_chr_set(self.chr_set)
