"""Opens the cohorts' results, and refuses those that cannot be combined at all."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from whinter_cli.association.pair.shared_scores import FIGURES, OF_NOISE
from whinter_cli.errors import InputError
from whinter_cli.io.results.manifest import GXE, MANY_TRAITS, SEARCH
from whinter_cli.io.results.result import Result, ResultFolder

#: By command, the first format that holds the scores of the rivals and of a curve.
SHARING_VERSIONS = {"epistasis": 4, "gxe": 3}
#: The first search whose scores have the curve that the noise implies.
NOISE_VERSION = 5


@dataclass(frozen=True)
class Cohort:
    """One trait's result in one cohort."""

    result: Result
    name: str

    @property
    def about(self) -> dict[str, Any]:
        return self.result.manifest

    @property
    def facts(self) -> dict[str, Any]:
        return self.about["evidence"]

    @property
    def options(self) -> dict[str, Any]:
        return self.about["options"]

    @property
    def samples(self) -> int:
        return self.about["samples"]["kept"]

    @property
    def shares_scores(self) -> bool:
        return self.about["format_version"] >= SHARING_VERSIONS[self.result.kind.command]

    @property
    def shared_figures(self) -> list[str]:
        """The columns of a search's `scores`."""
        has_all = self.about["format_version"] >= NOISE_VERSION
        return [name for name in FIGURES if has_all or name not in OF_NOISE]

    @property
    def family(self) -> str:
        """An earlier release recorded binomial even where it tested the share of cases. Only its
        summary shows that, by speaking of variance."""
        lines = self.about["summary"]
        is_linear = any(line.startswith("Of the trait's variance") for line in lines)
        return "gaussian" if is_linear else self.about["family"]


def open_results(given: list[Path | Result]) -> list[Result]:
    if len(given) < 2:
        raise InputError("meta combines two results or more. Give the result of each cohort.")
    return [each if isinstance(each, Result) else _open(each) for each in given]


def _open(path: Path) -> Result:
    kinds = (kind for kind in (MANY_TRAITS, GXE) if (path / kind.manifest_name).exists())
    return ResultFolder(path, next(kinds, SEARCH))


def require_comparable(cohorts: list[Cohort]) -> None:
    first = cohorts[0]
    for at, cohort in enumerate(cohorts):
        kind = cohort.result.kind
        if kind not in (SEARCH, GXE):
            raise InputError(f"{cohort.name}: is no result of epistasis or gxe. Give one of those.")
        if kind != first.result.kind:
            raise InputError(
                f"{cohort.name}: is a result of {kind.command}, and {first.name} of"
                f" {first.result.kind.command}. Give the results of one command."
            )
        if "cohort" not in cohort.about:
            raise InputError(
                f"{cohort.name}: was written by whinter {cohort.about['whinter_version']}, which"
                " does not list the SNPs that a cohort has. Run it again with this version."
            )
        if cohort.family != first.family:
            raise InputError(
                f"{cohort.name}: was tested with the family {cohort.family}, and {first.name} with"
                f" {first.family}. Their effects are on different scales, so use one --family in"
                " every cohort. If loci decide who is a case in any, that is gaussian."
            )
        if cohort.options["rank_normal"] != first.options["rank_normal"]:
            raise InputError(
                f"{cohort.name}: differs from {first.name} in --rank-normal. Use it in all cohorts"
                f" or in none."
            )
        for earlier in cohorts[:at]:
            if earlier.about["cohort"] == cohort.about["cohort"]:
                raise given_twice(cohort, earlier)


def given_twice(cohort: Cohort, earlier: Cohort) -> InputError:
    return InputError(
        f"{cohort.name}: is the same cohort as {earlier.name}, which would count it twice. Give"
        " each cohort once."
    )
