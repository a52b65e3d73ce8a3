"""Neighbours count for a silent station, from their own ends of its lines."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower.api import case118, ppoption, runpf
from pypower.idx_brch import PF, PT

from launcher.bench.tally import paired_bytes
from launcher.grid.load import load_grid
from launcher.sim import meshes
from launcher.sim.faults import Fault
from protocol.health import is_partial, missing_nodes
from protocol.metric import Line, contribution_of
from protocol.settings import Settings
from protocol.tally import standing_in
from protocol.tally.standing_in import NOBODY, Share, StandIns
from protocol.tally.totals import Totals
from protocol.tally.wave import OwnShare
from tests.support.fleets import Fleet

RULE = pytest.mark.parametrize("kept", [True, False], ids=["kept", "dropped"])
LEAF, HUB = 7, 3  # of IEEE 14: bus8 has one line, and bus4 five


def stands_in(fleet, count=1):
    return all(x.result and x.result.estimate.stood_in == count for x in fleet.network.engines())


def each_dies_in_turn(fleet, nodes, within):
    for node in nodes:
        fleet.run(node * 0.37 % 1)
        fleet.network.crash(node)
        assert fleet.seconds_until(lambda: stands_in(fleet) and fleet.exact(within)) <= 5, node
        if within < 1e-6:
            fleet.world.surge([node], 0.3)
            assert fleet.seconds_until(fleet.exact) <= 3, node
            fleet.world.surge([node], 0)
        fleet.network.start(node)
        assert fleet.seconds_until(lambda: stands_in(fleet, 0) and fleet.exact(within)) <= 6, node


@pytest.mark.parametrize("case", ["ieee14", pytest.param("ieee39", marks=pytest.mark.slow)])
def test_after_any_gateway_dies_all_are_exact_within_5_s_and_follow_its_lines(case):
    fleet = Fleet(case)
    each_dies_in_turn(fleet, range(fleet.size), 1e-9)


def with_ac_flows(mesh):
    solved, converged = runpf(case118(), ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    grid, lines = load_grid("ieee118"), [[] for _ in mesh.contributions]
    for name, ends, limit, row in zip(
        grid.line_ids, grid.ends, grid.limits, solved["branch"], strict=True
    ):
        for bus, flow in zip(ends, row[[PF, PT]], strict=True):
            # The case has no ratings. A made-up one of 0.5 MW would have its losses disputed.
            lines[bus].append(Line(name, float(flow), max(float(limit), 10)))
    return meshes.of_stations("AC", mesh.graph, replace(mesh.stations, lines=lines))


@pytest.mark.slow
def test_with_ac_losses_and_1_percent_meters_it_is_within_half_a_percent():
    fleet = Fleet(with_ac_flows(meshes.braced(meshes.from_case("ieee118"))), start=False)
    fleet.meters.flow_error = 0.01
    fleet.network.start_all()
    fleet.run(5)
    # The heaviest stations, whose losses weigh most.
    for node in np.argsort([x.p_mw for x in fleet.contributions()])[-6:].tolist():
        fleet.network.crash(node)
        assert fleet.seconds_until(lambda: stands_in(fleet) and fleet.healthy()) <= 5
        assert fleet.exact(within=0.005), node
        fleet.network.start(node)
        fleet.seconds_until(lambda: stands_in(fleet, 0))
        fleet.run(2)  # one event at a time: it is still meeting its neighbours


def test_it_counts_is_not_missing_and_is_still_named():
    fleet = Fleet()
    fleet.network.crash(HUB)
    fleet.world.surge([HUB], 1.5)
    fleet.run(5)
    for engine in fleet.network.engines():
        found = engine.result.estimate
        assert (found.nodes, missing_nodes(engine), is_partial(engine)) == (14, 0, False)
        assert found.absent == (("bus4", "silent"),)
        assert found.stress == pytest.approx(fleet.stress(), rel=1e-9)


def test_the_most_loaded_line_can_be_a_dead_stations():
    fleet = Fleet()
    fleet.network.crash(0)  # both its lines leave it
    fleet.world.surge([0], 2)
    fleet.run(5)
    found = fleet.results()[0]
    assert set(found.most_loaded[:2]) == {("bus1", "1-2", 1.5), ("bus1", "1-5", 1.5)}
    assert found.max_loading == pytest.approx(1.5)


def test_a_gateway_that_never_ran_is_stood_in_for():
    fleet = Fleet(start=False)
    for node in set(range(14)) - {HUB}:
        fleet.network.start(node)
    assert fleet.seconds_until(fleet.exact) < 8


def test_two_adjacent_stations_stay_missing_and_a_third_is_stood_in_for():
    fleet = Fleet()
    for node in (0, 1, 13):
        fleet.network.crash(node)
    fleet.run(8)
    assert fleet.nobody_healthy()
    assert {(each.nodes, each.stood_in) for each in fleet.results()} == {(12, 1)}


def test_a_station_with_a_line_that_no_neighbour_meters_stays_missing():
    mesh = meshes.braced(meshes.from_case("ieee14"))
    lines = [*mesh.stations.lines]
    lines[HUB] = (*lines[HUB], Line("tie", 40, 100))
    stations = replace(mesh.stations, lines=lines)  # and its neighbours' their_lines is too low
    fleet = Fleet(meshes.of_stations("tie", mesh.graph, stations))
    fleet.network.crash(HUB)
    fleet.run(6)
    assert {each.nodes for each in fleet.results()} == {13}


@RULE
def test_a_station_whose_lines_links_are_down_counts_once_by_its_own_reading(monkeypatch, kept):
    if not kept:
        monkeypatch.setattr(OwnShare, "closing", lambda *_: Totals())
    fleet = Fleet()
    for node in (11, 12):  # so that the count has room for one too many
        fleet.network.crash(node)
    Fault(0, "cut_lines", (LEAF,)).apply(fleet.network, None)
    fleet.run(8)
    wanted = (12, 0) if kept else (13, 1)
    assert fleet.holds(lambda: {(x.nodes, x.stood_in) for x in fleet.results()} == {wanted}, 5)


def test_one_link_that_is_down_changes_nothing():
    fleet = Fleet()
    fleet.network.links.cut = {(0, 1), (1, 0)}
    assert fleet.holds(lambda: fleet.exact() and stands_in(fleet, 0), 10)


def test_more_dead_stations_than_an_echo_can_list_are_folded_on_the_way(monkeypatch):
    monkeypatch.setattr(standing_in, "MAX_SHARES", 5)
    fleet = Fleet("ieee57")
    for node in (1, 4, 19, 25, 34, 43, 52):
        fleet.network.crash(node)
    assert fleet.seconds_until(lambda: stands_in(fleet, 7) and fleet.exact()) < 8


def test_a_term_that_is_folded_goes_when_its_station_turns_up():
    share = Share.of(7, 1, [Line("a", 5, 10)], Settings(2))
    folded, present = StandIns((share,)).completed(), StandIns(present=frozenset([7]))
    assert folded.folded == {7}
    assert folded.plus(present) == present.plus(folded) == present


@given(st.lists(st.tuples(st.floats(-500, 500), st.floats(1, 900)), min_size=1), st.randoms())
def test_shares_give_the_stations_own_term_in_any_order(flows, dice):
    lines = [Line(str(i), *each) for i, each in enumerate(flows)]
    parts = [StandIns((Share.of(1, len(lines), [line], Settings(2)),)) for line in lines]
    in_order = reduce(StandIns.plus, parts, NOBODY).completed()
    dice.shuffle(parts)
    assert reduce(StandIns.plus, parts, NOBODY).completed() == in_order
    own = contribution_of(lines)
    wanted = own.p_mw, own.weighted, own.strain.stressed_mw
    assert np.allclose(in_order.sums, wanted, rtol=1e-9, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_ieee_118_needs_at_most_760_bytes_a_node_and_snapshot(seed):
    assert paired_bytes(meshes.from_case("ieee118"), 8, seed) <= 760
