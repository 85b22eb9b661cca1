"""What each version of a prepared dataset means. Never regenerate these files."""

import json
from pathlib import Path

import pytest
from running import STORED, numbers, table, whinter

from whinter_cli.io.results.dataset_folder import read_dataset

FIT = "--max-terms 5 --n-lambda 20 --cv 0 --out m"


def test_version_3_fits_as_its_bgen_did():
    whinter(f"fit --data {STORED}/dataset_v3 {FIT}")
    assert numbers(table("m/path.tsv"), "objective") == pytest.approx(
        numbers(table(STORED / "path_v3.tsv"), "objective")
    )


def test_version_3_keeps_snps_beyond_its_chr_and_the_users_choice_of_pcs():
    dataset, recipe = read_dataset(STORED / "dataset_v3")
    assert set(dataset.snps.variants.chrom) == {"1"}
    assert set(dataset.genome.snps.variants.chrom) == {"1", "2"}
    assert recipe.variant_options.pcs_given
    whinter(f"epistasis --data {STORED}/dataset_v3 --top 2 --out s")
    assert len(table("s/pairs.tsv")) == 2


@pytest.mark.parametrize(("version", "rule"), [(1, [0.1, 0]), (2, [0.1, 0]), (3, [0.4, 0.3])])
def test_each_version_keeps_its_rule_for_dosages(version, rule):
    whinter(f"fit --data {STORED}/dataset_v{version} {FIT}")
    options = json.loads(Path("m/model.json").read_text())["options"]
    assert [options["hard_call_threshold"], options["min_info"]] == rule
