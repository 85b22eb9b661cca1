"""The options that say which data are read, and how."""

import re
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

from whinter_cli.errors import InputError
from whinter_cli.settings.checks import INTERNAL, flag, refuse_empty, require, require_choice

Encoding = Literal["dominant", "recessive", "additive", "any"]
FamilyName = Literal["gaussian", "binomial"]
ProjectionRule = Literal["corrected", "plain"]
Side = Literal["rows", "columns"]
Allele = Literal["minor", "given"]


def _check_share(option: str, share: float | None) -> None:
    require(share is None or 0 <= share <= 1, option, share, "from 0 to 1")


def _check_chr_set(count: int | None) -> None:
    require(count is None or count >= 1, "--chr-set", count, "the number of autosomes, 1 or more")


def _check_families(given: str) -> None:
    for item in given.split(",") if "=" in given else [given]:
        if (family := item.rpartition("=")[2]) == "cox":
            raise InputError(
                "--family cannot be cox. For a time to an event, name the column of events with"
                " --event."
            )
        require_choice("--family", family, FamilyName)


class Format(NamedTuple):
    #: Its `GenotypeSource`, as module.Class in `io.genotypes`, which is imported when it is read.
    reader: str
    #: How its genotype file's name ends. The first is that file's key among the checksums, if
    #: the option's name is not.
    suffixes: tuple[str, ...]
    #: The key of the checksum of the file that lists its variants.
    variants_key: str
    #: PREFIX for a fileset, or FILE.
    metavar: str
    help: str


def _format(*about: Any) -> Any:
    return field(default=None, metadata={"format": Format(*about)})


@dataclass(frozen=True)
class Calling:
    """How cells and dosages become calls, and which imputed SNPs are kept."""

    hard_call_threshold: float = 0.5
    min_info: float = 0.3
    samples_in: Side | None = None
    counts: str | None = None
    codes: str | None = None


@dataclass(frozen=True)
class Context:
    """What a run's other files say of a table of genotypes."""

    #: The words that may be samples' IDs, and the titles of their columns.
    samples: Callable[[], Container[str]] = tuple
    id_titles: tuple[str, ...] = ()
    #: For a cohort that is scored: the model's SNPs, and how its own table was read.
    is_scored: bool = False
    snps: Container[str] = ()
    readings: Mapping[str, str] = field(default_factory=dict)
    has_unnamed_alleles: bool = False


@dataclass(frozen=True)
class GenotypeFiles:
    """Where a cohort's genotypes are and how they are read. One field registers a format."""

    bed: list[str] | None = _format(
        "plink.BedFileset",
        (".bed",),
        "bim",
        "PREFIX",
        "PLINK 1 fileset. Repeat it for one fileset a chromosome.",
    )
    pfile: list[str] | None = _format(
        "pgen.PgenFileset", (".pgen",), "pvar", "PREFIX", "PLINK 2 fileset. It can be repeated."
    )
    vcf: list[str] | None = _format(
        "vcf.file.VcfFile",
        (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf"),
        "vcf",
        "FILE",
        "VCF, bgzipped VCF or BCF. It can be repeated.",
    )
    bgen: list[str] | None = _format(
        "bgen.BgenFile", (".bgen",), "bgen", "FILE", "BGEN 1.1 to 1.3. It can be repeated."
    )
    hapmap: list[str] | None = _format(
        "hapmap.HapMapFile",
        (".hmp.txt", ".hmp.txt.gz", ".hmp"),
        "hapmap",
        "FILE",
        "HapMap text, as TASSEL and GAPIT write it. It can be repeated.",
    )
    cross: list[str] | None = _format(
        "cross.CrossFile",
        (),
        "cross",
        "FILE",
        "R/qtl's csv, or R/qtl2's control file or zip. Its phenotypes are the default --pheno.",
    )
    matrix: list[str] | None = _format(
        "matrix.MatrixFile",
        (),
        "matrix",
        "FILE",
        "A table of allele counts or calls, with samples in rows or in columns.",
    )
    map: str | None = None
    #: One for every BGEN, or one for each. An empty name leaves that BGEN its default.
    sample: list[str] | None = None
    hard_call_threshold: float = Calling.hard_call_threshold
    #: None unless it was given, since only then does it apply to predictions.
    min_info: float | None = None
    samples_in: Side | None = None
    counts: str | None = None
    codes: str | None = None
    context: Context = field(default=Context(), metadata=INTERNAL)
    #: By name, the `GenotypeSource` or the map that Python holds in place of a file.
    held: dict[str, Any] | None = field(default=None, metadata=INTERNAL)

    def __post_init__(self) -> None:
        refuse_empty(self)
        threshold = self.hard_call_threshold
        require(0 <= threshold <= 0.5, "--hard-call-threshold", threshold, "from 0 to 0.5")
        _check_share("--min-info", self.min_info)
        self._check_readings()
        if self.map and not self.matrix:
            raise InputError("--map places the SNPs of a table of counts. Pass --matrix too.")
        if self.sample and not self.bgen:
            raise InputError("--sample names the samples of a BGEN. Pass --bgen too.")
        if self.sample and len(self.sample) not in (1, len(self.bgen or [])):
            raise InputError(
                f"--sample is given {len(self.sample)} times. Pass it once, or once for each"
                " --bgen."
            )

    def _check_readings(self) -> None:
        require_choice("--samples-in", self.samples_in or "rows", Side)
        if self.counts:
            ends = re.fullmatch(r"(-?\d):(\d)", self.counts)
            is_range = bool(ends and 0 < int(ends[2]) - int(ends[1]) <= 8)
            require(is_range, "--counts", self.counts, "two whole numbers, such as 0:2 or -1:1")
        if self.codes:
            words = self.codes.split(",")
            is_three = len(set(filter(None, words))) == len(words) == 3
            require(is_three, "--codes", self.codes, "three different words, such as A,H,B")
        if self.counts and self.codes:
            raise InputError("--codes takes the place of --counts. Pass only one.")

    def __bool__(self) -> bool:
        return any(getattr(self, name) for name in FORMATS)

    def calling(self) -> Calling:
        least = Calling.min_info if self.min_info is None else self.min_info
        return Calling(self.hard_call_threshold, least, self.samples_in, self.counts, self.codes)

    def sample_file(self, bgen: str) -> str | None:
        if not (self.sample and self.bgen):
            return None
        return self.sample[self.bgen.index(bgen) % len(self.sample)]

    def arguments(self) -> list[str]:
        """The same files and options as words of a command line."""
        words = []
        for each in fields(self):
            value = getattr(self, each.name)
            if value != each.default and each.name != "context":
                for item in value if isinstance(value, list) else [value]:
                    words += [flag(each.name), str(item)]
        return words


FORMATS: dict[str, Format] = {
    each.name: each.metadata["format"]
    for each in fields(GenotypeFiles)
    if "format" in each.metadata
}
#: For messages, as in "--bed, --pfile or --vcf".
FORMAT_FLAGS = " or ".join(", ".join(map(flag, FORMATS)).rsplit(", ", 1))


@dataclass(frozen=True)
class SampleOptions:
    """Which samples are fitted, with which trait and covariates."""

    pheno: str | None = None
    pheno_name: str | None = None
    #: One family, or TRAIT=FAMILY for each of several traits, with commas.
    family: str | None = None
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
    records: list[str] | None = None
    weights: str | None = None
    event: str | None = None
    censored: str | None = None
    entry: str | None = None
    strata: list[str] | None = None
    id_col: str | None = None

    def __post_init__(self) -> None:
        refuse_empty(self)
        if self.event and self.censored:
            raise InputError("--censored takes the place of --event. Pass only one.")
        _check_share("--mind", self.mind)
        if self.family is not None:
            _check_families(self.family)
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
    allele: Allele = "minor"
    #: Whether the user chose `pcs`. If not, the tests and --tune choose among those PCs.
    pcs_given: bool = field(default=False, metadata=INTERNAL)

    def __post_init__(self) -> None:
        refuse_empty(self)
        _check_chr_set(self.chr_set)
        if self.pcs != VariantOptions.pcs:
            object.__setattr__(self, "pcs_given", True)
        require(0 <= self.maf <= 0.5, "--maf", self.maf, "from 0 to 0.5")
        require(0 <= self.geno <= 1, "--geno", self.geno, "from 0 to 1")
        least = self.min_carrier_freq
        require(0 <= least <= 1, "--min-carrier-freq", least, "from 0 to 1")
        require(self.pcs >= 0, "--pcs", self.pcs, "0 or more")
        require_choice("--allele", self.allele, Allele)
        require_choice("--encoding", self.encoding, Encoding)


@dataclass(frozen=True)
class PredictOptions:
    step: str | None = None
    allow_missing: bool = False
    score_only: bool = False
    projection: ProjectionRule = "corrected"
    covar: str | None = None
    pheno: str | None = None
    pheno_name: str | None = None
    missing_code: str | None = None
    keep: str | None = None
    remove: str | None = None
    mind: float | None = None
    chr_set: int | None = None
    records: list[str] | None = None
    id_col: str | None = None

    def __post_init__(self) -> None:
        refuse_empty(self)
        _check_share("--mind", self.mind)
        _check_chr_set(self.chr_set)
