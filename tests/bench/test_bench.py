"""The benchmark's methods and bookkeeping. No test here judges a time."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from brute_force import pair_matrix
from cohorts import make_families
from running import attempt, numbers, refused, table, whinter
from sklearn.linear_model import lasso_path

from whinter_cli.bench.methods import METHODS, ratios
from whinter_cli.bench.workloads import simulated

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_the_lasso_path(method):
    workload = simulated("90x40", 0)
    z = pair_matrix(workload.features.values(np.arange(40)).T)
    z, y = z - z.mean(axis=0), workload.y - workload.y.mean()
    penalties = np.abs(y @ z).max() * ratios(25)
    weights = lasso_path(z, y, alphas=penalties / 90, tol=1e-12, max_iter=10**5)[1]
    expected = np.sum((y[:, None] - z @ weights) ** 2, axis=0) / 2 + penalties * np.abs(
        weights
    ).sum(axis=0)
    assert METHODS[method](workload, 25)().objectives == pytest.approx(expected, rel=1e-7)


def test_a_run_writes_tables_and_figures(cohort):
    cohort.write("c")
    rows = whinter("bench --bed c --methods eta-l2,whinter-process,scans --out b").rows
    assert [(row["method"], row["status"]) for row in rows] == [
        ("whinter", "ok"),
        ("eta-l2", "ok"),
        ("whinter-process", "ok"),
    ]
    assert np.all(numbers(rows, "peak_mb") > 10)
    assert len(table("b/steps.tsv")) == 3 * (int(rows[0]["steps"]) + 1)
    assert len(table("b/scans.tsv")) == 6
    assert Path("b/figures.png").read_bytes().startswith(b"\x89PNG")
    refused("bench --bed c --out b", "--force")


def test_a_method_past_its_limit_has_no_time():
    late = whinter("bench --workload 100x300 --methods spp-depth --time-limit 0.001").rows[1]
    assert (late["status"], late["seconds"]) == ("over the 0.001 s limit", "NA")


STAND_IN = """#!{python}
import sys
import numpy as np
from whinter_cli import fit_path
options = dict(zip(sys.argv[1::2], sys.argv[2::2]))
rows = [line.split() for line in open(sys.argv[-1])]
x = np.zeros((len(rows), 20))
for i, row in enumerate(rows):
    x[i, [int(entry.split(":")[0]) - 1 for entry in row[1:]]] = 1
steps, ratio = int(options["-nlambda"]), float(options["-lambdaMinRatio"])
path = fit_path(x, [float(row[0]) for row in rows], n_lambda=steps, lambda_min_ratio=ratio)
print("lambda_max =", path.lambdas[0])
with open(options["-pathResults"] + "x_model.csv", "w") as model:
    for step, weights in enumerate(path.coefficients[1:]):
        for (j, k), weight in zip(path.terms, weights * {error}):
            print(step, 0, j, max(j, k), weight, sep=", ", file=model)
stats = "time n_branch_opened1\\n" + "10 3\\n" * steps
open(options["-pathResults"] + "x_stats.csv", "w").write(stats)
open(options["-pathResults"] + "x_preproc.csv", "w").write("time_preproc\\n500")
"""


@pytest.mark.parametrize("error", [1, 1.01])
def test_a_peer_gets_the_same_problem_and_must_agree(error):
    Path("peer").write_text(STAND_IN.format(python=sys.executable, error=error))
    Path("peer").chmod(0o755)
    done = attempt("bench --workload 60x20 --methods whinter --peer peer")
    if error == 1:
        assert (done.rows[1]["method"], done.rows[1]["seconds"]) == ("peer", "1.5")
    else:
        assert done.status == 1
        assert "peer disagrees with whinter" in done.err


@pytest.mark.parametrize(
    "options", ["--workload huge", "--methods blitz", "--peer absent", "--pheno t.tsv"]
)
def test_bad_options(options):
    refused(f"bench {options}", options.split()[0])


def test_the_search_is_timed_beside_plink():
    if not (shutil.which("plink1.9") or shutil.which("plink")):
        pytest.skip("needs plink 1.9")
    cohort = make_families(100, 2, 60, seed=0).write("c")
    rows = whinter("bench --bed c --methods epistasis").rows
    assert [(row["method"], row["pairs_scored"]) for row in rows] == [
        ("whinter", "1770"),
        ("plink", "1770"),
    ]
    cohort.write_table("t.tsv", status=(cohort.y > 0.5).astype(int))
    rows = whinter("bench --bed c --pheno t.tsv --methods epistasis --force").rows
    assert [row["method"] for row in rows] == ["whinter", "whinter-any", "plink", "boost"]
    assert float(rows[-1]["times_boost"]) == 1


def test_calibration_counts_findings_by_kind():
    cohort = make_families(200, 2, 60, seed=0, share=0.1, effect=2.5).write("c")
    rows = whinter("bench --bed c --methods calibration --repeats 2").rows
    assert [row["traits"] for row in rows] == ["2"] * 12
    assert sum(int(row["with_interaction"]) for row in rows) <= 4
    cohort.write_table("t.tsv", real_1=cohort.y, real_2=-cohort.y, noise=cohort.y[::-1])
    rows = whinter("bench --bed c --pheno t.tsv --methods calibration --force").rows
    assert [(row["kind"], row["with_interaction"]) for row in rows] == [
        ("real", "2"),
        ("noise", "0"),
    ]


@pytest.mark.slow
def test_consortium_counts_the_findings_of_each_split(monkeypatch):
    monkeypatch.setattr("whinter_cli.bench.consortium.SPLITS", (2,))
    cohort = make_families(800, 1, 40, seed=2).write("c")
    cohort.write_table("t.tsv", noise_1=np.random.default_rng(0).normal(size=800))
    rows = whinter("bench --bed c --pheno t.tsv --methods consortium").rows
    counts = [[row[name] for name in ("kind", "n_cohorts", "found_by_both")] for row in rows]
    assert counts == [
        ["noise", "1", "0"],
        ["noise", "2", "0"],
        ["planted", "1", "3"],
        ["planted", "2", "3"],
    ]


@pytest.mark.slow
def test_staging_counts_the_pairs_that_each_screen_finds():
    make_families(1200, 1, 60, seed=0, share=0.0, effect=0).write("c")
    rows = whinter("bench --bed c --methods staging").rows
    planted, by_full, by_both = (
        sum(int(row[name]) for row in rows)
        for name in ("planted", "found_by_full", "found_by_both")
    )
    assert planted > by_full >= by_both >= max(by_full - 1, planted / 4)
    assert all(float(row["first_look"]) < 1 for row in rows)


@pytest.mark.slow
def test_joint_predicts_the_plots_that_were_not_sown(monkeypatch):
    monkeypatch.setattr("whinter_cli.bench.joint.ENVIRONMENTS", 5)
    make_families(25, 20, 60, seed=2).write("c")
    (row,) = whinter("bench --bed c --methods joint --time-limit 300").rows
    assert float(row["accuracy"]) > 0.5
