import { byId, svg } from "./dom.js";

const MARGIN = { left: 48, right: 4, top: 8, bottom: 20 };
const ANCHORS = ["start", "middle", "end"];

// Draws step lines over time. `y` maps a value to 0 at the bottom and 1 at the top.
// The time of each point for which `shaded` holds is hatched.
export function drawChart(id, history, series, ticks, y, options = {}) {
  const { timeLabel = (t) => `${Math.round(t)} s`, shaded = () => false } = options;
  // In the screen's own pixels, so that labels keep their size on a narrow one.
  const { width, height } = byId(id).getBoundingClientRect();
  const [first, last] = [history[0].t, Math.max(history.at(-1).t, history[0].t + 10)];
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const px = (t) => MARGIN.left + ((t - first) / (last - first)) * (right - MARGIN.left);
  const py = (value) => bottom - y(value) * (bottom - MARGIN.top);
  const axes = ticks.flatMap(([value, label]) => [
    svg("line", { class: "axis", x1: MARGIN.left, x2: right, y1: py(value), y2: py(value) }),
    svg("text", { x: MARGIN.left - 5, y: py(value) + 4, "text-anchor": "end" }, label),
  ]);
  const times = [first, (first + last) / 2, last].map((t, index) =>
    svg("text", { x: px(t), y: height - 3, "text-anchor": ANCHORS[index] }, timeLabel(t)));
  const bands = history.map((point, index) => {
    const end = px(history[index + 1]?.t ?? point.t);
    return shaded(point) ? `M${px(point.t)} ${MARGIN.top}H${end}V${bottom}H${px(point.t)}Z` : "";
  });
  const paths = Object.entries(series).map(([name, read]) => {
    const moves = history.map((point, index) => {
      const continues = index > 0 && read(history[index - 1]) != null;
      if (read(point) == null) return continues ? `H${px(point.t)}` : "";
      return `${continues ? "H" : "M"}${px(point.t)}${continues ? "V" : " "}${py(read(point))}`;
    });
    return svg("path", { class: name, d: moves.join("") });
  });
  byId(id).replaceChildren(svg("path", { class: "band", d: bands.join("") }), ...axes, ...times, ...paths);
}

// The same, on a linear axis that fits every series.
export function drawFitted(id, history, series, options = {}) {
  const { lowest = 0, label = (value) => value.toFixed(3) } = options;
  const values = Object.values(series).flatMap((read) => history.map(read)).filter((value) => value != null);
  if (!values.length) return byId(id).replaceChildren();
  const pad = 0.1 * (Math.max(...values) - Math.min(...values)) + 0.01;
  const [low, high] = [Math.max(Math.min(...values) - pad, lowest), Math.max(...values) + pad];
  const ticks = [0, 1, 2, 3].map((i) => low + (i * (high - low)) / 3).map((v) => [v, label(v)]);
  return drawChart(id, history, series, ticks, (value) => (value - low) / (high - low), options);
}
