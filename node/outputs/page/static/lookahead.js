import { byId, html, say } from "./dom.js";
import { fill, own } from "./tables.js";
import { duration } from "./verdict.js";

const items = (texts) => texts.map((text) => html("li", {}, text));

function absence(node) {
  const why = node.lookouts.map(({ node: at, state, age_s, problems }) =>
    state === "lost"
      ? `The lookout at ${at} is lost, and was last heard ${duration(age_s)} ago.`
      : `The lookout at ${at} gives no margin: ${problems.join("; ")}.`);
  return `✖ Outages are not being checked. ${why.join(" ") || "No lookout is heard."}`;
}

function drawViolations(table) {
  say("violations-title", table ? `N-1: ${table.title}` : "This lookout gives no table of violations.");
  fill("violations", table?.headers ?? [],
    (table?.rows ?? []).map(([isGrave, outage, place, ...figures]) => [isGrave, own(outage), own(place), ...figures]));
  byId("remedying").hidden = !table?.remedies.length;
  say("remedies", ...items(table?.remedies ?? []));
}

export function drawLookahead(node) {
  const [ahead, words] = [node.lookahead, node.words.ahead];
  const isExpected = node.lookouts.length > 0 || node.margin_threshold != null;
  byId("ahead").hidden = byId("margin-figure").hidden = byId("margin-card").hidden = !isExpected;
  byId("ahead").className = !ahead ? "blind" : ahead.margin < 0 ? "fatal" : "";
  byId("ahead-details").hidden = !ahead;
  say("margin", ahead ? words.margin : "–");
  say("threat", ahead ? (ahead.margin < 0 ? "⚠ " : "") + words.threat : absence(node));
  say("advice", ahead ? words.advice : "");
  if (!ahead) return;
  drawViolations(words.table);
  byId("others-title").hidden = !words.others.length;
  say("others-title", ahead.margin < 0 ? "The next worst outages" : "The worst outages now");
  say("others", ...items(words.others));
  byId("relief").hidden = !words.moves.length;
  say("moves", ...items(words.moves));
  const lost = node.lookouts.filter(({ state }) => state !== "working").map(({ node: at, state }) =>
    `The lookout at ${at} ${state === "lost" ? "is lost" : "gives no margin"}.`);
  const notes = ahead.notes.map((note) => `Note: ${note}.`);
  const origin = `From the lookout at ${ahead.lookout}, on readings at most ${duration(ahead.reading_age_s)} old.`;
  say("ahead-notes", [origin, ...lost, ...notes].join(" "));
}
