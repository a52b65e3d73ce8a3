"""Daemons that each hold several buses."""

from dataclasses import replace

import pytest

from launcher.fleet.graph import Graph
from launcher.grid.load import load_grid
from launcher.grid.stations import gateways_of, passive_buses, station_of_each_bus
from launcher.sim import meshes
from launcher.sim.world import Stations
from protocol.metric import r_cf, stress
from protocol.settings import Settings
from tests.support.fleets import Fleet


def by_station(case, chosen=None, passive=False):
    grid = load_grid(case)
    stations = station_of_each_bus(grid, chosen or {})
    names, graph, lines, far_ends = gateways_of(grid, stations)
    listed = [each.split("/") for each in passive_buses(grid, stations) if passive]
    buses = [[bus for station, bus in listed if station == name and bus] for name in names]
    return meshes.braced(meshes.of_stations(case, graph, Stations(names, lines, far_ends, buses)))


def with_buses(mesh):
    return [index for index, lines in enumerate(mesh.stations.lines) if lines and lines[0].bus]


@pytest.mark.parametrize("case", ["ieee14", "ieee39", "ieee118", "ieee300"])
@pytest.mark.parametrize("group", [None, 3, 40])
def test_any_grouping_gives_the_value_of_the_buses(case, group):
    grid, settings = load_grid(case), Settings(1, min_flow_fraction=0.01)
    chosen = {bus: f"s{n // group}" for n, bus in enumerate(grid.names)} if group else {}
    grouped = gateways_of(grid, station_of_each_bus(grid, chosen)).lines
    assert len(grouped) < len(grid.names)
    for value in (r_cf, stress):
        wanted = value(list(map(settings.contribution, grid.lines_by_bus(grid.base_flows))))
        assert value(list(map(settings.contribution, grouped))) == pytest.approx(wanted, rel=1e-12)


def test_the_tally_is_exact_and_follows_a_moving_grid():
    fleet = Fleet(mesh := by_station("ieee39"))
    assert fleet.exact() and fleet.truth() == pytest.approx(Fleet("ieee39", start=False).truth())
    fleet.world.surge(with_buses(mesh)[:2], 0.3)
    assert fleet.seconds_until(fleet.exact) <= 3


def covers_the_truth(fleet):
    """Every healthy result is the truth, or has a range that holds it."""
    truth = fleet.truth(), fleet.stress()
    return all(
        low - 1e-6 <= value <= high + 1e-6
        for found in fleet.results()
        for value, (low, high) in zip(truth, found.ranges(), strict=True)
    )


@pytest.mark.slow
def test_a_silent_station_is_stood_in_for_with_a_range_for_what_only_it_meters():
    mesh = by_station("ieee39")
    fleet, stood_in = Fleet(mesh, max_range=0.9), 0
    for station in with_buses(mesh):
        fleet.network.crash(station)
        fleet.run(6)
        if fleet.healthy():
            stood_in += 1
            assert fleet.exact(1e-6) and {x.stood_in for x in fleet.results()} == {1}
            lines = mesh.stations.lines[station]
            for share in (-1, -0.05, 0.05, 1):
                moved = [replace(x, flow_mw=share * x.limit_mw) if x.to_bus else x for x in lines]
                others = fleet.contributions()
                others[station] = fleet.network.settings.contribution(moved)
                ranges = fleet.results()[0].ranges()
                for value, (low, high) in zip((r_cf, stress), ranges, strict=True):
                    assert low - 1e-6 <= value(others) <= high + 1e-6
        else:
            assert fleet.nobody_healthy() and {x.stood_in for x in fleet.results()} == {0}
        fleet.network.start(station)
        assert fleet.seconds_until(lambda: fleet.exact() and not fleet.results()[0].stood_in) <= 8
    assert 0 < stood_in < len(with_buses(mesh))


@pytest.mark.slow
def test_a_wrong_meter_at_a_station_with_buses_is_disputed_and_the_range_holds_the_truth():
    fleet = Fleet(mesh := by_station("ieee39"))
    for station in with_buses(mesh)[:4]:
        line = next(x for x in mesh.stations.lines[station] if not x.to_bus)
        fleet.spoil(station, line.id, "wrong_sign")
        assert fleet.seconds_until(lambda: all(x.doubts.disputed for x in fleet.results())) <= 15
        assert fleet.holds(lambda: covers_the_truth(fleet), 2)
        fleet.meters.mend(station)
        assert fleet.seconds_until(lambda: fleet.exact() and not fleet.results()[0].doubts.disputed)


@pytest.mark.parametrize("passive", [True, False])
def test_a_transformer_at_a_bus_with_no_load_or_plant_carries_what_the_outer_lines_bring(passive):
    mesh = by_station("ieee39", passive=passive)
    fleet, station = Fleet(mesh), mesh.stations.names.index("bus2")
    fleet.network.crash(station)
    fleet.run(6)
    fleet.world.ramp(0.1, 2)
    fleet.run(4)
    assert fleet.exact(1e-6) == passive
    assert {x.stood_in for x in fleet.results()} == {int(passive)}


def of_bus2():
    """A fleet in which its range is narrow enough, and the stations at the ends of its lines."""
    mesh = by_station("ieee39")
    station = mesh.stations.names.index("bus2")
    others = [far for far, _ in mesh.stations.across[station].values()]
    return Fleet(mesh, max_range=1), station, others


def test_one_is_not_stood_in_for_while_a_line_of_it_has_no_meter():
    fleet, station, others = of_bus2()
    fleet.network.crash(station)
    assert fleet.seconds_until(lambda: fleet.results()[0].stood_in and fleet.healthy()) <= 5
    fleet.network.crash(others[0])
    fleet.run(6)
    assert {(x.stood_in, x.nodes) for x in fleet.results()} == {(0, fleet.size - 2)}


def test_one_that_has_only_lost_the_links_along_its_lines_counts_once():
    mesh = by_station("ieee39")
    station = mesh.stations.names.index("bus2")
    others = {far for far, _ in mesh.stations.across[station].values()}
    graph = Graph.from_links(len(mesh.graph), [*mesh.graph.links(), (station, len(mesh.graph) - 1)])
    # The spare place is what would let it be counted twice.
    fleet = Fleet(
        replace(mesh, graph=graph), start=False, max_range=1, expected_nodes=len(graph) + 1
    )
    fleet.network.start_all()
    fleet.run(12)
    fleet.network.links.cut |= {x for far in others for x in ((station, far), (far, station))}
    fleet.run(8)
    assert {(x.stood_in, x.nodes) for x in fleet.results()} == {(0, fleet.size)}


def test_a_borrowed_line_stays_on_its_bus():
    fleet = Fleet(mesh := by_station("ieee14"))
    for line in mesh.stations.lines[station := with_buses(mesh)[0]]:
        if not line.to_bus:
            fleet.spoil(station, line.id, "meter_out")
    assert fleet.holds(fleet.exact, 5)
