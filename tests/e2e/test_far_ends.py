"""Both ends of each line, on real processes."""

import json
import os
import signal
import socket
import subprocess
import sys
import tomllib
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from protocol.metric import Line, contribution_of, r_cf
from tests.e2e.test_operations import get, tool
from tests.support import release
from tests.support.processes import RECORD_STDIN, alarm_events, free_port, request, run, wait_for

PUSH = {"kind": "push", "max_age": 3600}


class Site:
    """A case's topology, with every node's lines replaced by a source that the test feeds."""

    def __init__(self, lab, case, **mesh):
        done = run("topology", case, "-o", lab.folder / "t.toml", "--add-links")
        assert done.returncode == 0, done.stderr
        self.lab, self.data = lab, tomllib.loads((lab.folder / "t.toml").read_text())
        self.data["mesh"] |= {"estimator": "tally", **mesh}
        self.nodes = {node["name"]: node for node in self.data["node"]}
        self.lines = {name: node.pop("lines") for name, node in self.nodes.items()}
        for node in self.nodes.values():
            node["source"] = PUSH
        self.running = list(self.nodes)

    def up(self):
        self.lab.up(self.lab.write("site.toml", self.data))
        for name in self.nodes:
            self.push(name)
        return self.all_show(self.is_exact)

    def push(self, name, socket_of=None, **changed):
        rows = [
            {"line": x["id"], "flow_mw": x["flow_mw"], "limit_mw": x["limit_mw"], "quality": "good"}
            | changed.get(x["id"], {})
            for x in self.lines[name]
        ]
        path = self.lab.folder / f"{socket_of or name}.sock"
        return request(path, b"push " + json.dumps(rows).encode())

    def scale(self, line_id, factor):
        for name, lines in self.lines.items():
            for line in (each for each in lines if each["id"] == line_id):
                line["flow_mw"] *= factor
                if name in self.running:
                    self.push(name)

    def flow(self, name, line_id):
        return next(each["flow_mw"] for each in self.lines[name] if each["id"] == line_id)

    def truth(self):
        return r_cf(contribution_of(Line(**x) for x in each) for each in self.lines.values())

    def is_exact(self, status):
        return status["healthy"] and status["r_cf"] == pytest.approx(self.truth(), rel=1e-9)

    def all_show(self, check):
        return self.lab.agree(self.running, check)

    def kill(self, name):
        os.kill(self.lab.pid(name), signal.SIGKILL)
        self.running.remove(name)

    def start_twin(self, name):
        config = tomllib.loads((self.lab.folder / f"{name}.toml").read_text())
        files = {"status_socket": "twin.sock", "pid_file": "twin.pid", "alarm_file": "twin.alarm"}
        self.lab.write("twin.toml", config | files | {"listen": f"127.0.0.1:{free_port()}"})
        self.lab.node("twin")
        self.push(name, "twin")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "victim", "line"),
    [("ieee9", "bus8", "8-9"), ("ieee39", "bus16", "16-17")],
)
def test_a_kill_a_wrong_sign_and_a_twin(lab, case, victim, line):
    site = Site(lab, case, tick=1 if case == "ieee39" else 0.25)
    site.nodes["bus1"]["history"] = {"path": "h.jsonl"}
    whole = site.up()
    assert (whole["stood_in"], whole["disputed"], whole["warnings"]) == (0, [], [])
    assert whole["r_cf_range"] == [whole["r_cf"]] * 2
    assert whole["stress_range"] == [whole["stress"]] * 2

    site.kill(victim)
    found = site.all_show(lambda s: s["stood_in"] == 1 and site.is_exact(s))
    assert (found["nodes"], found["missing"], found["partial"]) == (len(site.nodes), 0, False)
    assert found["absent"] == [{"node": victim, "reason": "silent"}]
    site.scale(line, 1.3)
    site.all_show(site.is_exact)
    assert "1 of them stood in for" in run("status", lab.folder / "bus1.sock").stdout

    true_flow = site.flow("bus5", "5-6")
    site.push("bus5", **{"5-6": {"flow_mw": -true_flow}})
    found = site.all_show(
        lambda s: s["disputed"] and s["r_cf_range"][0] <= site.truth() <= s["r_cf_range"][1]
    )
    (dispute,) = found["disputed"]
    assert (dispute["line"], found["healthy"], found["doubt"]) == ("5-6", False, "disputed")
    flows = {end["node"]: end["flow_mw"] for end in dispute["ends"]}
    assert flows == pytest.approx({"bus5": -true_flow, "bus6": -true_flow}, abs=1e-3)
    assert "disputed    5-6: " in run("status", lab.folder / "bus1.sock").stdout
    wait_for(lambda: '"line": "5-6"' in (lab.folder / "h.jsonl").read_text())
    site.push("bus5")
    site.all_show(lambda s: site.is_exact(s) and not s["disputed"])

    site.start_twin("bus4")
    site.running.append("twin")
    site.all_show(lambda s: site.is_exact(s) and any("'bus4'" in x for x in s["warnings"]))
    assert lab.status("twin")["local"]["spare"]
    site.kill("bus4")
    wait_for(lambda: not lab.status("twin")["local"]["spare"])
    site.all_show(lambda s: site.is_exact(s) and s["stood_in"] == 1 and "twins" not in str(s))
    logs = "".join(log.read_text() for log in lab.folder.glob("*.log"))
    assert "Traceback" not in logs
    assert "do not lead back" not in logs


@pytest.mark.peer
def test_the_page_and_the_metrics_show_borrowing_standing_in_and_a_dispute(lab, page):
    site, port = Site(lab, "ieee9", threshold=0.55, tick=0.25), free_port(socket.SOCK_STREAM)
    site.nodes["bus4"]["http"] = {"listen": f"127.0.0.1:{port}"}
    site.up()
    site.push("bus5", **{"5-6": {"flow_mw": -site.flow("bus5", "5-6")}})
    assert "its quality is 'bad'" in site.push("bus4", **{"1-4": {"quality": "bad"}})["error"]
    site.kill("bus8")
    page.goto(f"http://127.0.0.1:{port}/")
    expect(page.locator("#lines")).to_contain_text("1-4 (borrowed)")
    expect(page.locator("#facts")).to_contain_text("9 of 9 nodes, 1 of them stood in for")
    expect(page.locator("#absent")).to_contain_text("bus8silent")
    expect(page.locator("#verdict")).to_contain_text("meters disagree", timeout=60_000)
    expect(page.locator("#disputed")).to_contain_text("bus5 sends 61.0 MW, limit 150")
    if shot := os.environ.get("GRIDFLY_SCREENSHOT"):
        page.screenshot(path=shot, full_page=True)

    metrics = get(port, "/metrics")[1]
    for series in ("stood_in_nodes 1", "borrowed_lines 1", "disputed_lines 1", "r_cf_low 0."):
        assert f"gridfly_{series}" in metrics
    assert 'gridfly_doubt{reason="disputed"} 1' in metrics
    subprocess.run([tool("promtool"), "check", "metrics"], input=metrics, text=True, check=True)


@pytest.mark.slow
def test_an_alarm_keeps_its_time_and_its_cause_over_a_restart_and_pages_again(lab):
    mesh = {"estimator": "tally", "tick": 0.1, "expected_nodes": 3, "max_missing": 1}
    mesh |= {"stress_threshold": 0.3}
    port, command = free_port(), [sys.executable, "-c", RECORD_STDIN, "calls"]
    lab.config("a", port, mesh=mesh, on_alarm=command)
    for name in "bc":
        lab.config(name, free_port(), [port], mesh, source=PUSH)
    watcher, culprit, _ = map(lab.node, "abc")

    def load(name, flow):
        row = {"line": "x", "flow_mw": flow, "limit_mw": 100}
        request(lab.folder / f"{name}.sock", b"push " + json.dumps([row]).encode())

    load("c", 10)
    load("b", 10)
    assert lab.agree("abc", lambda s: not s["partial"])["alarm_since"] is None
    load("b", 120)
    since = lab.agree("a", lambda s: s["alarm"])["alarm_since"]
    assert abs((datetime.now(UTC) - datetime.fromisoformat(since)).total_seconds()) < 60
    wait_for(
        lambda: '"untold": null' in (alarm_events(lab) and (lab.folder / "a.alarm").read_text())
    )
    culprit.kill()
    held = lab.agree("a", lambda s: s["healthy"] and s["stress"] < 0.2)
    assert held["alarm"]
    assert f"the alarm cannot clear: {held['alarm_held_by']}" in held["warnings"]

    watcher.kill()
    watcher.wait()
    lab.node("a")
    ticks = lab.agree("a", lambda s: s["healthy"])["counters"]["ticks"]
    held = lab.agree("a", lambda s: s["counters"]["ticks"] > ticks + 10)
    assert (held["alarm"], held["alarm_since"]) == (True, since)
    load("c", 120)
    wait_for(lambda: alarm_events(lab) == ["raised", "raised"])
    calls = [json.loads(x) for x in (lab.folder / "calls").read_text().splitlines()]
    assert [(x["again"], x["alarm_since"]) for x in calls] == [(False, since), (True, since)]


@pytest.mark.peer
def test_daemons_of_0_2_and_of_today_share_a_mesh(lab, tmp_path):
    source = release.unpack(tmp_path, release.RELEASE_0_2)
    assert run("topology", "ieee9", "-o", lab.folder / "t.toml", "--add-links").returncode == 0
    data = tomllib.loads((lab.folder / "t.toml").read_text())
    data["mesh"] |= {"estimator": "tally", "tick": 0.2}
    for node in data["node"]:
        node["address"] = f"127.0.0.1:{free_port()}"
    old = {node["name"] for node in data["node"][::2] if node.pop("far_ends")}
    for node in data["node"][::2]:
        del node["share_flows"]
    done = run("deploy", lab.write("t.toml", data), "-o", lab.folder, "--run-dir", lab.folder)
    assert done.returncode == 0, done.stderr
    names = [node["name"] for node in data["node"]]
    daemons = {x: lab.node(x, **({"PYTHONPATH": str(source)} if x in old else {})) for x in names}
    truth = json.loads(run("rcf", "ieee9", "--json").stdout)["r_cf"]
    assert lab.agree(names, lambda s: s["healthy"])["r_cf"] == pytest.approx(truth, rel=1e-9)
    assert ["stood_in" in lab.status(x) for x in names] == [x not in old for x in names]
    daemons["bus4"].kill()
    names.remove("bus4")
    lab.agree(names, lambda s: s["nodes"] == 8 and not s["healthy"])
    lab.node("bus4")
    lab.agree(names, lambda s: s["healthy"] and s["r_cf"] == pytest.approx(truth, rel=1e-9))
