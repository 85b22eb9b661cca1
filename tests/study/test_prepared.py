import shutil
from pathlib import Path

import numpy as np
import pytest
from running import refused, results, whinter

QUICK = "--cv 2 --max-terms 15 --n-lambda 30"


@pytest.fixture(autouse=True)
def _files(cohort):
    other = [*cohort.y[::-1][:80].tolist(), *["NA"] * 10]
    cohort.write("c").write_table(
        "t.tsv", y=cohort.y, same=-cohort.y, fewer=other, age=np.arange(90)
    )


def test_data_gives_the_model_of_bed_with_the_sources_gone():
    data = "--pheno t.tsv --covar t.tsv --covar-name age --encoding additive --pcs 3"
    whinter(f"fit --bed c {data} {QUICK} --out direct")
    whinter(f"fit --bed c {data} --pheno-name same {QUICK} --out direct2")
    whinter(f"preprocess --bed c {data} --out d")
    for name in ("c.bed", "t.tsv"):
        Path(name).unlink()
    whinter(f"fit --data d {QUICK} --out stored")
    whinter(f"fit --data d --pheno-name same {QUICK} --out stored2")
    assert results("stored") == results("direct")
    assert results("stored2") == results("direct2")


@pytest.mark.parametrize(
    ("change", "named"),
    [("--pheno-name fewer", "its samples"), ("--maf 0.2", "--maf"), ("--pcs 2", "--pcs")],
)
def test_stale_statistics_are_redone_or_refused(change, named):
    whinter("preprocess --bed c --out d")
    whinter(f"fit --bed c --pheno t.tsv {change} {QUICK} --out direct")
    assert "are redone" in whinter(f"fit --data d --pheno t.tsv {change} {QUICK} --out redone").err
    assert results("redone") == results("direct")
    Path("c.bim").write_text(Path("c.bim").read_text().replace("rs7\t", "rs007\t"))
    refused(f"fit --data d --pheno t.tsv {change} --out m", named, "Run whinter preprocess")


def test_a_phenotype_file_given_again_is_read_again(cohort):
    whinter("preprocess --bed c --pheno t.tsv --out d")
    cohort.write_table("t.tsv", y=cohort.y[::-1])
    whinter(f"fit --data d --pheno t.tsv {QUICK} --out stored")
    whinter(f"fit --bed c --pheno t.tsv {QUICK} --out direct")
    assert results("stored") == results("direct")


def test_a_damaged_dataset_is_refused():
    whinter("preprocess --bed c --out d")
    shutil.copy("d/recipe.npz", "d/genotypes.npz")
    refused("fit --data d", "genotypes.npz", "damaged")
