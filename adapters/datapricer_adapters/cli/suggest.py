"""`datapricer suggest`: from a shop's exports to prices."""

import sys
from dataclasses import asdict
from functools import partial
from typing import Any, TextIO

import click

from ..logs.endings import check_price_list, check_report_name, check_state_name
from ..logs.options import Options
from ..logs.output import refuse_to_overwrite
from ..logs.sheets import write_sheet
from ..reports.page import check_installed, write_suggestions
from ..suggesting.findings import Suggestions
from ..text import money, plural
from .connecting import is_broker
from .printing import json_option, show, show_facts, show_json, show_table, show_wrapped
from .progress import progress
from .reading import prices_option, table_options, taking_notes, telling_problems

_CHANGES_SHOWN = 10
_NAME_CHARS = 40
_PRICE_COLUMNS = ("price", "present_price", "list_price", "views", "sales", "prices_seen", "reason", "title")


def _write_prices(out: str, findings: Suggestions) -> None:
    market, suggestions = findings.totals.market, findings.suggestions
    rows = ([market, each.dataset, *(getattr(each, name) for name in _PRICE_COLUMNS)] for each in suggestions)
    is_ascii = all(each.dataset.isascii() and each.title.isascii() for each in suggestions)
    write_sheet(out, ["market", "dataset", *_PRICE_COLUMNS], rows, is_ascii=is_ascii)


def _as_json(findings: Suggestions) -> dict[str, object]:
    totals, events = findings.totals, findings.summary.events
    return {
        "market": totals.market,
        "listings": len(findings.suggestions),
        "views": findings.views,
        "purchases": totals.purchases,
        "refunds": totals.refunds,
        "revenue": totals.revenue,
        "rejected": findings.summary.rejected,
        "unlisted": asdict(findings.unlisted),
        "added": {f"{kind}s": events[kind] for kind in ("view", "purchase", "refund")}
        if findings.has_state
        else None,
        "changes": len(findings.changes),
        "posted": findings.posted,
        "trial_purchases": findings.trial_purchases,
        "trial_days": findings.trial_days,
        "uplift": totals.uplift,
    }


def _facts(findings: Suggestions) -> list[tuple[str, str]]:
    totals, summary = findings.totals, findings.summary
    facts = [("Period", f"{findings.period[0]} to {findings.period[1]}")] if findings.period else []
    refunded = (
        f", after {money(totals.refunded)} in {plural(totals.refunds, 'refund')}" if totals.refunds else ""
    )
    facts += [
        ("Listings", f"{len(findings.suggestions):,}"),
        ("Views", f"{findings.views:,}"),
        ("Purchases", f"{totals.purchases:,}"),
        ("Revenue", money(totals.revenue) + refunded),
    ]
    if findings.has_state:
        added = (plural(summary.events[kind], kind) for kind in ("view", "purchase", "refund"))
        facts.append(("New", ", ".join(added)))
    if summary.rejected:
        facts.append(("Rejected", f"{summary.rejected:,}"))
    return facts


def _cut(name: str) -> str:
    return name if len(name) <= _NAME_CHARS else f"{name[: _NAME_CHARS - 3]}..."


def _show_changes(findings: Suggestions, prices: str | None, file: TextIO) -> None:
    shown = findings.changes[:_CHANGES_SHOWN]
    has_titles = any(each.title for each in shown)
    rows = [
        [
            each.dataset,
            *([_cut(each.title)] if has_titles else []),
            money(each.present_price),
            money(each.price),
            f"{each.change:+.0%}",
            f"{each.views:,}",
            f"{each.sales:,}",
        ]
        for each in shown
    ]
    names = ["dataset", "title"] if has_titles else ["dataset"]
    show(file=file)
    show_table([*names, "now", "suggested", "change", "views", "sales"], rows, names=len(names), file=file)
    if rest := len(findings.changes) - len(shown):
        where = f"{prices} has them all" if prices and prices != "-" else "--prices FILE.csv writes them all"
        show(f"and {rest:,} more, with less money at stake; {where}", file)


def _show(findings: Suggestions, prices: str | None, file: TextIO) -> None:
    show_facts(_facts(findings), file)
    show(file=file)
    show(f"{findings.headline()}.", file)
    if findings.changes:
        _show_changes(findings, prices, file)
    for paragraph in filter(None, (findings.evidence(), findings.duration(), findings.gain())):
        show(file=file)
        show_wrapped(paragraph, file)
    if findings.posted:
        show(file=file)
        show_wrapped(
            f"Posted {plural(findings.posted, 'price')}. Show them in your shop: later views count at them.",
            file,
        )
    elif findings.has_state and findings.changes:
        show(file=file)
        show("Nothing was posted; --apply does that.", file)


@click.command(short_help="Suggest prices from a shop's catalogue, views and orders.")
@click.option("--catalogue", metavar="FILE", required=True, help="A table of listings and their list prices.")
@click.option("--views", metavar="FILE", help="A table of page views.")
@click.option("--orders", metavar="FILE", help="A table of orders, as your shop exports it.")
@click.option("--buyers", metavar="FILE", help="A table of budgets. A buyer with none is unlimited.")
@prices_option
@click.option("--report", metavar="FILE.html", help="Write a page with the suggestions and their grounds.")
@click.option("--state", metavar="FILE|URL", help="Add what is new to a state file or PostgreSQL.")
@click.option("--apply", is_flag=True, help="Post the suggested prices in that state.")
@click.option("--market", metavar="NAME", help="The shop's market, if not the catalogue's or the default.")
@table_options(click.option, of_values=False)
@json_option
def suggest(
    prices: str | None, report: str | None, state: str | None, apply: bool, as_json: bool, **options: Any
) -> None:
    """Suggest a price for each listing, from who viewed it and who bought it.

    Each file is a table: CSV, TSV, .xlsx, .ods or Parquet. The usual names of columns, and those of
    Shopify, WooCommerce and Stripe, need no option. Rows may be in any order.
    """
    if apply and not state:
        raise click.UsageError("--apply posts the prices in a state; name one with --state")
    if state and is_broker(state):
        raise click.UsageError("--state is a file or PostgreSQL here")
    check_price_list(prices, report)
    check_report_name(report)
    check_state_name(state)
    if report:
        check_installed()
    from ..suggesting.exports import Exports  # these load NumPy
    from ..suggesting.run import suggest_prices

    reading = Options.checked(
        **{name: options.pop(name) for name in ("encoding", "decimal", "sheet", "dates")}
    )
    is_piped = "-" in (prices, report)
    with taking_notes() as notes, telling_problems() as tell, progress(None, wanted=not is_piped) as advance:
        advance(0, "reading")
        exports = Exports(reading, options.pop("column"), **options)
        for out in (prices, report):
            refuse_to_overwrite(out, exports.reader.paths, state)
        findings = suggest_prices(exports, state=state, apply=apply, tell=tell, advance=partial(advance, 0))
    if prices:
        _write_prices(prices, findings)
    if report:
        tables = [options[name] for name in ("catalogue", "views", "orders") if options[name]]
        write_suggestions(report, findings, tables, notes)
    file = sys.stderr if is_piped else sys.stdout
    if as_json:
        show_json(_as_json(findings), file)
    else:
        _show(findings, prices, file)
    if findings.summary.rejected:
        raise click.exceptions.Exit(1)
