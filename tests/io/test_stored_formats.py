"""Folders of every released format version must keep opening. Never regenerate these files."""

from pathlib import Path

import pytest
from running import STORED, numbers, refused, table, whinter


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


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_later_models_predict_as_they_did(version):
    """Version 2 is mixed, and takes sex from the .fam. Version 3 has a kernel and both codings."""
    line = f"predict --model {STORED}/model_{version} --bed {STORED}/new_{version} --step all"
    rows, expected = whinter(line).rows, table(STORED / f"predictions_{version}.tsv")
    for name in ("score", "prediction", "polygenic", "n_missing"):
        assert numbers(rows, name) == pytest.approx(numbers(expected, name))


def test_dataset_version_2_fits_as_it_did():
    whinter(f"fit --data {STORED}/dataset_v2 --mixed --max-terms 5 --n-lambda 20 --cv 0 --out m")
    assert numbers(table("m/path.tsv"), "objective") == pytest.approx(
        numbers(table(STORED / "model_v2/path.tsv"), "objective")
    )


def test_search_version_1_is_drawn_and_replicated():
    whinter(f"report --model {STORED}/search_v1 --out r.html")
    assert "rs0*rs20" in Path("r.html").read_text()
    (row,) = whinter(
        f"epistasis --data {STORED}/dataset_v2 --pairs {STORED}/search_v1/pairs.tsv"
    ).rows
    (stored,) = table(STORED / "search_v1/pairs.tsv")[:1]
    same = ("snp1", "snp2", "verdict", "n_both", "mean_both")
    assert [row[name] for name in same] == [stored[name] for name in same]
    # The stored effect also counted the samples whose calls were filled in.
    assert float(row["effect"]) == pytest.approx(float(stored["effect"]), rel=0.03)


def test_study_version_1_is_drawn_and_replicated():
    whinter(f"report --model {STORED}/study_v1 --out r.html")
    assert "y, minus/y" in Path("r.html").read_text()
    assert ["rs0*rs20" in page.read_text() for page in Path("r_traits").iterdir()] == [True] * 2
    (row,) = whinter(
        f"epistasis --data {STORED}/dataset_v2 --pairs {STORED}/study_v1/pairs.tsv"
    ).rows
    assert (row["snp1"], row["snp2"]) == ("rs0", "rs20")


def test_model_version_4_predicts_as_it_did():
    """It infers missing calls from their neighbours."""
    rows = whinter(f"predict --model {STORED}/model_v4 --bed {STORED}/new_v4").rows
    expected = table(STORED / "predictions_v4.tsv")
    assert numbers(rows, "prediction") == pytest.approx(numbers(expected, "prediction"))


def test_model_version_5_predicts_as_it_did():
    """It infers missing calls by regression, and has reliabilities."""
    rows = whinter(f"predict --model {STORED}/model_v5 --bed {STORED}/new_v5").rows
    expected = table(STORED / "predictions_v5.tsv")
    for name in ("prediction", "reliability"):
        assert numbers(rows, name) == pytest.approx(numbers(expected, name))


def test_dataset_version_4_keeps_its_rare_variants():
    whinter(f"epistasis --data {STORED}/dataset_v4 --top 3 --condition rare --out s")
    assert "rare" in [row["snp"] for row in table("s/loci.tsv")]


LATEST = ["search_v4", "search_v5", "gxe_v3", "study_v3", "meta_v2"]


@pytest.mark.parametrize("folder", ["search_v3", "gxe_v2", "study_v2", "meta_v1", *LATEST])
def test_later_results_are_drawn(folder):
    whinter(f"report --model {STORED}/{folder} --out r.html")
    assert "m3" in Path("r.html").read_text()


def test_search_version_3_is_combined():
    done = whinter(f"meta {STORED}/search_v3 {STORED}/study_v2/y --out m")
    assert "cannot support the combined checks" in done.err
    for name in ("effect", "neglog10_p"):
        expected = numbers(table(STORED / "meta_v1/pairs.tsv"), name)
        assert numbers(table("m/pairs.tsv"), name) == pytest.approx(expected)
    refused(f"meta {STORED}/search_v3 {STORED}/study_v2/y --standardise", "earlier release")


@pytest.mark.parametrize(
    ("first", "second", "table_name"),
    [
        ("search_v4", "study_v3/y", "pairs"),
        ("search_v5", "study_v3/y", "pairs"),
        ("gxe_v3", "gxe_v2", "exposures"),
    ],
)
def test_results_with_shared_scores_are_combined(first, second, table_name):
    rows = whinter(f"meta {STORED}/{first} {STORED}/{second} --out m").rows
    assert table(f"m/{table_name}.tsv")[0]["n_cohorts"] == "2"
    if first == "search_v4":
        expected = table(STORED / "meta_v2/pairs.tsv")[0]
        assert numbers(rows, "neglog10_p") == pytest.approx(numbers([expected], "neglog10_p"))


def test_dataset_version_5_keeps_its_strata():
    done = whinter(f"epistasis --data {STORED}/dataset_v5 --top 3 --out s")
    assert "2 strata" in done.err
    assert "family cox" in done.err
