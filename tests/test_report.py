import base64
from html.parser import HTMLParser
from pathlib import Path

import pytest
from running import refused, table, whinter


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


@pytest.mark.parametrize("table_format", ["tsv", "parquet"])
def test_the_page_is_complete_self_contained_and_inert(cohort, table_format):
    cohort.relabelled(lambda _, row: (f"$\\x{row[0]}$", f"=<script>{row[1]}", *row[2:])).write("c")
    cohort.write_table("t.tsv", **{"<b>y</b>": cohort.y})
    whinter(f"fit --bed c --pheno t.tsv --max-terms 10 --format {table_format} --out m")
    whinter("report --model m")
    page = Page("m/report.html")
    assert list(page.images) == ["Coefficient", "Validation", "Map", "Principal"]
    assert all(image.startswith(b"\x89PNG") for image in page.images.values())
    assert not page.tags & {"script", "link", "b"}
    assert {
        "=<script>rs0",
        "whinter: <b>y</b>",
        "removed: MAF below 0.05 (--maf)",
        str(len(cohort.kept())),
    } <= set(page.text)
    refused("report --model m", "--force")


def test_a_shared_unvalidated_model(cohort):
    cohort.write("c")
    whinter("fit --bed c --chr 1 --cv 0 --max-terms 5 --out m")
    Path("m/samples.tsv").unlink()
    whinter("report --model m --out r.html")
    assert list(Page("r.html").images) == ["Coefficient", "Map"]


def test_an_empty_model(cohort):
    cohort.write("c").write_table("t.tsv", y=cohort.y[::-1])
    whinter("fit --bed c --pheno t.tsv --pcs 0 --select 1se --max-terms 10 --out m")
    whinter("report --model m")
    assert table("m/support.tsv") == []
    assert any("The empty model wins" in text for text in Page("m/report.html").text)
