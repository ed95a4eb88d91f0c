// Builds elements. Strings only ever become text nodes, so a model's names cannot be markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

// Writing only what changed keeps large graphs cheap, and keeps the user's text selection.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setAttribute(element, name, value) {
  if (value == null) element.removeAttribute(name);
  else if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
}

const rebuilt = new WeakMap();

/** Replaces the children with `build()`, unless `data` is as it was last time. */
export function rebuild(element, data, build) {
  const key = JSON.stringify(data);
  if (rebuilt.get(element) === key) return;
  rebuilt.set(element, key);
  element.replaceChildren(...build().flat().filter(Boolean));
}
