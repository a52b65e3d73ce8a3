"""A share of the schedules of `tests.support.frozen`, and proof that they can fail."""

import pytest

from protocol.alarm.evidence import Evidence, EvidenceNote
from protocol.alarm.watch import Watch
from protocol.settings import Thresholds
from tests.support.frozen import Schedule

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("first", range(0, 30, 15))
def test_no_node_clears_while_the_grid_is_bad_and_all_do_once_it_is_sound(first):
    outcomes = [Schedule(seed, "tally").run() for seed in range(first, first + 15)]
    assert [each for each in outcomes if not each.passed] == []
    assert any(each.held_ticks for each in outcomes)


@pytest.mark.parametrize("estimator", ["census", "sums"])
@pytest.mark.parametrize("cause", ["r_cf", "blackout"])
def test_nor_with_gossip(estimator, cause):
    assert Schedule(1, estimator, cause).run().passed


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(300114, id="a thin survey that does not say so"),
        pytest.param(300836, id="an earlier release stands in with a wrong meter"),
        pytest.param(300583, id="a twin is counted during a blackout"),
        pytest.param(300035, id="a fall parts a line's ends for a moment"),
        pytest.param(300233, id="the same, beside an earlier release"),
    ],
)
def test_rare_schedules(seed):
    assert Schedule(seed).run().passed


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(400012, id="a paused node takes its old wave for proof of a whole survey"),
        pytest.param(400698, id="the one node with the strict threshold is cut off"),
        pytest.param(401363, id="an island from before the blackout gets its power back"),
        pytest.param(700190, id="an earlier release sends on a line, and raises its limit"),
    ],
)
def test_rare_schedules_of_the_tally(seed):
    assert Schedule(seed, "tally").run().passed


@pytest.mark.parametrize(
    "owner, rule, broken, cause",
    [
        (EvidenceNote, "shortfall", lambda *_: None, "stress"),
        (Evidence, "has_lookouts_of", lambda *_: True, "margin"),
        (Thresholds, "stricter", lambda own, _: own, "r_cf"),
        (Watch, "restore", lambda self, notes, *_: vars(self.alarm).update(raised=True), "r_cf"),
    ],
    ids=["evidence", "lookouts", "thresholds", "the alarm file"],
)
def test_the_schedules_see_a_broken_rule(monkeypatch, owner, rule, broken, cause):
    monkeypatch.setattr(owner, rule, broken)
    assert any(Schedule(seed, "tally", cause).run().cleared for seed in range(80))
