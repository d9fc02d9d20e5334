// A review of the whole catalogue: every change that the policy would make, before any is applied.

import { Approval, failureOfSending, step } from "./acting.js";
import { Pager } from "./pager.js";
import { address, button, card, count, fill, h, heading, id, money, named, note } from "./parts.js";
import { plural, table, warning } from "./parts.js";
import { ask, inWords, own } from "./server.js";

const [ROWS, LONGEST_MS] = [25, 120_000];

const isChange = (proposal) => String(proposal.price) !== String(proposal.present);
const stake = (proposal, weight) => Math.abs(proposal.price - proposal.present) * proposal[weight];
const byStake = (one, other) =>
  stake(other, "sales") - stake(one, "sales") || stake(other, "views") - stake(one, "views");

/** By then another button or link may have taken the place of the one that was meant. */
function ignoreSecondClick(event) {
  if (event.detail < 2 || event.target.closest(".pager")) return;
  event.preventDefault();
  event.stopPropagation();
}

/** A table of rows that the page has in full. */
class Paged {
  #list = h("div");
  #pager = new Pager(this.#list, () => this.#draw(), { name: null });
  #rows = [];
  #columns = [];
  node = h("div", {}, this.#list, this.#pager.node);

  show(columns, rows) {
    if (columns !== this.#columns) this.#pager.restart();
    [this.#columns, this.#rows] = [columns, rows];
    this.#draw();
  }

  #draw() {
    const start = this.#pager.cursor ?? 0;
    const rows = this.#rows.slice(start, start + ROWS);
    this.#list.replaceChildren(rows.length ? table(this.#columns, rows) : "");
    this.#pager.show(start + ROWS < this.#rows.length ? start + ROWS : null);
  }
}

export function review({ market }) {
  const [words, problem, buttons] = [
    h("div", { role: "status" }),
    h("div", { role: "alert" }),
    h("div", { class: "buttons" }),
  ];
  const list = new Paged();
  const changeColumns = [
    ["Listing", (row) => named(market, row)],
    ["Now", (row) => money(row.present), "number extra"],
    ["New price", (row) => money(row.price), "number"],
    ["Change", step, "number extra"],
    ["Views", (row) => count(row.views), "number extra"],
    ["Sales", (row) => count(row.sales), "number extra"],
  ];
  const skippedColumns = [
    ["Not applied", (row) => [named(market, row), note(id(row.message))]],
    ["Was shown", (row) => money(row.price), "number"],
  ];
  const back = h(
    "a",
    { class: "button", href: address({ market, view: "catalogue" }) },
    "Back to the catalogue",
  );
  const say = (...text) => words.replaceChildren(h("p", {}, ...text));
  const offer = (...nodes) => buttons.replaceChildren(...nodes, back);

  /** Only of the `wanted` datasets, if those are given. */
  async function gather(wanted) {
    const [proposals, changes] = [[], []];
    let [cursor, byHand] = [null, 0];
    offer();
    fill(problem);
    list.show(changeColumns, changes);
    do {
      say("Working out the prices", cursor ? `: ${count(proposals.length)} so far.` : "…");
      const page = await ask(own(market, "review"), { cursor }, { timeoutMs: LONGEST_MS });
      if (!words.isConnected) return;
      const some = page.proposals.filter((proposal) => !wanted || wanted.has(proposal.dataset));
      proposals.push(...some);
      changes.push(...some.filter(isChange));
      [cursor, byHand] = [page.next, byHand + page.by_hand];
      list.show(changeColumns, changes);
    } while (cursor != null);
    list.show(changeColumns, changes.sort(byStake));
    propose(proposals, changes, wanted ? 0 : byHand);
  }

  function start(wanted) {
    gather(wanted).catch((error) => {
      fill(problem, warning(id(inWords(error))));
      offer(button("Try again", () => start(wanted)));
    });
  }

  function propose(proposals, changes, byHand) {
    const up = changes.filter((proposal) => Number(proposal.price) > Number(proposal.present)).length;
    const kept = proposals.length - changes.length;
    say(
      h(
        "b",
        {},
        changes.length
          ? `${plural(changes.length, "price")} would change: ${count(up)} up and ${count(changes.length - up)} down.`
          : "No price would change.",
      ),
      kept > 0 && ` ${count(kept)} would stay.`,
      byHand > 0 && ` ${count(byHand)} set by hand ${byHand === 1 ? "is" : "are"} left alone.`,
      changes.length > 1 && " Those with the most money at stake come first.",
      proposals.length > 0 && " Nothing has been applied yet.",
    );
    const unseen = changes.filter((proposal) => proposal.unseen).length;
    if (unseen > changes.length / 3) {
      const advice = "A review goes on to other trial prices each time, so give these time to be seen first.";
      fill(
        problem,
        warning(`For ${count(unseen)} of them, nobody has viewed the present price yet. ${advice}`),
      );
    }
    if (!proposals.length) return;
    // Those that stay are sent too: that is how a listing joins the holdout, and takes its turn in trials.
    const approval = new Approval(market, proposals);
    const text = changes.length ? `Apply ${plural(changes.length, "change")}` : "Confirm these prices";
    offer(button(text, () => apply(approval), "primary"));
  }

  async function apply(approval) {
    const { proposals, answers } = approval;
    const showProgress = () =>
      say(`Applying: ${count(answers.length)} of ${count(proposals.length)} listings done.`);
    buttons.replaceChildren();
    fill(problem);
    showProgress();
    try {
      await approval.send(showProgress);
    } catch (error) {
      fill(problem, warning(id(failureOfSending(error))));
      return offer(button("Try again", () => apply(approval), "primary"));
    }
    const outcomes = proposals.map((proposal, at) => ({ ...proposal, message: answers[at].message }));
    const skipped = outcomes.filter((outcome) => outcome.message);
    const applied = outcomes.filter((outcome) => !outcome.message && isChange(outcome));
    say(
      h("b", {}, `Applied ${plural(applied.length, "change")}.`),
      skipped.length > 0 &&
        ` ${plural(skipped.length, "listing")} no longer matched what was shown, and stayed unchanged.`,
    );
    if (!skipped.length) return offer();
    list.show(skippedColumns, skipped);
    offer(
      button(
        "Review those again",
        () => start(new Set(skipped.map((outcome) => outcome.dataset))),
        "primary",
      ),
    );
  }

  const node = card(null, words, problem, buttons, list.node);
  node.addEventListener("click", ignoreSecondClick, { capture: true });
  start();
  return { title: "Review all prices", nodes: [heading("Review all prices"), node] };
}
