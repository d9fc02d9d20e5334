// A market at a glance.

import { Chart, asDate, line } from "./charts.js";
import { about, card, count, empty, feed, fill, h, heading, id, isHeld, money, note } from "./parts.js";
import { plural, progress, sentence, tile, warning } from "./parts.js";
import { priceTable } from "./prices.js";
import { ask, own } from "./server.js";
import { Waiting, rejectionTable } from "./waiting.js";

const ACROSS = { datasets: "Datasets priced", purchases: "Purchases", dates: "" };
const FEW_POINTS = 100; // the server thins out only more than these
const share = new Intl.NumberFormat("en-US", {
  style: "percent",
  signDisplay: "exceptZero",
  minimumFractionDigits: 1,
}).format;

function gain({ uplift, holdout, policy }) {
  const name = "Gain on list prices";
  if (!uplift || uplift.priced + uplift.held_out === 0) {
    if (policy !== "demand")
      return tile(name, "Not measured", "That takes the policy demand, with a holdout.");
    if (holdout > 0) return tile(name, "Not measured", "It starts with the next review of the prices.");
    const setting = h("code", {}, '{"type": "settings", "id": "measure", "holdout": 0.2}');
    return tile(
      name,
      "Not measured",
      "To keep a fifth of the listings at list price for comparison, send ",
      setting,
    );
  }
  const sides = `${plural(uplift.priced, "priced listing")} against ${count(uplift.held_out)} held out`;
  if (uplift.estimate == null)
    return tile(name, "Too early to say", `Too little has sold to compare ${sides}.`);
  return tile(
    name,
    share(uplift.estimate),
    h("strong", {}, `90% interval from ${share(uplift.low)} to ${share(uplift.high)}`),
    `, from ${sides}.`,
    uplift.low <= 0 && uplift.high >= 0 && " That does not yet tell a gain from a loss.",
    " Money that only moved between listings counts in it too.",
  );
}

function budgetTile({ buyers, out_of_budget: out, left, inactive }, totals) {
  const others = [
    totals.unlimited_buyers > 0 && `${count(totals.unlimited_buyers)} unlimited`,
    inactive > 0 && `${count(inactive)} inactive`,
  ].filter(Boolean);
  const without = others.length > 0 && `; leaving out ${others.join(" and ")}`;
  return tile("Budgets left", money(left), `${count(out)} of ${plural(buyers, "buyer")} ran out`, without);
}

function tiles({ totals, budgets, expected, assumed }, reported) {
  const refunds = totals.refunds > 0 && `, less ${plural(totals.refunds, "refund")}`;
  const mixed = assumed > 0 && `including ${money(assumed)} from assumed sales`;
  const real = [`from ${plural(totals.purchases, "purchase")}`, refunds];
  const source = reported ? mixed || real : "if all willing buyers buy";
  const awaited =
    totals.held > 0 ? [about(totals.held), " of it is still awaited"] : "none of it is still awaited";
  const period = `now in period ${totals.period}, with ${totals.policy}`;
  return [
    tile("Revenue", money(totals.revenue), source),
    // Nothing is expected of a listing, so its sales would pass for a surplus.
    reported && !totals.listings && tile("Expected revenue", about(expected), mixed || awaited),
    totals.listings > 0 && tile("Listings", count(totals.listings), "on sale"),
    hasBudgets(totals) && budgetTile(budgets, totals),
    tile("Datasets priced", count(totals.datasets), period),
  ];
}

const hasBudgets = (totals) => totals.buyers > totals.unlimited_buyers;

class Charts {
  #revenue = new Chart("Revenue over time");
  #budgets = new Chart("The active buyers' budgets, running down");
  #beliefs = new Chart("What the engine believed over time");
  #lesson = h("div");
  #budgetCard = card("Budgets left", this.#budgets.node);
  #learned = card("What the engine has learned", this.#lesson, this.#beliefs.node);
  node = h("div", { class: "cards" }, card("Revenue", this.#revenue.node), this.#budgetCard, this.#learned);

  show({ trend, totals, assumed, learned }, reported) {
    const blind =
      totals.sales === "assumed" && "It learns only from reported sales, and here they are assumed.";
    fill(
      this.#lesson,
      [...learned, blind].map((text) => text && h("p", {}, text)),
    );
    this.node.hidden = !totals.datasets;
    this.#learned.hidden = !learned.length;
    this.#budgetCard.hidden = !hasBudgets(totals);
    this.#beliefs.node.hidden = !totals.beliefs?.datasets;
    if (!totals.datasets) return;

    const dated = trend.across === "dates";
    const placed = (places) => (dated ? places.map(asDate) : places);
    const [x, across, options] = [placed(trend.x), ACROSS[trend.across], { dated, counted: !dated }];
    const stepped = dated && x.length < FEW_POINTS; // then nothing has moved on the days between them
    const revenueName = reported && !assumed && !totals.listings ? "Real" : "Revenue";
    const revenue = [line(revenueName, x, trend.revenue, "first", { stepped })];
    const left = trend.budgets;
    const budgets = [
      line("Left to active buyers", placed(left.x), left.y, "first", { filled: true, stepped }),
    ];
    if (reported && !totals.listings) {
      revenue.push(line("Expected", x, trend.expected, "second", { dashed: true, stepped }));
      budgets.push(line("Held for sales", x, trend.held, "second", { dashed: true, stepped }));
    }
    const beliefs = [
      line("Too high by", x, trend.bias, "first"),
      line("Buyers who look", x, trend.looking, "third"),
    ];
    this.#revenue.draw(revenue, across, options);
    if (hasBudgets(totals)) this.#budgets.draw(budgets, across, options);
    this.#beliefs.draw(beliefs, across, { ...options, shares: true });
  }
}

export function overview(place) {
  const { market } = place;
  const [uplift, figures] = [h("dl", { class: "tiles gain" }), h("dl", { class: "tiles" })];
  const [status, prices, rejections] = [h("div"), feed(), h("div")];
  const [charts, waiting] = [new Charts(), new Waiting(place)];
  const scope = note("Only those of this server. Each other process knows its own.");
  const lists = h(
    "div",
    { class: "cards" },
    card("Latest prices", prices),
    card("Recent rejections", rejections, scope),
  );
  const all = h("div", { hidden: true }, uplift, figures, status, charts.node, lists);
  const none = h("div");

  return {
    title: "Overview",
    nodes: [heading("Overview"), all, none],
    load: () => ask(own(market, "glance")),
    show(glance) {
      const { totals, warnings } = glance;
      all.hidden = !totals.events;
      if (!totals.events) {
        if (!none.firstChild)
          none.append(warning(id(`Market '${market}' has accepted no event.`)), waiting.node);
        return waiting.show(glance.rejections);
      }
      none.replaceChildren();
      const reported = totals.sales === "reported" || totals.purchases > 0 || totals.expected_revenue > 0;
      fill(uplift, (totals.listings > 0 || totals.uplift != null) && gain(totals));
      fill(figures, tiles(glance, reported));
      fill(
        status,
        warnings.map((text) => warning(sentence(text))),
        progress(glance.covered),
      );
      if (!isHeld(prices)) {
        const nothing = "No dataset has been priced yet. Prices appear here as they are set.";
        fill(
          prices,
          glance.prices.length ? priceTable(market, glance.prices, new Map(glance.titles)) : empty(nothing),
        );
      }
      fill(rejections, rejectionTable(glance.rejections));
      charts.show(glance, reported);
    },
  };
}
