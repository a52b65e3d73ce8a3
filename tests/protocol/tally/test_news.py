"""Waves that news brings on, and the rest between them."""

from dataclasses import replace

import numpy as np
import pytest

from launcher.bench import tally as bench_tally
from launcher.bench.simulated import bytes_sent
from launcher.sim import meshes
from launcher.sim.trials import run_fleet_trial, run_trial
from launcher.sim.wave_audit import WaveAudit
from protocol.events import Settled
from protocol.health import is_healthy
from protocol.metric import Line
from protocol.tally.news import ChangeDetector
from protocol.tally.tally import Tally
from tests.support.fleets import Fleet
from tests.support.virtual import loaded, path, record


def resting(case="ieee14", rest=10, **settings):
    """Just after a regular wave."""
    fleet = Fleet(case, rest=rest, **settings)
    fleet.run(8)
    last = number(fleet)
    fleet.seconds_until(lambda: number(fleet) > last)
    fleet.run(0.4)
    return fleet


def number(fleet):
    return max(each.method.wave.id[0] for each in fleet.network.engines())


def waves_in(fleet, seconds):
    before = number(fleet)
    fleet.run(seconds)
    return number(fleet) - before


def tell(fleet, station, factors):
    """Its meters alone show these lines' flows times these factors, from now on."""
    shown = fleet.meters.__class__.shown

    def changed(at, line):
        factor = factors.get(line.id, 1) if at == station else 1
        return replace(shown(fleet.meters, at, line), flow_mw=factor * line.flow_mw)

    fleet.meters.shown = changed
    fleet.network.read_now(station)


@pytest.mark.parametrize("rest", [1, 10])
def test_a_trip_is_everywhere_in_half_a_second_whatever_the_rest(rest):
    assert max(bench_tally.trip_times(meshes.from_case("ieee30"), rest, 6, seed=1)) < 0.5


def test_a_grid_that_only_wanders_rests_and_stays_healthy_with_true_ages():
    fleet = resting(rest=5, min_flow_fraction=0.01)
    fleet.world.wander, before, ages = 0.01, number(fleet), []
    for _ in range(100):
        fleet.run(0.3)
        assert fleet.healthy()
        ages.append(fleet.network.now - fleet.engine(0).result.readings_from)
    assert 5 <= number(fleet) - before <= 8 and 5 < max(ages) < 6.5


@pytest.mark.slow
def test_the_idle_lines_of_a_large_wandering_grid_do_not_keep_it_awake():
    network = bench_tally.running_fleet(meshes.from_case("ieee118"), 1, rest=3)
    network.world.wander, before = 0.01, bytes_sent(network)
    network.run(30)
    assert (bytes_sent(network) - before).mean() / 30 < 340


def test_a_change_within_the_deadband_waits_and_one_past_it_does_not():
    fleet = resting(paired=False)
    tell(fleet, 0, {"1-2": 1.03})
    assert waves_in(fleet, 2) == 0
    tell(fleet, 0, {"1-2": 1.2})
    assert waves_in(fleet, 0.2) == 1


def test_one_trip_seen_by_all_is_one_wave_and_its_follow_up_from_one_starter():
    fleet = resting("ieee57")
    began, results = number(fleet), record(fleet.network, Settled)
    bench_tally.strike(fleet.network, fleet.world.trip, np.random.default_rng(0))
    fleet.run(0.9)
    assert number(fleet) - began == 2 and len(results) == 2 * 57
    assert fleet.exact() and not any(event.estimate.torn for _, _, event in results)


def test_a_station_that_learns_late_and_moves_little_is_in_the_follow_up():
    fleet = resting(paired=False)
    tell(fleet, 0, {"1-2": 1.2})
    fleet.run(0.3)
    before = fleet.results()[0].total_mw
    tell(fleet, 0, {"1-2": 1.21})
    fleet.run(0.5)
    assert fleet.results()[0].total_mw > before


def test_endless_news_is_capped_and_cuts_no_wave_short(monkeypatch):
    monkeypatch.setattr(ChangeDetector, "is_in", lambda *_: True)
    fleet = Fleet("ieee14")
    before, revision = number(fleet), fleet.engine(0).method.revision
    for step in range(500):
        fleet.network.read_now(step % 14)
        fleet.run(0.02)
    waves = number(fleet) - before
    assert 19 <= waves <= 22 and fleet.engine(0).method.revision - revision >= waves - 1


def test_a_chattering_meter_costs_few_waves_and_silences_no_other():
    fleet = resting(paired=False)

    def chatter(seconds):
        before = number(fleet)
        for step in range(10 * seconds):
            tell(fleet, 0, {"1-2": 1 + step % 7})
            fleet.run(0.1)
        return number(fleet) - before

    chatter(5)
    assert chatter(30) <= 8
    tell(fleet, 0, {"1-5": 2})
    assert waves_in(fleet, 0.2) == 1


def test_the_trip_of_a_line_that_has_chattered_is_still_news():
    found, lines = ChangeDetector(1), [Line("a", 100, 200)]
    found.note_counted(meshes.contribution_of(lines), lines, ())

    def is_news(flow):
        moved = [Line("a", flow, 200)]
        return found.is_in(meshes.contribution_of(moved), moved, 0)

    assert [is_news(150) for _ in range(6)] == [True] * 4 + [False] * 2
    assert is_news(0)


def test_a_line_of_a_station_that_is_stood_in_for_is_news_at_the_end_that_receives():
    fleet = resting()
    fleet.network.crash(0)  # both its lines only leave it
    fleet.run(25)
    last = number(fleet)
    fleet.seconds_until(lambda: number(fleet) > last)
    fleet.run(0.4)
    fleet.world.surge([0], 0.5)
    for station in (1, 4):
        fleet.network.read_now(station)
    assert fleet.seconds_until(fleet.exact) < 0.5


def test_a_neighbour_that_leaves_or_comes_back_is_news():
    fleet = resting()
    leaf = next(x for x in (7, 2) if fleet.engine(x).method.wave.parent)
    fleet.network.leave(leaf)
    assert fleet.seconds_until(lambda: all(x.stood_in for x in fleet.results())) < 0.5
    fleet.run(8)
    fleet.network.start(leaf)
    assert fleet.seconds_until(lambda: fleet.healthy() and not fleet.results()[0].stood_in) < 3


def test_news_does_not_wait_for_the_rest_of_a_starter_that_has_died():
    fleet = resting()
    [starter] = (x for x in range(14) if not fleet.engine(x).method.wave.parent)
    fleet.network.crash(starter)
    fleet.world.surge(range(14), 0.5)
    assert fleet.seconds_until(fleet.exact) < 6


def test_a_wrong_meter_is_named_as_soon_as_it_is_disputed():
    fleet = resting(rest=8)
    fleet.spoil(1, "1-2", "wrong_unit")
    assert fleet.seconds_until(lambda: all(x.doubts.disputed for x in fleet.results())) < 13


def test_the_shortest_rest_in_the_mesh_counts():
    fleet = resting()
    node = next(x for x in range(14) if fleet.engine(x).method.wave.parent)
    fleet.engine(node).settings = replace(fleet.network.settings, rest=2)
    fleet.run(10)
    assert waves_in(fleet, 20) >= 8


def test_a_result_is_late_after_its_rest_and_13_ticks(monkeypatch):
    fleet = resting(rest=5)
    monkeypatch.setattr(Tally, "_start", lambda self, now: setattr(self, "_start_at", now + 1))
    assert fleet.holds(fleet.healthy, 17)
    fleet.run(1.5)
    assert fleet.nobody_healthy()


def test_the_start_moves_to_the_middle_of_a_long_mesh_and_loses_no_wave():
    network = loaded(path(21)).metered_network(1, estimator="tally")
    audit = WaveAudit(network)
    network.start_all()
    network.run(5)
    for _ in range(3):
        network.hosts[0].engine.method._start(network.now)
    network.run(2)
    before = audit.waves_published
    network.run(15)
    assert audit.latest_starter() == 10 and 14 <= audit.waves_published - before <= 16
    assert not audit.false_settles


@pytest.mark.slow
@pytest.mark.parametrize(("delay", "bandwidth"), [(0.3, np.inf), (0.05, 4000)])
def test_on_slow_links_news_is_no_slower_and_hardly_dearer_than_none(monkeypatch, delay, bandwidth):
    def course():
        network = meshes.from_case("ieee14").fleet(1, estimator="tally")
        network.links.delay, network.links.bandwidth = delay, bandwidth
        network.start_all()
        network.run(30)
        before, began, waits = bytes_sent(network), network.now, []
        for trip in range(12):
            bench_tally.strike(network, lambda n=trip: network.world.open_only(n / 12), rng)
            waits.append(bench_tally.seconds_until_exact(network))
            network.run(rng.random())
            assert all(map(is_healthy, network.engines()))
        return np.mean(waits), (bytes_sent(network) - before).mean() / (network.now - began)

    rng = np.random.default_rng(0)
    wait, sent = course()
    monkeypatch.setattr(ChangeDetector, "allows", lambda *_: False)
    wait_without, sent_without = course()
    assert wait <= 1.05 * wait_without and sent <= 1.15 * sent_without


@pytest.mark.parametrize(("was_lossy", "seconds"), [(True, 0.6), (False, 1.5)])
def test_a_wish_that_is_lost_is_repeated(was_lossy, seconds):
    fleet = resting(paired=False)
    node = next(x for x in (0, 1) if fleet.engine(x).method.wave.parent)
    if was_lossy:
        fleet.engine(node).method._contacts._lost_at = fleet.network.now
    before, fleet.network.links.loss = number(fleet), 1
    tell(fleet, node, {"1-2": 3, "2-3": 3})
    fleet.run(0.001)
    fleet.network.links.loss = 0
    assert fleet.seconds_until(lambda: number(fleet) > before) < seconds


@pytest.mark.parametrize("seed", range(2))
def test_fault_schedules_pass_at_rest(seed):
    assert run_trial(seed, "tally", rest=3).passed and run_fleet_trial(seed, rest=3).passed


@pytest.mark.parametrize("rest", [1, 3])
def test_only_a_resting_node_with_all_its_neighbours_lets_its_tick_wait(rest):
    fleet = resting(rest=rest)
    tally = fleet.engine(7).method
    tally._start_at = tally.wave.parent.due = np.inf
    assert tally.get_timer() - tally._link.next_tick == pytest.approx(0.9 * (rest > 1))
    next(iter(tally._link.neighbours)).unanswered = 99
    assert tally.get_timer() == tally._link.next_tick
