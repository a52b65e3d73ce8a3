import { byId, html, svg } from "./dom.js";

const KINDS = ["settled", "converging", "starting", "partial", "alarm", "isolated", "down"];
const LABELLED_UP_TO = 40;

// A settled node is green only if its result is whole and raises no alarm.
function kindOf(node) {
  if (node.state !== "settled") return node.state;
  return node.alarm ? "alarm" : node.partial ? "partial" : "settled";
}

export function buildGrid(layout, choose) {
  const points = layout.positions.map(([x, y]) => [45 + 810 * x, 40 + 605 * y]);
  const links = layout.links.map(([a, b]) =>
    svg("line", { x1: points[a][0], y1: points[a][1], x2: points[b][0], y2: points[b][1] }));
  const circles = layout.names.map((name, index) => {
    const [cx, cy] = points[index];
    const attributes = { cx, cy, r: 7, tabindex: 0, role: "button", "data-name": name };
    const circle = svg("circle", attributes, svg("title", {}, name));
    circle.addEventListener("click", () => choose(index));
    circle.addEventListener("keydown", (event) => event.key === "Enter" && choose(index));
    return circle;
  });
  const labels = (layout.names.length > LABELLED_UP_TO ? [] : layout.names).map((name, index) =>
    svg("text", { x: points[index][0], y: points[index][1] - 19, "text-anchor": "middle" }, name));
  byId("grid").replaceChildren(...links, ...circles, ...labels);

  return (state, chosen) => {
    const largest = Math.max(1e-9, ...state.nodes.map((node) => node.local?.p_mw ?? 0));
    state.nodes.forEach((node, index) => {
      circles[index].setAttribute("class", kindOf(node) + (index === chosen ? " chosen" : ""));
      circles[index].setAttribute("r", 6 + 8 * Math.sqrt((node.local?.p_mw ?? 0) / largest));
    });
    const tripped = layout.lines.filter((line) => state.tripped?.includes(line.id));
    layout.links.forEach((ends, index) => links[index].classList.toggle(
      "tripped", tripped.some((line) => ends.every((end) => line.ends.includes(end)))));
    byId("legend").replaceChildren(...KINDS.map((kind) => {
      const count = state.nodes.filter((node) => kindOf(node) === kind).length;
      return html("li", { class: kind }, `${count} ${kind}`);
    }));
  };
}
