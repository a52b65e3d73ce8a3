// What the page says of a status, in words, so that nothing rests on colour.
import { fixed } from "./dom.js";

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 120) return `${fixed(seconds, seconds < 10 ? 1 : 0)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const coverage = (node) =>
  `${node.exact ? "" : "about "}${node.nodes} of ${node.expected_nodes} nodes` +
  (node.stood_in ? `, ${node.stood_in} of them stood in for` : "");

// Each line counts once, so power that crosses three lines counts three times.
export const lineFlows = (node) =>
  ["Line flows", node.total_mw == null ? "–" : `${fixed(node.total_mw, 0)} MW, summed over all lines (not demand)`];

export const span = (range) => `${fixed(range[0], 4)} to ${fixed(range[1], 4)}`;

function fault(node) {
  if (node.state === "isolated") return "this node is cut off from the mesh";
  if (node.age_s == null) return "there is no result yet";
  if (node.doubt === "cut off") return `this node is cut off from most of the mesh, with ${coverage(node)}`;
  if (node.doubt === "overcounted") return `a station may be counted twice, with ${coverage(node)}`;
  if (node.doubt === "disputed") {
    return `meters disagree, and R_CF may be ${node.r_cf_range ? `anywhere from ${span(node.r_cf_range)}` : "far off"}`;
  }
  if (node.partial) return `the result is partial, with ${coverage(node)}`;
  if (node.r_cf == null) return "no power flows";
  return `the result is out of date, at ${duration(node.reading_age_s ?? node.age_s)} old`;
}

// The body's class, a word for the tab, and the banner.
export function verdict(node) {
  if (!node.healthy) return ["unhealthy", "DO NOT USE", `✖ DO NOT USE: ${fault(node)}.`];
  if (node.partial) return ["allowed", "PARTIAL", `▲ PARTIAL: ${coverage(node)}, which max_missing allows.`];
  return ["good", "", `✔ Current: ${coverage(node)}, readings at most ${duration(node.reading_age_s)} old.`];
}

const isBadAsRead = (node) =>
  node.r_cf < (node.threshold ?? -Infinity) || node.stress > (node.stress_threshold ?? Infinity);

export function alarmBegan(node) {
  if (!node.alarm_since) return "When it began is not known.";
  const at = new Date(node.alarm_since).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "long" });
  return `Began ${at}${node.alarm_age_s >= 0 ? `, ${duration(node.alarm_age_s)} ago` : ""}.`;
}

export function alarmText(node) {
  const causes = {
    r_cf: `R_CF fell under ${node.threshold}`,
    stress: `stress rose over ${node.stress_threshold}`,
    margin: `the margin fell under ${+(100 * node.margin_threshold).toFixed(2)}%`,
  };
  if (node.alarm) {
    const why = node.alarm_causes.map((cause) => causes[cause]).join(", and ");
    const held = node.alarm_held_by ? ` It cannot clear: ${node.alarm_held_by}.` : "";
    const doubted = node.disputed.length ? "if the worse end of a disputed line is right" : "at the worse end of its range";
    const mayBe = (node.disputed.length || node.stood_in) && node.alarm_causes.some((cause) => cause !== "margin")
      ? `, ${doubted}` : "";
    return `⚠ ALARM: ${why || "raised before this node's restart"}${isBadAsRead(node) ? "" : mayBe}.${held}`;
  }
  if ([node.threshold, node.stress_threshold, node.margin_threshold].every((level) => level == null)) {
    return "No alarm is set up: [mesh] has no threshold.";
  }
  if (!node.healthy) return "Alarm state unknown.";
  return node.margin_threshold == null || node.lookahead ? "No alarm." : "Alarm state unknown: there is no margin.";
}
