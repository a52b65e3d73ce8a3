"""Each daemon's own page in a browser, and the dashboard's queries in Prometheus."""

import json
import os
import re
import signal
import socket
import tomllib
from urllib.error import URLError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
from playwright.sync_api import expect

from tests.e2e.test_moving_grid import push
from tests.e2e.test_operations import get, tool
from tests.support.pages import (
    expect_readable_on_a_phone,
    follow_the_alarms_link,
    is_green,
    is_struck_through,
)
from tests.support.processes import free_port, run, wait_for
from tests.support.shared import ROOT

MESH = {"estimator": "tally", "tick": 0.1, "threshold": 0.1, "stress_threshold": 0.4}
MARKUP = '<b>"x"</b>'


@pytest.fixture
def pair(lab):
    port, gossip = free_port(socket.SOCK_STREAM), free_port()
    lines = [{"id": name, "flow_mw": 60, "limit_mw": 100} for name in (MARKUP, "y")]
    lab.config(
        "a", gossip, mesh=MESH, disclose=True, lines=lines, http={"listen": f"127.0.0.1:{port}"}
    )
    source = {"kind": "push", "max_age": 600}
    lab.config("b", free_port(), [gossip], MESH, disclose=True, source=source)
    return port, lab.node("a"), lab.node("b")


@pytest.mark.peer
def test_the_page_says_in_words_whether_its_value_can_be_used(lab, pair, page):
    (port, own, peer), requested = pair, []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(url := f"http://127.0.0.1:{port}/")
    verdict, alarm = page.locator("#verdict"), page.locator("#alarm")
    expect(verdict).to_contain_text("DO NOT USE: the result is partial, with 1 of 2")
    expect(page.locator("#absent")).to_contain_text("bno reading")
    expect(alarm).to_have_text("Alarm state unknown.")
    assert is_struck_through(page.locator("#r_cf"))

    push(lab, "b", 50, 50)
    expect(verdict).to_contain_text("Current: 2 of 2 nodes")
    expect(alarm).to_have_text("No alarm.")
    expect(page.locator("#r_cf")).to_have_text(f"{lab.status('a')['r_cf']:.4f}")
    expect(page.locator("#loaded")).to_contain_text(MARKUP)
    expect(page.locator("#lines")).to_contain_text(MARKUP)
    expect(page.locator("#stress-chart path.published")).to_have_attribute("d", re.compile("H"))
    assert not is_struck_through(page.locator("#r_cf"))
    assert page.locator("b").count() == 0
    assert is_green(verdict)
    expect(page.locator("#lines")).not_to_contain_text("Bus")
    expect(page.locator("#facts")).to_contain_text("Line flows220 MW, summed over all lines")

    push(lab, "b", 50, 130)
    expect(alarm).to_contain_text("ALARM: stress rose over 0.4.")
    expect(page.locator("#loaded tr").nth(1)).to_contain_text("b130%, overloaded")
    assert "ALARM raised by stress over 0.4" in lab.output("a")
    began = lab.status("a")["alarm_since"]
    expect(page.locator("#alarm-began")).to_have_text(
        re.compile(f"Began .*{began[16:19]} .* s ago")
    )
    expect(verdict).to_contain_text("Current")
    assert not is_green(verdict)
    assert alarm.bounding_box()["y"] < verdict.bounding_box()["y"]
    expect_readable_on_a_phone(page)
    advice = follow_the_alarms_link(page)
    assert (ROOT / "docs/alarm.md").read_text().splitlines()[2] in advice.inner_text("body")
    assert (
        advice.get_by_role("link").count() == 1
    )  # back; a gateway has no other page of the manual
    expect_readable_on_a_phone(advice)
    advice.close()

    own.send_signal(signal.SIGSTOP)  # its port stays open, and says nothing
    expect(verdict).to_contain_text("DO NOT USE: no connection")
    assert is_struck_through(page.locator("#r_cf"))
    assert "NO CONNECTION" in page.title()
    own.send_signal(signal.SIGCONT)
    expect(verdict).to_contain_text("Current")

    peer.kill()
    expect(verdict).to_contain_text("DO NOT USE: this node is cut off")
    expect(page.locator("#neighbours")).to_contain_text("SILENT")
    expect(page.locator("#absent")).to_contain_text("bsilent")
    assert all(each.startswith(url) for each in requested)
    assert get(port, "/../data.py")[0] == 404


@pytest.mark.peer
def test_a_station_with_buses_is_shown_by_name_and_with_a_range_while_it_is_silent(lab, page):
    def line(name, flow, limit=100, **buses):
        return {"id": name, "flow_mw": flow, "limit_mw": limit, **buses}

    def far(name, node, **keys):
        return {"id": name, "node": node, "their_lines": 3, **keys}

    quay = [line("T", -60, bus="low", to_bus=MARKUP), line("qh", 40, bus="low")]
    quay.append(line("qm", 20, bus=MARKUP))
    # The lines x and y weigh enough for the transformer's range to stay within max_range.
    nodes = {
        "quay": (quay, [far("qh", "hill"), far("qm", "mill")]),
        "hill": (
            [line("qh", -40), *(line(each, 900, 9000) for each in "xy")],
            [far("qh", "quay", their_bus="low"), *(far(each, "mill") for each in "xy")],
        ),
        "mill": (
            [line("qm", -20), *(line(each, -900, 9000) for each in "xy")],
            [far("qm", "quay", their_bus=MARKUP), *(far(each, "hill") for each in "xy")],
        ),
    }
    pages = {name: f"127.0.0.1:{free_port(socket.SOCK_STREAM)}" for name in nodes}
    listed = [
        {"name": name, "lines": lines, "far_ends": ends, "http": {"listen": pages[name]}}
        | {"neighbours": [each["node"] for each in ends], "share_flows": True}
        for name, (lines, ends) in nodes.items()
    ]
    mesh = {"estimator": "tally", "tick": 0.1, "max_range": 1}
    lab.up(lab.write("site.toml", {"mesh": mesh, "node": listed}), "--web")
    whole = lab.agree(list(nodes), lambda status: status["healthy"])["r_cf"]
    page.goto(f"http://{pages['quay']}/")
    expect(page.locator("#lines tr").nth(1)).to_have_text(f"Tlow → {MARKUP}-60.0100.060%yes")
    expect(page.locator("#neighbours")).to_contain_text("hill127.0.0.1")
    expect_readable_on_a_phone(page)

    os.kill(lab.pid("quay"), signal.SIGTERM)
    shown = lab.agree(["hill", "mill"], lambda status: status["stood_in"] == 1)
    low, high = shown["r_cf_range"]
    assert low < high and not shown["disputed"]
    page.goto(f"http://{pages['hill']}/")
    expect(page.locator("#facts")).to_contain_text(f"R_CF {low:.4f} to {high:.4f}")
    said = run("status", lab.folder / "hill.sock").stdout
    assert f"{low:.6f} to {high:.6f}" in said and "neighbour   mill at 127.0.0.1" in said
    page.goto(re.search(r"live view: (\S+)", lab.output("up"))[1])
    expect(page.locator("#flags")).to_contain_text("held by 2 of 3")
    expect(page.locator("#exact")).to_have_text(f"{whole:.6f}")


@pytest.mark.peer
def test_after_a_trip_in_the_demo_a_nodes_page_names_the_most_loaded_line(lab, page):
    arguments = "--case", "ieee14", "--estimator", "tally", "--set", "round=900"
    lab.gridfly("demo", *arguments, "--set", "tick=0.2", "--dir", lab.folder)
    wait_for(lambda: "nodes are up" in lab.output("demo"))
    central = json.loads(run("rcf", "ieee14", "--json").stdout)
    shown = lab.agree(["bus1", "bus14"], lambda status: status["healthy"])
    for key in ("stress", "max_loading"):
        assert shown[key] == pytest.approx(central[key], rel=1e-6)

    page.goto(f"http://{tomllib.loads((lab.folder / 'bus14.toml').read_text())['http']['listen']}/")
    assert run("control", lab.folder, "trip", "1-2").returncode == 0
    # All of bus 1's power must now go by 1-5, and the flow on 2-5 turns round and grows.
    expect(page.locator("#loaded")).to_contain_text("1-5bus1154%, overloaded")
    assert lab.status("bus14")["most_loaded"][0]["loading"] == pytest.approx(
        lab.status("bus14")["max_loading"], abs=1e-4
    )


@pytest.mark.peer
def test_every_query_of_the_dashboard_has_an_answer_and_none_shows_an_unhealthy_value(lab, pair):
    port, web = pair[0], free_port(socket.SOCK_STREAM)
    job = {"job_name": "gridfly", "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
    config = {"global": {"scrape_interval": "200ms"}, "scrape_configs": [job]}
    arguments = [
        "--config.file",
        lab.write("p.yml", json.dumps(config)),
        "--storage.tsdb.path",
        "db",
    ]
    lab.spawn([tool("prometheus"), *arguments, "--web.listen-address", f"127.0.0.1:{web}"], "prom")
    panels = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())["panels"]

    def empty_panels():
        def answer(target):
            query = urlencode({"query": target["expr"].replace("$instance", f"127.0.0.1:{port}")})
            url = f"http://127.0.0.1:{web}/api/v1/query?{query}"
            return json.load(build_opener(ProxyHandler({})).open(url))["data"]["result"]

        try:
            return {each["title"] for each in panels if not all(map(answer, each["targets"]))}
        except URLError:
            return None

    values = {"R_CF", "Stress", "Highest loading", "R_CF, while healthy", "Stress, while healthy"}
    ahead = {"Margin to a fatal outage", "What the worst outages would lose"}
    wait_for(lambda: empty_panels() == {"Alarm", *values, *ahead})
    push(lab, "b", 50, 50)
    wait_for(lambda: empty_panels() == {"Missing nodes", *ahead})
