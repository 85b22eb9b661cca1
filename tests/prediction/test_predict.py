from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from brute_force import fitted_at, score_at, terms_of
from cohorts import make_cohort
from hypothesis import given
from hypothesis import strategies as st
from running import numbers, refused, table, whinter
from scipy.special import expit
from sklearn.metrics import log_loss, roc_auc_score

QUICK = "--cv 0 --max-terms 12 --n-lambda 30"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A model, its training samples and others. rs149 copies rs0 in training, and rs2 is A/T."""
    folder, everyone = tmp_path_factory.mktemp("study"), make_cohort(160, 150, seed=5)
    everyone.counts[:100, 149] = everyone.counts[:100, 0]
    everyone = everyone.relabelled(lambda j, row: (*row[:3], "A", "T") if j == 2 else row)
    train = everyone.samples(slice(100)).write(folder / "train")
    whinter(f"fit --bed {folder}/train --pcs 2 {QUICK} --out {folder}/m")
    assert {0, 1, 2} <= {j for term in terms_of(table(folder / "m/support.tsv")) for j in term}
    return folder / "m", train, everyone.samples(slice(100, None))


def predict(model, cohort, options=""):
    cohort.write("new")
    return whinter(f"predict --model {model} --bed new {options}")


def expected_scores(model, x):
    return score_at(model, len(table(model / "path.tsv")) - 1, x)[0]


@pytest.mark.parametrize("encoding", ["dominant", "recessive", "additive"])
def test_scores_use_the_training_alleles_and_fill_values(cohort, encoding):
    cohort.write("c")
    whinter(f"fit --bed c --encoding {encoding} {QUICK} --out m")
    other = replace(cohort, counts=2 - make_cohort(90, 150, seed=1, missing=0.3).counts)
    rows = predict("m", other, "--step all").rows
    assert list(rows[0]) == ["FID", "IID", "step", "score", "prediction", "polygenic", "n_missing"]
    steps = range(len(table("m/path.tsv")))
    assert [(row["IID"], row["step"]) for row in rows] == [
        (iid, str(step)) for step in steps for _, iid in other.ids
    ]
    expected = [score_at("m", step, other.features(encoding, cohort))[0] for step in steps]
    assert numbers(rows, "score") == pytest.approx(np.concatenate(expected))


def test_plain_projection_returns_the_fitted_probabilities(cohort):
    y, site = (cohort.y > 0) * 1, ["a", "b", "c"] * 30
    cohort.write("c").write_table("t.tsv", y=y + 1, age=np.arange(90), site=site)
    whinter(f"fit --bed c --pheno t.tsv --covar t.tsv --pcs 3 {QUICK} --out m")
    fitted = expit(fitted_at("m", 4, cohort.features()))
    assert "--projection plain" in whinter("predict --model m --bed c --covar t.tsv").err
    Path("m/samples.tsv").unlink()
    done = whinter(
        "predict --model m --bed c --covar t.tsv --pheno t.tsv --step 4 --projection plain"
    )
    assert numbers(done.rows, "prediction") == pytest.approx(fitted, abs=1e-5)
    assert f"AUC {roc_auc_score(y, fitted):.4f}, log loss {log_loss(y, fitted):.4f}" in done.err


def test_covariates_at_prediction(cohort):
    site = ["a", "b", "c"] * 30
    cohort.write("c").write_table("t.tsv", site=site)
    whinter(f"fit --bed c --covar t.tsv {QUICK} --out m")
    refused("predict --model m --bed c", "site", "--score-only")
    assert {
        row["prediction"] for row in whinter("predict --model m --bed c --score-only").rows
    } == {"NA"}
    cohort.write_table("t.tsv", site=["NA", *site[1:]])
    assert (
        np.isnan(
            numbers(whinter("predict --model m --bed c --covar t.tsv").rows, "prediction")
        ).tolist()
        == [True] + [False] * 89
    )
    cohort.write_table("t.tsv", site=["a", "d", *site[2:]])
    refused(
        "predict --model m --bed c --covar t.tsv", "t.tsv, line 3", "'d'", "not seen in training"
    )


@pytest.mark.slow
@given(seed=st.integers(0, 999), naming=st.sampled_from(["same", "chr", "no ID", "moved"]))
def test_order_alleles_strand_and_company_change_nothing(study, seed, naming):
    model, train, new = study
    random, expected = np.random.default_rng(seed), numbers(predict(model, new).rows, "prediction")
    rename = {
        "same": lambda row: row,
        "chr": lambda row: (f"chr{row[0]}", f"x{row[1]}", *row[2:]),
        "no ID": lambda row: (row[0], ".", *row[2:]),
        "moved": lambda row: (*row[:2], row[2] + 1000, *row[3:]),
    }[naming]
    rows = random.permutation(60)[: random.integers(1, 61)]
    flips = set(random.integers(150, size=70)) - {2}
    changed = (
        new.swapped(set(random.integers(150, size=70)))
        .flipped(flips)
        .relabelled(lambda _, row: rename(row))
    )
    scored = predict(model, changed.snps(random.permutation(150)).samples(rows)).rows
    assert numbers(scored, "score") == pytest.approx(
        expected_scores(model, new.features(training=train))[rows], abs=1e-12
    )
    assert numbers(scored, "prediction") == pytest.approx(expected[rows], abs=1e-10)


@pytest.mark.parametrize(("count", "alleles"), [(0, ("0", "G")), (0, ("0", "C")), (2, ("A", "."))])
def test_a_monomorphic_snp(study, count, alleles):
    model, train, new = study
    new = replace(new, counts=np.where(np.arange(150) == 0, count, new.counts))
    scored = predict(model, new.relabelled(lambda j, row: (*row[:3], *alleles) if j == 0 else row))
    assert numbers(scored.rows, "score") == pytest.approx(
        expected_scores(model, new.features(training=train))
    )
    assert "rs0: matched by ID, monomorphic" in scored.err


def test_an_a_t_snp_is_never_flipped_but_is_doubted(study):
    model, train, new = study
    assert "A/T" not in predict(model, new).err
    assert (
        "in a file with strand flips; check its strand: rs2" in predict(model, new.flipped({1})).err
    )
    scored = predict(model, new.flipped({2}))
    assert "frequency disagrees with training; check its strand: rs2" in scored.err
    literal = replace(new, counts=np.where(np.arange(150) == 2, 2 - new.counts, new.counts))
    assert numbers(scored.rows, "score") == pytest.approx(
        expected_scores(model, literal.features(training=train))
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda c: c.snps(slice(1, None)), "absent"),
        (
            lambda c: c.relabelled(lambda j, row: (*row[:3], "A", "C") if j == 0 else row),
            "other alleles",
        ),
        (lambda c: c.snps([0, *range(150)]), "several candidates"),
        (lambda c: c.relabelled(lambda j, row: ("9", *row[1:]) if j == 0 else row), "absent"),
    ],
)
def test_a_missing_snp_is_refused_or_replaced_by_its_alias(study, change, reason):
    model, train, new = study
    change(new).write("new")
    refused(
        f"predict --model {model} --bed new --match-report r.tsv",
        "new.bim",
        f"rs0 ({reason})",
        "--rm-dup" if reason == "several candidates" else "--allow-missing",
    )
    assert table("r.tsv")[0]["match"] == reason
    scored = whinter(f"predict --model {model} --bed new --allow-missing")
    x = new.features(training=train)
    x[:, 0] = x[:, 149]
    assert numbers(scored.rows, "score") == pytest.approx(expected_scores(model, x))


def test_with_no_alias_the_fill_value_is_used_and_its_weight_reported(study):
    model, train, new = study
    scored = predict(model, new.snps(np.arange(150) != 1), "--allow-missing")
    blank = replace(new, counts=np.where(np.arange(150) == 1, np.nan, new.counts))
    assert numbers(scored.rows, "score") == pytest.approx(
        expected_scores(model, blank.features(training=train))
    )
    support = table(model / "support.tsv")
    sizes = np.abs(numbers(support, "coefficient"))
    assert (
        f"affecting {sizes[[1 in term for term in terms_of(support)]].sum() / sizes.sum():.1%}"
        in scored.err
    )


def test_too_few_pc_snps_point_to_score_only(study):
    model, _, new = study
    new.snps(
        sorted({j for term in terms_of(table(model / "support.tsv")) for j in term} - {-1})
    ).write("new")
    refused(f"predict --model {model} --bed new", "SNPs behind the PCs", "--score-only")
    assert len(whinter(f"predict --model {model} --bed new --score-only").rows) == 60


def test_a_repeated_id_is_told_apart_by_position(cohort):
    cohort = cohort.relabelled(
        lambda j, row: (row[0], "twin", *row[2:]) if j in (0, 3) else row
    ).write("c")
    whinter(f"fit --bed c --pcs 0 {QUICK} --out m")
    scored = predict("m", cohort.snps(slice(None, None, -1)))
    assert numbers(scored.rows, "score") == pytest.approx(
        expected_scores(Path("m"), cohort.features())
    )
    cohort.snps(slice(1, None)).write("new")
    refused("predict --model m --bed new", "twin (absent)")


def test_the_match_report_and_output_file(study):
    model, _, new = study
    predict(model, new.swapped([0]).flipped({1}), "--match-report r.tsv --out p.tsv")
    first, second = table("r.tsv")[:2]
    assert (first["allele_order"], first["strand"], second["strand"]) == (
        "minor second",
        "same",
        "flipped",
    )
    assert len(table("p.tsv")) == 60
    refused(f"predict --model {model} --bed new --out p.tsv", "--force")
    refused(f"predict --model {model} --bed new --out new.fam --force", "also an input")
    refused(f"predict --model {model} --bed new --step 99", "no step '99'")
