import { byId, svg } from "./dom.js";

const MARGIN = { left: 42, right: 22, top: 8, bottom: 18 };
const SPREAD_TICKS = [0.001, 0.01, 0.1, 1, 10];

// Draws step lines over time. `y` maps a value to 0 at the bottom and 1 at the top.
function drawChart(id, history, series, ticks, y) {
  const { width, height } = byId(id).viewBox.baseVal;
  const [first, last] = [history[0].t, Math.max(history.at(-1).t, history[0].t + 10)];
  const right = width - MARGIN.right;
  const px = (t) => MARGIN.left + ((t - first) / (last - first)) * (right - MARGIN.left);
  const py = (value) => height - MARGIN.bottom - y(value) * (height - MARGIN.bottom - MARGIN.top);
  const axes = ticks.flatMap(([value, label]) => [
    svg("line", { class: "axis", x1: MARGIN.left, x2: right, y1: py(value), y2: py(value) }),
    svg("text", { x: MARGIN.left - 5, y: py(value) + 4, "text-anchor": "end" }, label),
  ]);
  const times = [first, (first + last) / 2, last].map((t) =>
    svg("text", { x: px(t), y: height - 2, "text-anchor": "middle" }, `${Math.round(t)} s`));
  const paths = Object.entries(series).map(([name, read]) => {
    const moves = history.map((point, index) => {
      if (read(point) == null) return "";
      const continues = index > 0 && read(history[index - 1]) != null;
      return `${continues ? "H" : "M"}${px(point.t)}${continues ? "V" : " "}${py(read(point))}`;
    });
    return svg("path", { class: name, d: moves.join("") });
  });
  byId(id).replaceChildren(...axes, ...times, ...paths);
}

export function drawHistory(history, threshold) {
  const values = [threshold, ...history.flatMap((point) => [point.r_cf, point.exact])]
    .filter((value) => value != null);
  if (!values.length) return;
  const pad = 0.1 * (Math.max(...values) - Math.min(...values)) + 0.01;
  const [low, high] = [Math.max(Math.min(...values) - pad, 0), Math.max(...values) + pad];
  const ticks = [0, 1, 2, 3].map((i) => low + (i * (high - low)) / 3).map((v) => [v, v.toFixed(3)]);
  const series = { threshold: () => threshold, published: (p) => p.r_cf, exact: (p) => p.exact };
  drawChart("history", history, series, ticks, (value) => (value - low) / (high - low));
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
