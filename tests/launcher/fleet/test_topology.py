import json
from pathlib import Path

import pytest

from launcher.fleet.topology import build_topology, load_topology
from node.errors import UserError
from tests.support.processes import run
from tests.support.shared import shared


def build(*nodes, **mesh):
    return build_topology({"mesh": mesh, "node": list(nodes)}, Path("mesh.toml"))


def test_the_triangle_example_has_its_stated_value():
    found = json.loads(run("rcf", shared("examples/triangle.toml"), "--json").stdout)
    assert (round(found["r_cf"], 6), found["total_mw"]) == (0.505897, 190)
    assert [node["name"] for node in found["nodes"]] == ["north", "south", "east"]


def test_a_generated_topology_keeps_the_value_and_suits_its_diameter(tmp_path):
    file = tmp_path / "grid.toml"
    assert run("topology", "ieee118", "-o", file, "--set", "tick=0.5").returncode == 0
    topology = load_topology(file)
    assert (topology.graph.diameter, len(topology.graph.links()), topology.mesh.tick) == (
        14,
        179,
        0.5,
    )
    assert topology.mesh.settle > 3 * 14
    assert not list(topology.warnings())
    assert "0.743517" in run("rcf", file).stdout


def test_a_link_listed_at_one_end_works_both_ways():
    topology = build({"name": "a", "neighbors": ["b"]}, {"name": "b"})
    assert topology.node_config(1, ["h:1", "h:2"])["neighbours"] == ["h:1"]


def test_names_can_be_in_any_script_and_either_unicode_form():
    topology = build({"name": "दिल्ली", "neighbours": ["Ko\u0308ln"]}, {"name": "Köln"})
    assert topology.graph.links() == [(0, 1)]


def test_a_disconnected_topology_is_warned_about():
    topology = build({"name": "a", "neighbours": ["b"]}, {"name": "b"}, {"name": "c"})
    assert "c cannot reach a" in next(topology.warnings())


@pytest.mark.parametrize(
    ("nodes", "mesh", "message"),
    [
        ([{"name": "a", "neighbours": ["x"]}], {}, "no other node is named 'x'"),
        ([{"name": "a"}, {"name": "A"}], {}, "two nodes are named"),
        ([{"name": "../a"}], {}, "cannot be a name"),
        ([{"name": "<b>x</b>"}], {}, "cannot be a name"),
        ([{"name": "a"}], {"sampels": 5}, "mesh.sampels: unknown key; did you mean samples"),
        ([{"name": "a"}], {"samples": 10**9}, "mesh.samples: must be less than or equal to 30000"),
        ([{"name": "a"}], {"round": 2}, "make round longer"),
        ([{"name": "a", "lines": [{"id": "x"}]}], {}, r"node\['a'\].lines\['x'\].flow_mw: is req"),
    ],
)
def test_mistakes_name_the_file_and_the_field(nodes, mesh, message):
    with pytest.raises(UserError, match=f"mesh.toml: .*{message}"):
        build(*nodes, **mesh)


@pytest.mark.parametrize(
    "arguments",
    [
        ["rcf", "ieee119"],
        ["rcf", "ieee14", "--set", "log_base=1"],
        ["node", "absent.toml"],
        ["up", "notes.txt"],
        ["status", "."],
        ["status", "absent.sock"],
        ["measure", "notes.txt"],
        ["keygen", "notes.txt"],
        ["topology", "ieee14", "-o", "notes.txt"],
        ["topology", "ieee14", "-o", "absent/grid.toml"],
    ],
)
def test_a_mistake_gets_one_message_and_loses_nothing(tmp_path, arguments):
    (tmp_path / "notes.txt").write_text("my notes")
    done = run(*arguments, cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.startswith("error: ")
    assert done.stderr.count("\n") == 1
    assert (tmp_path / "notes.txt").read_text() == "my notes"
