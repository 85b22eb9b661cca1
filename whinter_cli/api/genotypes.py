"""Allele counts that Python holds: an array, a DataFrame, an Arrow table or a DataArray."""

import hashlib
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from whinter_cli.api.tables import has_own_index, id_columns, to_arrow
from whinter_cli.arrays import Calls, Ints, Texts
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Samples, Variants, sex_codes
from whinter_cli.genetics.genotypes import Genotypes, block_size
from whinter_cli.io.genotypes.maps import placed
from whinter_cli.io.genotypes.source import GenotypeSource, named_roster
from whinter_cli.io.tables.records import cell_text
from whinter_cli.runtime.workers import spans

#: What plink --recode A writes between the IDs and the counts.
_PEDIGREE = {"PAT", "MAT", "SEX", "PHENOTYPE"}


def texts(values: Any) -> Texts:
    return np.array([cell_text(value) for value in np.asarray(values, object).tolist()], object)


class HeldGenotypes(GenotypeSource):
    """Samples are in rows. Whatever has no label is named by its number, from 0."""

    option = "matrix"
    #: A cell times `factor` is a count. The `rule` says which cells are valid.
    factor = 1
    rule = "an allele count is 0, 1, 2 or NaN"

    def __init__(self, given: Any, name: str):
        self.prefix = self.variants_name = name
        self.path = Path(name)
        self.is_data_array = set(getattr(given, "dims", ())) == {"sample", "variant"}
        self._values, ids, snps = self._split(given)
        if self._values.ndim != 2 or not self._values.size or self._values.dtype.kind not in "biuf":
            raise InputError(f"{name} must be a dense, numeric (sample, SNP) array, and not empty.")
        rows, columns = (list(map(str, range(size))) for size in self._values.shape)
        self.roster = named_roster(name, rows)
        self.has_sample_names = False
        self.has_snp_names = snps is not None and list(snps) != columns
        if ids:
            self.name_samples(Samples(texts(ids[0]), texts(ids[-1])))
        self.variants = placed(columns if snps is None else list(snps), None, name)
        if self.is_data_array:
            self._describe(given)

    def name_samples(self, samples: Samples) -> None:
        named_roster(self.prefix, list(map(samples.label, range(len(samples)))))
        self.roster = replace(self.roster, samples=samples)
        self.has_sample_names = True

    def _split(self, given: Any) -> tuple[Any, list[Any], Texts | None]:
        """The counts, any columns of FIDs and IIDs, and the SNPs' names."""
        if self.is_data_array:
            ids = [given[name].values for name in ("fid", "iid") if name in given.coords]
            return given.transpose("sample", "variant"), ids, None
        if (getattr(getattr(given, "schema", None), "metadata", None) or {}).get(b"pandas"):
            given = given.to_pandas()  # Which restores its index.
        if hasattr(given, "iloc") and given.ndim == 2:
            titles = id_columns(list(given.columns))
            ids = [given[title] for title in titles]
            if not ids and has_own_index(given):
                ids = [given.index.get_level_values(at) for at in range(given.index.nlevels)]
            others = [*titles, *_PEDIGREE.intersection(given.columns)]
            counts = given.drop(columns=others) if others else given
            values = counts.to_numpy()
            if values.dtype.kind not in "iuf":
                values = self._as_numbers(counts)
            return values, ids, texts(counts.columns)
        if hasattr(given, "__arrow_c_stream__"):
            table = to_arrow(given, self.prefix)
            titles = id_columns(table.column_names)
            counts = table.drop_columns([*titles, *_PEDIGREE.intersection(table.column_names)])
            values = np.column_stack([column.to_numpy() for column in counts.columns])
            ids = [table[title].to_pylist() for title in titles]
            return values, ids, texts(counts.column_names)
        if np.ma.isMaskedArray(given):
            given = np.ma.filled(given.astype(np.float32), np.nan)
        return np.asarray(given), [], None

    def _as_numbers(self, counts: Any) -> np.ndarray:
        values = np.empty(counts.shape, np.float32)
        for at, (name, column) in enumerate(counts.items()):
            try:
                values[:, at] = column.astype(object).to_numpy(np.float32, na_value=np.nan)
            except (TypeError, ValueError):
                raise InputError(
                    f"{self.prefix} must be numeric, and its column '{name}' is not. Drop that"
                    " column, or name it IID if it holds the samples' IDs."
                ) from None
        return values

    def _describe(self, given: Any) -> None:
        """pandas-plink counts a1, which is the second allele in the file."""
        chrom, snp, allele, other = (texts(given[name]) for name in ("chrom", "snp", "a1", "a0"))
        self.variants = Variants(chrom, snp, given["pos"].values.astype(np.int64), allele, other)
        self.has_snp_names = True
        if {"gender", "trait"} <= set(given.coords):
            sex = sex_codes(texts(given["gender"]))
            self.roster = replace(self.roster, sex=sex, traits=texts(given["trait"]))

    def files(self) -> list[str]:
        return []

    def checksums(self) -> dict[str, str]:
        counts = hashlib.sha256(self._genotypes.bits.data).hexdigest()
        return {self.option: self.variants_checksum, "counts": counts}

    @cached_property
    def variants_checksum(self) -> str:
        described = [column.tolist() for column in self.variants.columns()]
        return hashlib.sha256(repr(described).encode()).hexdigest()

    @cached_property
    def _genotypes(self) -> Genotypes:
        samples, snps = self._values.shape
        every = np.arange(snps)
        blocks = (self._read(every[block]) for block in spans(snps, block_size(samples)))
        return Genotypes(np.concatenate([Genotypes.from_calls(b).bits for b in blocks]), samples)

    def packed(self, variants: Ints, samples: Ints) -> Genotypes:
        return self._genotypes[variants].of_samples(samples)

    def calls(self, variants: Ints, samples: Ints) -> Calls:
        """A prediction may need only a few columns."""
        return self._read(variants)[:, samples]

    def _read(self, columns: Ints) -> Calls:
        values = np.asarray(self._values[:, columns]).T
        counts = self.factor * values
        calls = np.full(values.shape, -1, np.int8)
        for count in range(3):
            calls[counts == count] = count
        is_odd = (calls < 0) & ((self.factor > 1) | (values == values))
        if is_odd.any():
            column, sample = np.argwhere(is_odd)[0]
            cell = f"{self.prefix}[{sample}, {columns[column]}]"
            raise InputError(f"{cell} is {values[column, sample]:g}, but {self.rule}.")
        return calls
