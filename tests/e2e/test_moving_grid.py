"""Real daemons on a grid that moves, with daemons that die."""

import json
import os
import random
import signal
import sys

import pytest

from tests.support.processes import RECORD_STDIN, alarm_events, free_port, request, wait_for

# Its tests end a danger by halving the flows, which would be a blackout.
ALONE = {"expected_nodes": 1, "threshold": 0.5, "blackout_fall": 1}


def push(lab, name, *flows):
    lines = [{"line": f"l{i}", "flow_mw": flow, "limit_mw": 100} for i, flow in enumerate(flows)]
    assert request(lab.folder / f"{name}.sock", b"push " + json.dumps(lines).encode())["ok"]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["sums", "census"])
def test_results_keep_coming_beside_a_crash_loop_and_the_alarm_is_raised(lab, estimator):
    names, dice = [f"n{i}" for i in range(6)], random.Random(1)
    nodes = [
        {"name": name, "neighbours": [names[i - 1]], "source": {"kind": "push"}}
        for i, name in enumerate(names)
    ]
    nodes[0]["on_alarm"] = [sys.executable, "-c", RECORD_STDIN, "calls"]
    nodes.append({"name": "looper", "neighbours": ["n0", "n3"]})
    mesh = {"estimator": estimator, "tick": 0.05, "settle": 30, "threshold": 0.45}
    lab.up(lab.write("site.toml", {"mesh": mesh, "node": nodes}))
    os.kill(lab.pid("looper"), signal.SIGKILL)
    wait_for(lambda: "looper died" in lab.output("up"))
    looper, restarts, seen = lab.gridfly("node", "looper.toml"), 0, {name: set() for name in names}

    def move(flow_mw):
        nonlocal looper, restarts
        for name in names:
            push(lab, name, *(flow_mw * dice.uniform(0.85, 1.15) for _ in "ab"))
        # It dies as soon as it has joined the mesh again.
        if (status := lab.status("looper")) and status["state"] == "converging":
            looper.kill()
            looper.wait()
            looper, restarts = lab.gridfly("node", "looper.toml"), restarts + 1
        statuses = [lab.status(name) for name in names]
        for each in statuses:
            if each["r_cf"] is not None:
                assert each["reading_age_s"] > each["age_s"]
                seen[each["name"]].add(each["result_round"])
        return statuses

    wait_for(lambda: move(50) and restarts > 2 and min(map(len, seen.values())) >= 3)
    assert not alarm_events(lab)
    wait_for(lambda: all(each["alarm"] for each in move(90)))
    assert set(wait_for(lambda: alarm_events(lab))) == {"raised"}  # and again, as it gets worse


@pytest.mark.slow
def test_an_early_round_does_not_hurry_a_series(lab):
    rows = (f"{step},{line},{10 * (step + 1)},100\n" for step in range(9) for line in "ab")
    lab.write("day.csv", "step,line,flow,limit\n" + "".join(rows))
    port, source = free_port(), {"kind": "series", "path": "day.csv"}
    lab.config("a", port, mesh={"estimator": "census"}, source=source)
    lab.config("b", free_port(), [port], {"estimator": "census"}, source=source)
    lab.node("a")
    for round_number in range(3):
        restarted = lab.node("b")
        status = lab.agree("ab", lambda s: s["healthy"] and s["round"] >= round_number)  # noqa: B023
        assert (status["step"], status["total_mw"]) == (0, 40)
        restarted.kill()
        restarted.wait()


def start_alone(lab, *command, **environment):
    on_alarm = list(command) or [sys.executable, "-c", RECORD_STDIN, "calls"]
    lab.config("a", free_port(), mesh=ALONE, source={"kind": "push"}, on_alarm=on_alarm)
    return lab.node("a", **environment)


def is_told(path):
    return path.exists() and json.loads(path.read_text())["untold"] is None


@pytest.mark.slow
@pytest.mark.parametrize("under_systemd", [False, True])
def test_an_alarm_outlasts_a_restart_and_its_clear_is_not_missed(lab, under_systemd):
    state = lab.folder / "state" if under_systemd else lab.folder
    state.mkdir(exist_ok=True)
    environment = {"STATE_DIRECTORY": str(state) if under_systemd else ""}
    daemon = start_alone(lab, **environment)
    push(lab, "a", 90, 90)
    wait_for(lambda: is_told(state / "a.alarm"))
    daemon.kill()
    daemon.wait()

    start_alone(lab, **environment)
    assert lab.status("a")["alarm"]
    push(lab, "a", 59, 59)  # over the threshold, but within the hysteresis
    assert lab.agree("a", lambda s: s["healthy"] and s["r_cf"] > 0.5)["alarm"]
    push(lab, "a", 50, 50)
    wait_for(lambda: len(alarm_events(lab)) > 1)
    assert alarm_events(lab) == ["raised", "cleared"]


def test_a_clear_that_a_stop_cuts_short_is_run_again(lab):
    daemon = start_alone(lab, "sh", "-c", "grep -q raised || { touch began; sleep 60; }")
    push(lab, "a", 90, 90)
    wait_for(lambda: lab.status("a")["alarm"])
    push(lab, "a", 50, 50)
    wait_for((lab.folder / "began").exists)
    daemon.terminate()
    daemon.wait()
    start_alone(lab)
    assert wait_for(lambda: alarm_events(lab)) == ["cleared"]
    assert not lab.status("a")["alarm"]


def test_a_damaged_record_counts_as_raised_and_an_unwritable_one_is_named(lab):
    lab.write("a.alarm", "{")
    start_alone(lab)
    assert lab.status("a")["alarm"]
    assert "a.alarm: not a record" in lab.output("a")
    wait_for(lambda: "still raised" in lab.output("a"))
    (lab.folder / "a.alarm").unlink()
    (lab.folder / "a.alarm").mkdir()
    push(lab, "a", 50, 50)
    assert wait_for(lambda: alarm_events(lab)) == ["cleared"]
    assert "would not survive a restart" in str(lab.status("a")["warnings"])
