"""`whinter gxe` for one trait."""

import shlex

from whinter_cli.analysis.gxe import test_exposures
from whinter_cli.analysis.tables.exposures import POLYGENIC
from whinter_cli.errors import InputError
from whinter_cli.io.results.result import Result
from whinter_cli.pipeline.running import Run
from whinter_cli.settings.analysis import ExposureOptions
from whinter_cli.settings.checks import split_commas
from whinter_cli.study.exposures import find_exposures
from whinter_cli.study.memory import Needs, for_exposure

#: The options of gxe that a search does not take, with the number of values that each has.
_OWN_OPTIONS = {"--polygenic": 0, "--force": 0, "--all-traits": 0, "--exposure": 1, "--out": 1}


def gxe(run: Run, options: ExposureOptions) -> Result:
    inputs = run.inputs
    study = inputs.study
    run.call.warn_of_unused("only fit has folds", "cv_group")
    run.call.warn_of_unused("gxe always tests the allele count", "encoding")
    if not run.call.is_one_of_many:
        run.call.warn_of_unused("one trait's SNPs are tested here", "scheduler")
    file = inputs.sample_options.covar or (inputs.sample_options.pheno if study.records else None)
    exposures = find_exposures(options.exposure or [], study, file, run.evidence.min_group)
    names = [each.name for each in exposures] + [POLYGENIC] * options.polygenic
    if len(set(names)) < len(names):
        raise InputError(f"{file}: --polygenic adds an exposure '{POLYGENIC}'. Rename that column.")
    widest = max((len(each.columns()) for each in exposures), default=1)
    further = for_exposure(len(study.y), len(study.design.names), widest)
    needs = Needs.of_tests(options.mixed, further)
    analysis = run.analysis(vars(options) | {"exposure": names} | run.test_options(), needs)
    named = inputs.named_covariates or []
    covariates = {each.strip().casefold() for each in [*named, *split_commas(named)]}
    unlisted = {name for name in names if named and name.casefold() not in covariates}
    result = test_exposures(analysis, exposures, options, unlisted)
    result.manifest["options"] = {"exposure": names, "covariates": inputs.named_covariates}
    result.manifest["summary"] += _partner_lines(result, run.call.command)
    return result


def _partner_lines(result: Result, command: str) -> list[str]:
    """The command that searches for the partners of the SNPs that scale the polygenic score."""
    found = result.table("exposures", ["interaction"])
    rows = zip(found["exposure"], found["snp"], strict=True)
    if not (snps := [snp for exposure, snp in rows if exposure == POLYGENIC]):
        return []
    words = iter(shlex.split(command)[2:])
    kept = []
    for word in words:
        name, has_value, _ = word.partition("=")
        if name not in _OWN_OPTIONS:
            kept.append(word)
        elif _OWN_OPTIONS[name] and not has_value:
            next(words, None)
    search = ["whinter", "epistasis", *kept, "--set", ",".join(snps)]
    return [f"To search for the partners behind that, run: {shlex.join(search)}"]
