"""The screen, and `whinter epistasis` as a command."""

import signal
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from brute_force import terms_of
from cohorts import make_cohort, make_families, near_copies
from hypothesis import given, settings
from hypothesis import strategies as st
from running import attempt, numbers, refused, results, table, whinter

from whinter_cli import InputError, find_interactions
from whinter_cli.association.pair import scan as search
from whinter_cli.io.results.checkpoint import Checkpoint
from whinter_cli.packed.features import Features
from whinter_cli.runtime.signals import Stopped
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan import tiles
from whinter_cli.scan.contrast import Residual
from whinter_cli.scan.screen import BOTH_SIDES, Screen, scanned_rows

PLAIN = "epistasis --bed c --pcs 0 --out e --force"


def exact_contrast(first, second, theta, weights, codings):
    """The best over the patterns whose groups have five samples."""
    own = np.column_stack(
        [np.ones(len(theta)), *(x == level for x in (first, second) for level in (1, 2))]
    )
    roots, sizes = np.sqrt(weights), [0.0]
    for one, other in product(np.cumsum(np.pad(codings[:, 0], ((0, 0), (1, 0))), axis=1), repeat=2):
        term = one[first] * other[second]
        z = term - own @ np.linalg.lstsq(own * roots[:, None], term * roots)[0]
        groups = np.bincount(2 * (one[first] > 0) + (other[second] > 0), minlength=4)
        if groups.min() >= 5 and weights @ z**2 > 1e-6:
            sizes.append(abs(z @ theta) / np.sqrt(weights @ z**2))
    return max(sizes)


PLANE_CODINGS = {
    "dominant": [[[1], [1]]],
    "additive": [[[0.5, 0.5], [1, 0]]],
    "any": [[[1, 0], [1, 0]], [[0, 1], [0, 1]], [[0.5, 0.5], [1, 0]], [[1, -1], [1, -1]]],
}


@pytest.mark.parametrize("encoding", PLANE_CODINGS)
@settings(max_examples=10)
@given(n=st.integers(150, 600), seed=st.integers(0, 999), chained=st.booleans())
def test_the_screen_equals_brute_force(encoding, n, seed, chained):
    random, codings = np.random.default_rng(seed), np.array(PLANE_CODINGS[encoding], float)
    planes, count = codings.shape[2], 40
    levels = near_copies(n, count, planes, random, 0.08 if chained else 1.0)
    levels[0] = planes
    theta = random.normal(size=n) + (levels[3] == 1) * (levels[20] == 1)
    theta -= theta.mean()
    theta[0] += 40 * (seed % 3 == 0)  # An outlier calls for the fine tables.
    values = np.stack([theta, random.uniform(0.8, 1.2, n)][: 1 + seed % 2])
    weights = values[1] if seed % 2 else np.ones(n)
    bits = Features.from_levels(levels, planes).bits
    residual = Residual.of(bits, values, codings, 5, Workers())
    sides = np.full(count, BOTH_SIDES, np.uint8)
    screen = Screen.of(bits, residual, sides, np.arange(count), 2.0, count, Workers())
    found = screen.run(tiles.ScanMatrix(scanned_rows(bits, codings), n), np.arange(1, count))
    sizes = dict(zip(map(tuple, found.pairs.tolist()), found.sizes, strict=True))
    assert len(sizes) == len(found.sizes)
    every = np.column_stack(np.tril_indices(count, -1))
    for j, k in [(20, 3), *every[random.permutation(len(every))[: 300 // len(codings)]]]:
        expected = exact_contrast(levels[j], levels[k], theta, weights, codings)
        if (j, k) in sizes or expected > 3.5:
            assert sizes[j, k] == pytest.approx(expected)
            assert expected >= 2


@pytest.fixture
def families():
    return make_families(300, 2, 60, seed=1, share=0.2, effect=1.8).write("c")


def test_the_table_has_the_best_of_all_pairs_in_order(families):
    done = whinter(f"{PLAIN} --top 20")
    rows = table("e/pairs.tsv")
    assert done.rows == rows[:1]
    assert (len(rows), terms_of(rows)[0]) == (20, (0, 30))
    order = list(zip(numbers(rows, "p_adjusted"), numbers(rows, "p"), strict=True))
    assert order == sorted(order)
    whinter(f"{PLAIN} --top 5000")
    assert len(table("e/pairs.tsv")) > 1700
    assert terms_of(table("e/pairs.tsv")[:20]) == terms_of(rows)
    whinter(f"{PLAIN} --top 0")
    assert terms_of(table("e/pairs.tsv")) == [(0, 30)]


@pytest.mark.parametrize(
    ("first", "second"),
    [([0], None), ([0, 1, 2], [30, 31]), (range(40), [2, 30]), ([0, 30], [0, 30])],
)
def test_sets_narrow_the_search_and_its_correction(families, first, second):
    for name, own in (("one", first), ("two", second or [])):
        Path(name).write_text("".join(f"rs{j}\n" for j in own))
    done = whinter(f"{PLAIN} --set one" + " --set2 two" * bool(second))
    expected = {tuple(sorted((j, k))) for j in first for k in second or range(60) if j != k}
    assert set(terms_of(table("e/pairs.tsv"))) == expected
    assert f"Searched {len(expected)} pair" in done.err
    assert (
        0.99
        <= float(done.rows[0]["p_adjusted"]) / float(done.rows[0]["p"])
        <= 3.001 * len(expected)
    )


def test_a_flood_of_copies_hides_no_other_pair(monkeypatch):
    monkeypatch.setattr(search, "MOST_KEPT", 40)
    random = np.random.default_rng(0)
    x = random.random((1500, 4)).repeat([30, 30, 1, 1], axis=1) < 0.5
    x ^= random.random(x.shape) < 0.01
    y = 2.0 * (x[:, 0] ^ x[:, 30]) + 0.5 * (x[:, 60] ^ x[:, 61]) + random.normal(size=1500)
    found = find_interactions(x, y, top=0)
    assert found.pairs.tolist() == [[0, 30], [60, 61]]
    assert list(found.verdict) == ["interaction"] * 2


def test_threads_and_a_stop_within_a_scan_change_nothing(monkeypatch):
    monkeypatch.setattr(tiles, "SMALLEST_TILE", 1e6)
    make_families(150, 2, 900, seed=2, share=0.2, effect=2.5).write("c")
    whinter(f"{PLAIN} --threads 1 --top 50")
    expected, save = results("e"), Checkpoint.save_if_due

    def save_then_stop(self, state, readable):
        save(self, state, readable)
        if state.stage == search.ALL and state.waiting is not None and state.waiting.mean() < 0.6:
            raise Stopped(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setenv("WHINTER_CHECKPOINT_SECONDS", "0")
        patch.setattr(Checkpoint, "save_if_due", save_then_stop)
        assert "to resume" in attempt(f"{PLAIN} --threads 2 --top 50").err
    assert "within a scan" in whinter(f"{PLAIN} --threads 3 --top 50").err
    assert results("e") == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", ["epistasis", "epistasis --format parquet", "fit --cv 0 --max-terms 9"]
)
def test_replication_counts_the_first_cohorts_alleles(families, source):
    whinter(f"{source} --bed c --pcs 0 --out first")
    listed = next(path for path in Path("first").iterdir() if path.stem in ("pairs", "support"))
    other = make_families(500, 2, 60, seed=9, share=0.0, effect=0)
    other.counts[:, 0] = 2 - other.counts[:, 0]  # The first cohort's minor allele is major here.
    other = replace(other, y=other.y + 1.5 * (other.counts[:, 0] > 0) * (other.counts[:, 30] > 0))
    other.swapped([30]).flipped([30]).relabelled(
        lambda j, row: (row[0], f"new{j}", *row[2:])
    ).write("c")
    (row,) = whinter(f"{PLAIN} --pairs {listed}").rows
    assert (row["snp1"], row["allele1"], row["snp2"], row["allele2"]) == ("new0", "A", "new30", "T")
    assert float(row["effect"]) == pytest.approx(1.5, abs=3 * float(row["se"]))
    assert row["p_adjusted"] == row["p"]
    refused(f"{PLAIN} --pairs {listed} --encoding additive", "--encoding dominant")


def test_a_list_of_pairs_is_corrected_for_those_that_are_here(families):
    Path("list").write_text("rs0,rs30\nrs30,rs0\nrs2,rs40\nrs3,gone\n")
    done = whinter(f"{PLAIN} --pairs list")
    assert "1 of 4 pairs cannot be tested, as this cohort lacks gone or" in done.err
    assert float(done.rows[0]["p_adjusted"]) == pytest.approx(2 * float(done.rows[0]["p"]))


@pytest.mark.parametrize(
    ("content", "option", "phrase"),
    [
        ("", "--set f", "is empty"),
        ("nobody\n", "--set f", "no SNP ID"),
        ("rs1\n", "--set f --set2 f", "no pair to search"),
        ("rs1\n", "--set f --exclude f", "passes the filters"),
        ("rs1\n", "--set2 f", "--set"),
        ("a b\n", "--pairs f", "no pair in it has both"),
        ("rs1 rs2 rs3\n", "--pairs f", "line 1"),
        ("", "--pairs f", "lists no pair"),
        ("snp1\tsnp2\tverdict\nrs1\trs2\tnone\n", "--pairs f", "no significant pair"),
        ("coefficient\tsnp1\tsnp2\n1\trs1\trs2\n", "--pairs f", "no verdict column"),
        ("", "--min-group 150", "no pair can be tested"),
        ("", "--alpha 1", "--alpha"),
    ],
)
def test_nothing_to_test_gets_a_clear_message(families, content, option, phrase):
    Path("f").write_text(content)
    refused(f"{PLAIN} {option}", phrase)
    assert not Path("e/pairs.tsv").exists()


def test_a_small_cohort_with_missing_calls_and_covariates():
    cohort = make_cohort(300, 50, seed=3).write("c")
    cohort.write_table("t.tsv", age=np.arange(300) % 7)
    assert terms_of(whinter("epistasis --bed c --covar t.tsv --linked-kb 0").rows) == [(0, 1)]


def test_the_api_gives_what_the_command_does(families):
    whinter(f"{PLAIN} --top 10")
    chrom, _, pos, *_ = zip(*families.bim, strict=True)
    found = find_interactions(
        families.counts, families.y, encoding="dominant", chrom=chrom, pos=pos, top=10
    )
    rows = table("e/pairs.tsv")
    assert list(map(tuple, found.pairs)) == terms_of(rows)
    assert found.p_adjusted == pytest.approx(numbers(rows, "p_adjusted"))
    assert found.loci.tolist() == numbers(table("e/loci.tsv"), "index").tolist()
    with pytest.raises(InputError, match="chrom and pos"):
        find_interactions(families.counts, families.y, encoding="dominant", chrom=chrom)
    with pytest.raises(InputError, match="varies"):
        find_interactions(np.zeros(families.counts.shape), families.y)


@pytest.mark.parametrize(
    ("command", "text"), [("epistasis", "Test only"), ("simulate", "Planted pairs")]
)
def test_each_command_explains_its_own_pairs_option(command, text):
    assert text in attempt(f"{command} --help").out
