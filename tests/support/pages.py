"""What a reader sees of a page."""

import re

from playwright.sync_api import expect

from tests.support.processes import wait_for

_IS_READABLE = """() => {
  const { scrollWidth, clientWidth } = document.documentElement;
  const fits = (label) => {
    const [own, chart] = [label, label.ownerSVGElement].map((x) => x.getBoundingClientRect());
    return own.height >= 11 && own.left >= chart.left - 1 && own.right <= chart.right + 1;
  };
  const labels = [...document.querySelectorAll("svg text")].filter((x) => x.checkVisibility());
  return scrollWidth <= clientWidth && labels.every(fits);
}"""


def expect_readable_on_a_phone(page):
    """Nothing sticks out sideways, and no chart's label is shrunk or cut."""
    page.set_viewport_size({"width": 375, "height": 667})
    wait_for(lambda: page.evaluate(_IS_READABLE), 20)


def follow_the_alarms_link(page):
    with page.expect_popup() as opened:
        page.get_by_role("link", name="What to do").click()
    expect(opened.value.get_by_role("heading", level=1)).to_have_text("When the alarm rings")
    return opened.value


def is_green(element):
    colour = element.evaluate("e => getComputedStyle(e).backgroundColor")
    red, green, blue = map(int, re.findall(r"\d+", colour)[:3])
    return green > max(red, blue)


def is_struck_through(element):
    return "line-through" in element.evaluate("e => getComputedStyle(e).textDecoration")
