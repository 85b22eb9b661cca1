"""`fit`, `epistasis` and `gxe` from their options, for the command line and Python alike."""

from dataclasses import replace

from whinter_cli.errors import InputError
from whinter_cli.io.results.manifest import GXE, MODEL, SEARCH
from whinter_cli.pipeline import epistasis as searching
from whinter_cli.pipeline import fit as fitting
from whinter_cli.pipeline import gxe as exposing
from whinter_cli.pipeline.many_traits import Reply, analyse
from whinter_cli.pipeline.running import Invocation, Request
from whinter_cli.settings.analysis import (
    EvidenceOptions,
    ExposureOptions,
    JointOptions,
    PathOptions,
    SearchOptions,
    SelectionOptions,
)
from whinter_cli.settings.data import VariantOptions
from whinter_cli.study.choice import StudyChoice
from whinter_cli.tuning.candidates import Freedom

MODEL_TABLES = ["path", "coefficients", "support", "covariates", "samples"]
EVIDENCE_TABLES = ["loci", "single_snps", "genotype_means"]


def fit(
    call: Invocation,
    study: StudyChoice,
    tests: EvidenceOptions,
    path: PathOptions,
    selection: SelectionOptions,
    together: JointOptions,
    evidence: bool = True,
) -> Reply:
    if study.samples.split_col and "cv" in call.given and selection.cv:
        raise InputError("--split-col takes the place of --cv. Pass only one.")
    if together.joint and path.mixed is False:
        raise InputError("--joint is a mixed model of all the traits. Leave out --no-mixed.")
    selection = replace(selection, tune=selection.tune or together.joint)
    tables = MODEL_TABLES + EVIDENCE_TABLES * evidence + ["tuning"] * selection.tune
    tables += ["values"] * together.joint
    tests = tests if evidence else replace(tests, condition=None)
    freedom = Freedom.of(call.given) if selection.tune else None
    arguments = (path, selection, freedom, together, evidence)
    request = Request(MODEL, tables, fitting.fit, tests, arguments)
    return analyse(call, replace(study, together=together), request)


def epistasis(
    call: Invocation, study: StudyChoice, tests: EvidenceOptions, search: SearchOptions
) -> Reply:
    tables = ["pairs", *EVIDENCE_TABLES, "scores", "common_pairs"]
    return analyse(call, study, Request(SEARCH, tables, searching.epistasis, tests, (search,)))


def gxe(
    call: Invocation, study: StudyChoice, tests: EvidenceOptions, exposures: ExposureOptions
) -> Reply:
    variants = replace(study.variants, encoding=VariantOptions.encoding)
    study = replace(study, variants=variants, exposures=exposures, given=study.given - {"encoding"})
    tables = ["exposures", "exposure_means", "loci", "common_pairs"]
    return analyse(call, study, Request(GXE, tables, exposing.gxe, tests, (exposures,)))
