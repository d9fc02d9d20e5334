// A list with a search by the start of an id, for datasets and for buyers.

import { Pager } from "./pager.js";
import { address, card, empty, feed, fill, h, heading, id, input, isHeld, remember } from "./parts.js";
import { api, ask } from "./server.js";

const ROWS = 25;

/** An id may really end in a space, or have its accents either way. So what was typed is tried first. */
function spellings(typed) {
  const text = typed.toWellFormed();
  return new Set([text, text.trim(), text.trim().normalize("NFC"), text.trim().normalize("NFD")]);
}

export function searchBox(find, pager, reload) {
  const box = input({ type: "search", value: find, maxlength: 1000 });
  box.addEventListener("input", () => {
    remember({ find: box.value });
    pager.restart();
    reload();
  });
  return box;
}

export function search({ market, view, find, reload }, { title, noun, query, rows }) {
  const results = query?.order ? feed() : h("div");
  const pager = new Pager(results, reload);
  const box = searchBox(find, pager, reload);
  let spelling; // that the latest search ended on

  async function load() {
    const { cursor } = pager;
    let page;
    for (const prefix of spellings(box.value)) {
      page = await ask(api(market, view), { ...query, limit: ROWS, cursor, prefix: prefix || null });
      spelling = prefix;
      if (page[view].length) break;
    }
    return page;
  }

  async function openMatch(event) {
    event.preventDefault();
    const found = (await load().catch(() => ({})))[view] ?? [];
    if (box.isConnected && (found.length === 1 || found[0]?.id === spelling)) {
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
