"""Acknowledging, shelving and planned work, on a virtual mesh."""

from dataclasses import replace
from unittest.mock import patch

import pytest

from launcher.sim.network import Network
from protocol.journal.entries import Entry, Kind, id_of
from protocol.shift.annunciator import State
from protocol.shift.desk import Refused
from tests.support.fleets import set_lines
from tests.support.frozen import engine_of_0_3
from tests.support.shifts import EPOCH, WHO, Shift
from tests.support.verdicts import publish

UNACKNOWLEDGED, ACKNOWLEDGED, SHELVED = (
    {x} for x in (State.UNACKNOWLEDGED, State.ACKNOWLEDGED, State.SHELVED)
)
SIDE = {0, 1, 2, 3, 4, 6, 7}


def alarmed(**settings):
    shift = Shift(**settings)
    shift.set(0.85, seconds=5 if shift.engine(0).surveyor else 150)
    assert (shift.desks.states(), shift.desks.rings()) == (UNACKNOWLEDGED, [1])
    return shift


def acknowledge(shift, node=0, **options):
    shift.act(node, "acknowledge", *WHO, **options)
    shift.run(2)


def shelve(shift, subject="r_cf", seconds=600, node=0, kind=Kind.CAUSE_SHELVED):
    shift.act(node, "shelve", kind, subject, seconds, *WHO, "why")
    shift.run(2)


def restart_all(shift):
    shift.network.start_all()
    shift.run(15)


@pytest.mark.parametrize("estimator", ["tally", "census", "sums"])
def test_acknowledged_at_one_it_shows_at_all_and_rings_again_when_it_is_worse(estimator):
    shift, seconds = Shift(estimator=estimator), 5 if estimator == "tally" else 200
    shift.set(0.7, seconds=seconds)
    acknowledge(shift)
    shift.set(0.68, seconds=seconds)
    assert shift.desks.states() == ACKNOWLEDGED and shift.all_alarmed()
    shift.set(0.45, seconds=seconds)
    assert shift.desks.states() == UNACKNOWLEDGED
    shift.set(1.2, seconds=seconds)
    rings = shift.desks.rings()
    assert rings == [*range(1, len(rings)), "cleared"] and len(rings) > 2
    assert {each.alarm for its in shift.desks.signals.values() for each in its} == {1}


def test_an_alarm_that_has_cleared_unseen_says_so_and_the_next_has_another_id():
    shift = alarmed()
    shift.set()
    assert shift.desks.states() == {State.RETURNED}
    acknowledge(shift, 5)
    assert shift.desks.states() == {State.NORMAL}
    shift.set(0.85)
    assert shift.desks.states() == UNACKNOWLEDGED
    assert shift.desks.signals[3][-1] == (True, False, 2, 2)


def test_a_ring_that_the_operator_has_not_seen_is_not_acknowledged():
    shift = alarmed()
    shift.set(0.6)
    with pytest.raises(Refused, match="rung again"):
        acknowledge(shift, ring=1)


@pytest.mark.parametrize("quieten", [acknowledge, shelve])
@pytest.mark.parametrize("is_planned", [False, True])
def test_a_second_trip_rings_once_unless_it_is_planned(quieten, is_planned):
    shift = alarmed()
    quieten(shift)
    quiet = shift.desks.states()
    if is_planned:
        shift.act(9, "plan_work", Kind.LINE_OUT, "12-13", 600, *WHO, "why", "bus12")
    shift.set(0.85, ["12-13"], seconds=10)
    assert shift.desks.states() == (quiet if is_planned else UNACKNOWLEDGED)
    assert shift.desks.rings() == [1, 2][: 2 - is_planned]


def test_a_shelf_never_says_cleared_and_comes_back_by_itself_though_all_restart():
    shift = alarmed()
    acknowledge(shift)
    shelve(shift, seconds=60)
    restart_all(shift)
    assert (shift.desks.states(), shift.desks.rings()) == (SHELVED, [1]) and shift.all_alarmed()
    shift.run(50)
    assert (shift.desks.states(), shift.desks.rings()) == (UNACKNOWLEDGED, [1, 2])
    assert len(shift.desks.entries(7, Kind.SHELF_EXPIRED)) == 1


def test_what_is_shelved_beforehand_rings_only_if_it_goes_far_past_its_threshold():
    shift = Shift()
    shelve(shift)
    shift.set(0.87)
    assert shift.desks.states() == SHELVED
    shift.set()
    assert (shift.desks.states(), shift.desks.rings()) == ({State.NORMAL}, [])
    assert len(shift.desks.entries(5, Kind.RAISED_SHELVED, Kind.CLEARED_SHELVED)) == 2
    shift.set(0.7)
    shift.set(0.87)
    assert (shift.desks.states(), shift.desks.rings()) == (UNACKNOWLEDGED, [1])


def test_a_blackout_cannot_be_shelved_not_even_by_a_forged_entry():
    shift = alarmed()
    with pytest.raises(Refused, match="blackout cannot"):
        shelve(shift, "blackout")
    shelf = shift.act(0, "shelve", Kind.CAUSE_SHELVED, "r_cf", 600, *WHO, "why")
    forged = shelf._replace(id="0" * 16, levels=(("blackout", 0.0), ("r_cf", 0.0)))
    shift.desks.desk(0).journal.add(forged)
    shift.run(3)
    set_lines(
        shift.network,
        [
            [replace(x, flow_mw=x.flow_mw / 2, limit_mw=x.limit_mw / 3) for x in own]
            for own in shift.sound
        ],
    )
    shift.run(10)
    assert shift.desks.states() == UNACKNOWLEDGED


def look(shift, *fatal, seconds=3, margin=-0.1, **more):
    outages = [{"line": each, "lost_mw": 100, "trips": []} for each in fatal]
    publish(shift, 4, margin, outages=outages, demand_mw=260, **more)
    shift.run(seconds)


@pytest.mark.parametrize("quieten", [acknowledge, lambda shift: shelve(shift, "margin")])
def test_another_fatal_outage_rings_though_the_margin_is_the_same(quieten):
    shift = Shift(margin_threshold=0.05)
    look(shift, "a")
    quieten(shift)
    look(shift, "a")
    assert shift.desks.rings() == [1]
    look(shift, "a", "b")
    assert (shift.desks.states(), shift.desks.rings()) == (UNACKNOWLEDGED, [1, 2])


@pytest.mark.parametrize(
    "then",
    [
        {"shelved": ["a"], "margin_unshelved": 0.04},
        {"shelved": ["a"], "margin_unshelved": 0.3, "margin": -0.3},
        {"shelved": ["a", "b"], "margin_unshelved": 0.3},
        {},
        {"margin": None, "seconds": 65},
    ],
    ids=["another nears", "it gets worse", "it leaves out too much", "an old lookout", "none"],
)
def test_a_contingency_is_shelved_only_while_a_lookout_vouches_for_all_others(then):
    shift = Shift(margin_threshold=0.05)
    look(shift, "a")
    shelve(shift, "a", kind=Kind.CONTINGENCY_SHELVED)
    assert shift.desks.states() == UNACKNOWLEDGED
    look(shift, "a", shelved=["a"], margin_unshelved=0.3)
    restart_all(shift)
    assert (shift.desks.states(), shift.desks.rings()) == (SHELVED, [1])
    look(shift, "a", **then)
    assert (shift.desks.states(), shift.desks.rings()) == (UNACKNOWLEDGED, [1, 2])


def test_acts_on_both_sides_of_a_partition_merge_and_ending_one_spares_the_other():
    shift = alarmed()
    shelve(shift)
    shift.network.partition(SIDE)
    shift.act(0, "end", Kind.CAUSE_SHELVED, "r_cf", *WHO)
    shift.act(0, "plan_work", Kind.GATEWAY_OUT, "bus8", 600, *WHO, "why")
    shelve(shift, seconds=900, node=13)
    shift.run(40)
    shift.network.links.cut.clear()
    shift.run(30)
    for node in range(14):
        standing = shift.desks.desk(node).standing
        assert [x.place for x in standing.shelves + standing.works] == ["bus14", "bus1"]
    assert len(shift.desks.states()) == 1


def test_neither_recorded_frames_nor_a_stale_disk_revive_a_shelf():
    shift, recorded = alarmed(), []
    shift.network.on_send = lambda *sent: recorded.append(sent)
    shelve(shift)
    stale, shift.network.on_send = shift.desks.stored[9], lambda *_: None
    shift.act(3, "end", Kind.CAUSE_SHELVED, "r_cf", *WHO)
    shift.run(2)
    del shift.desks.stored[1]
    shift.desks.stored[9] = stale
    shift.network.start(1)
    shift.network.start(9)
    for _ in range(2):
        for sender, receiver, data in recorded:
            shift.network.deliver(receiver, data, ("sim", sender))
        assert not shift.desks.desk(1).standing.shelves
        shift.run(5)
    assert shift.desks.states() == UNACKNOWLEDGED
    assert not any(shift.desks.desk(node).standing.shelves for node in range(14))


def test_an_old_acknowledgement_does_not_answer_for_a_later_alarm_beyond_a_partition():
    shift = Shift()
    journal = shift.desks.desk(0).journal
    shift.run(100)
    shift.set(0.85)
    [ring] = shift.desks.entries(0, Kind.RAISED)
    journal.add(ring._replace(id="1" * 16, kind=Kind.ACKNOWLEDGED.value, at_ms=ring.at_ms - 90_000))
    shift.run(3)
    assert shift.desks.states() == UNACKNOWLEDGED


def test_a_shelf_from_a_clock_that_is_ahead_never_takes_effect_elsewhere():
    shift = alarmed()
    shift.desks.skews[0] = 200
    shelve(shift, seconds=3600)
    shift.run(250)
    restart_all(shift)
    assert shift.desks.desk(5).annunciator.memory.state == State.UNACKNOWLEDGED


@pytest.mark.parametrize("seed", range(4))
def test_a_node_that_comes_late_joins_the_acknowledged_alarm_by_its_id(seed):
    shift = Shift(seed=seed)
    shift.set(open_lines=["2-3"] * (seed % 2))
    shift.set()
    shift.network.crash(11)
    shift.run(10)
    shift.set(0.85, seconds=70)
    acknowledge(shift)
    shift.network.start(11)
    shift.run(10)
    assert shift.desks.states() == ACKNOWLEDGED
    assert shift.desks.signals[11][-1] == shift.desks.signals[0][-1]


@pytest.mark.parametrize("estimator", ["tally", "census"])
def test_a_node_of_0_3_is_sent_none_of_it(estimator):
    shift = Shift(estimator=estimator)
    shift.meters.stations = replace(shift.meters.stations, passive=())  # which it does not know
    with patch("launcher.sim.network.Engine", engine_of_0_3()):
        Network.start(shift.network, 11)
    shift.run(20)
    before = +shift.engine(11).drops
    shift.set(0.85, ["2-3"], seconds=200)
    acknowledge(shift)
    assert shift.desks.states() == ACKNOWLEDGED
    assert shift.engine(11).drops == before and shift.engine(11).result


def from_beyond(shift, *kinds):
    """Entries for the first ring, as nodes beyond a partition might have made them."""
    at_ms = round(1000 * (EPOCH + shift.network.now))
    for number, kind in enumerate(kinds):
        entry = Entry(id_of(number), at_ms + number, kind.value, ring=1, alarm=1)
        for node in range(shift.size):
            shift.desks.desk(node).journal.add(entry._replace(levels=(("r_cf", 0.01),)))


def test_nor_does_one_for_an_alarm_that_has_cleared_there():
    shift = alarmed()
    from_beyond(shift, Kind.ACKNOWLEDGED, Kind.CLEARED)
    shift.run(3)
    assert shift.desks.states() == UNACKNOWLEDGED


def test_a_ring_that_nobody_ever_cleared_lends_no_id_to_a_later_alarm():
    shift = Shift()
    from_beyond(shift, Kind.RAISED, Kind.ACKNOWLEDGED)
    shift.run(100)
    shift.set(0.85)
    assert (shift.desks.states(), shift.desks.rings()) == (UNACKNOWLEDGED, [2])


def test_a_ring_that_the_journal_has_lost_still_needs_its_own_answer():
    shift = alarmed()
    acknowledge(shift)
    shift.set(0.85, ["12-13"], seconds=10)
    for node, (kept, *rest) in shift.desks.stored.items():
        shift.desks.stored[node] = [each for each in kept if each[0].ring < 2], *rest
    restart_all(shift)
    assert shift.desks.states() == UNACKNOWLEDGED


def test_a_node_that_is_catching_up_never_holds_a_shelf_that_has_ended():
    shift = alarmed()
    shelve(shift)
    for number in range(20):
        shift.act(0, "plan_work", Kind.LINE_OUT, f"line {number}", 600, *WHO, "why" * 50)
        shift.run(0.1)
    shift.act(0, "end", Kind.CAUSE_SHELVED, "r_cf", *WHO)
    shift.run(10)
    del shift.desks.stored[7]
    shift.network.start(7)
    for _ in range(200):
        shift.run(0.05)
        assert not shift.desks.desk(7).standing.shelves
    assert len(shift.desks.desk(7).standing.works) == 20


def test_a_shelf_made_at_a_low_moment_does_not_hide_a_later_fall():
    shift = alarmed()
    shift.set(0.3)
    shelve(shift)
    shift.set(0.85, seconds=10)
    assert shift.desks.states() == SHELVED
    shift.set(0.5)
    assert shift.desks.states() == UNACKNOWLEDGED


def test_a_ring_whose_number_was_used_beyond_a_partition_takes_another():
    shift = alarmed()
    [ring] = shift.desks.entries(0, Kind.RAISED)
    shift.desks.desk(0).journal.add(ring._replace(at_ms=ring.at_ms - 90_000))
    shift.run(5)
    assert (shift.desks.states(), shift.desks.rings()) == (UNACKNOWLEDGED, [1, 2])
