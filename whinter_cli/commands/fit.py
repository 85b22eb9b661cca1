from pathlib import Path
from typing import Annotated

import typer

from whinter_cli.commands.cohort import analyse
from whinter_cli.commands.options import AllTraits, DataOption, option
from whinter_cli.settings.analysis import (
    EvidenceOptions,
    JointOptions,
    PathOptions,
    RunOptions,
    SelectionOptions,
)
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions

SHOWN = ["coefficient", "snp1", "chrom1", "gene1", "snp2", "chrom2", "gene2"]
WITH_EVIDENCE = ["p_adjusted", "verdict"]
WITHOUT_EVIDENCE = ["carriers", "entry_step", "flag"]


def fit(
    context: typer.Context,
    *,
    files: GenotypeFiles,
    data: DataOption = None,
    out: Path = Path("whinter_out"),
    samples: SampleOptions,
    all_traits: AllTraits = False,
    variants: VariantOptions,
    path: PathOptions,
    selection: SelectionOptions,
    together: JointOptions,
    evidence: Annotated[bool, option("evidence", EvidenceOptions, negatable=True)] = True,
    tests: EvidenceOptions,
    run: RunOptions,
) -> None:
    """Fit the path, choose a step, and print its terms with their evidence. Rerun to resume."""

    def shown(support: dict) -> list[str]:
        codings = {*support["coding1"], *support["coding2"]} - {None}
        has_patterns = len(codings) > 1 or variants.encoding == "any"
        judged = WITH_EVIDENCE if evidence else WITHOUT_EVIDENCE
        return SHOWN + judged + ["coding1", "coding2"] * has_patterns

    study = (files, data, samples, all_traits, variants)
    analyse(context, study, run, out, (tests, path, selection, together, evidence), shown)
