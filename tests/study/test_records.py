"""Repeated records, weights, and missing calls that are inferred from their neighbours."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import make_cross, make_unrelated, product
from running import numbers, refused, table, whinter, write_rows

from whinter_cli import find_interactions, fit_path

SITES = 6
GXE = "gxe --bed c --pheno r.tsv --records site --exposure site --pcs 0 --out g --force"


@pytest.fixture
def cross():
    return make_cross(200, 80, seed=1).write("c")


def write_records(cohort, values, is_kept=True):
    """`values` is (sample, site)."""
    owners, sites = np.nonzero(np.broadcast_to(is_kept, values.shape))
    rows = [
        (cohort.ids[i][1], f"s{site}", values[i, site])
        for i, site in zip(owners, sites, strict=True)
    ]
    write_rows("r.tsv", ["line", "site", "y"], rows)
    return owners, sites


def test_a_sample_has_its_value_in_the_mean_environment(cross):
    random = np.random.default_rng(0)
    sites = 10.0 * np.arange(SITES)
    values = cross.y[:, None] + sites + 0.01 * random.normal(size=(200, SITES))
    owners, places = write_records(
        cross, values, (random.random(values.shape) < 0.5) | (sites == 0)
    )
    whinter("fit --bed c --pheno r.tsv --records site --pcs 0 --cv 0 --max-terms 3")
    assert numbers(table("whinter_out/samples.tsv"), "y") == pytest.approx(
        cross.y + sites[places].mean(), abs=0.05
    )
    given = {"records": owners, "environments": places, "encoding": "dominant", "max_terms": 3}
    path = fit_path(cross.counts, values[owners, places], **given)
    assert path.lambdas == pytest.approx(numbers(table("whinter_out/path.tsv"), "lambda"), rel=0.02)
    refused("fit --bed c --pheno r.tsv --pheno-name y --out m", "r.tsv, line", "--records")


def test_records_that_cannot_be_used_are_refused(cross):
    write_records(cross, 1 * (np.random.default_rng(0).random((200, SITES)) < 0.5))
    refused("fit --bed c --pheno r.tsv --records site", "binomial cannot take --records")
    write_rows("r.tsv", ["line", "site", "y"], [("L1", "a", 1.5), ("L1", "a", 2.5), ("L2", "a", 3)])
    refused("fit --bed c --pheno r.tsv --records site", "line 3", "also on line 2")
    write_rows("r.tsv", ["line", "site", "y"], [("L1", "a", 1.5), ("L1", "b", 2.5), ("L2", "A", 3)])
    refused("fit --bed c --pheno r.tsv --records site", "both 'A' and 'a'")


def test_a_locus_that_depends_on_the_site_is_found_once(cross):
    noise = np.random.default_rng(0).normal(size=(200, SITES))
    write_records(
        cross, noise + cross.y[:, None] + np.outer(cross.counts[:, 30], np.linspace(0, 0.8, SITES))
    )
    (row,) = whinter(GXE).rows
    assert (row["chrom"], row["verdict"], row["df"]) == ("2", "interaction", "5")
    assert len({own["name"] for own in table("g/exposure_means.tsv")}) == SITES


def test_a_lines_records_are_not_independent_evidence(cross):
    """Each line has a response of its own, which its records repeat and no SNP explains."""
    found = 0
    for seed in range(6):
        random = np.random.default_rng(seed)
        slopes = np.outer(random.standard_t(4, 200), np.linspace(-2, 2, SITES))
        write_records(cross, slopes + 0.1 * random.normal(size=slopes.shape))
        found += bool(whinter(GXE).rows)
    assert found <= 1


def test_weights_give_weighted_least_squares():
    cohort = make_unrelated(900, 20, seed=2)
    weights = np.random.default_rng(1).choice([1.0, 9.0], 900)
    y = (cohort.y + 0.4 * product(cohort, 1, 12)) / np.sqrt(weights)
    cohort.write("c").write_table("y.tsv", w=weights, y=y)
    (row,) = whinter("epistasis --bed c --pheno y.tsv --weights w --pcs 0 --no-mixed").rows
    first, second = cohort.counts[:, 1], cohort.counts[:, 12]
    design = np.column_stack(
        [np.ones(900), first, first == 1, second, second == 1, (first > 0) * (second > 0)]
    )
    fit = sm.WLS(y, design, weights).fit()
    assert float(row["effect"]) == pytest.approx(fit.params[-1])
    assert float(row["se"]) == pytest.approx(fit.bse[-1], rel=0.08)
    found = find_interactions(
        cohort.counts, y, weights=weights, encoding="dominant", mixed=False, pcs=0
    )
    assert found.effect[0] == pytest.approx(fit.params[-1])


def masked(cohort, share, seed=0):
    is_missing = np.random.default_rng(seed).random(cohort.counts.shape) < share
    return replace(cohort, counts=np.where(is_missing, np.nan, cohort.counts))


def test_missing_calls_make_no_loci_and_a_locus_has_an_interval():
    cross = make_cross(400, 80, seed=2)
    masked(replace(cross, y=cross.y + 1.5 * cross.counts[:, 30]), 0.3).write("c")
    whinter("epistasis --bed c --pcs 0 --out s")
    (locus,) = table("s/loci.tsv")
    assert int(locus["start"]) < cross.bim[30][2] < int(locus["end"]) < int(locus["start"]) + 2e7
    assert len(table("s/single_snps.tsv")) == 80


def test_a_model_infers_missing_calls_for_one_sample_as_for_many():
    cross = make_cross(400, 80, seed=3)
    cross = masked(replace(cross, y=0.3 * cross.y + cross.counts[:, 30] + cross.counts[:, 70]), 0.5)
    cross.samples(slice(300)).write("c")
    cross.samples(slice(300, None)).write("new")
    cross.samples([300]).write("one")
    errors = {}
    for fill in ("commonest", "neighbours"):
        whinter(f"fit --bed c --pcs 0 --max-order 1 --fill {fill} --no-evidence --out {fill}")
        predicted = numbers(whinter(f"predict --model {fill} --bed new").rows, "prediction")
        errors[fill] = np.mean((predicted - cross.y[300:]) ** 2)
    assert errors["neighbours"] < 0.7 * errors["commonest"]
    assert (
        numbers(whinter("predict --model neighbours --bed one").rows, "prediction")[0]
        == predicted[0]
    )


def test_labels_that_tell_rows_apart_are_not_called_bad_numbers(cross):
    rows = [(iid, site, at) for at, (_, iid) in enumerate(cross.ids) for site in ("north", "south")]
    write_rows("r.tsv", ["IID", "site", "y"], rows)
    refused("epistasis --bed c --pheno r.tsv", "--records")
