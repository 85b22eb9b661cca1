import base64
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from cohorts import make_families
from running import refused, table, whinter

from whinter_cli.report import pairs
from whinter_cli.report.genome import GenomeAxis


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.text = set(), {}, []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        attrs = dict(attrs)
        assert "href" not in attrs
        if "src" in attrs:
            self.images[attrs["alt"].split()[0]] = base64.b64decode(
                attrs["src"].removeprefix("data:image/png;base64,")
            )

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.slow
@pytest.mark.parametrize("table_format", ["tsv", "parquet"])
def test_the_page_is_complete_self_contained_and_inert(cohort, table_format):
    cohort.relabelled(lambda _, row: (f"$\\x{row[0]}$", f"=<script>{row[1]}", *row[2:])).write("c")
    cohort.write_table("t.tsv", **{"<b>y</b>": cohort.y})
    whinter(f"fit --bed c --pheno t.tsv --max-terms 10 --format {table_format} --out m")
    whinter("report --model m")
    page = Page("m/report.html")
    assert [name for name in page.images if name != "Genotypes"] == [
        "Manhattan",
        "Map",
        "QQ",
        "Coefficient",
        "Validation",
        "Principal",
    ]
    assert all(image.startswith(b"\x89PNG") for image in page.images.values())
    assert not page.tags & {"link", "b"}
    assert Path("m/report.html").read_text().count("<script") == 1
    assert {
        "=<script>rs0",
        "whinter: <b>y</b>",
        "removed: MAF below 0.05 (--maf)",
        str(len(cohort.kept())),
    } <= set(page.text)
    refused("report --model m", "--force")


def test_a_shared_unvalidated_model(cohort):
    cohort.write("c")
    whinter("fit --bed c --chr 1 --cv 0 --max-terms 5 --no-evidence --out m")
    Path("m/samples.tsv").unlink()
    whinter("report --model m --out r.html")
    assert list(Page("r.html").images) == ["Map", "Coefficient"]


def test_an_empty_model(cohort):
    cohort.write("c").write_table("t.tsv", y=cohort.y[::-1])
    whinter("fit --bed c --pheno t.tsv --pcs 0 --select 1se --max-terms 10 --out m")
    whinter("report --model m")
    assert table("m/support.tsv") == []
    assert any("The empty model wins" in text for text in Page("m/report.html").text)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["epistasis", "fit --tune"])
def test_the_findings_come_first_and_each_interaction_is_drawn(command):
    cohort = make_families(300, 2, 40, seed=1, share=0.2, effect=1.8).write("c")
    whinter(f"{command} --bed c --pcs 0 --out m")
    whinter("report --model m")
    page = Page("m/report.html")
    assert list(page.images)[:4] == ["Manhattan", "Map", "QQ", "Genotypes"]
    after = page.text[page.text.index("Findings") :]
    assert any(text.startswith("1 interaction: rs0*rs20") for text in after[:11])
    for row in table("m/genotype_means.tsv"):
        cell = (cohort.minor_counts()[:, [0, 20]] == [int(row["count1"]), int(row["count2"])]).all(
            axis=1
        )
        assert int(row["n"]) == cell.sum()
        assert cell.sum() < 3 or float(row["mean"]) == pytest.approx(cohort.y[cell].mean())


def test_a_search_maps_its_findings_and_few_other_pairs(monkeypatch):
    make_families(300, 2, 40, seed=1, share=0.2, effect=1.8).write("c")
    whinter("epistasis --bed c --pcs 0 --encoding any --fdr 0.05 --out m")
    mapped, draw = [], pairs.pair_map
    monkeypatch.setattr(pairs, "pair_map", lambda *own: mapped.append(own[0]) or draw(*own))
    whinter("report --model m")
    rows, text = table("m/pairs.tsv"), Page("m/report.html").text
    assert len(rows) > 500
    assert mapped[0]["verdict"][0] == "interaction"
    assert len(mapped[0]["verdict"]) == 21
    assert {"pattern", "q", "variance", "neglog10 p", "dominant by dominant"} <= set(text)
    assert f"pairs {float(rows[0]['variance']):.1%}" in text


def test_a_pair_that_fails_to_replicate_is_drawn():
    make_families(300, 2, 40, seed=1, share=0.2, effect=0).write("c")
    Path("list.txt").write_text("rs0 rs20\n")
    whinter("epistasis --bed c --pcs 0 --pairs list.txt --out m")
    whinter("report --model m")
    captions = Page("m/report.html").text
    assert any(
        re.match(r"Genotypes of rs0 \(1:.* and rs20 .*: no evidence", own) for own in captions
    )


@pytest.mark.parametrize("mapped", [[], [{"chrom": "1", "first": 100, "last": 9_000_000}]])
def test_snps_with_no_map_are_spread_in_the_order_of_the_file(mapped):
    snps = {"chrom": ["0"] * 4, "pos": [0] * 4, "index": [10, 11, 12, 13]}
    genome = GenomeAxis([*mapped, {"chrom": "0", "first": 0, "last": 0}], snps)
    start, end = genome.edges[-2:]
    assert (genome.places(snps) - start) / (end - start) == pytest.approx(np.arange(1, 8, 2) / 8)
    assert end - start >= np.ptp(genome.edges) / 2


@pytest.mark.slow
def test_the_methods_paragraph_follows_the_options():
    make_families(200, 1, 20, seed=1).write("c")
    expected = {
        "epistasis --encoding any": "the loci and a polygenic random effect. Each pair was tried",
        "epistasis --no-mixed": "adjusted for the loci. Both SNPs had the dominant coding.",
        "gxe --polygenic": "product with a cross-fitted polygenic score",
        "fit --tune --cv 2 --no-evidence": "The kind of model was chosen among several",
    }
    for number, (line, phrase) in enumerate(expected.items()):
        whinter(f"{line} --bed c --pcs 0 --out o{number}")
        whinter(f"report --model o{number}")
        assert phrase in Path(f"o{number}/report.html").read_text()
