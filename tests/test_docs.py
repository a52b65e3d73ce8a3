"""The manual's links lead somewhere, and its examples of configs are valid."""

import re
import tomllib

import pytest

from launcher.fleet.topology import TopologyNode
from node.config.node import NodeConfig
from node.schema.files import validate
from tests.support.shared import ROOT

PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@PAGES
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_examples_of_configs():
    text = "".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))
    examples = list(map(tomllib.loads, re.findall(r"```toml\n(.*?)```", text, re.DOTALL)))
    for example in examples:
        model = NodeConfig if "mesh" in example else TopologyNode
        assert validate(model, {"name": "a"} | example.get("node", [example])[0], ROOT / "a.toml")
    assert len(examples) > 10


def test_the_example_of_embedding_prints_what_it_says(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S)
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]
