// What is on sale.

import { Pager } from "./pager.js";
import { address, button, card, count, empty, feed, fill, h, heading, id, isHeld, named } from "./parts.js";
import { money, note, plural, progress, remember, table, tag, warning } from "./parts.js";
import { searchBox } from "./search.js";
import { ask, inWords, own } from "./server.js";

const DOWNLOAD_MS = 300_000;
// A minus is for falling order.
const ORDERS = {
  title: "Title, A to Z",
  "-title": "Title, Z to A",
  "-price": "Price, highest first",
  price: "Price, lowest first",
  "-list_price": "List price, highest first",
  list_price: "List price, lowest first",
};
const OPERATORS_ORDERS = {
  "-views": "Most views",
  views: "Fewest views",
  "-sales": "Most sales",
  sales: "Fewest sales",
};

export const tagList = (tags) => tags.map((text) => h("span", { class: "chip" }, id(text)));

function listingTable(market, listings) {
  const hasSales = "sales" in listings[0];
  const columns = [
    ["Listing", (row) => [named(market, row), row.manual && tag("set by hand")]],
    listings.some((row) => row.tags.length) && ["Tags", (row) => tagList(row.tags), "extra"],
    ["List price", (row) => money(row.list_price), "number extra"],
    ["Price", (row) => money(row.price), "number"],
    hasSales && ["Views", (row) => count(row.views), "number extra"],
    hasSales && ["Sales", (row) => count(row.sales), "number extra"],
  ];
  return table(columns, listings);
}

function save(file, name) {
  const href = URL.createObjectURL(file);
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export function catalogue({ market, find, sort, role, mayAct, reload }) {
  const [results, summary, problem] = [feed(), h("div"), h("div", { role: "alert" })];
  const pager = new Pager(results, reload);
  const box = searchBox(find, pager, reload);
  const orders = Object.entries({ ...ORDERS, ...(role === "operator" && OPERATORS_ORDERS) });
  const options = orders.map(([value, text]) => h("option", { value, selected: value === sort }, text));
  const order = h("select", {}, options);
  order.addEventListener("change", () => {
    remember({ sort: order.value });
    pager.restart();
    reload();
  });
  const query = () => ({
    find: box.value.toWellFormed(),
    sort: order.value.replace("-", ""),
    descending: order.value.startsWith("-"),
  });

  const download = button("Download as CSV", async () => {
    if (download.ariaDisabled === "true") return;
    download.ariaDisabled = true;
    try {
      const file = await ask(own(market, "catalogue.csv"), query(), { asFile: true, timeoutMs: DOWNLOAD_MS });
      save(file, `catalogue-${market}.csv`);
      fill(problem);
    } catch (error) {
      fill(problem, warning(inWords(error)));
    }
    download.ariaDisabled = false;
  });
  const review = h(
    "a",
    { class: "button primary", href: address({ market, view: "review" }) },
    "Review all prices",
  );
  const controls = h(
    "form",
    { role: "search", class: "controls", submit: (event) => event.preventDefault() },
    h("label", {}, "Find by any part of a title, an id or a tag", box),
    h("label", {}, "Sort by", order),
    h("div", { class: "buttons" }, download, mayAct && review),
  );

  return {
    title: "Catalogue",
    nodes: [heading("Catalogue"), card(null, controls, problem, summary, results, pager.node)],
    load: () => ask(own(market, "catalogue"), { ...query(), cursor: pager.cursor }),
    show(page, routine) {
      const counted = role === "operator" && " A buyer's views at one price count once.";
      fill(
        summary,
        page.on_sale > 0 && note(`${plural(page.on_sale, "listing")} on sale.`, counted),
        progress(page.covered),
      );
      review.hidden = !page.on_sale;
      if (routine && isHeld(results)) return;
      const none = page.on_sale
        ? empty(
            box.value
              ? ["No listing on sale has “", id(box.value), "” in it."]
              : "There is nothing on this page.",
          )
        : empty(
            "No listing is on sale. Datasets that were priced on their buyers' values are under Datasets.",
          );
      const offSale = page.off_sale.map((row, at) => [at > 0 && ", ", named(market, row)]);
      fill(
        results,
        page.listings.length ? listingTable(market, page.listings) : page.covered === 1 && none,
        offSale.length > 0 && note("No longer listed: ", offSale),
      );
      pager.show(page.next);
    },
  };
}
