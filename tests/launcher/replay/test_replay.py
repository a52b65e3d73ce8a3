"""What a replay says: alarms, thresholds, its outputs, and going on after an interruption."""

import csv
import json
import math
from collections import defaultdict

import numpy as np
import psutil
import pytest

from launcher.lookahead.forecaster import Forecaster
from launcher.lookahead.line_ends import ends_of
from launcher.replay import proposals, wording
from launcher.replay.history import Readings, Time
from launcher.replay.judging import Judge
from launcher.replay.run import Replay, reader_for
from launcher.replay.summary import Summary
from node.errors import UserError
from protocol.settings import Settings, Thresholds
from tests.support.histories import CASE, replayed, saved, wide
from tests.support.outlooks import forecaster_of, situation_of
from tests.support.processes import is_gone, run, wait_for
from tests.support.shared import shared


def alarms_of(tmp_path, rows, **thresholds):
    return [x["alarm"] for x in replayed(saved(tmp_path / "h.csv", rows), **thresholds)[1]]


def test_the_alarm_has_the_daemons_hysteresis(tmp_path):
    rows = wide([0.8, 1.1, 1, 0.8], minutes=60)
    levels = [x["r_cf"] for x in replayed(saved(tmp_path / "h.csv", rows))[1]]
    threshold = levels[2] / 1.02
    assert levels[1] < threshold
    assert alarms_of(tmp_path, rows, threshold=threshold) == [False, True, True, False]
    assert alarms_of(tmp_path, rows, threshold=threshold, hysteresis=0) == [0, 1, 0, 0]


@pytest.mark.parametrize(("minutes", "columns"), [(60, 1), (10, 1), (60, 38)])
def test_a_meter_that_falls_silent_clears_no_alarm(tmp_path, minutes, columns):
    rows = wide([1.2, 0.7, 0.7], minutes)
    rows[2][1 : 1 + columns] = ["Comm Fail"] * columns
    _, found = replayed(saved(tmp_path / "h.csv", rows), stress_threshold=0.1)
    assert [each["alarm"] for each in found] == [True, True, False]
    assert found[1]["alarm_held_by"] and (found[1]["stress"] or 0) < 0.09


def test_a_sudden_fall_is_a_blackout_but_not_one_between_hours(tmp_path):
    _, found = replayed(saved(tmp_path / "h.csv", wide([1, 1, 0.6, 0.6, 1])))
    assert [x["alarm_causes"] for x in found] == [[], [], ["blackout"], ["blackout"], []]
    assert not any(alarms_of(tmp_path, wide([1, 1, 0.6, 0.6, 1], minutes=60)))


def test_the_margin_raises_it(tmp_path):
    rows = wide([0.5, 1.2, 0.5], minutes=60)
    _, found = replayed(saved(tmp_path / "h.csv", rows), margin_threshold=0.5)
    assert [x["alarm_causes"] for x in found] == [[], ["margin"], []]


def summary_of(margins):
    """Hourly."""
    summary, none = Summary(0), np.zeros(0)
    judged = defaultdict(list, r_cf=None, stress=None, violation_count=None)
    for hour, margin in enumerate(margins):
        time = Time("", 3600.0 * hour, 3600.0 * hour)
        summary.add(Readings(time, none, none), judged | {"margin": margin})
    return summary


def with_dips():
    """Sixty days. On each tenth, the margin sinks for three hours, and each time less far."""
    margins = 0.6 + 0.01 * np.sin(np.arange(60 * 24))
    for number in range(6):
        margins[240 * number + 100 :][:3] = 0.05 * number + np.array([0.1, 0.05, 0])
    return summary_of(margins)


def test_a_proposal_keeps_to_the_alarms_that_it_may_cost():
    [found] = proposals.for_a_rate(with_dips(), 2, hysteresis=0.05).found
    assert (found.key, found.alarms_a_month) == ("margin_threshold", 2)
    assert 0.15 < found.threshold <= 0.2


def test_a_history_that_is_too_short_gives_none():
    found = proposals.for_a_rate(with_dips(), 1, hysteresis=0.05)
    assert not found.found and "60 days of history is too short" in found.doubts[0]


def test_a_proposal_for_events_tells_the_warning_that_each_would_have_had():
    hours = {"first": 103, "third": 583, "later": 9999}
    events = [proposals.Event(name, 3600.0 * hour) for name, hour in hours.items()]
    proposed = proposals.for_events(with_dips(), events, hysteresis=0.05)
    [found] = proposed.found
    assert found.threshold == pytest.approx(0.1001) and found.alarms_a_month == 1.5
    assert wording.warning_table(proposed)[1] == [["first", "3 h"], ["third", "1 h"]]
    assert "nothing just before later" in proposed.doubts[0] and "too few" in proposed.doubts[1]


def test_a_flow_that_stands_still_for_hours_is_named(tmp_path):
    rows = wide([1] * 8, minutes=60)
    for row in rows[2:]:
        row[3] = rows[1][3]
    replay, _ = replayed(saved(tmp_path / "h.csv", rows))
    assert "may be frozen: 1-5 (7 h)" in "".join(wording.quality(replay))


def test_it_goes_on_from_kept_results_but_only_for_the_same_readings(tmp_path, monkeypatch):
    rows, kept, judged, judge = wide([1, 0.9, 0.95]), tmp_path / "kept", [], Judge.__call__
    replayed(saved(tmp_path / "h.csv", rows[:3]), resume=kept)
    rows[1][1] = "1.0"
    _, whole = replayed(saved(tmp_path / "h.csv", rows))
    monkeypatch.setattr(Judge, "__call__", lambda *x: judged.append(x) or judge(*x))
    assert replayed(tmp_path / "h.csv", resume=kept)[1] == whole
    assert len(judged) == 2


def test_results_are_not_kept_in_a_file_of_another_kind(tmp_path):
    before = saved(path := tmp_path / "h.csv", wide([1])).read_bytes()
    with pytest.raises(UserError, match="cannot keep results there"):
        replayed(path, resume=path)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_the_command_gives_the_same_on_one_core_and_on_two_and_in_csv(tmp_path):
    history = saved(tmp_path / "h.csv", wide([0.6, 0.7, 1.2, 0.6], minutes=60))
    one, two = (run("replay", CASE, history, "--json", "--jobs", x) for x in (1, 2))
    assert (one.returncode, one.stdout) == (0, two.stdout)
    rows = csv.DictReader(run("replay", CASE, history, "--csv").stdout.splitlines())
    for row, each in zip(rows, map(json.loads, one.stdout.splitlines()), strict=True):
        assert (row["time"], float(row["margin"])) == (each["time"], each["margin"])
    refused = run("replay", CASE, history, "--report", history)
    assert refused.returncode == 1 and "overwrite an input" in refused.stderr


@pytest.mark.slow
def test_the_flows_leave_the_from_bus_of_the_table_of_lines(tmp_path):
    """7-8 is the only way to bus 7, so no loop could tell."""
    rows, at = wide([1]), wide([1])[0].index("7-8")
    plain = run("replay", CASE, saved(tmp_path / "plain.csv", rows), "--json", "--no-margin")
    rows[0][at], rows[1][at] = "Spur", f"{-float(rows[1][at]):.4f}"
    table = saved(tmp_path / "lines.csv", [["line", "from_bus", "to_bus"], ["Spur", 8, 7]])
    found = run("replay", CASE, saved(tmp_path / "h", rows), "--json", "--lines", table)
    assert json.loads(found.stdout)["r_cf"] == pytest.approx(json.loads(plain.stdout)["r_cf"])


@pytest.mark.slow
def test_r_cf_of_rts_gmlc_is_that_of_the_papers_formula_in_every_hour():
    folder = shared("operated/rts")
    files = folder / "RTS_GMLC.m", folder / "flow_allTX.csv", "--lines", folder / "branch.csv"
    done = run("replay", *files, "--json", "--no-margin", "--jobs", 1)
    branches = list(csv.DictReader((folder / "branch.csv").read_text().splitlines()))
    hours = csv.DictReader((folder / "flow_allTX.csv").read_text().splitlines())
    for hour, line in zip(hours, done.stdout.splitlines(), strict=True):
        sent = defaultdict(list)
        for x in (each for each in branches if abs(float(hour[each["UID"]])) > 0.01):
            flow = float(hour[x["UID"]])
            sent[x["From Bus" if flow > 0 else "To Bus"]].append((abs(flow), x["Cont Rating"]))
        weighted = sum(
            -float(limit) * math.log10(flow / sum(x for x, _ in lines))
            for lines in sent.values()
            for flow, limit in lines
        )
        total = sum(flow for lines in sent.values() for flow, _ in lines)
        assert json.loads(line)["r_cf"] == pytest.approx(weighted / total)


def with_flag(path, threshold, if_needed=True):
    grid = forecaster_of(CASE).grid
    replay = Replay(Forecaster(grid), reader_for(grid, None, None, None, None), [path], 0, None)
    chosen = Thresholds(margin_threshold=threshold)
    return replay, list(replay.judged(Settings(1), chosen, True, 1, None, if_needed))


@pytest.mark.parametrize("threshold", [0, 0.05])
def test_margins_that_are_left_out_change_no_alarm(tmp_path, threshold):
    path = saved(tmp_path / "h.csv", wide([0.4, 0.8, 1.1, 1.6, 1.2, 0.9, 0.6, 0.4], minutes=60))
    (_, every), (replay, few) = (with_flag(path, threshold, each) for each in (False, True))
    assert [x["alarm"] for x in few] == [x["alarm"] for x in every]
    assert few[3]["alarm"] and not few[-1]["alarm"] and few[-1]["margin"] is None
    for whole, spared in zip(every, few, strict=True):
        over = spared["margin_over"]
        assert spared["margin"] == whole["margin"] if over is None else whole["margin"] >= over
    assert "which was not worked out" in " ".join(wording.headlines(replay.summary))


def test_no_threshold_is_proposed_on_margins_that_were_left_out(tmp_path):
    replay, _ = with_flag(saved(tmp_path / "h.csv", wide([0.4, 0.45, 0.5], minutes=60)), 0.05)
    event = proposals.Event("trip", replay.summary.last.instant + 60)
    found = proposals.for_events(replay.summary, [event], 0.05)
    assert [x.key for x in found.found] == ["threshold", "stress_threshold"]
    assert "every margin" in found.doubts[-1]


def test_factors_are_kept_until_the_switching_changes():
    wiring = forecaster_of(CASE).grid.wiring
    first = wiring.switched(closed := wiring.grid.all_lines())
    assert wiring.switched(closed.copy()) is first
    assert first.all_outage_factors() is first.all_outage_factors()
    closed[3] = False
    assert first.closed[3] and not wiring.switched(closed).closed[3]


def test_a_worker_that_is_killed_ends_the_run_with_a_reason(lab):
    path = saved(lab.folder / "h.csv", wide([1] * 2000))
    process = psutil.Process(lab.gridfly("replay", CASE, path, "--jobs", "2", "--json").pid)
    wait_for(lambda: '"time"' in lab.output("replay"))
    workers = [x for x in process.children() if "spawn_main" in " ".join(x.cmdline())]
    workers[0].kill()
    wait_for(lambda: all(map(is_gone, [process, *workers])))
    assert "error: a worker was killed" in lab.output("replay")


@pytest.mark.parametrize("seed", [14, 2], ids=["only in AC", "with no second trip"])
def test_an_outage_that_is_fatal_is_never_left_out(seed):
    forecaster = forecaster_of("ieee9")
    flows = situation_of("ieee9", seed, (0.5, 1.1), lines_out=1).flows
    outlook = forecaster.estimated(
        ends_of(forecaster.grid.names, forecaster.grid.lines_by_bus(flows))
    )
    assert not forecaster.is_surely_over(outlook, 0.1026)
    assert forecaster.with_margin(outlook).margin.share < 0
