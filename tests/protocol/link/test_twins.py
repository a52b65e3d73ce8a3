"""Two daemons of one station, and nodes that expect different counts."""

from dataclasses import replace

import pytest

from node.outputs.warnings import count_warnings
from protocol.events import Settled
from protocol.health import Doubt, doubt_of, is_healthy
from protocol.link.station import TwinElection
from protocol.tally.wave import OwnShare
from tests.support.fleets import Fleet
from tests.support.virtual import record

PAIRED = pytest.mark.parametrize("paired", [True, False], ids=["far ends", "no far ends"])
ORIGINAL, TWIN = 3, 14


def warnings(fleet, node):
    name = fleet.mesh.stations.names[fleet.network.hosts[node].station]
    return " ".join(count_warnings(fleet.engine(node), name))


@PAIRED
@pytest.mark.parametrize("seed", range(3))
def test_a_twin_is_the_spare_is_named_and_takes_over(paired, seed):
    fleet = Fleet(paired=paired, seed=seed)
    fleet.network.clone(ORIGINAL)
    fleet.run(4)
    assert fleet.holds(fleet.exact, 8)
    assert [host.index for host in fleet.network.hosts if host.engine.twins.spare] == [TWIN]
    assert all("'bus4'" in warnings(fleet, node) for node in range(15))

    fleet.network.crash(ORIGINAL)
    fleet.world.surge([ORIGINAL], 0.2)
    assert fleet.seconds_until(lambda: fleet.exact() and not fleet.results()[0].stood_in) < 6
    assert not fleet.engine(TWIN).twins.spare
    fleet.run(6)
    assert not warnings(fleet, 0)
    fleet.network.start(ORIGINAL)
    fleet.run(5)
    assert fleet.exact()
    assert fleet.engine(ORIGINAL).twins.spare


def test_the_spare_takes_over_when_the_others_source_fails():
    fleet = Fleet(paired=False)
    fleet.network.clone(ORIGINAL)
    fleet.run(6)
    fleet.network.change(ORIGINAL, None)
    fleet.run(22)
    assert fleet.engine(ORIGINAL).twins.spare
    assert {each.nodes for each in fleet.results()} == {14}
    assert fleet.healthy()


@pytest.mark.parametrize("kept", [True, False], ids=["kept", "dropped"])
def test_twins_that_are_not_told_apart_cannot_make_up_for_a_dead_station(monkeypatch, kept):
    monkeypatch.setattr(TwinElection, "rival_of", lambda *_: None)
    if not kept:
        monkeypatch.setattr(OwnShare, "note", lambda *_: None)
    fleet = Fleet(paired=False)
    fleet.network.crash(0)
    fleet.run(5)
    fleet.network.clone(ORIGINAL)
    assert fleet.holds(lambda: fleet.nobody_healthy(), 15) == kept
    fleet.run(1)  # the first such result may still be on its way down
    assert {each.nodes for each in fleet.results()} == {14}


@pytest.mark.parametrize("seed", range(4))
def test_no_result_with_both_twins_is_ever_healthy(seed):
    fleet = Fleet(paired=False, seed=seed)
    fleet.network.links.loss = 0.2
    fleet.network.crash(0)
    fleet.run(10)
    results = record(fleet.network, Settled)
    fleet.network.clone(ORIGINAL)
    assert fleet.holds(fleet.nobody_healthy, 15)
    assert all(x.estimate.nodes < 14 or x.estimate.doubts.doubled for _, _, x in results)


@pytest.mark.parametrize("estimator", ["census", "sums"])
def test_gossip_counts_twins_once(estimator):
    fleet = Fleet("ieee9", False, estimator=estimator, start=False, samples=100, settle=18)
    fleet.network.start_all()
    fleet.network.clone(3)
    assert fleet.network.run_until(lambda: any(map(is_healthy, fleet.network.engines())), 200)
    assert fleet.network.run_until(fleet.healthy, 20)
    (spare,) = (host for host in fleet.network.hosts if host.engine.twins.spare)
    assert "this one is the spare" in warnings(fleet, spare.index)
    assert "twins" in warnings(fleet, 0)
    assert estimator == "sums" or fleet.exact(1e-6)
    fleet.network.crash(3 + 9 - spare.index)
    fleet.run(150)
    assert fleet.healthy()
    assert not spare.engine.twins.spare
    assert estimator == "sums" or fleet.exact(1e-6)


def test_nodes_that_expect_another_count_say_so_and_stay_in_the_mesh():
    fleet = Fleet()
    odd = fleet.engine(7)
    odd.settings = replace(odd.settings, expected_nodes=13)
    fleet.run(4)
    assert all("14 here, and 13 at other" in warnings(fleet, x) for x in range(14) if x != 7)
    assert "13 here, and 14 at other" in warnings(fleet, 7)
    assert doubt_of(odd) == Doubt.OVERCOUNTED
    assert {each.nodes for each in fleet.results()} == {14}
    odd.settings = fleet.network.settings
    fleet.run(4)
    assert not any(warnings(fleet, node) for node in range(14))
