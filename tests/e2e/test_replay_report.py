import pytest
from playwright.sync_api import expect

from tests.support.histories import CASE, saved, wide
from tests.support.processes import run


@pytest.mark.peer
def test_the_report_fetches_nothing_and_shows_the_alarm_before_the_event(tmp_path, page):
    rows, markup = wide([0.5, 0.6, 1.2, 1.2, 0.5, 0.5], minutes=60), "<img src=x onerror=alert(1)>"
    rows[0].append(markup)
    events = saved(tmp_path / "events.csv", [["time", "event"], ["2026-01-15 15:30", markup]])
    files = saved(tmp_path / "h.csv", rows), "--events", events, "--report", tmp_path / "r.html"
    assert run("replay", CASE, *files, "--set", "margin_threshold=0.5").returncode == 0
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(url := (tmp_path / "r.html").as_uri())
    expect(page.get_by_role("row", name="2026-01-15 14:00 2 h Margin")).to_be_visible()
    expect(page.get_by_role("row", name=markup)).to_be_visible()
    expect(page.get_by_text(f"no line is named '{markup}'")).to_be_visible()
    margin = page.locator("figure").last
    shaded, drawn = (margin.locator(each).bounding_box() for each in ("rect", ".figure"))
    assert (shaded["x"] - drawn["x"]) / drawn["width"] == pytest.approx(2 / 5, abs=0.02)
    assert shaded["width"] / drawn["width"] == pytest.approx(2 / 5, abs=0.02)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert requested == [url]
