"""Checks that the cohorts measure the trait and code the exposures alike."""

import math
from dataclasses import dataclass

import numpy as np

from whinter_cli.errors import InputError
from whinter_cli.io.results.manifest import GXE
from whinter_cli.meta.checks import Checks
from whinter_cli.meta.cohorts import Cohort
from whinter_cli.runtime.progress import listed
from whinter_cli.settings.tools import MetaOptions

#: A spread that is so many times another's is worth a warning, and is taken for another unit. The
#: closest of the usual mistakes are pounds for kilograms, and log10 for the natural log.
DOUBTFUL_RATIO = 1.5
OTHER_UNIT = 2.0
#: A mean this many spreads from 0 shows a change of unit too, and two so far apart one of origin.
FAR = 3.0
#: An exposure is reversed if its z with the trait is beyond this in two cohorts, with unlike signs.
OPPOSED_Z = 4.0
OVERRIDE = "If they really are alike, pass --same-units."

Values = dict[str, float]


@dataclass(frozen=True)
class Units:
    """For each cohort, what counts as 1 in the combined effects."""

    of_trait: list[float]
    #: By name, the exposure's mean and SD, if it is standardised.
    of_exposures: list[dict[str, tuple[float, float]]]

    def of_exposure(self, cohort: int, name: str) -> tuple[float, float]:
        return self.of_exposures[cohort].get(name, (0.0, 1.0))


def compare_units(cohorts: list[Cohort], options: MetaOptions, checks: Checks) -> Units:
    are_known = all(cohort.shares_scores for cohort in cohorts)
    is_gaussian = cohorts[0].family == "gaussian"
    if options.standardise and not are_known:
        earlier = next(cohort.name for cohort in cohorts if not cohort.shares_scores)
        raise InputError(
            f"{earlier}: is from an earlier release, which kept no standard deviations for"
            " --standardise. Run it again with this version."
        )
    values = [(cohort.about["values"] or {}) if are_known else {} for cohort in cohorts]
    if is_gaussian and (all(values) or not are_known):
        named = list(zip(cohorts, values if are_known else map(_by_errors, cohorts), strict=True))
        _compare_spreads("the trait", named, options, checks)
    of_exposures: list[dict[str, tuple[float, float]]] = [{} for _ in cohorts]
    for name in exposures_of(cohorts):
        _compare_exposure(name, cohorts, options, checks)
        for cohort, units in zip(cohorts, of_exposures, strict=True):
            own = cohort.facts.get("values", {}).get(name)
            if options.standardise and own and "low" not in own:
                units[name] = own["mean"], own["sd"]
    of_trait = [own["sd"] if own and options.standardise else 1.0 for own in values]
    return Units(of_trait, of_exposures)


def exposures_of(cohorts: list[Cohort]) -> list[str]:
    every = [name for cohort in cohorts for name in cohort.facts.get("labels", ())]
    if every and len(set(every)) == len(every):
        raise InputError(
            f"no two cohorts share an exposure: {listed(every)}. Name it alike in every cohort."
        )
    return list(dict.fromkeys(every))


def _by_errors(cohort: Cohort) -> Values:
    """An earlier release shows its unit only in its standard errors."""
    table, column = ("exposures", "main_se") if cohort.result.kind == GXE else ("single_snps", "se")
    column = "se" if len(cohort.facts.get("labels", ())) == 1 and not _has_many(cohort) else column
    errors = cohort.result.arrays(table, [column])[column]
    return {"spread": float(np.nanmedian(errors)) * math.sqrt(cohort.samples), "mean": 0.0}


def _has_many(cohort: Cohort) -> bool:
    return any(len(labels) > 2 for labels in cohort.facts["labels"].values())


def _compare_spreads(
    what: str, named: list[tuple[Cohort, Values]], options: MetaOptions, checks: Checks
) -> None:
    """With the cohort whose spread is nearest to the others'."""
    logs = np.log([values["spread"] for _, values in named])
    usual, theirs = named[int(np.abs(logs[:, None] - logs).sum(axis=1).round(9).argmin())]
    for cohort, own in named:
        ratio = own["spread"] / theirs["spread"]
        seen = f"the spread of {what} is {ratio:.3g} times that in {usual.name}"
        if not (options.standardise or options.same_units) and _is_other_unit(own, theirs):
            raise InputError(
                f"{cohort.name}: {seen}, so it seems to be in another unit. Convert it and run that"
                " cohort again, or pass --standardise to combine in standard deviations."
                f" {OVERRIDE}"
            )
        remedy = ""
        if abs(math.log(ratio)) >= math.log(DOUBTFUL_RATIO):
            remedy = "If its unit differs, convert it or pass --standardise."
        elif abs(own["mean"] - theirs["mean"]) > 2 * FAR * max(own["spread"], theirs["spread"]):
            seen += f", but its mean is {own['mean']:.4g} against {theirs['mean']:.4g}"
            remedy = "Check that it is the same measure, from the same origin."
        is_settled = options.standardise or options.same_units
        checks.add(f"unit of {what}", cohort.name, ratio, seen, remedy * (not is_settled))


def _is_other_unit(one: Values, other: Values) -> bool:
    """A unit multiplies the mean as it does the spread, and a narrower sample does not."""
    stretch = math.log(one["spread"] / other["spread"])
    are_far = all(abs(each["mean"]) > FAR * each["spread"] for each in (one, other))
    if not (are_far and one["mean"] * other["mean"] > 0):
        return abs(stretch) >= math.log(OTHER_UNIT)
    moved = math.log(one["mean"] / other["mean"])
    return abs(stretch) >= math.log(DOUBTFUL_RATIO) and moved / stretch > 0.5


def _compare_exposure(
    name: str, cohorts: list[Cohort], options: MetaOptions, checks: Checks
) -> None:
    having = [cohort for cohort in cohorts if name in cohort.facts["labels"]]
    first = having[0]
    for cohort in having:
        own, theirs = (each.facts["labels"][name] for each in (cohort, first))
        if own != theirs and min(len(own), len(theirs)) <= 2:
            raise InputError(
                f"{cohort.name}: the exposure '{name}' has other labels than in {first.name}, so"
                " its effects cannot be compared. Code it alike in every cohort."
            )
    what = f"the exposure '{name}'"
    named = [(each, own) for each in having if (own := each.facts.get("values", {}).get(name))]
    with_two = [(cohort, own) for cohort, own in named if "low" in own]
    for cohort, own in with_two:
        _require_one_coding(what, (cohort, own), with_two, options)
        checks.add(f"coding of {what}", cohort.name, None, f"has the values {_codes(own)}")
    if len(with_two) < len(named):
        _compare_spreads(what, named, options, checks)


def _codes(values: Values) -> str:
    return f"{values['low']:g} and {values['high']:g}"


def _require_one_coding(
    what: str, one: tuple[Cohort, Values], every: list[tuple[Cohort, Values]], options: MetaOptions
) -> None:
    cohort, own = one
    codes = [_codes(values) for _, values in every]
    usual, theirs = every[codes.index(max(codes, key=codes.count))]
    problem = ""
    if _codes(own) != _codes(theirs):
        problem = f"has the values {_codes(own)}, and in {usual.name} {_codes(theirs)}"
    for other, values in every[: every.index(one)]:
        z = own.get("z", 0.0), values.get("z", 0.0)
        if max(z) > OPPOSED_Z and min(z) < -OPPOSED_Z:
            problem = problem or f"goes with the trait the other way round than in {other.name}"
    if problem and not options.same_units:
        raise InputError(
            f"{cohort.name}: {what} {problem}, so its coding may be reversed. Code it alike in"
            f" every cohort, best as labels. {OVERRIDE}"
        )
