"""Puts what Python holds where the readers look for files."""

import logging
import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from whinter_cli.api import tables
from whinter_cli.api.genotypes import HeldGenotypes, texts
from whinter_cli.api.keywords import build, checked
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Samples
from whinter_cli.io.genotypes.maps import placed, read_map
from whinter_cli.io.tables.grid import Grid
from whinter_cli.io.tables.table import Table
from whinter_cli.io.text import Source, Sources, Stream
from whinter_cli.runtime.listeners import Recorder, listening
from whinter_cli.settings.data import FORMATS, GenotypeFiles

log = logging.getLogger(__name__)

SAMPLE_TABLES = ("pheno", "covar", "keep", "remove")
SNP_TABLES = ("extract", "exclude", "pairs", "set", "set2", "condition")


class Held(NamedTuple):
    #: As the command line would give them, with its argument's name for what has no file.
    options: dict[str, Any]
    files: GenotypeFiles
    sources: Sources
    genotypes: HeldGenotypes | None


def _is_path(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(item, str | os.PathLike) for item in items)


def hold(keywords: dict[str, Any]) -> Held:
    """A keyword that is None is not given."""
    given = {name: value for name, value in keywords.items() if value is not None}
    if "matrix" in given and "genotypes" not in given and not _is_path(given["matrix"]):
        given["genotypes"] = given.pop("matrix")
    files = [name for name in (*FORMATS, "data") if name in given]
    if "genotypes" in given and (files or _is_path(given["genotypes"])):
        raise InputError("genotypes takes an array or a table, in place of bed, vcf and the like.")
    if not (files or "genotypes" in given):
        raise InputError(f"give the genotypes with one of: genotypes, {', '.join(FORMATS)}.")
    values = {
        name: tables.joined_columns(given.pop(name), name)
        for name in (*SAMPLE_TABLES, *SNP_TABLES, "genes", "map", "genotypes")
        if not isinstance(given.get(name, ""), str | os.PathLike)
    }
    for name in ("set", "set2", "condition"):
        if name in values and not hasattr(values[name], "columns"):
            given[name] = tables.to_arrow(list(values.pop(name)), name)[0].to_pylist()
    options = checked(given) | {name: name for name in values if name != "genotypes"}
    if hasattr(covar := values.get("covar", ()), "select_dtypes"):
        labels = list(map(str, covar.select_dtypes("category")))
        if labels := [name for name in labels if name not in tables.id_columns(labels)]:
            options["categorical"] = [*options.get("categorical", []), *labels]
    sources = Sources()
    for name in values.keys() & {*SNP_TABLES, "genes"}:
        convert = tables.as_text if name == "genes" else tables.as_parquet
        sources.known[name] = convert(tables.to_arrow(values[name], name), name)
    counts: Any = values.get("genotypes")
    by_index = hasattr(counts, "iloc") and counts.index.dtype.kind in "iu"
    by_index = by_index and not tables.id_columns(list(getattr(counts, "columns", ())))

    def for_samples(samples: Samples) -> dict[str, Source]:
        return {
            name: tables.as_parquet(tables.with_sample_ids(value, name, samples, by_index), name)
            for name, value in values.items()
            if name in SAMPLE_TABLES
        }

    sources.for_samples = for_samples
    genotypes = None if counts is None else HeldGenotypes(counts, "genotypes")
    held: dict[str, Any] = {}
    if "map" in values:
        held["map"] = sources.known["map"] = _map_source(values["map"], genotypes)
    if genotypes:
        options["matrix"] = ["genotypes"]
        held["genotypes"] = genotypes
        if "map" in options:
            _place(genotypes, sources[options["map"]])
        if not genotypes.has_sample_names:
            _borrow_names(genotypes, options, sources, by_index)
    return Held(options, replace(build(GenotypeFiles, options), held=held), sources, genotypes)


def _map_source(value: Any, genotypes: HeldGenotypes | None) -> Source:
    """Its SNPs are named by a column or by its index, or else they are the genotypes' in order."""
    table = tables.to_arrow(value, "map")
    if table.num_columns == 2 and tables.has_own_index(value):
        table = tables.with_index(table, value, ["snp"])
    elif table.num_columns == 2 and genotypes and len(table) == len(genotypes.variants):
        table = table.add_column(0, "snp", [genotypes.variants.snp])
    return tables.as_text(table, "map")


def _place(genotypes: HeldGenotypes, source: Source) -> None:
    known = read_map(Grid(Stream.of(source), comment="##"))
    old = genotypes.variants
    names = list(old.snp if genotypes.has_snp_names else known.names)
    if len(names) != len(old):
        raise InputError(
            f"map names {len(names):,} SNPs, and genotypes has {len(old):,} columns with no names."
            " Give map one row for each column, in their order."
        )
    genotypes.has_snp_names = names != list(old.snp) or genotypes.has_snp_names
    new = placed(names, known, genotypes.prefix)
    genotypes.variants = replace(new, allele=old.allele, other=old.other)


def _borrow_names(
    genotypes: HeldGenotypes, options: dict[str, Any], sources: Sources, by_index: bool
) -> None:
    """Rows with no labels are those of the first table that has some, in its order."""
    numbered = genotypes.roster.samples
    for name in (name for name in ("pheno", "covar") if name in options):
        source = sources.for_samples(numbered).get(name) or sources[options[name]]
        with listening(Recorder(), alone=True):
            ids = list(dict.fromkeys(Table(source, numbered, may_be_unrelated=True).ids))
        is_numbered = {iid for _, iid in ids} <= set(numbered.iid)
        if ids == numbered.ids() or (by_index and is_numbered):
            continue
        if len(ids) != len(numbered):
            raise InputError(
                f"genotypes has {len(numbered):,} rows with no labels, and {name} has"
                f" {len(ids):,} samples. Pass a DataFrame whose index has the samples' IDs."
            )
        log.warning(
            f"genotypes has no sample IDs, so its rows are taken to be in the order of {name}. To"
            " join them by ID, pass a DataFrame whose index has the IDs."
        )
        genotypes.name_samples(Samples(*map(texts, np.array(ids, object).T)))
        return
