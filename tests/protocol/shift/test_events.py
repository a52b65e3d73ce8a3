"""What is noticed, how it spreads, and what bounds it."""

from dataclasses import replace

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.errors import BadFrame
from protocol.journal import journal as journals
from protocol.journal.entries import MAX_THREATS, NOTE_BYTES, Entry, Kind, id_of, pack, parse
from protocol.journal.journal import Journal
from protocol.link.ends import DatedTelemetry
from protocol.metric import Telemetry
from tests.support.fleets import Fleet, set_lines
from tests.support.shifts import EPOCH, WHO, Shift
from tests.support.verdicts import publish


def seen(shift, node=13):
    return [(x.kind, x.subject) for x in shift.desks.entries(node) if not x.ring]


def everywhere(shift):
    [same] = {tuple(shift.desks.entries(node)) for node in shift.desks.present()}
    return [(x.kind, x.subject) for x in same if not x.ring]


def test_a_trip_and_a_reclosure_are_each_one_event_at_every_node_despite_loss():
    shift = Shift()
    shift.network.links.loss, began = 0.1, shift.network.now
    shift.set(open_lines=["2-3"])
    assert everywhere(shift) == [(Kind.LINE_OPENED, "2-3")]
    [trip] = shift.desks.entries(13, Kind.LINE_OPENED)
    assert {trip.place, trip.far_end[0]} == {"bus2", "bus3"}
    assert 0 <= trip.at - EPOCH - began <= 2
    shift.set()
    assert everywhere(shift)[1:] == [(Kind.LINE_CLOSED, "2-3")]


def test_a_flow_that_wanders_through_nought_and_a_meter_that_drops_to_it_are_no_trip():
    shift = Shift()
    for share in (0.5, 0.2, 0.05, 0.01, 0.001, -0.03, -0.2):
        set_lines(
            shift.network,
            [
                [replace(x, flow_mw=x.flow_mw * (share if x.id == "2-3" else 1)) for x in own]
                for own in shift.sound
            ],
        )
        shift.run(3)
    lines = [list(own) for own in shift.sound]
    lines[0] = [replace(x, flow_mw=0.0) for x in lines[0]]
    set_lines(shift.network, lines)
    shift.run(20)
    assert everywhere(shift) == []


def test_a_limit_that_changes_is_told_once():
    shift = Shift()
    set_lines(
        shift.network,
        [
            [replace(x, limit_mw=x.limit_mw * (0.9 if x.id == "2-3" else 1.01)) for x in own]
            for own in shift.sound
        ],
    )
    shift.run(5)
    assert everywhere(shift) == [(Kind.LIMIT_CHANGED, "2-3")]


def test_a_busbar_that_splits_and_is_joined_again():
    shift = Shift()
    for busbars in ([1, 1, 1, 1], [1, 2, 2, 1], [1, 2, 2, 1], [2, 2, 2, 2]):
        told = zip(shift.sound[1], busbars, strict=True)
        shift.engine(1).ends.telemetry = {
            x.id: DatedTelemetry(Telemetry(busbar=at), shift.network.now, x.limit_mw)
            for x, at in told
        }
        shift.run(3)
    assert everywhere(shift) == [(Kind.BUSBAR_SPLIT, "bus2"), (Kind.BUSBAR_JOINED, "bus2")]


def test_a_gateway_is_lost_once_for_all_its_neighbours_and_a_link_or_a_restart_is_not():
    shift = Shift()
    shift.network.links.cut |= {(1, 3), (3, 1)}
    shift.network.start(8)
    shift.run(30)
    assert everywhere(shift) == []
    shift.network.crash(3)
    shift.run(30)
    assert everywhere(shift) == [(Kind.GATEWAY_LOST, "bus4")]
    shift.network.links.cut.clear()
    shift.network.start(3)
    shift.run(10)
    assert everywhere(shift)[1:] == [(Kind.GATEWAY_BACK, "bus4")]


def test_a_meter_and_a_lookout_are_lost_and_return():
    shift = Shift()
    shift.spoil(1, "2-3", "meter_out")
    publish(shift, 4, 0.5)
    shift.run(15)
    shift.meters.flaws.clear()
    publish(shift, 4, 0.5)
    shift.run(5)
    assert sorted(everywhere(shift)) == [
        (Kind.LOOKOUT_BACK, "at 4"), (Kind.LOOKOUT_LOST, "at 4"),
        (Kind.METER_BACK, "2-3"), (Kind.METER_LOST, "2-3"),
    ]  # fmt: skip


@pytest.mark.parametrize("estimator", ["tally", "census"])
def test_with_gossip_or_without_disclose_a_node_keeps_its_events_to_itself(estimator):
    shift = Shift(estimator=estimator)
    for node in (1, 2) if estimator == "tally" else ():
        shift.engine(node).disclose(None)
    shift.set(open_lines=["2-3"], seconds=30)
    assert seen(shift, 1) == seen(shift, 2) == [(Kind.LINE_OPENED, "2-3")]
    assert seen(shift, 0) == []


def test_a_line_that_flaps_is_listed_less_often_hides_no_other_and_its_last_state_is_told():
    shift = Shift()
    for step in range(41):
        shift.set(open_lines=["2-3"] * (1 - step % 2), seconds=3)
    shift.set(open_lines=["2-3", "2-4"])
    assert everywhere(shift)[-1] == (Kind.LINE_OPENED, "2-4")
    shift.run(60)
    own = [x for x in shift.desks.entries(13) if x.subject == "2-3"]
    assert len(own) < 24 and own[-1].kind == Kind.LINE_OPENED
    assert any("too fast" in each.note for each in own)


def test_a_node_that_has_lost_its_disk_gets_all_back():
    shift = Shift()
    shift.set(open_lines=["2-3"])
    shift.act(0, "plan_work", Kind.LINE_OUT, "2-3", 600, *WHO, "why")
    shift.run(2)
    del shift.desks.stored[9]
    shift.network.start(9)
    shift.run(3)
    assert (Kind.LINE_OUT, "2-3") in [(x.kind, x.subject) for x in shift.desks.entries(9)]
    assert everywhere(shift)[0] == (Kind.LINE_OPENED, "2-3")


def bytes_sent(fleet, seconds):
    before = sum(each.sent_bytes for each in fleet.network.hosts)
    fleet.run(seconds)
    return sum(each.sent_bytes for each in fleet.network.hosts) - before


def storm(shift, count):
    for number in range(count):
        desk = shift.desks.desk(node := number % shift.size)
        at_ms = round(1000 * (EPOCH + shift.network.now))
        desk.journal.add(Entry(id_of(at_ms, number), at_ms, "line closed", "a", f"line {number}"))
        shift.network.flush(node)


@pytest.mark.parametrize("estimator", ["tally", "census"])
def test_a_full_journal_costs_no_byte_at_rest(estimator):
    shift, plain = Shift(estimator=estimator), Fleet(estimator=estimator)
    storm(shift, 300)
    for each in (shift, plain):
        each.run(60)
    assert len(everywhere(shift)) == 300
    assert bytes_sent(shift, 200) == pytest.approx(bytes_sent(plain, 200), rel=0.02)


@pytest.mark.parametrize("bandwidth", [1e6, 8000])
def test_a_storm_does_not_delay_the_tally_and_pushes_out_no_act(monkeypatch, bandwidth):
    monkeypatch.setitem(journals.SORTS, "events", 600)
    waits = []
    for count in (0, 1000):
        shift = Shift()
        shift.network.links.bandwidth = bandwidth
        shift.act(0, "plan_work", Kind.LINE_OUT, "2-3", 9000, *WHO, "why")
        storm(shift, count)
        waits.append(0)
        for strength in (0.97, 1) * 4:
            shift.set(strength, seconds=0)
            waits[-1] += shift.seconds_until(shift.exact)
            assert shift.holds(shift.healthy, 2)
    assert waits[1] < 1.1 * waits[0]
    shift.run(200)
    assert len(everywhere(shift)) == 601
    assert all(shift.desks.desk(node).standing.works for node in range(14))


@given(st.lists(st.tuples(st.integers(0, 30), st.sampled_from("ab"), st.booleans())), st.randoms())
def test_journals_end_the_same_in_any_order(facts, dice):
    entries = [
        Entry(id_of(n, is_act), n, Kind.UNSHELVED if is_act else "x", place)
        for n, place, is_act in facts
    ]
    found = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(journals, "SORTS", dict.fromkeys(journals.SORTS, 5))
        for _ in range(2):
            journal = Journal()
            for entry in dice.sample(entries * 2, 2 * len(entries)):
                journal.add(entry)
            found.append(({each.entry for each in journal}, journal.digest()))
    assert found[0] == found[1] and len(found[0][0]) <= 10


def test_the_largest_act_fits_a_frame_and_nothing_malformed_is_taken():
    name, number = "n" * 64, 2**32 - 1
    levels = tuple((each, 0.5) for each in ("r_cf", "stress", "margin", "blackout"))
    largest = Entry(
        id_of(),
        2**47,
        Kind.CONTINGENCY_SHELVED.value,
        name,
        name,
        name,
        (),
        "",
        "n" * NOTE_BYTES,
        name,
        "certificate",
        2**47,
        id_of(),
        number,
        number,
        levels,
        (number,) * MAX_THREATS,
    )
    assert parse(msgpack.unpackb(pack(largest), use_list=False)) == largest
    for place in range(len(largest)):
        for wrong in (None, -1, 1e300, b"x", "\x1b[2J", (("r_cf", float("nan")),), {}):
            with pytest.raises(BadFrame):
                parse((*largest[:place], wrong, *largest[place + 1 :]))
