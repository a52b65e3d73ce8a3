"""The alarm on real daemons: where it reaches, and what it outlives."""

import json
import signal
import socket
import sys

import pytest
from playwright.sync_api import expect

from tests.e2e.test_far_ends import Site
from tests.e2e.test_moving_grid import push
from tests.e2e.test_operations import get
from tests.support.peers import Peer
from tests.support.processes import RECORD_STDIN, alarm_events, free_port, wait_for

pytestmark = pytest.mark.slow
PUSH = {"kind": "push", "max_age": 600}
ALONE = {"estimator": "tally", "tick": 0.1, "expected_nodes": 1, "stress_threshold": 0.4}
HOOK = [sys.executable, "-c", RECORD_STDIN, "calls"]
ALARM, BLACKOUT, LOST = 4, 10, 11


def records(path):
    return list(map(json.loads, path.read_text().splitlines()))


@pytest.mark.peer
def test_a_blackout_reaches_every_output_and_outlives_a_restart(lab, page):
    pytest.importorskip("hat.drivers")
    site, (web, outstation) = Site(lab, "ieee9"), (free_port(socket.SOCK_STREAM) for _ in "ab")
    site.nodes["bus9"] |= {
        "http": {"listen": f"127.0.0.1:{web}"},
        "iec104": {"listen": f"127.0.0.1:{outstation}", "blackout": True},
        "history": {"path": str(lab.folder / "history")},
        "on_alarm": [*HOOK[:-1], str(lab.folder / "calls")],
    }
    site.up()
    page.goto(f"http://127.0.0.1:{web}/")
    expect(page.locator("#alarm")).to_contain_text("No blackout.")

    def carry(factor):
        for name, lines in site.lines.items():
            for line in lines:
                line["flow_mw"] *= factor
            site.push(name)

    carry(0.55)
    event = site.all_show(lambda x: x["blackout"] and x["blackout"]["lost_share"] > 0.449)[
        "blackout"
    ]
    assert event["lost_mw"] == pytest.approx(0.45 * 315, abs=0.1)  # of IEEE 9's demand
    expect(page.locator("#alarm")).to_contain_text("BLACKOUT: the power carried fell by 142 MW")
    expect(page.locator("#alarm-hold")).to_contain_text("must be back at 92.5%, or 4 h must pass")
    assert "BLACKOUT" in page.title() and page.locator("body.well").count() == 0
    assert "gridfly_blackout 1.0\n" in get(web, "/metrics")[1]
    with Peer("Iec104Master", outstation) as master:
        wait_for(lambda: master("points", 12)[BLACKOUT] == [True, []])
        points = master("points", 12)
    assert (points[ALARM], points[LOST][0]) == ([True, []], pytest.approx(141.8, rel=0.02))
    wait_for(lambda: alarm_events(lab))
    assert records(lab.folder / "calls")[0]["alarm_causes"] == ["blackout"]
    assert any(each["blackout"] for each in records(lab.folder / "history"))

    since = lab.status("bus9")["blackout"]["since"]
    site.kill("bus9")
    wait_for(lambda: not lab.status("bus9"))
    lab.node("bus9")
    site.running.append("bus9")
    site.push("bus9")
    site.all_show(site.is_exact)
    assert lab.status("bus9")["blackout"]["since"][:16] in (since[:16], event["since"][:16])
    assert set(alarm_events(lab)) == {"raised"}
    carry(1 / 0.55)
    site.all_show(lambda status: not status["alarm"])
    wait_for(lambda: alarm_events(lab)[-1] == "cleared")


def test_a_worse_danger_rings_again_in_words_that_a_released_hook_knows(lab):
    lab.config("a", free_port(), mesh=ALONE, source=PUSH, on_alarm=HOOK, history={"path": "h"})
    lab.node("a")
    push(lab, "a", 80, 80)
    wait_for(lambda: alarm_events(lab) == ["raised"])
    push(lab, "a", 95, 95)
    wait_for(lambda: alarm_events(lab) == ["raised"] * 2)
    first, second = records(lab.folder / "calls")
    assert (first["again"], second["again"]) == (False, True)
    assert first["alarm_since"] == second["alarm_since"]
    assert "ALARM raised again by stress over 0.4" in lab.output("a")
    wait_for(lambda: records(lab.folder / "h")[-1]["stress"] == second["stress"])


def test_fixed_lines_do_not_live_on_after_a_reload_to_a_source_that_gives_nothing(lab):
    ports, mesh = {"a": free_port(), "b": free_port()}, {"estimator": "tally", "tick": 0.1}

    def config(name, other, sign, **keys):
        lines = [{"id": x, "flow_mw": sign * 50, "limit_mw": 100} for x in "xy"]
        ends = [{"id": x, "node": other, "their_lines": 2} for x in "xy"]
        keys = keys or {"lines": lines}
        lab.config(name, ports[name], [ports[other]], mesh, far_ends=ends, **keys)

    config("a", "b", 1), config("b", "a", -1)
    own, peer = lab.node("a"), lab.node("b")
    lab.agree("ab", lambda status: status["healthy"])
    config("a", "b", 1, source={"kind": "push"})
    own.send_signal(signal.SIGHUP)
    wait_for(lambda: "is borrowed" in " ".join(lab.status("a")["warnings"]))
    peer.kill()
    wait_for(lambda: lab.status("a")["local"]["p_mw"] is None)
    assert not lab.status("a")["healthy"]


def test_an_alarm_that_could_not_be_written_is_written_once_it_can_be(lab):
    (state := lab.folder / "state").mkdir()
    lab.config("a", free_port(), mesh=ALONE, source=PUSH, alarm_file="state/a.alarm")
    daemon = lab.node("a")
    state.rename(lab.folder / "away")  # which fails a write as a full disk does, for root too
    push(lab, "a", 90, 90)
    wait_for(lambda: any("a.alarm" in each for each in lab.status("a")["warnings"]))
    (lab.folder / "away").rename(state)
    wait_for(lambda: not any("a.alarm" in each for each in lab.status("a")["warnings"]))
    daemon.kill()
    daemon.wait()
    lab.node("a")
    assert lab.status("a")["alarm_causes"] == ["stress"]


BROKEN = """
import sys
from launcher.cli import main
from node.outputs.alarm_command import AlarmCommand

AlarmCommand.fire = lambda *_, **__: 1 / 0
main()
"""


def test_a_daemon_that_fails_to_tell_of_an_alarm_stops_and_does_not_run_on_as_healthy(lab):
    mesh, port = ALONE | {"expected_nodes": 2}, free_port()
    lab.config("a", port, mesh=mesh)
    lab.config("b", free_port(), [port], mesh, source=PUSH)
    broken, _ = lab.node("a", command=[sys.executable, "-c", BROKEN]), lab.node("b")
    push(lab, "b", 50, 50)
    lab.agree("ab", lambda status: status["healthy"])
    push(lab, "b", 99, 99)
    assert broken.wait(30) != 0 and "ZeroDivisionError" in lab.output("a")


SLOW_TO_START = """
import time
from launcher.cli import main
from node.daemon import Daemon

identify = Daemon._identify
Daemon._identify = lambda self: time.sleep(2) or identify(self)
main()
"""


def test_a_slow_start_does_not_hold_an_earlier_alarm_until_the_next_round(lab):
    lab.config("a", free_port(), mesh={"expected_nodes": 1, "threshold": 0.1}, on_alarm=HOOK)
    stored = {"format": 1, "raised": True, "untold": None, "seen_bad": [1, None]}
    lab.write("a.alarm", json.dumps(stored))
    lab.node("a", command=[sys.executable, "-c", SLOW_TO_START])
    wait_for(lambda: alarm_events(lab) == ["cleared"])
