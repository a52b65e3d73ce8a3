"""A share of the schedules of `tests.support.shifts`, and proof that they can fail."""

import pytest

from protocol.journal.journal import Journal
from protocol.shift import annunciator
from tests.support.shifts import ShiftSchedule

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("estimator", "seeds"), [("tally", range(12)), ("census", [1]), ("sums", [2])]
)
def test_no_act_hides_a_worse_danger_and_all_nodes_end_in_one_state(estimator, seeds):
    for seed in seeds:
        outcome = ShiftSchedule(seed, estimator).run()
        assert outcome.passed and not outcome.faults, (outcome, outcome.faults)


@pytest.mark.parametrize(
    "owner, rule, broken, fault",
    [
        (annunciator, "WORSE", 0, "hidden"),
        (Journal, "differing_from", lambda *_: (), "differ"),
    ],
    ids=["an act answers only for its danger", "digests"],
)
def test_the_schedules_see_a_broken_rule(monkeypatch, owner, rule, broken, fault):
    monkeypatch.setattr(owner, rule, broken)
    outcomes = (ShiftSchedule(seed, "tally", "r_cf").run() for seed in range(1, 80, 2))
    assert any(fault in " ".join(each.faults) for each in outcomes)
