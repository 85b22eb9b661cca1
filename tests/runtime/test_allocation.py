import os
import re
import resource
import time
from pathlib import Path

import pytest
from running import EXAMPLE, finish, results, spawn

from whinter_cli.runtime import jit
from whinter_cli.runtime.resources import (
    THREAD_VARIABLES,
    memory_limit,
    thread_count,
    tightest_limit,
)

pytestmark = pytest.mark.slow

FIT = "fit --bed c --cv 0 --max-terms 5 --max-order 1 --threads 1"


def make_files(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(content)
    return Path.cwd()


V1 = {"proc/self/cgroup": "3:cpu,cpuacct:/job\n2:memory:/job\n"}
V2 = {"proc/self/cgroup": "0::/job/step\n"}


@pytest.mark.parametrize(
    ("files", "slurm", "expected"),
    [
        ({}, "", 16),
        ({}, "6", 6),
        ({}, "64", 16),
        (
            V2
            | {
                "sys/fs/cgroup/job/cpu.max": "250000 100000",
                "sys/fs/cgroup/job/step/cpu.max": "max 100000",
            },
            "6",
            3,
        ),
        (
            V1
            | {
                "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": "400000",
                "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": "100000",
            },
            "",
            4,
        ),
        (
            V1
            | {
                "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": "-1",
                "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": "100000",
            },
            "",
            16,
        ),
    ],
)
def test_threads_follow_the_tightest_limit(files, slurm, expected, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    assert thread_count(None, make_files(files)) == expected


@pytest.mark.parametrize(
    "files",
    [
        V2 | {"sys/fs/cgroup/job/memory.max": "5000"},
        V1 | {"sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000"},
    ],
)
def test_memory_follows_the_cgroup(files):
    assert memory_limit(make_files(files)) == (5000, "its cgroup")


def test_only_a_ulimit_counts_what_is_mapped_and_unused(monkeypatch):
    limits = {resource.RLIMIT_AS: 2000 << 20, resource.RLIMIT_STACK: 100 << 20}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, -1), -1))
    root = Path.cwd()
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1600")
    alone, pooled = tightest_limit(1, root), tightest_limit(4, root)
    assert alone.source == "ulimit -v"
    assert alone.usable <= 1500 << 20
    assert pooled.usable <= alone.usable - (400 << 20)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    assert memory_limit(root) == (500 << 20, "Slurm")


@pytest.mark.parametrize(
    ("kind", "too_little"), [(resource.RLIMIT_AS, 420 << 20), (resource.RLIMIT_DATA, 260 << 20)]
)
def test_a_job_ends_within_the_ulimit_that_it_asks_for(cohort, kind, too_little):
    def limited(size):
        line = "fit --bed c --cv 2 --max-terms 5 --threads 4 --format parquet"
        return finish(spawn(line, preexec_fn=lambda: resource.setrlimit(kind, (size, size))))

    cohort.write("c")
    done = limited(too_little)
    assert done.status == 2, done.err
    asked = re.search(r"need about (\S+) GB of address space, but ulimit", done.err)
    done = limited(int((float(asked[1]) + 0.02) * 1e9))
    assert done.status == 0, done.err
    assert "could not be tested" not in done.err


def test_one_cpu_means_no_library_starts_a_pool():
    env = dict.fromkeys(THREAD_VARIABLES, "8") | {"SLURM_CPUS_PER_TASK": "1"}
    process = spawn(
        f"fit --bed {EXAMPLE}/heldout --pheno {EXAMPLE}/tox.tsv --cv 0 --max-terms 5", env
    )
    most = 0
    while process.poll() is None:
        most = max(most, len(os.listdir(f"/proc/{process.pid}/task")))
        time.sleep(0.005)
    assert "on 1 thread" in finish(process).err
    # bed-reader hands each read to one thread of its own, and waits for it.
    assert 1 <= most <= 3


def test_six_jobs_of_two_cpu_types_share_a_cold_cache(cohort):
    cohort.write("c")
    shared = {"WHINTER_CACHE_DIR": "cache"}
    kinds = [shared, shared | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}]
    for done in map(
        finish, [spawn(f"{FIT} --no-evidence --out m{job}", kinds[job % 2]) for job in range(6)]
    ):
        assert done.status == 0, done.err
    assert len(list(Path("cache").iterdir())) == 2
    for kind in (0, 1):
        assert (
            "Compiling"
            not in finish(spawn(f"{FIT} --no-evidence --out warm{kind}", kinds[kind])).err
        )
        assert all(results(f"m{job}") == results(f"warm{kind}") for job in range(kind, 6, 2))
    for file in Path("cache").rglob("*.nbc"):
        file.write_bytes(b"damaged")
    assert finish(spawn(f"{FIT} --no-evidence --out again", shared)).status == 0
    assert results("again") == results("warm0")


@pytest.fixture
def homeless(monkeypatch):
    """No writable home, even for root: its path runs through a file."""
    Path("file").touch()
    Path("tmp").mkdir()
    for name in ("WHINTER_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(Path("file/home").absolute()))
    monkeypatch.setenv("TMPDIR", str(Path("tmp").absolute()))
    monkeypatch.setattr("tempfile.tempdir", None)


@pytest.mark.usefixtures("homeless")
def test_with_no_home_the_cache_is_private_and_outside_the_install(cohort):
    cohort.write("c")
    done = finish(spawn("preprocess --bed c --pcs 0 --out d"))
    assert done.status == 0
    assert (
        f"Compiling kernels for this CPU, which takes some seconds (kept in {Path.cwd()}/tmp/"
        in done.err
    )
    assert not list(Path(jit.__file__).parent.rglob("*.nbi"))
    next(Path("tmp").iterdir()).chmod(0o777)
    assert jit.cache_folder.__wrapped__() is None
