// A form that describes a dataset, and the quote that it would get.

import { discard } from "./charts.js";
import { Pager } from "./pager.js";
import { Pairs } from "./pairs.js";
import {
  about,
  card,
  empty,
  fill,
  h,
  heading,
  id,
  input,
  money,
  note,
  plural,
  tile,
  warning,
} from "./parts.js";
import { Curve, isExpected, paymentTable, price } from "./prices.js";
import { api, ask, inWords, own } from "./server.js";

const TOPICS_NAMED = 12;
const drafts = new Map(); // by market, so that a look at a buyer does not clear the form

const numberInput = (label) => input({ inputmode: "decimal", "aria-label": label });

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
    [this.records, this.floor, this.cap] = ["Records", "Lowest price", "Highest price"].map(numberInput);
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

  texts() {
    const byTopic = !this.byTopic.hidden;
    const [records, floor, cap] = [this.records, this.floor, this.cap].map((box) => box.value.toWellFormed());
    return { rows: (byTopic ? this.topics : this.values).texts(), by_topic: byTopic, records, floor, cap };
  }
}

class Result {
  #payments = h("div");
  #curve = new Curve();
  #figures = h("dl", { class: "tiles", role: "status" });
  #leftOut = h("div");

  constructor(market, reload) {
    this.market = market;
    this.pager = new Pager(this.#payments, reload, { name: null });
    this.nodes = [
      this.#figures,
      this.#leftOut,
      this.#curve.node,
      card("Who would buy", this.#payments, this.pager.node),
    ];
  }

  show(found) {
    const { quote } = found;
    const outcome = isExpected(quote)
      ? tile("Expected revenue", about(quote.expected_revenue))
      : tile("Revenue", money(quote.revenue), `from ${plural(quote.buyers, "buyer")}`);
    this.#figures.replaceChildren(tile("Price", price(quote), "if it arrived now"), outcome);
    this.#leftOut.replaceChildren(...found.left_out.map((text) => h("p", { class: "remark" }, id(text))));
    this.#leftOut.hidden = !found.left_out.length;
    this.#curve.show(this.market, quote, found);
    this.#payments.replaceChildren(
      paymentTable(this.market, found.payments, !isExpected(quote) && "Would pay"),
    );
    this.pager.show(found.next);
  }
}

export function trial({ market }) {
  if (!drafts.has(market)) drafts.set(market, new Form(market));
  const draft = drafts.get(market);
  const [problem, quote] = [h("div", { role: "alert" }), h("div", { class: "stack" })];
  let [turn, result, sent] = [0, null, null];

  function markIfStale() {
    quote.classList.toggle("stale", result != null && JSON.stringify(sent) !== JSON.stringify(draft.texts()));
  }

  /** The server's message begins with the label of the box that it is about. */
  function report(error) {
    discard(quote);
    quote.replaceChildren();
    result = null;
    fill(problem, warning(id(inWords(error))));
    const boxes = [...form.querySelectorAll("input[aria-label]")];
    boxes.find((box) => error.message.startsWith(`${box.ariaLabel} `))?.focus();
  }

  async function load(body, cursor) {
    const ownTurn = ++turn;
    try {
      const found = await ask(own(market, "preview"), { cursor }, { body });
      if (ownTurn !== turn) return;
      if (body !== sent) {
        discard(quote);
        result = new Result(market, () => load(body, result.pager.cursor));
        quote.replaceChildren(...result.nodes);
      }
      fill(problem);
      result.show(found);
      if (body !== sent) quote.firstChild.scrollIntoView({ block: "nearest" });
      sent = body;
    } catch (error) {
      if (ownTurn === turn) report(error);
    }
    markIfStale();
  }

  function submit(event) {
    event.preventDefault();
    load(draft.texts());
  }

  quote.append(card(null, empty("Its price, and who would buy, will appear here.")));
  const form = h(
    "form",
    { submit, input: markIfStale, change: markIfStale },
    draft.nodes,
    problem,
    h("button", { class: "primary" }, "Get a quote"),
  );
  const promise = note(
    "See what a dataset would be priced at now. Nothing is stored, and nobody is charged.",
  );
  return {
    title: "Try a dataset",
    nodes: [
      heading("Try a dataset"),
      promise,
      h("div", { class: "cards aside trial" }, card(null, form), quote),
    ],
  };
}

export const forgetDrafts = () => drafts.clear();
