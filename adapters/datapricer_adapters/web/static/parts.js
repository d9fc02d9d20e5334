// What the views are built of. Text goes into the page as text nodes only, so it is never taken for markup.

export function h(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value != null && value !== false) node.setAttribute(name, value);
  }
  node.append(...shown(children));
  return node;
}

const shown = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);

const frozen = new Set(); // the nodes that are behind, so as to keep the reader's place

export function hasFrozen() {
  for (const node of frozen) if (!node.isConnected) frozen.delete(node);
  return frozen.size > 0;
}

/** Replace what a node holds, unless that changes nothing or takes the reader's place away. */
export function fill(node, ...children) {
  const fresh = node.cloneNode(false);
  fresh.append(...shown(children));
  frozen.delete(node);
  if (fresh.isEqualNode(node)) return;
  const selection = getSelection();
  const hasSelection = !selection.isCollapsed && node.contains(selection.anchorNode);
  const active = document.activeElement;
  const focused = active !== node && node.contains(active) ? active : null;
  const twin = focused && [...fresh.querySelectorAll("a")].find((link) => link.href === focused.href);
  if (hasSelection || (focused && !twin)) {
    frozen.add(node);
    return;
  }
  node.replaceChildren(...fresh.childNodes);
  twin?.focus({ preventScroll: true });
}

const format = (options) => {
  const formatter = new Intl.NumberFormat("en-US", options);
  return (number) => formatter.format(String(number));
};
const cents = format({ minimumFractionDigits: 2, maximumFractionDigits: 2 });
export const money = format({ minimumFractionDigits: 2, maximumFractionDigits: 6 });
export const count = format({});
export const percent = format({ style: "percent" });
export const signedPercent = format({ style: "percent", signDisplay: "exceptZero" });
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** For what is only expected, whose last digits would distract. */
export const about = (amount) => h("span", { title: money(amount) }, (amount < 0.01 ? money : cents)(amount));

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
export const id = (text) => h("bdi", { class: "id" }, text);
export const note = (...text) => h("p", { class: "note" }, ...text);
export const empty = (...text) => h("p", { class: "empty" }, ...text);
export const heading = (...text) => h("h1", { tabindex: -1 }, ...text);
export const card = (title, ...body) => h("section", { class: "card" }, title && h("h2", {}, title), ...body);

export const warning = (...text) => h("p", { class: "warning" }, ...text);
export const tag = (text) => h("span", { class: "tag" }, text);
export const button = (text, click, kind) => h("button", { type: "button", click, class: kind }, text);
export const input = (more) =>
  h("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...more });

export const address = (place) =>
  `#${new URLSearchParams(Object.entries(place).filter(([, value]) => value))}`;
export const link = (market, view, name, text = name) =>
  h("a", { href: address({ market, view, id: name }) }, id(text));

export const named = (market, { dataset, title }) => [
  link(market, "datasets", dataset, title || dataset),
  title && [" ", h("span", { class: "beside" }, id(dataset))],
];

/** The address has all that says what a view shows, so that Back, a reload and a link return to it. */
export const asked = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
export const remember = (changes) => history.replaceState(null, "", address({ ...asked(), ...changes }));

export function tile(name, value, ...remark) {
  const figure = h("b", {}, value);
  const kind = figure.textContent.length > 11 ? "tile long" : "tile";
  return h("div", { class: kind }, h("dt", {}, name), h("dd", {}, figure, h("span", {}, ...remark)));
}

/** Rows that move as prices arrive stand still under the mouse, so that one can be clicked. */
export const feed = () => h("div", { class: "feed" });
export const isHeld = (node) => matchMedia("(hover: hover)").matches && node.matches(".feed:has(a):hover");

/**
 * A column is its name, a function from a row to its cell, and its classes.
 * On a phone, the `extra` ones go under their row, each after its name.
 */
export function table(columns, rows, ifNone) {
  if (!rows.length) return empty(ifNone);
  columns = columns.filter(Boolean);
  const head = columns.map(([name, , kind]) => h("th", { scope: "col", class: kind }, name));
  const cells = (row) =>
    columns.map(([name, cell, kind]) => h("td", { class: kind, "data-name": name }, cell(row)));
  const line = (row) => h("tr", {}, cells(row));
  const body = h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, rows.map(line)));
  return h("div", { class: "scroll" }, body);
}

export const progress = (covered) =>
  covered < 1 &&
  note(`The server is still reading this market's past: ${Math.floor(100 * covered)}% so far.`);
