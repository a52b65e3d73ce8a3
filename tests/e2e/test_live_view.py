import http.client
import json
import re
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from tests.e2e.test_moving_grid import push
from tests.support.pages import expect_readable_on_a_phone, follow_the_alarms_link
from tests.support.processes import run, wait_for

BUSES = [f"bus{number}" for number in range(1, 10)]


def live_url(lab, log):
    return wait_for(lambda: re.search(r"live view: (\S+)", lab.output(log)))[1]


@pytest.fixture
def demo(lab):
    settings = "--set", "tick=0.2", "--set", "round=900", "--set", "threshold=0.6"
    process = lab.gridfly("demo", "--case", "ieee9", "--dir", lab.folder, *settings)
    wait_for(lambda: "nodes are up" in lab.output("demo"))
    return process


@pytest.mark.peer
def test_the_page_follows_a_stop_a_restart_and_a_trip(lab, demo, page):
    url, requested = live_url(lab, "demo"), []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(url)
    value = lab.agree(BUSES)["r_cf"]
    expect(page.locator("#value")).to_have_text(f"{value:.6f}")
    expect(page.locator("#exact")).to_have_text("0.646943")
    expect(page.locator("#dial .dot")).to_have_count(9)

    node = page.locator('circle[data-name="bus6"]')
    node.click()
    page.get_by_role("button", name="Stop node").click()
    expect(node).to_have_class(re.compile("down"))
    wait_for(lambda: not lab.status("bus6"))
    expect(page.locator("#flags")).to_contain_text("held by 7 of 9")  # bus3 is behind it
    expect(page.locator("#value")).not_to_have_text(f"{value:.6f}")
    page.get_by_role("button", name="Start node").click()
    expect(page.locator("#flags")).to_contain_text("held by 9 of 9")

    page.get_by_role("button", name="Trip 5-6").click()
    expect(page.locator("#grid line.tripped")).to_have_count(1)
    expect(page.locator("#exact")).not_to_have_text("0.646943")
    assert all(each.startswith(url) for each in requested)
    demo.terminate()
    expect(page.locator("#offline")).to_be_visible()


@pytest.mark.peer
def test_the_page_shows_a_lookouts_warning_and_then_the_cascade(lab, page):
    lab.gridfly("demo", "--case", "ieee39", "--set", "round=900", "--cascade", "--dir", lab.folder)
    page.goto(live_url(lab, "demo"))
    expect(page.locator("#flags")).to_contain_text("held by 39 of 39")
    expect(page.locator("#threat")).to_contain_text("No single outage")
    assert page.locator("#grid line.tripped").count() == 0
    assert "ALARM" not in page.locator("#flags").inner_text()
    expect(page.locator("#grid line.threat")).to_have_count(1, timeout=120_000)
    expect(page.locator("#threat")).to_contain_text(re.compile("^If line .* is lost"))
    expect(page.locator("#flags")).to_contain_text("ALARM")
    assert "nobody acts" not in lab.output("demo")
    wait_for(lambda: "nobody acts" in lab.output("demo"), 120)
    expect(page.locator("#grid line.tripped")).not_to_have_count(0)
    expect(page.locator("#grid line.overloaded")).not_to_have_count(0)
    assert "trips, at" in lab.output("demo")


@pytest.mark.peer
def test_the_page_shows_stress_and_the_alarms_cause_on_a_phone_too(lab, page):
    mesh = {"estimator": "tally", "tick": 0.05, "stress_threshold": 0.4}
    nodes = [{"name": "a", "source": {"kind": "push", "max_age": 600}}]
    lab.up(lab.write("one.toml", {"mesh": mesh, "node": nodes}), "--web")
    page.goto(live_url(lab, "up"))
    push(lab, "a", 50, 50)
    expect(page.locator("#stress")).to_have_text(f"{0.5**3:.4f}")
    expect(page.locator("#alarm-bar")).to_be_hidden()
    push(lab, "a", 90, 90)
    expect(page.locator("#alarm")).to_contain_text("ALARM: stress rose over 0.4.")
    expect(page.locator("#alarm-began")).to_contain_text("Began")
    expect(page.locator("#stress-history path.published")).to_have_attribute("d", re.compile("H"))
    expect_readable_on_a_phone(page)
    follow_the_alarms_link(page)


@pytest.mark.peer
def test_users_text_stays_text_and_up_has_no_controls(lab, page):
    markup = "<b>x</b>"
    nodes = [{"name": "a", "source": {"kind": "file", "path": markup}}]
    lab.up(lab.write("one.toml", {"mesh": {"name": markup, "tick": 0.05}, "node": nodes}), "--web")
    page.goto(live_url(lab, "up"))
    page.locator("#grid circle").click()
    expect(page.locator("#facts")).to_contain_text(markup)
    expect(page.locator("#subtitle")).to_contain_text(markup)
    assert (page.locator("b").count(), page.locator("button").count()) == (0, 0)


@pytest.mark.slow
def test_controls_work_from_the_command_line_but_not_from_other_origins_or_hosts(lab, demo):
    own = urlsplit(live_url(lab, "demo")).netloc

    def post(headers):
        connection = http.client.HTTPConnection(own, timeout=30)
        connection.request(
            "POST", "/api/control", json.dumps({"action": "stop", "target": "x"}), headers
        )
        return connection.getresponse().status

    assert post({"Origin": f"http://{own}"}) == 400  # let in, to find no such node
    assert post({}) == 403
    assert post({"Origin": "http://other.example"}) == 403
    assert post({"Origin": "http://other.example", "Host": "other.example"}) == 403

    def control(*arguments):
        return run("control", lab.folder, *arguments)

    # Bus 3's generator hangs on this one line.
    assert control("trip", "3-6").returncode == 0
    wait_for(lambda: lab.status("bus3")["local"]["p_mw"] == 0)
    assert control("restore", "3-6").returncode == 0
    wait_for(lambda: lab.status("bus3")["local"]["p_mw"] == pytest.approx(85))
    assert "no line is named" in control("trip", "1-99").stderr
    assert "still running" in control("start", "bus5").stderr
    assert control("stop", "bus5").returncode == 0
    wait_for(lambda: not lab.status("bus5"))
