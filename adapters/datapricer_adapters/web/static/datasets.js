// The list of datasets, and one dataset.

import { Actions } from "./acting.js";
import { tagList } from "./catalogue.js";
import { History, interestTable } from "./history.js";
import { Pager } from "./pager.js";
import { about, card, count, fill, h, heading, id, money, note, plural, table, tile } from "./parts.js";
import { Curve, isCharged, isExpected, paymentTable, price, priceTable } from "./prices.js";
import { prospectTable, restsOnValues } from "./prices.js";
import { why } from "./reasons.js";
import { search } from "./search.js";
import { api, ask, own } from "./server.js";

const [ROWS, SOON_MS, LONGEST_MS] = [15, 300, 300_000];
const ORIGINS = {
  listed: "its list price",
  manual: "set by hand",
  delisted: "delisted",
  holdout: "held out",
};

export function datasets(place) {
  if (place.id) return place.role === "operator" ? explained(place) : priced(place);
  const rows = (answers) => priceTable(place.market, answers);
  return search(place, { title: "Datasets", noun: "dataset", query: { order: "newest" }, rows });
}

const title = (place) => heading(h("small", {}, "Dataset"), id(place.id));

function tiles(decision, sales = {}) {
  const reported = sales.reported_revenue != null;
  const expected = sales.expected_buyers != null && `from about ${plural(sales.expected_buyers, "buyer")}`;
  return [
    tile("Price", price(decision), ORIGINS[decision.reason] ?? `set by ${decision.policy}`),
    sales.listing && tile("List price", money(sales.listing.list_price), tagList(sales.listing.tags)),
    reported &&
      tile("Real revenue", money(sales.reported_revenue), `from ${plural(sales.reported_buyers, "buyer")}`),
    isCharged(decision) &&
      tile("Revenue", money(decision.revenue), `from ${plural(decision.buyers, "buyer")}`),
    isExpected(decision) && tile("Expected revenue", about(decision.expected_revenue), expected),
  ];
}

/** What a reader's token may see. */
function priced(place) {
  const [figures, words] = [h("dl", { class: "tiles" }), h("div")];
  return {
    title: place.id,
    nodes: [title(place), figures, words],
    load: () => ask(api(place.market, "datasets/-"), { id: place.id }),
    show(decision) {
      fill(figures, tiles(decision));
      fill(words, h("p", {}, why(decision)), note("Who bought it is shown only with an operator's token."));
    },
  };
}

function explained(place) {
  const [figures, payments, others] = [h("dl", { class: "tiles" }), h("div"), h("div")];
  const [curve, history, pager] = [new Curve(), new History(), new Pager(payments, place.reload)];
  const actions = place.mayAct ? new Actions(place) : null;
  const [name, interest] = [title(place), h("div")];
  curve.node.append(others, interest);
  const bought = card("Who bought", payments, pager.node);
  const beside = h("div", { class: "stack" }, history.node, bought);
  const cards = h("div", { class: "cards halves", hidden: true }, curve.node, beside);
  const query = () => ({ id: place.id, limit: ROWS, cursor: pager.cursor, runners_up: 3 });
  const waiting = h("div");

  async function showEarly() {
    const decision = await ask(api(place.market, "datasets/-"), { id: place.id });
    if (!cards.hidden) return;
    fill(figures, tiles(decision));
    fill(waiting, note("Working out who bought it. In a large market this can take some seconds."));
  }

  const view = {
    title: place.id,
    nodes: [name, figures, waiting, actions && h("div", { class: "stack" }, actions.node), cards],
    async load() {
      const late = cards.hidden && setTimeout(() => showEarly().catch(() => {}), SOON_MS);
      try {
        return await ask(own(place.market, "datasets/-"), query(), { timeoutMs: LONGEST_MS });
      } finally {
        clearTimeout(late);
      }
    },
    show(found) {
      fill(waiting);
      cards.hidden = false;
      view.settled = found.reported_revenue == null; // only reported sales can be changed
      fill(figures, tiles(found.decision, found));
      if (found.title) fill(name, h("small", {}, "Dataset ", id(place.id)), id(found.title));
      actions?.show(found);
      curve.show(place.market, found.decision, found);
      history.show(found);
      fill(
        interest,
        found.listing && [h("h3", {}, "Views and sales so far"), interestTable(found.listing.interest)],
      );
      const columns = [
        ["Another price", (row) => money(row.price)],
        ["Would earn", (row) => (isExpected(found.decision) ? about : money)(row.revenue), "number"],
        ["Buyers", (row) => count(row.buyers), "number"],
      ];
      const prospects = found.reasoning?.prospects ?? [];
      fill(
        others,
        found.runners_up.length > 0 && table(columns, found.runners_up),
        prospects.length > 0 && prospectTable(prospects),
      );
      const unpaid = found.payments.some((row) => row.paid <= 0);
      const also = unpaid && note("Also listed are those who might have bought, or who had a full refund.");
      fill(payments, also, paymentTable(place.market, found.payments, "Paid", restsOnValues(found.decision)));
      pager.show(found.next);
    },
  };
  return view;
}
