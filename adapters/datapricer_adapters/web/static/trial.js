// A form that describes a dataset, and the quote that it would get.

import { discard } from "./charts.js";
import { about, card, empty, fill, h, heading, id, money, note, plural, sentence, tile } from "./parts.js";
import { Curve, isExpected, paymentTable, price } from "./prices.js";
import { Outage, api, ask, own } from "./server.js";

const [FIRST_ROWS, TOPICS_NAMED] = [3, 12];
const drafts = new Map(); // by market, so that a look at a buyer does not clear the form

class Mistake extends Error {
  constructor(input, message) {
    super(message);
    this.input = input;
  }
}

const input = (more) =>
  h("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...more });
const numberInput = (more) => input({ inputmode: "decimal", ...more });

function number(box, name) {
  const text = box.value.trim();
  if (!/^(\d+\.?\d*|\.\d+|[1-9]\d{0,2}(,\d{3})+(\.\d+)?)$/.test(text)) {
    throw new Mistake(box, `${name} must be a number, such as 1250.50.`);
  }
  const digits = text.replaceAll(",", "");
  if (digits > 1e12) throw new Mistake(box, `${name} may be at most 1,000,000,000,000.`);
  return digits; // as text, which the engine reads exactly
}

/** Rows of a name and a number. */
class Pairs {
  rows = [];

  constructor(noun, measure, suggestions) {
    Object.assign(this, { noun, measure, suggestions });
    this.grid = h("div", { class: "pairs" }, h("span", {}, noun), h("span", {}, measure));
    const more = h(
      "button",
      { type: "button", click: () => this.add().focus() },
      `Add a ${noun.toLowerCase()}`,
    );
    this.node = h("div", {}, this.grid, more);
    while (this.rows.length < FIRST_ROWS) this.add();
  }

  add() {
    const at = this.rows.length + 1;
    const name = input({ "aria-label": `${this.noun} ${at}`, list: this.suggestions });
    this.rows.push([name, numberInput({ "aria-label": `${this.measure} ${at}` })]);
    this.grid.append(...this.rows.at(-1));
    return name;
  }

  read() {
    const [noun, pairs] = [this.noun.toLowerCase(), new Map()];
    for (const [index, [name, amount]] of this.rows.entries()) {
      if (!amount.value.trim()) continue;
      if (!name.value) throw new Mistake(name, `Row ${index + 1} needs a ${noun}.`);
      if (pairs.has(name.value)) throw new Mistake(name, `Row ${index + 1} repeats a ${noun}.`);
      pairs.set(name.value, number(amount, `${this.measure} ${index + 1}`));
    }
    if (!pairs.size)
      throw new Mistake(this.rows[0][1], `Fill in at least one ${this.measure.toLowerCase()}.`);
    return Object.fromEntries(pairs);
  }
}

class Form {
  constructor(market) {
    const known = h("datalist", { id: "known-buyers" });
    const suggest = async (prefix) => {
      const { buyers = [] } = await ask(api(market, "buyers"), { prefix, limit: 20 }).catch(() => ({}));
      known.replaceChildren(...buyers.map((buyer) => h("option", { value: buyer.id })));
      return buyers;
    };
    this.values = new Pairs("Buyer", "Value", known.id);
    this.values.node.addEventListener("input", ({ target }) => target.list && suggest(target.value));
    suggest("").then((buyers) => {
      if (this.values.rows.flat().some((box) => box.value)) return;
      this.values.rows.forEach(([name], at) => (name.value = buyers[at]?.id ?? ""));
    });
    const [subjects, listed] = [h("datalist", { id: "known-topics" }), note()];
    this.topics = new Pairs("Topic", "Precision", subjects.id);
    const offer = ({ topics }) => {
      subjects.append(...topics.map((value) => h("option", { value })));
      const some = topics.slice(0, TOPICS_NAMED).flatMap((topic) => [", ", id(topic)]);
      const rest = topics.length > TOPICS_NAMED ? " and more." : ".";
      const none = "No buyer here has an interest in any topic.";
      fill(listed, topics.length ? ["The buyers' topics are ", some.slice(1), rest] : none);
    };
    ask(own(market, "topics")).then(offer, () => {});
    [this.records, this.floor, this.cap] = [numberInput(), numberInput(), numberInput()];
    const meaning = note(
      "Precision is how much one record tells about a topic, such as 0.5. A buyer's value is records ",
      "times precision times her interest in the topic.",
    );
    this.byTopic = h(
      "div",
      { hidden: true },
      h("label", {}, "Records", this.records),
      [meaning, listed, subjects],
      this.topics.node,
    );
    const choice = (text, byTopic) => {
      const change = () => ([this.byTopic.hidden, this.values.node.hidden] = [!byTopic, byTopic]);
      return h("label", {}, h("input", { type: "radio", name: "kind", checked: !byTopic, change }), text);
    };
    const kinds = [choice("Each buyer's value", false), choice("Its topics", true)];
    const limits = [h("label", {}, "Lowest price", this.floor), h("label", {}, "Highest price", this.cap)];
    for (const box of [this.floor, this.cap]) box.placeholder = "optional";
    this.nodes = [
      h("fieldset", {}, h("legend", {}, "Describe it by"), kinds),
      [this.values.node, known, this.byTopic, h("div", { class: "pairs" }, limits)],
    ];
  }

  json() {
    const event = this.byTopic.hidden
      ? { values: this.values.read() }
      : { records: number(this.records, "Records"), topics: this.topics.read() };
    if (this.floor.value.trim()) event.min_price = number(this.floor, "The lowest price");
    if (this.cap.value.trim()) event.max_price = number(this.cap, "The highest price");
    if (Number(event.min_price) > Number(event.max_price)) {
      throw new Mistake(this.floor, "The lowest price is above the highest.");
    }
    return JSON.stringify(event);
  }
}

function result(market, { quote, payments, curve: points }) {
  const curve = new Curve();
  const outcome = isExpected(quote)
    ? tile("Expected revenue", about(quote.expected_revenue))
    : tile("Revenue", money(quote.revenue), `from ${plural(quote.buyers, "buyer")}`);
  curve.show(quote, points);
  return [
    h("dl", { class: "tiles", role: "status" }, tile("Price", price(quote), "if it arrived now"), outcome),
    curve.node,
    card("Who would buy", paymentTable(market, payments, !isExpected(quote) && "Would pay")),
  ];
}

export function trial({ market }) {
  if (!drafts.has(market)) drafts.set(market, new Form(market));
  const draft = drafts.get(market);
  const [problem, quote] = [h("div", { role: "alert" }), h("div", { class: "stack" })];
  let asked = 0;

  async function submit(event) {
    event.preventDefault();
    const turn = ++asked;
    let found, failure;
    try {
      found = await ask(own(market, "preview"), {}, { body: draft.json() });
    } catch (error) {
      failure = error instanceof Outage ? `${error.message} Try again shortly.` : error.message;
      if (error.status) failure = sentence(failure);
      error.input?.focus();
    }
    if (turn !== asked) return;
    fill(problem, failure && h("p", { class: "warning" }, id(failure)));
    discard(quote);
    quote.classList.remove("stale");
    quote.replaceChildren(...(found ? result(market, found) : []));
    if (found) quote.firstChild.scrollIntoView({ block: "nearest" });
  }

  quote.append(card(null, empty("Its price, and who would buy, will appear here.")));
  const input = () => quote.classList.toggle("stale", quote.children.length > 1);
  const form = h(
    "form",
    { submit, input },
    draft.nodes,
    problem,
    h("button", { class: "primary" }, "Get a quote"),
  );
  const promise = note(
    "See what a dataset would be priced at now. Nothing is stored, and nobody is charged.",
  );
  return {
    title: "Try a dataset",
    nodes: [heading("Try a dataset"), promise, h("div", { class: "cards trial" }, card(null, form), quote)],
  };
}

export const forgetDrafts = () => drafts.clear();
