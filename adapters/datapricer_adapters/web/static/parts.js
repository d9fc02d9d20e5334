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

/** Replace what a node holds, unless that changes nothing or takes the reader's place away. */
export function fill(node, ...children) {
  const fresh = node.cloneNode(false);
  fresh.append(...shown(children));
  const selection = getSelection();
  if (fresh.isEqualNode(node) || (!selection.isCollapsed && node.contains(selection.anchorNode))) return;
  const focused = node.contains(document.activeElement) ? document.activeElement : null;
  const twin = focused && [...fresh.querySelectorAll("a")].find((link) => link.href === focused.href);
  if (focused && !twin) return;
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
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** For what is only expected, whose last digits would distract. */
export const about = (amount) => h("span", { title: money(amount) }, (amount < 0.01 ? money : cents)(amount));

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
export const id = (text) => h("bdi", { class: "id" }, text);
export const note = (...text) => h("p", { class: "note" }, ...text);
export const empty = (...text) => h("p", { class: "empty" }, ...text);
export const heading = (...text) => h("h1", { tabindex: -1 }, ...text);
export const card = (title, ...body) => h("section", { class: "card" }, title && h("h2", {}, title), ...body);

export const address = (place) =>
  `#${new URLSearchParams(Object.entries(place).filter(([, value]) => value))}`;
export const link = (market, view, text) => h("a", { href: address({ market, view, id: text }) }, id(text));

export function tile(name, value, ...remark) {
  const figure = h("b", {}, value);
  const kind = figure.textContent.length > 11 ? "tile long" : "tile";
  return h("div", { class: kind }, h("dt", {}, name), h("dd", {}, figure, h("span", {}, ...remark)));
}

/** Rows that move as prices arrive stand still under the mouse, so that one can be clicked. */
export const feed = () => h("div", { class: "feed" });
export const isHeld = (node) => matchMedia("(hover: hover)").matches && node.matches(".feed:has(a):hover");

/** A column is its name, a function from a row to its cell, and its classes. */
export function table(columns, rows, ifNone) {
  if (!rows.length) return empty(ifNone);
  columns = columns.filter(Boolean);
  const head = columns.map(([name, , kind]) => h("th", { scope: "col", class: kind }, name));
  const line = (row) =>
    h(
      "tr",
      {},
      columns.map(([, cell, kind]) => h("td", { class: kind }, cell(row))),
    );
  const body = h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, rows.map(line)));
  return h("div", { class: "scroll" }, body);
}

export const progress = (covered) =>
  covered < 1 &&
  note(`The server is still reading this market's past: ${Math.floor(100 * covered)}% so far.`);

/** Buttons that walk through pages, and the cursor of the one that is shown. */
export class Pager {
  #cursors = history.state?.cursors ?? []; // so that Back returns to the same page
  #next = null;

  constructor(reload, back = "Previous", forward = "Next") {
    const turn = (moved) => {
      getSelection().empty(); // or it would keep the old rows in place
      if (moved) reload();
    };
    const button = (text, move) => h("button", { type: "button", click: () => turn(move()) }, text);
    this.back = button(back, () => this.#cursors.pop());
    this.forward = button(forward, () => this.#next && this.#cursors.push(this.#take()));
    this.node = h("div", { class: "pager", hidden: true }, this.back, this.forward);
  }

  #take() {
    const next = this.#next;
    this.#next = null; // a second click must wait for the page
    return next;
  }

  get cursor() {
    return this.#cursors.at(-1);
  }

  restart() {
    this.#cursors = [];
  }

  show(next) {
    this.#next = next;
    const cursors = this.#cursors;
    if (`${cursors}` !== `${history.state?.cursors ?? ""}`) history.replaceState({ cursors }, "");
    // A button that is really disabled would drop the keyboard's focus.
    this.back.ariaDisabled = !this.#cursors.length;
    this.forward.ariaDisabled = !next;
    this.node.hidden = !next && !this.#cursors.length;
  }
}
