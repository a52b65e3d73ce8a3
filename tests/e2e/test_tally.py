"""The tally on real processes."""

import json
import os
import signal
import sys

import psutil
import pytest

from tests.e2e.test_moving_grid import push
from tests.support.processes import (
    RECORD_STDIN,
    alarm_events,
    connect,
    free_port,
    request,
    run,
    wait_for,
)
from tests.support.shared import FEEDERS_CSV, FEEDERS_R_N

TALLY = {"estimator": "tally", "tick": 0.2}
LINE = {"line": "a", "limit": 500}


def test_a_mesh_follows_small_changes_crashes_and_the_alarm(lab):
    names = list("abcd")
    nodes = [
        {"name": name, "neighbours": [names[i - 1]], "source": {"kind": "file", "path": "f.csv"}}
        for i, name in enumerate(names)
    ]
    nodes[0] |= {"source": {"kind": "push", "max_age": 600}, "history": {"path": "a.jsonl"}}
    nodes[1]["on_alarm"] = [sys.executable, "-c", RECORD_STDIN, "calls"]
    lab.write("f.csv", FEEDERS_CSV)
    mesh = TALLY | {"threshold": 0.5, "max_missing": 1}
    lab.up(lab.write("site.toml", {"mesh": mesh, "node": nodes}))
    assert lab.agree(names, lambda s: s["nodes"] == 3)["missing"] == 1
    push(lab, "a", 50, 50)
    whole = lab.agree(names, lambda s: not s["partial"])
    assert (whole["exact"], whole["healthy"], whole["missing"]) == (True, True, 0)
    assert whole["r_cf"] == pytest.approx(FEEDERS_R_N, abs=1e-6)
    assert whole["reading_age_s"] >= whole["local"]["source"]["age_s"] - 0.01

    push(lab, "a", 50, 50.01)  # far inside any deadband
    lab.agree(names, lambda s: s["total_mw"] == pytest.approx(400.01, abs=1e-9))
    push(lab, "a", 0, 150)
    wait_for(lambda: alarm_events(lab))
    os.kill(lab.pid("c"), signal.SIGKILL)
    assert lab.agree("abd", lambda s: s["missing"] == 1 and s["healthy"])["partial"]
    push(lab, "a", 50, 50)
    wait_for(lambda: len(alarm_events(lab)) > 1)
    assert alarm_events(lab) == ["raised", "cleared"]
    os.kill(lab.pid("d"), signal.SIGKILL)
    assert not lab.agree("ab", lambda s: s["missing"] == 2)["healthy"]
    assert "NOT HEALTHY" in run("status", lab.folder / "a.sock").stdout

    records = [json.loads(line) for line in (lab.folder / "a.jsonl").read_text().splitlines()]
    assert 3 <= len(records) < 4 + lab.status("a")["counters"]["ticks"] / 9
    assert records[-1]["max_loading"] >= 0.5
    assert not any("Traceback" in log.read_text() for log in lab.folder.glob("*.log"))


def test_a_daemon_loads_no_numpy_and_names_a_neighbour_with_another_estimator(lab):
    port = free_port()
    lab.config("a", port, mesh=TALLY)
    lab.config("b", free_port(), [port], TALLY)
    lab.config("c", free_port(), [port], {"tick": 0.2})
    tally, _, sums = (lab.node(name) for name in "abc")
    assert lab.agree("ab", lambda s: s["healthy"])["nodes"] == 2
    wait_for(lambda: "estimator is 'tally' here and 'sums' there" in lab.output("a"))
    wait_for(lambda: "estimator is 'sums' here and 'tally' there" in lab.output("c"))
    if sys.platform == "linux":
        loaded = [str(psutil.Process(each.pid).memory_maps()) for each in (tally, sums)]
        assert ["numpy" in each for each in loaded] == [False, True]


@pytest.mark.slow
def test_a_source_that_falls_silent_is_dropped_within_seconds(lab):
    lab.config("a", free_port(), mesh=TALLY | {"expected_nodes": 1}, source={"kind": "push"})
    lab.node("a")
    push(lab, "a", 50, 50)
    lab.agree("a", lambda s: s["healthy"])
    silent = lab.agree("a", lambda s: not s["healthy"], seconds=30)
    assert (silent["missing"], silent["r_cf"]) == (1, None)


def test_max_missing_cannot_excuse_the_whole_mesh(lab):
    done = run("check", lab.config("a", free_port(), mesh={"max_missing": 2}))
    assert "would let all 2 nodes be missing" in done.stderr


def test_a_stress_threshold_that_could_never_fire_is_refused(lab):
    done = run("check", lab.config("a", free_port(), mesh={"stress_threshold": 0.3}))
    assert 'set estimator = "tally"' in done.stderr


def test_simulate_runs_the_tally():
    done = run("simulate", "ieee14", "--set", "estimator=tally", "--json")
    (start,) = json.loads(done.stdout)["events"]
    assert start["ticks_to_settled"] < 6
    assert start["r_cf"] == pytest.approx(start["exact"], rel=1e-9)


@pytest.mark.slow
def test_news_reaches_a_watcher_of_another_node_long_before_the_next_tick(lab):
    mesh, ports = {"estimator": "tally", "tick": 4, "rest": 10}, (free_port(), free_port())
    lab.config("a", ports[0], ports[1:], mesh, source={"kind": "push", "max_age": 600})
    lab.config("b", ports[1], ports[:1], mesh)
    lab.node("a")
    push(lab, "a", 50, 50)
    lab.node("b")
    lab.agree("ab", lambda status: status["healthy"])
    with connect(lab.folder / "b.sock") as watcher, watcher.makefile("rb") as lines:
        watcher.sendall(b"watch\n")
        before = json.loads(lines.readline())
        for flow in (100, 200):
            request(lab.folder / "a.sock", b"push " + json.dumps([LINE | {"flow": flow}]).encode())
            shown = next(x for x in map(json.loads, lines) if x["total_mw"] == 100 + flow)
    # Two regular waves would have taken two ticks at least.
    assert shown["counters"]["ticks"] - before["counters"]["ticks"] <= 1
