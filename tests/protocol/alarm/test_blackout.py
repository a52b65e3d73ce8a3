"""A sudden large fall in the power carried is a blackout. Nothing else is."""

from dataclasses import replace

import pytest

from launcher.fleet.graph import Graph
from launcher.sim import meshes
from launcher.sim.fleet_audit import Alarms
from launcher.sim.world import Stations
from protocol.link.pairing import FarEnd
from protocol.metric import Line
from tests.support.fleets import Fleet, set_lines

ESTIMATORS = pytest.mark.parametrize("estimator", ["tally", "census", "sums"])


def watched(case="ieee14", paired=True, thresholds=(), **settings):
    """With no threshold at all."""
    fleet = Fleet(case, paired, start=False, **settings)
    fleet.alarms = Alarms(fleet.network, None, **dict(thresholds))
    fleet.network.start_all()
    assert fleet.network.run_until(fleet.healthy, 400)
    fleet.run(10)
    return fleet


def carry(fleet, share):
    lines = fleet.mesh.stations.lines
    set_lines(fleet.network, [[replace(x, flow_mw=share * x.flow_mw) for x in y] for y in lines])


def blackouts(fleet):
    return [fleet.alarms.of(host).blackout for host in fleet.network.hosts if host.running]


@pytest.mark.parametrize(
    "estimator", ["sums", "census", pytest.param("tally", marks=pytest.mark.slow)]
)
def test_it_is_called_with_its_size_and_holds_until_the_power_is_back(estimator):
    fleet, is_tally = watched(estimator=estimator, samples=600), estimator == "tally"
    began = fleet.network.now
    carry(fleet, 0.57)
    assert fleet.network.run_until(lambda: all(blackouts(fleet)), 3 if is_tally else 120)
    fleet.run(400 if is_tally else 60)
    for event in blackouts(fleet):
        assert event.lost_share == pytest.approx(0.43, abs=0.1 if estimator == "sums" else 0.01)
        assert 0 <= event.began - began <= (3 if is_tally else 120)
    carry(fleet, 0.85)
    fleet.run(20)
    assert all(blackouts(fleet))
    carry(fleet, 1.1)
    assert fleet.network.run_until(lambda: not fleet.any_alarmed(), 5 if is_tally else 200)


@pytest.mark.slow
def test_it_ends_after_the_time_that_is_set_and_a_restart_does_not_end_it():
    fleet = watched(thresholds={"blackout_hold": 400})
    carry(fleet, 0.5)
    fleet.run(350)
    before = fleet.told(3)
    fleet.network.start_all()
    assert fleet.holds(fleet.all_alarmed, 45)
    assert fleet.seconds_until(lambda: not fleet.any_alarmed()) <= 15
    assert fleet.told(3) == [*before, False]


def test_a_cascade_in_small_steps_adds_up_and_each_large_one_rings():
    fleet = watched()
    for share in (0.94, 0.88, 0.82, 0.8, 0.5):
        carry(fleet, share)
        fleet.run(20)
        assert min(len(fleet.told(0)), 2) == (share < 0.85) + (share < 0.7)


def test_a_grid_that_has_parted_is_one_though_nothing_is_lost():
    """Two rings of three, each with its own plant. They barely use the line between them."""
    flows = {(0, 1): 60, (0, 2): 50, (1, 2): 10, (3, 4): 60, (3, 5): 50, (4, 5): 10, (2, 3): 4}

    def stations(tie_mw):
        lines, ends = [[] for _ in range(6)], [[] for _ in range(6)]
        for (a, b), mw in (flows | {(2, 3): tie_mw}).items():
            for here, there, sign in ((a, b, 1), (b, a, -1)):
                lines[here].append(Line(f"{a}-{b}", sign * mw, 100))
                ends[here].append(FarEnd(f"{a}-{b}", f"s{there}", 2 + (there in (2, 3))))
        return Stations([f"s{each}" for each in range(6)], lines, ends)

    fleet = watched(meshes.of_stations("rings", Graph.from_links(6, flows), stations(4)))
    set_lines(fleet.network, stations(0).lines)
    assert fleet.seconds_until(lambda: all(blackouts(fleet))) <= 5
    assert all(x.cut_off_mw == pytest.approx(110, abs=5) for x in blackouts(fleet))
    assert fleet.holds(fleet.all_alarmed, 30)
    set_lines(fleet.network, stations(4).lines)
    assert fleet.seconds_until(lambda: not fleet.any_alarmed()) <= 5


@pytest.mark.parametrize(
    "estimator, paired", [("tally", True), ("tally", False), ("census", True), ("sums", False)]
)
def test_the_largest_stations_going_silent_are_none(estimator, paired):
    fleet = watched(paired=paired, estimator=estimator, max_missing=2, samples=100)
    seconds = 20 if estimator == "tally" else 130
    for act in (fleet.network.crash, fleet.network.start):
        for node in (0, 1):
            act(node)
        fleet.run(seconds)
    assert not fleet.alarms.told


def test_a_meter_that_goes_wrong_is_none():
    fleet = watched()
    fleet.spoil(0, "1-2", "wrong_unit")
    fleet.run(40)
    assert not fleet.alarms.told


@pytest.mark.slow
def test_the_end_of_a_brief_surge_is_none_then_or_a_window_later():
    fleet = watched("ieee9", tick=9.0)
    for share, ticks in ((1, 100), (1.3, 20), (1, 130)):
        carry(fleet, share)
        fleet.run(ticks)
    assert not fleet.alarms.told


def test_the_evenings_fall_is_none():
    """40% in an hour, which is several times as fast as a real one."""
    fleet = watched("ieee9", tick=30.0)
    for minute in range(60):
        carry(fleet, 1 - 0.4 * minute / 60)
        fleet.run(2)
    assert not fleet.alarms.told
