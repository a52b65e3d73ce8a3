// Every string reaches the page as a text node, so no name or message can become markup.

export const byId = (id) => document.getElementById(id);

// A text that is set anew would drop out of the reader's selection.
function rewrite(node, text) {
  const selection = getSelection();
  const ends = [[selection.anchorNode, selection.anchorOffset], [selection.focusNode, selection.focusOffset]];
  const length = node.length;
  node.data = text;
  const kept = ([at, offset]) => [at, at !== node ? offset : offset === length ? text.length : Math.min(offset, text.length)];
  if (ends.some(([at]) => at === node)) selection.setBaseAndExtent(...ends.flatMap(kept));
}

// Changes only what differs, so that selections, the focus and screen readers are left in peace.
export function patch(parent, children) {
  const wanted = children.filter((child) => child !== "").map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (old.nodeName !== child.nodeName) old.replaceWith(child);
    else if (old instanceof Text) old.data === child.data || rewrite(old, child.data);
    else if (!old.isEqualNode(child)) {
      for (const name of old.getAttributeNames()) child.hasAttribute(name) || old.removeAttribute(name);
      for (const { name, value } of child.attributes) old.setAttribute(name, value);
      patch(old, [...child.childNodes]);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

export const say = (id, ...children) => patch(byId(id), children);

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
