"""`datapricer solve`."""

import sys
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from typing import TYPE_CHECKING, Any, TextIO

import click

from ..logs.endings import check_allocation_name, check_price_list
from ..logs.output import refuse_to_overwrite
from ..logs.sheets import Price, open_price_list
from ..replaying.hindsight import Recorder, write_allocation
from ..replaying.run import Run
from ..replaying.summary import total
from ..text import money, of_bound, plural
from .printing import say, show, show_facts, show_json, show_table
from .reading import follow, log_options, note_left_out, pop_reader, prices_option, solving

if TYPE_CHECKING:
    from datapricer.offline import PeriodSolution

_METHODS = ("auto", "local-search", "continuous-greedy", "exact")
_ROWS_SHOWN = 20


def _prices(part: "PeriodSolution", clear: bool) -> Iterator[Price]:
    # Unless clearing made it free, 0 stands for a dataset with no demand and no floor.
    for id, price in zip(part.datasets, part.solution.prices, strict=True):
        yield Price(part.market, id, price if price or clear else None)


def _result(parts: list["PeriodSolution"], clear: bool) -> dict[str, Any]:
    uses = Counter(id for part in parts for id in part.datasets)
    prices: dict[str, Decimal | None] = {}
    uncleared = []
    for part in parts:
        # Where any id is in several markets, every id is given with its market.
        keys = part.datasets if len(uses) == uses.total() else [f"{part.market}/{id}" for id in part.datasets]
        prices.update(zip(keys, (each.price for each in _prices(part, clear)), strict=True))
        uncleared += [keys[j] for j in part.solution.uncleared]
    periods = [
        {
            "market": part.market,
            "period": part.period,
            "datasets": len(part.datasets),
            "revenue": part.solution.revenue,
            "upper_bound": part.solution.upper_bound,
            "optimal": part.solution.optimal,
            "online_revenue": part.online_revenue,
        }
        for part in parts
    ]
    return {
        "datasets": len(prices),
        "revenue": total(part.solution.revenue for part in parts),
        "upper_bound": total(part.solution.upper_bound for part in parts),
        "optimal": all(part.solution.optimal for part in parts),
        "online_revenue": total(part.online_revenue for part in parts),
        "uncleared": uncleared,
        "periods": periods,
        "prices": prices,
    }


def _show_some(header: tuple[str, ...], rows: list[tuple[str, ...]], count: int, file: TextIO) -> None:
    show(file=file)
    show_table(header, rows, file=file)
    if count > len(rows):
        show(f"and {count - len(rows):,} more, which --json lists", file)


def _show_result(result: dict[str, Any], file: TextIO) -> None:
    revenue, bound, online = result["revenue"], result["upper_bound"], result["online_revenue"]
    verdict = "proved the best" if result["optimal"] else f"{of_bound(revenue, bound)} of the bound"
    facts = [
        ("Datasets", f"{result['datasets']:,}"),
        ("Revenue", f"{money(revenue)} ({verdict})"),
        ("Upper bound", money(bound)),
        ("Online", f"{money(online)} ({of_bound(online, bound)} of the bound)"),
    ]
    show_facts(facts, file)
    if len(periods := result["periods"]) > 1:
        rows = [
            (
                p["market"],
                str(p["period"]),
                f"{p['datasets']:,}",
                money(p["revenue"]),
                of_bound(p["revenue"], p["upper_bound"]),
            )
            for p in periods[:_ROWS_SHOWN]
        ]
        _show_some(("market", "period", "datasets", "revenue", "of its bound"), [*rows], len(periods), file)
    if prices := result["prices"]:
        listed = [
            (id, "none" if price is None else money(price))
            for id, price in islice(prices.items(), _ROWS_SHOWN)
        ]
        _show_some(("dataset", "price"), [*listed], len(prices), file)


@click.command(short_help="Price a whole catalogue with hindsight.", context_settings={"show_default": True})
@log_options
@click.option("--method", type=click.Choice(_METHODS), default="auto")
@click.option(
    "--clear", is_flag=True, help="Then lower prices until each dataset is taken whole by some buyer."
)
@click.option(
    "--time-limit", type=click.FloatRange(0), metavar="S", default=60, help="Seconds for the search."
)
@click.option("--seed", type=click.IntRange(0), metavar="N", default=0)
@click.option("--tick", metavar="T", help="Override the logs' tick.")
@click.option("--allocation", metavar="FILE", help="Write who gets what: .csv, .tsv, or else JSON Lines.")
@prices_option
def solve(
    logs: tuple[str, ...],
    buyers: str | None,
    as_json: bool,
    allocation: str | None,
    prices: str | None,
    **options: Any,
) -> None:
    """Set all the prices of each market and period at once, and bound what any prices could earn.

    The time limit, or Ctrl-C, ends the search with the best prices so far. Sales are assumed, in
    fractions. A log's purchases, listings, views, reprices and delistings are left out.
    """
    from datapricer.offline import Recording  # it loads the compiled solvers

    reader = pop_reader(options)
    sources = reader.add(*logs, buyers=buyers)
    check_price_list(prices, allocation)
    refuse_to_overwrite(allocation, reader.paths)
    refuse_to_overwrite(prices, reader.paths)
    check_allocation_name(allocation)
    recording = Recording(tick=options.pop("tick"))
    summary = follow(Run(reader, sources, Recorder(recording)))
    with solving():
        parts = recording.solve(**options)
    counts = {"rejected": summary.rejected, "left_out": note_left_out(summary)}
    result: dict[str, Any] = counts | _result(parts, options["clear"])
    if any(part.solution.interrupted for part in parts):
        say("interrupted: these are the best prices found so far")
    if held := result["uncleared"]:
        say(f"warning: a floor or a tick leaves {plural(len(held), 'dataset')} uncleared, first {held[0]!r}")
    file = sys.stderr if "-" in (allocation, prices) else sys.stdout
    try:
        if prices:
            with open_price_list(prices) as price_list:
                price_list.add(price for part in parts for price in _prices(part, options["clear"]))
        if allocation:
            write_allocation(allocation, parts)
    finally:  # the search may have been long, so a bad path does not cost its result
        (show_json if as_json else _show_result)(result, file)
    if summary.rejected:
        raise click.exceptions.Exit(1)
