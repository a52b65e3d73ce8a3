"""Engines of release 0.2.0 and of today in one tally, against that release's alone."""

from types import SimpleNamespace
from unittest.mock import patch

import pytest

from launcher.bench.surveys import survey_from
from launcher.sim import meshes
from launcher.sim.network import Network
from protocol.events import Dropped, Settled
from protocol.health import is_healthy
from tests.support import release
from tests.support.virtual import record

ALL = set(range(14))
MIXES = {"half old": set(range(0, 14, 2)), "the hub old": {3}, "the leaf old": {7}}


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return release.load(release.unpack(tmp_path_factory.mktemp("release"), release.RELEASE_0_2))


def mixed(released, old):
    mesh = meshes.braced(meshes.from_case("ieee14"))
    network = mesh.fleet(1, estimator="tally")

    def old_engine(*arguments):
        engine = released.Engine(*arguments)
        engine.identify = engine.share_flows = lambda *_: None
        engine.ends = SimpleNamespace(follow=lambda *_: None)
        return engine

    def start(index, phase=0.0):
        if index not in old:
            return Network.start(network, index, phase)
        with patch("launcher.sim.network.Engine", old_engine):
            return Network.start(network, index, phase)

    def through_meters(host, engine, lines, meters):
        if host.index not in old:
            return Network._through_meters(network, host, engine, lines, meters)
        return SimpleNamespace(lines=meters.read(host.station, lines), taken_at=network.now)

    network.start, network._through_meters = start, through_meters
    network.start_all()
    return network


def course(network):
    """What each stage leaves the nodes with: their counts and values, and the longest wait."""
    results, drops, stages = record(network, Settled), record(network, Dropped), []
    for act in (
        lambda: None,
        lambda: network.world.surge([0], 0.5),
        lambda: network.links.cut.update({(6, 7), (7, 6)}),  # the leaf's only line
        lambda: network.crash(9),
        lambda: network.start(9),
    ):
        act()
        network.run(6)
        shown = {(x.result.estimate.nodes, x.result.estimate.r_cf) for x in network.engines()}
        stages.append(shown)
    assert {event.reason for _, _, event in drops} <= {"stale", "greeting_limit"}
    return stages, len(results), max(event.estimate.nodes for _, _, event in results)


@pytest.mark.parametrize("old", MIXES.values(), ids=MIXES)
def test_a_mixed_mesh_shows_what_the_release_alone_would(released, old):
    stages, results, most = course(mixed(released, old))
    their_stages, their_results, _ = course(mixed(released, ALL))
    assert stages == their_stages
    assert results >= 0.95 * their_results
    assert most == 14


def test_the_last_old_node_is_stood_in_for_once_it_is_gone(released):
    network = mixed(released, {3})
    network.run(6)
    network.crash(3)
    network.run(5)
    assert all(is_healthy(x) and x.result.estimate.stood_in == 1 for x in network.engines())


def test_new_ends_still_doubt_a_dispute_that_old_nodes_do_not_pass_on(released):
    network = mixed(released, ALL - {0, 1})
    network.meters.flaws[0, "1-2"] = "wrong_sign"
    network.run(18)
    assert not is_healthy(network.hosts[0].engine)
    assert network.hosts[1].engine.result.estimate.doubts.disputed[0].line == "1-2"


def test_a_survey_goes_round_an_old_node_and_sends_it_nothing(released):
    network = mixed(released, {6})
    network.run(6)
    drops = record(network, Dropped)
    survey, took = survey_from(network, 0)
    assert (survey.nodes, drops) == (13, [])
    assert took < 0.5
