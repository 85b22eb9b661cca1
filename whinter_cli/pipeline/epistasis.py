"""`whinter epistasis` for one trait."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from whinter_cli.analysis.replication import locate
from whinter_cli.analysis.search import search, test_list
from whinter_cli.genetics.codings import CODINGS
from whinter_cli.io.results.manifest import MODEL, SEARCH
from whinter_cli.io.results.result import Result
from whinter_cli.io.tables.pair_list import PairList, lines_of_pairs, read_pairs
from whinter_cli.io.text import Source
from whinter_cli.pipeline.running import Run
from whinter_cli.settings.analysis import SearchOptions
from whinter_cli.settings.checks import flag
from whinter_cli.settings.data import VariantOptions
from whinter_cli.study.memory import Needs
from whinter_cli.study.snp_sets import read_set, set_source, sides_of


def epistasis(run: Run, options: SearchOptions) -> Result:
    inputs = run.inputs
    run.call.warn_of_unused("only fit has folds", "cv_group")
    given = {name: text for name in ("set", "set2") if (text := getattr(options, name))}
    lists = {name: set_source(flag(name), text, inputs, run.genes) for name, text in given.items()}
    lists |= {"pairs": inputs.sources[options.pairs]} if options.pairs else {}
    checksums = {name: source.checksum for name, source in lists.items()}
    has_top = "top" in run.call.given
    identity = vars(options) | checksums | run.test_options()
    identity["top"] = options.top, has_top
    mixed = options.mixed is not False
    needs = Needs.of_tests(mixed)
    if options.pairs:
        source = lists["pairs"]
        run.call.warn_of_unused("every pair of --pairs gets a row", "top", "screen")
        encoding = inputs.variant_options.encoding
        lines = inputs.shared.once("pairs", lambda: lines_of_pairs(source, set(inputs.snp_ids())))
        wanted = read_pairs(source, lines, inputs.study.trait, run.call.is_one_of_many)
        wanted = _with_patterns(source, wanted, encoding)
        analysis = run.analysis(identity, needs)
        located = locate(source, wanted, analysis.dataset, encoding)
        result = test_list(analysis, wanted, located, mixed)
    else:
        sets = {name: read_set(each, inputs.variants(), run.genes) for name, each in lists.items()}
        analysis = run.analysis(identity, needs)
        sides = sides_of(analysis.dataset.snps.variants, sets, lists)
        result = search(analysis, sides, options, has_top)
    files = {name: {"file": each.name, "sha256": each.checksum} for name, each in lists.items()}
    result.manifest["inputs"] = files
    return result


def _with_patterns(source: Source, wanted: PairList, encoding: str) -> PairList:
    """A table gives each pair's pattern, or for an older one the manifest beside it does."""
    if wanted.codings is None and (stored := _stored_encoding(source)) in CODINGS:
        wanted = replace(wanted, codings=np.full(wanted.ids.shape, CODINGS.index(stored)))
    # The default is no request for another pattern.
    if wanted.codings is not None and encoding not in (VariantOptions.encoding, "any"):
        theirs = {CODINGS[coding] for coding in wanted.codings.ravel()}
        if theirs != {encoding}:
            right = theirs.pop() if len(theirs) == 1 and "heterozygote" not in theirs else "any"
            raise source.error(
                f"its pairs were found with {right} encoding, but this run has {encoding}. Pass"
                f" --encoding {right}."
            )
    return wanted


def _stored_encoding(source: Source) -> str:
    for kind in (MODEL, SEARCH):
        with suppress(OSError, ValueError, KeyError, TypeError):
            manifest = json.loads(Path(source.name).with_name(kind.manifest_name).read_bytes())
            if Path(source.name).name in manifest["files"]:
                return manifest["options"]["encoding"]
    return ""
