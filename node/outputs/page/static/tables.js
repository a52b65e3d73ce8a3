import { fixed, html, percent, say, terms } from "./dom.js";
import { coverage, duration, lineFlows, span } from "./verdict.js";

// Each row is whether it needs attention, and then its cells.
export function fill(id, headers, rows) {
  const row = (tag, cells, kind = "") => html("tr", { class: kind }, ...cells.map((cell) => html(tag, {}, cell)));
  const body = rows.map(([isBad, ...cells]) => row("td", cells, isBad ? "bad" : ""));
  say(id, ...(rows.length ? [row("th", headers), ...body] : []));
}

// A user's text may be of any length, and is the only kind that may break in mid-word.
export const own = (text) => html("bdi", {}, text);

function address(text) {
  const at = text.lastIndexOf(":");
  return html("span", { class: "address" }, own(text.slice(0, at)), html("span", {}, text.slice(at)));
}

const loading = (share) => `${percent(share)}${share > 1 ? ", overloaded" : ""}`;

function unnamed(node) {
  if (node.estimator !== "tally") return 'Stress and names need estimator = "tally".';
  const notes = [];
  if (node.max_loading > (node.most_loaded[0]?.loading ?? 0) + 0.001) {
    notes.push(`The most loaded line, at ${percent(node.max_loading)}, is at a node without disclose = true.`);
  }
  const nameless = node.missing + node.stood_in - node.absent.length;
  if (node.stood_in) notes.push(`Neighbours stand in for ${node.stood_in}, from their own ends of its lines.`);
  if (nameless > 0) notes.push(`${node.stood_in ? "Absent" : "Missing"}, and not named: ${nameless}.`);
  if (!node.healthy && node.age_s != null) notes.push(`This is from the last result, ${duration(node.age_s)} ago.`);
  return notes.join(" ");
}

function precision(node) {
  if ((node.disputed.length || node.stood_in) && node.r_cf_range) {
    return `R_CF ${span(node.r_cf_range)}${node.stress_range ? `, stress ${span(node.stress_range)}` : ""}`;
  }
  return node.exact ? "exact" : node.r_cf == null ? "–" : `± ${fixed(node.r_cf_stderr, 4)}`;
}

function drawLines(node) {
  const ifBuses = (cell) => (node.lines.some(([, , , , bus]) => bus) ? [cell] : []);
  const rows = node.lines.map(([id, flow, limit, counts, bus, toBus]) => [
    Math.abs(flow) > limit, own(node.local.borrowed.includes(id) ? `${id} (borrowed)` : id),
    ...ifBuses(own(toBus ? `${bus} → ${toBus}` : bus)),
    fixed(flow, 1), fixed(limit, 1), loading(Math.abs(flow) / limit), counts ? "yes" : "no",
  ]);
  fill("lines", ["Line", ...ifBuses("Bus"), "MW out", "Limit", "Loading", "Counts here"], rows);
}

export function drawTables(node) {
  fill("loaded", ["Most loaded lines", "From", "Loading"],
    node.most_loaded.map((each) => [each.loading > 1, own(each.line), own(each.node), loading(each.loading)]));
  fill("disputed", ["Disputed lines", "By one meter", "By the other"],
    node.disputed.map((each, i) => [true, own(each.line ?? "unnamed"), ...node.disputed_ends[i].map(own)]));
  fill("absent", [node.stood_in ? "Absent nodes" : "Missing nodes", "Why"], node.absent.map((each) => [true, own(each.node), each.reason]));
  say("unnamed", unnamed(node));

  const hasResult = node.age_s != null;
  say("facts", ...terms([
    ["Result", hasResult ? `${duration(node.age_s)} old` : "none yet"],
    ["Readings", node.reading_age_s == null ? "–" : `at most ${duration(node.reading_age_s)} old`],
    ["Covers", hasResult ? coverage(node) : "–"],
    lineFlows(node),
    ["Precision", precision(node)],
    ...node.warnings.map((warning) => ["Warning", warning]),
  ]));

  const { kind, quality, age_s: age, error } = node.local.source;
  const state = { good: "good", held: `HELD, ${duration(age)} old`, none: "NO READING" }[quality];
  say("source", `Source ${kind}: ${state}${error ? `. ${error}` : ""}`);
  drawLines(node);
  fill("neighbours", ["Name", "Address", "State", "Last answer"], node.neighbours.map((each) => [
    !each.answering, own(each.name ?? "–"), address(each.address), each.answering ? "answering" : "SILENT",
    each.last_answer_s == null ? "never" : `${duration(each.last_answer_s)} ago`,
  ]));
}
