"""Tests the pairs that a fit selected, as a search of all pairs would."""

import logging

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.errors import WhinterError
from whinter_cli.genetics.codings import snps_of
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.pipeline import findings
from whinter_cli.pipeline.running import Run
from whinter_cli.polygenic.kinship import Kinship
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.settings.analysis import EvidenceOptions
from whinter_cli.solver.problem import Problem
from whinter_cli.study.covariates import Design

log = logging.getLogger(__name__)


def judge_terms(
    ids: Ints,
    mixed: bool | Kinship,
    options: EvidenceOptions,
    run: Run,
    dataset: Dataset,
    design: Design,
) -> tuple[Columns, findings.Findings]:
    """The evidence columns for rows of two feature IDs. A fit is not lost for want of them."""
    terms, study = snps_of(ids), run.inputs.study
    columns = {name: np.full(len(terms), None) for name in findings.EVIDENCE_COLUMNS}
    is_pair, sides = terms[:, 1] >= 0, np.full(len(dataset.snps), BOTH_SIDES, np.uint8)
    try:
        judge = findings.build_judge(
            run.inputs, dataset, design, options, mixed, sides, run.workers
        )
        judge.discover(terms[is_pair])
        verdicts = judge.judge(terms[is_pair])
    except (WhinterError, np.linalg.LinAlgError, MemoryError) as error:
        reason = str(error) or "there is too little memory."
        log.warning("There is no evidence for this model, as %s", reason)
        return dict(columns), findings.Findings(lines=["The pairs could not be tested."])
    for name, values in findings.evidence_columns(verdicts, dataset.snps).items():
        columns[name][is_pair] = values
    found = findings.findings(
        judge, verdicts, dataset, Problem(study.y, design.matrix, study.family), study.y
    )
    if not is_pair.any():
        found.lines[1:] = ["No pair was selected. To test every pair, run whinter epistasis."]
    found.lines += findings.other_verdicts(verdicts, "selected pair")
    return dict(columns), found
