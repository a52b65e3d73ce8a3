import { byId, html, svg } from "./dom.js";

const KINDS = ["settled", "converging", "starting", "partial", "alarm", "isolated", "down"];
const HEAVY = 0.75;
const LABELLED_UP_TO = 40;
const WIDTH = 900;
const LABEL_PX = 12;

// A settled node is green only if its result is whole. An alarm shows while it converges, too.
function kindOf(node) {
  if (node.alarm && node.state !== "isolated") return "alarm";
  return node.state === "settled" && node.partial ? "partial" : node.state;
}

export function buildGrid(layout, choose) {
  const points = layout.positions.map(([x, y]) => [45 + 810 * x, 55 + 595 * y]);
  const links = layout.links.map(([a, b]) =>
    svg("line", { x1: points[a][0], y1: points[a][1], x2: points[b][0], y2: points[b][1] }, svg("title", {})));
  const halos = links.map((link) => link.cloneNode());
  const circuits = layout.links.map((ends) => layout.lines.flatMap((line, index) =>
    ends.every((end) => line.ends.includes(end)) ? [index] : []));
  byId("line-keys").hidden = !layout.lines.length;
  const circles = layout.names.map((name, index) => {
    const [cx, cy] = points[index];
    const attributes = { cx, cy, r: 7, tabindex: 0, role: "button", "data-name": name };
    const circle = svg("circle", attributes, svg("title", {}, name));
    circle.addEventListener("click", () => choose(index));
    circle.addEventListener("keydown", (event) => event.key === "Enter" && choose(index));
    return circle;
  });
  const anchor = (x) => (x < 0.1 * WIDTH ? "start" : x > 0.9 * WIDTH ? "end" : "middle");
  const labels = svg("g", {}, ...layout.names.slice(0, LABELLED_UP_TO).map((name, index) => {
    const [x, y] = points[index];
    return svg("text", { x, y: y - 15, dy: "-0.35em", "text-anchor": anchor(x) }, name);
  }));
  byId("grid").replaceChildren(svg("g", { id: "halos" }, ...halos), ...links, ...circles, labels);

  return (state, chosen, threat) => {
    // Labels keep their size as the drawing shrinks, so a small one has room for fewer.
    const shrunk = Math.max(1 / byId("grid").getScreenCTM().a, 1);
    labels.setAttribute("font-size", LABEL_PX * shrunk);
    labels.toggleAttribute("hidden", layout.names.length * Math.max(shrunk - 0.5, 1) > LABELLED_UP_TO);
    const largest = Math.max(1e-9, ...state.nodes.map((node) => node.local?.p_mw ?? 0));
    state.nodes.forEach((node, index) => {
      circles[index].setAttribute("class", kindOf(node) + (index === chosen ? " chosen" : ""));
      circles[index].setAttribute("r", Math.sqrt(shrunk) * (6 + 8 * Math.sqrt((node.local?.p_mw ?? 0) / largest)));
    });
    links.forEach((link, index) => {
      const tripped = circuits[index].some((line) => state.tripped?.includes(layout.lines[line].id));
      const loading = Math.max(0, ...circuits[index].map((line) => state.loadings?.[line] ?? 0));
      link.setAttribute("class", tripped ? "tripped" : loading > 1 ? "overloaded" : loading > HEAVY ? "heavy" : "");
      const ids = circuits[index].map((line) => layout.lines[line].id);
      const follows = ids.some((id) => threat?.trips.includes(id));
      halos[index].setAttribute("class", ids.includes(threat?.line) ? "threat" : follows ? "follows" : "");
      link.firstChild.textContent = circuits[index].map((line) =>
        `${layout.lines[line].id}: ${Math.round(100 * (state.loadings?.[line] ?? 0))}% of its limit`).join("\n");
    });
    byId("legend").replaceChildren(...KINDS.map((kind) => {
      const count = state.nodes.filter((node) => kindOf(node) === kind).length;
      return html("li", { class: kind }, `${count} ${kind}`);
    }));
  };
}
