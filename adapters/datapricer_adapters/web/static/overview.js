// A market at a glance.

import { Chart, line } from "./charts.js";
import { about, card, count, empty, feed, fill, h, heading, id, isHeld, money, note } from "./parts.js";
import { percent, plural, progress, sentence, table, tile } from "./parts.js";
import { priceTable } from "./prices.js";
import { ask, own } from "./server.js";

const ACROSS = "Datasets priced";

function tiles({ totals, expected, assumed }, reported) {
  const refunds = totals.refunds > 0 && `, less ${plural(totals.refunds, "refund")}`;
  const mixed = assumed > 0 && `including ${money(assumed)} from assumed sales`;
  const real = [`from ${plural(totals.purchases, "purchase")}`, refunds];
  const source = reported ? mixed || real : "if all willing buyers buy";
  const awaited = totals.held > 0 && `, and ${percent(totals.held / expected)} is awaited`;
  const share = expected > 0 && [`${percent(totals.revenue / expected)} has come in`, awaited];
  const out = `${count(totals.buyers_out_of_budget)} of ${plural(totals.buyers, "buyer")} ran out`;
  const unlimited = totals.unlimited_buyers > 0 && `; ${count(totals.unlimited_buyers)} unlimited`;
  return [
    tile("Revenue", money(totals.revenue), source),
    // Nothing is expected of a listing, so its sales would pass for a surplus.
    reported && !totals.listings && tile("Expected revenue", about(expected), mixed || share),
    totals.listings > 0 && tile("Listings", count(totals.listings), "on sale"),
    tile("Budgets left", money(totals.residual), [out, unlimited]),
    tile("Datasets priced", count(totals.datasets), `now in period ${totals.period}, with ${totals.policy}`),
  ];
}

function ago(seconds) {
  const [unit, size] =
    [
      ["days", 86400],
      ["h", 3600],
      ["min", 60],
    ].find(([, size]) => seconds >= 2 * size) ?? [];
  return unit ? `${Math.floor(seconds / size)} ${unit} ago` : "just now";
}

const rejectionTable = (rejections) =>
  table(
    [
      ["Event and cause", (row) => [row.id == null ? "(no id)" : id(row.id), note(id(row.message))]],
      ["When", (row) => ago(row.age_s), "number"],
    ],
    rejections,
    "This server has rejected no event since it started.",
  );

export function overview({ market }) {
  const [figures, status, prices, rejections] = [h("dl", { class: "tiles" }), h("div"), feed(), h("div")];
  const revenue = new Chart("Revenue, as datasets were priced");
  const budgets = new Chart("The buyers' budgets, running down");
  const beliefs = new Chart("What the engine believed, as datasets were priced");
  const lesson = h("div");
  const learned = card("What the engine has learned", lesson, beliefs.node);
  const charts = h("div", { class: "cards", hidden: true });
  charts.append(card("Revenue", revenue.node), card("Budgets left", budgets.node), learned);
  const scope = note("Only those of this server. Each other process knows its own.");
  const lists = h("div", { class: "cards", hidden: true });
  lists.append(card("Latest prices", prices), card("Recent rejections", rejections, scope));

  function draw({ trend, totals, assumed }, reported) {
    const x = trend.datasets;
    const expected = reported ? [line("Expected", x, trend.expected, "second", { dashed: true })] : [];
    const held = reported ? [line("Held for sales", x, trend.held, "second", { dashed: true })] : [];
    const options = { counted: true };
    revenue.draw(
      [line(reported && !assumed ? "Real" : "Revenue", x, trend.revenue, "first"), ...expected],
      ACROSS,
      options,
    );
    budgets.draw(
      [line("All buyers", x, trend.residual, "first", { filled: true }), ...held],
      ACROSS,
      options,
    );
    beliefs.node.hidden = !totals.beliefs?.datasets;
    const lines = [
      line("Too high by", x, trend.bias, "first"),
      line("Buyers who look", x, trend.looking, "third"),
    ];
    beliefs.draw(lines, ACROSS, { ...options, shares: true });
  }

  return {
    title: "Overview",
    nodes: [heading("Overview"), figures, status, charts, lists],
    load: () => ask(own(market, "glance")),
    show(glance) {
      const { totals, learned: findings, warnings } = glance;
      const reported = totals.sales === "reported" || totals.purchases > 0 || totals.expected_revenue > 0;
      fill(figures, tiles(glance, reported));
      const warned = warnings.map((warning) => h("p", { class: "warning" }, sentence(warning)));
      fill(status, ...warned, progress(glance.covered));
      const blind =
        totals.sales === "assumed" && "It learns only from reported sales, and here they are assumed.";
      fill(lesson, ...findings.map((finding) => h("p", {}, finding)), blind && h("p", {}, blind));
      if (!isHeld(prices)) {
        const none = "No dataset has been priced yet. Prices appear here as they are set.";
        fill(prices, glance.prices.length ? priceTable(market, glance.prices) : empty(none));
      }
      fill(rejections, rejectionTable(glance.rejections));
      [charts.hidden, learned.hidden, lists.hidden] = [!totals.datasets, !findings.length, false];
      if (totals.datasets) draw(glance, reported);
    },
  };
}
