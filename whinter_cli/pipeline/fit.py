"""`whinter fit` for one trait."""

from dataclasses import asdict, replace

from whinter_cli.analysis import fit as fitting
from whinter_cli.analysis.fit import Plan
from whinter_cli.analysis.fit_genotypes import for_hybrids
from whinter_cli.analysis.setup import Analysis
from whinter_cli.errors import InputError
from whinter_cli.io.results.result import Result
from whinter_cli.lmm.kernel import require_kernel_size
from whinter_cli.pipeline.joint import require_quantitative
from whinter_cli.pipeline.running import Run
from whinter_cli.settings.analysis import JointOptions, PathOptions, SelectionOptions
from whinter_cli.study.memory import Needs
from whinter_cli.study.records.ranking import review_ranking
from whinter_cli.tuning.candidates import Freedom


def fit(
    run: Run,
    path: PathOptions,
    selection: SelectionOptions,
    freedom: Freedom | None,
    together: JointOptions,
    with_evidence: bool,
) -> Result:
    if together.joint and run.call.is_one_of_many:
        require_quantitative(run.inputs.study)
    else:
        run.call.warn_of_unused("there is only one trait", "joint")
    analysis, plan = prepare_fit(run, path, selection, freedom, with_evidence)
    if not plan.may_be_mixed:
        reason = "only a model from --tune or --mixed has a polygenic prediction"
        run.call.warn_of_unused(reason, "reliability")
    plan = plan._replace(with_reliability=together.reliability and plan.may_be_mixed)
    if analysis.study.records and not run.call.joint:
        review_ranking(analysis.study, analysis.panel("dominant").counts)
    may_write = bool(run.target.folder) and not run.call.is_one_of_many
    result = fitting.fit(analysis, plan, with_evidence, may_write)
    result.manifest["options"] = vars(path) | {"evidence": with_evidence}
    result.manifest["readings"] = run.inputs.readings
    code = run.inputs.sample_options.missing_code
    checksums = run.inputs.variant_checksums()
    predictor = replace(result.predictor(), missing_code=code, bim_checksums=checksums)
    return Result(result.kind, result.manifest, result.tables, predictor)


def prepare_fit(
    run: Run,
    path: PathOptions,
    selection: SelectionOptions,
    freedom: Freedom | None,
    with_evidence: bool,
) -> tuple[Analysis, Plan]:
    study = run.inputs.study
    if study.family == "cox":
        raise InputError(
            "fit cannot take --event or --censored. Test such a trait with epistasis or gxe."
        )
    if path.kernel:
        require_kernel_size(len(study.y), f"{study.label}: ")
    plan = Plan(path, selection, freedom, study.folds(selection), run.call.joint)
    if freedom and not plan.folds:
        raise InputError("--tune chooses by validation. Leave out --cv 0.")
    is_large = plan.is_large(len(study.y))
    unused = run.call.warn_of_unused
    if is_large:
        lasso = ("n_lambda", "lambda_min_ratio", "tol", "bound")
        unused("--tune fits no lasso path to so many samples", *lasso)
    if not plan.folds:
        unused("nothing is validated", "select", "seed", "cv_group")
    elif study.held_out is not None:
        unused("--split-col takes the place of the folds", "seed")
    if path.max_order == 1 and "max_order" in run.call.given:
        unused("--max-order 1 fits no pairs", "pair_penalty", "bound")
    if not with_evidence:
        tests = ("alpha", "fdr", "min_group", "linked_kb", "condition")
        unused("--no-evidence leaves out the tests", *tests)
    # The evidence comes last and is not saved, so its options may change between runs.
    options = vars(path) | vars(selection) | {"tune": freedom and asdict(freedom)}
    options |= {"rank_normal": run.evidence.rank_normal, "fill": run.evidence.fill}
    kinship = plan.may_be_mixed or (with_evidence and path.mixed is not False)
    planned = replace(path, mixed=plan.may_be_mixed and not is_large)
    needs = Needs(
        planned, 0 if is_large else len(plan.folds), is_large, kinship, may_use_disk=bool(freedom)
    )
    if plan.joint:
        return run.analysis(options | {"joint": plan.joint.names}, needs), plan
    analysis = run.analysis(options, needs)
    if freedom:
        analysis = for_hybrids(analysis, "encoding" in run.call.given)
        run.inputs.variant_options = analysis.variants
    return analysis, plan
