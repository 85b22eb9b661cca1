import json
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from cohorts import make_families
from running import attempt, numbers, refused, results, table, whinter

from whinter_cli.analysis.setup import Analysis
from whinter_cli.io.results.trait_names import folder_names
from whinter_cli.io.tables.table import Table
from whinter_cli.lmm import solvers
from whinter_cli.pipeline import epistasis
from whinter_cli.report.overview import shared_pairs
from whinter_cli.runtime.signals import Stopped
from whinter_cli.study import inputs

DATA = "--bed c --pheno t.tsv --covar t.tsv --covar-name age --pcs 2"
SEARCH, FIT = f"epistasis {DATA} --top 30", f"fit {DATA} --max-terms 5 --n-lambda 15 --cv 2"
TRAITS = ["y", "gappy", "again", "ill"]


@pytest.fixture
def study():
    """All but `ill` have the interaction of rs0 and rs20, and `gappy` lacks some samples."""
    cohort = make_families(100, 2, 40, seed=1, share=0.1, effect=3)
    random = np.random.default_rng(0)
    y, noise = cohort.y, random.normal(size=(3, len(cohort.y)))
    cohort.write("c").write_table(
        "t.tsv",
        sex=1 + np.arange(len(y)) % 2,
        y=y,
        gappy=np.where(np.arange(len(y)) % 7, y, np.nan),
        age=noise[0],
        again=y + 0.3 * noise[1],
        ill=(noise[2] > 0).astype(int),
    )
    return cohort


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("command", [SEARCH, FIT], ids=["epistasis", "fit"])
def test_each_trait_gets_what_it_would_alone(study, command):
    printed = whinter(f"{command} --all-traits --threads 2 --out m").rows
    assert printed == table("m/traits.tsv")
    assert [row["trait"] for row in printed] == TRAITS
    significant = []
    for row in printed:
        trait = row["trait"]
        alone = whinter(f"{command} --pheno-name {trait} --threads 1 --out {trait}").rows
        assert results(f"m/{trait}") == results(trait)
        found = [{"trait": trait} | r for r in alone if r["verdict"] in ("interaction", "linked")]
        significant += found
        assert int(row["n_interactions"]) + int(row["n_linked"]) == len(found)
        assert int(row["n_loci"]) == len(table(f"{trait}/loci.tsv"))
        if command == FIT:
            (step,) = (own for own in table(f"{trait}/path.tsv") if own["selected"] == "1")
            assert (row["n_terms"], row["cv_score"]) == (step["n_terms"], step["cv_score"])
        log = Path("m", trait, "whinter.log").read_text()
        assert re.findall("Trait: .*'(.*)'", log) == [trait]
        assert log.count("SNPs, encoded as") == 1
    assert [row["n_samples"] for row in printed] == ["200", "171", "200", "200"]
    pairs = table("m/pairs.tsv")
    assert numbers(pairs, "p_study") == pytest.approx(4 * numbers(pairs, "p_adjusted"), abs=0)
    assert pairs == [
        own | {"p_study": row["p_study"]} for own, row in zip(significant, pairs, strict=True)
    ]
    assert len(pairs) >= 3


def test_traits_with_the_same_samples_share_their_work(study, monkeypatch):
    # A quote takes the table off the quick path, where each column would split every row.
    Path("t.tsv").write_text(Path("t.tsv").read_text().replace("\tnan", '\t"NA"'))
    prepared = count_calls(monkeypatch, inputs, "prepare")
    related = count_calls(monkeypatch, Analysis, "_relatedness")
    passes = count_calls(monkeypatch, Table, "_body")
    whinter(f"{SEARCH} --all-traits --threads 1 --out m")
    assert (len(prepared), len(related)) == (2, 2)
    assert len(passes) <= len(TRAITS)


def test_prepared_data_serves_the_traits_that_have_its_samples(study, monkeypatch):
    whinter(f"preprocess {DATA} --pheno-name y --out d")
    whinter(f"{SEARCH} --all-traits --out direct")
    prepared = count_calls(monkeypatch, inputs, "prepare")
    whinter("epistasis --data d --top 30 --all-traits --threads 1 --out m")
    assert len(prepared) == 1
    assert all(results(f"m/{trait}") == results(f"direct/{trait}") for trait in TRAITS)


def test_a_trait_that_does_not_converge_leaves_the_others(study, monkeypatch):
    search = epistasis.epistasis

    def diverge_on_one(run, *options):
        if run.call.out.name == "gappy":
            solvers.conjugate_gradients(np.copy, np.ones((1, 3)), np.copy, 1e-3)
        return search(run, *options)

    monkeypatch.setattr(solvers, "MOST_ITERATIONS", 0)
    monkeypatch.setattr(epistasis, "epistasis", diverge_on_one)
    attempt(f"{SEARCH} --all-traits --threads 1 --out m")
    assert "do not converge" in Path("m/whinter.log").read_text()
    assert [trait for trait in TRAITS if Path("m", trait, "pairs.tsv").exists()] == [
        "y",
        "again",
        "ill",
    ]


@pytest.mark.parametrize("force", ["", "--force"])
def test_a_stopped_run_resumes_at_its_trait(study, monkeypatch, force):
    line, started = f"{SEARCH} --all-traits --threads 1 --out m {force}", []
    if force:
        whinter(f"{line} --alpha 0.01")
    search = epistasis.epistasis

    def stop_at_the_third(run, *options):
        started.append(run.call.out.name)
        if len(started) == 3:
            raise Stopped(15)
        return search(run, *options)

    monkeypatch.setattr(epistasis, "epistasis", stop_at_the_third)
    assert attempt(line).status == 143
    refused("report --model m", "has not finished")
    if not force:
        refused(f"{line} --alpha 0.01", "differs in --alpha")
    assert "Resuming after 2 of 4 traits" in whinter(line).err
    assert started == ["y", "again", "ill", "ill", "gappy"]
    assert [row["status"] for row in table("m/traits.tsv")] == ["ok"] * 4
    assert not Path("m/whinter_partial").exists()


def test_a_bad_trait_is_left_out_and_is_an_error_only_if_named(study):
    study.write_table("t.tsv", y=study.y, flat=[7] * 200, site=["north"] * 200)
    line = "epistasis --bed c --pheno t.tsv --top 5"
    rows = whinter(f"{line} --all-traits --out all").rows
    assert [row["folder"] for row in rows] == ["y", "NA", "NA"]
    assert "is constant" in rows[1]["status"]
    assert "'north'" in rows[2]["status"]
    refused(f"{line} --pheno-name typo,y --out named", "1 trait of 2", "no column 'typo'")
    assert results("named/y") == results("all/y")
    refused(f"{line} --pheno-name flat,site --out none", "2 traits of 2")
    assert len(table("none/traits.tsv")) == 2
    refused(f"{line} --all-traits --pheno-name y", "Pass only one")
    refused(f"{line} --all-traits --covar t.tsv", "no column left", "--covar-name")
    # A fault that is no one trait's leaves nothing in the way of the corrected command.
    refused(f"{line} --pheno-name y,flat --keep absent.txt --out fault", "absent.txt")
    assert not Path("fault").exists()


def test_force_replaces_only_what_whinter_wrote_and_only_with_a_result(study):
    whinter(f"{SEARCH} --pheno-name y,gappy,ill --out m")
    Path("m/gappy/notes.txt").write_text("mine")
    refused(f"{SEARCH} --pheno-name y,again --out m", "--force")
    refused(f"{SEARCH} --pheno-name a,b --out m --force", "no column 'a'")
    assert Path("m/ill/search.json").exists()
    whinter(f"{SEARCH} --pheno-name y,again --out m --force")
    assert [path.name for path in Path("m/gappy").iterdir()] == ["notes.txt"]
    assert not Path("m/ill").exists()
    refused(f"{SEARCH} --pheno-name y --out m --force", "many by one", "another --out")
    whinter(f"{SEARCH} --pheno-name y --out other/y")
    refused(f"{SEARCH} --pheno-name y,again --out other", "other/y", "--force")


def test_a_name_with_a_comma_is_matched_whole_first(study):
    study.write_table("t.tsv", **{"a": study.y, "b": -study.y, "a,b": 2 * study.y})
    line = "epistasis --bed c --pheno t.tsv --top 5 --pheno-name"
    for names, trait in (("a,b", "a,b"), ("a,A", "a")):
        whinter(f"{line} {names} --out one --force")
        assert json.loads(Path("one/search.json").read_text())["trait"] == trait
    assert [row["trait"] for row in whinter(f"{line} 'a,b, b' --out m").rows] == ["a,b", "b"]


def test_every_name_gets_a_safe_folder_of_its_own():
    odd = ["a/b", "a\\b", "..", ".", "LDL", "ldl", "é" * 300, "é" * 301, "-rf", "pairs.tsv", "NUL"]
    odd += [folder_names(["a/b"])["a/b"], "身高"]
    folders = folder_names([*odd, "a_b", "X3.Butenyl"])
    assert len({name.casefold() for name in folders.values()}) == len(folders)
    for trait, name in folders.items():
        assert re.fullmatch(r"\w[\w.-]*", name, re.ASCII)
        assert len(name.encode()) < 255
        assert (name != trait) == (trait in odd)


@pytest.mark.slow
@pytest.mark.parametrize(("table_format", "out"), [("tsv", ""), ("parquet", "sent/all.html")])
def test_the_overview_links_to_each_traits_page(study, table_format, out):
    study.write_table("t.tsv", **{"=<b>/../a": study.y, "NA": -study.y})
    whinter(f"epistasis --bed c --pheno t.tsv --all-traits --top 5 --format {table_format} --out m")
    whinter(f"report --model m {out and '--out'} {out}")
    page = Path(out or "m/report.html")
    text = page.read_text()
    links = set(re.findall(r'<a href="(.*?)">(.*?)</a>', text))
    assert {name for _, name in links} == {"=&lt;b&gt;/../a", "NA"}
    for path, name in links:
        assert f"<h1>whinter: {name}</h1>" in (page.parent / unquote(path)).read_text()
    assert "<b>" not in text
    assert "Traits by findings" in text
    assert re.search("several traits share.*rs0.*rs20.*<h2>Pairs</h2>", text, re.DOTALL)


def test_traits_share_a_pair_if_both_its_ends_are_linked():
    pairs = {"trait": list("abcd"), "pos2": [500, 560, 900, 0], "index2": [5, 6, 9, 7]}
    pairs |= {"snp2": list("wxyz"), "neglog10_p": [8, 9, 7, 6], "p_study": [0.2, 0.1, 0.3, 0.4]}
    same = {"snp1": "s", "chrom1": "1", "pos1": 0, "index1": 1, "chrom2": "2"}
    shared = shared_pairs(pairs | {name: [value] * 4 for name, value in same.items()}, 600)
    assert (shared["snp2"], shared["which"]) == (["x"], ["b, a, c"])
    assert shared_pairs(pairs | {name: [value] * 4 for name, value in same.items()}, 50) == {}


def test_predict_scores_every_trait(study):
    whinter(f"{FIT} --pheno-name y,ill --no-evidence --out m")
    study.write_table("new.tsv", other=study.y, y=study.y)
    line = "predict --bed c --covar t.tsv --model m"
    both = whinter(f"{line} --pheno new.tsv --match-report matches.tsv")
    alone = [{"trait": t} | row for t in ("y", "ill") for row in whinter(f"{line}/{t}").rows]
    assert both.rows == alone
    assert re.findall("measured against .*'(.*)'", both.err) == ["y"]
    assert table("matches.tsv")[0]["trait"] == "y"
    refused(f"{line} --out m/y/support.tsv --force", "also an input")
    whinter(f"{FIT} --pheno-name again --out m/y --force")
    refused(line, "m/y/model.json", "replaced")
