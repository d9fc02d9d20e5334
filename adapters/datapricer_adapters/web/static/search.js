// A list with a search by the start of an id, for datasets and for buyers.

import { Pager, address, card, empty, feed, fill, h, heading, id, isHeld } from "./parts.js";
import { api, ask } from "./server.js";

const ROWS = 25;

export function search({ market, view, find, reload }, { title, noun, query, rows }) {
  const [results, pager] = [query?.order ? feed() : h("div"), new Pager(reload)];
  const box = h("input", { type: "search", value: find, autocomplete: "off", autocapitalize: "off" });
  const load = () => {
    const prefix = box.value.toWellFormed?.() ?? box.value;
    return ask(api(market, view), { ...query, limit: ROWS, cursor: pager.cursor, prefix: prefix || null });
  };
  box.spellcheck = false;
  box.addEventListener("input", () => {
    history.replaceState(null, "", address({ market, view, find: box.value })); // so that Back returns here
    pager.restart();
    reload();
  });

  async function openMatch(event) {
    event.preventDefault();
    const found = (await load().catch(() => ({})))[view] ?? [];
    if (box.isConnected && (found.length === 1 || found[0]?.id === box.value)) {
      location.hash = address({ market, view, id: found[0].id });
    }
  }

  const label = h("label", {}, `Find a ${noun} by the start of its id`, box);
  return {
    title,
    nodes: [
      heading(title),
      card(null, h("form", { role: "search", submit: openMatch }, label), results, pager.node),
    ],
    load,
    show(page, routine) {
      if (routine && isHeld(results)) return;
      const none = box.value
        ? empty(`No ${noun}'s id starts with “`, id(box.value), "”. Capitals count.")
        : empty(`This market has no ${noun} yet.`);
      fill(results, page[view].length ? rows(page[view]) : none);
      pager.show(page.next);
    },
  };
}
