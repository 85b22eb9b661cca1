"""`fit`, `epistasis`, `gxe`, `combine` and `load` give what the commands give."""

import json
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from cohorts import make_families
from pandas_plink import read_plink1_bin
from running import EXAMPLE, ROOT, STORED, results, whinter

import whinter_cli as wh

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
QUICK = {"threads": 1, "pcs": 0}
COMMANDS = {
    "fit": {"max_terms": 6, "cv": 3, "n_lambda": 20},
    "epistasis": {"encoding": "any", "top": 20},
    "gxe": {"exposure": "age"},
}


@pytest.fixture
def study():
    """Files, and the same as frames that are indexed by ID."""
    cohort = make_families(60, 4, 40, seed=3).write("c")
    ids = pd.Index([iid for _, iid in cohort.ids])
    age = np.random.default_rng(0).normal(50, 8, len(ids))
    cohort.write_table("t.tsv", y=cohort.y, z=-cohort.y)
    cohort.write_table("e.tsv", age=age)
    places = pd.DataFrame([row[:3] for row in cohort.bim], columns=["chrom", "snp", "pos"])
    return {
        "genotypes": pd.DataFrame(cohort.counts, ids, places.snp.tolist()),
        "map": places,
        "pheno": pd.Series(cohort.y, ids, name="y"),
        "covar": pd.DataFrame({"age": age}, ids),
    }


def flags(options):
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())


def assert_same(one, other, without=("allele",)):
    assert list(one.tables) == list(other.tables)
    for name, table in one.tables.items():
        kept = [c for c in table.column_names if not any(word in c for word in (*without, "ID"))]
        assert table.select(kept).equals(other.tables[name].select(kept)), name


@pytest.mark.parametrize("command", COMMANDS)
def test_a_result_equals_the_commands_and_is_written_only_when_saved(study, command):
    options = COMMANDS[command] | QUICK | {"bed": "c", "pheno": "t.tsv", "covar": "e.tsv"}
    before = set(Path().rglob("*"))
    found = getattr(wh, command)(**options)
    assert set(Path().rglob("*")) == before
    whinter(f"{command} {flags(options)} --out text")
    whinter(f"{command} {flags(options)} --format parquet --out binary")
    for name, table in found.tables.items():
        assert table.equals(pyarrow.parquet.read_table(f"binary/{name}.parquet")), name
    assert_same(wh.load("text"), found, without=())
    assert found.summary == wh.load("text").summary
    found.save("saved")
    assert results("saved").keys() == results("text").keys()
    assert all(results("saved")[n] == results("text")[n] for n in results("text") if ".tsv" in n)
    whinter("report --model saved")
    with pytest.raises(wh.InputError, match="force=True"):
        found.save("saved")
    assert len(repr(found).splitlines()) <= 6
    assert_same(pickle.loads(pickle.dumps(found)), found)


@pytest.mark.parametrize("command", COMMANDS)
def test_frames_are_joined_by_their_labels(study, command):
    run = getattr(wh, command)
    options = COMMANDS[command] | QUICK
    expected = run(bed="c", pheno="t.tsv", covar="e.tsv", **options)
    shuffled = {
        name: study[name].sample(frac=1, random_state=1) for name in ("pheno", "covar", "map")
    }
    assert_same(run(**study | shuffled, **options), expected)
    as_arrow = pyarrow.table(shuffled["covar"].rename_axis("IID").reset_index())
    array = read_plink1_bin("c.bed", verbose=False)
    found = run(genotypes=array, pheno=shuffled["pheno"], covar=as_arrow, **options)
    assert_same(found, expected, without=())


def test_arrays_go_by_their_order_and_say_so_beside_labels(study):
    expected = wh.epistasis(**study, **QUICK)
    bare = {name: np.asarray(study[name]) for name in ("genotypes", "pheno", "covar")}
    found = wh.epistasis(**bare, map=study["map"], **QUICK)
    assert found.tables["pairs"]["p"] == expected.tables["pairs"]["p"]
    assert not found.warnings
    with pytest.warns(UserWarning, match="in the order of pheno"):
        found = wh.epistasis(**study | {"genotypes": bare["genotypes"], "pheno": "t.tsv"}, **QUICK)
    assert found.tables["pairs"]["p"] == expected.tables["pairs"]["p"]


def test_numbers_in_an_index_are_labels_too(study):
    frames = {name: study[name].reset_index(drop=True) for name in ("genotypes", "pheno")}
    expected = wh.epistasis(**frames, **QUICK).tables["single_snps"]["effect"].to_numpy()
    for name, frame in frames.items():
        found = wh.epistasis(**frames | {name: frame.sample(frac=1, random_state=2)}, **QUICK)
        assert found.tables["single_snps"]["effect"].to_numpy() == pytest.approx(expected, abs=1e-5)


def test_lists_and_tables_stand_for_their_files(study):
    genes = pd.DataFrame({"chrom": [1], "start": [1], "end": [3_000_000], "name": ["FIRST"]})
    keep = study["pheno"].index[:200]
    options = {"genes": genes, "keep": keep, "exclude": ["rs5", "rs6"], "condition": ["rs9"]}
    found = wh.epistasis(**study, set=["FIRST", "rs3"], **options, **QUICK)
    assert found.summary[0] == "Searched 73 pairs."
    assert found.tables["pairs"]["gene1"][0].as_py() == "FIRST"
    assert "rs9" in found.tables["loci"]["snp"].to_pylist()
    listed = wh.epistasis(**study, pairs=[("rs0", "rs20"), ("rs1", "rs2")], **QUICK)
    assert listed.tables["pairs"]["verdict"].to_pylist() == ["interaction", "none"]
    site = pd.Categorical(np.arange(240) % 3)
    model = wh.fit(
        **study | {"covar": study["covar"].assign(site=site)}, cv=0, max_terms=2, **QUICK
    )
    assert set(model.tables["covariates"]["name"].to_pylist()) == {"age", "site=1", "site=2"}


def test_predictions_equal_the_commands_by_every_route(study):
    model = wh.fit(**study, mixed=True, threads=1, pcs=2, **COMMANDS["fit"])
    model.save("m")
    study["genotypes"].rename_axis("IID").to_csv("g.csv")
    study["covar"].rename_axis("IID").to_csv("e.tsv", sep="\t")
    whinter("predict --model m --matrix g.csv --covar e.tsv --out p.parquet")
    expected = pyarrow.parquet.read_table("p.parquet")
    assert wh.load("m").predict(matrix="g.csv", covar="e.tsv").equals(expected)
    found = model.predict(genotypes=study["genotypes"].iloc[:, ::-1], covar=study["covar"][::-1])
    assert found["prediction"].to_numpy() == pytest.approx(expected["prediction"].to_numpy())
    with pytest.raises(wh.InputError, match="columns with no names"):
        model.predict(study["genotypes"].to_numpy(), score_only=True)


def test_many_traits_are_held_and_saved_like_the_commands(study):
    options = {"bed": "c", "pheno": "t.tsv", **QUICK, **COMMANDS["fit"]}
    found = wh.fit(all_traits=True, **options)
    whinter(f"fit --all-traits {flags(options)} --out command")
    found.save("saved")
    for other in (
        wh.load("command"),
        wh.load("saved"),
        wh.fit(all_traits=True, out="o", **options),
    ):
        assert_same(found, other)
        assert_same(found.traits["z"], other.traits["z"])
        assert other.predict(bed="c").equals(found.predict(bed="c"))


def test_both_rounds_of_a_consortium_need_no_folder(study):
    cohorts = [study | {"genotypes": study["genotypes"][at::2]} for at in (0, 1)]
    first = [wh.epistasis(**each, **QUICK, top=30) for each in cohorts]
    second = [wh.epistasis(**each, **QUICK, pairs=wh.combine(first)) for each in cohorts]
    combined = wh.combine(*second)
    assert combined.tables["pairs"]["verdict"][0].as_py() == "interaction"
    for at, result in enumerate(second):
        result.save(f"cohort{at}")
    whinter("meta cohort0 cohort1 --out m")
    assert combined.tables["pairs"].equals(wh.load("m").tables["pairs"])
    with pytest.raises(wh.InputError, match="cohort 2: is the same cohort as cohort 1"):
        wh.combine([first[0], first[0]])


@pytest.mark.parametrize(
    "folder", sorted(p.name for p in STORED.iterdir() if p.is_dir() and "dataset" not in p.name)
)
def test_every_released_result_loads_and_can_be_copied(folder):
    result = wh.load(STORED / folder)
    files = [p for p in (STORED / folder).iterdir() if p.suffix in (".tsv", ".parquet")]
    assert sorted(result.tables) == sorted(p.stem for p in files)
    result.save("copy")
    assert_same(wh.load("copy"), result, without=())
    assert wh.load("copy").traits.keys() == result.traits.keys()
    assert repr(result).startswith("<whinter")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"min_group": 500}, r"\(min_group\)"),
        ({"maf": 0.9}, "maf is 0.9"),
        ({"maf": "low"}, "maf is 'low', but must be a number"),
        ({"encoding": "both"}, "encoding is both"),
        ({"pheno_name": "ldl"}, "Give pheno_name one of: y"),
        ({"pheno": pd.Series([1.0, 2.0], ["a", "b"])}, "pheno: no sample also has genotypes"),
        ({"pheno": np.arange(7.0)}, "pheno has 7 rows"),
        ({"covar": None, "covar_name": "age"}, "covar_name and categorical name columns of covar"),
        ({"extract": ["absent1"]}, "extract: no SNP ID"),
        ({"set": ["rs1", "rs1000"]}, "set names rs1000"),
        ({"bed": "c"}, "in place of bed"),
        ({"genotypes": None, "map": None}, "give the genotypes with one of"),
        ({"genotypes": np.full((240, 40), 0.4)}, r"genotypes\[0, 0\] is 0.4"),
    ],
)
def test_an_error_names_arguments_and_no_flag(study, change, message):
    with pytest.raises(wh.InputError, match=message) as caught:
        wh.epistasis(**study | QUICK | change)
    assert not re.search(r"--\w|\.fam|\.bim", str(caught.value))


def test_a_misspelt_keyword_is_refused(study):
    with pytest.raises(TypeError, match="Did you mean 'pheno_name'"):
        wh.epistasis(**study, phenoname="y")
    with pytest.raises(TypeError, match="'tune'"):
        wh.epistasis(**study, tune=True)


def test_the_manifest_has_the_command_that_does_the_same(study):
    wh.epistasis(bed="c", mixed=False, top=5, out="e", **QUICK)
    command = json.loads(Path("e/search.json").read_text())["command"]
    before = results("e")
    shutil.rmtree("e")
    whinter(command.removeprefix("whinter "))
    assert results("e") == before


@pytest.mark.slow
def test_the_tutorial_prints_what_it_says(capsys):
    text = (ROOT / "docs" / "tutorials" / "python.md").read_text()
    Path("example_data").symlink_to(EXAMPLE)
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    printed = capsys.readouterr().out
    promised = "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL)).splitlines()
    assert promised
    assert [line for line in promised if line not in printed] == []


@pytest.mark.parametrize("title", ["animal_no", "Line", "IID"])
@pytest.mark.parametrize("kind", [int, str, float])
def test_a_column_of_ids_is_found_by_what_it_holds(study, title, kind):
    numbers = np.arange(240) + 101
    counts = study["genotypes"].set_axis(numbers)
    expected = wh.epistasis(genotypes=counts, pheno=study["pheno"].to_numpy(), **QUICK)
    frame = pd.DataFrame({"y": study["pheno"].to_numpy(), title: numbers.astype(kind)})
    shuffled = frame.sample(frac=1, random_state=3)
    raw = counts.assign(PAT=0, SEX=1 + numbers % 2).rename_axis("IID").reset_index()
    for table in (shuffled, shuffled.reset_index(drop=True), shuffled.set_index(title)):
        assert_same(wh.epistasis(genotypes=raw, pheno=table, **QUICK), expected)
