// Signing in, the address bar, and keeping the view up to date.
//
// A view has a `title` and `nodes`. If it has data, it has `load` and `show` too, and is `settled` once that
// can no longer change. It is loaded again each second, as a `routine`. That costs the same however fast
// prices arrive, and is also how a lost connection is found and recovered.

import { buyers } from "./buyers.js";
import { discard } from "./charts.js";
import { datasets } from "./datasets.js";
import { overview } from "./overview.js";
import { address, card, empty, fill, h, heading, id, note, sentence } from "./parts.js";
import { Outage, Refusal, ask, hasToken, setToken } from "./server.js";
import { forgetDrafts, trial } from "./trial.js";

const EVERY_MS = 1000;
const VIEWS = {
  overview: ["Overview", overview],
  datasets: ["Datasets", datasets],
  buyers: ["Buyers", buyers],
  try: ["Try a dataset", trial],
};

const $ = (name) => document.getElementById(name);
const problem = h("div", { role: "alert" });
let session, view, timer, answered;
let [turn, paused, navigated] = [0, false, false];

function present(next) {
  view = next;
  discard($("page"));
  problem.replaceChildren();
  $("page").replaceChildren(view.nodes[0], problem, ...view.nodes.slice(1));
  document.title = `${view.title} · datapricer`;
  if (navigated) $("page").querySelector("h1").focus();
}

function signOut(reason) {
  [session, paused] = [undefined, false];
  turn++;
  setToken("");
  forgetDrafts();
  $("chooser").hidden = $("controls").hidden = true;
  for (const name of ["views", "notices", "trouble", "market"]) $(name).replaceChildren();
  const box = h("input", { type: "password", autocomplete: "current-password", required: true });
  const submit = (event) => {
    event.preventDefault();
    navigated = true;
    setToken(box.value.trim().split("#token=").at(-1));
    reload();
  };
  const help = note(
    "Open the link that the server printed when it started, or enter a token that you were given.",
  );
  const form = h(
    "form",
    { submit },
    help,
    h("label", {}, "Token", box),
    h("button", { class: "primary" }, "Sign in"),
  );
  present({ title: "Sign in", nodes: [heading("Sign in"), h("div", { class: "narrow" }, card(null, form))] });
  fill(problem, reason && h("p", { class: "warning narrow" }, reason));
  box.focus();
}

function place() {
  const asked = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const views = session.role === "operator" ? Object.keys(VIEWS) : ["datasets"];
  const market = asked.market || (session.markets.includes("default") ? "default" : session.markets[0]);
  if (!views.includes(asked.view)) Object.assign(asked, { view: views[0], id: undefined });
  return { ...asked, market, views, role: session.role, reload };
}

function frame() {
  const { market, view: name, views } = place();
  const markets = [...new Set([...session.markets, market])].filter(Boolean);
  if (markets.join() !== [...$("market").options].map((option) => option.value).join()) {
    $("market").replaceChildren(...markets.map((each) => h("option", { value: each }, each)));
  }
  if ($("market").value !== market) $("market").value = market;
  [$("chooser").hidden, $("controls").hidden] = [!market, false];
  const tab = (each) =>
    h(
      "a",
      { href: address({ market, view: each }), "aria-current": each === name && "page" },
      VIEWS[each][0],
    );
  fill($("views"), market && views.map(tab));
  const readOnly = session.read_only && `This server is read-only, because ${session.read_only}.`;
  fill(
    $("notices"),
    [session.notice, readOnly].filter(Boolean).map((text) => h("p", {}, text)),
  );
  $("pause").textContent = paused ? "Resume updates" : "Pause updates";
}

function route() {
  const here = place();
  frame();
  if (here.market) {
    const { market, view, id, find } = here;
    history.replaceState(history.state, "", address({ market, view, id, find }));
    return present(VIEWS[here.view][1](here));
  }
  const how =
    "A market appears here with its first event, whether that comes over HTTP, a broker or the library.";
  const routes = h("a", { href: "openapi.json" }, "The API's description");
  const nodes = [heading("No markets yet"), card(null, empty(how, " ", routes, " says how to send one."))];
  present({ title: "No markets yet", nodes, waiting: true });
}

function report(error) {
  if (error instanceof Refusal && error.status === 401) {
    return signOut("The server does not know this token. One that it made itself ends when it stops.");
  }
  if (error instanceof Outage) {
    const since = answered ? ` What you see is from ${answered.toLocaleTimeString()}.` : "";
    return fill(
      $("trouble"),
      h("p", {}, h("b", {}, "Connection lost. "), error.message, since, " Trying again…"),
    );
  }
  fill($("trouble"));
  fill(problem, h("p", { class: "warning" }, id(sentence(error.message))));
  if (!(error instanceof Refusal)) reportError(error);
}

/** Whatever was asked before is dropped, so a slow answer never replaces a newer one. */
async function reload({ routine } = {}) {
  const [own, start] = [++turn, performance.now()];
  clearTimeout(timer);
  if (!hasToken()) return;
  try {
    if (!session || routine) {
      const [first, fresh] = [!session, await ask("console/session")];
      if (own !== turn) return;
      session = fresh;
      if (first || (view.waiting && session.markets.length)) route();
      else frame();
    }
    if (view.load && !(routine && view.settled)) {
      const data = await view.load();
      if (own !== turn) return;
      view.show(data, routine);
    }
    answered = new Date();
    fill(problem);
    fill($("trouble"));
  } catch (error) {
    if (own === turn) report(error);
  }
  if (own === turn) later(Math.max(EVERY_MS, 3 * (performance.now() - start)));
}

function later(ms) {
  const resting = () => document.hidden || (paused && !$("trouble").firstChild);
  const go = () => (resting() ? later(EVERY_MS) : reload({ routine: true }));
  timer = setTimeout(go, Math.min(ms, 10 * EVERY_MS));
}

function arrive() {
  if (location.hash.startsWith("#token=")) {
    const token = location.hash.slice("#token=".length);
    history.replaceState(null, "", location.pathname); // out of sight, and out of the tab's history
    signOut();
    setToken(token.replace(/%[0-9a-f]{2}/gi, unescape));
    $("page").replaceChildren();
  } else if (!hasToken()) signOut();
  else if (session) route();
  reload();
}

addEventListener("hashchange", () => {
  navigated = document.activeElement !== $("market");
  arrive();
});
$("market").addEventListener("change", () => {
  location.hash = address({ market: $("market").value, view: place().view });
});
$("sign-out").addEventListener("click", () => signOut());
$("pause").addEventListener("click", () => {
  paused = !paused;
  frame();
});
arrive();
