"""A shift at real daemons: in a browser, at the command line, and in Alertmanager."""

import csv
import http.client
import json
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from playwright.sync_api import expect

from launcher.fleet.topology import topology_data
from launcher.grid.load import load_grid
from node.system.text import write_atomically
from tests.e2e.test_operations import get, tool
from tests.support import release
from tests.support.certificates import Authority
from tests.support.pages import expect_readable_on_a_phone, is_green
from tests.support.processes import RECORD_STDIN, free_port, request, run, wait_for
from tests.support.shared import ROOT

TOKEN, MARKUP = "0123456789abcdefghijklmnop", '=1+1 <img src=x onerror=alert(1)> "{by}"'
AT_ONCE = {"tick": 0.1, "estimator": "tally"}


class Grid14:
    """IEEE 14 at the default tick. Its stress is 0.003, and rises with the cube of `scale`."""

    def __init__(self, lab, scale=0.3, **mesh):
        self.lab, self.grid = lab, load_grid("ieee14")
        self.names, self.ports = self.grid.names, [free_port(socket.SOCK_STREAM) for _ in range(14)]
        mesh = {"estimator": "tally", "blackout_fall": 1} | mesh
        data = topology_data(self.names, self.grid.graph(), [()] * 14, mesh, self.grid.far_ends())
        lab.write("tokens", f"night shift {TOKEN}\n").chmod(0o600)
        for node, port in zip(data["node"], self.ports, strict=True):
            name = node["name"]
            node["source"] = {"kind": "file", "path": f"{name}.csv", "implausible_above": 0}
            node["http"] = {"listen": f"127.0.0.1:{port}", "token_file": "tokens"}
            node["history"] = {"path": f"{name}.history"}
            node["on_alarm"] = [
                sys.executable,
                "-c",
                RECORD_STDIN,
                str(lab.folder / f"{name}.calls"),
            ]
        self.set(scale)
        self.launcher = lab.up(lab.write("site.toml", data))
        self.all(lambda status: status["healthy"])

    def set(self, scale, *tripped):
        closed = self.grid.all_lines()
        closed[[self.grid.line_ids.index(each) for each in tripped]] = False
        flows = scale * self.grid.flows(self.grid.base, closed)
        for name, lines in zip(self.names, self.grid.lines_by_bus(flows), strict=True):
            rows = "".join(f"{x.id},{x.flow_mw:f},{x.limit_mw:f}\n" for x in lines)
            write_atomically(self.lab.folder / f"{name}.csv", "line,flow_mw,limit_mw\n" + rows)

    def all(self, check, names=()):
        def passes():
            found = [self.lab.status(name) for name in names or self.names]
            return all(each and check(each) for each in found) and found[-1]

        return wait_for(passes)

    def are(self, state):
        return self.all(lambda status: status["alarm_state"] == state)

    def do(self, command, *options, at="bus1"):
        done = run(command, self.lab.folder / f"{at}.sock", *options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def calls(self, count):
        """What on_alarm has been given, once it has been run so often everywhere."""

        def at(name):
            lines = (
                path.read_text().splitlines()
                if (path := self.lab.folder / f"{name}.calls").exists()
                else []
            )
            return tuple((x["event"], x["id"], x["alarm_id"]) for x in map(json.loads, lines))

        wait_for(lambda: all(len(at(name)) >= count for name in self.names))
        [same] = set(map(at, self.names))
        return list(same)

    def restart(self):
        self.launcher.terminate()
        self.launcher.wait(30)
        (self.lab.folder / "up.out").unlink()
        self.launcher = self.lab.up("site.toml")
        self.all(lambda status: status["healthy"])


def names_trip(line):
    return lambda status: any(f"line {line} between" in x["text"] for x in status["recent_events"])


@pytest.mark.peer
def test_a_night_in_the_browser_and_all_of_it_after_a_restart(lab, page):
    mesh = Grid14(lab, stress_threshold=0.005)
    other = page.context.browser.new_page()
    for each, port in ((page, mesh.ports[0]), (other, mesh.ports[13])):
        each.goto(f"http://127.0.0.1:{port}/")
        expect(each.locator("#verdict")).to_contain_text("✔ Current")
    mesh.set(0.3, "2-3")
    mesh.all(names_trip("2-3"))
    expect(other.locator("#alarm-event")).to_contain_text("line 2-3 between bus2 and bus3 opened")
    expect(page.get_by_role("button", name="Acknowledge")).to_be_hidden()

    for token, answer in (("x" * 30, "not known here"), (TOKEN, "Signed in as night shift")):
        page.get_by_label("give your token").fill(token)
        page.get_by_role("button", name="Sign in").click()
        expect(page.locator("#operator")).to_contain_text(answer)
    mesh.are("unacknowledged")
    page.get_by_label("Note").fill(MARKUP)
    page.get_by_role("button", name="Acknowledge").click()
    expect(other.locator("#alarm-answer")).to_have_text(f"Acknowledged by night shift: {MARKUP}")
    expect(other.locator("#alarm")).to_contain_text("ALARM, acknowledged: stress rose")
    assert not is_green(other.locator("#verdict"))

    mesh.set(0.3, "2-3", "2-4")
    expect(other.locator("#alarm")).to_contain_text("ALARM: stress rose")
    mesh.all(names_trip("2-4"))
    mesh.are("unacknowledged")
    for label, text in (("Which", "stress"), ("minutes", "0.15"), ("Reason", "switching")):
        page.get_by_label(label).fill(text)
    page.get_by_role("button", name="Confirm").click()
    expect(other.locator("#standing")).to_contain_text("night shift shelved stress, until")
    expect(other.locator("#alarm")).to_contain_text("ALARM, shelved")
    rung = len(mesh.calls(2))
    for each in (page, other):
        expect_readable_on_a_phone(each)
    expect(other.locator("#events")).to_contain_text("the shelf of stress has run out")
    expect(other.locator("#alarm")).to_contain_text("ALARM: stress rose")
    calls = mesh.calls(rung + 1)
    assert calls == [("raised", f"gridfly-{n}", "gridfly-1") for n in range(1, rung + 2)]

    mesh.do("acknowledge", "--by", "day shift", at="bus7")
    mesh.do("work", "--line", "2-4", "--until", "8h", "--reason", MARKUP, "--by", "day shift")
    mesh.all(lambda status: status["acknowledged"] and status["out_of_service"])
    before = mesh.do("events", "--json", at="bus9")
    mesh.restart()
    assert mesh.are("acknowledged")["alarm_id"] == "gridfly-1"
    assert {mesh.do("events", "--json", at=name) for name in ("bus1", "bus9", "bus14")} == {before}
    other.reload()
    expect(other.locator("#alarm-answer")).to_have_text("Acknowledged by day shift.")
    expect(other.locator("#standing")).to_contain_text(MARKUP)
    assert not other.locator("img").count()
    page.locator("#standing").get_by_role("button", name="End").click()
    expect(other.locator("#standing-card")).to_be_hidden()
    mesh.set(0.25)
    assert mesh.calls(rung + 2)[rung + 1 :] == [("cleared", "gridfly-1-cleared", "gridfly-1")]
    assert "line 2-3 between" in (lab.folder / "bus14.log").read_text()
    assert "line 2-3 between" in (lab.folder / "bus14.history").read_text()
    rows = list(csv.DictReader(mesh.do("events", "--csv", "--since", "1h").splitlines()))
    assert ("night shift", "token", f"'{MARKUP}") in [
        (x["by"], x["proof"], x["note"]) for x in rows
    ]


@pytest.mark.slow
def test_planned_work_quietens_warnings_and_leaves_the_figures_flagged(lab):
    mesh = Grid14(lab, tick=0.3)
    follower = lab.gridfly("events", "bus1.sock", "--follow")
    mesh.do("work", "--gateway", "bus12", "--until", "1h", "--reason", "new disk", at="bus3")
    others = [name for name in mesh.names if name != "bus12"]
    (lab.folder / "bus12.csv").unlink()
    quiet = mesh.all(lambda status: "borrowed" in " ".join(status["quiet_warnings"]), ["bus12"])
    assert not quiet["warnings"] and quiet["local"]["borrowed"]
    subprocess.run(["kill", "-9", str(lab.pid("bus12"))], check=True)
    mesh.all(lambda status: status["stood_in"] == 1 and status["healthy"], others)
    present = json.loads(get(mesh.ports[0], "/page/present")[1])
    assert present["words"]["concerns"] == [] and "stood in for" in present["words"]["coverage"]
    assert "gridfly_absences_planned 1" in get(mesh.ports[0], "/metrics")[1]
    wait_for(lambda: "no longer hears it (planned work)" in lab.output("events"))
    mesh.do("work", "--gateway", "bus12", "--end")
    assert json.loads(get(mesh.ports[0], "/page/present")[1])["words"]["concerns"]
    wait_for(lambda: "put bus12 back in service" in lab.output("events"))
    assert follower.poll() is None and lab.output("events").count("new disk") == 1


@pytest.mark.slow
def test_a_lookout_vouches_for_a_shelved_contingency_and_its_record_replays(lab):
    mesh, verdicts = Grid14(lab, tick=0.3, margin_threshold=0.05), {}
    lab.gridfly("lookout", "ieee14", "bus1.sock", "--every", 0.5, "--record", "record")

    def settled_on(scale, *tripped):
        before = (lab.status("bus14")["lookahead"] or {}).get("demand_mw")
        mesh.set(scale, *tripped)
        ahead = mesh.all(
            lambda x: (
                x["lookahead"]
                and x["lookahead"]["demand_mw"] == pytest.approx(259 * scale, abs=0.2)
            )
        )["lookahead"]
        assert ahead["demand_mw"] != before
        verdicts[ahead["demand_mw"]] = ahead
        return ahead

    settled_on(0.3)
    threat = settled_on(0.55)["outages"][0]["line"]
    mesh.are("unacknowledged")
    mesh.do("shelve", "--contingency", threat, "--until", "1h", "--reason", "known")
    mesh.are("shelved")
    settled_on(0.5, "2-4")
    assert mesh.are("unacknowledged")["shelved"][0]["rung_through"]

    def would_close(status):
        return "2-4" in [each["name"] for each in (status["lookahead"] or {}).get("remedies", [])]

    mesh.all(would_close)
    mesh.do("work", "--line", "2-4", "--until", "1h", "--reason", "repair")
    mesh.all(lambda status: status["lookahead"] and not would_close(status))

    def replayed():
        lines = run("replay", "ieee14", lab.folder / "record", "--json").stdout.splitlines()
        found = list(map(json.loads, lines))
        return found if any(each["open_lines"] == ["2-4"] for each in found) else None

    keys, found = ("margin", "violation_count", "unsolved", "demand_mw"), wait_for(replayed)
    for ahead in verdicts.values():
        assert [ahead[key] for key in keys] in [[each[key] for key in keys] for each in found]


@pytest.mark.peer
def test_alertmanager_pages_once_for_each_ring_and_never_resolves_for_a_shelf(lab):
    programs, pages = (tool("prometheus"), tool("prometheus-alertmanager")), []

    class Pager(BaseHTTPRequestHandler):
        def do_POST(self):
            told = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            firing = [x["labels"].get("ring_id") for x in told["alerts"] if x["status"] == "firing"]
            pages.extend(
                [(told["commonLabels"]["alertname"], told["status"], firing)]
                * (self.path == "/page")
            )
            self.send_response(200)
            self.end_headers()

    mesh, pager = Grid14(lab, stress_threshold=0.005), HTTPServer(("127.0.0.1", 0), Pager)
    threading.Thread(target=pager.serve_forever, daemon=True).start()
    manager, server = (f"127.0.0.1:{free_port(socket.SOCK_STREAM)}" for _ in range(2))
    config = (ROOT / "deploy/alertmanager/alertmanager.yml").read_text()
    config = config.replace(":9099", f":{pager.server_port}").replace("wait: 30s", "wait: 6s")
    lab.write("manager.yml", config)
    scraping = {
        "job_name": "gridfly",
        "static_configs": [{"targets": [f"127.0.0.1:{x}" for x in mesh.ports]}],
    }
    lab.write("server.yml", json.dumps({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [f"{ROOT}/deploy/{x}/rules.yml" for x in ("prometheus", "alertmanager")],
        "alerting": {"alertmanagers": [{"static_configs": [{"targets": [manager]}]}]},
        "scrape_configs": [scraping],
    }))  # fmt: skip
    lab.spawn(
        [
            programs[1],
            "--config.file=manager.yml",
            "--storage.path=manager",
            f"--web.listen-address={manager}",
            "--cluster.listen-address=",
        ],
        "manager",
    )
    lab.spawn(
        [
            programs[0],
            "--config.file=server.yml",
            "--storage.tsdb.path=server",
            f"--web.listen-address={server}",
        ],
        "server",
    )

    def alerts():
        try:
            found = json.loads(get(int(manager.split(":")[1]), "/api/v2/alerts")[1])
        except (OSError, ValueError):
            return []
        return [(x["labels"]["alertname"], x["status"]["state"]) for x in found]

    try:
        mesh.set(0.4)
        wait_for(lambda: pages)
        wait_for(lambda: alerts().count(("GridflyStressHigh", "suppressed")) == 14)
        mesh.do("shelve", "--cause", "stress", "--until", "1h", "--reason", "why")
        wait_for(lambda: ("GridflyAlarm", "suppressed") in alerts())
        mesh.set(0.6)
        wait_for(lambda: len(pages) > 1)
        mesh.set(0.3)
        wait_for(lambda: pages[-1][1] == "resolved")
    finally:
        pager.shutdown()
    rings = [x for x in mesh.calls(3) if x[0] == "raised"]
    assert pages == [
        ("GridflyAlarm", "firing", [rings[0][1]]), ("GridflyAlarm", "firing", [rings[-1][1]]),
        ("GridflyAlarm", "resolved", []),
    ]  # fmt: skip


def alone(lab, **keys):
    """A mesh of one, in alarm. Returns its page's port."""
    port = free_port(socket.SOCK_STREAM)
    http = {"listen": f"127.0.0.1:{port}"} | keys.pop("http", {})
    lab.config(
        "a", free_port(), mesh=AT_ONCE | {"expected_nodes": 1, "threshold": 5}, http=http, **keys
    )
    process = lab.node("a")
    wait_for(lambda: lab.status("a")["alarm"])
    return port, process


def post(port, context=None, **headers):
    kind = http.client.HTTPSConnection if context else http.client.HTTPConnection
    connection = kind("127.0.0.1", port, timeout=10, **({"context": context} if context else {}))
    own = {
        "Origin": f"http{'s' * bool(context)}://127.0.0.1:{port}",
        "Content-Type": "application/json",
    }
    given = own | {key.replace("_", "-"): value for key, value in headers.items()}
    body = json.dumps({"action": "acknowledge", "by": "somebody else"})
    connection.request("POST", "/page/act", body, {x: given[x] for x in given if given[x]})
    status = connection.getresponse().status
    connection.close()
    return status


def test_the_page_is_read_only_by_default(lab):
    assert post(alone(lab)[0], Authorization=f"Bearer {TOKEN}") == 405
    assert (lab.folder / "a.sock").stat().st_mode & 0o777 == 0o600


def test_a_token_acts_only_from_the_page_and_only_while_it_is_listed(lab):
    tokens = lab.write("tokens", f"# who may\nnight shift {TOKEN}\n")
    port, proof = alone(lab, http={"token_file": "tokens"})[0], f"Bearer {TOKEN}"
    assert post(port) == post(port, Authorization=proof[:-1]) == 403
    for wrong in ({"Origin": "http://example.org"}, {"Origin": ""}, {"Content_Type": "text/plain"}):
        assert post(port, Authorization=proof, **wrong) == 403
    assert lab.status("a")["alarm_state"] == "unacknowledged"
    assert post(port, Authorization=proof) == 200
    assert lab.status("a")["acknowledged"]["by"] == "night shift"
    tokens.write_text("night shift short\n")
    assert post(port, Authorization=proof) == 403
    assert "line 1 must be a name, and a token" in " ".join(lab.status("a")["warnings"])


def test_a_certificate_acts_only_if_it_is_listed_and_not_from_another_site(lab):
    authority = Authority(lab.folder)
    keys = authority.issue("gateway") | {"ca_file": "ca.pem", "operators": ["night shift"]}
    for name in ("night shift", "prometheus"):
        authority.issue(name, address=None)
    port, operator = alone(lab, http=keys)[0], authority.client("night shift")
    assert post(port, authority.client("prometheus")) == 403
    assert post(port, operator, Origin="https://example.org") == 403
    assert post(port, operator) == 200
    given = lab.status("a")["acknowledged"]
    assert (given["by"], given["proof"]) == ("night shift", "certificate")


@pytest.mark.parametrize(
    ("http", "cause"),
    [({"operators": ["x"]}, "needs ca_file"), ({"token_file": "t", "listen": "*:9"}, "needs tls")],
)
def test_a_way_in_that_would_prove_nothing_is_refused(lab, http, cause):
    assert cause in run("check", lab.config("a", 1, http=http)).stderr


def test_an_act_that_cannot_be_is_refused_by_name_and_leaves_no_trace(lab):
    alone(lab)
    timed = "--until", "1h", "--reason", "why"
    for cause, command, *options in [
        ("blackout cannot be shelved", "shelve", "--cause", "blackout", *timed),
        ("give one of r_cf", "shelve", "--cause", "rcf", *timed),
        ("stress has no threshold", "shelve", "--cause", "stress", *timed),
        ("give a reason", "shelve", "--cause", "r_cf", *timed[:2]),
        ("next 7 days", "shelve", "--cause", "r_cf", *timed, "--until", "2001-01-01"),
        ("is not like 90m", "work", "--line", "a", *timed, "--until", "soon"),
        ("either a gateway or a line", "work", *timed),
        ("is not out of service", "work", "--line", "a", "--end"),
        ("rung again", "acknowledge", "--id", "gridfly-7"),
        ("240 bytes", "acknowledge", "--note", "é" * 121),
    ]:
        done = run(command, lab.folder / "a.sock", *options)
        assert done.returncode and cause in done.stderr
    shelve = b'{"action": "shelve", "by": "x", "note": "x", "cause": "r_cf", "seconds": %s}'
    for wrong in (b"[]", b'{"action": 1}', b"[" * 9000, shelve % b"NaN", shelve % b'"1"'):
        assert "error" in request(lab.folder / "a.sock", b"act " + wrong)
    assert [x["kind"] for x in request(lab.folder / "a.sock", b"events")["events"]] == [
        "alarm raised"
    ]


def test_an_act_outlives_kill_9_and_a_damaged_file_is_kept(lab):
    _, process = alone(lab)
    assert run("acknowledge", lab.folder / "a.sock", "--note", "seen").returncode == 0
    process.kill()
    process.wait()
    path = lab.folder / "a.events"
    path.write_bytes(damaged := b"\0\xff\n" + path.read_bytes() + b'{"format": 1, "id')
    lab.node("a")
    wait_for(lambda: (lab.status("a")["acknowledged"] or {}).get("note") == "seen")
    assert (lab.folder / "a.events.damaged").read_bytes() == damaged
    wait_for(
        lambda: path.exists() and len(list(map(json.loads, path.read_text().splitlines()))) == 2
    )


@pytest.mark.slow
def test_a_node_of_0_3_goes_on_ringing_and_each_reads_the_others_files(lab, tmp_path):
    old = {"PYTHONPATH": str(release.unpack(tmp_path, release.RELEASE_0_3))}
    ports, mesh = [free_port() for _ in range(3)], AT_ONCE | {"expected_nodes": 3, "threshold": 5}
    for number, name in enumerate("abc"):
        lab.config(
            name, ports[number], ports[:number][-1:], mesh, history={"path": f"{name}.history"}
        )
    processes = [lab.node("a"), lab.node("b", **old), lab.node("c")]
    lab.agree("abc", lambda status: status["alarm"] and status["healthy"])
    assert "0.6 or later" in run("acknowledge", lab.folder / "b.sock").stderr
    assert run("acknowledge", lab.folder / "a.sock").returncode == 0
    ticks = lab.status("c")["counters"]["ticks"]
    wait_for(lambda: lab.status("c")["counters"]["ticks"] > ticks + 20)
    assert [lab.status(x).get("alarm_state") for x in "abc"] == [
        "acknowledged",
        None,
        "unacknowledged",
    ]
    assert not lab.status("b")["counters"]["drops"]["malformed"]
    for process in processes:
        process.terminate()
        process.wait()
    for name, environment in (("a", old), ("b", {})):
        (lab.folder / f"{name}.alarm").unlink()  # so that it goes by the history
        lab.node(name, **environment)
        assert lab.status(name)["alarm"]
