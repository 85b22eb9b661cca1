"""Every form of a user's table gives the right values, or a refusal that says why."""

import gzip
import io
import logging
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from whinter_cli import InputError
from whinter_cli.genetics.cohort import Roster, Samples
from whinter_cli.io import text
from whinter_cli.io.tables.variant_list import listed_variants
from whinter_cli.io.text import Source, Sources
from whinter_cli.settings.data import SampleOptions
from whinter_cli.study.assembly import assemble_study

IDS = ["007", "1e5", "NA", "S#1", "Zoë", "7"]
VALUES = [0.5, -1.25, 3.0, 1e-3, 12.5, 8.0]
ROWS = [
    [f"F{at}", iid, repr(value)] for at, (iid, value) in enumerate(zip(IDS, VALUES, strict=True))
]
HEADER = ["FID", "IID", "y"]


def lay_out(rows=ROWS, header=HEADER, separator="\t", end="\n"):
    return "".join(separator.join(cells) + end for cells in ([header] if header else []) + rows)


def as_parquet(**columns):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), buffer)
    return buffer.getvalue()


def study(content, ids=IDS, **options):
    Path("t.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    samples = Samples(np.array([f"F{at}" for at in range(len(ids))], object), np.array(ids, object))
    roster = Roster(
        "c.fam", samples, np.arange(3, 3 + len(ids)).astype(str).astype(object), np.arange(len(ids))
    )
    return assemble_study(roster, SampleOptions(**(options or {"pheno": "t.txt"})), Sources())


CLEAN, BY_IID = lay_out(), [row[1:] for row in ROWS]
COMMAS = [[*row[:2], row[2].replace(".", ",")] for row in ROWS]
QUOTED = [[f'"{cell}"' for cell in row] for row in [HEADER, *ROWS]]
FORMS = {
    "tabs": CLEAN,
    "runs of spaces": lay_out([["", *row] for row in ROWS], separator="   "),
    "tabs and spaces": CLEAN.replace("\t", " ", 1).replace("F3\t", "F3 "),
    "a space between the IDs": lay_out(
        [[" ".join(row[:2]), row[2]] for row in ROWS], ["FID IID", "y"]
    ),
    "commas": lay_out(separator=","),
    "commas and spaces": lay_out(separator=", "),
    "semicolons with decimal commas": lay_out(COMMAS, separator=";"),
    "spaces with decimal commas": lay_out(COMMAS, separator=" "),
    "headerless with decimal commas": lay_out(COMMAS, None, " "),
    "Excel's sep line": "sep=;\n" + lay_out(COMMAS, separator=";"),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no BOM": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("ë", "e\u0308"),
    "CRLF": lay_out(end="\r\n"),
    "CR": lay_out(end="\r"),
    "no final newline": CLEAN[:-1],
    "quotes and commas": lay_out(QUOTED, None, ","),
    "quotes and spaces": lay_out(QUOTED, None, " "),
    "a quoted line break": lay_out([[*row, '"a,\nb"'] for row in ROWS], [*HEADER, "note"], ","),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "Parquet": as_parquet(IID=IDS, y=VALUES, __index_level_0__=list(range(6))),
    "blank rows": "\n" + lay_out([*ROWS[:2], [""], ["", "", ""], *ROWS[2:]]) + "\n\n",
    "trailing separators": lay_out(separator=",", end=",\n"),
    "trailing separators in the rows alone": lay_out([[*row, ""] for row in ROWS]),
    "comments": "# FID IID and more\n## v2\n" + lay_out([*ROWS[:3], ["# later"], *ROWS[3:]]),
    "a title": "Sample traits, 2020\n\n" + CLEAN,
    "a title of the table's width": "Sample trait values\n" + lay_out(separator=" "),
    "a padded title": "Traits,,\n" + lay_out(separator=","),
    "R's write.table": lay_out(
        [[f'"{at + 2}"', *row] for at, row in enumerate(QUOTED[1:])], QUOTED[0], " "
    ),
    "R's write.csv": lay_out(
        [[str(at + 2), *row] for at, row in enumerate(ROWS)], ['""', *HEADER], ","
    ),
    "IDs as R's row names": lay_out(BY_IID, ["y"], " "),
    "IDs as write.csv's row names": lay_out(BY_IID, ['""', "y"], ","),
    "#FID": "#" + CLEAN,
    "# FID": "# " + lay_out(separator=" "),
    "#IID": lay_out(BY_IID, ["#IID", "y"]),
    "lower case": lay_out(header=["fid", "iid", "y"]),
    "Sample_ID": lay_out(BY_IID, ["Sample_ID", "y"]),
    "another name for the ID": lay_out(BY_IID, ["mouse", "y"]),
    "other names for both IDs": lay_out(header=["cage", "mouse", "y"]),
    "IDs last": lay_out([row[::-1] for row in ROWS], HEADER[::-1]),
    "a .psam": lay_out(
        [[*row[:2], "0", "0", "1", row[2]] for row in ROWS],
        ["#FID", "IID", "PAT", "MAT", "SEX", "y"],
    ),
    "headerless": lay_out(header=None, separator=" "),
    "headerless, a stranger first": lay_out([["X", "X", "NA"], *ROWS], None),
    "headerless with one ID": lay_out(BY_IID, None),
    "any order, with strangers": lay_out([["X", "X", "4"], *ROWS[::-1]]),
    "a row twice": lay_out([*ROWS, ROWS[0]]),
    "two files joined": CLEAN + CLEAN,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_values(form):
    read = study(FORMS[form])
    assert (read.samples.iid.tolist(), read.y.tolist()) == (IDS, VALUES)


def with_cell(cell):
    return lay_out([*ROWS[:2], [*ROWS[2][:2], cell], *ROWS[3:]])


@pytest.mark.parametrize("cell", ["NA", "nan", "NaN", ".", "", "-9", "-9.0", "#N/A"])
def test_missing_values_are_dropped_and_counted(cell, caplog):
    with caplog.at_level(logging.INFO, "whinter_cli"):
        assert study(with_cell(cell)).y.tolist() == VALUES[:2] + VALUES[3:]
    assert "1 value missing" in caplog.text
    assert "both sides" not in caplog.text


def test_minus_nine_among_real_values(caplog):
    content = with_cell("-9").replace("-1.25", "-20")
    assert len(study(content).y) == 5
    assert "--missing-code" in caplog.text
    assert study(content, pheno="t.txt", missing_code="NA").y[2] == -9
    assert study(content, pheno="t.txt", missing_code="-20").y.tolist() == [0.5, -9, *VALUES[3:]]


@pytest.mark.parametrize(("cell", "code"), [("-999", "-9"), ("9999", "-9"), ("-99", "NA")])
def test_a_usual_missing_code_read_as_a_number_gets_a_warning(cell, code, caplog):
    study(CLEAN)
    assert "lies far" not in caplog.text
    assert study(with_cell(cell), pheno="t.txt", missing_code=code).y[2] == float(cell)
    assert f"{cell} is read as a number" in caplog.text


def test_matches_are_counted_and_near_misses_shown(caplog):
    with caplog.at_level(logging.INFO, "whinter_cli"):
        study(CLEAN.replace("Zoë", "ZOË"))
    assert "5 samples matched; 1 row without genotypes, 1 sample not in the file" in caplog.text
    assert "'ZOË' and 'Zoë'" in caplog.text


REFUSALS = {
    "typo": (with_cell("0.1B2"), "line 4: '0.1B2' in column 'y' is not a number"),
    "underscore": (with_cell("1_000"), "line 4: .* not a number"),
    "infinity": (with_cell("-Inf"), "line 4: .* infinite"),
    "overflow": (with_cell("1e999"), "line 4: .* infinite"),
    "two decimal marks": (with_cell("3,5"), "line 4: .* mixes decimal"),
    "thousands": (
        lay_out([[*row[:2], f"{at + 1},234"] for at, row in enumerate(ROWS)]),
        "line 2: .* thousands",
    ),
    "decimal commas between commas": (lay_out(COMMAS, separator=","), "line 2: has 4 cells"),
    "short row": (CLEAN.replace("\t3.0", ""), "line 4: has 2 cells"),
    "long row": (with_cell("3\t4"), "line 4: has 4 cells"),
    "open quote": (with_cell('"3'), "line 4: a quoted cell"),
    "conflict": (lay_out([*ROWS, [*ROWS[0][:2], "9"]]), "line 8: sample F0 007 is also on line 2"),
    "no overlap": (lay_out([["A", "B", "1"]]), "has 'A B', and the genotypes have 'F0 007'"),
    "other FIDs": (lay_out([["0", *row] for row in BY_IID]), "the FIDs do not"),
    "header in the middle": (
        lay_out([*ROWS[:2], HEADER, *ROWS[2:]], None),
        "line 1: .* above the header",
    ),
    "one name twice": (lay_out([[*row, "1"] for row in ROWS], [*HEADER, "y"]), "two columns"),
    "no trait": (lay_out([row[:2] for row in ROWS], HEADER[:2]), "no column left"),
    "constant": (lay_out([[*row[:2], "4"] for row in ROWS]), "is constant"),
    "one class": (lay_out([[*row[:2], "2"] for row in ROWS]), "6 cases and 0 controls"),
    "all missing": (lay_out([[*row[:2], "-9"] for row in ROWS]), "every value is missing"),
    "empty": ("", "no table"),
    "header alone": (lay_out([]), "no rows"),
    "zip": (b"PK\x03\x04\0\0", "zip archive"),
    "cut gzip": (FORMS["gzip"][:-9], "gzip data is cut short"),
    "cut Parquet": (FORMS["Parquet"][:-9], "Parquet data is cut short"),
    "a stray byte in UTF-8": (CLEAN.encode() + b"\xff", "line 8: the utf-8 text is damaged"),
    "zero bytes": (CLEAN + "\0\0", "line 8: .* binary"),
}


@pytest.mark.parametrize("fault", REFUSALS)
def test_each_fault_is_named(fault):
    content, message = REFUSALS[fault]
    with pytest.raises(InputError, match=f"^t.txt.*{message}"):
        study(content)


def test_an_iid_in_two_families_needs_its_fid():
    ids, rows = ["A", "A", "B"], [["F1", "A", "5"], ["F0", "A", "4"], ["F2", "B", "6"]]
    assert study(lay_out(rows), ids).y.tolist() == [4, 5, 6]
    with pytest.raises(InputError, match="line 2: IID 'A' is in families F0, F1"):
        study(lay_out([row[1:] for row in rows], HEADER[1:]), ids)


def test_row_numbers_are_not_taken_for_numeric_ids():
    rows = [["1", "3", "30"], ["2", "1", "10"], ["3", "2", "20"]]
    for header in (["IID", "y"], ["mouse", "y"], ['""', "mouse", "y"]):
        assert study(lay_out(rows, header), ["1", "2", "3"]).y.tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("cells", "family", "expected"),
    [
        ("0 1 1 0 -9 1", None, [0, 1, 1, 0, 1]),
        ("1 2 2 1 1 2", None, [0, 1, 1, 0, 0, 1]),
        ("1 2 0 -9 1 2", None, [0, 1, 0, 1]),
        ("1 2 0 -9 1 2", "gaussian", [1, 2, 0, 1, 2]),
    ],
)
def test_case_control_codings(cells, family, expected):
    read = study(
        lay_out([[*row[:2], cell] for row, cell in zip(ROWS, cells.split(), strict=True)]),
        pheno="t.txt",
        family=family,
    )
    assert (read.y.tolist(), read.family) == (expected, family or "binomial")


@pytest.mark.parametrize(
    "content",
    [
        "F0 007\nF5 7\nF3 S#1\n",
        "7\n007\nS#1",
        "#IID\n7\n007\nS#1\n",
        "sample,\n7,\n007,\nS#1,\n",
        "Controls\n7\n007\nS#1\n",
    ],
)
def test_sample_lists(content):
    assert study(content, keep="t.txt").rows.tolist() == [0, 3, 5]
    assert study(content, remove="t.txt").rows.tolist() == [1, 2, 4]


def test_an_empty_remove_list_removes_no_one():
    assert len(study("#FID\tIID\n", remove="t.txt").rows) == 6


@pytest.mark.parametrize(
    "content",
    [
        "rs1\nrs3;x\n",
        "\ufeffSNP\r\nrs1\r\nrs3;x\r\n",
        "rs1 rs3;x",
        "rs1,rs3;x\n",
        "1\trs1\t0\t5\tA\tG\n1\trs3;x\t0\t6\tA\tG\n",
    ],
)
def test_snp_lists(content):
    ids = np.array(["rs1", "5", "rs3;x", "."], object)
    assert listed_variants(Source("s", content.encode()), ids, False).tolist() == [
        True,
        False,
        True,
        False,
    ]


def test_limits(monkeypatch):
    monkeypatch.setattr(text, "MAX_TABLE_BYTES", 20 << 20)
    with pytest.raises(InputError, match="limit of 20 MiB once decompressed"):
        study(gzip.compress(b"a\tb\n" * (6 << 20), 1))
    with pytest.raises(InputError, match="line is longer than the limit of 16 MiB"):
        study(b"a" * (18 << 20))


@pytest.mark.slow
@settings(max_examples=1500)
@given(
    form=st.sampled_from(sorted(FORMS)),
    edits=st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 9),
            st.binary(max_size=3) | st.sampled_from([b"\t", b"\n", b'"', b",", b"#", b" "]),
        ),
        min_size=1,
        max_size=4,
    ),
    option=st.sampled_from(["pheno", "covar", "keep"]),
)
def test_a_mangled_table_is_read_or_refused_cleanly(form, edits, option):
    content = bytearray(FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form])
    for share, dropped, added in edits:
        at = int(share * len(content))
        content[at : at + dropped] = added
    try:
        outcome = bool(np.isfinite(study(bytes(content), **{option: "t.txt"}).y).all())
    except InputError as error:
        outcome = str(error).startswith(("t.txt", "c.fam"))
    assert outcome
