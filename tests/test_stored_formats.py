"""Folders of every released format version must keep opening. Never regenerate these files."""

from pathlib import Path

import pytest
from running import STORED, numbers, table, whinter


def test_model_version_1_predicts_as_it_did():
    rows = whinter(
        f"predict --model {STORED}/model_v1 --bed {STORED}/new --covar {STORED}/traits.tsv --step"
        " all"
    ).rows
    for name in ("score", "prediction"):
        assert numbers(rows, name) == pytest.approx(
            numbers(table(STORED / "predictions_v1.tsv"), name)
        )
    whinter(f"report --model {STORED}/model_v1 --out r.html")
    assert table(STORED / "model_v1/support.tsv")[0]["snp1"] in Path("r.html").read_text()


def test_dataset_version_1_fits_as_it_did():
    whinter(f"fit --data {STORED}/dataset_v1 --max-terms 8 --n-lambda 20 --out m")
    for name in ("lambda", "objective", "cv_loss"):
        assert numbers(table("m/path.tsv"), name) == pytest.approx(
            numbers(table(STORED / "model_v1/path.tsv"), name)
        )
