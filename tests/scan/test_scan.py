import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from cohorts import near_copies
from hypothesis import given
from hypothesis import strategies as st
from llvmlite import binding
from running import ROOT

from whinter_cli.lasso.tree import Tree, join_terms
from whinter_cli.packed.bits import pack_bits
from whinter_cli.packed.features import Features
from whinter_cli.runtime.workers import Workers
from whinter_cli.scan.carrier_counts import BinnedDual, carrier_sums
from whinter_cli.scan.near_copies import build_chains
from whinter_cli.scan.rounding import COARSE, FINE, SortedDual, round_dual
from whinter_cli.scan.tiles import Query, ScanMatrix, cut_tiles, scan_tile

COUNTED = "by counting bits"
THETAS = {
    "normal": lambda theta: theta,
    "one sign": np.abs,
    "outlier": lambda theta: theta * np.where(np.arange(len(theta)) == 0, 1e6, 1),
    "ties": np.sign,
    "tiny": lambda theta: theta * 1e-60,
}


def assert_scan_is_right(levels, planes, theta, lane_bits, branches, floor_share, kept):
    x, features = levels / planes, Features.from_levels(levels, planes)
    sizes = np.abs((x * theta) @ x.T)
    floor = floor_share * sizes.max()
    dual = SortedDual.of(theta) if lane_bits == COUNTED else round_dual(theta, planes, lane_bits)
    found = scan_tile(
        ScanMatrix(features.bits, features.samples), Query(dual, floor, kept), branches
    )
    rounding, noise = 2 * np.abs(dual.error).sum(), 1e-12 * np.abs(theta).sum()
    for branch, rest in zip(branches, found.rest, strict=True):
        own, partners = sizes[branch, :branch], found.partners[found.branches == branch]
        best = np.sort(own)[::-1][:kept]
        assert len(set(partners)) == len(partners)
        assert (best > floor + noise).sum() <= len(partners) <= (best > floor - noise).sum()
        assert np.sort(own[partners])[::-1] == pytest.approx(best[: len(partners)], abs=noise)
        others = np.delete(own, partners).max(initial=0)
        assert others - noise <= rest <= min(others + rounding, max(others, floor)) + noise


@pytest.mark.parametrize("lane_bits", [COARSE, FINE, COUNTED])
@pytest.mark.parametrize("planes", [1, 2])
@given(
    n=st.integers(1, 210),
    p=st.integers(2, 150),
    shape=st.sampled_from(sorted(THETAS)),
    floor=st.sampled_from([0, 0.4, 0.8, 2]),
    kept=st.integers(1, 20),
    seed=st.integers(0, 999),
)
def test_scan_equals_brute_force(lane_bits, planes, n, p, shape, floor, kept, seed):
    random = np.random.default_rng(seed)
    levels = random.binomial(planes, random.random((p, 1)), (p, n))
    branches = np.unique(random.integers(1, p, p))
    assert_scan_is_right(
        levels, planes, THETAS[shape](random.normal(size=n)), lane_bits, branches, floor, kept
    )


@pytest.mark.parametrize("lane_bits", [COARSE, FINE, COUNTED])
@pytest.mark.parametrize("planes", [1, 2])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_sums_do_not_overflow(lane_bits, planes, sign):
    theta = sign * np.random.default_rng(0).uniform(0.9, 1, 20_003)
    assert_scan_is_right(
        np.full((5, len(theta)), planes), planes, theta, lane_bits, np.arange(1, 5), 0.99, 2
    )


@pytest.mark.parametrize("lane_bits", [COARSE, FINE, COUNTED])
def test_scan_spans_several_strips(lane_bits):
    random = np.random.default_rng(0)
    branches = np.array([1, 1023, 1024, 1025, 2048, *range(2100, 2200)])
    assert_scan_is_right(
        random.integers(2, size=(2200, 83)), 1, random.normal(size=83), lane_bits, branches, 0.5, 16
    )


@pytest.mark.parametrize("planes", [1, 2])
def test_counting_spans_several_blocks_of_branches_and_of_samples(planes, monkeypatch):
    monkeypatch.setattr("whinter_cli.scan.counting_scan.TASK_CHUNKS", 2)
    monkeypatch.setattr("whinter_cli.scan.transposed._TASK_RUNS", 50)
    random = np.random.default_rng(0)
    levels, theta = random.integers(planes + 1, size=(700, 16_500)), random.normal(size=16_500)
    assert_scan_is_right(levels, planes, theta, COUNTED, np.arange(1, 700), 0.3, 4)


@pytest.mark.parametrize("planes", [1, 2])
@given(n=st.integers(1, 700), count=st.integers(1, 30), seed=st.integers(0, 999))
def test_terms_scored_in_batches_equal_brute_force(planes, n, count, seed):
    random = np.random.default_rng(seed)
    levels, theta = random.integers(planes + 1, size=(9, n)), random.normal(size=n)
    tree = Tree(Features.from_levels(levels, planes), Workers(), arrange=False)
    x = Features(tree.bits, n).values(np.arange(len(tree)))
    first, second = random.integers(len(tree), size=(2, count))
    terms, expected = join_terms(first, second), (x[first] * x[second]) @ theta
    assert tree.scores(terms, theta) == pytest.approx(expected, abs=1e-10)
    sizes, error = tree.sizes(terms, theta)
    assert np.abs(sizes - np.abs(expected)).max() <= error < 0.001 * np.abs(theta).sum()
    assert tree.columns(terms).dot(theta[None])[:, 0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("lane_bits", [COARSE, FINE])
@pytest.mark.parametrize("planes", [1, 2])
@given(
    n=st.integers(300, 1500),
    shape=st.sampled_from(sorted(THETAS)),
    ones=st.booleans(),
    seed=st.integers(0, 999),
)
def test_chains_of_near_copies_equal_brute_force(lane_bits, planes, n, shape, ones, seed):
    random = np.random.default_rng(seed)
    levels = near_copies(n, 200, planes, random)
    levels[0] = planes if ones else levels[0]
    links = build_chains(Features.from_levels(levels, planes).bits, n, Workers()).links
    assert np.mean(links != 0) > 0.4
    assert (links < 0).any() == ones
    theta = THETAS[shape](random.normal(size=n))
    assert_scan_is_right(levels, planes, theta, lane_bits, np.arange(1, 200, 2), 0.4, 5)


@given(seed=st.integers(0, 999), lane_bits=st.sampled_from([COARSE, FINE]))
def test_a_scan_without_rechecks_still_bounds_the_rest(seed, lane_bits):
    random = np.random.default_rng(seed)
    x, theta, branches = (
        near_copies(500, 150, 1, random),
        random.normal(size=500),
        np.arange(1, 150),
    )
    query = Query(round_dual(theta, 1, lane_bits), 5.0, 3, recheck=False)
    found = scan_tile(ScanMatrix(Features.from_levels(x, 1).bits, 500), query, branches)
    sizes = np.tril(np.abs((x * theta) @ x.T), -1)
    sizes[found.branches, found.partners] = 0
    excess = found.rest - sizes.max(axis=1)[1:]
    assert -1e-9 <= excess.min() <= excess.max() <= 2 * np.abs(query.dual.error).sum()


@pytest.mark.parametrize("planes", [1, 2])
@given(seed=st.integers(0, 999), stride=st.integers(2, 7))
def test_a_branch_bounded_by_its_near_copy_hides_no_pair(planes, seed, stride):
    random = np.random.default_rng(seed)
    levels, theta = near_copies(500, 150, planes, random, 0.005), random.normal(size=500)
    sizes = np.tril(np.abs((levels * theta) @ levels.T), -1) / planes**2
    query = Query(round_dual(theta, planes, FINE), 0.9 * sizes.max(), 150, stride=stride)
    found = scan_tile(
        ScanMatrix(Features.from_levels(levels, planes).bits, 500), query, np.arange(1, 150)
    )
    sizes[found.branches, found.partners] = 0
    assert np.all(sizes.max(axis=1)[1:] <= found.rest + 1e-9)
    assert found.rest.max() <= query.floor
    assert found.scored < 150 * 149 // 2


@given(n=st.integers(1, 400), share=st.floats(0.05, 1), seed=st.integers(0, 999))
def test_a_subset_of_samples_keeps_their_bits(n, share, seed):
    random = np.random.default_rng(seed)
    levels, chosen = random.integers(3, size=(5, n)), random.random(n) < share
    subset = Features.from_levels(levels, 2).of_samples(chosen, Workers())
    assert np.array_equal(subset.bits, Features.from_levels(levels[:, chosen], 2).bits)


@given(st.sets(st.integers(1, 10**6), min_size=1, max_size=400), st.sampled_from([32, 64]))
def test_tiles_hold_each_branch_once(branches, lanes):
    tiles = cut_tiles(np.array(sorted(branches)), 600, lanes)
    assert np.concatenate(tiles[::-1]).tolist() == sorted(branches)
    assert all(len(tile) % lanes == 0 for tile in tiles[:-1])


AVX2 = "+avx,+avx2,+bmi2,+fma,+popcnt"
AVX512 = AVX2 + ",+avx512f,+avx512bw,+avx512dq,+avx512vl"


@pytest.mark.parametrize("shape", ["normal", "outlier", "ties"])
def test_carrier_sums_equal_brute_force(shape):
    random = np.random.default_rng(5)
    flags = random.random((600, 4500)) < np.r_[0, 1, random.random(598)][:, None]
    theta = THETAS[shape](random.standard_normal(4500))
    dual = BinnedDual.of(theta)
    chosen = np.r_[0, 1, 570:600]
    sums = np.hstack(list(carrier_sums(pack_bits(flags), chosen, dual, Workers())))
    expected = (flags[chosen] * dual.by_sample(dual.levels) * 1.0) @ flags[:599].T
    assert np.array_equal(sums[:, :599], expected)
    assert np.linalg.norm(dual.error) < 0.05 * np.linalg.norm(theta)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "features"),
    [
        ("generic", ""),
        ("x86-64-v2", "+sse4.2,+popcnt"),
        ("x86-64-v3", AVX2),
        ("skylake-avx512", AVX512),
    ],
)
def test_scan_on_other_cpu_types(name, features):
    host = binding.get_host_cpu_features()
    if name != "generic" and (
        platform.machine() != "x86_64"
        or not all(host.get(each[1:]) for each in features.split(","))
    ):
        pytest.skip(f"this CPU cannot run {name} code")
    tests = [
        f"{__file__}::test_scan_equals_brute_force",
        f"{__file__}::test_carrier_sums_equal_brute_force",
        f"{__file__}::test_chains_of_near_copies_equal_brute_force",
        f"{__file__}::test_a_subset_of_samples_keeps_their_bits",
        f"{__file__}::test_the_largest_sums_do_not_overflow",
        f"{__file__}::test_terms_scored_in_batches_equal_brute_force",
        f"{ROOT}/tests/genetics/test_pca.py::test_thin_products_equal_dense_ones",
        f"{ROOT}/tests/genetics/test_pca.py::test_the_largest_products_do_not_overflow",
        f"{ROOT}/tests/tuning/test_large_cohort.py::test_one_fixed_variance_gives_ridge_regression",
    ]
    env = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests],
        env=env,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


BUILD_ONLY = """
import numba
from whinter_cli.runtime import jit
from whinter_cli.scan import table_scan
for types in (("u1", "i2"), ("u2", "i4")):
    built = numba.njit(table_scan._signature(*types), **jit._OPTIONS)(table_scan._scan)
    print("zmm" in built.inspect_asm(built.signatures[0]))
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 compiler")
def test_the_scan_compiles_to_512_bit_code_on_any_x86_host():
    env = os.environ | {"NUMBA_CPU_NAME": "skylake-avx512", "NUMBA_CPU_FEATURES": AVX512}
    done = subprocess.run(
        [sys.executable, "-c", BUILD_ONLY], env=env, capture_output=True, text=True
    )
    assert done.stdout.split() == ["True", "True"], done.stderr
