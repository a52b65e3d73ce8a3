import math

import pytest

from protocol.alarm import Alarm
from protocol.metric import Contribution, Line, contribution_of, r_cf

UNEVEN = [Line("a", 75, 150), Line("b", 25, 100)]


def test_r_n_follows_the_formula():
    expected = -(2 * 0.75 * math.log10(0.75) + 4 * 0.25 * math.log10(0.25))
    assert contribution_of(UNEVEN) == Contribution(100, pytest.approx(expected))


def test_incoming_and_nearly_idle_lines_are_left_out():
    extra = [Line("in", -80, 100), Line("idle", 0.01, 100)]
    assert contribution_of(UNEVEN + extra) == contribution_of(UNEVEN)


def test_parallel_and_overloaded_circuits_count():
    twin = [Line("a", 50, 25), Line("a/2", 50, 25)]
    assert contribution_of(twin, log_base=2).r_n == pytest.approx(0.5)


def test_one_outgoing_line_has_power_but_no_robustness():
    assert contribution_of([Line("a", 50, 80)]) == Contribution(50, 0)


def test_r_cf_weighs_by_power_and_is_undefined_without_it():
    assert r_cf([Contribution(30, 1), Contribution(10, 0), Contribution()]) == 0.75
    assert r_cf([Contribution()]) is None


def test_the_alarm_clears_only_above_the_hysteresis_band():
    alarm = Alarm(threshold=0.5, hysteresis=0.1)
    changes = [alarm.judge(value, False) for value in (0.51, 0.49, 0.48, 0.54, None, 0.56, 0.51)]
    assert changes == [False, True, False, False, False, True, False]


def test_a_partial_result_can_raise_the_alarm_but_not_clear_it():
    alarm = Alarm(threshold=0.5, hysteresis=0.1)
    alarm.judge(0.4, partial=True)
    alarm.judge(0.9, partial=True)
    assert alarm.raised
