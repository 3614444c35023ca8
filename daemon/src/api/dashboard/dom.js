// Builds elements. Text always goes in as text, never as markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat());
  return element;
}

export const el = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

export const sign = (opinion) => (opinion === "like" ? "+" : "−");

export const badge = (opinion) => el("span", { class: opinion }, `${sign(opinion)} ${opinion}`);

export const percent = (share) => `${(share * 100).toFixed(1)}%`;

// All peer ids start alike.
export const peerName = (id) => el("code", { title: id }, `…${id.slice(-6)}`);

export function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return el("p", { class: "muted" }, whenEmpty);
  const head = el("tr", {}, headings.map((heading) => el("th", { scope: "col" }, heading)));
  const body = rows.map((cells) => el("tr", {}, cells.map((cell) => el("td", {}, cell))));
  return el("table", {}, el("thead", {}, head), el("tbody", {}, body));
}

// Replaces a part of the page only if it differs, and keeps the keyboard's place in it.
export function show(id, ...children) {
  const [target, next] = [byId(id), el("div", {}, ...children)];
  if (target.innerHTML === next.innerHTML) return;
  const focused = document.activeElement?.dataset.vote;
  target.replaceChildren(...next.childNodes);
  if (focused && document.activeElement === document.body) {
    document.querySelector(`[data-vote="${focused}"]`)?.focus({ preventScroll: true });
  }
}
