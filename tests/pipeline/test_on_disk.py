"""Genotypes that do not fit in memory are read from disk, with the same results."""

import errno
import os
import re
import resource
from pathlib import Path

import pytest
from cohorts import make_cohort, make_families
from running import attempt, finish, refused, results, spawn, whinter

JOBS = [
    "epistasis --screen staged",
    "epistasis --encoding any",
    "gxe --covar e.tsv --exposure age",
    "fit --tune --cv 2 --max-terms 6",
]


@pytest.fixture
def cramped(monkeypatch):
    """After calling it, only a job without its genotypes fits. It returns the files' sizes."""
    cohort = make_cohort(300, 80, seed=3).write("c")
    cohort.write_table("e.tsv", age=range(300))

    def limit():
        sizes = []
        reserve = os.posix_fallocate
        monkeypatch.setattr(os, "posix_fallocate", lambda *a: sizes.append(a[2]) or reserve(*a))
        monkeypatch.setattr("whinter_cli.study.memory.fits", lambda *_: False)
        monkeypatch.setattr("whinter_cli.packed.scratch.WORTH_A_FILE", 0)
        return sizes

    return limit


@pytest.mark.parametrize("job", JOBS)
def test_results_from_disk_are_those_from_memory(cramped, job):
    assert "read from disk" not in whinter(f"{job} --bed c --out held").err
    sizes = cramped()
    assert "read from disk" in whinter(f"{job} --bed c --out mapped").err
    assert len(sizes) > 1
    expected = results("held")
    assert {name: results("mapped")[name] for name in expected if "json" not in name} == {
        name: content for name, content in expected.items() if "json" not in name
    }
    assert sorted(os.listdir("mapped")) == sorted(os.listdir("held"))


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_a_prepared_dataset_goes_to_disk_as_it_is_read_or_later(cramped, share, monkeypatch):
    whinter("preprocess --bed c --out d")
    whinter("epistasis --data d --out held")
    sizes = cramped()
    monkeypatch.setattr("whinter_cli.io.results.archive.HELD_SHARE", share)
    whinter("epistasis --data d --out mapped")
    assert sizes
    assert results("mapped") == results("held")


def test_a_full_disk_gets_a_clear_error(cramped, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    cramped()
    monkeypatch.setattr(os, "posix_fallocate", full)
    Path("elsewhere").mkdir()
    monkeypatch.setenv("WHINTER_SCRATCH_DIR", "elsewhere")
    done = attempt("epistasis --bed c")
    assert done.status == 1
    assert re.search("Error: elsewhere: .*No space left.*WHINTER_SCRATCH_DIR", done.err)


def test_a_job_is_still_refused_if_the_rest_does_not_fit(monkeypatch):
    make_cohort(300, 80, seed=3).write("c")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    refused("epistasis --bed c", "Slurm limits this job to 0.10 GB")


@pytest.mark.slow
def test_a_search_ends_within_a_limit_that_its_genotypes_would_break():
    # Copies of a few SNPs make a large file quickly, and leave few distinct pairs to screen.
    few = make_families(40_000, 1, 200, seed=0, share=0.0, effect=0.5).write("c")
    packed = Path("c.bed").read_bytes()
    Path("c.bed").write_bytes(packed + 99 * packed[3:])
    rows = (f"{1 + at // 1000} s{at} 0 {1000 * at + 1} A G\n" for at in range(100 * len(few.bim)))
    Path("c.bim").write_text("".join(rows))

    def limited(size):
        def limit():
            resource.setrlimit(resource.RLIMIT_DATA, (size, size))

        return finish(spawn("epistasis --bed c --threads 2 --no-mixed --pcs 0", preexec_fn=limit))

    asked = re.search(r"need about (\S+) GB", limited(400 << 20).err)
    done = limited(int((float(asked[1]) + 0.02) * 1e9))
    assert done.status == 0, done.err
    assert "read from disk" in done.err
    assert "Searched 199,990,000 pairs" in done.err
