"""The inputs of `fit_path` and `find_interactions`, whose arrays need no reader."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from whinter_cli.api.genotypes import HeldGenotypes, texts
from whinter_cli.api.tables import in_order_of
from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.genetics.ancestry.pca import principal_components
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.io.genotypes.maps import SnpMap, with_alleles
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.destination import destination
from whinter_cli.io.results.manifest import MODEL
from whinter_cli.pipeline.running import Invocation, Run, running
from whinter_cli.runtime.shared import Shared
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.analysis import EvidenceOptions, RunOptions
from whinter_cli.settings.checks import require_choice
from whinter_cli.settings.data import FamilyName, GenotypeFiles, SampleOptions, VariantOptions
from whinter_cli.study.assembly import Study
from whinter_cli.study.inputs import Inputs, open_files
from whinter_cli.study.records.environments import adjusted_for_environments
from whinter_cli.study.records.reading import Records


class GivenMatrix(HeldGenotypes):
    """X, as one chromosome unless it is a DataArray. With no encoding, it holds features."""

    def __init__(self, X: Any, has_counts: bool):
        self._given = X
        # A row may repeat, and so may its label.
        super().__init__(X.reset_index(drop=True) if hasattr(X, "iloc") else X, "X")
        self.has_counts = has_counts or self.is_data_array
        if not self.has_counts:
            self.factor = 2
            self.rule = "a feature is 0, 0.5 or 1. For allele counts, pass encoding"
        if not self.is_data_array:
            names = self.variants.snp
            names = names if self.has_snp_names else "column " + names
            width = len(names)
            places = SnpMap("X", list(names), ["1"] * width, np.arange(1.0, width + 1), "bp")
            self.variants = with_alleles(places.variants(), ["counted"] * width, ["other"] * width)

    def name_samples(self, samples: Any) -> None:
        """Rows are matched by `numbers`, so they need no names."""

    def numbers(self, values: Any, name: str, rows: int | None = None) -> Floats:
        """One for each of so many `rows`, or else for each of X's, by label if both have some."""
        values = in_order_of(self._given, values, name) if rows is None else values
        try:
            array = np.array(values, np.float64, ndmin=1)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be numeric.") from None
        if len(array) != (rows := rows or len(self.roster.samples)):
            raise InputError(f"{name} has {len(array)} rows, but X has {rows}.")
        if not np.isfinite(array).all():
            row = np.argwhere(~np.isfinite(array))[0, 0]
            raise InputError(
                f"{name} has a NaN or an infinity in row {row}. Leave that sample out."
            )
        return array

    def covariates(self, values: ArrayLike | None) -> Floats:
        rows = len(self.roster.samples)
        array = np.zeros((rows, 0)) if values is None else self.numbers(values, "covariates")
        return array.reshape(rows, array.size // rows)

    def place(self, chrom: ArrayLike | None, pos: ArrayLike | None) -> None:
        positions = np.asarray(pos)
        width = len(self.variants)
        if (
            not np.asarray(chrom).shape == positions.shape == (width,)
            or positions.dtype.kind not in "iu"
        ):
            raise InputError(
                f"chrom and pos must both have a value for each of X's {width} columns, and pos"
                " must be integers."
            )
        self.variants = replace(self.variants, chrom=texts(chrom), pos=positions.astype(np.int64))


class GivenTrait(NamedTuple):
    y: ArrayLike
    family: str
    covariates: Floats
    weights: ArrayLike | None
    records: ArrayLike | None
    environments: ArrayLike | None

    def study(self, matrix: GivenMatrix) -> Study:
        """A covariate is named by its column's number."""
        require_choice("family", self.family, FamilyName)
        rows = None if self.records is None else np.size(self.records)
        y = matrix.numbers(self.y, "y", rows)
        if y.ndim != 1:
            raise InputError(f"y has shape {y.shape}, but must have one dimension.")
        if self.family == "binomial" and not np.isin(y, (0, 1)).all():
            raise InputError("a binomial y must be 0 for controls and 1 for cases.")
        if self.environments is not None and self.records is None:
            raise InputError("environments has a label for each record. Pass records too.")
        if self.family != "gaussian" and (self.weights is not None or self.records is not None):
            raise InputError(f"the family {self.family} cannot take weights or records.")
        given = self.weights
        weights = np.ones(len(y)) if given is None else matrix.numbers(given, "weights", rows)
        if weights.ndim != 1 or weights.min() <= 0:
            raise InputError("weights must have one number above 0 for each value of y.")
        samples = matrix.roster.samples
        covariates = {str(at): column for at, column in enumerate(self.covariates.T)}
        study = Study(np.arange(len(samples)), samples, y, self.family, "y", "y", covariates)
        if self.records is None:
            return replace(study, weights=weights / weights.mean() if np.ptp(weights) else None)
        owners = np.asarray(self.records)
        if owners.dtype.kind not in "iu" or not np.array_equal(np.unique(owners), study.rows):
            raise InputError("records must give each value's row of X, and name every row of X.")
        labels = np.asarray([[]] * len(y) if self.environments is None else self.environments)
        if len(labels) != len(y):
            raise InputError(f"environments has {len(labels)} rows, but y has {len(y)}.")
        columns = {str(at): texts(each) for at, each in enumerate(np.column_stack([labels]).T)}
        records = Records(owners.astype(np.int64), y, weights, columns, y)
        records = adjusted_for_environments(records, covariates, "environments")
        return replace(study, y=records.means(records.adjusted), records=records)


@contextlib.contextmanager
def running_on(
    matrix: GivenMatrix,
    trait: GivenTrait,
    variants: VariantOptions,
    evidence: EvidenceOptions,
    threads: int | None,
) -> Iterator[Run]:
    def read_inputs() -> Inputs:
        files = GenotypeFiles(matrix=["X"], held={"X": matrix})
        opened = open_files(files, SampleOptions(), variants)
        inputs = Inputs(**vars(opened), study=trait.study(matrix), shared=Shared())
        return inputs if matrix.has_counts else _with_features(inputs, matrix)

    call = Invocation(RunOptions(threads=threads), given=frozenset({"encoding"}))
    with (
        destination(None, MODEL, (), call.run) as target,
        running(call, target, read_inputs, evidence) as run,
    ):
        yield run


def _with_features(inputs: Inputs, matrix: GivenMatrix) -> Inputs:
    """Each stands for twice as many alleles. None is filtered, or recoded by its minor allele."""
    every = np.arange(len(matrix.variants))
    genotypes = matrix.packed(every, inputs.study.rows)
    tallies = genotypes.tallies()
    frequency = tallies @ [0, 0.5, 1] / genotypes.samples
    snps = KeptSnps(every, matrix.variants, matrix.variants.has_own_id(), frequency, 0 * frequency)
    options = inputs.variant_options
    axes, pcs = principal_components(genotypes, snps, options.pcs, Workers())
    options = replace(options, encoding="additive" if tallies[:, 1].any() else "dominant")
    dataset = Dataset(inputs.study.rows, snps, genotypes, axes, pcs, {})
    return replace(inputs, origin=dataset, variant_options=options)
