"""A lookout's verdict on its way to every node, and the alarm that it raises."""

import pytest

from protocol.alarm.retired import MarginWatch
from protocol.survey.board import MAX_LOOKOUTS
from tests.support.fleets import Fleet
from tests.support.verdicts import publish, verdict

LONG = {"notes": ["x" * 7000]}


def notices(fleet):
    return [each.surveyor.board.current(fleet.network.now) for each in fleet.network.engines()]


def margins(fleet):
    return {each and each.verdict["margin"] for each in notices(fleet)}


@pytest.mark.parametrize("loss", [0, 0.3])
def test_it_reaches_every_node_whole_and_never_seems_younger_than_it_is(loss):
    fleet = Fleet("ieee30")
    links = fleet.network.links
    links.loss, links.duplication, links.delay = loss, loss, 0.1
    began = fleet.network.now - 1
    publish(fleet, 0, 0.25, age=1, valid_s=20, **LONG)
    fleet.run(12)
    assert [x.verdict for x in notices(fleet)] == [verdict(0.25, "at 0", 20, **LONG)] * 30
    assert all(began - 4 < x.began <= began for x in notices(fleet))


def test_an_old_one_is_shown_nowhere():
    fleet = Fleet()
    publish(fleet, 0, 0.25)
    fleet.run(9)
    assert margins(fleet) == {0.25}
    fleet.run(1.01)
    assert margins(fleet) == {None}


def test_one_that_waited_in_a_paused_nodes_socket_is_not_taken_for_new():
    fleet = Fleet()
    fleet.network.pause(7)
    publish(fleet, 0, 0.25, valid_s=2)
    fleet.run(2.5)
    fleet.network.resume(7)
    assert margins(fleet) == {None}


def test_an_earlier_one_never_replaces_a_later_one():
    fleet, last = Fleet(), [0] * 14
    fleet.network.links.jitter, fleet.network.links.duplication = 0.3, 0.3
    for step in range(1, 60):
        publish(fleet, 0, step, notes=["x" * 1500])
        fleet.run(0.2)
        shown = [x.verdict["margin"] if x else 0 for x in notices(fleet)]
        assert all(new >= old for new, old in zip(shown, last, strict=True))
        last = shown
    publish(fleet, 0, 0, age=5)  # a slower lookout at the same node
    fleet.run(4)
    assert margins(fleet) == {59}


def test_the_youngest_with_a_margin_counts():
    fleet = Fleet()
    publish(fleet, 0, 0.1, age=1)
    publish(fleet, 13, 0.2, age=3, valid_s=20)
    publish(fleet, 5, None)
    fleet.run(1)
    assert margins(fleet) == {0.1}
    fleet.run(9)
    assert margins(fleet) == {0.2}


def test_a_lookout_that_loses_its_footing_takes_its_margin_back():
    fleet = Fleet()
    publish(fleet, 0, 0.1)
    fleet.run(1)
    publish(fleet, 0, None)
    fleet.run(1)
    assert margins(fleet) == {None}


def test_a_restarted_node_is_told_and_a_restarted_lookout_is_no_second_one():
    fleet = Fleet()
    publish(fleet, 0, 0.1, valid_s=60)
    fleet.run(1)
    fleet.network.start(0)
    fleet.network.start(7)
    fleet.run(6)
    assert margins(fleet) == {0.1}
    publish(fleet, 0, 0.2)
    fleet.run(1)
    assert [x.verdict["margin"] for x in fleet.engine(7).surveyor.board.lookouts()] == [0.2]


def test_verdicts_are_bounded_in_size_and_number():
    fleet = Fleet()
    with pytest.raises(ValueError, match="the limit is 8000"):
        publish(fleet, 0, 0.1, notes=["x" * 8000])
    for node in range(MAX_LOOKOUTS):
        publish(fleet, node, 0.1)
    fleet.run(1)
    with pytest.raises(ValueError, match="8 other lookouts"):
        publish(fleet, 13, 0.2)
    fleet.run(10)
    publish(fleet, 13, 0.2)
    fleet.run(1)
    assert margins(fleet) == {0.2}


@pytest.mark.parametrize(
    "wrong", [{"margin": float("nan")}, {"margin": "1"}, {"valid_s": 601}, {"relief": [{}]}]
)
def test_a_verdict_that_makes_no_sense_is_refused_by_its_key(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        verdict(**{"margin": 0.1} | wrong)


def test_the_alarm_follows_the_margin_and_losing_the_lookout_clears_nothing():
    fleet = Fleet()
    watch = MarginWatch(fleet.engine(13))
    watch.configure(0.05, 0.02)

    def raised_after(seconds):
        for _ in range(seconds):
            fleet.run(1)
            watch.review(fleet.network.now)
        return watch.alarm.raised

    assert not raised_after(20)
    for margin, raised in ((0.06, False), (0.04, True), (0.06, True), (None, True), (-0.2, True)):
        publish(fleet, 0, margin)
        assert raised_after(1) == raised
    assert raised_after(100)
    assert watch.held_by == "no lookout gives a margin"
    publish(fleet, 5, 0.08)
    assert not raised_after(1)
