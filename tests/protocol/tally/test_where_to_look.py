"""Stress and names, as the tally carries them."""

import pytest

from launcher.bench.tally import seconds_until
from launcher.sim import meshes
from protocol.errors import BadFrame
from protocol.link.fields import NAME_BYTES, as_name
from protocol.metric import Contribution, Line, contribution_of, max_loading, stress
from protocol.tally.totals import MAX_ABSENT, parse_pointers


def ring(size):
    """Node i sends 10 (i + 1) MW on a line rated 100."""
    load = [contribution_of([Line(f"line{i + 1}", 10 * (i + 1), 100)]) for i in range(size)]
    return meshes.Mesh("ring", meshes.ring(size), tuple(load))


def running(mesh, loss=0):
    network = mesh.network(1, estimator="tally")
    network.links.loss = loss
    network.start_all()
    all_show(network, "nodes", len(mesh.graph))
    return network


def all_show(network, key, wanted):
    def shown():
        return [getattr(e.result.estimate, key) if e.result else ... for e in network.engines()]

    seconds_until(network, lambda: all(each == wanted for each in shown()))
    assert shown() == [wanted] * len(network.engines())


@pytest.mark.parametrize("loss", [0, 0.3])
def test_every_node_has_the_central_stress(loss):
    mesh = meshes.from_case("ieee30")
    network = running(mesh, loss)
    all_show(network, "stress", pytest.approx(stress(mesh.contributions), rel=1e-9))
    all_show(network, "max_loading", max_loading(mesh.contributions))


def test_stress_is_unknown_if_any_reading_comes_without_its_lines():
    network = running(ring(4))
    network.change(1, Contribution(10, 1))
    all_show(network, "stress", None)


def test_the_three_most_loaded_lines_of_nodes_that_disclose():
    network = running(ring(6))
    lines = [(f"bus{i}", f"line{i}", i / 10) for i in (6, 5, 4, 3)]
    all_show(network, "most_loaded", tuple(lines[:3]))
    network.hosts[5].engine.disclose(None)
    all_show(network, "most_loaded", tuple(lines[1:]))
    all_show(network, "max_loading", 0.6)


@pytest.mark.parametrize("loss", [0, 0.3])
def test_absent_nodes_are_named_until_they_are_back(loss):
    network = running(ring(8), loss)
    network.run(3)
    network.crash(2)
    network.change(5, None)
    all_show(network, "absent", (("bus3", "silent"), ("bus6", "no reading")))
    network.start(2)
    network.change(5, Contribution())
    all_show(network, "absent", ())


def test_a_link_that_is_down_names_neither_of_its_ends():
    network = running(meshes.from_case("ieee14"))
    network.run(3)
    network.links.cut = {(1, 2), (2, 1)}
    network.run(8)
    all_show(network, "absent", ())
    network.crash(11)
    all_show(network, "absent", (("bus12", "silent"),))


def test_a_node_that_stops_disclosing_is_not_named_by_its_neighbours():
    network = running(ring(4))
    network.hosts[2].engine.disclose(None)
    network.run(40)
    network.crash(2)
    all_show(network, "nodes", 3)
    all_show(network, "absent", ())


def test_the_list_of_absent_nodes_is_bounded():
    network = running(ring(16))
    for node in range(14):
        network.change(node, None)
    all_show(network, "nodes", 2)
    assert len(network.hosts[0].engine.result.estimate.absent) == MAX_ABSENT


@pytest.mark.parametrize("name", ["a\nb", "\x1b[2J", "\u202ex", "x" * 65, b"x", None])
def test_a_name_that_is_not_plain_text_is_refused(name):
    with pytest.raises(BadFrame):
        parse_pointers(((1, "a", name),), (), b"")


@pytest.mark.parametrize("text", ["a\nb", "\ud800", "Линия " * 30 + "2", "x" * 200 + "2"])
def test_whatever_a_line_is_called_we_send_what_others_accept(text):
    name = as_name(text)
    assert parse_pointers(((1, "a", name),), (), b"").lines[0][2] == name
    assert len(text) < NAME_BYTES or name.endswith("2")
