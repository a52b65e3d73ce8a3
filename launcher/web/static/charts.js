import { drawChart, drawFitted } from "./chart.js";
import { byId, svg } from "./dom.js";

const SPREAD_TICKS = [0.001, 0.01, 0.1, 1, 10];

export function drawHistory(history, layout) {
  drawFitted("history", history, { threshold: () => layout.threshold, published: (p) => p.r_cf, exact: (p) => p.exact });
  drawFitted("stress-history", history, { threshold: () => layout.stress_threshold, published: (p) => p.stress });
}

export function drawPhases(history, running) {
  const [low, high] = [SPREAD_TICKS[0], SPREAD_TICKS.at(-1)];
  const y = (value) => Math.log(Math.min(Math.max(value, low), high) / low) / Math.log(high / low);
  const ticks = SPREAD_TICKS.map((value) => [value, String(value)]);
  drawChart("spread", history, { published: (point) => point.phase_spread_s }, ticks, y);

  // Each node has its own ring, so nodes in step line up like a clock's hand.
  const now = Math.max(...running.map((node) => node.clock_s));
  const dots = running.map((node, index) => {
    const angle = 2 * Math.PI * (node.phase + (now - node.clock_s) / node.round_s);
    const radius = 14 + (38 * (index + 1)) / running.length;
    const [cx, cy] = [radius * Math.sin(angle), -radius * Math.cos(angle)];
    return svg("circle", { class: "dot", cx, cy, r: 2.2 });
  });
  byId("dial").replaceChildren(
    svg("circle", { class: "axis", r: 56 }), svg("line", { class: "axis", y2: -56 }), ...dots);
}
