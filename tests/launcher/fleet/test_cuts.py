import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from launcher.fleet.cuts import bracing_links, cut_vertices
from launcher.fleet.graph import Graph
from launcher.fleet.topology import load_topology
from launcher.sim import meshes
from tests.support.processes import run
from tests.support.virtual import path

LINKS = st.sets(
    st.tuples(st.integers(0, 11), st.integers(0, 11)).filter(lambda x: x[0] < x[1]), max_size=18
)


def by_trying_each(graph):
    def parts_without(node):
        links = [link for link in graph.links() if node not in link]
        return len(Graph.from_links(len(graph), links).components()) - 1

    return [node for node in range(len(graph)) if parts_without(node) > len(graph.components())]


@given(LINKS)
def test_cut_vertices_are_found_and_the_added_links_remove_them(links):
    graph = Graph.from_links(12, links)
    assert cut_vertices(graph) == by_trying_each(graph)
    added = bracing_links(graph)
    assert not by_trying_each(Graph.from_links(12, [*links, *added]))
    assert not {tuple(sorted(link)) for link in added} & links


def test_as_few_links_as_can_be():
    assert len(bracing_links(path(9))) == 1
    assert len(bracing_links(meshes.star(9))) == 7
    # Its 8 dead ends need 4.
    assert len(bracing_links(meshes.from_case("ieee118").graph)) == 4


@pytest.mark.slow
def test_topology_and_deploy_name_them_and_add_the_links(lab):
    file = lab.folder / "grid.toml"
    assert "would split the mesh: bus7;" in run("topology", "ieee14", "-o", file).stderr
    assert "added 1 link" in run("topology", "ieee14", "-o", file, "--add-links").stderr
    assert cut_vertices(load_topology(file).graph) == []

    nodes = [{"name": name, "address": f"{name}.test:47", "neighbours": ["b"]} for name in "ac"]
    site = lab.write("site.toml", {"node": [*nodes, {"name": "b", "address": "b.test:47"}]})
    assert "would split the mesh: b;" in run("deploy", site, "-o", lab.folder).stderr
    lab.write("inventory.yml", "mine")
    assert (
        "inventory.yml: not written" in run("deploy", site, "-o", lab.folder, "--add-links").stderr
    )
    assert tomllib.loads((lab.folder / "a.toml").read_text())["neighbours"] == [
        "c.test:47",
        "b.test:47",
    ]
    assert (lab.folder / "inventory.yml").read_text() == "mine"
