"""HapMap, R/qtl and tables of counts give the fit of the same genotypes as PLINK files."""

import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from running import numbers, refused, table, whinter, with_verdict, write_rows
from spelled_cohort import FIT, assert_same_fit, names, spelled, write_hapmap, written_cohort


@pytest.fixture
def cohort():
    return written_cohort()


@pytest.mark.parametrize(
    "spellings", [["GG", "AG", "AA", "NN"], ["G", "R", "A", "N"], ["GG", "GA", "AA", "--"]]
)
def test_hapmap(cohort, spellings):
    write_hapmap(cohort, spellings)
    assert_same_fit("--hapmap g.txt --pheno y.tsv")
    refused("fit --out m --matrix g.txt --pheno y.tsv", "--hapmap g.txt")
    refused("fit --out m --vcf g.txt --pheno y.tsv", "--hapmap g.txt")


def test_a_bad_hapmap_call_is_named_with_its_line(cohort):
    write_hapmap(cohort, ["GG", "AG", "AA", "7"])
    refused("fit --hapmap g.txt --pheno y.tsv", "g.txt, line", "'7'")


@pytest.mark.parametrize(
    "spellings", [["0", "1", "2", "NA"], ["-1", "0", "1", "NA"], ["0", "0.5", "1", ""]]
)
@pytest.mark.parametrize("by_marker", [False, True])
def test_matrix(cohort, spellings, by_marker):
    samples, snps = names(cohort)
    cells = spelled(cohort, spellings)
    if by_marker:
        rows = [
            [snp, chrom, pos, *own]
            for (chrom, snp, pos, *_), own in zip(cohort.bim, cells.T, strict=True)
        ]
        write_rows("m.csv", ["Marker", "Chrom", "Position", *samples], rows, ",")
    else:
        write_rows("m.csv", ["taxa", *snps], np.column_stack([samples, cells]), ",")
    write_rows(
        "map.tsv",
        ["SNP", "Chromosome", "Position"],
        [(snp, chrom, pos) for chrom, snp, pos, *_ in cohort.bim[::-1]],
    )
    assert_same_fit(f"--matrix m.csv {'' if by_marker else '--map map.tsv'} --pheno y.tsv")


def test_a_code_among_counts_is_refused(cohort):
    samples, snps = names(cohort)
    write_rows(
        "m.tsv", ["taxa", *snps], np.column_stack([samples, spelled(cohort, ["0", "1", "2", "9"])])
    )
    refused("fit --out m --matrix m.tsv --pheno y.tsv", "m.tsv, line", "'9'", "write NA")


def test_a_tetraploid_has_none_some_or_all_of_its_true_minor_allele(cohort):
    samples, snps = names(cohort)
    counts = np.random.default_rng(0).choice(5, (150, 24), p=[0.3, 0.02, 0.03, 0.5, 0.15])
    write_rows("m.tsv", ["taxa", *snps], np.column_stack([samples, counts]))
    cohort.write_table("y.tsv", y=3.0 * (counts[:, 2] < 4) + 0.1 * cohort.y)
    done = whinter(f"{FIT} --matrix m.tsv --pheno y.tsv")
    assert "none, some or all of the minor allele" in done.err
    is_minor = counts[:, 2].mean() > 2
    assert is_minor
    assert done.rows[0]["snp1"] == "rs2"
    assert int(done.rows[0]["carriers"]) == np.sum(counts[:, 2] < 4)


@pytest.mark.parametrize(
    "spellings", [["A", "H", "B", "-"], ["BB", "BS", "SS", "NA"], ["1", "2", "3", "NA"]]
)
def test_rqtl_csv(cohort, spellings):
    samples, snps = names(cohort)
    chrom = ["", "", *(row[0] for row in cohort.bim)]
    pos = ["", "", *(row[2] / 1e6 for row in cohort.bim)]
    body = np.column_stack(
        [list(map(repr, cohort.y.tolist())), samples, spelled(cohort, spellings)]
    )
    write_rows("x.csv", ["y", "id", *snps], [chrom, pos, *body], ",")
    assert_same_fit("--cross x.csv")
    refused("fit --out m --matrix x.csv", "--cross x.csv")


def test_rqtl2_as_a_control_file_and_as_a_zip(cohort):
    samples, snps = names(cohort)
    write_rows(
        "geno.csv",
        ["id", *snps],
        np.column_stack([samples, spelled(cohort, ["SS", "SB", "BB", "-"])]),
        ",",
    )
    write_rows(
        "gmap.csv",
        ["marker", "chr", "pos"],
        [(snp, chrom, pos / 1e6) for chrom, snp, pos, *_ in cohort.bim],
        ",",
    )
    write_rows("pheno.csv", ["id", "y"], zip(samples, cohort.y, strict=True), ",")
    write_rows("covar.csv", ["id", "diet"], zip(samples, "ab" * 75, strict=True), ",")
    files = {name: f"{name}.csv" for name in ("geno", "gmap", "pheno", "covar")}
    lines = [
        "crosstype: f2",
        *(f"{key}: {name}" for key, name in files.items()),
        "genotypes: {SS: 1, SB: 2, BB: 3}",
    ]
    Path("x.yaml").write_text("\n".join(lines))
    with zipfile.ZipFile("x.zip", "w") as archive:
        for name in ("x.yaml", *files.values()):
            archive.write(name, f"cross/{name}")
    assert_same_fit("--cross x.yaml")
    assert_same_fit("--cross x.zip")
    whinter(f"{FIT} --cross x.zip --covar x.zip")
    assert table("whinter_out/covariates.tsv")[0]["name"].startswith("diet=")
    whinter("preprocess --cross x.zip --pcs 0 --out data")
    assert whinter(f"{FIT} --data data --maf 0.1").rows


@pytest.mark.parametrize("head", ["<Trait>\ty\t\n", "<Phenotype>\ntaxa\tdata\nTaxa\ty\n"])
def test_tassel_phenotypes(cohort, head):
    cells = ["-999", "NaN", *cohort.y[2:]]
    Path("t.txt").write_text(
        head + "".join(f"{iid}\t{y}\n" for iid, y in zip(names(cohort)[0], cells, strict=True))
    )
    whinter(f"{FIT} --bed c --pheno t.txt")
    assert numbers(table("whinter_out/samples.tsv"), "y") == pytest.approx(cohort.y[2:])


def test_a_map_in_centimorgans_places_the_snps(cohort):
    replace(
        cohort,
        y=cohort.y + 3 * np.nan_to_num((cohort.counts[:, 0] > 0) * (cohort.counts[:, 12] > 0)),
    ).write("c")
    Path("c.bim").write_text(
        "".join(f"{c} {snp} {pos / 1e6} 0 {a} {b}\n" for c, snp, pos, a, b in cohort.bim)
    )
    rows = whinter("epistasis --bed c --pcs 0").rows
    assert (with_verdict(rows), rows[0]["pos1"]) == ([("rs0", "rs12")], "2000001")


def test_a_pattern_names_a_file_for_each_chromosome(cohort):
    for chrom in range(4):
        cohort.snps(range(6 * chrom, 6 * chrom + 6)).write(f"chr{chrom + 8}")
    assert_same_fit("--bfile chr*")
    assert_same_fit("--bed chr{8..11}")
    refused("fit --out m --bed other*", "no file matches")


def test_an_unlisted_heterozygote_among_inbred_lines_is_missing(cohort):
    samples, snps = names(cohort)
    calls = spelled(cohort, ["B", "H", "D", "-"])
    write_rows("geno.csv", ["id", *snps], np.column_stack([samples, calls]), ",")
    write_rows("pheno.csv", ["id", "y"], zip(samples, cohort.y, strict=True), ",")
    control = "crosstype: {}\ngeno: geno.csv\npheno: pheno.csv\ngenotypes: {{B: 1, D: 2}}"
    Path("x.yaml").write_text(control.format("risib"))
    assert "They are read as missing" in whinter(f"{FIT} --cross x.yaml").err
    Path("x.yaml").write_text(control.format("f2"))
    refused(f"{FIT} --cross x.yaml", "'H' is none of the genotypes")
