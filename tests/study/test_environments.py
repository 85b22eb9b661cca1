"""The mixed model of the records: checks, blocks, spreads and weights."""

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import make_cross, make_unrelated
from running import numbers, table, whinter, with_verdict, write_rows
from scipy import sparse

from whinter_cli.lmm.components import Effects, fit_components

LINES = 240
VALUES = (
    "fit --bed c --pheno r.tsv --pheno-name y --pcs 0 --cv 0 --max-terms 2 --no-evidence --force"
)


@pytest.fixture
def random():
    make_cross(LINES, 60, seed=1).write("c")
    return np.random.default_rng(0)


def values(records):
    done = whinter(f"{VALUES} --records {records}")
    return numbers(table("whinter_out/samples.tsv"), "y"), done.err


def test_variance_components_are_those_of_statsmodels(random):
    owners = np.arange(40).repeat(random.integers(1, 6, 40))
    blocks = np.unique(random.integers(12, size=len(owners)), return_inverse=True)[1]
    fixed = np.column_stack([np.ones(len(owners)), random.normal(size=len(owners))])
    y = fixed[:, 1] + random.normal(size=40)[owners] + random.normal(size=12)[blocks]
    y += 0.7 * random.normal(size=len(y))
    by_block, by_owner = np.eye(12)[blocks], np.eye(40)[owners]
    terms = [Effects(sparse.csr_array(fixed)), Effects(sparse.csr_array(by_block), is_random=True)]
    ours = fit_components(y, owners, np.ones(len(y)), terms, 0 * owners)
    names = [[list(map(str, range(size)))] for size in (12, 40)]
    parts = sm.regression.mixed_linear_model.VCSpec(["b", "s"], names, [[by_block], [by_owner]])
    theirs = sm.MixedLM(y, fixed, 0 * owners, exog_vc=parts).fit(method="powell", ftol=1e-12)
    assert ours.between == pytest.approx(theirs.vcomp[1], rel=0.01)
    assert ours.errors == pytest.approx(theirs.scale, rel=0.01)
    assert ours.parts[0] + y.mean() == pytest.approx(fixed @ theirs.fe_params, abs=0.005)


@pytest.mark.parametrize("check", ["standard{}", "L{}"])
def test_checks_keep_the_gain_between_years_with_or_without_genotypes(random, check):
    is_late = np.arange(LINES) >= LINES // 2
    merit = random.normal(size=LINES) + 2 * is_late
    grown = {(f"L{i}", int(is_late[i])): merit[i] for i in range(LINES)}
    grown |= {(check.format(i), year): merit[i] for i in range(0, LINES, 30) for year in (0, 1)}
    rows = [
        (line, year, rep, own - 3 * year + 0.3 * random.normal())
        for (line, year), own in grown.items()
        for rep in (1, 2)
    ]
    write_rows("r.tsv", ["IID", "year", "rep", "y"], rows)
    found, log = values("year,rep")
    assert found[is_late].mean() - found[~is_late].mean() == pytest.approx(2, abs=0.4)
    assert "in common" not in log


def test_environments_that_nothing_links_are_named(random):
    rows = [(f"L{i}", i % 2, rep, random.normal()) for i in range(LINES) for rep in (1, 2)]
    write_rows("r.tsv", ["IID", "year", "rep", "y"], rows)
    assert "2 sets with no sample in common" in values("year,rep")[1]


@pytest.mark.parametrize("soil", [0.0, 2.0])
def test_blocks_are_nested_in_their_replicates_and_shrunk(random, soil):
    merit = random.normal(size=LINES)
    rows = []
    for site, rep in np.ndindex(2, 2):
        blocks = soil * random.normal(size=LINES // 4)
        for at, line in enumerate(random.permutation(LINES)):
            y = merit[line] + blocks[at // 4] + 0.5 * random.normal()
            rows.append((f"L{line}", site, rep, at // 4, y))
    write_rows("r.tsv", ["IID", "site", "rep", "block", "y"], rows)
    found = values("site,rep,block")[0]
    # Plain means err by 0.25 in even soil, and fixed blocks by 0.3 in any.
    assert np.std(found - merit) < (0.33 if soil else 0.27)
    assert values("block,site,rep")[0] == pytest.approx(found)


def test_a_noisy_site_counts_for_less(random):
    merit = random.normal(size=LINES)
    spreads = enumerate([0.3, 0.3, 6])
    rows = [
        (f"L{i}", s, merit[i] + sd * random.normal()) for s, sd in spreads for i in range(LINES)
    ]
    write_rows("r.tsv", ["IID", "site", "y"], rows)
    found, log = values("site")
    assert np.std(found - merit) < 0.3
    assert "different traits or units" in log


def test_a_column_that_never_repeats_is_named(random):
    write_rows("r.tsv", ["IID", "plot", "y"], [(f"L{at % LINES}", at, at % 7) for at in range(480)])
    assert "every record has a plot of its own" in values("plot")[1]


def test_weights_that_count_records_make_no_interactions():
    cohort = make_unrelated(240, 100, seed=3).write("c")
    random = np.random.default_rng(3)
    sizes = np.rint(10 ** random.uniform(0, 1.5, 240))
    traits = random.normal(size=(6, 240)) + random.normal(size=(6, 240)) / np.sqrt(sizes)
    cohort.write_table("y.tsv", n=sizes, **{f"y{at}": y for at, y in enumerate(traits)})
    whinter("epistasis --bed c --pheno y.tsv --all-traits --weights n --top 5 --out s")
    assert len(with_verdict(table("s/pairs.tsv"))) <= 1


def test_a_plain_lasso_takes_its_weights_as_they_are():
    cohort = make_unrelated(300, 20, seed=4).write("c")
    weights = np.random.default_rng(4).choice([1.0, 30.0], 300)
    cohort.write_table("y.tsv", w=weights, y=cohort.y)
    whinter("fit --bed c --pheno y.tsv --weights w --pcs 0 --cv 0 --max-terms 2 --no-evidence")
    first = numbers(table("whinter_out/path.tsv"), "intercept")[0]
    assert first == pytest.approx(np.average(cohort.y, weights=weights))


def test_uneven_visits_of_traits_that_are_not_heritable_are_analysed():
    cohort = make_unrelated(900, 60, seed=5).write("c")
    random = np.random.default_rng(5)
    owners = np.arange(900).repeat(random.integers(1, 4, 900))
    visits = np.arange(len(owners)) - np.searchsorted(owners, owners)
    traits = random.normal(size=(4, 900))[:, owners] + random.normal(size=(4, len(owners)))
    names = [cohort.ids[owner][1] for owner in owners]
    write_rows("r.tsv", ["IID", "visit", *"abcd"], zip(names, visits, *traits, strict=True))
    rows = whinter("epistasis --bed c --pheno r.tsv --all-traits --records visit --top 5").rows
    assert [row["status"] for row in rows] == ["ok"] * 4


@pytest.mark.parametrize("is_alike", [True, False])
def test_sites_that_rank_the_lines_differently_are_named(is_alike):
    cross = make_cross(300, 80, seed=6).write("c")
    random = np.random.default_rng(6)
    genetic = cross.counts @ random.normal(size=(80, 1 if is_alike else 3))
    y = genetic / genetic.std(axis=0) + random.normal(size=(300, 3))
    write_rows(
        "r.tsv", ["IID", "site", "y"], [(f"L{i}", s, y[i, s]) for i, s in np.ndindex(y.shape)]
    )
    assert ("--joint-by site" in values("site")[1]) != is_alike
