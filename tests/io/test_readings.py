"""A table is read by all of the evidence, and a doubt is settled by the option that is named."""

import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from genotype_files import calls
from running import attempt, numbers, refused, table, whinter, write_rows
from spelled_cohort import (
    FIT,
    assert_same_fit,
    cross_rows,
    names,
    spelled,
    write_csv,
    write_hapmap,
    write_matrix,
    written_cohort,
)

from whinter_cli.io.text import read_source


@pytest.fixture
def cohort():
    return written_cohort()


@pytest.fixture
def numbered(cohort):
    """Its lines are called 1 to 150, and the plots hold them in another order."""
    lines = [str(number) for number in range(1, 151)]
    cohort = replace(cohort, ids=[(line, line) for line in lines]).write("c")
    return cohort, np.random.default_rng(0).permutation(150)


@pytest.mark.parametrize("titles", [("plot", "line"), ("id", "Genotype"), ("", "entry")])
def test_numbered_plots_are_not_taken_for_numbered_lines(numbered, titles):
    cohort, order = numbered
    rows = [(plot, line + 1, cohort.y[line]) for plot, line in enumerate(order, 1)]
    write_rows("book.tsv", [*titles, "y"], rows)
    assert_same_fit("--bed c --pheno book.tsv")


def test_two_columns_of_ids_stop_the_run_and_the_model_keeps_the_choice(numbered):
    cohort, order = numbered
    rows = [(plot, line + 1, cohort.y[line]) for plot, line in enumerate(order, 1)]
    write_rows("book.tsv", ["parcela", "linea", "y"], rows)
    refused(f"{FIT} --bed c --pheno book.tsv", "--id-col parcela", "--id-col linea")
    assert_same_fit("--bed c --pheno book.tsv --id-col linea")
    cohort.write_table("y.tsv", y=cohort.y)
    logs = [
        whinter(f"predict --model whinter_out --bed c --pheno {f}.tsv").err for f in ("book", "y")
    ]
    assert logs[0].splitlines()[-1] == logs[1].splitlines()[-1]
    assert "Pearson r" in logs[0].splitlines()[-1]


def test_names_that_r_rewrote_are_matched(cohort):
    lines = [f"{number}-B 7" for number in range(150)]
    write_matrix(replace(cohort, ids=[(line, line) for line in lines]))
    write_rows("r.tsv", ["taxa", "y"], [(f"X{at}.B.7", y) for at, y in enumerate(cohort.y)])
    assert_same_fit("--matrix m.tsv --pheno r.tsv", has_map=False)


@pytest.mark.parametrize("is_turned", [False, True])
def test_the_traits_ids_show_which_way_a_table_lies(cohort, is_turned):
    ids, _ = names(cohort)
    cells = np.column_stack([ids, spelled(cohort, ["0", "1", "2", "NA"])])
    cells = np.vstack([["x", *(f"m{at}" for at in range(24))], cells])
    write_csv("m.csv", (cells.T if is_turned else cells).tolist())
    whinter(f"{FIT} --matrix m.csv --pheno y.tsv")
    stored = json.loads(Path("whinter_out/model.json").read_text())["readings"]
    assert stored == {"samples_in": "columns" if is_turned else "rows", "counts": "0:2"}


@pytest.mark.parametrize("spellings", ["0 1 2 NA", "-1 0 1 NA"])
def test_a_score_does_not_depend_on_who_else_is_in_the_file(cohort, spellings):
    backcross = replace(cohort, counts=np.minimum(cohort.counts, 1)).samples(slice(40))
    backcross.write("b")
    write_matrix(cohort, spellings)
    write_matrix(backcross, spellings, name="b.tsv")
    scores = []
    for training, scored in (("--bed c", "--bed b"), ("--matrix m.tsv", "--matrix b.tsv")):
        whinter(f"{FIT} {training} --pheno y.tsv --encoding additive")
        scores.append(numbers(whinter(f"predict --model whinter_out {scored}").rows, "score"))
    assert scores[1] == pytest.approx(scores[0])


@pytest.mark.parametrize("spellings", ["B H D -", "C H S NA", "AA AB BB -", "1 2 3 -"])
def test_a_cross_may_have_any_letters(cohort, spellings):
    write_csv("x.csv", cross_rows(cohort, spellings))
    assert_same_fit("--cross x.csv")


def test_the_names_may_come_last_and_a_column_of_notes_is_left_out(cohort):
    ids, snps = names(cohort)
    body = zip(spelled(cohort, ["0", "1", "2", "NA"]), ids, strict=True)
    write_csv("m.csv", [[*snps, "note", "taxa"], *([*row, "checked", iid] for row, iid in body)])
    assert_same_fit("--matrix m.csv --pheno y.tsv", has_map=False)


@pytest.mark.parametrize("form", ["{:.1f}", "{:,}", "{:e}"])
def test_positions_as_r_or_a_spreadsheet_writes_them(cohort, form):
    write_matrix(cohort)
    places = [(row[1], 1.0, 10**6 * at) for at, row in enumerate(cohort.bim, 1)]
    write_rows("map.tsv", ["SNP", "chr", "pos"], [(*own, form.format(at)) for *own, at in places])
    genes = [(1, form.format(at), form.format(at + 10), f"G{snp}") for snp, _, at in places]
    write_rows("genes.txt", genes[0], genes[1:])
    whinter("epistasis --matrix m.tsv --map map.tsv --pheno y.tsv --genes genes.txt --out s")
    found = {(row["snp"], row["chrom"], row["gene"]) for row in table("s/single_snps.tsv")}
    assert found == {(snp, "1", f"G{snp}") for snp, *_ in places}


def test_a_rotated_cross(cohort):
    write_csv("x.csv", list(zip(*cross_rows(cohort), strict=True)))
    assert_same_fit("--cross x.csv")


def test_a_backcross_with_a_letter_for_missing_calls_is_asked_about(cohort):
    backcross = replace(cohort, counts=np.minimum(cohort.counts, 1))
    write_csv("x.csv", cross_rows(backcross, "A H B U"))
    refused(f"{FIT} --cross x.csv", "'U'", "--codes A,H,U", "--codes A,H,B")
    expected = np.nan_to_num(backcross.counts.T, nan=-1).tolist()
    assert calls(cross=["x.csv"], codes="A,H,B") == expected


def test_the_direction_of_a_cross_invents_no_locus_on_x(cohort):
    """Females are AA or AB one way, and AB or BB the other. Sex is 0 for a female, as in R/qtl."""
    random = np.random.default_rng(3)
    sex, pgm = random.integers(0, 2, (2, 150))
    from_mother = random.integers(0, 2, (150, 6))
    cohort.counts[:, 18:] = np.where(sex[:, None], 2 * from_mother, from_mother + pgm[:, None])
    cohort = cohort.relabelled(lambda at, row: ("X", *row[1:]) if at >= 18 else row)
    y = 4 * pgm * (1 - sex) + 3 * sex + random.normal(size=150)
    write_csv("x.csv", cross_rows(cohort, y=y, sex=sex, pgm=pgm))
    search = "epistasis --cross x.csv --force --out found"
    assert "pgm is a covariate" in whinter(search).err
    assert len(Path("found/loci.tsv").read_text().splitlines()) == 1
    whinter(f"{search} --no-sex-covar")
    assert len(Path("found/loci.tsv").read_text().splitlines()) > 1


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)


def test_a_workbook_holds_the_traits_and_the_counts(cohort):
    ids, snps = names(cohort)
    traits = [["Field trial"], [], ["line", "y"], *zip(ids, cohort.y, strict=True)]
    counts = np.where(np.isnan(cohort.counts), None, cohort.counts)
    matrix = [["taxa", *snps], *([iid, *row] for iid, row in zip(ids, counts, strict=True))]
    write_workbook("one.xlsx", notes=[["Read me"]], traits=traits, empty=[])
    assert_same_fit("--bed c --pheno one.xlsx")
    write_workbook("two.xlsx", traits=traits, counts=matrix)
    refused(f"{FIT} --bed c --pheno two.xlsx", "several sheets", "two.xlsx:traits")
    assert_same_fit("--matrix two.xlsx:counts --pheno two.xlsx:traits", has_map=False)


def test_a_label_that_is_merged_over_rows_holds_for_each():
    book = openpyxl.Workbook()
    for row in (["site", "y"], ["north", 1], [None, 2], ["south", 3]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save("b.xlsx")
    assert read_source("b.xlsx").lines()[1:4] == ["north\t1", "north\t2", "south\t3"]


def test_the_given_allele_gives_a_double_mutant_its_owners_sign():
    random = np.random.default_rng(0)
    mutant = random.random((600, 6)) < [0.7, 0.3, 0.5, 0.4, 0.4, 0.4]
    y = 3 * (mutant[:, 0] & mutant[:, 1]) + random.normal(size=600)
    write_rows(
        "m.tsv", ["taxa", *"abcdef"], [[f"v{at}", *row] for at, row in enumerate(1 * mutant)]
    )
    write_rows("y.tsv", ["taxa", "y"], [(f"v{at}", value) for at, value in enumerate(y)])
    for option, effect in (("", -3), ("--allele given", 3)):
        best = whinter(f"epistasis --matrix m.tsv --pheno y.tsv {option} --force").rows[0]
        assert (best["snp1"], best["snp2"], best["verdict"]) == ("a", "b", "interaction")
        assert float(best["effect"]) == pytest.approx(effect, abs=0.5)


def test_a_known_sex_that_matters_is_warned_of(cohort):
    sex = np.arange(150) % 2
    write_csv("x.csv", cross_rows(cohort, y=cohort.y + 3 * sex, sex=sex))
    assert "sex explains" in whinter(f"{FIT} --cross x.csv").err
    assert "sex explains" not in whinter(f"{FIT} --cross x.csv --covar x.csv --covar-name sex").err


def write_every_format(cohort):
    write_hapmap(cohort, ["GG", "AG", "AA", "NN"])
    write_matrix(cohort)
    write_csv("x.csv", cross_rows(cohort))
    write_csv("u.csv", cross_rows(replace(cohort, counts=np.minimum(cohort.counts, 1)), "A H B U"))
    write_workbook(
        "two.xlsx",
        traits=[["line", "y"], *zip(names(cohort)[0], cohort.y, strict=True)],
        b=[["x", 1]] * 5,
    )
    Path("c.raw").write_text(Path("m.tsv").read_text())


FORMATS = ["--bed", "--pfile", "--vcf", "--bgen", "--hapmap", "--cross", "--matrix"]


@pytest.mark.parametrize("file", ["g.txt", "m.tsv", "x.csv", "u.csv", "c.bed", "c.raw"])
def test_following_a_messages_advice_leads_to_a_fit(cohort, file):
    write_every_format(cohort)
    for option in FORMATS:
        given = f"{option} {file}"
        for _ in range(3):
            outcome = attempt(f"{FIT} {given} --pheno y.tsv")
            message = outcome.err.splitlines()[-1]
            advice = re.findall(rf"({'|'.join(FORMATS)}|--codes) ([\w,]+(?:\.\w+)?)", message)
            advice = [each for each in advice if each[0] == "--codes" or each[1] in (file, "c")]
            if not outcome.status or not advice:
                break
            own = shlex.join(advice[-1])
            given = f"{given} {own}" if "--codes" in own else own
        assert not outcome.status or given == f"{option} {file}", message


@pytest.mark.parametrize("genotypes", ["--hapmap g.txt", "--matrix m.tsv", "--cross x.csv"])
@pytest.mark.parametrize("fault", ["", "--pheno other.tsv", "--pheno y.tsv --keep other.tsv"])
def test_no_message_names_a_fam_that_was_not_given(cohort, genotypes, fault):
    write_every_format(cohort)
    write_rows("other.tsv", ["IID", "y"], [("nobody", 1), ("none", 2)])
    assert not re.search(r"\.fam|\.bim", attempt(f"{FIT} {genotypes} {fault}").err)
