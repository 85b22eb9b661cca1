"""The tables that a cohort's result holds only for `meta`."""

import numpy as np

from whinter_cli.analysis.setup import Analysis
from whinter_cli.analysis.tables.terms import coding_columns
from whinter_cli.arrays import Floats, Ints
from whinter_cli.association.pair.common_pairs import common_pairs
from whinter_cli.association.pair.shared_scores import FIGURES
from whinter_cli.association.trait_model import TraitModel
from whinter_cli.genetics.codings import snps_of
from whinter_cli.io.results.columns import Columns

#: Of a z in the table of common pairs, which is only compared.
DECIMALS = 3


def scores_table(analysis: Analysis, keys: Ints, blocks: list[Floats]) -> Columns:
    figures = dict(zip(FIGURES, np.vstack([np.zeros((0, len(FIGURES))), *blocks]).T, strict=True))
    figures |= {name: figures[name] * analysis.study.scale.unit for name in ("effect", "se")}
    figures["n_smallest"] = figures["n_smallest"].astype(np.int64)
    return _indices(analysis, snps_of(keys)) | coding_columns(keys) | figures


def common_pairs_table(analysis: Analysis, model: TraitModel) -> Columns:
    distance = model.relatedness.linkage_distance(analysis.evidence.linked_kb)
    pairs, z = common_pairs(model, analysis.dataset.snps.variants.snp, distance)
    return _indices(analysis, pairs) | {"z": z.round(DECIMALS)}


def _indices(analysis: Analysis, pairs: Ints) -> Columns:
    first, second = analysis.dataset.snps.index[pairs].T
    return {"index1": first, "index2": second}
