// A price and its reasons, for a dataset that has one and for one that is tried.

import { Chart, line, point } from "./charts.js";
import { about, card, count, fill, h, link, money, named, note, percent, table, tag } from "./parts.js";
import { WITHOUT_POLICY, reasons, restsOnViews } from "./reasons.js";

export const REASONS = {
  budgets_exhausted: "budgets spent",
  no_demand: "no demand",
  listed: "list price",
  holdout: "held out",
  manual: "set by hand",
  delisted: "delisted",
};

export const price = (answer) => (answer.price == null ? "none" : money(answer.price));
/** A manual price does if anyone was expected to buy at it. */
export const restsOnValues = (answer) =>
  !(answer.reason in WITHOUT_POLICY || restsOnViews(answer)) || answer.expected_revenue > 0;
export const isExpected = (answer) => answer.expected_revenue != null && restsOnValues(answer);
export const isCharged = (answer) => answer.expected_revenue == null || answer.sales === "assumed";

export function priceTable(market, answers, titles = new Map()) {
  const name = (answer) => {
    const dataset = answer.dataset ?? answer.id;
    const reason = answer.reason in REASONS && tag(REASONS[answer.reason]);
    return [named(market, { dataset, title: titles.get(dataset) }), reason];
  };
  const some = answers.some(isCharged);
  return table(
    [
      ["Dataset", name],
      answers.some((answer) => answer.previous != null) && [
        "Before",
        (a) => a.previous && money(a.previous),
        "number extra",
      ],
      ["Price", price, "number"],
      answers.some(isExpected) && ["Expected", (a) => isExpected(a) && about(a.expected_revenue), "number"],
      some && ["Revenue", (answer) => isCharged(answer) && money(answer.revenue), "number"],
      some && ["Buyers", (answer) => isCharged(answer) && count(answer.buyers), "number extra"],
    ],
    answers,
  );
}

/** `paid` heads the column of payments; without it there is none. */
export function paymentTable(market, payments, paid, valued = true) {
  const estimated = payments.some((row) => row.chance != null);
  const had = (amount) => (amount == null ? "unlimited" : (estimated ? about : money)(amount));
  const isHeld = valued && payments.some((row) => row.expected != null);
  const expected = paid ? "number extra" : "number";
  return table(
    [
      ["Buyer", (row) => link(market, "buyers", row.buyer)],
      paid && [paid, (row) => (row.paid > 0 ? money(row.paid) : note("nothing")), "number"],
      isHeld && ["Expected", (row) => about(row.expected), expected],
      estimated && ["Chance", (row) => percent(row.chance), "number extra"],
      valued && [
        estimated ? "Estimated value" : "Value",
        (row) => money(row.value),
        paid ? "number extra" : "number",
      ],
      valued && ["Could spend", (row) => row.value > 0 && had(row.residual_before), "number extra"],
    ],
    payments,
    "No buyer pays for it.",
  );
}

export function prospectTable(prospects) {
  const columns = [
    ["Price", (row) => money(row.price)],
    ["Expected from 100 views", (row) => about(row.revenue), "number"],
    ["90% interval", (row) => [about(row.low), " to ", about(row.high)], "number extra"],
  ];
  return table(columns, prospects);
}

export class Curve {
  #chart = new Chart("What each price would earn, with this price marked");
  #words = h("div");
  node = card("Why this price", this.#words, this.#chart.node);

  show(market, answer, found) {
    const { curve } = found;
    fill(this.#words, reasons(market, answer, found));
    this.#chart.node.hidden = !curve.length;
    const [x, y] = [curve.map((each) => Number(each.price)), curve.map((each) => Number(each.revenue))];
    const at = x.indexOf(Number(answer.price ?? NaN));
    const traces = [
      line(
        isExpected(answer) ? "What each price is expected to earn" : "What each price would earn",
        x,
        y,
        "first",
        { filled: true },
      ),
    ];
    if (at >= 0) traces.push(point(`This price, ${price(answer)}`, x[at], y[at]));
    this.#chart.draw(traces, "Price");
  }
}
