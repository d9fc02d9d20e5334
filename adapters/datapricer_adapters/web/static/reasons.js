// Why a dataset has its price, in words.

import { count, h, link, money } from "./parts.js";

const REACH = 4; // as in shop/allowed.py

export const WITHOUT_POLICY = {
  listed: "This is its list price, kept within its floor and cap.",
  holdout: "It is held out: it keeps its list price, so that the gain on the others can be measured.",
  manual: "This price was set by hand, so no floor, cap or tick applies to it.",
  delisted: "It is off sale, until it is repriced.",
};
// Why each would pass over a price that earns more now.
const AIMS = {
  balance:
    "It counts a payment for less when its buyer is running out, to keep her money for later datasets.",
  forecast: "Its plan from an earlier period expects those buyers to need their money for later datasets.",
  randomized: "It draws its price at random, with better odds for those that earn more.",
  monopoly: "It prices as if no buyer had a budget.",
};

/** Nothing is held for a listing, whereas any other dataset that `demand` has priced has holds or charges. */
export const restsOnViews = ({ policy, reason, expected_revenue: expected }) =>
  policy === "demand" && reason === "priced" && expected != null && expected <= 0;

export function why(answer, grounds) {
  const { reason, policy, price, previous } = answer;
  if (restsOnViews(answer)) return "It follows from who viewed and who bought the shop's listings.";
  if (reason in WITHOUT_POLICY) return WITHOUT_POLICY[reason];
  if (reason !== "priced" && previous != null) return "Nobody who lacks it could pay, so it keeps its price.";
  if (reason === "no_demand") {
    const outcome = price == null ? "so it has no price" : "so it has its lowest allowed price";
    return `No active buyer values this dataset at an allowed price, ${outcome}.`;
  }
  if (reason === "budgets_exhausted") {
    return "Nobody who values this dataset has money to spend. The price keeps it from being free.";
  }
  if (policy === "adaptive") {
    return "The values are estimates. This price allows for what the engine had learned of their errors.";
  }
  if (grounds?.passed_over) {
    const { price: better, revenue } = grounds.passed_over;
    return `The policy ${policy} passed over ${money(better)}, which would earn ${money(revenue)} now. ${AIMS[policy] ?? ""}`;
  }
  if (!grounds && policy in AIMS) return `The policy ${policy} set this price. ${AIMS[policy]}`;
  return "No other allowed price earns more from what the buyers have left to spend.";
}

function heldBy(grounds) {
  const { held_by: limit, ruled_out: better } = grounds;
  const name = `The ${limit} of ${money(grounds[limit])}`;
  if (!better) return `${name} held it: no ${limit === "floor" ? "lower" : "higher"} price is allowed.`;
  return `${name} held it: ${money(better.price)} would have earned ${money(better.revenue)}.`;
}

function keenBuyers(market, { keen, keen_count: all }) {
  const one = ({ buyer, value, available }) => [
    link(market, "buyers", buyer),
    ` values it at ${money(value)}, but had ${available > 0 ? `only ${money(available)}` : "no money"} to spend. `,
  ];
  return [
    keen.map(one),
    all > keen.length && `${count(all - keen.length)} more wanted it and lacked the money.`,
  ];
}

/** Of a listing whose policy chooses. Where it has none of its own, they follow from its list price. */
export function floorAndCap({ list_price: listed, min_price: floor, max_price: cap }) {
  return {
    floor: Number(floor ?? Math.min(listed / REACH, cap ?? Infinity)),
    cap: Number(cap ?? Math.max(listed * REACH, floor ?? 0)),
  };
}

function limitsOf(answer, grounds, listing) {
  const isChosen = listing && answer.reason === "priced";
  const own = listing ? { floor: listing.min_price, cap: listing.max_price } : grounds;
  const shown = (name) => {
    if (own[name] != null) return money(own[name]);
    return isChosen ? `${money(floorAndCap(listing)[name])}, by its list price` : "none";
  };
  return {
    Floor: shown("floor"),
    Cap: shown("cap"),
    Tick: listing && !isChosen ? "not used" : money(grounds.tick),
  };
}

function heldListing({ reason, price }, listing) {
  if (reason === "priced" || String(price) === String(listing.list_price)) return null;
  const limit = Number(price) > Number(listing.list_price) ? "floor" : "cap";
  return `The ${limit} held it: its list price is ${money(listing.list_price)}.`;
}

/** `words` are the policy's own, if it has any. */
export function reasons(market, answer, { grounds, listing, why: words }) {
  const isPending = restsOnViews(answer) && listing != null && words == null;
  const pending = isPending && " The details come once the server has read this market's past.";
  const first = h("p", {}, words ?? why(answer, grounds), pending);
  if (answer.reason === "manual" || answer.reason === "delisted") return [first];
  const held = listing ? heldListing(answer, listing) : grounds.held_by && heldBy(grounds);
  const limits = Object.entries(limitsOf(answer, grounds, listing));
  return [
    first,
    held && h("p", {}, held),
    grounds.keen.length > 0 && h("p", {}, keenBuyers(market, grounds)),
    h(
      "dl",
      { class: "limits" },
      limits.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))),
    ),
  ];
}
