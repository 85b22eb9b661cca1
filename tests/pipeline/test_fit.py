import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
from brute_force import assert_exact_fit, term_columns, terms_of, without
from cohorts import make_cohort
from running import EXAMPLE, numbers, refused, results, table, whinter

QUICK = "--cv 0 --max-terms 20 --n-lambda 30"


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("encoding", ["dominant", "recessive", "additive"])
def test_the_output_files_prove_each_step_optimal(cohort, encoding, family):
    y = cohort.y if family == "gaussian" else (cohort.y > 0) * 1
    y = [*y[:5].tolist(), "NA", -9, *y[7:].tolist()]
    cohort.write("c").write_table("t.tsv", y=y, age=np.arange(90) % 17, site=["a", "b", "c"] * 30)
    whinter(
        f"fit --bed c.bed --pheno t.tsv --covar t.tsv --pcs 2 --encoding {encoding} {QUICK} --out m"
    )
    assert list(table("m/samples.tsv")[0]) == [
        "FID",
        "IID",
        "y",
        "PC1",
        "PC2",
        "age",
        "site=a",
        "site=c",
    ]
    assert_exact_fit("m", cohort.samples([*range(5), *range(7, 90)]), encoding, family)


def test_max_order_one_is_the_plain_lasso(cohort):
    cohort.write("c")
    whinter(f"fit --bed c --max-order 1 {QUICK} --out m")
    assert {row["snp2"] for row in table("m/coefficients.tsv")} == {"NA"}
    assert_exact_fit("m", cohort, max_order=1)


def test_files_and_columns(cohort):
    cohort.write("c")
    printed = whinter("fit --bed c --pcs 0 --max-terms 10")
    model = Path("whinter_out")
    sides = [
        f"{name}{side}" for side in "12" for name in ("index", "snp", "chrom", "pos", "allele")
    ]
    path, support = table(model / "path.tsv"), table(model / "support.tsv")
    assert (
        " ".join(path[0])
        == "step lambda n_terms intercept objective duality_gap selected cv_loss cv_se cv_score"
    )
    assert list(table(model / "coefficients.tsv")[0]) == [
        "step",
        "lambda",
        "coefficient",
        *sides,
        "coding1",
        "coding2",
    ]
    assert (model / "covariates.tsv").read_text() == "step\tname\tcoefficient\n"
    assert printed.out == (model / "support.tsv").read_text()
    assert [row["step"] for row in path if row["selected"] == "1"] == [support[0]["step"]]
    assert [support[0][name] for name in sides] == [
        "0",
        "rs0",
        "1",
        "1000",
        "A",
        "1",
        "rs1",
        "1",
        "2000",
        "T",
    ]
    assert np.all(np.diff(np.abs(numbers(support, "coefficient"))) <= 0)
    about = json.loads((model / "model.json").read_text())
    assert (about["format_version"], about["options"]["max_terms"]) == (5, 10)
    assert about["command"] == "whinter fit --bed c --pcs 0 --max-terms 10"
    assert (
        f"Removed {150 - len(cohort.kept())} SNPs: MAF below 0.05"
        in (model / "whinter.log").read_text()
    )
    assert " ".join(sorted(each.name for each in model.iterdir())) == (
        "coefficients.tsv covariates.tsv genotype_means.tsv loci.tsv model.json path.tsv"
        " predictor.npz samples.tsv single_snps.tsv support.tsv whinter.log"
    )


def test_parquet_holds_the_same_values(cohort):
    cohort.write("c")
    whinter(f"fit --bed c {QUICK} --out text")
    whinter(f"fit --bed c {QUICK} --out binary --format parquet")
    for name in ("path", "coefficients", "support", "covariates", "samples"):
        rows = pyarrow.parquet.read_table(f"binary/{name}.parquet").to_pylist()
        assert [
            {k: "NA" if v is None else str(v) for k, v in row.items()} for row in rows
        ] == table(f"text/{name}.tsv")
    assert (
        whinter("predict --model text --bed c").out == whinter("predict --model binary --bed c").out
    )


def test_threads_change_no_byte():
    for threads in (1, 2):
        whinter(
            f"fit --bed {EXAMPLE}/heldout --pheno {EXAMPLE}/tox.tsv --cv 2 --max-terms 20 --threads"
            f" {threads} --out m{threads}"
        )
    assert results("m1") == results("m2")


def test_the_example_recovers_its_planted_pairs():
    support = whinter(
        f"fit --bed {EXAMPLE}/chr22 --pheno {EXAMPLE}/tox.tsv --cv 0 --max-terms 80 --out m"
    ).rows
    planted = {pair for pair in terms_of(table(EXAMPLE / "chr22.truth.tsv")) if pair[1] >= 0}
    assert set(terms_of(support[:3])) == planted
    scored = whinter(f"predict --model m --bed {EXAMPLE}/heldout --pheno {EXAMPLE}/tox.tsv")
    r = np.corrcoef(
        numbers(scored.rows, "prediction"), numbers(table(EXAMPLE / "tox.tsv")[620:], "trait")
    )[0, 1]
    assert r > 0.7
    assert f"Pearson r {r:.4f}" in scored.err


def test_the_minor_allele_at_one_half_is_the_one_that_sorts_first(cohort):
    counts = cohort.counts.copy()
    counts[:, 0] = [0, 1, 2] * 30
    tied = replace(cohort, counts=counts, y=counts[:, 0].clip(max=1) * 9 + cohort.y)
    for name, data in (("a", tied), ("b", tied.swapped([0]))):
        data.write(name)
        first = whinter(f"fit --bed {name} --pcs 0 --max-order 1 {QUICK} --out m{name}").rows[0]
        assert (first["snp1"], first["allele1"], first["carriers"]) == ("rs0", "A", "60")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "passes"),
    [
        ("--maf 0.3", lambda c: np.nanmean(c.minor_counts(), axis=0) >= 0.6),
        ("--geno 0.02", lambda c: np.isnan(c.counts).mean(axis=0) <= 0.02),
        ("--min-carrier-freq 0.5", lambda c: c.features().mean(axis=0) >= 0.5),
        ("--chr chr2", lambda c: np.arange(150) >= 75),
        ("--chr 0-1,X", lambda c: np.arange(150) < 75),
        ("--extract some.txt", lambda c: np.arange(150) % 3 == 0),
        ("--exclude some.txt", lambda c: np.arange(150) % 3 != 0),
    ],
)
def test_snp_filters(cohort, option, passes):
    cohort.write("c").snps(passes(cohort)).write("cut")
    Path("some.txt").write_text("".join(f"rs{j}\n" for j in range(0, 200, 3)))
    whinter(f"fit --bed c {option} {QUICK} --out a")
    whinter(f"fit --bed cut {QUICK} --out b")
    assert table("a/path.tsv") == table("b/path.tsv")


@pytest.mark.parametrize(("option", "rows"), [("--keep", slice(50)), ("--remove", slice(50, None))])
def test_sample_filters_redo_every_statistic(cohort, option, rows):
    cohort.write("c").samples(rows).write("cut")
    cohort.samples(slice(50)).write("first")
    whinter(f"fit --bed c {option} first.fam {QUICK} --out a")
    whinter(f"fit --bed cut {QUICK} --out b")
    assert results("a") == results("b")


def test_support_describes_each_term(cohort):
    counts = cohort.counts.copy()
    counts[:, 149] = counts[:, 1]
    data = (
        replace(cohort, counts=counts)
        .relabelled(lambda j, row: (*row[:3], "T", "C") if j == 149 else row)
        .write("c")
    )
    support = whinter(f"fit --bed c --pcs 2 {QUICK} --out m").rows
    samples, x = table("m/samples.tsv"), data.features()
    pcs = np.column_stack([numbers(samples, "PC1"), numbers(samples, "PC2")])
    columns, adjusted, top = term_columns(x, terms_of(support)), without(pcs, data.y), support[0]
    assert (top["snp1"], top["snp2"], top["aliases"], top["distance"], top["flag"]) == (
        "rs0",
        "rs1",
        "rs0*rs149",
        "1000",
        "close",
    )
    assert numbers(support, "carriers").tolist() == columns.sum(axis=0).tolist()
    assert numbers(support, "refit") == pytest.approx(
        np.linalg.lstsq(without(pcs, columns), adjusted)[0]
    )
    called = ~np.isnan(counts[:, :2]).any(axis=1)
    assert float(top["r2"]) == pytest.approx(np.corrcoef(counts[called, :2].T)[0, 1] ** 2)
    for name, group in {
        "neither": (0, 0),
        "only1": (1, 0),
        "only2": (0, 1),
        "both": (1, 1),
    }.items():
        assert float(top[f"mean_{name}"]) == pytest.approx(
            adjusted[(x[:, :2] == group).all(axis=1)].mean()
        )
    path = table("m/coefficients.tsv")
    assert [row["entry_step"] for row in support] == [
        path[terms_of(path).index(term)]["step"] for term in terms_of(support)
    ]
    assert all(row["distance"] == "NA" for row in support if row["chrom1"] != row["chrom2"])


def test_a_pair_in_ld_is_flagged(cohort):
    counts = np.nan_to_num(cohort.counts)
    counts[25:, 149] = counts[25:, 0]
    counts[:25, 149] = counts[:25, 1]
    replace(
        cohort, counts=counts, y=9.0 * (counts[:, 0] > 0) * (counts[:, 149] > 0) + cohort.y / 9
    ).write("c")
    top = whinter(f"fit --bed c --pcs 0 {QUICK}").rows[0]
    assert (top["snp1"], top["snp2"], top["flag"]) == ("rs0", "rs149", "ld")


@pytest.mark.parametrize(
    "options",
    [
        "--maf 0.6",
        "--maf nan",
        "--cv 1",
        "--tol 0",
        "--pcs -1",
        "--max-order 3",
        "--threads 0",
        "--lambda-min-ratio 1",
        "--pheno ''",
        "--data d",
        "--chr 9",
        "--covar-name age",
        "--pheno-name y",
        "--pcs 89",
        "--cv 91",
    ],
)
def test_bad_options_are_named_and_leave_nothing(cohort, options):
    cohort.write("c")
    refused(f"fit --bed c {options}", options.split()[0])
    assert not Path("whinter_out").exists()


@pytest.mark.parametrize("line", ["--help", "--version", "fit --help"])
def test_help_imports_nothing_heavy(line):
    code = f"import sys; from whinter_cli.main import run; run({line.split()}); print(*sys.modules)"
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert "whinter" in printed.partition("whinter_cli")[0]
    assert not {"numba", "pyarrow", "numpy"} & set(printed.split())


@pytest.mark.parametrize("option", ["--covar", "--remove", "--exclude", "--pheno-name", "--data"])
def test_a_repeated_option_never_drops_its_first_value(option):
    refused(f"fit {option} a --cv 0 {option}=b", f"{option} is given 2 times")


def test_a_fam_as_pheno_gives_its_sixth_column():
    people = [line.split()[:2] for line in (EXAMPLE / "heldout.fam").read_text().splitlines()]
    lines = [f"{fid} {iid} {at % 7} 0 1 {at / 4}\n" for at, (fid, iid) in enumerate(people)]
    Path("traits.fam").write_text("".join(lines))
    whinter(f"fit --bed {EXAMPLE}/heldout --pheno traits.fam --pcs 0 --cv 0 --max-order 1")
    fitted = [float(row["y"]) for row in table("whinter_out/samples.tsv")]
    assert fitted == [at / 4 for at in range(len(people))]


def test_evidence_that_is_prepared_beside_the_lasso_has_the_same_log_and_tables():
    make_cohort(120, 40, seed=3).write("c")
    logs = [whinter(f"fit --bed c --max-terms 10 --threads {n} --out m{n}").err for n in (1, 2)]
    first, second = ([line.split()[0] for line in log.splitlines()] for log in logs)
    assert [word for word in first if word != "Compiling"] == second
    assert results("m1") == results("m2")


def test_genotypes_that_wait_on_disk_change_nothing(monkeypatch):
    make_cohort(120, 40, seed=3).write("c")
    whinter("fit --bed c --max-terms 10 --out held")
    mapped = []
    real = os.posix_fallocate
    monkeypatch.setattr(os, "posix_fallocate", lambda *a: mapped.append(a) or real(*a))
    monkeypatch.setattr("whinter_cli.analysis.fit.WORTH_MOVING", 0)
    monkeypatch.setattr("whinter_cli.packed.scratch.WORTH_A_FILE", 0)
    whinter("fit --bed c --max-terms 10 --out moved")
    assert mapped
    assert results("moved") == results("held")
    assert sorted(os.listdir("moved")) == sorted(os.listdir("held"))
