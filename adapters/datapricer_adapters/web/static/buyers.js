// The list of buyers, and one buyer's statement.

import { Pager } from "./pager.js";
import { about, card, count, fill, h, heading, id, link, money, named, note } from "./parts.js";
import { progress, table, tag, tile } from "./parts.js";
import { search } from "./search.js";
import { ask, own } from "./server.js";

const OPENINGS = { buyer: "Registered", period: "New period", renew: "Renewal" };
const SINCE = { buyer: "Since registering", period: "Since the period began", renew: "Since the renewal" };

const inactive = (buyer) => !buyer.active && tag("inactive");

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
        ["Next budget", (row) => limit(row.budget), "number extra"],
        ["Left", (row) => [limit(row.residual), gauge(row)], "number"],
        found.some((row) => row.held > 0) && ["Held", (row) => about(row.held), "number extra"],
        ["Spent in all periods", (row) => money(row.spent), "number extra"],
      ],
      found,
    );
  return search(place, { title: "Buyers", noun: "buyer", rows });
}

const signed = (amount) => (amount > 0 ? `+${money(amount)}` : money(amount));
const unsigned = (amount) => money(String(amount).replace("-", ""));

function sumTable({ opening, top_ups: topUps, purchases, refunds, lapsed, balance }) {
  const sum = (name, { count: number, amount }) => [`${name} (${count(number)})`, signed(amount)];
  const rows = [
    ["Budget at its start", limit(opening.amount)],
    sum("Top-ups", topUps),
    sum("Purchases", purchases),
    sum("Refunds", refunds),
    [h("b", {}, balance < 0 ? "Balance, a debt" : "Balance"), h("b", {}, limit(balance))],
  ];
  const columns = [
    [SINCE[opening.type], ([name]) => name],
    ["Amount", ([, amount]) => amount, "number"],
  ];
  return [
    table(columns, rows),
    lapsed.count > 0 &&
      note(
        `A further ${money(lapsed.amount)} was refunded for purchases of earlier periods. That gave no money back.`,
      ),
  ];
}

/** A time in ISO 8601 is cut to its day. Any other is shown as it was sent. */
function dayOf(time) {
  const [day] = time.match(/^\d{4}-\d\d-\d\d(?=$|[T ])/) ?? [];
  return day ? h("time", { title: time }, day) : id(time);
}

function lineTable(market, lines, titles) {
  const what = (line) => {
    if (line.type in OPENINGS)
      return [h("b", {}, OPENINGS[line.type]), `, with a budget of ${limit(line.amount)}`];
    if (line.type === "buyer_update") return `Budget set to ${limit(line.amount)}, from the next period on`;
    if (line.type === "top_up") return "Top-up";
    if (line.type === "refund") return ["Refund of ", id(line.subject), line.lapsed && tag("no money back")];
    const dataset = line.subject ?? line.id;
    return [
      "Purchase of ",
      named(market, { dataset, title: titles.get(dataset) }),
      !line.subject && tag("assumed"),
    ];
  };
  const amount = (line) => {
    if (line.type in OPENINGS || line.type === "buyer_update") return null;
    return line.lapsed ? h("s", {}, signed(line.amount)) : signed(line.amount);
  };
  const columns = [
    ["What", what],
    ["Event", (line) => id(line.id), "extra"],
    lines.some((line) => line.time != null) && [
      "Time",
      (line) => line.time != null && dayOf(line.time),
      "extra",
    ],
    ["Amount", amount, "number"],
    ["Balance", (line) => limit(line.balance), "number extra"],
  ];
  return table(columns, lines, "There is nothing on this page.");
}

function holdTable(market, holds) {
  const columns = [
    ["Dataset", (row) => link(market, "datasets", row.dataset)],
    ["Held", (row) => about(row.amount), "number"],
  ];
  return table(columns, holds, "Nothing is held.");
}

/** The statement's figures go before the account's own, which may be a moment older or newer. */
function tiles(account, period) {
  const balance = period ? period.balance : account.residual;
  const left = balance < 0 ? 0 : balance;
  const next = period && String(period.opening.amount) !== String(account.budget);
  return [
    period
      ? tile(
          "Budget",
          limit(period.opening.amount),
          "for this period",
          next && `; ${limit(account.budget)} for the next`,
        )
      : tile("Budget", limit(account.budget), "for the next period"),
    tile("Left", limit(left), "in this period", inactive(account)),
    balance < 0 && tile("Debt", unsigned(balance), "bought beyond the budget; a top-up pays it off first"),
    tile("Held", about(account.held), "for expected purchases"),
    tile("Spent", money(account.spent), "in all periods, less refunds"),
  ];
}

function buyer({ market, id: name, reload }) {
  const [figures, sums, lines, holds] = [h("dl", { class: "tiles" }), h("div"), h("div"), h("div")];
  const older = { back: "Newer", forward: "Older" };
  const [linePager, holdPager] = [
    new Pager(lines, reload, older),
    new Pager(holds, reload, { ...older, name: "holds" }),
  ];
  const meaning = note("Money set aside for purchases that are expected. It is not yet off the balance.");
  const cards = h(
    "div",
    { class: "cards aside", hidden: true },
    h("div", { class: "stack" }, card("This period", sums), card("Holds", meaning, holds, holdPager.node)),
    card("Statement", lines, linePager.node),
  );
  return {
    title: name,
    nodes: [heading(h("small", {}, "Buyer"), id(name)), figures, cards],
    load: () => ask(own(market, "buyers/-"), { id: name, cursor: linePager.cursor, holds: holdPager.cursor }),
    show(found) {
      const period = found.covered === 1 && found.period;
      cards.hidden = false;
      fill(figures, tiles(found.buyer, period));
      fill(sums, period ? sumTable(period) : progress(found.covered));
      fill(lines, period ? lineTable(market, found.lines, new Map(found.titles)) : progress(found.covered));
      fill(holds, holdTable(market, found.holds));
      linePager.show(period ? found.next : null);
      holdPager.show(found.next_holds);
    },
  };
}
