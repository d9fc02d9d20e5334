"""`datapricer replay` and `datapricer publish`: logs to an engine here, or to one behind a broker."""

import sys
from collections import Counter
from typing import Any, TextIO

import click

from ..brokers.own import HOST, USUAL_PORTS
from ..logs.endings import check_report_name
from ..logs.output import refuse_to_overwrite
from ..replaying.pricers import LocalPricer, history_of
from ..replaying.run import Run
from ..replaying.summary import Summary
from ..reports.comparison import Comparison
from ..reports.page import check_installed, write_report
from ..reports.tracking import Track
from ..serving.publisher import Publisher
from ..text import money, plural
from .connecting import broker_options, is_broker, login_files, pop_broker, setting
from .printing import market_facts, say, show, show_beliefs, show_facts, show_json, show_markets
from .reading import follow, log_options, policy_options, pop_reader, prices_option, report_option, solving

_MARKETS_SHOWN = 10


def _breakdown(number: int, parts: Counter[str]) -> str:
    listed = ", ".join(f"{count:,} {name}" for name, count in parts.most_common())
    return f"{number:,} ({listed})" if listed else f"{number:,}"


def _payment_facts(summary: Summary) -> list[tuple[str, str]]:
    counts = {"Purchases": summary.purchases, "Refunds": summary.refunds}
    return [(label, f"{number:,}") for label, number in counts.items() if any(counts.values())]


def _catalogue_facts(summary: Summary) -> list[tuple[str, str]]:
    types = {"Reprices": "reprice", "Delistings": "delist", "Views": "view"}
    return [(label, f"{summary.events[kind]:,}") for label, kind in types.items() if summary.events[kind]]


def _show_summary(summary: Summary, file: TextIO) -> None:
    markets = summary.markets
    earlier = sum(market.datasets for market in markets) - summary.datasets
    facts = [
        ("Datasets", _breakdown(summary.datasets, summary.reasons)),
        *_catalogue_facts(summary),
        ("Revenue", money(summary.revenue)),
        *([("Priced earlier", plural(earlier, "dataset") + ", counted below")] if earlier > 0 else []),
        *(market_facts(markets) if markets else _payment_facts(summary)),
        ("Duplicates", f"{summary.duplicates:,}"),
        ("Rejected", _breakdown(summary.rejected, summary.rejections)),
    ]
    show_facts(facts, file)
    if len(markets) > 1:
        show_markets(markets, file, _MARKETS_SHOWN)
    show_beliefs(markets, file)
    if summary.stopped:
        show("Stopped at the first rejection, as --strict asks.", file)


def _run_and_show(run: Run, as_json: bool) -> Summary:
    summary, file = follow(run), sys.stderr if "-" in (run.out, run.prices) else sys.stdout
    if as_json:
        show_json(summary, file)
    else:
        _show_summary(summary, file)
    return summary


_out_option = click.option(
    "--out", metavar="FILE", help="Write every answer as JSON Lines; - is standard output."
)


@click.command(short_help="Price recorded logs.")
@log_options
@_out_option
@prices_option
@policy_options(click.option)
@report_option
@click.option(
    "--state", metavar="FILE|URL", help="Keep the state in a file or PostgreSQL, and go on from it."
)
@click.option("--shared", is_flag=True, help="Write to the state file beside other processes that share it.")
@click.option("--strict", is_flag=True, help="Stop at the first rejected event.")
def replay(logs: tuple[str, ...], buyers: str | None, as_json: bool, **options: Any) -> None:
    """Price the events in each LOG, in order.

    A log is JSON or a table (CSV, TSV, .xlsx, .ods, Parquet), plain or zipped, or a folder of Parquet
    parts; - is standard input. A rejected event is reported with its file and line, and the rest is
    still priced.
    """
    if options["state"] and is_broker(options["state"]):
        raise click.UsageError(
            "--state is a file or PostgreSQL here; `publish --to` sends a log to a cluster's workers"
        )
    reader = pop_reader(options)
    sources = reader.add(*logs, buyers=buyers)
    settings = {name: options.pop(name) for name in ("policy", "tick", "seed", "shared")}
    past, report = history_of(reader, options.pop("history")), options.pop("report")
    pricer = LocalPricer(sources, options["state"], history=past, **settings)
    if report:
        refuse_to_overwrite(report, [*reader.paths, options["out"], options["prices"]], options["state"])
        check_report_name(report)
        check_installed()
        from datapricer.offline import Recording  # it loads the compiled solvers

        comparison = Comparison([Track(None, pricer)], Recording(tick=settings["tick"]))
        summary = _run_and_show(Run(reader, sources, comparison, **options), as_json)
        with solving():
            findings = comparison.findings()
        write_report(report, findings, [source.name for source in sources], summary)
    else:
        summary = _run_and_show(Run(reader, sources, pricer, **options), as_json)
    if summary.rejected:
        raise click.exceptions.Exit(1)


@click.command(short_help="Send logs to a served engine.")
@log_options
@_out_option
@setting(
    "--to",
    metavar="URL",
    envvar="DATAPRICER_URL",
    default=f"nats://{HOST}:{USUAL_PORTS['nats']}",
    help="The broker, or a cluster's servers with commas between.",
)
@setting(
    "--timeout",
    type=click.FloatRange(0, min_open=True),
    metavar="S",
    default=60,
    help="Give up after so long with no answer.",
)
@broker_options
def publish(logs: tuple[str, ...], buyers: str | None, as_json: bool, to: str, **options: Any) -> None:
    """Send the events in each LOG to a broker, in order, and wait for the engine's answer to each.

    What goes unanswered is sent again, which is safe. Logs and the summary are as for replay.
    """
    refuse_to_overwrite(options["out"], login_files(options))
    pricer = Publisher(pop_broker(to, options), options.pop("prefix"), options.pop("timeout"))
    reader = pop_reader(options)
    summary = _run_and_show(Run(reader, reader.add(*logs, buyers=buyers), pricer, **options), as_json)
    if pricer.overtaken:
        say(
            f"error: the broker dropped {plural(pricer.overtaken, 'event')}, which took effect after "
            "later ones, so prices may differ from a replay's; on Mosquitto, set max_queued_messages 0"
        )
    if summary.rejected or pricer.overtaken:
        raise click.exceptions.Exit(1)
