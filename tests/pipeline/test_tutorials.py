"""Each tutorial's commands run, and find what its text says."""

import re
from pathlib import Path

import pytest
from running import EXAMPLE, ROOT, whinter


@pytest.mark.slow
@pytest.mark.parametrize("name", ["human", "cross", "breeding"])
def test_a_tutorial_gets_its_result(name):
    text = (ROOT / "docs" / "tutorials" / f"{name}.md").read_text()
    Path("example_data").symlink_to(EXAMPLE)
    blocks = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).replace("\\\n", "")
    logs = "".join(whinter(line.removeprefix("whinter ")).err for line in blocks.splitlines())
    promised = set(re.findall(r"`((?:sim|D\d)[\w*]*\d)`", text))
    assert promised
    assert promised <= set(re.findall(r"([\w*]+) \([^()]*adjusted p", logs))
    for path in re.findall(r"`([\w/.]+\.(?:html|tsv))`", text):
        assert Path(path).exists()


def test_every_link_in_the_docs_leads_somewhere():
    for page in (ROOT / "README.md", EXAMPLE / "README.md", *ROOT.glob("docs/**/*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
            slugs = [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings]
            assert not anchor or anchor in slugs, f"{page.name}: {target}#{anchor}"
