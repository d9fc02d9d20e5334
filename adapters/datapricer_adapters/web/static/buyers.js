// The list of buyers, and one buyer.

import {
  Pager,
  about,
  card,
  count,
  fill,
  h,
  heading,
  id,
  link,
  money,
  note,
  progress,
  table,
  tile,
} from "./parts.js";
import { search } from "./search.js";
import { ask, own } from "./server.js";

const inactive = (buyer) => !buyer.active && h("span", { class: "tag" }, "inactive");

const limit = (amount) => (amount == null ? "unlimited" : money(amount));

function gauge({ residual, budget }) {
  if (residual == null || budget == null) return null;
  const share = residual > 0 ? Math.min(residual / budget, 1) : 0;
  return h("meter", { value: share.toFixed(2), "aria-label": "Share of the budget that is left" });
}

export function buyers(place) {
  if (place.id) return buyer(place);
  const rows = (found) =>
    table(
      [
        ["Buyer", (row) => [link(place.market, "buyers", row.id), inactive(row)]],
        ["Budget for a period", (row) => limit(row.budget), "number extra"],
        ["Left", (row) => [limit(row.residual), gauge(row)], "number"],
        found.some((row) => row.held > 0) && ["Held", (row) => about(row.held), "number extra"],
        ["Spent in all periods", (row) => money(row.spent), "number extra"],
      ],
      found,
    );
  return search(place, { title: "Buyers", noun: "buyer", rows });
}

/** Only those columns that say something. */
const when = (rows) => [
  rows.some((row) => row.time !== null) && ["Time", (row) => id(row.time ?? ""), "extra"],
  rows.some((row) => row.period > 1) && ["Period", (row) => count(row.period), "number extra"],
];

function chargeTable(market, { charges, covered }) {
  const what = ({ type, id: own, subject }) =>
    ({
      dataset: () => link(market, "datasets", own),
      purchase: () => link(market, "datasets", subject),
      refund: () => ["Refund of ", id(subject)],
    })[type]();
  const columns = [
    ["Dataset", what],
    charges.some((row) => row.subject) && [
      "Report",
      (row) => (row.subject ? id(row.id) : "assumed"),
      "extra",
    ],
    ...when(charges),
    ["Paid", (row) => money(row.amount), "number"],
  ];
  return progress(covered) || table(columns, charges, "This buyer has bought nothing yet.");
}

function topUpTable({ top_ups, more_top_ups }) {
  const columns = [
    ["Top-up", (row) => id(row.id)],
    ...when(top_ups),
    ["Added", (row) => money(row.amount), "number"],
  ];
  return [table(columns, top_ups), more_top_ups && note(`These are the newest ${top_ups.length}.`)];
}

function holdTable(market, { holds, more_holds }) {
  const columns = [
    ["Dataset", (row) => link(market, "datasets", row.dataset)],
    ["Held", (row) => about(row.amount), "number"],
  ];
  return [
    table(columns, holds, "Nothing is held."),
    more_holds && note(`These are the newest ${holds.length}.`),
  ];
}

function buyer({ market, id: name, reload }) {
  const [figures, charges, holds] = [h("dl", { class: "tiles" }), h("div"), h("div")];
  const pager = new Pager(reload, "Newer", "Older");
  const meaning = note("Money set aside for purchases that are expected, and not yet reported.");
  const cards = h("div", { class: "cards", hidden: true });
  const topUps = h("div");
  const topUpCard = card("Top-ups", topUps);
  cards.append(card("Purchases", charges, pager.node), card("Holds", meaning, holds), topUpCard);
  return {
    title: name,
    nodes: [heading(h("small", {}, "Buyer"), id(name)), figures, cards],
    load: () => ask(own(market, "buyers/-"), { id: name, cursor: pager.cursor }),
    show(found) {
      const { budget, residual, held, spent } = found.buyer;
      cards.hidden = false;
      fill(
        figures,
        tile("Budget", limit(budget), "at the start of the next period", inactive(found.buyer)),
        tile("Left", limit(residual), "in this period", gauge(found.buyer)),
        tile("Held", about(held), "for expected purchases"),
        tile("Spent", money(spent), "in all periods, less refunds"),
      );
      fill(charges, chargeTable(market, found));
      fill(holds, holdTable(market, found));
      topUpCard.hidden = found.covered < 1 || found.top_ups.length === 0;
      fill(topUps, topUpTable(found));
      pager.show(found.covered < 1 ? null : found.next);
    },
  };
}
