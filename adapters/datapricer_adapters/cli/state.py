"""The commands that read a state file, also while an engine is writing it."""

import click

import datapricer
from datapricer import Explanation

from ..logs.output import refuse_to_overwrite, write_lines
from ..replaying.summary import total
from ..text import money, plural, share
from .printing import budget_facts, json_option, say, show, show_facts, show_json, show_markets, show_table
from .samples import out_option

_PAYMENTS_SHOWN = 20
_REASONS = {
    "priced": "",
    "budgets_exhausted": "Nobody who wanted it had budget left, so this is the best price without budgets.",
    "no_demand": "No active buyer's value reached one tick and the minimum price.",
}

state_option = click.option("--state", metavar="FILE", required=True, help="The state file.")


@click.command()
@state_option
@json_option
def status(state: str, as_json: bool) -> None:
    """Show the totals in a state file."""
    with datapricer.StateReader(state) as reader:
        markets = reader.totals()
    events, datasets = sum(market.events for market in markets), sum(market.datasets for market in markets)
    revenue = total(market.revenue for market in markets)
    if as_json:
        show_json({"events": events, "datasets": datasets, "revenue": revenue, "markets": markets})
        return
    facts = [("Events", f"{events:,}"), ("Datasets", f"{datasets:,}"), ("Revenue", money(revenue))]
    show_facts([*facts, *budget_facts(markets)])
    if markets:
        show_markets(markets)


def _show_explanation(explanation: Explanation) -> None:
    decision, payments = explanation.decision, explanation.payments
    show_facts(
        [
            ("Dataset", f"{decision.id} (market {decision.market}, seq {decision.seq})"),
            ("Price", "none" if decision.price is None else money(decision.price)),
            ("Revenue", f"{money(decision.revenue)} from {plural(decision.buyers, 'buyer')}"),
            ("Reason", f"{decision.reason} (policy {decision.policy}, tick {explanation.tick:f})"),
        ]
    )
    if note := _REASONS[decision.reason]:
        show(note)
    if payments and decision.price:
        show()
        rows = [
            (p.buyer, money(p.paid), share(p.paid, decision.price), money(p.value), money(p.residual_before))
            for p in payments
        ]
        show_table(("buyer", "paid", "bought", "value", "residual before"), rows)
        if len(payments) < decision.buyers:
            show(f"and {decision.buyers - len(payments):,} more, whom --json lists")
    if explanation.runners_up:
        show()
        others = [
            (money(other.price), money(other.revenue), f"{other.buyers:,}")
            for other in explanation.runners_up
        ]
        show_table(("runner-up price", "would have earned", "buyers"), others, names=0)


@click.command(short_help="Show why a dataset got its price.")
@click.argument("id")
@state_option
@click.option("--market", metavar="NAME", help="Needed only if several markets have this id.")
@json_option
def explain(id: str, state: str, market: str | None, as_json: bool) -> None:
    """Show who paid what for dataset ID, and what the runner-up prices would have earned."""
    with datapricer.StateReader(state) as reader:
        names = reader.markets() if market is None else [market]
        homes = [name for name in names if reader.decision(id, market=name)]
        if len(homes) > 1:
            raise click.UsageError(f"{id!r} was priced in {', '.join(homes[:10])}; choose with --market")
        most = None if as_json else _PAYMENTS_SHOWN
        explanation = reader.explain(id, market=homes[0], payments=most) if homes else None
    if explanation is None:
        say(
            f"error: {state}: no dataset {id!r} has been priced"
            + (f" in market {market!r}" if market else "")
        )
        raise click.exceptions.Exit(2)
    if as_json:
        show_json(explanation)
    else:
        _show_explanation(explanation)


@click.command(short_help="Write a state file's events or answers.")
@state_option
@click.option("--answers", is_flag=True, help="Write the events' answers instead.")
@out_option
def export(state: str, answers: bool, out: str) -> None:
    """Write the accepted events as a log. Replaying it gives the same answers."""
    refuse_to_overwrite(out, [], state)
    with datapricer.StateReader(state) as reader:
        write_lines(out, reader.answers() if answers else reader.events())


@click.command(short_help="Price a state file afresh, and compare.")
@state_option
@json_option
def verify(state: str, as_json: bool) -> None:
    """Check every page and checksum, price every event afresh, and compare answers and snapshots."""
    with datapricer.StateReader(state) as reader:
        problems = list(reader.verify())
        events = sum(reader.markets().values())
    if as_json:
        show_json({"ok": not problems, "events": events, "problems": problems})
    else:
        for line in problems or [f"{state}: all {plural(events, 'event')} give their stored answers"]:
            show(line)
    if problems:
        raise click.exceptions.Exit(1)
