"""The staged screen keeps its bound on the loss, and changes no reported figure."""

import json
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cohorts import make_families, make_unrelated, product
from running import attempt, results, table, whinter, with_verdict

from whinter_cli.association.pair import scan as search
from whinter_cli.association.pair.first_look import FirstLook, Scan
from whinter_cli.io.results.checkpoint import Checkpoint
from whinter_cli.packed.features import Features
from whinter_cli.runtime.signals import Stopped
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan import tiles
from whinter_cli.scan.contrast import Residual
from whinter_cli.scan.screen import BOTH_SIDES, Screen, scanned_rows

CODINGS = {
    "dominant": [[[1], [1]]],
    "additive": [[[0.5, 0.5], [1, 0]]],
    "any": [[[1, 0], [1, 0]], [[0, 1], [0, 1]], [[0.5, 0.5], [1, 0]], [[1, -1], [1, -1]]],
}
NEEDED = 6.0
SEARCH = "epistasis --bed c --force"


class Trial:
    """Genotypes in two populations that differ by `apart`, and screens of a residual."""

    def __init__(self, samples, snps, encoding, seed, apart=0.0, is_counted=True):
        self.random = random = np.random.default_rng(seed)
        self.codings = np.array(CODINGS[encoding], float)
        self.population = random.integers(2, size=samples)
        shifts = apart * random.choice([-1, 1], (snps, 1)) * (2 * self.population - 1)
        counts = random.binomial(
            2, random.uniform(0.25, 0.35, (snps, 1)) + shifts + np.zeros(samples)
        )
        self.levels = np.minimum(counts, self.codings.shape[2])
        self.levels[0] = self.codings.shape[2]
        self.bits = Features.from_levels(self.levels, self.codings.shape[2]).bits
        self.sides = np.r_[0, np.full(snps - 1, BOTH_SIDES)].astype(np.uint8)
        self.is_counted = is_counted

    def contrast(self, pair):
        """Of a random pattern, with a length of 1."""
        values = np.cumsum(np.pad(self.codings[:, 0], ((0, 0), (1, 0))), axis=1)
        first, second = (self.random.choice(values)[self.levels[snp]] for snp in pair)
        own = [self.levels[snp] == level for snp in pair for level in (1, 2)]
        own = np.column_stack([np.ones(len(first)), *own])
        term = first * second - own @ np.linalg.lstsq(own, first * second)[0]
        return term / np.linalg.norm(term)

    def first_look(self, values):
        residual = Residual.of(self.bits, np.array(values), self.codings, 10, Workers())
        ranks = np.arange(self.levels.shape[1])
        scan = Scan(10**9, self.is_counted)
        return residual, FirstLook(self.bits, self.sides, residual, ranks, scan, Workers())

    def screened(self, residual, look, floor):
        count = len(self.bits)
        settings = self.sides, np.arange(count), floor, count, Workers(), self.is_counted, look
        task = Screen.of(self.bits, residual, *settings)
        matrix = tiles.ScanMatrix(scanned_rows(self.bits, self.codings), self.levels.shape[1])
        found = task.run(matrix, np.arange(1, count))
        return dict(zip(map(tuple, found.pairs.tolist()), found.sizes, strict=True))


@pytest.mark.parametrize("is_counted", [False, True])
@pytest.mark.parametrize("encoding", CODINGS)
def test_a_first_look_passes_the_pairs_that_dense_products_do(encoding, is_counted):
    trial = Trial(1500, 70, encoding, 0, is_counted=is_counted)
    theta = trial.random.normal(size=1500)
    residual, first = trial.first_look([theta - theta.mean()])
    look = replace(first.plan(NEEDED, staged=True), cut=2.0)
    assert abs(look.weights.sum()) < 1e-6
    assert look.chosen.mean() < 0.5
    rows = [trial.levels > 0, trial.levels > 1] if encoding == "any" else [trial.levels]
    rows = np.stack(rows, axis=2)[1:] * 1.0
    bases = np.linalg.qr(rows - rows.mean(axis=1, keepdims=True))[0]
    scores = np.einsum("jsa,ksb,s->jkab", bases, bases, look.weights, optimize=True)
    first_z = np.pad(np.sqrt(1500 * np.sum(scores**2, axis=(2, 3))), (1, 0))
    every = trial.screened(residual, replace(look, cut=0.0), 0.1)
    staged = trial.screened(residual, look, 0.1)
    assert {pair for pair in every if first_z[pair] > 2.3} <= staged.keys()
    assert min(first_z[pair] for pair in staged) > 1.7
    assert len(staged) > 50
    assert all(every[pair] == size for pair, size in staged.items())


def residual_of(kind, liability, trial):
    """With the weights of its samples, if they have any."""
    if kind == "normal":
        return [(liability - liability.mean()) / liability.std()]
    # Cases are five times as common in one population, which the null model knows.
    risks = np.where(trial.population, 0.075, 0.015)
    limits = [
        np.quantile(liability[trial.population == at], 1 - risk)
        for at, risk in enumerate((0.015, 0.075))
    ]
    weights = risks * (1 - risks)
    theta = (liability > np.array(limits)[trial.population]) - risks
    return [(theta - theta.mean()) / np.sqrt(weights.mean()), weights / weights.mean()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "encoding", "apart"),
    [("normal", "dominant", 0.0), ("normal", "any", 0.15), ("rare", "dominant", 0.2)],
)
def test_nearly_all_pairs_that_only_just_pass_are_kept(kind, encoding, apart):
    trial = Trial(30_000, 200, encoding, 1, apart)
    kept = []
    shares = []
    while len(kept) < 500:
        pairs = np.sort(1 + trial.random.permutation(199)[:198].reshape(-1, 2))[:, ::-1]
        size = NEEDED * (1 if kind == "normal" else 2.2)
        effects = size * trial.random.choice([-1, 1], len(pairs)) @ list(map(trial.contrast, pairs))
        liability = effects + np.sqrt(1 - effects.var()) * trial.random.normal(size=30_000)
        residual, first = trial.first_look(residual_of(kind, liability, trial))
        look = first.plan(NEEDED, staged=True)
        sizes = residual.contrasts(trial.bits, pairs, Workers())
        staged = trial.screened(residual, look, NEEDED - 1)
        near = pairs[(sizes >= NEEDED) & (sizes < NEEDED + 1)]
        kept += [tuple(pair) in staged for pair in near.tolist()]
        shares.append(look.chosen.mean())
    assert np.mean(kept) >= 0.99
    assert np.mean(shares) < (0.7 if apart else 0.25)


def test_the_cut_falls_where_ancestry_correlates_the_snps():
    cuts = []
    for apart in (0.0, 0.24):
        trial = Trial(8000, 100, "dominant", 2, apart)
        theta = trial.random.normal(size=8000)
        look = trial.first_look([theta - theta.mean()])[1].plan(NEEDED, staged=True)
        rho = look.weights @ theta / (theta @ theta)
        cuts.append(look.cut - (rho * NEEDED - 2.576 * np.sqrt(1 - rho**2)))
    assert abs(cuts[0]) < 0.15
    assert cuts[1] < -0.25


def test_a_look_does_not_hold_for_a_residual_that_has_moved_far():
    trial = Trial(8000, 100, "dominant", 3)
    theta, other = trial.random.normal(size=(2, 8000))
    look = trial.first_look([theta])[1].plan(NEEDED, staged=True)
    assert trial.first_look([theta + 0.02 * other])[1].still_holds(look, NEEDED)
    assert not trial.first_look([0.9 * theta + 0.44 * other])[1].still_holds(look, NEEDED)


@pytest.fixture
def cohort():
    families = make_families(750, 2, 160, seed=2, share=0.3, effect=0)
    return replace(families, y=families.y + 0.25 * product(families, 3, 90)).write("c")


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--encoding any",
        "--encoding additive",
        "--pheno t.tsv --pheno-name case",
        "--pheno t.tsv --pheno-name time --event event",
    ],
)
def test_both_screens_report_the_same_figures(cohort, options):
    times = np.random.default_rng(0).exponential(np.exp(-1.5 * cohort.y))
    cases = (cohort.y > np.quantile(cohort.y, 0.7)) * 1
    cohort.write_table("t.tsv", case=cases, time=np.minimum(times, 2), event=(times < 2) * 1)
    tables = {}
    for screen in ("full", "staged"):
        assert f"The screen is {screen}" in whinter(f"{SEARCH} {options} --screen {screen}").err
        rows = table("whinter_epistasis/pairs.tsv")
        assert with_verdict(rows) == [("rs3", "rs90")]
        tables[screen] = {(row["snp1"], row["snp2"]): row for row in rows}
    shared = tables["full"].keys() & tables["staged"].keys()
    assert len(shared) > 900
    for pair in shared:
        assert float(tables["staged"][pair]["p"]) == pytest.approx(float(tables["full"][pair]["p"]))


def test_with_top_the_bound_holds_for_every_row(cohort):
    def listed(options):
        whinter(f"{SEARCH} {options}")
        return {(row["snp1"], row["snp2"]) for row in table("whinter_epistasis/pairs.tsv")}

    full = listed("--screen full --top 1000")
    assert len(full - listed("--screen staged --top 1000")) <= 10
    assert len(listed("--screen staged")) == 1000


def test_a_first_round_of_meta_warns_of_a_staged_list(cohort):
    for at in (0, 1):
        cohort.samples(slice(at, None, 2)).write(f"c{at}")
        whinter(f"epistasis --bed c{at} --screen staged --out e{at} {'--top 1000' * at}")
    assert "e0: a staged screen" in whinter("meta e0 e1").err


@pytest.mark.parametrize(("option", "used"), [("", "full"), ("--screen staged", "staged")])
def test_the_summary_and_the_methods_name_the_screen(option, used):
    make_unrelated(600, 80, seed=0).write("c")
    whinter(f"{SEARCH} {option}")
    about = json.loads(Path("whinter_epistasis/search.json").read_text())
    assert about["evidence"]["screen"] == used
    assert any("power" in line and f"screen was {used}" in line for line in about["summary"])
    whinter("report --model whinter_epistasis")
    assert f"screen of the pairs was {used}" in Path("whinter_epistasis/report.html").read_text()


def test_a_default_search_is_staged_where_that_saves_time():
    trial = Trial(8000, 100, "dominant", 4)
    residual = trial.first_look([trial.random.normal(size=8000)])[0]
    for pairs, is_staged in ((10**5, False), (10**9, True)):
        first = FirstLook(
            trial.bits, trial.sides, residual, np.arange(8000), Scan(pairs, True), Workers()
        )
        assert bool(first.plan(NEEDED)) == is_staged


def test_too_few_pairs_to_measure_a_loss_on_get_a_full_screen():
    make_unrelated(600, 2, seed=0).write("c")
    assert "--screen staged has no effect" in whinter(f"{SEARCH} --screen staged").err


def test_threads_and_a_stop_within_a_staged_scan_change_nothing(cohort, monkeypatch):
    monkeypatch.setattr(tiles, "SMALLEST_TILE", 1e5)
    line = f"{SEARCH} --screen staged --out e"
    whinter(f"{line} --threads 1")
    expected, save = results("e"), Checkpoint.save_if_due

    def save_then_stop(self, state, readable):
        save(self, state, readable)
        if state.stage == search.ALL and state.waiting is not None and 0 < state.waiting.mean() < 1:
            raise Stopped(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setenv("WHINTER_CHECKPOINT_SECONDS", "0")
        patch.setattr(Checkpoint, "save_if_due", save_then_stop)
        assert "to resume" in attempt(f"{line} --threads 2").err
    resumed = whinter(f"{line} --threads 3").err
    assert "within a scan" in resumed
    assert "The screen is staged" in resumed
    assert results("e") == expected
