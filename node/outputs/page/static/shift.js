// The events, what is shelved or out, and the acts of an operator who has proved who that is.
import { byId, html, say } from "./dom.js";
import { own } from "./tables.js";

const PATIENCE_MS = 5000;
const EVENTS_MS = 10000;
// A trip that is this much older than the alarm is no longer named beside it.
const RELATED_MS = 3600_000;
const FIRST_SHOWN = 8;
const ENDINGS = {
  "cause shelved": ["unshelve", "cause"],
  "contingency shelved": ["unshelve", "contingency"],
  "gateway out of service": ["in-service", "gateway"],
  "line out of service": ["in-service", "line"],
};

let operator = { name: null, ways_in: [] };
let [events, eventsKey, eventsAt, showsAll] = [[], null, -Infinity, false];
let node = null;
// The ring that was on the page when the operator turned to it. A later one is not acknowledged unseen.
let seenRing = null;

// It lasts as long as the tab, and no other site can read it or have it sent.
const proof = () => (sessionStorage.token ? { Authorization: `Bearer ${sessionStorage.token}` } : {});

async function ask(path, options = {}) {
  const headers = { ...proof(), ...options.headers };
  try {
    return await (await fetch(path, { ...options, headers, signal: AbortSignal.timeout(PATIENCE_MS) })).json();
  } catch {
    return null;
  }
}

function when(time) {
  const date = new Date(time);
  const isToday = date.toDateString() === new Date().toDateString();
  const day = isToday ? "" : `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} `;
  return day + date.toLocaleTimeString("en-GB");
}

function words(event) {
  const until = event.until ? `, until ${when(event.until)}` : "";
  return [own(event.text), until, ...(event.note ? [": ", own(event.note)] : [])];
}

function drawEvents() {
  const shown = showsAll ? events : events.slice(0, FIRST_SHOWN);
  const isGrave = (event) => !event.planned && /opened|lost|raised|again|split/.test(event.kind);
  say("events", ...shown.map((event) =>
    html("tr", { class: isGrave(event) ? "bad" : "" }, html("td", {}, when(event.time)), html("td", {}, ...words(event)))));
  byId("no-events").hidden = events.length > 0;
  byId("all-events").hidden = events.length <= FIRST_SHOWN;
  say("all-events", showsAll ? "Show fewer" : `Show the last ${events.length}`);
  const since = new Date(node.alarm_since ?? NaN) - RELATED_MS;
  const trip = events.find((event) => event.kind === "line opened" && !event.planned && new Date(event.time) > since);
  say("alarm-event", ...(trip ? [`The last trip, ${when(trip.time)}: `, own(trip.text), "."] : []));
}

async function refreshEvents() {
  const key = JSON.stringify([node.recent_events, node.alarm_state, node.alarm_ring_id]);
  if (key === eventsKey && performance.now() - eventsAt < EVENTS_MS) return;
  [eventsKey, eventsAt] = [key, performance.now()];
  const latest = await ask("page/events");
  if (latest) events = latest;
  else eventsKey = null;
  drawEvents();
}

function drawStanding() {
  const standing = [...node.shelved, ...node.out_of_service];
  byId("standing-card").hidden = !standing.length && !operator.name;
  byId("nothing-standing").hidden = standing.length > 0;
  say("standing", ...standing.map((each) => html("li", {}, html("span", {}, ...words(each),
    each.rung_through ? " A new or worse danger has rung through it." : ""),
    operator.name ? html("button", { type: "button", "data-id": each.id }, "End") : "")));
  say("quiet-warnings", node.quiet_warnings.length ? `Quiet for this work: ${node.quiet_warnings.join(". ")}.` : "");
}

function drawForms() {
  const isOpen = ["unacknowledged", "returned unacknowledged"].includes(node.alarm_state);
  byId("acknowledge").hidden = !(operator.name && isOpen);
  if (!byId("acknowledge").contains(document.activeElement)) seenRing = node.alarm_ring_id;
  byId("set-aside").hidden = !operator.name;
  byId("operator").hidden = !operator.name && !operator.ways_in.includes("token");
  byId("sign-in").hidden = operator.name != null;
  byId("sign-out").hidden = operator.proof !== "token";
  say("signed-in", ...(operator.name ? ["Signed in as ", own(operator.name), ". "] : []));
  const ahead = node.lookahead;
  const names = {
    cause: ["r_cf", "stress", "margin"],
    contingency: ahead ? [...ahead.outages, ahead.nearest].filter(Boolean).map((each) => each.line) : [],
    gateway: [...node.absent.map((each) => each.node), ...node.neighbours.map((each) => each.name), node.name],
    line: node.lines.map(([id]) => id),
  }[byId("what").value];
  say("names", ...[...new Set(names)].filter(Boolean).map((value) => html("option", { value })));
}

export function drawShift(latest) {
  node = latest;
  say("alarm-answer", own(node.words.answer));
  byId("alarm-answer").hidden = !node.words.answer;
  drawStanding();
  drawForms();
  drawEvents();
  refreshEvents();
}

async function act(request, notice, form) {
  const headers = { "Content-Type": "application/json" };
  const answer = await ask("page/act", { method: "POST", headers, body: JSON.stringify(request) });
  const unsure = "The node did not answer. See in the events whether it was done.";
  say(notice, answer?.error ? `Refused: ${answer.error}.` : answer ? answer.warnings.join(" ") : unsure);
  if (answer?.events) form?.reset();
  seenRing = node.alarm_ring_id;
}

async function identify() {
  const answer = await ask("page/operator");
  if (!answer) return setTimeout(identify, PATIENCE_MS);
  operator = answer;
  say("sign-in-notice", sessionStorage.token && !operator.name ? "That token is not known here." : "");
  if (operator.proof !== "token") sessionStorage.removeItem("token");
  return node && drawShift(node);
}

function onSubmit(id, handle) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    handle(event.target);
  });
}

onSubmit("acknowledge", (form) => act({ action: "acknowledge", id: seenRing ?? "none", note: byId("note").value }, "alarm-notice", form));
onSubmit("set-aside", (form) => {
  const what = byId("what").value;
  const action = ["cause", "contingency"].includes(what) ? "shelve" : "out-of-service";
  const request = { action, [what]: byId("which").value, seconds: 60 * byId("minutes").value, note: byId("reason").value };
  act(request, "standing-notice", form);
});
onSubmit("sign-in", (form) => {
  sessionStorage.token = byId("token").value.trim().replace(/[^ -~]/g, "?");
  form.reset();
  identify();
});
byId("sign-out").addEventListener("click", () => {
  sessionStorage.removeItem("token");
  identify();
});
byId("standing").addEventListener("click", ({ target }) => {
  const chosen = [...node.shelved, ...node.out_of_service].find((each) => each.id === target.dataset.id);
  if (!chosen) return;
  const [action, key] = ENDINGS[chosen.kind];
  act({ action, [key]: chosen.subject, ...(chosen.station && { station: chosen.station }) }, "standing-notice");
});
byId("all-events").addEventListener("click", () => {
  showsAll = !showsAll;
  drawEvents();
});
identify();
