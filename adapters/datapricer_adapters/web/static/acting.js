// Changing one dataset's price. A change is shown first, and the server applies just that or nothing.

import { button, card, fill, h, id, input, money, note, signedPercent, warning } from "./parts.js";
import { floorAndCap } from "./reasons.js";
import { Outage, ask, inWords, own } from "./server.js";

const PROPOSALS_A_REQUEST = 250;

/** What someone has agreed to. It has one id, so that however often it is sent, it is applied once. */
export class Approval {
  answers = []; // one for each proposal, as far as they have come
  #id = [...crypto.getRandomValues(new Uint8Array(12))]
    .map((byte) => byte.toString(16).padStart(2, "0"))
    .join("");
  #sending = null;

  constructor(market, proposals) {
    Object.assign(this, { market, proposals });
  }

  /** It goes on from where it was. A call while it is under way joins that one. */
  send(onProgress) {
    return (this.#sending ??= this.#sendRest(onProgress).finally(() => (this.#sending = null)));
  }

  async #sendRest(onProgress) {
    while (this.answers.length < this.proposals.length) {
      const proposals = this.proposals.slice(this.answers.length, this.answers.length + PROPOSALS_A_REQUEST);
      const { answers } = await ask(own(this.market, "apply"), {}, { body: { id: this.#id, proposals } });
      this.answers.push(...answers);
      onProgress?.();
    }
  }
}

export const failureOfSending = (error) =>
  error instanceof Outage
    ? `${error.message} It is not known whether this was applied. Trying again is safe: nothing is applied twice.`
    : inWords(error);

export const step = ({ present, price }) => present && price && signedPercent(price / present - 1);

function inBrief(proposal) {
  const { action, present, price } = proposal;
  if (action === "delist") return `Take it off sale${present ? `, where it now has ${money(present)}` : ""}?`;
  const how = action === "set" ? "set by hand" : "as the policy chooses";
  const to = price == null ? "no price" : money(price);
  const change =
    present == null ? `Put it on sale at ${to}` : `Change its price from ${money(present)} to ${to}`;
  return `${change}${step(proposal) ? ` (${step(proposal)})` : ""}, ${how}?`;
}

/** What else to know before it is applied. */
function remarks({ action, price, reason }, listing) {
  if (action === "delist") return [listing && "The policy then forgets its views and sales."];
  if (action === "policy") {
    const stepwise =
      "The policy moves in steps from the present price. To undo a slip, first set the earlier price by hand.";
    return [listing?.manual && reason === "priced" && stepwise];
  }
  const { floor, cap } = listing ? floorAndCap(listing) : {};
  return [
    Number(price) < floor && `That is below the policy's floor of ${money(floor)}.`,
    Number(price) > cap && `That is above the policy's cap of ${money(cap)}.`,
    "Reviews leave it alone until it is handed back.",
  ];
}

export class Actions {
  #box = input({ inputmode: "decimal" });
  #panel = h("div", { role: "alert" });
  #policy = button("", () => this.#propose("policy"));
  #delist = button("Delist", () => this.#propose("delist"));
  #turn = 0; // so that a late answer is not shown for a later wish
  #listing;

  constructor(place) {
    this.place = place;
    const submit = (event) => {
      event.preventDefault();
      this.#propose("set");
    };
    const form = h(
      "form",
      { class: "controls", submit, input: () => this.#say() },
      h("label", {}, "New price", this.#box),
      h("div", { class: "buttons" }, h("button", {}, "Set by hand"), this.#policy, this.#delist),
    );
    this.node = card("Change its price", form, this.#panel);
    this.node.hidden = true;
  }

  show({ decision, listing, reported_revenue: revenue }) {
    this.#listing = listing;
    this.node.hidden = revenue == null; // where sales are assumed, the buyers have paid already
    this.#delist.hidden = decision.reason === "delisted";
    const words = { manual: "Hand back to the policy", delisted: "Put back on sale" };
    this.#policy.textContent = words[decision.reason] ?? "Reprice now";
  }

  #say(...children) {
    this.#turn++;
    this.#panel.replaceChildren(...children);
  }

  async #propose(action) {
    const { market, id: dataset } = this.place;
    this.#say();
    const turn = this.#turn;
    try {
      const proposal = await ask(
        own(market, "propose"),
        {},
        { body: { dataset, action, price: this.#box.value } },
      );
      if (turn === this.#turn) this.#offer(proposal);
    } catch (error) {
      if (turn === this.#turn) this.#say(warning(id(inWords(error))));
    }
  }

  #offer(proposal) {
    const approval = new Approval(this.place.market, [proposal]);
    const problem = h("div");
    const cancel = button("Cancel", () => this.#say());
    const apply = button("Apply", () => this.#apply(approval, { apply, cancel, problem }), "primary");
    const question = h("p", {}, inBrief(proposal));
    const notes = remarks(proposal, this.#listing).map((text) => text && note(text));
    const buttons = h("div", { class: "buttons" }, apply, cancel);
    this.#say(h("div", { class: "proposal" }, question, notes, problem, buttons));
  }

  async #apply(approval, { apply, cancel, problem }) {
    const turn = this.#turn;
    cancel.hidden = true; // it is too late for that
    apply.textContent = "Applying…";
    try {
      await approval.send();
    } catch (error) {
      apply.textContent = "Try again";
      return fill(problem, warning(id(failureOfSending(error))));
    }
    const [answer] = approval.answers;
    const done = answer.price == null ? "It is off sale." : `Its price is now ${money(answer.price)}.`;
    const outcome =
      answer.type === "rejected"
        ? warning("Nothing was applied: ", id(answer.message), ".")
        : h("p", { class: "done" }, `Applied. ${done}`);
    if (turn === this.#turn) this.#say(outcome);
    this.place.reload();
  }
}
