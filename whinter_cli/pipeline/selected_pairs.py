"""Tests the pairs that a fit selected, as a search of all pairs would."""

import logging

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.association.pair.verdicts import give_verdicts
from whinter_cli.errors import WhinterError
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.lmm.kinship import Kinship
from whinter_cli.pipeline import findings, testing
from whinter_cli.pipeline.running import Run
from whinter_cli.runtime.progress import counted
from whinter_cli.scan.screen import BOTH_SIDES
from whinter_cli.settings.analysis import EvidenceOptions

log = logging.getLogger(__name__)


def evidence_for_terms(
    ids: Ints,
    mixed: bool | Kinship,
    options: EvidenceOptions,
    run: Run,
    dataset: Dataset,
) -> tuple[Columns, findings.Findings]:
    """The evidence columns for rows of two feature IDs. A fit is not lost for want of them."""
    study = run.inputs.study
    snps = dataset.all_snps
    is_pair = ids[:, 1] >= 0
    columns = {name: np.full(len(ids), None) for name in findings.ALL_COLUMNS}
    try:
        relatedness = run.relatedness(dataset, mixed).for_trait(study.y)
        design = testing.design_for_tests(relatedness, study)
        adjusted = testing.adjusted_trait(study, design) + study.y.mean()
        model = testing.fit_trait_model(
            relatedness, study, design.matrix, options.min_group, run.call.progress
        )
        sides = np.full(len(dataset.snps), BOTH_SIDES, np.uint8)
        tests = testing.build_pair_tests(model, options, sides, choose_pattern=False)
        tests.discover(ids[is_pair])
        conclusion = give_verdicts(tests, ids[is_pair])
    except (WhinterError, np.linalg.LinAlgError, MemoryError) as error:
        reason = str(error) or "there is too little memory."
        log.warning("There is no evidence for this model, as %s", reason)
        return dict(columns), findings.Findings(lines=["The pairs could not be tested."])
    verdicts = conclusion.verdicts
    for name, values in findings.evidence_columns(verdicts, snps, design).items():
        columns[name][is_pair] = values
    lines = ["No pair was selected. To test every pair, run whinter epistasis."]
    if is_pair.any():
        lines = [
            f"Only the {counted(len(verdicts.pairs), 'pair')} that the lasso selected had a test,"
            " at the threshold for all pairs. To test every pair, run whinter epistasis.",
            *findings.pair_lines(verdicts, snps, run.inputs.variant_options.encoding != "dominant"),
        ]
    lines += findings.other_verdicts(verdicts, "selected pair")
    return dict(columns), findings.describe(tests, conclusion, dataset, adjusted, study, lines)
