"""An explanation, for the terminal."""

from collections.abc import Sequence
from decimal import Decimal

from datapricer import Decision, Explanation, Reasoning

from ..text import budget, cents, money, plural, share
from .printing import show, show_facts, show_table, show_wrapped

PAYMENTS_SHOWN = 20
_REASONS = {
    "priced": "",
    "budgets_exhausted": "Nobody who wanted it had budget left, so this is the best price without budgets.",
    "no_demand": "No active buyer's value reached one tick and the minimum price.",
    "listed": "This is its list price, kept within its minimum and maximum.",
    "manual": "This price was set by hand.",
    "delisted": "It is off sale, until it is repriced.",
    "holdout": "It is held out: it keeps its list price, so that the gain on the others can be measured.",
}
_KEPT = "Nobody who lacks it could pay, so it keeps its price, within its minimum and maximum."
_PRICES_SHOWN = 20


def _price(decision: Decision) -> str:
    return "none" if decision.price is None else money(decision.price)


def _rests_on_values(explanation: Explanation) -> bool:
    """A manual price does if anyone was expected to buy at it."""
    decision = explanation.decision
    if explanation.reasoning:
        return False
    return decision.reason not in ("listed", "holdout", "manual", "delisted") or bool(
        decision.expected_revenue
    )


def _show_prices(prices: Sequence[Decision]) -> None:
    latest = prices[-_PRICES_SHOWN:]
    rows = [(each.id, each.reason, f"{each.seq:,}", _price(each)) for each in latest]
    show()
    if len(prices) > len(latest):
        show(f"After {plural(len(prices) - len(latest), 'earlier price')}, which --json lists:")
    show_table(("event", "reason", "seq", "price"), rows, names=2)


def _takings(explanation: Explanation) -> list[tuple[str, str]]:
    def takings(amount: Decimal | None, buyers: int | None) -> str:
        return money(amount or Decimal(0)) + ("" if buyers is None else f" from {plural(buyers, 'buyer')}")

    decision, earned = explanation.decision, (explanation.reported_revenue, explanation.reported_buyers)
    revenue = "Revenue", takings(*((decision.revenue, decision.buyers) if earned[0] is None else earned))
    if decision.expected_revenue is None or not _rests_on_values(explanation):
        return [revenue]
    return [("Expected", takings(decision.expected_revenue, explanation.expected_buyers)), revenue]


def _show_payments(explanation: Explanation) -> None:
    decision, payments = explanation.decision, explanation.payments[:PAYMENTS_SHOWN]
    estimated, reported = decision.sales is not None, explanation.reported_revenue is not None
    rough = cents if estimated else money
    columns = {"buyer": [p.buyer for p in payments]}
    if estimated:
        columns["chance"] = [f"{p.chance:.0%}" for p in payments]
    if estimated or reported:
        columns["expected"] = [rough(p.expected or Decimal(0)) for p in payments]
    columns["paid"] = [money(p.paid) for p in payments]
    if not reported:  # a reported payment may be a discount, and says nothing of the records
        columns["bought"] = [share(p.paid, decision.price or Decimal(0)) for p in payments]
    columns |= {
        "estimate" if estimated else "value": [money(p.value) for p in payments],
        "available before" if reported else "residual before": [
            budget(p.residual_before, rough) for p in payments
        ],
    }
    if not _rests_on_values(explanation):
        columns = {name: columns[name] for name in ("buyer", "paid")}
    show()
    show_table(list(columns), list(zip(*columns.values(), strict=True)))
    if len(explanation.payments) > len(payments):
        more = "more" if estimated or reported else f"{decision.buyers - len(payments):,} more"
        show(f"and {more}, whom --json lists")
    if "value" in columns and explanation.whole:
        show("Sales are whole, so a value counts only up to what its buyer had available.")
    if decision.dataset and _rests_on_values(explanation) and any(p.paid and not p.value for p in payments):
        show("Those who owned it already were left out of this price, and so have 0 here.")


def _show_other_prices(explanation: Explanation) -> None:
    decision, others = explanation.decision, explanation.runners_up
    show()
    if decision.sales is None:
        gain = "would have earned" if decision.expected_revenue is None else "would have expected"
        rows = [(money(other.price), money(other.revenue), f"{other.buyers:,}") for other in others]
        show_table(("runner-up price", gain, "buyers"), rows, names=0)
        return
    nearby = sorted(others, key=lambda other: other.price)
    rows = [(money(other.price), cents(other.revenue), f"{other.buyers:,}") for other in nearby]
    show_table(("nearby price", "would have expected", "buyers"), rows, names=0)
    if decision.reason == "priced" and others[0].revenue > (decision.expected_revenue or 0):
        show("Another price expected more, but payments count for less where budgets are running low.")


def _show_reasoning(reasoning: Reasoning, decision: Decision) -> None:
    if reasoning.interest:
        rows = [
            (money(each.price), f"{each.views:,}", f"{each.sales:,}", f"{each.unable:,}")
            for each in sorted(reasoning.interest, key=lambda each: each.price)
        ]
        show()
        show("Before this price was set:")
        show_table(("price", "views", "sales", "could not pay"), rows, names=0)
    if reasoning.prospects:
        marks = {reasoning.best_price: "best allowed", decision.price: "this price"}
        expected = [
            (
                marks.get(each.price, ""),
                money(each.price),
                *map(_roughly, (each.revenue, each.low, each.high)),
            )
            for each in reasoning.prospects
        ]
        show()
        show("What 100 views are expected to earn, with a 90% interval:")
        show_table(("", "price", "revenue", "from", "to"), expected)


def _roughly(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 1000 else cents(Decimal(f"{amount:.6f}").normalize())


def show_explanation(explanation: Explanation) -> None:
    decision = explanation.decision
    show_facts(
        [
            ("Dataset", f"{decision.dataset or decision.id} (market {decision.market}, seq {decision.seq})"),
            ("Price", _price(decision)),
            *_takings(explanation),
            ("Reason", f"{decision.reason} (policy {decision.policy}, tick {explanation.tick:f})"),
        ]
    )
    if explanation.reasoning:
        show_wrapped(str(explanation.reasoning))
        _show_reasoning(explanation.reasoning, decision)
    elif decision.previous and decision.price and decision.reason in ("budgets_exhausted", "no_demand"):
        show(_KEPT)
    elif note := _REASONS[decision.reason]:
        show(note)
    if len(explanation.prices) > 1:
        _show_prices(explanation.prices)
    if explanation.payments:
        _show_payments(explanation)
    if explanation.runners_up:
        _show_other_prices(explanation)
