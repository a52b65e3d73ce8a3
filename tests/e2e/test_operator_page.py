"""Each daemon's own page in a browser, and the dashboard's queries in Prometheus."""

import json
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


def is_struck_through(page):
    return "line-through" in page.locator("#r_cf").evaluate(
        "e => getComputedStyle(e).textDecoration"
    )


def test_the_page_says_in_words_whether_its_value_can_be_used(lab, pair, page):
    (port, own, peer), requested = pair, []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(url := f"http://127.0.0.1:{port}/")
    verdict, alarm = page.locator("#verdict"), page.locator("#alarm")
    expect(verdict).to_contain_text("DO NOT USE: the result is partial, with 1 of 2")
    expect(page.locator("#absent")).to_contain_text("bno reading")
    expect(alarm).to_have_text("Alarm state unknown.")
    assert is_struck_through(page)

    push(lab, "b", 50, 50)
    expect(verdict).to_contain_text("Current: 2 of 2 nodes")
    expect(alarm).to_have_text("No alarm.")
    expect(page.locator("#r_cf")).to_have_text(f"{lab.status('a')['r_cf']:.4f}")
    expect(page.locator("#loaded")).to_contain_text(MARKUP)
    expect(page.locator("#lines")).to_contain_text(MARKUP)
    expect(page.locator("#stress-chart path.published")).to_have_attribute("d", re.compile("H"))
    assert not is_struck_through(page)
    assert page.locator("b").count() == 0

    push(lab, "b", 50, 130)
    expect(alarm).to_contain_text("ALARM: stress rose over 0.4.")
    expect(page.locator("#loaded tr").nth(1)).to_contain_text("b130%, overloaded")
    assert "ALARM raised by stress over 0.4" in lab.output("a")

    own.send_signal(signal.SIGSTOP)  # its port stays open, and says nothing
    expect(verdict).to_contain_text("DO NOT USE: no connection")
    assert is_struck_through(page)
    assert "NO CONNECTION" in page.title()
    own.send_signal(signal.SIGCONT)
    expect(verdict).to_contain_text("Current")

    peer.kill()
    expect(verdict).to_contain_text("DO NOT USE: this node is cut off")
    expect(page.locator("#neighbours")).to_contain_text("SILENT")
    expect(page.locator("#absent")).to_contain_text("bsilent")
    assert all(each.startswith(url) for each in requested)
    assert get(port, "/../data.py")[0] == 404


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


@pytest.mark.system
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
