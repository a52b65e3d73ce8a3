"""Blackouts and ordinary days, on the demo's grids and on a fortnight that others made."""

import csv
import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from launcher.grid.balance import shed
from launcher.grid.load import load_grid
from launcher.local.played_grid import PlayedGrid
from launcher.lookahead.line_ends import ends_of
from launcher.sim import meshes
from tests.protocol.alarm.test_blackout import blackouts, watched
from tests.support.fleets import set_lines
from tests.support.shared import shared

pytestmark = pytest.mark.slow
CASES = "ieee9", "ieee14", "ieee24", "ieee30", "ieee39", "ieee57"


def mesh_with(case, lines):
    mesh = meshes.from_case(case)
    return replace(mesh, stations=replace(mesh.stations, lines=lines))


@pytest.mark.parametrize("case", ["ieee9", "ieee14", "ieee24"])
def test_the_demos_day_has_none(case, tmp_path):
    """With the tally, the window spans over eight of the demo's quarter-hours, as it does here."""
    played = PlayedGrid(load_grid(case), tmp_path)
    played.write()
    fleet = watched(mesh_with(case, played.lines_at(0)), tick=18.0)
    for step in range(97):
        set_lines(fleet.network, played.lines_at(step))
        fleet.run(6)
    assert fleet.healthy() and not fleet.alarms.told


def the_demos_cascade(played):
    """Switches as `demo --cascade` does, and gives the seconds until its next step."""
    grid, forecaster = played.grid, played.forecaster()
    for _ in range(10):
        told = forecaster.told(forecaster.of_ends(ends_of(grid.names, played.lines_at(0))))
        if threat := played.threat_in(told, 0):
            played.switch(threat["line"], closed=False)
            yield 3
            while played.trip_overloaded(0):
                yield 3
            break
        played.trip_next(0)
        yield 10
    yield 6


@pytest.mark.parametrize("case", CASES)
def test_the_demos_cascade_is_called_within_5_s_of_losing_a_fifth(case, tmp_path):
    played = PlayedGrid(grid := load_grid(case), tmp_path)
    played.ease_until_safe()
    played.write()
    fleet = watched(mesh_with(case, played.lines_at(0)))
    lost_at = called_at = math.inf
    for seconds in the_demos_cascade(played):
        set_lines(fleet.network, played.lines_at(0))
        closed = ~np.isin(grid.line_ids, played.tripped())
        left = shed(grid.with_reserves(grid.base.times(played.load)), grid.islands(closed))
        lost = 1 - left.demand.sum() / (played.load * grid.base.demand.sum())
        lost_at = min(lost_at, fleet.network.now if lost > 0.2 else math.inf)
        for _ in range(10 * seconds):
            fleet.run(0.1)
            called_at = min(called_at, fleet.network.now if all(blackouts(fleet)) else math.inf)
    print(f"{case}: {lost:.0%} is lost, and it is called after {called_at - lost_at:.1f} s")
    assert lost > 0.2 and called_at <= lost_at + 5


def fortnight():
    """RTS-GMLC's mesh, and each hour's flows."""
    grid = load_grid(case := str(shared("operated/rts/RTS_GMLC.m")))
    with shared("operated/rts/branch.csv").open() as file:
        branches = list(csv.DictReader(file))
    for branch, line_id in zip(branches, grid.line_ids, strict=True):
        assert line_id.startswith(f"{branch['From Bus']}-{branch['To Bus']}")
    with shared("operated/rts/flow_allTX.csv").open() as file:
        hours = np.array(
            [[float(x[each["UID"]]) for each in branches] for x in csv.DictReader(file)]
        )
    return case, grid, hours


def ramp_through(case, grid, hours, ticks_an_hour):
    """A tick of 3 s or more makes the window its longest, a quarter of an hour."""
    fleet = watched(mesh_with(case, grid.lines_by_bus(hours[0])), tick=3600 / ticks_an_hour)
    for before, after in pairwise(hours):
        for flows in np.linspace(before, after, ticks_an_hour + 1)[1:]:
            set_lines(fleet.network, grid.lines_by_bus(flows))
            fleet.run(1)
    return fleet.alarms.told


def test_the_steepest_hours_of_rts_gmlc_have_none():
    """`python -m` this module runs the whole fortnight."""
    case, grid, hours = fortnight()
    carried = abs(hours).sum(axis=1)
    for hour in np.argsort(carried[1:] / carried[:-1])[:3].tolist():
        assert not ramp_through(case, grid, hours[hour : hour + 2], 20), hour


if __name__ == "__main__":
    print(ramp_through(*fortnight(), 12) or "no blackout")
