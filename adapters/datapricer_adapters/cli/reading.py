"""What the commands that read logs share: their options, progress and reports of rejections."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import click

from datapricer.events import POLICY_NAMES, history_takers

from ..logs.options import Options
from ..logs.reader import Reader
from ..replaying.run import Run
from ..replaying.summary import Problem, Summary, left_out
from ..text import left_out_note, plural
from .connecting import Decorator, together
from .printing import json_option, say
from .progress import progress

_PROBLEMS_ON_A_TERMINAL = 50


def table_options(option: Callable[..., Decorator], *, of_values: bool = True) -> Decorator:
    roles = "dataset, buyer, value, budget" if of_values else "dataset, list_price, buyer, purchase, time"
    repeated = option(
        "--repeated",
        type=click.Choice(["highest", "last"]),
        help="Which counts, of a buyer's several values for a dataset.",
    )
    return together(
        option(
            "--column",
            metavar="ROLE=NAME",
            multiple=True,
            help=f"A table's own name for {roles} and so on. May be repeated.",
        ),
        *([repeated] if of_values else []),
        option(
            "--sheet", metavar="NAME", multiple=True, help="The workbook's sheet to read. May be repeated."
        ),
        option("--encoding", metavar="NAME", help="The logs' encoding, such as cp1251, if not detected."),
        option(
            "--decimal", type=click.Choice(["point", "comma"]), help="The tables' decimal mark, if in doubt."
        ),
        option(
            "--dates",
            type=click.Choice(["day-first", "month-first"]),
            help="How to read dates such as 01/02/2026, if in doubt.",
        ),
    )


log_options = together(
    click.argument("logs", metavar="LOG...", nargs=-1, required=True),
    click.option("--buyers", metavar="FILE", help="A table or log of buyers, read first."),
    click.option(
        "--budget",
        metavar="AMOUNT",
        help="Register each buyer who is met unregistered, with this budget, which may be `unlimited`.",
    ),
    table_options(click.option),
    json_option,
)
prices_option = click.option("--prices", metavar="FILE", help="Write the price list, as .csv or .tsv.")
report_option = click.option(
    "--report", metavar="FILE.html", help="Write a page with the finding and charts."
)


def pop_reader(options: dict[str, Any]) -> Reader:
    names = "encoding", "decimal", "column", "repeated", "budget", "sheet", "dates"
    return Reader(Options.checked(**{name: options.pop(name, None) for name in names}))


def policy_options(option: Callable[..., Decorator], *, choose: bool = True) -> Decorator:
    """Those that override the markets' settings."""
    return together(
        *([option("--policy", metavar="P", help=f"One of {', '.join(POLICY_NAMES)}.")] if choose else []),
        option("--history", metavar="LOG", help=f"An earlier period, for the {history_takers()[0]} policy."),
        option("--seed", type=click.IntRange(0), metavar="N", help="For the randomized policy."),
        option("--tick", metavar="T", help="Prices are multiples of it."),
    )


@contextmanager
def solving() -> Iterator[None]:
    with progress(None) as advance:
        advance(0, "solving; Ctrl-C gives the best so far")
        yield


def note_left_out(summary: Summary) -> int:
    """For the commands that try other prices. Says which events they do not heed, and returns how many."""
    counts = left_out(summary)
    if any(counts.values()):
        say(f"note: {left_out_note(counts)}")
    if counts["listing"] and not summary.datasets:
        say("warning: no dataset in the log has values, so there is nothing to price, and every figure is 0")
    return sum(counts.values())


@contextmanager
def telling_problems() -> Iterator[Callable[[Problem], None]]:
    """Gives a function that prints one. A terminal gets only the first few."""
    most = _PROBLEMS_ON_A_TERMINAL if sys.stderr.isatty() else sys.maxsize
    met = 0

    def tell(problem: Problem) -> None:
        nonlocal met
        met += 1
        if met <= most:
            say(str(problem))

    yield tell
    if met > most:
        say(f"and {met - most:,} more; send standard error to a file to get them all")


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage())


@contextmanager
def taking_notes() -> Iterator[list[str]]:
    """Of the warnings, for a report."""
    log, notes = logging.getLogger("datapricer"), _Notes()
    log.addHandler(notes)
    try:
        yield notes.texts
    finally:
        log.removeHandler(notes)


def follow(run: Run) -> Summary:
    sizes = [source.size_bytes for source in run.sources]
    summary = Summary()
    total = None if None in sizes else sum(filter(None, sizes))
    with (
        telling_problems() as tell,
        progress(total, wanted="-" not in (run.out, run.prices)) as advance,
        closing(run.steps(summary)) as steps,
    ):
        for problems in steps:
            for problem in problems:
                tell(problem)
            advance(sum(source.read_bytes for source in run.sources), plural(summary.datasets, "dataset"))
    if summary.rejections["unknown_buyer"] and not summary.applied and run.reader.options.budget is None:
        say("note: to register buyers, list them in --buyers FILE, or give them all one --budget AMOUNT")
    return summary
