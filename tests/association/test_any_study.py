"""Whatever the study, a search or a test of exposures ends in a consistent table or a refusal."""

import numpy as np
import pytest
from cohorts import Cohort
from hypothesis import given, settings
from hypothesis import strategies as st
from running import attempt, numbers, table


def odd_study(seed):
    random = np.random.default_rng(seed)
    samples, snps = random.choice([45, 70, 130, 300]), random.choice([2, 3, 9, 40])
    counts = random.binomial(2, random.uniform(0.05, 0.6, snps), (samples, snps)) * 1.0
    counts = [counts, 2.0 * (counts > 0), 1.0 * (counts > 0)][random.integers(3)]
    counts = counts[:, np.sort(random.integers(snps, size=snps))] if seed % 3 == 0 else counts
    counts = counts[random.integers(samples // 2, size=samples)] if seed % 7 == 0 else counts
    y = (
        random.choice([0, 1, 30]) * counts[:, 0] * counts[:, -1]
        + random.choice([0, 3]) * counts[:, 1]
    )
    y += random.choice([0, 1, 1, 1]) * random.standard_t(random.choice([1, 30]), samples)
    y = [y, 1e9 * y, 1.0 * (y > np.quantile(y, random.choice([0.5, 0.93])))][random.integers(3)]
    counts[random.random(counts.shape) < random.choice([0, 0.05, 0.5])] = np.nan
    bim = [(str(j % random.integers(1, 4)), f"rs{j}", 10**6 * j, "A", "G") for j in range(snps)]
    cohort = Cohort(counts, bim, [("F", f"S{i}") for i in range(samples)], y).write("c")
    cohort.write_table(
        "v.tsv", dose=random.normal(size=samples), site=random.choice(list("abc"), samples)
    )
    options = ["", "--pcs 2", "--no-mixed", "--fdr 0.2", "--min-group 2", "--encoding any"]
    return " ".join(random.choice(options, 2, replace=False))


@pytest.mark.slow
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), command=st.sampled_from(["epistasis", "gxe"]))
def test_verdicts_follow_from_the_columns(seed, command):
    options = odd_study(seed)
    own = ["--exposure dose", "--exposure site"][seed % 2] if command == "gxe" else "--top 30"
    done = attempt(f"{command} --bed c --covar v.tsv {options} {own} --out e --force")
    assert done.status in (0, 2), done.err
    if done.status == 0:
        rows = table("e/exposures.tsv" if command == "gxe" else "e/pairs.tsv")
        rows = [row for row in rows if row["verdict"] not in ("proxy", "untestable")]
        column, level = ("q", 0.2) if "--fdr" in options else ("p_adjusted", 0.05)
        passed = [row["verdict"] in ("interaction", "linked") for row in rows]
        assert (numbers(rows, column) <= level).tolist() == passed
        assert np.isfinite(numbers(rows, "neglog10_p")).all()
