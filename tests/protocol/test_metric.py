import math

import pytest

from protocol.alarm.retired import Damper
from protocol.alarm.watch import Alarm
from protocol.metric import Contribution, Line, contribution_of, max_loading, r_cf, stress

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


def test_stress_weighs_each_outgoing_flow_by_its_loading_cubed_up_to_one():
    nodes = [contribution_of([*UNEVEN, Line("in", -99, 10)]), contribution_of([Line("c", 20, 10)])]
    assert stress(nodes) == pytest.approx((75 / 8 + 25 / 64 + 20) / 120)
    assert max_loading(nodes) == 2
    assert stress([contribution_of([])]) is max_loading([contribution_of([])]) is None


def test_a_floor_as_a_share_of_the_limit_leaves_out_the_noise_on_an_open_line():
    noisy = [*UNEVEN, Line("open", 0.2, 200)]
    assert contribution_of(noisy).r_n > 5 * contribution_of(UNEVEN).r_n
    assert contribution_of(noisy, min_flow_fraction=0.01) == contribution_of(UNEVEN)


def test_each_indicator_raises_the_alarm_and_has_its_own_hysteresis():
    alarm, damper = Alarm(0.5, 0.1, stress_threshold=0.22), Damper(1)
    for now, (r_cf_now, stress_now, causes) in enumerate(
        [
            (0.52, 0.21, ()),
            (0.52, 0.3, ("stress",)),
            (0.4, 0.21, ("r_cf", "stress")),
            (0.52, 0.19, ("r_cf",)),
            (0.6, 0.21, ()),
        ]
    ):
        damper.judge(alarm, r_cf_now, False, now, stress_now)
        assert (alarm.raised, alarm.causes) == (bool(causes), causes)


def test_an_alarm_from_before_a_restart_blames_only_what_is_seen_to_be_bad():
    alarm = Alarm(0.5, 0.1, raised=True, stress_threshold=0.22)
    alarm.judge(0.6, True, 0.1)
    assert (alarm.raised, alarm.causes) == (True, ())
    alarm.judge(0.52, False, 0.3)
    assert alarm.causes == ("stress",)
