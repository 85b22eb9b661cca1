from pathlib import Path

import numpy as np

from whinter_cli.io.results import output_tables


def test_a_long_table_reads_back_as_a_short_one_does(monkeypatch):
    columns = {
        "snp": np.array(["rs1", "=a\tb", 'é"'], object),
        "lead": [None, "rs1", None],
        "pos": np.array([1, -9, 2**40]),
        "p": np.array([1e-310, np.nan, 1 / 3]),
        "se": np.array([np.inf, 1.0, -0.1]),
    }
    output_tables.save_table(Path("short.tsv"), columns)
    monkeypatch.setattr(output_tables, "LONG_TABLE", 2)
    output_tables.save_table(Path("long.tsv"), columns)
    short, long = (output_tables.read_table(Path(f"{name}.tsv")) for name in ("short", "long"))
    assert long == short
    assert (long["snp"], long["p"]) == (columns["snp"].tolist(), [1e-310, None, 1 / 3])
