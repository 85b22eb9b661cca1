"""BGEN's layouts and its samples. test_dosages.py compares it with the other formats."""

from pathlib import Path

import numpy as np
import pytest
from bgen import BgenWriter
from cohorts import make_cohort
from genotype_files import calls, needs_plink2, plink2
from running import refused, table, whinter

from whinter_cli.io.genotypes.cohort import Cohort
from whinter_cli.settings.data import GenotypeFiles

NAN = np.nan
SAMPLE = "ID_1 ID_2 missing sex age ldl\n0 0 0 D C P\nF a 0 1 50 1.5\nF b 0 2 60 NA\nG c 0 NA 7 2\n"


def write(probabilities, name="x.bgen", samples="abc", alleles="AG", compression="zlib", **kind):
    with BgenWriter(name, 3, samples=list(samples), compression=compression) as file:
        file.add_variant(
            "v", "", "01", 3_000_000_000, list(alleles), np.array(probabilities), **kind
        )


def cohort(**files):
    return Cohort(GenotypeFiles(bgen=["x.bgen"], **files))


@pytest.mark.parametrize("compression", [None, "zlib", "zstd"])
@pytest.mark.parametrize("bits", [5, 8, 32])
def test_phased_or_not_at_any_depth(compression, bits):
    options = {"compression": compression, "bit_depth": bits}
    write([[0.1, 0.2, 0.7], [NAN, NAN, NAN], [0.3, 0.7, 0]], **options)
    write([[0.1, 0.9, 0.3, 0.7], [NAN] * 4, [1, 0, 0.3, 0.7]], "p.bgen", phased=True, **options)
    assert calls(bgen=["x.bgen", "p.bgen"]) == [[2, -1, 1]] * 2


def test_a_variants_other_id_and_a_large_position_are_kept():
    write(np.eye(3))
    Path("x.bgen.bgi").write_text("a stale index")
    variants = cohort().variants
    assert (variants.snp[0], variants.pos[0], variants.chromosomes()[0]) == ("v", 3e9, "1")


def test_haploids_and_a_third_allele():
    ploidy = np.array([1, 1, 2], np.uint8)
    write([[0.7, 0.3, NAN], [0.3, 0.7, NAN], [0.3, 0.7, 0]], ploidy=ploidy)
    write(np.eye(6)[[2, 4, 5]], "t.bgen", alleles="AGT")
    haplotypes = np.eye(3)[[[1, 1], [2, 1], [2, 2]]].reshape(3, 6)
    write(haplotypes, "p.bgen", alleles="AGT", phased=True)
    assert calls(bgen=["x.bgen", "t.bgen", "p.bgen"]) == [[0, 2, 1], [2, 1, 0], [2, 1, 0]]


def test_samples_come_from_the_option_the_file_or_beside_it():
    write(np.eye(3), samples="")
    refused("fit --bgen x.bgen", "x.bgen", "no sample IDs", "--sample")
    Path("x.sample").write_text(SAMPLE)
    roster = cohort().roster
    assert roster.samples.ids() == [("F", "a"), ("F", "b"), ("G", "c")]
    assert (roster.sex.tolist(), roster.traits.tolist()) == ([1, 2, 0], ["1.5", "NA", "2"])
    write(np.eye(3), samples=["F_a", "F_b", "G_c"])
    roster = cohort().roster
    assert (roster.samples.iid.tolist(), roster.sex.tolist()) == (["F_a", "F_b", "G_c"], [1, 2, 0])
    write(np.eye(3), samples="xyz")
    roster = cohort().roster
    assert (roster.samples.iid.tolist(), roster.sex.tolist()) == (["x", "y", "z"], [0, 0, 0])
    Path("ids").write_text("ID\n0\np\nq\nr\n")
    assert cohort(sample=["ids"]).samples.iid.tolist() == ["p", "q", "r"]


def test_a_sample_file_may_have_been_through_a_spreadsheet():
    write(np.eye(3))
    rows = ["Study 7;;", "ldl;ID_2;ID_1", "P;0.0;0.0", "1.5;a;F", ";b;F", "2;c;G", ";;"]
    Path("s.csv").write_text("\r\n".join(rows), "utf-16")
    roster = cohort(sample=["s.csv"]).roster
    assert roster.samples.ids() == [("F", "a"), ("F", "b"), ("G", "c")]
    assert roster.traits.tolist() == ["1.5", "", "2"]


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (SAMPLE + "G d 0 1 1 1\n", "holds 3 samples"),
        (SAMPLE.replace("F b", "F a"), "also on line 3"),
        (SAMPLE.replace("60 ", ""), "line 4: has 5 cells"),
        ("ID\n0\nb\na\nc\n", "another order"),
        ("F a 0 0 1 1\n", "not an Oxford sample file"),
    ],
)
def test_a_wrong_sample_file_is_refused(text, phrase):
    write(np.eye(3))
    Path("s.sample").write_text(text)
    refused("fit --bgen x.bgen --sample s.sample", "s.sample", phrase)


@needs_plink2
def test_several_files_with_their_own_samples_are_one_cohort():
    whole = make_cohort(60, 20, seed=1).write("c")
    whole.snps(slice(10)).write("a")
    whole.snps(slice(10, 20)).samples(slice(None, None, -1)).write("b")
    whole.write_table("t.tsv", y=whole.y)
    for name in "ab":
        plink2(f"--bfile {name} --export bgen-1.2 --out {name}")
    options = "--pheno t.tsv --pcs 0 --cv 0 --max-terms 4 --force"
    whinter(f"fit --bed c {options} --out expected")
    for samples in ("", "--sample a.sample --sample b.sample"):
        whinter(f"fit --bgen a.bgen --bgen b.bgen {samples} {options} --out m")
        assert table("m/path.tsv") == table("expected/path.tsv")
    refused("fit --bed a.bgen", "--bgen a.bgen")
