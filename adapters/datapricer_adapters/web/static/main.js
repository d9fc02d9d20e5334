// Signing in, the address bar, and keeping the view up to date.
//
// A view has a `title` and `nodes`. If it has data, it has `load` and `show` too, and is `settled` once that
// can no longer change. It is loaded again each second, as a `routine`. That costs the same however fast
// prices arrive, and is also how a lost connection is found and recovered.

import { buyers } from "./buyers.js";
import { catalogue } from "./catalogue.js";
import { discard } from "./charts.js";
import { datasets } from "./datasets.js";
import { overview } from "./overview.js";
import { address, asked, card, fill, h, hasFrozen, heading, id, note, remember, sentence } from "./parts.js";
import { review } from "./review.js";
import { Outage, Refusal, ask, hasToken, setToken } from "./server.js";
import { forgetDrafts, trial } from "./trial.js";
import { Waiting } from "./waiting.js";

const [EVERY_MS, SLOW_MS] = [1000, 2500];
const VIEWS = {
  overview: ["Overview", overview],
  catalogue: ["Catalogue", catalogue],
  datasets: ["Datasets", datasets],
  buyers: ["Buyers", buyers],
  try: ["Try a dataset", trial],
  review: [null, review], // the catalogue leads to it
};

const $ = (name) => document.getElementById(name);
const problem = h("div", { role: "alert" });
let session, view, timer, answered;
let [turn, paused, slow, navigated, signingIn] = [0, false, false, false, false];

function present(next) {
  view = next;
  discard($("page"));
  problem.replaceChildren();
  $("page").replaceChildren(view.nodes[0], problem, ...view.nodes.slice(1).filter(Boolean));
  document.title = `${view.title} · datapricer`;
  if (navigated) $("page").querySelector("h1").focus();
}

function signOut(reason) {
  [session, answered, paused, slow] = [undefined, undefined, false, false];
  turn++;
  setToken("");
  forgetDrafts();
  $("chooser").hidden = $("controls").hidden = true;
  for (const name of ["views", "notices", "trouble", "status", "market"]) $(name).replaceChildren();
  const box = h("input", { type: "password", autocomplete: "current-password", required: true });
  const submit = (event) => {
    event.preventDefault();
    navigated = signingIn = true;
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
  const { role, markets } = session;
  const mayAct = role === "operator" && !session.read_only;
  const all = Object.keys(VIEWS).filter((name) => mayAct || name !== "review");
  const views = role === "operator" ? all : ["datasets", "catalogue"];
  const wanted = asked();
  const market = wanted.market || (markets.includes("default") ? "default" : markets[0]);
  if (!views.includes(wanted.view)) Object.assign(wanted, { view: views[0], id: undefined });
  return { ...wanted, market, views, role, mayAct, reload };
}

const forgetPlace = () => history.replaceState(null, "", location.pathname);

/** Whenever the figures may not be the latest, it says why, and from when they are. */
function showStatus() {
  const since = answered ? ` What you see is from ${answered.toLocaleTimeString()}.` : "";
  const text =
    (paused && `Updates are paused.${since}`) ||
    (slow && `The server is slow to answer.${since}`) ||
    (hasFrozen() && "Some figures stand still while you have text selected, or a link in focus.");
  if ((text || "") !== $("status").textContent) $("status").replaceChildren(text ? h("p", {}, text) : "");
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
      {
        href: address({ market, view: each }),
        "aria-current": each === (name === "review" ? "catalogue" : name) && "page",
      },
      VIEWS[each][0],
    );
  fill($("views"), market && views.filter((each) => VIEWS[each][0]).map(tab));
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
    remember({ market: here.market, view: here.view, id: here.id });
    return present(VIEWS[here.view][1](here));
  }
  const waiting = new Waiting(here);
  present({ title: "No markets yet", nodes: [heading("No markets yet"), waiting.node], waiting });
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
  const doubt = setTimeout(() => {
    slow ||= own === turn && !$("trouble").firstChild;
    showStatus();
  }, SLOW_MS);
  try {
    if (!session || routine) {
      const [first, fresh] = [!session, await ask("console/session")];
      if (own !== turn) return;
      session = fresh;
      if (signingIn && !session.markets.includes(asked().market)) forgetPlace(); // it was another token's
      signingIn = false;
      if (first || (view.waiting && session.markets.length)) route();
      else frame();
      view.waiting?.show(session.rejections);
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
  } finally {
    clearTimeout(doubt);
  }
  if (own !== turn) return;
  slow = false;
  showStatus();
  later(Math.max(EVERY_MS, 3 * (performance.now() - start)));
}

function later(ms) {
  const resting = () => document.hidden || (paused && !$("trouble").firstChild);
  const go = () => (resting() ? later(EVERY_MS) : reload({ routine: true }));
  timer = setTimeout(go, Math.min(ms, 10 * EVERY_MS));
}

function arrive() {
  if (location.hash.startsWith("#token=")) {
    const token = location.hash.slice("#token=".length);
    forgetPlace(); // out of sight, and out of the tab's history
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
  const { view: name } = place();
  location.hash = address({ market: $("market").value, view: name === "review" ? "catalogue" : name });
});
$("sign-out").addEventListener("click", () => {
  forgetPlace();
  signOut();
});
$("pause").addEventListener("click", () => {
  paused = !paused;
  frame();
  showStatus();
});
arrive();
