"""What a run's options and tables say about how its other files are to be read."""

import contextlib
import re
from functools import cache

from whinter_cli.errors import InputError
from whinter_cli.io.tables.records import is_parquet, parquet_records
from whinter_cli.io.text import IdColumns, Sources
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.settings.checks import require, split_commas
from whinter_cli.settings.data import Context, GenotypeFiles, PredictOptions, SampleOptions

#: The options whose columns hold no IDs.
_OF_VALUES = ("pheno_name", "covar_name", "records", "weights", "event", "censored", "entry")
#: Cost limit: the lines of a table in which IDs are sought.
MOST_LINES = 200_000


def id_columns(options: SampleOptions | PredictOptions, stored: str | None = None) -> IdColumns:
    named = split_commas([options.id_col or stored or ""])
    require(len(named) <= 2, "--id-col", options.id_col, "one column, or two for FID and IID")
    given = (getattr(options, name, None) or [] for name in _OF_VALUES)
    names = [name for each in given for name in ([each] if isinstance(each, str) else each)]
    return IdColumns(tuple(named), (*names, *split_commas(names)))


def context_of(files: GenotypeFiles, pheno: str | None, sources: Sources) -> Context:
    @cache
    def words() -> set[str]:
        """Whatever is wrong with the table is said when it is read for its own sake."""
        if not pheno or pheno in (files.cross or ()) or pheno not in sources:
            return set()
        source = sources[pheno]
        with listening(Recorder(), alone=True), contextlib.suppress(InputError):
            if is_parquet(source):
                return {cell for _, cells in parquet_records(source) for cell in cells}
            text = "\n".join(source.lines()[:MOST_LINES])
            return {*text.split(), *map(str.strip, re.split(r'[\n\t,;|"]', text))}
        return set()

    return Context(words, sources.id_columns.named[-1:])
