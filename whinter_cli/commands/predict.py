from pathlib import Path

from whinter_cli.commands import console
from whinter_cli.runtime.resources import thread_count
from whinter_cli.settings.data import GenotypeFiles, PredictOptions


def predict(
    *,
    model: Path,
    files: GenotypeFiles,
    out: Path | None = None,
    match_report: Path | None = None,
    options: PredictOptions,
    force: bool = False,
    threads: int | None = None,
) -> None:
    """Score another cohort with a fitted model."""
    from whinter_cli.io.files import check_destination
    from whinter_cli.io.results.columns import Columns
    from whinter_cli.io.results.output_tables import check_table_name, save_table
    from whinter_cli.io.text import Sources
    from whinter_cli.prediction.many_models import open_cohort, open_models, predict_all
    from whinter_cli.runtime.workers import Workers

    def report_matches(table: Columns) -> None:
        if match_report:
            save_table(match_report, table)

    with console.reporting() as progress, Workers(thread_count(threads)) as workers:
        folder = open_models(model)
        sources = Sources()
        cohort = open_cohort(folder, files, options, sources)
        tables = [options.pheno, options.covar, options.keep, options.remove]
        inputs = [*folder.files(), *cohort.files(), *tables]
        for path in filter(None, (out, match_report)):
            check_table_name(path)
            check_destination(path, force, inputs)
        table = predict_all(folder, cohort, options, workers, report_matches, progress, sources)
    if out:
        save_table(out, table)
    else:
        console.write_tsv(table)
