"""`datapricer replay`."""

import sys
from collections import Counter
from contextlib import closing
from typing import Any, TextIO

import click

from ..replaying.run import Replay, sources_of
from ..replaying.summary import Summary
from .printing import budget_facts, json_option, money, plural, say, show, show_facts, show_json, show_markets
from .progress import progress

_PROBLEMS_ON_A_TERMINAL = 50
_MARKETS_SHOWN = 10


def _breakdown(number: int, parts: Counter[str]) -> str:
    listed = ", ".join(f"{count:,} {name}" for name, count in parts.most_common())
    return f"{number:,} ({listed})" if listed else f"{number:,}"


def _show_summary(summary: Summary, file: TextIO) -> None:
    markets = summary.markets
    earlier = sum(market.datasets for market in markets) - summary.datasets
    facts = [
        ("Datasets", _breakdown(summary.datasets, summary.reasons)),
        ("Revenue", money(summary.revenue)),
        *([("Priced earlier", plural(earlier, "dataset") + ", counted below")] if earlier else []),
        *budget_facts(markets),
        ("Duplicates", f"{summary.duplicates:,}"),
        ("Rejected", _breakdown(summary.rejected, summary.rejections)),
    ]
    show_facts(facts, file)
    if len(markets) > 1:
        show_markets(markets, file, _MARKETS_SHOWN)
    if summary.stopped:
        show("Stopped at the first rejection, as --strict asks.", file)


@click.command(short_help="Price recorded logs.")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@click.option("--buyers", metavar="FILE", help="A table or log of buyers, read first.")
@click.option("--policy", metavar="P", help="Override the logs' policy: greedy.")
@click.option("--tick", metavar="T", help="Override the logs' tick; prices are multiples of it.")
@click.option("--out", metavar="FILE", help="Write every answer as JSON Lines; - is standard output.")
@click.option("--state", metavar="FILE", help="Keep the state in this file, and carry on from it.")
@click.option("--strict", is_flag=True, help="Stop at the first rejected event.")
@click.option("--encoding", metavar="NAME", help="The logs' encoding, such as cp1251, if it is not detected.")
@click.option(
    "--decimal", type=click.Choice(["point", "comma"]), help="The tables' decimal mark, if in doubt."
)
@json_option
def replay(logs: tuple[str, ...], buyers: str | None, as_json: bool, **options: Any) -> None:
    """Price the events in each LOG, in order.

    A log is JSON Lines, a JSON array or a table (CSV, TSV), plain or gzipped; - is standard input.
    A rejected event is reported with its file and line, and the rest is still priced.
    """
    sources = sources_of(logs, buyers)
    sizes = [source.size_bytes for source in sources]
    summary, reported = Summary(), 0
    most = _PROBLEMS_ON_A_TERMINAL if sys.stderr.isatty() else sys.maxsize
    answers_on_stdout = options["out"] == "-"
    total = None if None in sizes else sum(filter(None, sizes))
    with (
        progress(total, wanted=not answers_on_stdout) as advance,
        closing(Replay(sources=sources, **options).steps(summary)) as steps,
    ):
        for problems in steps:
            for problem in problems[: most - reported]:
                say(str(problem))
                reported += 1
            advance(sum(source.read_bytes for source in sources), plural(summary.datasets, "dataset"))
    if summary.rejected > reported:
        say(f"and {summary.rejected - reported:,} more; send standard error to a file to get them all")
    file = sys.stderr if answers_on_stdout else sys.stdout
    if as_json:
        show_json(summary, file)
    else:
        _show_summary(summary, file)
    if summary.rejected:
        raise click.exceptions.Exit(1)
