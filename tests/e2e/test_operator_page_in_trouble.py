"""The operator's page while something is wrong. Green means that all is well."""

import json
import re
import socket
from itertools import pairwise

import pytest
from playwright.sync_api import expect

from tests.e2e.test_moving_grid import push
from tests.support import pages
from tests.support.processes import free_port, request, wait_for
from tests.support.verdicts import verdict

pytestmark = pytest.mark.peer
PUSH = {"kind": "push", "max_age": 600}


class Pair:
    """Two large lines and a small one lead from a to b. The page is a's."""

    def __init__(self, lab, page, **mesh):
        self.lab, ports, web = lab, [free_port(), free_port()], free_port(socket.SOCK_STREAM)
        mesh = {"estimator": "tally", "tick": 0.1, "max_range": 0.001} | mesh
        for at, name in enumerate("ab"):
            ends = [{"id": f"l{x}", "node": "ba"[at], "their_lines": 3} for x in range(3)]
            keys = {"http": {"listen": f"127.0.0.1:{web}"}} if name == "a" else {}
            keys |= {"far_ends": ends, "source": PUSH, "disclose": True, "share_flows": True}
            lab.config(name, ports[at], [ports[1 - at]], mesh, **keys)
        self.a, self.b = lab.node("a"), lab.node("b")
        self.carry(50)
        lab.agree("ab", lambda status: status["healthy"])
        page.goto(f"http://127.0.0.1:{web}/")
        expect(page.locator("#verdict")).to_contain_text("Current")

    def carry(self, flow_mw, small_at_b=-10):
        push(self.lab, "a", flow_mw, flow_mw, 10)
        push(self.lab, "b", -flow_mw, -flow_mw, small_at_b)

    def tell(self, margin, valid_s=300):
        """As a lookout at b."""
        socket_of_b = self.lab.folder / "b.sock"
        told = {**verdict(margin, valid_s=valid_s), "began_s": self.lab.status("b")["clock_s"]}
        assert request(socket_of_b, b"verdict " + json.dumps(told).encode()).get("ok")


def test_selected_text_stays_selected_while_its_table_changes(lab, page):
    pair = Pair(lab, page)
    page.locator("#lines tr").nth(1).locator("td, th").first.select_text()
    pair.carry(55)
    expect(page.locator("#lines")).to_contain_text("55.0")
    assert page.evaluate("getSelection().toString()").strip() == "l0"


def test_green_stands_above_no_fatal_outage_and_no_lost_lookout(lab, page):
    pair, banner = Pair(lab, page), page.locator("#verdict")
    pair.tell(0.3)
    expect(page.locator("#margin")).to_have_text("+30%")
    wait_for(lambda: pages.is_green(banner))
    pair.tell(-0.62)  # with no margin_threshold
    expect(banner).to_contain_text("But one outage would cause a blackout")
    assert not pages.is_green(banner) and "FATAL OUTAGE" in page.title()
    pair.tell(0.3, valid_s=1)
    expect(banner).to_contain_text("But outages are not being checked")
    assert not pages.is_green(banner) and "NO LOOKOUT" in page.title()
    pair.tell(None)
    expect(page.locator("#facts, #warnings").last).to_contain_text("gives no margin")
    assert "lookouts" not in page.inner_text("body")


def test_a_dispute_takes_no_blame_for_another_alarm_and_strikes_no_margin(lab, page):
    pair = Pair(lab, page, stress_threshold=0.4)
    pair.tell(0.3)
    pair.carry(95, small_at_b=10)
    expect(page.locator("#disputed")).to_contain_text("l2")
    expect(page.locator("#verdict")).to_contain_text("DO NOT USE")
    expect(page.locator("#alarm")).to_have_text("⚠ ALARM: stress rose over 0.4.")
    assert pages.is_struck_through(page.locator("#r_cf"))
    assert not pages.is_struck_through(page.locator("#margin"))

    pages.expect_readable_on_a_phone(page)
    lines_of_text = """cell => {
      const range = document.createRange();
      range.selectNodeContents(cell);
      return [...range.getClientRects()].map((x) => [x.left, x.right, x.top]);
    }"""
    port = page.locator("#neighbours .address > span")
    assert len({top for _, _, top in port.evaluate(lines_of_text)}) == 1
    cells = [x.evaluate(lines_of_text) for x in page.locator("#disputed td").all()]
    for left, right in pairwise(cells):
        is_below = right[0][2] > max(x[2] for x in left)
        assert is_below or min(x[0] for x in right) - max(x[1] for x in left) >= 4


def test_the_advice_opens_though_the_daemon_is_down(lab, page):
    pair = Pair(lab, page, stress_threshold=0.4)
    pair.carry(95)
    expect(page.locator("#alarm")).to_contain_text("ALARM")
    pair.a.kill()
    expect(page.locator("#verdict")).to_contain_text("no connection")
    pages.expect_readable_on_a_phone(pages.follow_the_alarms_link(page))


@pytest.mark.parametrize("change", ["flows rise", "a neighbour dies"])
def test_with_sums_a_change_on_its_way_shows_before_its_result(lab, page, change):
    slow = {"settle": 60, "ttl": 200, "round": 900, "speed_budget": 0}  # long enough to be seen
    pair = Pair(lab, page, estimator="sums", threshold=0.01, **slow)
    banner = page.locator("#verdict")
    wait_for(lambda: pages.is_green(banner))
    expect(banner).to_contain_text("about all 2 nodes")
    before = lab.status("a")["r_cf"]
    pair.carry(80) if change == "flows rise" else pair.b.kill()
    expect(banner).to_contain_text(re.compile("a change may be on its way|DO NOT USE"))
    assert not pages.is_green(banner)
    assert lab.status("a")["r_cf"] == before
