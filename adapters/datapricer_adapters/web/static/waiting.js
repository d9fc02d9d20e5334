// What a server or a market shows before its first event, and the events that were rejected.

import { button, card, fill, h, id, note, table } from "./parts.js";
import { api, currentToken } from "./server.js";

const EVENTS = [
  { type: "settings", id: "start", sales: "reported" },
  { id: "tides", list_price: 100, meta: { title: "Tide tables" } },
];

function ago(seconds) {
  const [unit, size] =
    [
      ["days", 86400],
      ["h", 3600],
      ["min", 60],
    ].find(([, size]) => seconds >= 2 * size) ?? [];
  return unit ? `${Math.floor(seconds / size)} ${unit} ago` : "just now";
}

export const rejectionTable = (rejections) =>
  table(
    [
      ["Event and cause", (row) => [row.id == null ? "(no id)" : id(row.id), note(id(row.message))]],
      ["When", (row) => ago(row.age_s), "number"],
    ],
    rejections,
    "This server has rejected no event in this market since it started.",
  );

const quoted = (text) => `'${text.replaceAll("'", `'\\''`)}'`;

function command(market, token) {
  const url = new URL(api(market, "events"), location.href);
  const words = [
    quoted(url.href),
    `-H ${quoted(`Authorization: Bearer ${token}`)}`,
    `-d ${quoted(JSON.stringify(EVENTS))}`,
  ];
  return `curl ${words.join(" \\\n  ")}`;
}

function firstEvent(market) {
  const text = h("pre", {}, command(market, "TOKEN"));
  const outcome = h("span", { role: "status", class: "note" });
  async function copy() {
    try {
      await navigator.clipboard.writeText(command(market, currentToken()));
      outcome.textContent = "Copied, with your token in it.";
    } catch {
      getSelection().selectAllChildren(text); // browsers lend the clipboard only over HTTPS or on localhost
      outcome.textContent = "Copy the selected text, and put your token in place of TOKEN.";
    }
  }
  const routes = h("a", { href: "openapi.json" }, "The API's description");
  return [
    h("p", {}, "This command makes it a shop with one listing. ", routes, " has all other events."),
    text,
    h("div", { class: "buttons" }, button("Copy the command", copy), outcome),
  ];
}

export class Waiting {
  #rejections = h("div");
  #rejected = card("Rejected so far", this.#rejections);

  constructor({ market, mayAct }) {
    const how =
      "A market begins with its first event, whether that comes over HTTP, a broker or the library.";
    const begin = card("Send a first event", h("p", {}, how), mayAct && firstEvent(market ?? "default"));
    this.#rejected.hidden = true;
    this.node = h("div", { class: "stack" }, this.#rejected, begin);
  }

  show(rejections) {
    this.#rejected.hidden = !rejections.length;
    if (rejections.length)
      fill(this.#rejections, note("In market ", id(rejections[0].market)), rejectionTable(rejections));
  }
}
