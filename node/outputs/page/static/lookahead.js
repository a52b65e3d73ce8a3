import { byId, html, say } from "./dom.js";
import { duration } from "./verdict.js";
import { moveText, outageText, reliefText, signed, threatText } from "./words.js";

const items = (texts) => texts.map((text) => html("li", {}, text));

function absence(node) {
  const why = node.lookouts.map(({ node: at, state, age_s, problems }) =>
    state === "lost"
      ? `The lookout at ${at} is lost, and was last heard ${duration(age_s)} ago.`
      : `The lookout at ${at} gives no margin: ${problems.join("; ")}.`);
  return `✖ Outages are not being checked. ${why.join(" ") || "No lookout is heard."}`;
}

export function drawLookahead(node) {
  const ahead = node.lookahead;
  const isExpected = node.lookouts.length > 0 || node.margin_threshold != null;
  byId("ahead").hidden = byId("margin-figure").hidden = !isExpected;
  byId("ahead").className = !ahead ? "blind" : ahead.margin < 0 ? "fatal" : "";
  byId("ahead-details").hidden = !ahead;
  say("margin", ahead ? signed(ahead.margin) : "–");
  say("threat", ahead ? (ahead.margin < 0 ? "⚠ " : "") + threatText(ahead) : absence(node));
  say("advice", ahead ? reliefText(ahead) : "");
  if (!ahead) return;
  const others = ahead.outages.slice(ahead.margin < 0 ? 1 : 0);
  byId("others-title").hidden = !others.length;
  say("others-title", ahead.margin < 0 ? "The next worst outages" : "The worst outages now");
  byId("others").replaceChildren(...items(others.map(outageText)));
  const moves = [...ahead.relief, ...ahead.last_resort];
  byId("relief").hidden = !moves.length;
  byId("moves").replaceChildren(...items(moves.map(moveText)));
  const lost = node.lookouts.filter(({ state }) => state !== "working").map(({ node: at, state }) =>
    `The lookout at ${at} ${state === "lost" ? "is lost" : "gives no margin"}.`);
  const notes = ahead.notes.map((note) => `Note: ${note}.`);
  const origin = `From the lookout at ${ahead.lookout}, on readings at most ${duration(ahead.reading_age_s)} old.`;
  say("ahead-notes", [origin, ...lost, ...notes].join(" "));
}
