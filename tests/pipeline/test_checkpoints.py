import random
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest
from cohorts import make_unrelated, product
from running import finish, refused, results, spawn, table, whinter

from whinter_cli.io.results.checkpoint import Checkpoint
from whinter_cli.runtime.signals import Stopped

ALWAYS = {"WHINTER_CHECKPOINT_SECONDS": "0"}
CHECKPOINT = Path("m/whinter_partial/checkpoint.npz")


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A fit's command line without --out, and its uninterrupted result."""
    folder = tmp_path_factory.mktemp("job")
    whinter(f"simulate --samples 300 --snps 9000 --out {folder}/s")
    line = f"fit --bed {folder}/s --pheno {folder}/s.pheno.tsv --pcs 2 --cv 2 --max-terms 40"
    whinter(f"{line} --out {folder}/whole")
    return line, results(folder / "whole")


def stamp():
    return CHECKPOINT.stat().st_mtime_ns if CHECKPOINT.exists() else None


def start_and_await_checkpoint(line):
    before, process = stamp(), spawn(line, ALWAYS)
    while process.poll() is None and stamp() == before:
        time.sleep(0.002)
    return process


def interrupt(line, monkeypatch, when):
    """Run in this process, and stop at the first checkpoint whose state satisfies `when`."""
    save = Checkpoint.save_if_due

    def save_then_stop(self, state, readable):
        save(self, state, readable)
        if when(state):
            raise Stopped(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setenv("WHINTER_CHECKPOINT_SECONDS", "0")
        patch.setattr(Checkpoint, "save_if_due", save_then_stop)
        with pytest.raises(AssertionError, match="stopped by SIGTERM"):
            whinter(line)


@pytest.mark.slow
def test_kills_at_random_moments_change_nothing(job):
    line, expected = job
    moments, stopped = random.Random(0), set()
    for number in [signal.SIGKILL, signal.SIGTERM, signal.SIGINT] * 3:
        process = start_and_await_checkpoint(
            f"{line} --out m --force --threads {moments.randint(1, 3)}"
        )
        time.sleep(moments.uniform(0, 0.25))
        process.send_signal(number)
        done = finish(process)
        assert "Traceback" not in done.err
        assert done.status in (0, -signal.SIGKILL, 128 + number)
        stopped.add(done.status)
    assert {-signal.SIGKILL, 128 + signal.SIGTERM, 128 + signal.SIGINT} <= stopped
    whinter(f"{line} --out m --force")
    assert results("m") == expected


@pytest.mark.parametrize("blocks", [0, 2])
def test_a_list_of_pairs_resumes(blocks, monkeypatch):
    cohort = make_unrelated(400, 30, seed=1)
    replace(cohort, y=cohort.y + 0.5 * product(cohort, 3, 25)).write("c")
    Path("list.txt").write_text("".join(f"rs{a} rs{b}\n" for b in range(30) for a in range(b)))
    monkeypatch.setattr("whinter_cli.analysis.search.SCORED_PAIRS", 100)
    line = "epistasis --bed c --pcs 0 --pairs list.txt --out"
    whinter(f"{line} whole")
    interrupt(f"{line} m", monkeypatch, lambda state: len(state.scores) == blocks)
    assert f"with {100 * blocks} pairs scored" in whinter(f"{line} m").err
    assert results("m") == results("whole")


STOP_AMONG_DESTRUCTORS = """
import signal, sys, time
from whinter_cli import main

class Signalled:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

class HalfBuilt:
    def __del__(self):
        raise ValueError("cannot be closed")

def work(arguments):
    held = HalfBuilt()
    Signalled()
    time.sleep(20)
    return 0

main._invoke = work
main.main()
"""


def test_a_stop_is_neither_lost_nor_noisy_in_a_destructor():
    done = subprocess.run(
        [sys.executable, "-c", STOP_AMONG_DESTRUCTORS], capture_output=True, text=True
    )
    assert done.stderr == "Error: stopped by SIGTERM.\n"
    assert done.returncode == 128 + signal.SIGTERM


DIE_WHILE_WRITING = """
import os, sys
from whinter_cli.main import main, silence_library_threads
silence_library_threads()
from whinter_cli.io.results import checkpoint
write, calls = checkpoint.write_archive, []
def write_half(handle, value):
    write(handle, value)
    calls.append(1)
    if len(calls) == 25:
        handle.truncate(handle.tell() // 2)
        os.kill(os.getpid(), 9)
checkpoint.write_archive = write_half
main()
"""


def test_a_kill_during_a_checkpoint_write(job, monkeypatch):
    line, expected = job
    with monkeypatch.context() as patch:
        patch.setenv("WHINTER_CHECKPOINT_SECONDS", "0")
        killed = subprocess.run(
            [sys.executable, "-c", DIE_WHILE_WRITING, *line.split(), "--out", "m"],
            capture_output=True,
        )
    assert killed.returncode == -signal.SIGKILL
    assert list(CHECKPOINT.parent.glob(".*.draft"))
    assert "Resuming from the checkpoint" in whinter(f"{line} --out m").err
    assert results("m") == expected


def test_resuming_within_the_first_scan_repeats_no_tile(job, monkeypatch):
    line, expected = job
    monkeypatch.setattr("whinter_cli.pipeline.running.SLOW_PREPARATION_SECONDS", 0)
    scored = whinter(f"{line} --out whole").err.partition("The path scored")[2].split()[0]
    interrupt(
        f"{line} --out m",
        monkeypatch,
        lambda state: state.running.scan and len(state.running.scan.found) == 2,
    )
    log = whinter(f"{line} --out m").err
    assert "genotypes and PCs of the checkpoint" in log
    assert "after 0 steps and 0 folds, within a scan" in log
    assert f"The path scored {scored} pairs" in log
    assert results("m") == expected


def test_finished_steps_are_readable_and_finished_folds_kept(job, monkeypatch):
    line, expected = job
    interrupt(f"{line} --out m", monkeypatch, lambda state: len(state.running.steps) == 6)
    assert len(table("m/whinter_partial/path.tsv")) == 6
    assert expected["coefficients.tsv"].startswith(
        Path("m/whinter_partial/coefficients.tsv").read_bytes()
    )
    refused("predict --model m --bed c", "has not finished")
    interrupt(f"{line} --out m", monkeypatch, lambda state: state.predictors)
    assert "and 1 fold" in whinter(f"{line} --out m").err
    assert results("m") == expected
    assert Path("m/whinter.log").read_text().count("Resuming from") == 2


def test_changed_inputs_or_options_never_mix_with_a_checkpoint(cohort, monkeypatch):
    cohort.write("c").write_table("t.tsv", y=cohort.y)
    line = "fit --bed c --pheno t.tsv --cv 0 --max-terms 10"
    interrupt(f"{line} --out m", monkeypatch, lambda state: len(state.running.steps) == 3)
    refused(f"{line} --out m --maf 0.1", "differs in --maf", "--force")
    cohort.swapped([5]).write("c").write_table("t.tsv", y=-cohort.y)
    refused(f"{line} --out m", "differs in --bed, --pheno")
    assert "Resuming" not in whinter(f"{line} --out m --force").err
    whinter(f"{line} --out fresh")
    assert results("m") == results("fresh")


def test_a_damaged_checkpoint_is_redone(job, monkeypatch):
    line, expected = job
    interrupt(f"{line} --out m", monkeypatch, lambda state: len(state.running.steps) == 2)
    CHECKPOINT.write_bytes(CHECKPOINT.read_bytes()[:5000])
    assert "is damaged" in whinter(f"{line} --out m").err
    assert results("m") == expected


def test_a_live_job_locks_its_folder_and_a_dead_one_does_not(job):
    line, expected = job
    process = start_and_await_checkpoint(f"{line} --out m")
    process.send_signal(signal.SIGSTOP)
    try:
        refused(f"{line} --out m --force", f"in use by another whinter job (process {process.pid}")
    finally:
        process.kill()
        finish(process)
    whinter(f"{line} --out m")
    assert results("m") == expected


def test_gxe_resumes_with_its_genes_at_another_path(cohort, monkeypatch):
    cohort.write("c").write_table(
        "e.tsv", a=[i % 7 for i in range(90)], b=[i % 4 for i in range(90)]
    )
    for name in ("genes.txt", "copy.txt"):
        Path(name).write_text("1 1000 2000 G1\n2 1000 2000 G2\n")
    line = "gxe --bed c --pcs 0 --covar e.tsv --exposure a,b --out g --genes"
    interrupt(f"{line} genes.txt", monkeypatch, lambda state: len(state.tested) == 1)
    assert "Resuming from the checkpoint, after 1 exposure" in whinter(f"{line} copy.txt").err
