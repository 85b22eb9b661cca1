import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from running import EXAMPLE, ROOT, table

ENV = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def snakemake(*options):
    line = ["snakemake", "--snakefile", f"{ROOT}/workflows/Snakefile", "--cores", "2", *options]
    done = subprocess.run(line, env=ENV, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_snakemake_runs_on_the_example():
    shutil.copytree(EXAMPLE, "example_data")
    snakemake()
    for trait, family in (("trait", "gaussian"), ("status", "binomial")):
        folder = Path("results", trait, "genome")
        assert json.loads((folder / "model/model.json").read_text())["family"] == family
        assert len(table(folder / "predictions.tsv")) == 264
        assert "<h1>" in (folder / "report.html").read_text()
    assert [row["verdict"] for row in table("results/trait/genome/interactions.tsv")] == [
        "interaction"
    ] * 3
    assert "Nothing to be done" in snakemake()


def test_snakemake_fits_each_chromosome(cohort):
    cohort.write("c").write_table("t.tsv", y=cohort.y)
    config = {
        "bed": ["c"],
        "heldout": [],
        "pheno": "t.tsv",
        "traits": ["y"],
        "regions": [1, 2],
        "fit_options": "--cv 0 --max-terms 5",
    }
    Path("config.json").write_text(json.dumps(config))
    snakemake("--configfile", "config.json")
    for chrom in "12":
        assert {row["chrom1"] for row in table(f"results/y/{chrom}/model/support.tsv")} == {chrom}


@pytest.mark.parametrize("runs", [1, 2])
def test_the_array_script_fits_its_task_once(cohort, runs):
    cohort.write("c")
    script = [
        "bash",
        f"{ROOT}/workflows/fit_array.sbatch",
        "out",
        "--bed",
        "c",
        "--cv",
        "0",
        "--max-terms",
        "5",
    ]
    for _ in range(runs):
        subprocess.run(
            script, env=ENV | {"SLURM_ARRAY_TASK_ID": "2"}, check=True, capture_output=True
        )
    assert {row["chrom1"] for row in table("out/chr2/support.tsv")} == {"2"}
