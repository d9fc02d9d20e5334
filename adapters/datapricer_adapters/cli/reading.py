"""What the commands that read logs share: their options, progress and reports of rejections."""

import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import click

from datapricer.events import HISTORY_POLICY, POLICY_NAMES

from ..replaying.run import Run
from ..replaying.summary import Summary
from ..text import left_out, plural
from .connecting import Decorator, together
from .printing import json_option, say
from .progress import progress

_PROBLEMS_ON_A_TERMINAL = 50


log_options = together(
    click.argument("logs", metavar="LOG...", nargs=-1, required=True),
    click.option("--buyers", metavar="FILE", help="A table or log of buyers, read first."),
    click.option("--encoding", metavar="NAME", help="The logs' encoding, such as cp1251, if not detected."),
    click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="The tables' decimal mark, if in doubt."
    ),
    json_option,
)
report_option = click.option(
    "--report", metavar="FILE.html", help="Write a page with the finding and charts."
)


def policy_options(option: Callable[..., Decorator], *, choose: bool = True) -> Decorator:
    """Those that override the markets' settings."""
    return together(
        *([option("--policy", metavar="P", help=f"One of {', '.join(POLICY_NAMES)}.")] if choose else []),
        option("--history", metavar="LOG", help=f"An earlier period, for the {HISTORY_POLICY} policy."),
        option("--seed", type=click.IntRange(0), metavar="N", help="For the randomized policy."),
        option("--tick", metavar="T", help="Prices are multiples of it."),
    )


@contextmanager
def solving() -> Iterator[None]:
    with progress(None) as advance:
        advance(0, "solving; Ctrl-C gives the best so far")
        yield


def payments_left_out(summary: Summary) -> int:
    """For the commands that try other prices. Says so, if there are any."""
    if count := summary.purchases + summary.refunds:
        say(f"note: {left_out(summary.purchases, summary.refunds)}")
    return count


def follow(run: Run) -> Summary:
    sizes = [source.size_bytes for source in run.sources]
    summary, reported = Summary(), 0
    most = _PROBLEMS_ON_A_TERMINAL if sys.stderr.isatty() else sys.maxsize
    total = None if None in sizes else sum(filter(None, sizes))
    with progress(total, wanted=run.out != "-") as advance, closing(run.steps(summary)) as steps:
        for problems in steps:
            for problem in problems[: most - reported]:
                say(str(problem))
                reported += 1
            advance(sum(source.read_bytes for source in run.sources), plural(summary.datasets, "dataset"))
    if summary.rejected > reported:
        say(f"and {summary.rejected - reported:,} more; send standard error to a file to get them all")
    return summary
