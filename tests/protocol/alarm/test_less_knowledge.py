"""Less knowledge never looks like less danger, and of two opinions the worse counts."""

from dataclasses import replace

import pytest

from launcher.sim.fleet_audit import Alarms
from node.outputs.lookahead import lookout_warnings
from node.outputs.warnings import far_end_warnings, threshold_warnings
from protocol.alarm.evidence import Evidence
from protocol.link.ends import LineEnds, PairedLine
from tests.support.fleets import Fleet, set_lines
from tests.support.verdicts import publish

pytestmark = pytest.mark.slow

RULE = pytest.mark.parametrize("kept", [True, False], ids=["kept", "dropped"])


def watch_of(fleet, node=5):
    return fleet.alarms.of(fleet.network.hosts[node])


def with_limit_at_bus5(factor):
    """Only bus1 has the true limit of line 1-5. The alarm is raised by 1%."""
    fleet = Fleet(threshold=1.01, start=False)
    shown = fleet.meters.shown

    def laxer(station, line):
        is_there = (station, line.id) == (4, "1-5")
        return shown(station, replace(line, limit_mw=factor * line.limit_mw) if is_there else line)

    fleet.meters.shown = laxer
    fleet.network.start_all()
    assert fleet.seconds_until(lambda: fleet.all_alarmed() and fleet.exact()) <= 10
    fleet.run(3)
    return fleet


@RULE
@pytest.mark.parametrize("loss", ["gateway", "meter"])
def test_a_borrowed_flow_does_not_bring_the_laxer_limit_with_it(monkeypatch, loss, kept):
    fleet = with_limit_at_bus5(1.9)
    if not kept:
        monkeypatch.setattr(PairedLine, "limited", lambda _, line: line)
    fleet.network.crash(0) if loss == "gateway" else fleet.spoil(0, "1-5", "meter_out")
    assert fleet.holds(fleet.all_alarmed, 30)
    assert fleet.exact(1e-6) == kept


def test_two_limits_for_one_line_are_a_warning_at_both_ends():
    fleet = with_limit_at_bus5(130 / 97.5)
    for node, far in ((0, "bus5"), (4, "bus1")):
        assert list(far_end_warnings(fleet.engine(node), ())) == [
            f"line '1-5' has another limit at {far!r}; the lower counts; check both"
        ]


@RULE
def test_a_dispute_outlives_the_restart_of_its_wrong_end(monkeypatch, kept):
    if not kept:
        monkeypatch.setattr(LineEnds, "recall", lambda *_: None)
    fleet = Fleet(threshold=1.01)
    fleet.spoil(4, "1-5", "wrong_limit")
    assert fleet.seconds_until(lambda: all(x.doubts.disputed for x in fleet.results())) <= 15
    fleet.network.crash(0)
    fleet.run(5)
    fleet.network.start(4)
    assert fleet.holds(fleet.all_alarmed, 40)
    assert fleet.nobody_healthy() == kept


def test_the_stricter_threshold_counts_everywhere_until_no_node_has_it():
    fleet = Fleet(threshold=1.01)
    watch_of(fleet).alarm.threshold = lax = 0.5 * fleet.truth()
    assert fleet.holds(fleet.all_alarmed, 20)
    for node in (5, 0):
        (warning,) = threshold_warnings(fleet.engine(node), watch_of(fleet, node).thresholds)
        assert "the stricter counts" in warning
    for node in range(fleet.size):
        watch_of(fleet, node).alarm.threshold = lax
    assert fleet.seconds_until(lambda: not fleet.any_alarmed()) <= 5
    fleet.run(3)
    assert not list(threshold_warnings(fleet.engine(0), watch_of(fleet, 0).thresholds))


def on_the_margin():
    fleet = Fleet(threshold=0.01)
    fleet.alarms = Alarms(fleet.network, None, margin_threshold=0.05)
    return fleet


def tell(fleet, margins, seconds=3):
    """Each second, every lookout that is listed gives its margin. Each has a model of its own."""
    for _ in range(seconds):
        for node, margin in margins.items():
            publish(fleet, node, margin, model=f"of {node}")
        fleet.run(1)


@pytest.mark.parametrize("end", ["lost", "unsure"])
def test_an_older_good_verdict_does_not_clear_what_a_later_one_raised(end):
    fleet = on_the_margin()
    publish(fleet, 0, 0.3, valid_s=300, model="a")
    fleet.run(5)
    publish(fleet, 9, -0.2, model="a")
    assert fleet.seconds_until(fleet.all_alarmed) <= 1
    if end == "unsure":
        publish(fleet, 9, None)
    assert fleet.holds(fleet.all_alarmed, 40)
    assert watch_of(fleet).held_by == "no survey is new enough"
    publish(fleet, 0, 0.3, model="a")
    assert fleet.seconds_until(lambda: not fleet.any_alarmed()) <= 1


def test_a_lookout_that_does_not_say_what_it_lacked_must_find_the_grid_good_twice():
    fleet = on_the_margin()
    publish(fleet, 9, -0.2)
    fleet.run(2)
    publish(fleet, 9, 0.3)
    assert fleet.holds(fleet.all_alarmed, 3)
    publish(fleet, 9, 0.3)
    assert fleet.seconds_until(lambda: not fleet.any_alarmed()) <= 1


@RULE
def test_the_gloomier_lookout_counts_though_it_is_slower_and_its_loss_clears_nothing(
    monkeypatch, kept
):
    if not kept:
        monkeypatch.setattr(Evidence, "has_lookouts_of", lambda *_: True)
    fleet = on_the_margin()
    for _ in range(3):
        publish(fleet, 9, -0.2, age=4, model="of 9")
        tell(fleet, {0: 0.3}, 2)
    assert fleet.all_alarmed()
    (warning,) = lookout_warnings(fleet.engine(5), 0.05, fleet.network.now)
    assert "the lookouts disagree: that at 'at 9' finds a lower margin" in warning
    tell(fleet, {0: 0.3}, 30)
    assert fleet.all_alarmed() == kept
    tell(fleet, {0: 0.3, 9: 0.3})
    assert not fleet.any_alarmed()


@pytest.mark.parametrize("age", [0, 4])
def test_a_lookout_of_0_3_that_has_disagreed_is_taken_to_have_another_model(age):
    fleet = on_the_margin()
    for second in range(40):
        if second < 8:
            publish(fleet, 9, -0.2)
        publish(fleet, 0, 0.3, age=age)
        fleet.run(1)
    assert fleet.told(5) == [True]


def test_one_lookouts_whole_survey_does_not_make_up_for_the_gaps_in_anothers():
    fleet = on_the_margin()
    tell(fleet, {0: 0.3, 9: -0.2})
    publish(fleet, 9, 0.3, model="of 9", unread=7)
    tell(fleet, {0: 0.3})
    assert fleet.told(5) == [True]


def test_a_bad_verdict_from_before_a_station_fell_silent_does_not_acquit_that_station():
    fleet = Fleet(paired=False, max_missing=1)
    fleet.alarms = Alarms(fleet.network, None, margin_threshold=0.05)
    tell(fleet, {0: -0.2})
    fleet.network.crash(11)
    fleet.run(6)
    tell(fleet, {0: 0.3}, 5)
    assert fleet.healthy() and fleet.all_alarmed()


def test_a_lax_node_that_is_back_in_the_mesh_knows_at_once_of_the_stricter_threshold():
    fleet = Fleet(threshold=1.01)
    watch_of(fleet, 7).alarm.threshold = None
    fleet.run(3)
    fleet.network.partition({7})
    fleet.run(6)
    fleet.network.links.cut.clear()
    assert fleet.holds(fleet.all_alarmed, 10)


def test_a_margin_that_gets_clearly_worse_rings_again_but_not_without_end():
    fleet = on_the_margin()
    for margin in (-0.15, -0.16, -0.14):
        tell(fleet, {0: margin})
    assert fleet.told(5) == [True]
    tell(fleet, {0: -0.45})
    assert fleet.told(5) == [True] * 2
    for margin in (-0.6, -0.7, -0.8, -0.9):
        tell(fleet, {0: margin})
    assert fleet.told(5) == [True] * 4
    tell(fleet, {0: -0.9}, 50)  # what had to wait for its turn is not lost
    assert fleet.told(5) == [True] * 5


def test_brisk_gossip_rings_no_more_often_than_the_tally():
    fleet = Fleet(paired=False, estimator="census")
    fleet.run(12)
    lines = fleet.mesh.stations.lines
    for step in range(1, 8):
        derated = [[replace(x, limit_mw=x.limit_mw * 0.7**step) for x in own] for own in lines]
        set_lines(fleet.network, derated)
        fleet.run(5)
        assert fleet.exact()
    assert fleet.told(5) == [True] * 4
    fleet.run(45)
    assert fleet.told(5) == [True] * 5


def test_an_alarm_within_the_hysteresis_says_what_it_needs():
    fleet = on_the_margin()
    tell(fleet, {0: -0.15})
    assert watch_of(fleet).held_by is None
    tell(fleet, {0: 0.082})
    assert watch_of(fleet).held_by == "the margin must reach 10.25% first"
    assert watch_of(fleet).clears_when == ["the margin must reach 10.25%"]
    tell(fleet, {0: 0.103})
    assert not fleet.any_alarmed() and not watch_of(fleet).clears_when


@pytest.mark.parametrize("blackout_fall, stays", [(0.15, True), (1, False)])
def test_flows_that_fall_to_meter_noise_do_not_clear_the_alarm(blackout_fall, stays):
    fleet = Fleet(start=False)
    fleet.alarms = Alarms(fleet.network, 1.01 * fleet.truth(), blackout_fall=blackout_fall)
    fleet.network.start_all()
    fleet.run(12)
    lines = fleet.mesh.stations.lines
    set_lines(fleet.network, [[replace(x, flow_mw=x.flow_mw / 400) for x in own] for own in lines])
    fleet.run(30)
    assert fleet.exact() and fleet.truth() > 100
    assert all(raised for _, _, raised in fleet.alarms.told) == stays
