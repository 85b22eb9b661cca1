import errno
import json
import os
import pty
import re
import resource
import shutil
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import STORED, attempt, finish, refused, results, spawn, table, whinter

from whinter_cli.io.escaping import escape_cell

FIT = "fit --bed c --cv 0 --max-terms 10 --n-lambda 30 --out m"


@pytest.fixture
def earlier(cohort):
    cohort.write("c")
    whinter(FIT)
    return snapshot()


def snapshot():
    return {path.name: path.read_bytes() for path in Path("m").iterdir() if path.is_file()}


def test_force_replaces_only_whinter_files(earlier):
    refused(FIT, "--force")
    whinter("report --model m")
    Path("m/notes.txt").write_text("mine")
    whinter(f"{FIT} --force --format parquet")
    assert {path.suffix for path in Path("m").iterdir()} == {
        ".parquet",
        ".npz",
        ".json",
        ".log",
        ".txt",
    }
    Path("m/path.tsv").write_text("also mine")
    refused(f"{FIT} --force", "path.tsv: is in the way")
    assert (Path("m/notes.txt").read_text(), Path("m/path.tsv").read_text()) == (
        "mine",
        "also mine",
    )


def test_a_manifest_cannot_send_force_outside_the_folder(earlier):
    Path("m/model.json").write_text(
        json.dumps({"files": dict.fromkeys([*earlier, "../c.bim"], "")})
    )
    whinter(f"{FIT} --force")
    assert Path("c.bim").exists()


def test_bad_input_under_force_keeps_the_earlier_model(earlier):
    refused(f"{FIT} --force --pheno absent.tsv")
    assert snapshot() == earlier


def test_a_full_disk_keeps_the_earlier_model(earlier):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))

    done = finish(spawn(f"{FIT} --force --pcs 20", preexec_fn=limit_file_size))
    assert done.status == 1
    assert "cannot be written" in done.err.splitlines()[-1]
    assert "Traceback" not in done.err
    assert snapshot() == earlier


def test_a_kill_between_the_renames_is_repaired_by_the_next_run(earlier, monkeypatch):
    def die_at_support(draft, target, rename=Path.replace):
        if Path(target) == Path("m/support.tsv"):
            raise OSError(errno.EIO, "lost")
        return rename(draft, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", die_at_support)
        assert attempt(f"{FIT} --force --pcs 1").status == 1
    refused("predict --model m --bed c", "has not finished")
    whinter(FIT)
    assert results("m") == {name: earlier[name] for name in results("m")}


def test_an_unwritable_place_is_refused_before_any_work(cohort):
    cohort.write("c")
    assert len(attempt("fit --bed c --out c.bim/m").err.splitlines()) == 1
    refused("fit --bed c --out c.bim/m", "c.bim/m: cannot be written")


def test_a_closed_or_full_standard_output(earlier):
    process = spawn("predict --model m --bed c --step all")
    process.stdout.close()
    assert "Error" not in process.stderr.read()
    assert process.wait() == 0
    with open("/dev/full", "w") as full:
        done = finish(spawn("predict --model m --bed c", stdout=full))
    assert (done.status, done.err.splitlines()[-1][:22]) == (1, "Error: standard output")


def test_a_terminal_gets_a_progress_bar_and_a_table(cohort):
    cohort.relabelled(lambda _, row: (row[0], f"[red]{row[1]}\x1b[5m", *row[2:])).write("c")
    ours, theirs = pty.openpty()
    process = spawn(FIT, {"TERM": "xterm", "COLUMNS": "160"}, stdout=theirs, stderr=theirs)
    os.close(theirs)
    screen = b""
    with pytest.raises(OSError, match="Input/output"):  # noqa: PT012 - how a terminal ends
        while True:
            screen += os.read(ours, 4096)
    assert process.wait() == 0
    assert b"ETA" in screen
    assert b"[red]rs0%1B[5m" in screen
    assert b"\t" not in screen


def test_a_newer_format_is_refused(earlier):
    Path("m/model.json").write_text(
        Path("m/model.json").read_text().replace('"format_version": ', '"format_version": 9')
    )
    refused("predict --model m --bed c", "format version 9", "Upgrade whinter")


@pytest.mark.slow
@settings(max_examples=150)
@given(
    name=st.sampled_from(
        ["model.json", "model.json", "predictor.npz", "path.tsv", "coefficients.tsv"]
    ),
    share=st.floats(0, 1),
    dropped=st.sampled_from([0, 1, 40, 10**6]),
    added=st.binary(max_size=2),
)
def test_a_mangled_model_is_refused_or_unharmed(earlier, name, share, dropped, added):
    shutil.copytree("m", "copy", dirs_exist_ok=True)
    at = int(share * len(earlier[name]))
    Path("copy", name).write_bytes(earlier[name][:at] + added + earlier[name][at + dropped :])
    done = attempt("predict --model copy --bed c")
    if done.status:
        assert (done.status, done.err[:12]) == (2, "Error: copy/")
    else:
        assert done.out == whinter("predict --model m --bed c").out


def test_a_job_too_large_for_its_memory_is_refused_with_the_estimate(cohort, monkeypatch):
    cohort.write("c")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    message = refused(FIT, "Slurm limits this job to 0.10 GB")
    assert re.search(r"need about 0\.\d\d GB", message)


@settings(max_examples=300)
@given(st.text(st.sampled_from('=+-@"%,; \t\n\x1b\x9b0Aaé.')))
def test_escaped_cells_are_inert_and_reversible(name):
    cell = escape_cell(name)
    assert unquote(cell) == name
    assert cell.isprintable()
    for part in re.split("[,;]", cell):
        assert not part.lstrip().startswith(tuple('=+-@"')) or re.fullmatch(r"[+-][\d.]*", cell)


def test_hostile_names_are_inert_everywhere_and_join_back(cohort):
    names = ["=1+1", "@SUM(A1)", "-9", "a\x1b[2Jb", '"q', "50%41"]
    ids = [(fid, name) for (fid, _), name in zip(cohort.ids, names, strict=False)] + cohort.ids[6:]
    hostile = replace(cohort, ids=ids).relabelled(
        lambda _, row: (row[0], f"=<script>{row[1]}", *row[2:])
    )
    hostile.write("c")
    log = whinter(FIT).err + whinter("predict --model m --bed c --out p.tsv").err
    for path in ("p.tsv", "m/samples.tsv"):
        assert [row["IID"] for row in table(path)[:6]] == [
            "%3D1+1",
            "%40SUM(A1)",
            "-9",
            "a%1B[2Jb",
            "%22q",
            "50%2541",
        ]
    assert table("m/support.tsv")[0]["snp1"] == "%3D<script>rs0"
    assert "\x1b" not in log
    whinter(f"{FIT}2 --pheno m/samples.tsv")
    assert results("m2")["samples.tsv"] == results("m")["samples.tsv"]


@pytest.mark.parametrize("output", ["--out s.csv", "--out s.tsv.gz", "--match-report s.XLSX"])
def test_a_name_that_promises_another_format_is_refused(output):
    refused(f"predict --model {STORED}/model_v1 --bed {STORED}/new {output}", ".tsv or .parquet")
