import { drawFitted } from "./chart.js";
import { byId, fixed, getJson, percent, say } from "./dom.js";
import "./help.js";
import { drawLookahead } from "./lookahead.js";
import { drawShift } from "./shift.js";
import { drawTables } from "./tables.js";
import { alarmBegan, alarmHold, duration, verdict } from "./verdict.js";

const POLL_MS = 400;
const TREND_MS = 2000;
const PATIENCE_MS = 3000;

let node = null;
// When the request that was last drawn went out. Either clock alone can stand still or jump back.
let askedAt = null;
const clocks = () => [performance.now(), Date.now()];
const silenceMs = () => Math.max(...clocks().map((now, index) => now - askedAt[index]));

function show(kind, word, banner, known) {
  // Without a connection, nobody knows whether it has rung again.
  const quiet = kind !== "lost" && ["acknowledged", "shelved"].includes(node.alarm_state) && node.alarm_state;
  document.body.className = [kind, node.alarm && "alarmed", quiet].filter(Boolean).join(" ");
  document.title = [node.alarm && "ALARM", node.blackout && "BLACKOUT", quiet, word, node.name, "gridfly"].filter(Boolean).join(" · ");
  say("verdict", banner);
  say("alarm", known.alarm || known.healthy ? known.words.alarm : "Alarm state unknown.");
  say("alarm-hold", alarmHold(known));
  say("alarm-began", known.alarm ? alarmBegan(known) : "");
}

function watch() {
  if (!askedAt || silenceMs() < PATIENCE_MS) return;
  const banner = `✖ DO NOT USE: no connection to the node for ${duration(silenceMs() / 1000)}. This page is out of date.`;
  byId("ahead").hidden = true;
  show("lost", "NO CONNECTION", banner, { ...node, healthy: false, alarm_age_s: node.alarm_age_s + silenceMs() / 1000 });
}

function draw() {
  say("name", node.name);
  say("subtitle", `${node.mesh} · ${node.estimator}`);
  say("r_cf", fixed(node.r_cf, node.exact ? 4 : 2));
  say("stress", fixed(node.stress, 4));
  say("max_loading", percent(node.max_loading));
  byId("stress-card").hidden = node.estimator !== "tally";
  drawTables(node);
  drawLookahead(node);
  drawShift(node);
  show(...verdict(node), node);
}

async function poll() {
  const began = clocks();
  const latest = await getJson("page/present", PATIENCE_MS);
  setTimeout(poll, POLL_MS);
  if (latest) {
    node = latest;
    draw();
    askedAt = began;
  }
  watch();
}

async function pollTrend() {
  const points = await getJson("page/trend", PATIENCE_MS);
  setTimeout(pollTrend, node ? TREND_MS : POLL_MS);
  if (!points?.length || !node || silenceMs() >= PATIENCE_MS) return;
  const history = points.map(([t, r_cf, stress, healthy, margin]) => ({ t, r_cf, stress, healthy, margin }));
  const timeLabel = (t) => new Date(askedAt[1] + 1000 * (t - node.clock_s)).toLocaleTimeString("en-GB");
  for (const [key, threshold] of [["r_cf", node.threshold], ["stress", node.stress_threshold]]) {
    const series = { threshold: () => threshold, published: (point) => point[key] };
    drawFitted(`${key}-chart`, history, series, { timeLabel, shaded: (point) => !point.healthy });
  }
  const margins = { threshold: () => node.margin_threshold, published: ({ margin }) => margin && Math.min(margin, 1) };
  drawFitted("margin-chart", history, margins, { timeLabel, shaded: (point) => point.margin == null, lowest: -1, label: percent });
}

setInterval(watch, POLL_MS);
document.addEventListener("visibilitychange", watch);
poll();
pollTrend();
