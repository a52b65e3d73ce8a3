// What the page says of a status, in words, so that nothing rests on colour.
import { fixed } from "./dom.js";

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 120) return `${fixed(seconds, seconds < 10 ? 1 : 0)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const coverage = (node) =>
  `${node.exact ? "" : "about "}${node.nodes} of ${node.expected_nodes} nodes`;

function fault(node) {
  if (node.state === "isolated") return "this node is cut off from the mesh";
  if (node.age_s == null) return "there is no result yet";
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

export function alarmText(node) {
  const causes = {
    r_cf: `R_CF fell under ${node.threshold}`,
    stress: `stress rose over ${node.stress_threshold}`,
  };
  if (node.alarm) {
    const why = node.alarm_causes.map((cause) => causes[cause]).join(", and ");
    return `⚠ ALARM: ${why || "raised before this node's restart"}.`;
  }
  if (node.threshold == null && node.stress_threshold == null) return "No alarm is set up: [mesh] has no threshold.";
  return node.healthy ? "No alarm." : "Alarm state unknown.";
}
