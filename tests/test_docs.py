"""The manual's links lead somewhere, its examples work, and its tables match the types."""

import re
import tomllib
from typing import get_args, get_type_hints, is_typeddict

import pytest

import gridfly
from launcher.fleet.topology import TopologyNode
from launcher.lookahead.forecaster import SurveyAnalysis
from launcher.lookahead.line_ends import ends_of, format_ends
from node.config.node import NodeConfig
from node.outputs.status_keys import LookaheadStatus, LookoutStatus, Status
from node.schema.files import validate
from tests.support.processes import status, wait_for
from tests.support.shared import ROOT

PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
)
MANUAL = "".join(page.read_text() for page in sorted(ROOT.glob("docs/**/*.md")))
EXAMPLES = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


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
    examples = list(map(tomllib.loads, re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)))
    for example in examples:
        model = NodeConfig if "mesh" in example else TopologyNode
        assert validate(model, {"name": "a"} | example.get("node", [example])[0], ROOT / "a.toml")
    assert len(examples) > 10


def keys_of(kind):
    """Those of a TypedDict, and of all that it holds."""
    found = set(get_type_hints(kind)) if is_typeddict(kind) else set()
    inner = get_type_hints(kind).values() if is_typeddict(kind) else get_args(kind)
    return found.union(*map(keys_of, inner))


def table_of(page, heading):
    """The names in the first column of the first table under that heading."""
    section = (ROOT / "docs" / page).read_text().partition(f"## {heading}\n")[2]
    rows = re.search(r"(?:^\|.*\n)+", section, re.MULTILINE)[0].splitlines()
    return {x for row in rows for x in re.findall(r"`(\w+)`", row.split("|")[1])}


def named_on(page):
    return set(re.findall(r"`(\w+)`", (ROOT / "docs" / page).read_text()))


def test_the_table_of_status_keys_is_the_typed_status():
    assert table_of("outputs.md", "The status socket") == set(get_type_hints(Status))
    assert keys_of(Status) <= set().union(
        *map(named_on, ("outputs.md", "lookahead.md", "events.md"))
    )


def test_the_table_of_a_verdicts_keys_is_the_typed_verdict():
    assert table_of("lookahead.md", "What it says") == set(get_type_hints(LookaheadStatus))
    assert keys_of(SurveyAnalysis) | keys_of(LookoutStatus) <= named_on("lookahead.md")


def test_the_page_of_the_api_lists_all_of_it():
    text = (ROOT / "docs/api.md").read_text()
    rows = re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)
    listed = {name for row in rows for name in re.findall(r"`(\w+)`", row)}
    assert listed | {"UserError"} == set(gridfly.__all__)


@pytest.mark.parametrize("code", EXAMPLES, ids=lambda code: code.split()[-1])
def test_an_example_prints_what_it_says(code, lab, monkeypatch, capsys):
    monkeypatch.chdir(lab.folder)
    if "mesh/quay.sock" in code:
        lab.gridfly("up", ROOT / "deploy/examples/local.toml", "--dir", "mesh")
        wait_for(lambda: (status("mesh/quay.sock") or {}).get("healthy"))
    if "survey.csv" in code:
        grid = gridfly.load_grid("ieee39")
        ends = ends_of(grid.names, grid.lines_by_bus(grid.base_flows))
        (lab.folder / "survey.csv").write_text(format_ends(ends))
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]
    assert not re.search(r"(from|import) (protocol|node|launcher)", code)
