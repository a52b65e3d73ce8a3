// Every string reaches the page as a text node, so no name or message can become markup.

export const byId = (id) => document.getElementById(id);

// Screen readers would read out a text that is set again.
export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS(document.querySelector("svg").namespaceURI, tag), attributes, children);

export const fixed = (value, digits) => (value == null ? "–" : value.toFixed(digits));

export const percent = (share) => (share == null ? "–" : `${Math.round(100 * share)}%`);

export const terms = (pairs) => pairs.flatMap(([term, text]) => [html("dt", {}, term), html("dd", {}, text)]);

// Null if the server does not answer in time, or not with JSON.
export const getJson = (path, patienceMs) =>
  fetch(path, { signal: AbortSignal.timeout(patienceMs) }).then((reply) => reply.json()).catch(() => null);
