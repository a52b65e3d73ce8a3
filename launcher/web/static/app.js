import { drawHistory, drawPhases } from "./charts.js";
import { drawDetails } from "./details.js";
import { byId, fixed, getJson, html, say } from "./dom.js";
import { buildGrid } from "./grid.js";
import "./help.js";
import { alarmBegan, alarmHold } from "./verdict.js";

const POLL_MS = 700;
const PATIENCE_MS = 4000;

async function get(path) {
  const answer = await getJson(path, PATIENCE_MS);
  byId("offline").hidden = answer != null;
  document.body.classList.toggle("offline", answer == null);
  return answer;
}

let layout = null;
while (!(layout = await get("api/layout"))) await new Promise((resume) => setTimeout(resume, POLL_MS));
let state = null;
let chosen = null;

byId("stress-figure").hidden = byId("stress-card").hidden = layout.estimator !== "tally";

const drawGrid = buildGrid(layout, (index) => {
  chosen = index;
  say("notice", "");
  draw();
});

function drawHeader(running) {
  const { r_cf: value, exact, stress } = state.history.at(-1);
  const holders = running.filter((node) => value != null && node.r_cf === value);
  const current = holders.length > 0 && running.every((node) => node.state === "settled");
  const clock = state.time ? ` · replay of ${state.time}` : state.time_of_day ? ` · ${state.time_of_day} of a synthetic day` : "";
  say("subtitle", `${layout.mesh} · ${layout.estimator}${clock}`);
  say("value", fixed(value, 6));
  say("exact", fixed(exact, 6));
  say("stress", fixed(stress, 4));
  // While the mesh converges, the published value belongs to earlier readings.
  say("error", current && exact ? `${fixed(100 * Math.abs(value / exact - 1), 2)}%` : "–");
  const age = Math.max(...holders.map((node) => node.age_s));
  const concerns = new Set(running.flatMap((node) => node.words.concerns.map(([word]) => word)));
  const flags = [
    [holders.length, `held by ${holders.length} of ${state.nodes.length} nodes, ${fixed(age, 0)} s old`],
    [running.some((node) => node.state === "converging"), "converging"],
    [running.some((node) => node.r_cf != null && !node.healthy && !node.partial), "out of date", "bad"],
    [running.some((node) => node.partial), "partial", "bad"],
    [state.unanswered.length, `${state.unanswered.length} not answering`, "bad"],
    ...[...concerns].map((word) => [word !== "CHANGING", word.toLowerCase(), word === "WARNING" ? "" : "bad"]),
    [running.some((node) => node.alarm), "ALARM", "bad"],
  ];
  say("flags", ...flags.filter(([shown]) => shown).map(([, text, kind = ""]) =>
    html("span", { class: kind }, text)));
}

// As told by the node that raised it first, of those that know the cause.
function drawAlarm(running) {
  const rank = (node) => `${node.blackout ? 0 : node.alarm_causes.length ? 1 : 2}${node.alarm_since ?? "unknown"}`;
  const [first] = running.filter((node) => node.alarm).sort((a, b) => rank(a).localeCompare(rank(b)));
  byId("alarm-bar").hidden = !first;
  document.body.classList.toggle("alarmed", first != null);
  say("alarm", first ? first.words.alarm : "");
  say("alarm-hold", first ? alarmHold(first) : "");
  say("alarm-began", first ? alarmBegan(first) : "");
}

// Returns the outage that would cause a blackout, if there is one.
function drawThreat(running) {
  const [worst] = running.filter((node) => node.lookahead).sort((a, b) => a.lookahead.margin - b.lookahead.margin);
  const [ahead, words] = [worst?.lookahead, worst?.words.ahead];
  const hasLookout = running.some((node) => node.lookouts?.length);
  for (const each of document.querySelectorAll("#threat, #margin-figure, li.threat, li.follows")) each.hidden = !hasLookout;
  byId("threat").className = ahead?.margin < 0 ? "fatal" : "";
  say("margin", ahead ? words.margin : "–");
  const caveat = words?.moves.length ? "That is advice from a model." : "";
  say("threat", ahead ? `${words.threat} ${words.advice} ${caveat} ${words.table?.summary ?? ""}` : "The lookout gives no margin.");
  return ahead?.margin < 0 ? ahead.outages[0] : null;
}

function draw() {
  if (!state?.nodes.length) return;
  const running = state.nodes.filter((node) => node.state !== "down" && !state.unanswered.includes(node.name));
  drawHeader(running);
  drawAlarm(running);
  drawGrid(state, chosen, drawThreat(running));
  drawHistory(state.history, layout);
  drawPhases(state.history, running);
  if (chosen != null) drawDetails(layout, state, chosen);
}

async function poll() {
  const latest = await get("api/state");
  // Another launcher has another map, other buttons and other links.
  if (latest && latest.run !== layout.run) return location.reload();
  state = latest ?? state;
  setTimeout(poll, POLL_MS);
  return draw();
}

poll();
