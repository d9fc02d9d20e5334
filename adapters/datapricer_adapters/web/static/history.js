// A dataset's prices over time, and for a listing what came of each.

import { Chart, asDate, line } from "./charts.js";
import { card, count, fill, h, id, money, note, percent, table } from "./parts.js";
import { REASONS, price } from "./prices.js";

const ROWS = 10;

export function interestTable(interest) {
  const columns = [
    ["Price", (row) => money(row.price)],
    ["Views", (row) => count(row.views), "number"],
    ["Sales", (row) => count(row.sales), "number"],
    ["Share who bought", (row) => row.views > 0 && percent(row.sales / row.views), "number extra"],
    interest.some((row) => row.unable) && ["Could not pay", (row) => count(row.unable), "number extra"],
  ];
  return table(
    columns,
    interest.toSorted((one, other) => one.price - other.price),
  );
}

export class History {
  #chart = new Chart("Its price over time");
  #list = h("div");
  node = card("Its prices", this.#chart.node, this.#list);

  show({ prices, times_s: times, now_s: now, listing }) {
    this.node.hidden = this.#chart.node.hidden = prices.length < 2 && !listing;
    const dated = !times.includes(null) && (prices.length > 1 || now > times[0]);
    this.#chart.node.hidden ||= prices.length < 2 && !dated;
    // A price with no time has the market's, which may be earlier than that of a change made here.
    const rows = prices.map((answer, at) => ({ ...answer, seconds: Math.max(...times.slice(0, at + 1)) }));
    const columns = [
      ["Reason", (row) => REASONS[row.reason] ?? `set by ${row.policy}`],
      dated
        ? ["From", (row) => asDate(row.seconds).slice(0, 10), "extra"]
        : ["Event", (row) => id(row.id), "extra"],
      ["Price", price, "number"],
    ];
    const more = rows.length > ROWS && note(`These are the latest ${ROWS}.`);
    fill(this.#list, table(columns, rows.slice(-ROWS).reverse()), more);
    this.#draw(rows, dated, now, listing);
  }

  /** Each price is a level stretch up to the next, and a delisting leaves a gap. */
  #draw(rows, dated, now, listing) {
    const starts = rows.map((row, at) => (dated ? row.seconds : at));
    const span = starts.at(-1) - starts[0];
    const end = dated ? Math.max(now, starts.at(-1) + Math.max(span / 20, 60)) : rows.length;
    const places = starts.flatMap((start, at) => [start, starts[at + 1] ?? end]);
    const x = dated ? places.map(asDate) : places;
    const y = rows.flatMap((row) => Array(2).fill(row.price == null ? null : Number(row.price)));
    const traces = [line("Price", x, y, "first")];
    if (listing) {
      const listed = Array(2).fill(Number(listing.list_price));
      traces.push(line("List price now", [x[0], x.at(-1)], listed, "second", { dashed: true }));
    }
    this.#chart.draw(traces, dated ? "" : "Changes of price", { dated, counted: !dated });
  }
}
