"""A scoring file, as the PGS Catalog's programs and PLINK read it."""

import csv
import gzip
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cohorts import make_families, make_unrelated
from genotype_files import plink2
from running import ROOT, numbers, table, whinter, write_rows

PGSCATALOG = ROOT / ".venv" / "pgscatalog" / "bin"
needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
needs_pgscatalog = pytest.mark.skipif(not PGSCATALOG.exists(), reason="make test-slow installs it")


def exported(options, source="--bed c"):
    """The log, the rows, and the score that the rows should add up to."""
    cohort = make_families(100, 3, 30, seed=2)
    counts = cohort.counts
    y = (
        0.5 * counts.sum(axis=1)
        + cohort.y
        + counts[:, 1]
        + 3 * (counts[:, 4] > 0) * (counts[:, 9] > 0)
    )
    replace(cohort, y=y).write("c").write_table("y.tsv", y=y)
    whinter(
        f"fit {source} --pheno y.tsv --pcs 0 --cv 0 --max-terms 8 --no-evidence {options} --out a=b"
    )
    log = whinter("export --model a=b --build GRCh37 --out pgs.txt").err
    lines = [line for line in Path("pgs.txt").read_text().splitlines() if line[0] != "#"]
    score = numbers(whinter(f"predict --model a=b {source}").rows, "score")
    constant = float(log.split("score plus ")[1].split()[0])
    return log, list(csv.DictReader(lines, delimiter="\t")), score - constant


def plink_sum(file, options):
    plink2(f"--bfile c --score {file} {options} cols=+scoresums --out scored")
    rows = table("scored.sscore")
    return numbers(
        rows, next(name for name in rows[0] if name.endswith("_SUM") and "DOSAGE" not in name)
    )


def run_pgscatalog(program, *options):
    subprocess.run([PGSCATALOG / f"pgscatalog-{program}", *options], check=True)


@pytest.mark.parametrize("encoding", ["dominant", "recessive", "additive", "any"])
def test_an_exported_file_gives_the_score_without_whinter(encoding):
    cohort = make_families(100, 3, 30, seed=2)
    counts = cohort.counts
    replace(cohort, y=cohort.y + 3 * (counts[:, 4] > 0) * (counts[:, 9] > 1)).write("c")
    whinter(
        f"fit --bed c --pcs 2 --cv 0 --mixed --max-terms 12 --no-evidence --encoding {encoding}"
    )
    log = whinter("export --model whinter_out --out pgs.txt").err
    assert "cannot hold the PCs" in log
    lines = Path("pgs.txt").read_text().splitlines()
    assert "#format_version=2.0" in lines
    score = np.full(300, float(log.split("score plus ")[1].split()[0]))
    for row in csv.DictReader((line for line in lines if line[0] != "#"), delimiter="\t"):
        value = float(row["effect_weight"])
        for snp, allele in zip(
            row["rsID"].split("_x_"), row["effect_allele"].split("_x_"), strict=True
        ):
            dosage = counts[:, int(snp[2:])] if allele == "A" else 2 - counts[:, int(snp[2:])]
            flagged = {"is_dominant": dosage > 0, "is_recessive": dosage > 1}
            value = value * next(
                (own for name, own in flagged.items() if row[name] == "TRUE"), dosage
            )
        score += value
    assert score == pytest.approx(
        numbers(whinter("predict --model whinter_out --bed c").rows, "score"), abs=1e-6
    )


@needs_plink2
def test_plink_gives_the_score_when_the_logs_advice_is_followed():
    log, rows, score = exported("--mixed --max-order 1")
    assert "two rows or more" in log
    assert "its dominant or recessive modifier" in log
    total = 0
    for flag, modifier in (("FALSE", ""), ("TRUE", "dominant")):
        write_rows("part", rows[0], [row.values() for row in rows if row["is_dominant"] == flag])
        total += plink_sum("part", f"1 4 6 header {modifier}")
    assert total == pytest.approx(score, abs=1e-4)


@pytest.mark.slow
@needs_plink2
@needs_pgscatalog
@pytest.mark.parametrize("options", ["--mixed --encoding additive --max-order 1", "--max-order 1"])
def test_the_catalogs_programs_give_the_score(options):
    log, _, score = exported(options)
    assert "Warning" not in log
    Path("matched").mkdir()
    run_pgscatalog("format", "-s", "pgs.txt", "-t", "GRCh37", "-o", ".", "-l", "log.json")
    (formatted,) = Path().glob("normalised*")
    targets = "-t", "c.bim", "--outdir", "matched", "--min_overlap", "1", "--keep_ambiguous"
    run_pgscatalog("match", "-d", "cohort", "-s", formatted, *targets, "--combined")
    total = 0
    for file in Path("matched").glob("*.scorefile.gz"):
        Path("part").write_bytes(gzip.decompress(file.read_bytes()))
        total += plink_sum("part", "1 2 3 header" + " dominant" * ("dominant" in file.name))
    assert total == pytest.approx(score, abs=1e-4)


@pytest.mark.slow
@needs_pgscatalog
def test_the_catalogs_reader_takes_a_file_with_pairs():
    log, rows, _ = exported("")
    assert "--max-order 1" in log
    run_pgscatalog("format", "-s", "pgs.txt", "-t", "GRCh37", "-o", ".", "-l", "log.json")
    (formatted,) = Path().glob("normalised*")
    assert len(table(formatted)) == len(rows)


def test_a_position_is_one_number_of_base_pairs_or_empty():
    _, rows, _ = exported("")
    places = {row[1]: row[3] for row in map(str.split, Path("c.bim").read_text().splitlines())}
    assert any(row["is_interaction"] == "TRUE" for row in rows)
    for row in rows:
        given = "_x_".join(places[snp] for snp in row["rsID"].split("_x_"))
        expected = ("", given) if "_x_" in given else (given, "")
        assert (row["chr_position"], row["variant_description"]) == expected
    assert "#pgs_id=ab\n#pgs_name=a%3Db\n" in Path("pgs.txt").read_text()


@pytest.mark.parametrize("known", ["", "--map map.tsv"])
def test_centimorgans_and_unknown_places_are_no_positions(known):
    cohort = make_unrelated(300, 30, seed=2)
    names = [row[1] for row in cohort.bim]
    rows = [[iid, *counts] for (_, iid), counts in zip(cohort.ids, cohort.counts, strict=True)]
    write_rows("m.tsv", ["IID", *names], rows)
    write_rows("map.tsv", ["SNP", "chr", "cM"], [(n, 1, 2.5 * at) for at, n in enumerate(names)])
    write_rows(
        "t.tsv", ["IID", "y"], [(row[0], y + row[2]) for row, y in zip(rows, cohort.y, strict=True)]
    )
    whinter(f"fit --matrix m.tsv {known} --pheno t.tsv --cv 0 --max-terms 5 --no-evidence")
    assert "No position in base pairs" in whinter("export --model whinter_out --out pgs.txt").err
    lines = [line for line in Path("pgs.txt").read_text().splitlines() if line[0] != "#"]
    assert {row["chr_position"] for row in csv.DictReader(lines, delimiter="\t")} == {""}
