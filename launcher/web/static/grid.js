import { byId, html, say, svg } from "./dom.js";

const KINDS = ["settled", "converging", "starting", "partial", "warning", "alarm", "isolated", "unanswered", "down"];
const HEAVY = 0.75;
const LABELLED_UP_TO = 40;
const WIDTH = 900;
const LABEL_PX = 12;
const CIRCUIT_GAP = 7;

// A node is green only if all is well by it. An alarm shows while it converges, too.
function kindOf(node, state) {
  if (node.state === "down") return "down";
  if (state.unanswered.includes(node.name)) return "unanswered";
  if (node.alarm && node.state !== "isolated") return "alarm";
  if (node.state !== "settled" || node.partial) return node.state === "settled" ? "partial" : node.state;
  const [gravest] = node.words.concerns[0] ?? [];
  return gravest === "CHANGING" ? "converging" : gravest || !node.healthy ? "warning" : "settled";
}

// One for each circuit, side by side, or one for a link that runs along no line.
function strokesOf(ends, layout, points) {
  const [[x1, y1], [x2, y2]] = ends.map((end) => points[end]);
  const circuits = layout.lines.flatMap((line, index) => (ends.every((end) => line.ends.includes(end)) ? [index] : []));
  const length = Math.hypot(x2 - x1, y2 - y1) || 1;
  return (circuits.length ? circuits : [null]).map((line, place, all) => {
    const aside = (CIRCUIT_GAP * (place - (all.length - 1) / 2)) / length;
    const [dx, dy] = [aside * (y1 - y2), aside * (x2 - x1)];
    const stroke = svg("line", { x1: x1 + dx, y1: y1 + dy, x2: x2 + dx, y2: y2 + dy }, svg("title", {}));
    return { line, id: layout.lines[line]?.id, stroke, halo: stroke.cloneNode() };
  });
}

export function buildGrid(layout, choose) {
  const points = layout.positions.map(([x, y]) => [45 + 810 * x, 55 + 595 * y]);
  const links = layout.links.flatMap((ends) => strokesOf(ends, layout, points));
  byId("line-keys").hidden = !layout.lines.length;
  const circles = layout.names.map((name, index) => {
    const [cx, cy] = points[index];
    const attributes = { cx, cy, r: 7, tabindex: 0, role: "button", "data-name": name };
    const circle = svg("circle", attributes, svg("title", {}, name));
    circle.addEventListener("click", () => choose(index));
    circle.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      choose(index);
    });
    return circle;
  });
  const anchor = (x) => (x < 0.1 * WIDTH ? "start" : x > 0.9 * WIDTH ? "end" : "middle");
  const labels = svg("g", {}, ...layout.names.slice(0, LABELLED_UP_TO).map((name, index) => {
    const [x, y] = points[index];
    return svg("text", { x, y: y - 15, dy: "-0.35em", "text-anchor": anchor(x) }, name);
  }));
  const halos = svg("g", { id: "halos" }, ...links.map(({ halo }) => halo));
  byId("grid").replaceChildren(halos, ...links.map(({ stroke }) => stroke), ...circles, labels);

  return (state, chosen, threat) => {
    // Labels keep their size as the drawing shrinks, so a small one has room for fewer.
    const shrunk = Math.max(1 / byId("grid").getScreenCTM().a, 1);
    labels.setAttribute("font-size", LABEL_PX * shrunk);
    labels.toggleAttribute("hidden", layout.names.length * Math.max(shrunk - 0.75, 1) > LABELLED_UP_TO);
    const largest = Math.max(1e-9, ...state.nodes.map((node) => node.local?.p_mw ?? 0));
    state.nodes.forEach((node, index) => {
      circles[index].setAttribute("class", kindOf(node, state) + (index === chosen ? " chosen" : ""));
      circles[index].setAttribute("r", Math.sqrt(shrunk) * (6 + 8 * Math.sqrt((node.local?.p_mw ?? 0) / largest)));
    });
    for (const { line, id, stroke, halo } of links.filter((each) => each.line != null)) {
      const loading = state.loadings?.[line] ?? 0;
      const kind = loading > 1 ? "overloaded" : loading > HEAVY ? "heavy" : "";
      stroke.setAttribute("class", state.tripped?.includes(id) ? "tripped" : kind);
      halo.setAttribute("class", id === threat?.line ? "threat" : threat?.trips.includes(id) ? "follows" : "");
      stroke.firstChild.textContent = `${id}: ${Math.round(100 * loading)}% of its limit`;
    }
    say("legend", ...KINDS.map((kind) => {
      const count = state.nodes.filter((node) => kindOf(node, state) === kind).length;
      return html("li", { class: kind }, `${count} ${kind}`);
    }));
  };
}
