import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from cohorts import make_unrelated, product
from running import EXAMPLE, ROOT, table, with_verdict

pytestmark = pytest.mark.slow

ENV = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def snakemake(*options):
    line = ["snakemake", "--snakefile", f"{ROOT}/workflows/Snakefile", "--cores", "2", *options]
    done = subprocess.run(line, env=ENV, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_snakemake_runs_on_the_example():
    shutil.copytree(EXAMPLE, "example_data")
    snakemake()
    folder = Path("results/trait/genome")
    assert len(table(folder / "predictions.tsv")) == 264
    assert "<h1>" in (folder / "report.html").read_text()
    assert "Methods" in (folder / "epistasis.html").read_text()
    assert [row["verdict"] for row in table("results/trait/genome/interactions.tsv")] == [
        "interaction"
    ] * 3
    search = json.loads(Path("results/trait/genome/epistasis/search.json").read_text())
    assert search["options"]["encoding"] == "any"
    disease = Path("results/status/genome")
    assert json.loads((disease / "model/model.json").read_text())["family"] == "binomial"
    assert all(0 < float(row["prediction"]) < 1 for row in table(disease / "predictions.tsv"))
    assert "logistic" in (disease / "epistasis.html").read_text()
    assert "Nothing to be done" in snakemake()


def test_snakemake_plans_both_rounds_and_watches_the_files_beside_a_pgen():
    for name in ("a.pgen", "a.psam", "a.pvar", "b.vcf.zst", "t.tsv"):
        Path(name).touch()
    cohorts = {"a": {"bed": "a.pgen"}, "b": {"bed": "b.vcf.zst"}}
    Path("c.json").write_text(json.dumps({"pheno": "t.tsv", "traits": ["y"], "cohorts": cohorts}))
    plan = snakemake(
        "results/y/meta.html", "--configfile", "c.json", "--dry-run", "--printshellcmds"
    )
    assert plan.count("--vcf b.vcf.zst") == plan.count("whinter meta ") == 2
    assert plan.count("--pairs results/y/meta/round1/combined/wanted.tsv") == 2
    assert "a.psam" in plan


def test_snakemake_runs_both_rounds_of_a_consortium():
    cohort = make_unrelated(1500, 60, seed=3)
    cohort.write_table("t.tsv", y=cohort.y + 0.2 * product(cohort, 3, 45))
    for at, name in enumerate(("north", "south", "east")):
        cohort.samples(slice(500 * at, 500 * at + 500)).write(name)
    cohorts = {name: {"bed": name} for name in ("north", "south", "east")}
    config = {"pheno": "t.tsv", "traits": ["y"], "cohorts": cohorts, "encoding": "dominant"}
    Path("c.json").write_text(json.dumps(config | {"epistasis_options": "--top 50"}))
    snakemake("results/y/meta.html", "--configfile", "c.json")
    first, second = (table(f"results/y/meta/round{at}/combined/pairs.tsv") for at in (1, 2))
    assert "incomplete" in {row["verdict"] for row in first}
    assert "incomplete" not in {row["verdict"] for row in second}
    assert with_verdict(table("results/y/meta/round2/significant.tsv")) == [("rs3", "rs45")]
    page = Path("results/y/meta.html").read_text()
    assert "Forest plot of rs3*rs45" in page
    assert "two rounds" in page


def test_snakemake_fits_each_chromosome(cohort):
    cohort.write("cohort").write_table("t.tsv", y=cohort.y)
    config = {
        "bed": "cohort",
        "encoding": "additive",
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
    for name in ("model/model.json", "epistasis/search.json"):
        assert (
            json.loads(Path("results/y/1", name).read_text())["options"]["encoding"] == "additive"
        )


def test_snakemake_runs_traits_together_if_their_names_suit_no_folder(cohort):
    cohort.write("c").write_table("t.tsv", **{"a/{b}": cohort.y, "it's": -cohort.y})
    config = {"bed": "c", "heldout": "c", "pheno": "t.tsv", "traits": ["a/{b}", "it's"]}
    Path("config.json").write_text(json.dumps(config))
    planned = snakemake("--dry-run", "--printshellcmds", "--configfile", "config.json")
    steps = [shlex.split(line) for line in re.findall("whinter (?:fit|epistasis) .*", planned)]
    assert [words[words.index("--pheno-name") + 1] for words in steps] == ["a/{b},it's"] * 2
    assert "whinter predict --model results/together/genome/model " in planned


def test_snakemake_knows_a_format_by_its_name():
    for name in ("a.bgen", "b.vcf.gz", "t.tsv"):
        Path(name).touch()
    settings = ["bed=a.bgen", "heldout=b.vcf.gz", "pheno=t.tsv", "traits=ldl"]
    planned = snakemake("--dry-run", "--printshellcmds", "--config", *settings)
    assert "whinter preprocess --bgen a.bgen " in planned
    assert "--model results/ldl/genome/model --vcf b.vcf.gz " in planned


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


def stand_ins(**scripts):
    """An environment in which these commands are the given shell scripts."""
    Path("bin").mkdir()
    for name, script in scripts.items():
        Path("bin", name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        Path("bin", name).chmod(0o755)
    return ENV | {"PATH": f"{Path('bin').absolute()}{os.pathsep}{ENV['PATH']}"}


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def words(path):
    return Path(path).read_text().split() if Path(path).exists() else []


def test_the_last_task_of_an_array_requeues_only_itself():
    env = stand_ins(whinter="sleep 0.2; kill -USR1 $PPID; exec sleep 60", scontrol="echo $@ >asked")
    env |= {"SLURM_JOB_ID": "70", "SLURM_ARRAY_JOB_ID": "70", "SLURM_ARRAY_TASK_ID": "22"}
    subprocess.run(["bash", f"{ROOT}/workflows/fit_array.sbatch", "out"], env=env, check=True)
    assert words("asked") == ["requeue", "70_22"]


def test_the_array_script_searches_its_task_once():
    env = stand_ins(whinter="echo $@ >>asked; mkdir -p out/chr2; touch out/chr2/search.json")
    script = ["bash", f"{ROOT}/workflows/fit_array.sbatch", "out", "epistasis", "--bed", "c"]
    for _ in range(2):
        subprocess.run(script, env=env | {"SLURM_ARRAY_TASK_ID": "2"}, check=True)
    assert " ".join(words("asked")) == "epistasis --bed c --chr 2 --out out/chr2"


def test_the_profile_lets_slurm_requeue():
    from snakemake.cli import parse_args

    _, options = parse_args(["--profile", f"{ROOT}/workflows/slurm_profile"])
    assert options.slurm_requeue


def test_a_preempted_job_has_failed_once_it_has_left_the_queue():
    """The Slurm plugin itself asks, from within the workflow. It retries what is CANCELLED."""
    env = stand_ins(sacct="printf '1|PREEMPTED\\n2|PREEMPTED\\n3|COMPLETED\\n'", squeue="echo 2")
    shutil.copytree(ROOT / "workflows", "workflows")
    with open("workflows/Snakefile", "a") as snakefile:
        snakefile.write(
            "import asyncio, snakemake_executor_plugin_slurm as slurm\n"
            "asked = slurm.query_job_status(slurm.query_job_status_sacct('run'), logger)\n"
            "print(*asyncio.run(asked)[0].values())\n"
        )
    line = ["snakemake", "--snakefile", "workflows/Snakefile", "--list-rules"]
    done = subprocess.run(line, env=env, capture_output=True, text=True)
    assert "CANCELLED PREEMPTED COMPLETED" in done.stdout, done.stderr


def launcher(*options):
    cluster = ["--jobs", "1", "--cores", "1", "--interface", "lo", "--wait", "120"]
    return [sys.executable, f"{ROOT}/workflows/fit_on_slurm.py", *cluster, "--", *options]


def has_ended(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def slurm():
    """Runs each job at once, as a process group whose number is the job's."""
    yield stand_ins(
        sbatch='cp "$1" job.sh; setsid bash job.sh &>worker.log & echo $! | tee -a submitted',
        scancel='echo "$1" >>cancelled; kill -- "-$1"',
    )
    for job in words("submitted"):
        if not has_ended(job):
            os.killpg(int(job), signal.SIGKILL)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_launcher_leaves_no_process_and_no_key(slurm, number):
    Path("whinter_cli").mkdir()
    Path("whinter_cli/__init__.py").touch()
    Path("whinter_cli/__main__.py").write_text(
        "import os, pathlib, sys, time\n"
        "pathlib.Path('started').write_text(f'{os.getpid()} {sys.argv[1]}')\n"
        "time.sleep(300)"
    )
    with subprocess.Popen(launcher("--bed", "c"), env=slurm) as process:
        try:
            wait_until(lambda: words("started") and "Registered" in words("worker.log"))
        finally:
            process.send_signal(number)
    pid, command = words("started")
    assert command == "fit"
    if number == signal.SIGTERM:
        assert process.returncode == 128 + number
        assert words("cancelled") == words("submitted")
    wait_until(lambda: all(map(has_ended, [pid, *words("submitted")])))
    files = [path for path in Path().rglob("*") if path.is_file()]
    assert not any(b"PRIVATE KEY" in path.read_bytes() for path in files)


def test_the_launcher_runs_a_search_over_tls(slurm, cohort):
    cohort.write("c")
    line = launcher("epistasis", "--bed", "c", "--pcs", "0", "--out", "found")
    done = subprocess.run(line, env=slurm, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Scanning on tls://127.0.0.1" in done.stderr
    assert Path("found/search.json").exists()
