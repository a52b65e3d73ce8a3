"""Engines of the release and of today in one virtual mesh, against the release's alone."""

from dataclasses import replace
from functools import cache
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pytest

from launcher.sim import meshes
from launcher.sim.network import Network
from launcher.sim.world import SimulatedGrid
from node.sources.base.points import SourcePolicy
from protocol.engine import Engine
from protocol.events import Dropped, Settled
from protocol.metric import Contribution
from protocol.settings import Settings
from tests.support import release
from tests.support.virtual import record

SIZE = 14
ALL, EVERY_OTHER, ONE = set(range(SIZE)), set(range(0, SIZE, 2)), {7}
MIXES = pytest.mark.parametrize("old", [EVERY_OTHER, ONE], ids=["half old", "one old"])


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return release.load(release.unpack(tmp_path_factory.mktemp("release")))


class Mixed(Network):
    def __init__(self, released, old, estimator="census", seed=1, round=900):
        mesh = meshes.from_case("ieee14")
        settings = Settings(SIZE, estimator=estimator, samples=100, settle=48, round=round)
        super().__init__(mesh.graph, mesh.contributions, settings, seed)
        self.world = SimulatedGrid(mesh.contributions, settings, mesh.case, seed)
        self.released, self.old = released, set(old)
        self.results = record(self, Settled)
        self.start_all()

    def start(self, index, phase=0.0):
        if index not in self.old:
            return super().start(index, phase)
        with patch("launcher.sim.network.Engine", self.released.Engine):
            super().start(index, phase)
        engine = self.hosts[index].engine
        engine.offer = lambda contribution, _: type(engine).offer(engine, contribution)
        self.hosts[index].sampling._filter = self.released.ChangeFilter(
            SourcePolicy(), self.settings
        )
        return None

    def ticks_until_all_publish(self, nodes=None):
        since = self.now

        def done():
            results = [each.result for each in self.engines()]
            fresh = all(each and each.at > since for each in results)
            return fresh and (not nodes or all(each.estimate.nodes == nodes for each in results))

        return self.run_until(done, 1000)


@pytest.mark.slow
@MIXES
@pytest.mark.parametrize("estimator", ["sums", "census"])
def test_changes_and_crashes_are_published_no_later(released, old, estimator):
    def times(old):
        network, found = Mixed(released, old, estimator), []
        found.append(network.ticks_until_all_publish())
        network.change(3, Contribution(500, 2))
        found.append(network.ticks_until_all_publish())
        network.crash(1)
        return [*found, network.ticks_until_all_publish()]

    for mixed, before in zip(times(old), times(ALL), strict=True):
        assert mixed <= before + 5  # the dice differ


@pytest.mark.slow
@MIXES
@pytest.mark.parametrize("restarted", [7, 3], ids=["an old node", "a new node"])
@pytest.mark.parametrize("at", [20, 310, 400])
def test_no_restart_is_counted_twice(released, old, restarted, at):
    network = Mixed(released, old | {7}, round=300)
    network.run(at)
    network.start(restarted)
    assert network.ticks_until_all_publish(SIZE) < 300
    assert {event.estimate.nodes for _, _, event in network.results} == {SIZE}


@pytest.mark.slow
@MIXES
def test_a_moving_grid_gets_results_at_least_as_often(released, old):
    def longest_gap(old):
        network = Mixed(released, old)
        network.world.wander = 0.1
        network.run(700)
        return max(
            later - earlier
            for node in range(SIZE)
            for earlier, later in pairwise(
                [0, *(at for index, at, _ in network.results if index == node), network.now]
            )
        )

    released_alone = longest_gap(ALL)
    assert released_alone > 150  # it misses the bound that today's engine meets
    assert longest_gap(old) <= released_alone


def test_the_release_and_the_tally_refuse_each_other_by_name(released):
    network = Mixed(released, ALL)
    drops = record(network, Dropped)
    network.settings = replace(network.settings, estimator="tally")
    network.join(Contribution(5, 1), knows=[0])
    network.run(25)
    assert {(node, e.detail) for node, _, e in drops if e.reason == "mismatch"} == {
        (0, "estimator is 'census' here and 'tally' there"),
        (SIZE, "estimator is 'tally' here and 'census' there"),
    }
    assert network.hosts[SIZE].engine.result is None


def test_the_release_refuses_a_node_with_a_floor_that_it_does_not_know(released):
    network = Mixed(released, ALL)
    network.old -= ONE
    network.settings = replace(network.settings, min_flow_fraction=0.01)
    drops = record(network, Dropped)
    network.start(7)
    network.run(60)
    assert not any(each.answering for each in network.hosts[7].engine.neighbours)
    assert {node for node, _, drop in drops if "min_flow_fraction 0.01" in drop.detail} == {6, 7}


@pytest.mark.slow
def test_an_upgrade_shows_no_partial_result_and_skips_no_step(released):
    network = Mixed(released, ALL, round=5000)
    network.ticks_until_all_publish()
    for node in range(SIZE):
        network.leave(node)
        network.run(2)
        network.old.remove(node)
        network.start(node)
        assert network.ticks_until_all_publish() < 90
    assert {(event.round, event.estimate.nodes) for _, _, event in network.results} == {(0, SIZE)}


def test_new_nodes_play_the_step_that_old_ones_take_from_the_round(released):
    network = Mixed(released, set())
    network.run(100)
    network.crash(7)
    network.run(150)
    assert {(each.firefly.round, each.firefly.step) for each in network.engines()} == {(1, 0)}
    network.old.add(7)
    network.start(7)
    assert network.ticks_until_all_publish(SIZE) < 150
    new = [host.engine.firefly for host in network.hosts if host.index != 7]
    assert {each.step for each in new} == {network.hosts[7].engine.firefly.round}


LATER = {
    "0.2.0": (release.RELEASE_0_2, "protocol.gossip"),
    "0.3.0": (release.RELEASE_0_3, "protocol.gossip.gossip"),
    "0.4.0": (release.RELEASE_0_4, "protocol.gossip.gossip"),
}


@pytest.fixture(scope="module")
def later(tmp_path_factory):
    @cache
    def engine_of(version):
        commit, lazy = LATER[version]
        return release.load(release.unpack(tmp_path_factory.mktemp("later"), commit), lazy).Engine

    return engine_of


def course(engine, old, estimator, seed=1, **settings):
    """Ticks until all agree after a start, a trip, a crash and a restart; and the bytes sent."""
    network = meshes.from_case("ieee14").metered_network(
        seed, estimator=estimator, samples=100, **settings
    )
    network.policy = SourcePolicy(poll=5)

    def start(index):
        with patch("launcher.sim.network.Engine", engine if index in old else Engine):
            network.start(index)

    def ticks_after(event):
        since = network.now
        event()

        def have_agreed():
            engines = network.engines()
            if any(not x.method.settled or x.method.awaiting_round for x in engines):
                return False
            shown = {(x.result.estimate.r_cf, x.result.estimate.nodes) for x in engines}
            return len(shown) == 1 and all(x.result.at > since for x in engines)

        ticks = network.run_until(have_agreed, 300)
        network.run(30)
        return ticks

    events = (
        lambda: list(map(start, range(SIZE))),
        network.world.trip,
        lambda: network.crash(1),
        lambda: start(1),
    )
    return [ticks_after(each) for each in events], [each.sent_bytes for each in network.hosts]


@pytest.mark.slow
@pytest.mark.parametrize("version", LATER)
@pytest.mark.parametrize("estimator", ["sums", "census"])
def test_brisk_nodes_agree_with_each_later_release_no_more_slowly(later, version, estimator):
    def mean_ticks(old):
        runs = (course(later(version), old, estimator, seed)[0] for seed in range(3))
        return np.mean(list(runs), axis=0)

    alone = mean_ticks(ALL)
    for old in (EVERY_OTHER, ONE):
        assert (mean_ticks(old) <= alone + 2).all()  # the dice differ


@pytest.mark.parametrize("estimator", ["sums", "census"])
def test_with_no_budget_a_node_sends_what_it_did_before_there_was_one(later, estimator):
    runs = [course(later("0.4.0"), old, estimator, speed_budget=0) for old in (ALL, set())]
    assert runs[0] == runs[1]
