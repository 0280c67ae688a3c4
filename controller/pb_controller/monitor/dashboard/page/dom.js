// Small helpers for the page. Text from the site only ever becomes text nodes.

const PATIENCE_MS = 5000;

export const $ = (id) => document.getElementById(id);

export function make(tag, children, properties = {}) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...[children].flat());
  return element;
}

/** Unchanged content is left alone, so that it keeps its focus and the reader's selection. */
export function fill(id, ...children) {
  const draft = make("div", children);
  if (draft.innerHTML !== $(id).innerHTML) $(id).replaceChildren(...draft.childNodes);
}

/** Show `text` in an element, or hide the element if there is none. */
export function say(id, text) {
  $(id).hidden = !text;
  fill(id, text || "");
}

export async function get(path, query = {}) {
  const url = `${path}?${new URLSearchParams(query)}`;
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}
