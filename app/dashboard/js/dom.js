// Users' names and labels reach the page only through these helpers, as text nodes or attributes.

export const byId = (id) => document.getElementById(id);

export const prefersDark = matchMedia("(prefers-color-scheme: dark)");

/** An element. Functions become listeners; null and false attributes and children are left out. */
export function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (name === "style") for (const entry of Object.entries(value)) node.style.setProperty(...entry);
    else if (value != null && value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);

export const button = (attributes, ...children) => el("button", { type: "button", ...attributes }, children);

/** Replace the children. Focus passes to the new child with the same `data-key`, so a refresh keeps it. */
export function fill(parent, ...children) {
  const key = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  parent.replaceChildren(...present(children));
  if (!key) return;
  const successor = [...parent.querySelectorAll("[data-key]")].find((node) => node.dataset.key === key);
  (successor ?? parent.closest("[tabindex]"))?.focus({ preventScroll: true });
}

/** A button that shows whether it is the current choice. */
export const toggle = (key, pressed, click, ...children) =>
  button({ "data-key": key, "aria-pressed": String(pressed), click }, children);

export const banner = ([kind, title, text]) =>
  el("p", { class: `banner ${kind}` }, el("b", {}, title), " ", text);

export const tileParts = (name, value, ...note) => [
  el("span", { class: "tile-name" }, name),
  el("span", { class: "tile-value" }, value),
  el("span", { class: "tile-note" }, note),
];

/** A plain table. Each row is a list of its cells' contents. */
export function table(titles, rows) {
  const headings = titles.map((title) => el("th", { scope: "col" }, title));
  const cell = (content) => el("td", {}, content);
  const body = rows.map((row) => el("tr", {}, row.map(cell)));
  return el("table", {}, el("thead", {}, el("tr", {}, headings)), el("tbody", {}, body));
}

/** Show a state value in a field, unless the user is typing there. */
export function setField(field, value) {
  if (field === document.activeElement) return;
  field.value = value;
  setProblem(field, "");
}

/** Say in the field's described-by element what is wrong with it; an empty message clears that. */
export function setProblem(field, message) {
  field.setAttribute("aria-invalid", String(Boolean(message)));
  const note = byId(field.getAttribute("aria-describedby"));
  if (note) note.textContent = message;
}

export function debounce(action, milliseconds) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(action, milliseconds);
  };
}

function keepInView(node) {
  const margin = 12;
  node.style.translate = "";
  const { left, right } = node.getBoundingClientRect();
  const shift = Math.min(document.documentElement.clientWidth - margin - right, 0);
  node.style.translate = `${Math.max(shift, margin - left)}px`;
}

/** Let a button open a small form beneath it, which Escape or a click elsewhere closes. */
export function dropdown(opener, form, opened) {
  const show = (open) => {
    form.hidden = !open;
    opener.setAttribute("aria-expanded", String(open));
    if (!open) return;
    keepInView(form);
    opened();
  };
  const close = () => {
    show(false);
    opener.focus();
  };
  opener.addEventListener("click", () => show(form.hidden));
  form.addEventListener("keydown", (event) => event.key === "Escape" && close());
  for (const type of ["pointerdown", "focusin"]) {
    document.addEventListener(type, ({ target }) => {
      if (!form.contains(target) && !opener.contains(target)) show(false);
    });
  }
  return close;
}
