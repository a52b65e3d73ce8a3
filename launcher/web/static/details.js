import { byId, fixed, html, percent, say, terms } from "./dom.js";
import { coverage, duration, fault, lineFlows } from "./verdict.js";

const NOTICE_MS = 4000;

function facts(node, isUnanswered) {
  if (node.state === "down") return [["State", "down"]];
  if (isUnanswered) return [["State", "running, but it does not answer"]];
  const { local, neighbours } = node;
  const flags = [node.state, node.partial && "partial", node.alarm && "alarm"].filter(Boolean);
  const precision = node.exact ? "exact" : `± ${fixed(node.r_cf_stderr, 4)}`;
  const share = local.significance == null ? "–" : `${fixed(100 * local.significance, 1)}%`;
  return [
    ["State", `${flags.join(", ")}, in round ${node.round}`],
    ["Health", node.healthy ? "healthy" : `DO NOT USE: ${fault(node)}`],
    ["Readings", node.reading_age_s == null ? "–" : `at most ${duration(node.reading_age_s)} old`],
    ["R_CF", node.r_cf == null ? "none"
      : `${fixed(node.r_cf, 6)} ${precision}, ${fixed(node.age_s, 0)} s old`],
    ...(node.stress == null ? [] : [["Stress", `${fixed(node.stress, 4)}, highest loading ${percent(node.max_loading)}`]]),
    ["Covers", node.nodes == null ? "–" : coverage(node)],
    lineFlows(node),
    ["Own lines", `${fixed(local.p_mw, 1)} MW (${share}), R_n ${fixed(local.r_n, 3)}`],
    ["Source", [local.source.kind, local.source.quality, local.source.error].filter(Boolean).join(", ")],
    ["Neighbours", `${neighbours.filter((each) => each.answering).length} of ${neighbours.length} answer`],
    ...node.warnings.map((warning) => ["Warning", warning]),
  ];
}

let noticeTimer = null;

async function act({ action, target }) {
  const request = { method: "POST", body: JSON.stringify({ action, target }) };
  const answer = await fetch("api/control", request).then((reply) => reply.json()).catch(() => null);
  say("notice", answer?.done ?? answer?.error ?? "The launcher did not answer.");
  clearTimeout(noticeTimer);
  if (answer?.done) noticeTimer = setTimeout(() => say("notice", ""), NOTICE_MS);
}

byId("buttons").addEventListener("click", ({ target }) => target.dataset.action && act(target.dataset));

function drawButtons(layout, state, index) {
  const node = state.nodes[index];
  const wanted = [
    node.state === "down" ? ["start", node.name, "Start node"] : ["stop", node.name, "Stop node"],
    ...layout.lines.filter((line) => !state.time && line.ends.includes(index)).map(({ id }) =>
      state.tripped.includes(id) ? ["restore", id, `Restore ${id}`] : ["trip", id, `Trip ${id}`]),
  ];
  say("buttons", ...wanted.map(([action, target, label]) =>
    html("button", { type: "button", "data-action": action, "data-target": target }, label)));
}

export function drawDetails(layout, state, index) {
  say("node-name", state.nodes[index].name);
  say("facts", ...terms(facts(state.nodes[index], state.unanswered.includes(state.nodes[index].name))));
  byId("own-page").hidden = !layout.pages[index];
  byId("own-page").href = `http://${layout.pages[index]?.replace("*", "localhost")}/`;
  if (layout.controls) drawButtons(layout, state, index);
}
