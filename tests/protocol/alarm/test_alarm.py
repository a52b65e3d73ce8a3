"""The alarm in a fleet where gateways die and meters are wrong. Its threshold is 90% of R_CF."""

from dataclasses import replace

import numpy as np
import pytest

from launcher.sim import trials
from launcher.sim.faults import Fault
from launcher.sim.fleet_audit import Alarms
from protocol.alarm import states
from protocol.alarm.evidence import EvidenceNote
from protocol.alarm.retired import Damper, Finding, Levels
from protocol.alarm.states import Latch
from protocol.alarm.watch import Alarm, Watch
from protocol.health import Doubt, doubt_of, is_healthy
from protocol.link.ends import PairedLine
from tests.support.fleets import Fleet

RULE = pytest.mark.parametrize("kept", [True, False], ids=["kept", "dropped"])
PAIRED = pytest.mark.parametrize("paired", [True, False], ids=["far ends", "no far ends"])


def overload(fleet, rise=0.5):
    fleet.world.surge(range(fleet.size), rise)


def on_stress(fleet):
    """The alarm that one overloaded station raises: bus1, both of whose lines leave it."""
    fleet.alarms = Alarms(fleet.network, None, 1.5 * fleet.stress())
    return fleet


def test_with_a_dead_gateway_the_alarm_clears_and_the_next_event_pages():
    fleet = Fleet()
    fleet.network.crash(9)
    for _ in range(2):
        overload(fleet)
        assert fleet.seconds_until(fleet.all_alarmed) <= 5
        overload(fleet, 0)
        assert fleet.seconds_until(lambda: not fleet.any_alarmed() and fleet.exact()) <= 3
        fleet.run(61)
    assert fleet.told(0) == [True, False, True, False]


def test_an_alarm_that_cannot_clear_says_why_and_the_next_event_still_pages():
    fleet = Fleet(paired=False)
    fleet.network.crash(9)
    overload(fleet)
    assert fleet.seconds_until(fleet.all_alarmed) <= 10
    overload(fleet, 0)
    assert fleet.holds(fleet.all_alarmed, 20)
    assert fleet.alarms.of(fleet.network.hosts[0]).held_by == "the result is partial"
    overload(fleet)
    assert fleet.seconds_until(lambda: fleet.told(0) == [True, True]) <= 10
    fleet.run(20)
    assert fleet.told(0) == [True, True]
    overload(fleet, 1)  # worse again, with no recovery between
    assert fleet.seconds_until(lambda: fleet.told(0) == [True] * 3) <= 10


@PAIRED
@RULE
def test_the_alarm_does_not_clear_because_its_cause_went_unseen(monkeypatch, paired, kept):
    if not kept:
        monkeypatch.setattr(EvidenceNote, "coverage_lacks", lambda *_: None)
    fleet = on_stress(Fleet(paired=paired, max_missing=1))
    fleet.world.surge([0], 1.5)
    assert fleet.seconds_until(fleet.all_alarmed) <= 3
    fleet.network.crash(0)
    assert fleet.holds(fleet.all_alarmed, 30) == (kept or paired)
    assert fleet.healthy()
    if kept and not paired:
        assert "unseen" in fleet.alarms.of(fleet.network.hosts[5]).held_by
    fleet.world.surge([0], 0)
    fleet.network.start(0)
    assert fleet.seconds_until(lambda: not fleet.any_alarmed()) <= 6


def test_a_second_danger_pages_again_and_its_end_does_not_clear_the_first():
    fleet = on_stress(Fleet(paired=False, max_missing=1))
    fleet.world.surge([0], 1.5)
    assert fleet.seconds_until(fleet.all_alarmed) <= 3
    fleet.network.crash(0)
    fleet.run(10)
    fleet.world.surge([3], 1.5)
    assert fleet.seconds_until(lambda: fleet.told(5) == [True, True]) <= 3
    fleet.world.surge([3], 0)
    assert fleet.holds(fleet.all_alarmed, 70)


def test_one_slow_doubtful_wave_raises_nothing():
    damper, judged = Damper(0.1), Alarm(0.5, 0.05)
    torn = Finding(Levels(0.1, None), whole=False, obstacle="partial", span=(0, 2))
    assert not any(damper.take(judged, torn, now) for now in (2, 3, 9))
    assert damper.take(judged, torn._replace(span=(2, 2.1)), 9)


def test_another_stations_return_does_not_pass_for_that_of_the_cause():
    fleet = on_stress(Fleet(paired=False, max_missing=1))
    fleet.network.crash(9)
    fleet.run(5)
    fleet.world.surge([0], 1.5)
    assert fleet.seconds_until(fleet.all_alarmed) <= 3
    fleet.network.crash(0)
    fleet.run(8)
    fleet.network.start(9)
    fleet.run(8)
    assert fleet.healthy()
    assert all(raised for node, raised in fleet.alarms.raised().items() if node != 9)


def test_a_station_that_was_missing_all_along_does_not_hold_the_alarm():
    fleet = on_stress(Fleet(paired=False, max_missing=1))
    fleet.network.crash(9)
    fleet.run(5)
    fleet.world.surge([0], 1.5)
    assert fleet.seconds_until(fleet.all_alarmed) <= 3
    fleet.world.surge([0], 0)
    assert fleet.seconds_until(lambda: not fleet.any_alarmed()) <= 3


def test_a_partial_result_does_not_clear_a_stress_alarm():
    fleet = on_stress(Fleet(paired=False))
    fleet.world.surge([0], 1.5)
    assert fleet.seconds_until(fleet.all_alarmed) <= 3
    fleet.network.crash(0)
    assert fleet.holds(fleet.all_alarmed, 70)
    bare, damped = (Alarm(None, 0.05, stress_threshold=0.2) for _ in range(2))
    for now, (stress, partial) in enumerate([(0.3, False), *[(0.1, True)] * 99]):
        bare.judge(1, partial, stress)
        Damper(0).judge(damped, 1, partial, now, stress)
        assert bare.causes == damped.causes == ("stress",)


@PAIRED
@pytest.mark.parametrize("flaw", ["wrong_sign", "wrong_unit", "frozen", "wrong_limit"])
def test_a_wrong_meter_hides_a_danger_only_without_far_ends(flaw, paired):
    fleet = on_stress(Fleet(paired=paired))
    for line in ("1-2", "1-5"):
        fleet.spoil(0, line, flaw)
    fleet.world.surge([0], 1.5)
    fleet.run(15)
    assert (fleet.all_alarmed(), fleet.healthy()) == (paired, not paired)


@RULE
def test_a_meter_that_goes_wrong_during_an_alarm_does_not_clear_it(monkeypatch, kept):
    if not kept:
        take = Latch.take
        monkeypatch.setattr(
            Latch, "take", lambda s, x, now: take(s, x._replace(suspected=9e9), now)
        )
    fleet = on_stress(Fleet())
    fleet.world.surge([0], 1.5)
    assert fleet.seconds_until(fleet.all_alarmed) <= 3
    for line in ("1-2", "1-5"):
        fleet.spoil(0, line, "wrong_sign")
    assert fleet.holds(fleet.all_alarmed, 20) == kept


def test_a_dispute_in_a_partial_result_raises_it_within_15_s_too():
    fleet = on_stress(Fleet())
    for node in (11, 12):
        fleet.network.crash(node)
    fleet.run(6)
    for line in ("1-2", "1-5"):
        fleet.spoil(0, line, "frozen")
    fleet.world.surge([0], 1.5)
    assert fleet.seconds_until(fleet.all_alarmed) <= 15


@PAIRED
def test_a_clone_does_not_clear_the_alarm_of_a_dead_station(paired):
    fleet = on_stress(Fleet(paired=paired))
    fleet.world.surge([0], 1.5)
    assert fleet.seconds_until(fleet.all_alarmed) <= 3
    fleet.network.crash(0)
    fleet.network.clone(9)
    assert fleet.holds(lambda: all(list(fleet.alarms.raised().values())[:-1]), 30)
    assert fleet.healthy() == paired


@PAIRED
@pytest.mark.parametrize("max_missing", [0, 2])
@pytest.mark.parametrize("every", [2.1, 2.9])
def test_a_neighbour_that_keeps_restarting_does_not_hide_a_danger(paired, max_missing, every):
    fleet = Fleet(paired=paired, max_missing=max_missing)
    fleet.network.crash(2)  # which the looping node waits for, so that it tears every wave
    Fault(0, "crash_loop", (3,), ticks=every, count=None).apply(fleet.network, None)
    fleet.alarms = Alarms(fleet.network, 0.7 * fleet.truth())
    fleet.run(9)
    assert not fleet.any_alarmed()
    overload(fleet, 1)
    began, steady = fleet.network.now, [x for x in fleet.network.hosts if x.index not in (2, 3)]
    while not all(fleet.alarms.of(each).alarm.raised for each in steady):
        for host in steady:  # a result that is healthy and bad always has its alarm
            is_bad = host.engine.result.estimate.r_cf < fleet.alarms.of(host).alarm.threshold
            assert fleet.alarms.of(host).alarm.raised or not (is_bad and is_healthy(host.engine))
        fleet.run(0.1)
        assert fleet.network.now - began <= 10


@pytest.mark.slow
@PAIRED
@pytest.mark.parametrize("seed", range(3))
def test_with_a_gateway_dying_each_second_the_alarm_comes_within_10_s(paired, seed):
    fleet = Fleet("ieee57", paired, seed=seed)
    network = fleet.network
    for second, node in enumerate(np.random.default_rng(seed).permutation(57)[:20].tolist()):
        network.at(network.now + second, lambda node=node: network.crash(node))
    fleet.run(seed)
    overload(fleet)
    fleet.run(10)
    assert all(fleet.alarms.raised()[host.index] for host in fleet.largest_group())


@PAIRED
def test_a_small_fragment_says_that_it_is_cut_off_and_raises_no_alarm(paired):
    fleet, fragment = Fleet(paired=paired, threshold=0.5), {9, 10}
    fleet.network.partition(fragment)
    assert fleet.holds(lambda: not fleet.any_alarmed(), 40)
    for node in fragment:
        assert doubt_of(fleet.engine(node)) == Doubt.CUT_OFF
        assert fleet.engine(node).result.estimate.r_cf == 0


def test_a_result_that_becomes_healthy_where_it_stands_has_its_alarm_at_once():
    fleet = Fleet(paired=False)
    fleet.network.crash(9)
    fleet.run(5)
    overload(fleet)
    fleet.run(2.2)
    engine, watch = fleet.engine(0), fleet.alarms.of(fleet.network.hosts[0])
    assert not watch.review(fleet.network.now)
    engine.settings = replace(engine.settings, max_missing=1)
    assert watch.review(fleet.network.now)


def test_a_split_of_a_moment_raises_nothing():
    damper, judged = Damper(1), Alarm(0.5, 0.05)
    for now in range(60):
        is_split = now % 10 < 4
        assert not damper.judge(judged, 0.1 if is_split else 0.6, is_split, now)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, 2, 5, 107, 113, 182, 251, 259, 336, 608, 1142, 1325, 1358, 1984]
)
def test_a_fleets_schedule_passes(seed):
    verdict = trials.run_fleet_trial(seed)
    assert verdict.passed, f"gridfly faults --estimator tally --only fleet --seed {seed}"


@pytest.mark.slow
def test_the_audit_sees_a_range_that_lacks_the_truth(monkeypatch):
    monkeypatch.setattr(PairedLine, "compare", lambda *_: None)
    assert any(trials.run_fleet_trial(seed, "ring").outside_range for seed in range(20))


@pytest.mark.slow
def test_the_audit_sees_a_danger_without_an_alarm(monkeypatch):
    monkeypatch.setattr(states, "_PARTIAL_TICKS", 25)
    assert any(trials.run_fleet_trial(seed, "ring").unalarmed for seed in range(40))


@pytest.mark.parametrize("key, level", [("threshold", 1e9), ("stress_threshold", 1e-9)])
def test_a_new_threshold_is_held_against_the_result_that_stands(key, level):
    fleet = Fleet()
    watch = Watch(fleet.engine(0), Alarm(None, 0.05))
    assert not watch.review(fleet.network.now)
    setattr(watch.alarm, key, level)
    assert watch.review(fleet.network.now) and watch.alarm.raised
