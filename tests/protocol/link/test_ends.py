"""Borrowing and disputes, with each estimator."""

import itertools
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from launcher.bench.fleet import seconds_to_name, sound_meters
from launcher.sim import meshes
from protocol.health import Doubt, doubt_of
from protocol.link.ends import DISPUTE_SECONDS, FarEndReading, LineEnds, PairedLine
from protocol.link.pairing import FarEnd, stories_of
from protocol.metric import Line, contribution_of, r_cf, stress
from protocol.result.uncertainty import NO_SPREAD, GridSums, spread_of
from protocol.settings import Settings
from tests.support.fleets import Fleet

RULE = pytest.mark.parametrize("kept", [True, False], ids=["kept", "dropped"])
WRONG = pytest.mark.parametrize("flaw", ["wrong_sign", "wrong_unit", "frozen", "wrong_limit"])
GOSSIP = {"samples": 100, "settle": 18}


def disputed(fleet):
    return [[each.line for each in found.doubts.disputed] for found in fleet.results()]


def in_dispute(fleet, station=0, line="1-2"):
    fleet.spoil(station, line, "wrong_sign")
    assert fleet.seconds_until(lambda: all(each == [line] for each in disputed(fleet))) <= 15
    fleet.run(2)


@pytest.mark.parametrize("paired", [True, False])
def test_a_failed_meter_is_borrowed_and_its_line_still_followed(paired):
    fleet = Fleet(paired=paired)
    fleet.spoil(1, "2-3", "meter_out")
    fleet.world.surge([2], 0.4)
    fleet.run(3)
    assert fleet.holds(fleet.exact, 20) == paired
    assert not paired or fleet.engine(1).ends.view(fleet.network.now).borrowed == ("2-3",)


def test_a_station_whose_source_never_answers_borrows_every_line():
    fleet = Fleet(start=False)
    for line in fleet.mesh.stations.lines[3]:
        fleet.spoil(3, line.id, "meter_out")
    fleet.network.start_all()
    assert fleet.seconds_until(fleet.exact) < 6


def test_a_line_that_neither_end_meters_is_held_and_then_costs_both_their_reading():
    fleet = Fleet()
    fleet.spoil(0, "1-2", "meter_out")
    fleet.spoil(1, "1-2", "meter_out")
    fleet.run(18)
    assert fleet.holds(lambda: {each.nodes for each in fleet.results()} == {12}, 20)


def test_a_borrowed_value_shows_its_age():
    fleet = Fleet()
    fleet.spoil(0, "1-2", "meter_out")
    fleet.network.hosts[1].reads += 1  # its source hangs
    stopped_at = fleet.network.now
    fleet.run(10)
    assert all(each.result.readings_from <= stopped_at for each in fleet.network.engines())


def test_lines_that_the_source_only_names_otherwise_are_not_borrowed_as_well():
    fleet = Fleet()
    ends, now = fleet.engine(0).ends, fleet.network.now
    ends.measure([Line("x", 1, 2), Line("y", 1, 2)], {}, True, now)
    assert [each.id for each in ends.view(now).lines] == ["x", "y"]
    assert ends.not_read() == ["1-2", "1-5"]
    ends.measure([Line("1-2", 1, 2)], {}, True, now)
    assert ends.view(now).borrowed == ("1-5",)


def test_some_lines_are_no_reading_while_it_is_not_known_how_many_there_are():
    ends = LineEnds(1)
    ends.pair("a", [FarEnd("x", "b", 1)])
    ends.measure([Line("x", 1, 2)], {}, False, 0)
    assert ends.view(0) is None
    ends.lines_by_others = 2
    assert ends.view(0) is None
    ends.lines_by_others = 1
    assert ends.view(0).lines == (Line("x", 1, 2),)


@WRONG
@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_meter_is_named_everywhere_within_15_s_with_the_truth_in_range(flaw, seed):
    assert 9 < seconds_to_name(meshes.from_case("ieee14"), flaw, seed) <= 15


@WRONG
def test_a_wrong_meter_that_matters_is_not_healthy_until_it_is_mended(flaw):
    fleet = Fleet()
    fleet.spoil(0, "1-2", flaw)
    fleet.world.surge([1], 0.6)
    fleet.run(15)
    assert {doubt_of(each) for each in fleet.network.engines()} == {Doubt.DISPUTED}
    low, high = fleet.results()[9].ranges()[1]
    assert low <= fleet.stress() <= high
    fleet.meters.mend(0)
    assert fleet.seconds_until(lambda: fleet.exact() and not any(disputed(fleet))) < 9


@pytest.mark.parametrize(
    ("far_shows", "is_disputed"),
    [
        (lambda flows, t: flows[t - 5], False),
        (lambda flows, t: flows[t] / 2, True),
        (lambda flows, t: 7919 * t % 1000 - 500, True),
    ],
    ids=["lagging", "halved", "garbage"],
)
def test_a_fast_flow_is_disputed_only_if_a_lag_does_not_explain_it(far_shows, is_disputed):
    flows, line = [20.0 + 5 * t for t in range(40)], PairedLine(FarEnd("x", "b", 1), 1, 1)
    for t in range(5, 40):
        word = FarEndReading(Line("", -far_shows(flows, t), 100), t, False, t, None, None)
        line.compare(Line("x", flows[t], 100), word, DISPUTE_SECONDS, t)
    assert line.parted
    assert line.disputed == is_disputed


def test_max_range_says_which_disputes_matter():
    fleet = Fleet("ieee30")
    in_dispute(fleet, 28, "29-30")
    engine, found = fleet.engine(5), fleet.results()[5]
    low, high = found.ranges()[0]
    for factor, doubt in ((1.01, None), (0.99, Doubt.DISPUTED)):
        engine.settings = replace(engine.settings, max_range=factor * (high - low) / found.r_cf)
        assert doubt_of(engine) == doubt


def test_a_station_with_every_sign_wrong_has_the_truth_in_range():
    fleet = Fleet("ieee30")
    for station in (5, 11):
        for line in fleet.mesh.stations.lines[station]:
            fleet.spoil(station, line.id, "wrong_sign")
    fleet.run(15)
    for found in fleet.results():
        low, high = found.ranges()[0]
        assert low <= fleet.truth() <= high
        assert len(found.doubts.disputed) == 10


def test_an_end_is_named_only_if_it_discloses():
    fleet = Fleet()
    fleet.engine(0).disclose(None)
    in_dispute(fleet)
    (dispute,) = fleet.results()[9].doubts.disputed
    assert {each.node for each in dispute.ends} == {None, "bus2"}
    assert {each.flow_mw for each in dispute.ends} == {round(-fleet.line(0, "1-2").flow_mw, 3)}
    fleet.engine(1).disclose(None)
    fleet.run(4)
    (dispute,) = fleet.results()[9].doubts.disputed
    assert (dispute.line, *(each.node for each in dispute.ends)) == (None, None, None)


@pytest.mark.slow
@RULE
def test_sound_meters_that_are_read_apart_are_not_disputed(monkeypatch, kept):
    if not kept:
        monkeypatch.setattr("protocol.link.ends.DISPUTE_SECONDS", 1)
    found = sound_meters(meshes.from_case("ieee14"), 90, 2)
    assert (found["lines disputed %"] == 0) == kept


@pytest.mark.slow
def test_noise_losses_and_trips_raise_no_false_alarm():
    """The benchmark runs a whole hour of IEEE 118."""
    found = sound_meters(meshes.braced(meshes.from_case("ieee30")), 300, 2)
    assert found["lines disputed %"] < 0.1
    assert found["false alarms"] == 0
    assert found["healthy %"] > 99


@RULE
@pytest.mark.parametrize("lose", ["the gateway", "the meter"])
def test_losing_the_sound_end_does_not_make_the_wrong_one_good(monkeypatch, lose, kept):
    fleet = Fleet()
    in_dispute(fleet)
    if not kept:
        monkeypatch.setattr(
            PairedLine, "compare", lambda self, *_: setattr(self, "disputed", False)
        )
    fleet.network.crash(1) if lose == "the gateway" else fleet.spoil(1, "1-2", "meter_out")
    assert fleet.holds(fleet.nobody_healthy, 25) == kept


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_restart_does_not_give_a_wrong_meter_another_10_s(seed):
    fleet = Fleet(seed=seed)
    fleet.spoil(0, "1-2", "wrong_unit")  # which changes nothing for the far end's own term
    fleet.run(15)
    fleet.network.links.loss = 0.3
    for _ in range(4):
        fleet.network.start(0)
        assert fleet.holds(fleet.nobody_healthy, 5)


@pytest.mark.parametrize("estimator", ["census", "sums"])
def test_gossip_borrows_and_a_dispute_makes_every_node_unhealthy(estimator):
    fleet = Fleet("ieee9", estimator=estimator, start=False, **GOSSIP)
    for line in fleet.mesh.stations.lines[3]:
        fleet.spoil(3, line.id, "meter_out")
    fleet.network.start_all()
    assert fleet.network.run_until(fleet.healthy, 200)
    assert fleet.exact(1e-6 if estimator == "census" else 0.5)
    assert fleet.network.hosts[3].offered == fleet.contributions()[3]

    fleet.spoil(7, "8-9", "wrong_sign")
    assert fleet.network.run_until(fleet.nobody_healthy, 40)
    assert [each.line for each in fleet.engine(7).result.estimate.doubts.disputed] == ["8-9"]
    assert fleet.holds(fleet.nobody_healthy, 100)
    fleet.meters.mend(7)
    assert fleet.network.run_until(fleet.healthy, 150)


LINE = st.builds(Line, st.just("a"), st.floats(-300, 300), st.floats(5, 500))


@given(st.lists(st.lists(st.tuples(LINE, LINE), min_size=1, max_size=2), min_size=1, max_size=6))
def test_every_way_to_settle_the_disputes_lies_in_the_range(stations):
    settings, spread = Settings(9), NO_SPREAD
    stories = [[stories_of(*ends) for ends in station] for station in stations]
    for station in stories:
        spread = spread.plus(spread_of(station, settings))
    rest = contribution_of([Line("x", 80, 100), Line("y", 30, 100)])
    own = [rest, *(contribution_of([each[0] for each in station]) for station in stories)]
    sums = GridSums(
        *map(sum, zip(*((x.p_mw, x.weighted, x.strain.stressed_mw) for x in own), strict=True))
    )
    (r_low, r_high), (s_low, s_high) = spread.ranges(sums)
    terms = [[contribution_of(each) for each in itertools.product(*x)] for x in stories]
    for chosen in itertools.islice(itertools.product(*terms), 0, 20_000, 7):
        assert r_low <= r_cf([rest, *chosen]) <= r_high
        assert s_low <= stress([rest, *chosen]) <= s_high


def test_a_disputed_line_is_not_borrowed():
    """The far end may be the wrong one."""
    fleet = Fleet()
    in_dispute(fleet, station=1)
    fleet.spoil(0, "1-2", "meter_out")
    ends = fleet.engine(0).ends
    assert fleet.holds(lambda: not ((x := ends.view(fleet.network.now)) and x.borrowed), 20)
    assert ends.pairs["1-2"].word.line and ends.view(fleet.network.now) is None


def test_a_far_ends_value_is_not_borrowed_once_it_is_older_than_our_max_age():
    fleet = Fleet()
    fleet.spoil(0, "1-2", "meter_out")
    fleet.run(20)
    ends, now = fleet.engine(0).ends, fleet.network.now
    pair = ends.pairs["1-2"]
    assert ends.view(now).borrowed == ("1-2",)
    pair.word = pair.word._replace(taken_at=now - 600)
    assert ends.view(now) is None


def test_what_fixed_lines_gave_is_gone_once_a_source_has_taken_their_place():
    ends = LineEnds(1)
    ends.pair("a", [FarEnd("x", "b", 1)])
    ends.measure([Line("x", 1, 2)], {}, True, 0)
    ends.follow(max_age=15, poll=1)
    ends.measure([], {}, False, 1)
    assert (ends.view(1), ends.own("x", 1), ends.latest()) == (None, None, [])
