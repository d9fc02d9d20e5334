"""Text and JSON for the terminal. Users' text is never taken for markup or control codes."""

import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

import click

from datapricer import Beliefs, ShopBeliefs, Totals, Uplift
from datapricer.events import learners, listing_pricers

from ..exact import exact_json
from ..replaying.summary import total
from ..text import money, plural, printable, share

_BELIEFS_SHOWN, _WIDTH = 10, 96

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")


def _write(lines: Iterable[str], file: TextIO) -> None:
    text, encoding = "".join(f"{printable(line)}\n" for line in lines), file.encoding or "utf-8"
    file.write(text.encode(encoding, "backslashreplace").decode(encoding))


def show(line: str = "", file: TextIO | None = None) -> None:
    _write([line], file or sys.stdout)


def announce(*lines: str) -> None:
    """In one write: a script that waits for the first then has them all."""
    _write(lines, sys.stdout)
    sys.stdout.flush()


def say(line: str) -> None:
    show(line, sys.stderr)


def show_json(result: object, file: TextIO | None = None) -> None:
    file = file or sys.stdout
    file.flush()
    file.buffer.write(exact_json(result) + b"\n")
    file.flush()


def _aligned_on_point(cells: Sequence[str]) -> list[str]:
    decimals = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    return [cell + " " * (max(decimals) - own) for cell, own in zip(cells, decimals, strict=True)]


def show_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], *, names: int = 1, file: TextIO | None = None
) -> None:
    """The first `names` columns go to the left, the others are numbers. Nothing is ever cut to fit."""
    from rich.cells import cell_len

    columns = []
    for i, (title, *cells) in enumerate(zip(header, *rows, strict=True)):
        column = [title, *(map(printable, cells) if i < names else _aligned_on_point(cells))]
        width = max(map(cell_len, column))
        columns.append(
            [cell + " " * (width - cell_len(cell)) if i < names else cell.rjust(width) for cell in column]
        )
    for row in zip(*columns, strict=True):
        show("  ".join(row).rstrip(), file)


def show_facts(facts: Sequence[tuple[str, str]], file: TextIO | None = None) -> None:
    width = max(len(label) for label, _ in facts)
    for label, value in facts:
        show(f"{label:<{width}}  {value}", file)


def _any_reported(markets: Sequence[Totals]) -> bool:
    return any(m.sales == "reported" or m.expected_revenue or m.purchases for m in markets)


def _sales_facts(markets: Sequence[Totals]) -> list[tuple[str, str]]:
    def amount(name: str) -> str:
        return money(total(getattr(market, name) for market in markets))

    def number(name: str, noun: str) -> str:
        return plural(sum(getattr(market, name) for market in markets), noun)

    assumed = total(part for m in markets for part in (m.revenue, m.refunded, m.purchased.copy_negate()))
    awaited = [
        ("Expected", f"{amount('expected_revenue')} in purchases, when the prices were set"),
        ("Still held", f"{amount('held')} for {number('open_datasets', 'open dataset')}"),
    ]
    has_only_listings = all(m.listings and not (m.expected_revenue or m.open_datasets) for m in markets)
    return [
        *([("Assumed", f"{money(assumed)} charged where sales were not reported")] if assumed else []),
        ("Purchased", f"{amount('purchased')} in {number('purchases', 'purchase')}"),
        ("Refunded", f"{amount('refunded')} in {number('refunds', 'refund')}"),
        *([] if has_only_listings else awaited),
    ]


def _budget_facts(markets: Sequence[Totals]) -> list[tuple[str, str]]:
    funds = total(market.funds for market in markets)
    buyers = plural(sum(market.buyers for market in markets), "buyer")
    broke = "Out of budget", f"{sum(market.buyers_out_of_budget for market in markets):,} of {buyers}"
    unlimited = sum(market.unlimited_buyers for market in markets)
    if not unlimited:
        revenue = total(market.revenue for market in markets)
        return [("Budgets spent", f"{share(revenue, funds)} of {money(funds)}"), broke]
    facts = [("Unlimited", f"{unlimited:,} of {buyers}")]
    if any(market.buyers > market.unlimited_buyers for market in markets):
        residual = total(market.residual for market in markets)
        facts += [("Budgets left", f"{money(residual)} among the others"), broke]
    return facts


def market_facts(markets: Sequence[Totals]) -> list[tuple[str, str]]:
    listings = sum(market.listings for market in markets)
    return [
        *([("On sale", plural(listings, "listing"))] if listings else []),
        *(_sales_facts(markets) if _any_reported(markets) else []),
        *_budget_facts(markets),
    ]


def show_wrapped(text: str, file: TextIO | None = None, indent: str = "") -> None:
    for line in textwrap.wrap(text, _WIDTH):
        show(indent + line, file)


def _findings(market: Totals) -> Iterator[tuple[str, Beliefs | ShopBeliefs | Uplift]]:
    """Each with its heading."""
    place = f"in market {market.market}"
    if beliefs := market.beliefs:
        source = f", from {plural(beliefs.datasets, 'closed dataset')}" if beliefs.datasets else ""
        yield f"What {learners()[0]} believes {place}{source}:", beliefs
    if market.shop_beliefs:
        yield f"What {listing_pricers()[0]} believes {place}:", market.shop_beliefs
    if market.uplift:
        yield f"The gain {place}:", market.uplift


def show_beliefs(markets: Sequence[Totals], file: TextIO | None = None) -> None:
    """And gains: of the first few markets that have any, and every warning."""
    believing = [market for market in markets if any(_findings(market))]
    for number, market in enumerate(believing):
        for heading, finding in _findings(market):
            if number < _BELIEFS_SHOWN or finding.warning:
                show(file=file)
                show(heading, file)
                show_wrapped(str(finding), file, indent="  ")
                if finding.warning:
                    show_wrapped(f"Warning: {finding.warning}.", file, indent="  ")
    if len(believing) > _BELIEFS_SHOWN:
        show(f"{len(believing):,} markets have beliefs, which --json lists", file)


def _market_row(market: Totals) -> dict[str, str]:
    return {
        "market": market.market,
        "policy": market.policy,
        "sales": f"{market.sales}, whole" if market.whole else market.sales,
        "tick": f"{market.tick:f}",
        "period": f"{market.period:,}",
        "buyers": f"{market.buyers:,}",
        "datasets": f"{market.datasets:,}",
        "revenue": money(market.revenue),
        "spent": "-" if market.unlimited_buyers else share(market.revenue, market.funds),
    }


def show_markets(markets: Sequence[Totals], file: TextIO | None = None, most: int | None = None) -> None:
    ranked = sorted(markets, key=lambda market: -market.revenue)
    rows = [_market_row(market) for market in ranked[:most]]
    header = list(rows[0])
    if not _any_reported(markets) and not any(market.whole for market in markets):
        header.remove("sales")
    show(file=file)
    cells = [[row[name] for name in header] for row in rows]
    show_table(header, cells, names=header.index("period"), file=file)
    if len(rows) < len(ranked):
        show(f"and {len(ranked) - len(rows):,} more, which --json lists", file)
