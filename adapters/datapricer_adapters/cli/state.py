"""The commands that read a state, also while it is being written."""

import os
import re
from contextlib import closing, nullcontext
from typing import Any

import click

import datapricer
from datapricer.engine import name_of

from ..brokers.address import Broker
from ..brokers.topics import DEFAULT_PREFIX, Topics
from ..logs.endings import check_json_lines_name, check_sales_name, check_state_name
from ..logs.output import refuse_to_overwrite, write_lines
from ..logs.sales_table import write_sales
from ..replaying.summary import total
from ..text import money, plural
from .connecting import cluster_topics, is_broker, login_files, nats_options, pop_broker, together
from .explaining import PAYMENTS_SHOWN, show_explanation
from .printing import (
    json_option,
    market_facts,
    say,
    show,
    show_beliefs,
    show_facts,
    show_json,
    show_markets,
)
from .samples import out_option

# These files are not checked unless they are used: the variables may be set for `serve`, by another user.
_cluster_options = nats_options(click.Path(readable=False))
state_option = together(
    click.option(
        "--state",
        metavar="FILE|URL",
        required=True,
        help="A state file, a PostgreSQL URL, or a NATS cluster's servers.",
    ),
    _cluster_options,
)


def _cluster(state: str, options: dict[str, Any]) -> tuple[Broker, Topics] | None:
    """None for a file or PostgreSQL."""
    if is_broker(state):
        broker = pop_broker(state, dict(options))
        return broker, cluster_topics(broker, options["prefix"])
    if re.fullmatch(r"[^/]*:\d+", state) and not os.path.exists(state):  # and it may hold a password
        raise click.UsageError(
            "HOST:PORT is no file; a cluster's servers are nats://HOST:PORT,nats://..., "
            "and a database is postgresql://HOST:PORT/NAME"
        )
    return None


def _reader(state: str, options: dict[str, Any]) -> "datapricer.StateReader":
    if not (cluster := _cluster(state, options)):
        return datapricer.StateReader(state)
    from ..cluster.journal import JetStreamJournal

    return datapricer.StateReader(JetStreamJournal(*cluster, write=False))


def _shown(state: str, options: dict[str, Any]) -> str:
    """With no password."""
    prefix = "" if options["prefix"] == DEFAULT_PREFIX else f" (prefix {options['prefix']})"
    return f"{Broker(state)}{prefix}" if is_broker(state) else name_of(state)


@click.command()
@state_option
@json_option
def status(state: str, as_json: bool, **options: Any) -> None:
    """Show the totals in a state file, PostgreSQL or a cluster."""
    with _reader(state, options) as reader:
        markets = reader.totals()
    events, datasets = sum(market.events for market in markets), sum(market.datasets for market in markets)
    revenue = total(market.revenue for market in markets)
    if as_json:
        show_json({"events": events, "datasets": datasets, "revenue": revenue, "markets": markets})
        return
    facts = [("Events", f"{events:,}"), ("Datasets", f"{datasets:,}"), ("Revenue", money(revenue))]
    show_facts([*facts, *market_facts(markets)])
    if markets:
        show_markets(markets)
    show_beliefs(markets)


@click.command(short_help="Show why a dataset got its price.")
@click.argument("id")
@state_option
@click.option("--market", metavar="NAME", help="Needed only if several markets have this id.")
@json_option
def explain(id: str, state: str, market: str | None, as_json: bool, **options: Any) -> None:
    """Show dataset ID's prices in order, who paid what, and what the runner-up prices would have earned.

    Where sales are reported, it shows who was expected to buy beside who did. For a listing that
    a policy priced, it shows its views and sales at each price, and what nearby prices should earn.
    """
    with _reader(state, options) as reader:
        names = reader.markets() if market is None else [market]
        homes = [name for name in names if reader.decision(id, market=name)]
        if len(homes) > 1:
            raise click.UsageError(f"{id!r} was priced in {', '.join(homes[:10])}; choose with --market")
        most = None if as_json else PAYMENTS_SHOWN + 1
        explanation = reader.explain(id, market=homes[0], payments=most) if homes else None
    if explanation is None:
        say(
            f"error: {_shown(state, options)}: no dataset {id!r} has been priced"
            + (f" in market {market!r}" if market else "")
        )
        raise click.exceptions.Exit(2)
    if as_json:
        show_json(explanation)
    else:
        show_explanation(explanation)


@click.command(short_help="Write the stored events, answers or sales.")
@state_option
@click.option("--answers", is_flag=True, help="Write the events' answers instead.")
@click.option(
    "--sales", metavar="FILE", help="Write each payment and refund instead, as .csv, .tsv or .parquet."
)
@out_option
def export(state: str, answers: bool, sales: str | None, out: str, **options: Any) -> None:
    """Write the accepted events as a log. Replaying it gives the same answers."""
    if sales is not None and (answers or out != "-"):
        raise click.UsageError("--sales names its own file, and goes with neither --out nor --answers")
    refuse_to_overwrite(sales or out, login_files(options), state)
    if sales is None:
        check_json_lines_name(out)
        with _reader(state, options) as reader:
            write_lines(out, reader.answers() if answers else reader.events())
        return
    check_sales_name(sales)
    from datapricer.sales import payments  # it loads the compiled kernel

    with _reader(state, options) as reader:
        write_sales(sales, payments(reader))


@click.command(short_help="Price the stored events afresh, and compare.")
@state_option
@json_option
def verify(state: str, as_json: bool, **options: Any) -> None:
    """Check every checksum, price every event afresh, and compare answers and snapshots."""
    with _reader(state, options) as reader:
        problems = list(reader.verify())
        events = sum(reader.markets().values())
    if as_json:
        show_json({"ok": not problems, "events": events, "problems": problems})
    else:
        for line in problems or [
            f"{_shown(state, options)}: all {plural(events, 'event')} give their stored answers"
        ]:
            show(line)
    if problems:
        raise click.exceptions.Exit(1)


@click.command(short_help="Copy a state to a file, PostgreSQL or a cluster.")
@click.argument("source")
@click.argument("target")
@_cluster_options
@json_option
def copy(source: str, target: str, as_json: bool, **options: Any) -> None:
    """Add to TARGET the events and answers of SOURCE that it lacks. Nothing is priced again.

    Each is a state file, a postgresql:// URL, or a NATS cluster's servers as nats://a,nats://b,nats://c.
    TARGET is made if it is missing, and left as it is if one of its markets has gone another way.
    """
    from ..cluster.journal import CopyTarget

    check_state_name(target)
    journal = CopyTarget(*cluster) if (cluster := _cluster(target, options)) else None
    with _reader(source, options) as reader, closing(journal) if journal else nullcontext():
        try:
            events, copied = sum(reader.markets().values()), reader.copy_to(journal or target)
            if journal:
                journal.finish()
        except KeyboardInterrupt:
            say(f"{_shown(target, options)} may be incomplete; run this again before anything serves it")
            raise
    if as_json:
        show_json({"events": events, "copied": copied})
    else:
        there = f"; {events - copied:,} were there already" if copied < events else ""
        show(f"Copied {plural(copied, 'event')} to {_shown(target, options)}{there}")
