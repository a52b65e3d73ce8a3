// Every string reaches the page as a text node, so no name or message can become markup.

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS(byId("grid").namespaceURI, tag), attributes, children);

export const fixed = (value, digits) => (value == null ? "–" : value.toFixed(digits));
