// A price and its reasons, for a dataset that has one and for one that is tried.

import { Chart, line, point } from "./charts.js";
import { about, card, count, fill, h, id, link, money, note, percent, table } from "./parts.js";

const REASONS = {
  budgets_exhausted: "budgets spent",
  no_demand: "no demand",
  listed: "list price",
  holdout: "held out",
  manual: "set by hand",
  delisted: "delisted",
};
const WITHOUT_POLICY = {
  listed: "This is its list price, kept within its minimum and maximum.",
  holdout: "It is held out: it keeps its list price, so that the gain on the others can be measured.",
  manual: "This price was set by hand.",
  delisted: "It is off sale, until it is repriced.",
};

export const price = (answer) => (answer.price == null ? "none" : money(answer.price));
/** Nothing is held for a listing, whereas any other dataset that `demand` has priced has holds or charges. */
const restsOnViews = ({ policy, reason, expected_revenue: expected }) =>
  policy === "demand" && reason === "priced" && expected != null && expected <= 0;
/** A manual price does if anyone was expected to buy at it. */
export const restsOnValues = (answer) =>
  !(answer.reason in WITHOUT_POLICY || restsOnViews(answer)) || answer.expected_revenue > 0;
export const isExpected = (answer) => answer.expected_revenue != null && restsOnValues(answer);
export const isCharged = (answer) => answer.expected_revenue == null || answer.sales === "assumed";

export function priceTable(market, answers) {
  const tag = (answer) => answer.reason in REASONS && h("span", { class: "tag" }, REASONS[answer.reason]);
  const some = answers.some(isCharged);
  return table(
    [
      ["Dataset", (answer) => [link(market, "datasets", answer.dataset ?? answer.id), tag(answer)]],
      ["Price", price, "number"],
      answers.some(isExpected) && ["Expected", (a) => isExpected(a) && about(a.expected_revenue), "number"],
      some && ["Revenue", (answer) => isCharged(answer) && money(answer.revenue), "number"],
      some && ["Buyers", (answer) => isCharged(answer) && count(answer.buyers), "number extra"],
    ],
    answers,
  );
}

export function historyTable(prices) {
  const columns = [
    ["Event", (answer) => id(answer.id)],
    ["Reason", (answer) => REASONS[answer.reason] ?? `set by ${answer.policy}`],
    ["Price", price, "number"],
  ];
  return table(columns, prices);
}

export function why(answer) {
  const { reason, policy, price, previous } = answer;
  if (restsOnViews(answer)) return "It follows from who viewed and who bought the shop's listings.";
  if (reason in WITHOUT_POLICY) return WITHOUT_POLICY[reason];
  if (reason !== "priced" && previous != null) return "Nobody who lacks it could pay, so it keeps its price.";
  if (reason === "no_demand") {
    const outcome = price == null ? "so it has no price" : "so it has its lowest allowed price";
    return `No active buyer values this dataset at an allowed price, ${outcome}.`;
  }
  if (reason === "budgets_exhausted") {
    return "Nobody who values this dataset has money to spend. The price keeps it from being free.";
  }
  if (policy === "greedy" || policy === "demand")
    return "No other allowed price earns more from what the buyers have left to spend.";
  if (policy === "adaptive") {
    return "The values are estimates. This price allows for what the engine had learned of their errors.";
  }
  return `The policy ${policy} set this price. It does not always take the one that earns most now.`;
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
      valued && [estimated ? "Estimated value" : "Value", (row) => money(row.value), "number"],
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
    ["90% interval", (row) => [about(row.low), " to ", about(row.high)], "number"],
  ];
  return table(columns, prospects);
}

const CURVE_TITLE = "What every other price would earn";

export class Curve {
  #chart = new Chart("What each price would earn, with this price marked");
  #words = h("div");
  node = card(CURVE_TITLE, this.#words, this.#chart.node);

  show(answer, curve, words) {
    fill(this.#words, h("p", {}, words ?? why(answer)));
    this.node.firstChild.textContent = restsOnValues(answer) ? CURVE_TITLE : "Why this price";
    this.#chart.node.hidden = !curve.length;
    const [x, y] = [curve.map((each) => Number(each.price)), curve.map((each) => Number(each.revenue))];
    const at = x.indexOf(Number(answer.price ?? NaN));
    const traces = [
      line(isExpected(answer) ? "Expected revenue" : "Revenue", x, y, "first", { filled: true }),
    ];
    if (at >= 0) traces.push(point(`This price, ${price(answer)}`, x[at], y[at]));
    this.#chart.draw(traces, "Price");
  }
}
