"""Another format, order, allele, unit, origin or route gives the same answer.

Each test draws a small simulated study and a command, and compares the result with its twin's.
"""

import shlex
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import whinter

import whinter_cli as wh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MAIN_TABLE = {"fit": "support", "epistasis": "pairs", "gxe": "exposures"}
OPTIONS = {
    "fit": [{"cv": 0, "max_terms": 6, "n_lambda": 15} | more for more in ({}, {"mixed": True})],
    "epistasis": [{}, {"encoding": "any"}, {"fdr": 0.1}, {"mixed": False}],
    "gxe": [{"exposure": name} for name in ("treated", "centre", "dose")],
}
folders = map("folder{}".format, count())


@dataclass(frozen=True)
class Study:
    command: str
    options: dict
    counts: pd.DataFrame = field(repr=False)
    places: pd.DataFrame = field(repr=False)
    pheno: pd.DataFrame = field(repr=False)
    covar: pd.DataFrame = field(repr=False)

    @property
    def keywords(self):
        return self.options | {"threads": 1}

    def analyse(self):
        frames = {"genotypes": self.counts, "map": self.places}
        frames |= {"pheno": self.pheno, "covar": self.covar}
        return getattr(wh, self.command)(**frames, **self.keywords).tables[MAIN_TABLE[self.command]]

    def flags(self, *left_out):
        options = {name: value for name, value in self.keywords.items() if name not in left_out}
        words = [
            f"--{'no-' * (value is False)}{name.replace('_', '-')} "
            + ("" if isinstance(value, bool) else shlex.quote(str(value)))
            for name, value in options.items()
        ]
        return " ".join(words)

    def write(self, kind):
        """The flags that read its files."""
        self.pheno.to_csv("pheno.tsv", sep="\t", na_rep="NA")
        self.covar.to_csv("covar.tsv", sep="\t")
        calls = self.counts.fillna(-1).astype(int).to_numpy().T
        about = self.places[["chrom", "pos", "snp"]].to_numpy().tolist()
        if kind == "vcf":
            head = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
            cells = np.array(["0/0", "0/1", "1/1", "./."])[calls]
            rows = [[*site, *"AB...", "GT", *row] for site, row in zip(about, cells, strict=True)]
            rows = [["##fileformat=VCFv4.2"], [*head, *self.counts.index], *rows]
        else:
            cells = np.array(["0", "1", "2", "NA"])[calls]
            rows = [[*site[::-1], *row] for site, row in zip(about, cells, strict=True)]
            rows = [["snp", "pos", "chrom", *self.counts.index], *rows]
        Path(f"g.{kind}").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
        return f"--{kind} g.{kind} --pheno pheno.tsv --covar covar.tsv"


@st.composite
def studies(draw, traits=("y", "y", "ill", "weighted", "time")):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    command = draw(st.sampled_from(list(MAIN_TABLE)))
    samples = 201
    snps = 24
    counts = random.binomial(2, random.uniform(0.15, 0.42, snps), (samples, snps))
    treated = random.integers(0, 2, samples)
    signal = 2.5 * (counts[:, 0] > 0) * (counts[:, -1] > 0) + 1.5 * treated * counts[:, 8]
    y = signal + counts @ random.normal(0, 0.2, snps) + random.normal(size=samples)
    trait = draw(st.sampled_from([t for t in traits if (t, command) != ("time", "fit")]))
    columns, options = {
        "y": ({"y": y}, {}),
        "ill": ({"y": 1 * (y + random.normal(size=samples) > 2)}, {}),
        "weighted": ({"y": y, "w": random.uniform(0.3, 3, samples)}, {"weights": "w"}),
        "time": (
            {
                "y": random.exponential(np.exp(-y / 2)),
                "e": random.integers(0, 4, samples).clip(0, 1),
            },
            {"event": "e"},
        ),
    }[trait]
    options |= draw(st.sampled_from(OPTIONS[command])) | draw(st.sampled_from([{}, {"pcs": 2}]))
    ids = pd.Index([f"s{i}" for i in range(samples)], name="IID")
    names = [f"rs{j}" for j in range(snps)]
    is_missing = random.random(counts.shape) < draw(st.sampled_from([0, 0.04]))
    covariates = {"age": random.normal(50, 8, samples), "treated": treated}
    covariates["centre"] = random.choice(["north", "south", "east"], samples)
    covariates["dose"] = random.gamma(4, size=samples)
    at = np.arange(snps)
    return Study(
        command,
        options,
        pd.DataFrame(np.where(is_missing, np.nan, counts), ids, names),
        pd.DataFrame({"snp": names, "chrom": 1 + at // 6, "pos": 2_000_000 * (at + 1)}),
        pd.DataFrame(columns, ids),
        pd.DataFrame(covariates, ids),
    )


def assert_agree(one, other, tolerance, unit=1.0):
    """By the SNPs' names. A z or an effect may move by the tolerance, or by that share."""

    def by_term(table):
        frame = table.to_pandas()
        names = frame.filter(regex="^snp").fillna("").apply(sorted, axis=1).map(tuple)
        return frame.set_index(names).sort_index()

    one = by_term(one)
    other = by_term(other)
    assert list(one.index) == list(other.index)
    assert list(one.verdict) == list(other.verdict)
    np.testing.assert_allclose(
        one.p_adjusted / one.p, other.p_adjusted / other.p, rtol=100 * tolerance
    )
    sizes = [np.sqrt(2 * np.log(10) * each.neglog10_p) for each in (one, other)]
    np.testing.assert_allclose(*sizes, atol=tolerance, rtol=tolerance)
    for name in {"effect", "coefficient"} & set(one):
        np.testing.assert_allclose(one[name], other[name] / unit, atol=tolerance, rtol=tolerance)


@pytest.mark.slow
@settings(max_examples=6)
@given(studies(), st.sampled_from(["vcf", "matrix"]))
def test_the_command_gives_the_same_from_any_format_and_from_prepared_data(study, kind):
    expected = study.analyse()
    files = study.write(kind)
    direct, ready, prepared = (next(folders) for _ in range(3))
    whinter(f"{study.command} {files} {study.flags()} --out {direct}")
    shared = ("pcs", "encoding", "weights", "event", "threads")
    stored = study.flags(*(study.keywords.keys() - set(shared)))
    whinter(f"preprocess {files} {stored} --out {ready}")
    whinter(f"{study.command} --data {ready} {study.flags(*shared)} --out {prepared}")
    for folder in (direct, prepared):
        assert wh.load(folder).tables[MAIN_TABLE[study.command]].equals(expected)


@pytest.mark.slow
@settings(max_examples=6)
@given(studies(traits=("y", "ill")))
def test_a_trait_among_many_gets_what_it_gets_alone(study):
    frames = {"genotypes": study.counts, "map": study.places, "covar": study.covar}
    pheno = study.pheno.assign(other=study.covar.dose[5:]).iloc[:, ::-1]
    many = getattr(wh, study.command)(**frames, pheno=pheno, all_traits=True, **study.keywords)
    assert many.traits["y"].tables[MAIN_TABLE[study.command]].equals(study.analyse())


@settings(max_examples=12)
@given(studies(), st.randoms(use_true_random=False))
def test_the_order_of_the_samples_changes_nothing(study, random):
    shuffled = study.counts.sample(frac=1, random_state=random.getrandbits(32))
    assert_agree(study.analyse(), replace(study, counts=shuffled).analyse(), 1e-4)


@pytest.mark.slow
@settings(max_examples=12)
@given(studies(), st.randoms(use_true_random=False))
def test_the_order_of_the_snps_changes_nothing(study, random):
    shuffled = study.counts.sample(frac=1, axis=1, random_state=random.getrandbits(32))
    assert_agree(study.analyse(), replace(study, counts=shuffled).analyse(), 1e-4)


@pytest.mark.slow
@settings(max_examples=6)
@given(studies())
def test_counting_the_other_allele_changes_nothing(study):
    assert_agree(study.analyse(), replace(study, counts=2 - study.counts).analyse(), 1e-9)


@pytest.mark.slow
@settings(max_examples=12)
@given(studies(traits=("y", "weighted")), st.sampled_from([1e-90, 1e-30, 3.7, 1e40]), st.booleans())
def test_the_traits_unit_and_origin_change_only_the_effects_unit(study, unit, is_moved):
    pheno = study.pheno.assign(y=unit * (study.pheno.y + 1e5 * is_moved))
    assert_agree(study.analyse(), replace(study, pheno=pheno).analyse(), 1e-4, unit)


@pytest.mark.slow
@settings(max_examples=12)
@given(studies(), st.sampled_from([1e-20, -1, 1e6]), st.sampled_from([0, 2e3, 2e7]))
def test_a_covariates_unit_and_origin_change_nothing(study, unit, origin):
    covar = study.covar.assign(age=unit * (study.covar.age + origin))
    assert_agree(study.analyse(), replace(study, covar=covar).analyse(), 1e-4)


@settings(max_examples=8)
@given(studies(traits=("y", "ill", "weighted")))
def test_find_interactions_is_the_commands_search(study):
    options = {name: study.options[name] for name in {"encoding", "pcs"} & study.options.keys()}
    weights = study.pheno.get("w")
    keywords = options | ({} if weights is None else {"weights": "w"})
    numeric = study.covar[["age", "dose"]]
    expected = replace(study, command="epistasis", options=keywords, covar=numeric).analyse()
    found = wh.find_interactions(
        study.counts,
        study.pheno.y,
        covariates=numeric,
        weights=weights,
        family="binomial" if study.pheno.y.nunique() == 2 else "gaussian",
        chrom=study.places.chrom,
        pos=study.places.pos,
        **{"encoding": "dominant", "threads": 1} | options,
    )
    assert found.pairs[:, 0].tolist() == expected["index1"].to_pylist()
    assert found.verdict.tolist() == expected["verdict"].to_pylist()
    assert found.p == pytest.approx(expected["p"].to_numpy(), rel=1e-9)
    assert found.effect == pytest.approx(expected["effect"].to_numpy(), rel=1e-9)
