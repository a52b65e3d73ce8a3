import { byId, fixed, html, percent, terms } from "./dom.js";
import { coverage, lineFlows } from "./verdict.js";

function facts(node) {
  if (node.state === "down") return [["State", "down"]];
  const { local, neighbours } = node;
  const flags = [node.state, node.partial && "partial", node.alarm && "alarm"].filter(Boolean);
  const precision = node.exact ? "exact" : `± ${fixed(node.r_cf_stderr, 4)}`;
  const share = local.significance == null ? "–" : `${fixed(100 * local.significance, 1)}%`;
  return [
    ["State", `${flags.join(", ")}, in round ${node.round}`],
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

async function act(action, target) {
  try {
    const reply = await fetch("api/control", { method: "POST", body: JSON.stringify({ action, target }) });
    const answer = await reply.json();
    byId("notice").textContent = answer.done ?? answer.error;
  } catch {
    byId("notice").textContent = "The launcher did not answer.";
  }
}

let shownButtons = "";

function drawButtons(layout, state, index) {
  const node = state.nodes[index];
  const wanted = [
    node.state === "down" ? ["start", node.name, "Start node"] : ["stop", node.name, "Stop node"],
    ...layout.lines.filter((line) => line.ends.includes(index)).map(({ id }) =>
      state.tripped.includes(id) ? ["restore", id, `Restore ${id}`] : ["trip", id, `Trip ${id}`]),
  ];
  // Buttons that were replaced at every poll would lose clicks and the keyboard's focus.
  if (JSON.stringify(wanted) === shownButtons) return;
  shownButtons = JSON.stringify(wanted);
  byId("buttons").replaceChildren(...wanted.map(([action, target, label]) => {
    const button = html("button", { type: "button" }, label);
    button.addEventListener("click", () => act(action, target));
    return button;
  }));
}

export function drawDetails(layout, state, index) {
  byId("node-name").textContent = state.nodes[index].name;
  byId("facts").replaceChildren(...terms(facts(state.nodes[index])));
  byId("own-page").hidden = !layout.pages[index];
  byId("own-page").href = `http://${layout.pages[index]?.replace("*", "localhost")}/`;
  if (layout.controls) drawButtons(layout, state, index);
}
