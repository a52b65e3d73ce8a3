"""The live view while launchers, daemons and lines come and go."""

import json
import os
import re
import signal
import socket

import pytest
from playwright.sync_api import expect

from launcher.grid.load import load_grid
from launcher.local.played_grid import PlayedGrid
from protocol.metric import contribution_of, r_cf
from tests.e2e.test_live_view import live_url
from tests.e2e.test_operations import get
from tests.support.processes import free_port, run, wait_for

pytestmark = pytest.mark.peer
STILL = "--estimator", "tally", "--set", "round=900"


def start_demo(lab, case, *arguments, log="demo"):
    process = lab.gridfly("demo", "--case", case, "--dir", lab.folder, *STILL, *arguments, log=log)
    wait_for(lambda: "nodes are up" in lab.output(log))
    return process


def test_another_demo_at_the_same_address_and_folder_inherits_no_map_and_no_alarm(lab, page):
    port = "--port", free_port(socket.SOCK_STREAM)
    first = start_demo(lab, "ieee9", *port, "--set", "threshold=9")
    page.route("**/api/layout", lambda route: route.abort(), times=1)
    page.goto(live_url(lab, "demo"))
    expect(page.locator("#grid circle")).to_have_count(9)
    expect(page.locator("#alarm")).to_contain_text("R_CF fell under 9")
    first.terminate()
    first.wait(30)
    start_demo(lab, "ieee14", *port, "--set", "threshold=0.01", log="second")
    assert not any(lab.status(f"bus{number}")["alarm"] for number in range(1, 10))
    assert "still raised" not in (lab.folder / "bus1.log").read_text()
    expect(page.locator("#grid circle")).to_have_count(14)
    expect(page.locator("#alarm-bar")).to_be_hidden()


def test_the_exact_line_has_only_values_that_the_grid_had(lab, tmp_path):
    port, played = free_port(socket.SOCK_STREAM), PlayedGrid(load_grid("ieee14"), tmp_path)
    had = [r_cf(map(contribution_of, played.lines_without(line))) for line in (None, 0)]
    start_demo(lab, "ieee14", "--port", port)
    for value in had:

        def shows(value=value):
            history = json.loads(get(port, "/api/state")[1])["history"]
            return history and history[-1]["r_cf"] == pytest.approx(value) and history

        history = wait_for(shows)
        assert run("control", lab.folder, "trip", "1-2").returncode == 0
    shown = {round(each["exact"], 6) for each in history if each["exact"] is not None}
    assert shown == {round(each, 6) for each in had}


def test_a_hung_daemon_the_keyboard_and_the_hysteresis(lab, page):
    start_demo(lab, "ieee9", "--set", "threshold=0.64")
    page.goto(live_url(lab, "demo"))
    expect(page.locator("#flags")).to_contain_text("held by 9 of 9")
    os.kill(lab.pid("bus4"), signal.SIGSTOP)
    try:
        expect(page.locator("#flags")).to_contain_text("1 not answering", timeout=8000)
        expect(page.locator('circle[data-name="bus4"]')).to_have_class("unanswered")
    finally:
        os.kill(lab.pid("bus4"), signal.SIGCONT)
    expect(page.locator("#flags")).not_to_contain_text("not answering")

    page.set_viewport_size({"width": 1280, "height": 400})
    page.locator('circle[data-name="bus5"]').focus()
    scrolled = page.evaluate("scrollY")
    page.keyboard.press("Space")
    expect(page.locator("#node-name")).to_have_text("bus5")
    assert page.evaluate("scrollY") == scrolled
    page.get_by_role("button", name="Trip 5-6").press("Enter")
    expect(page.locator("#alarm")).to_contain_text("R_CF fell under 0.64")
    expect(page.get_by_role("button", name="Restore 5-6")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.locator("#value")).to_have_text("0.646943")
    expect(page.locator("#alarm-hold")).to_contain_text("To clear, R_CF must reach 0.672")

    page.get_by_role("button", name="Stop node").click()
    expect(page.locator("#notice")).to_contain_text("stopping bus5")
    expect(page.locator("#notice")).to_be_empty()


def test_a_threat_fits_a_laptop_and_the_blackout_after_it_is_not_green(lab, page):
    lab.gridfly("demo", "--case", "ieee24", "--set", "round=900", "--cascade", "--dir", lab.folder)
    page.set_viewport_size({"width": 1280, "height": 800})
    page.goto(live_url(lab, "demo"))
    page.locator('circle[data-name="bus15"]').click()
    expect(page.locator("#facts")).to_contain_text(re.compile("Healthhealthy.*Readingsat most"))
    expect(page.locator("#grid line.threat")).to_have_count(1, timeout=200_000)
    for part in ("#grid", "#facts"):
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] <= 800, part
    expect(page.locator("#alarm")).to_contain_text("BLACKOUT", timeout=120_000)
    wait_for(lambda: "the cascade is over" in lab.output("demo"))
    expect(page.locator("#legend")).to_contain_text("24 alarm")
    expect(page.locator("#threat")).not_to_contain_text("No single outage would")


def test_one_of_two_circuits_is_drawn_as_tripped(lab, page):
    case = lab.write("twin.m", TWO_CIRCUITS)
    start_demo(lab, case)
    page.goto(live_url(lab, "demo"))
    assert run("control", lab.folder, "trip", "1-2").returncode == 0
    expect(page.locator("#grid line.tripped")).to_have_count(1)
    expect(page.locator("#grid > line:not(.tripped)")).to_have_count(1)


TWO_CIRCUITS = """function mpc = twin
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 50 0 99 -99 1 100 1 99 0];
mpc.branch = [1 2 0 0.1 0 90 0 0 0 0 1; 1 2 0 0.1 0 90 0 0 0 0 1];
"""
