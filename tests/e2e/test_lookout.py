"""Surveys and lookouts beside real daemons, and every output that a verdict reaches."""

import json
import os
import re
import signal
import socket
import sys

import pytest
from playwright.sync_api import expect

from launcher.fleet.topology import topology_data
from launcher.grid.load import load_grid
from node.system.text import write_atomically
from tests.e2e.test_operations import NEED_A_LOOKOUT, get
from tests.support.peers import Peer
from tests.support.processes import (
    RECORD_STDIN,
    alarm_events,
    free_port,
    request,
    run,
    wait_for,
)

TALLY = {"estimator": "tally", "tick": 0.2}
# As multiples of IEEE 14's flows. The loss of line 2-3 is fatal from 0.39 on.
SAFE, FATAL = 0.3, 0.55
ALARM, MARGIN, WORST_LOSS, MOVED, HAS_MARGIN = 4, 6, 7, 8, 9


@pytest.mark.slow
def test_a_survey_prints_what_is_shared_and_says_what_is_not(lab):
    port, mesh = free_port(), TALLY | {"expected_nodes": 3}
    lines = [{"id": "=x", "flow_mw": -5, "limit_mw": 9}]
    lab.config("a", port, mesh=mesh, lines=lines, share_flows=True)
    lab.config("b", free_port(), [port], mesh)
    lab.config("c", free_port(), mesh={"estimator": "census"}, share_flows=False)
    for name in "abc":
        lab.node(name)
    lab.agree("ab", lambda status: status["nodes"] == 2)
    done = run("survey", lab.folder / "b.sock")
    assert done.stdout == "node,line,flow_mw,limit_mw\na,'=x,-5.0,9.0\n"
    for words in ("1 of 3 nodes did not answer", "1 node(s) share nothing", " s old"):
        assert words in done.stderr
    assert 'need estimator = "tally"' in run("survey", lab.folder / "c.sock").stderr
    assert "verdict refused" in request(lab.folder / "a.sock", b"verdict []")["error"]
    assert (lab.status("a")["lookahead"], lab.status("a")["lookouts"]) == (None, [])


class Ieee14:
    """All outputs are at bus14."""

    def __init__(self, lab):
        self.lab, self.grid = lab, load_grid("ieee14")
        self.web, self.outstation = (free_port(socket.SOCK_STREAM) for _ in range(2))
        names, mesh = self.grid.names, TALLY | {"margin_threshold": 0.05}
        data = topology_data(names, self.grid.graph(), [()] * 14, mesh, self.grid.far_ends())
        for node in data["node"]:
            node["source"] = {"kind": "file", "path": f"{node['name']}.csv", "max_age": 900}
        data["node"][-1] |= {
            "http": {"listen": f"127.0.0.1:{self.web}"},
            "iec104": {"listen": f"127.0.0.1:{self.outstation}"},
            "history": {"path": str(lab.folder / "history")},
            "on_alarm": [sys.executable, "-c", RECORD_STDIN, str(lab.folder / "calls")],
        }
        self.load(SAFE)
        lab.up(lab.write("site.toml", data))

    def load(self, scale, flows=None):
        flows = scale * (self.grid.base_flows if flows is None else flows)
        for name, lines in zip(self.grid.names, self.grid.lines_by_bus(flows), strict=True):
            rows = "".join(f"{x.id},{x.flow_mw:f},{x.limit_mw:f}\n" for x in lines)
            write_atomically(self.lab.folder / f"{name}.csv", "line,flow_mw,limit_mw\n" + rows)

    def lookout(self, at):
        return self.lab.gridfly("lookout", "ieee14", f"{at}.sock", "--every", 0.5, log=at + "-out")

    def shown(self, check):
        """The last node's status, once every node's passes."""

        def passes():
            found = [self.lab.status(name) for name in self.grid.names]
            return all(each and check(each) for each in found) and found[-1]

        return wait_for(passes)


@pytest.fixture
def mesh(lab):
    pytest.importorskip("hat.drivers")
    return Ieee14(lab)


def is_safe(status):
    return status["lookahead"] and status["lookahead"]["margin"] > 0.2 and not status["alarm"]


def is_advised(status):
    return status["alarm"] and status["lookahead"] and status["lookahead"]["relief"]


@pytest.mark.peer
def test_a_threat_reaches_every_output_with_its_advice(lab, mesh, page):
    page.goto(f"http://127.0.0.1:{mesh.web}/")
    expect(page.locator("#threat")).to_contain_text("not being checked. No lookout is heard")
    expect(page.locator("#alarm")).to_contain_text("unknown: there is no margin")
    mesh.lookout("bus1")
    mesh.shown(is_safe)
    expect(page.locator("#threat")).to_contain_text("No single outage would cause a blackout")
    expect(page.locator("#alarm")).to_have_text("No alarm.")

    mesh.load(FATAL)
    ahead = mesh.shown(is_advised)["lookahead"]
    survey = run("survey", lab.folder / "bus7.sock").stdout
    offline = json.loads(run("lookahead", "ieee14", "-", "--json", input=survey).stdout)
    wait_for(lambda: lab.status("bus14")["lookahead"]["margin"] == offline["margin"] < 0)
    assert ahead["outages"][0]["line"] == offline["outages"][0]["line"] == "2-3"
    expect(page.locator("#threat")).to_contain_text(re.compile("If line 2-3 trips, 3-4.* MW is"))
    expect(page.locator("#advice")).to_contain_text("MW of generation from bus2 and bus1 to bus3")
    expect(page.locator("#relief")).to_contain_text("advice from a model")
    expect(page.locator("#violations tr.bad").first).to_contain_text("MVA")
    expect(page.locator("#alarm")).to_contain_text("ALARM: the margin fell under 5%")

    metrics = get(mesh.web, "/metrics")[1]
    assert set(re.findall(r"^gridfly_\w+", metrics, re.M)) >= NEED_A_LOOKOUT
    assert f"gridfly_margin {offline['margin']}\n" in metrics
    assert 'gridfly_outage_watts{line="2-3",rank="1"}' in metrics
    with Peer("Iec104Master", mesh.outstation) as master:
        wait_for(lambda: master("points", 10)[HAS_MARGIN] == [True, []])
        points = master("points", 10)
    assert points[ALARM] == [True, []]
    assert points[MARGIN] == [pytest.approx(offline["margin"]), []]
    assert points[WORST_LOSS][0] == pytest.approx(offline["outages"][0]["lost_mw"])
    assert points[MOVED][0] > 0
    records = map(json.loads, (lab.folder / "history").read_text().splitlines())
    first = next(each for each in records if each["alarm"])
    assert first["lookahead"]["outages"][0]["line"] == "2-3"

    mesh.load(SAFE)
    mesh.shown(is_safe)
    wait_for(lambda: alarm_events(lab)[-1] == "cleared")


@pytest.mark.peer
def test_the_alarm_outlasts_the_lookout_and_a_restart_until_another_clears_it(lab, mesh, page):
    page.goto(f"http://127.0.0.1:{mesh.web}/")
    first = mesh.lookout("bus1")
    mesh.load(FATAL)
    mesh.shown(is_advised)
    first.kill()
    mesh.load(SAFE)
    blind = mesh.shown(lambda status: status["lookahead"] is None)
    assert blind["alarm"]
    assert "the lookout at 'bus1' is lost; outages are not being checked" in blind["warnings"]
    expect(page.locator("#threat")).to_contain_text("The lookout at bus1 is lost")
    expect(page.locator("#advice")).to_be_empty()
    assert "gridfly_margin " not in re.findall(r"^\w+ ", get(mesh.web, "/metrics")[1], re.M)
    with Peer("Iec104Master", mesh.outstation) as master:
        wait_for(lambda: master("points", 10)[MARGIN][1] == ["invalid"])
        assert master("points", 10)[HAS_MARGIN] == [False, []]

    os.kill(lab.pid("bus14"), signal.SIGKILL)
    wait_for(lambda: not lab.status("bus14"))
    lab.node("bus14")
    resumed = mesh.shown(lambda status: status["healthy"])
    assert (resumed["alarm"], resumed["alarm_causes"]) == (True, ["margin"])
    assert "cleared" not in alarm_events(lab)

    mesh.lookout("bus9")
    mesh.shown(is_safe)
    wait_for(lambda: alarm_events(lab)[-1] == "cleared")


@pytest.mark.peer
def test_flows_that_do_not_fit_the_model_get_no_margin_and_the_page_says_where(lab, mesh, page):
    page.goto(f"http://127.0.0.1:{mesh.web}/")
    mesh.lookout("bus1")
    mesh.shown(is_safe)
    mesh.load(SAFE, mesh.grid.base_flows[::-1])
    mesh.shown(lambda status: status["lookahead"] is None)
    assert lab.status("bus14")["lookouts"][0]["state"] == "unsure"
    expect(page.locator("#threat")).to_contain_text(re.compile(r"gives no margin: .*\d-\d"))
    mesh.load(SAFE)
    mesh.shown(is_safe)
