// What the page says of a status, in words, so that nothing rests on colour.
import { fixed } from "./dom.js";

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 120) return `${fixed(seconds, seconds < 10 ? 1 : 0)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const coverage = (node) => node.words.coverage;

// Each line counts once, so power that crosses three lines counts three times.
export const lineFlows = (node) =>
  ["Line flows", node.total_mw == null ? "–" : `${fixed(node.total_mw, 0)} MW, summed over all lines (not demand)`];

export const span = (range) => `${fixed(range[0], 4)} to ${fixed(range[1], 4)}`;

export function fault(node) {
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
  const { concerns } = node.words;
  const but = concerns.length ? ` But ${concerns.map(([, text]) => text).join(", and ")}.` : "";
  const word = concerns[0]?.[0] ?? "";
  if (node.partial) return ["allowed", word || "PARTIAL", `▲ PARTIAL: ${coverage(node)}, which max_missing allows.${but}`];
  const current = `Current: ${coverage(node)}, readings at most ${duration(node.reading_age_s)} old.`;
  if (but) return ["good notable", word, `▲ ${current}${but}`];
  return node.alarm || node.stood_in ? ["good", "", current] : ["good well", "", `✔ ${current}`];
}

const moment = (time) => new Date(time).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "long" });

export function alarmBegan(node) {
  if (!node.alarm_since) return "When it began is not known.";
  const later = [
    node.blackout && node.blackout.since > node.alarm_since && ` The blackout began ${moment(node.blackout.since)}.`,
    !node.blackout && node.alarm_rang > node.alarm_since && ` It rang again ${moment(node.alarm_rang)}.`,
  ];
  const ago = node.alarm_age_s >= 0 ? `, ${duration(node.alarm_age_s)} ago` : "";
  return `Began ${moment(node.alarm_since)}${ago}.${later.filter(Boolean).join("")}`;
}

export const alarmHold = (node) =>
  [node.alarm_held_by && !node.words.clears.includes(node.alarm_held_by.replace(/ first$/, "")) && `It stays: ${node.alarm_held_by}.`, node.words.clears]
    .filter(Boolean).join(" ");
