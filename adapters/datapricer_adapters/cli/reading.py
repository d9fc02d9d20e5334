"""What the commands that read logs share: their options, progress and reports of rejections."""

import sys
from contextlib import closing

import click

from ..replaying.run import Run
from ..replaying.summary import Summary
from .connecting import F
from .printing import json_option, plural, say
from .progress import progress

_PROBLEMS_ON_A_TERMINAL = 50


def log_options(command: F) -> F:
    for option in reversed(
        [
            click.argument("logs", metavar="LOG...", nargs=-1, required=True),
            click.option("--buyers", metavar="FILE", help="A table or log of buyers, read first."),
            click.option(
                "--encoding", metavar="NAME", help="The logs' encoding, such as cp1251, if not detected."
            ),
            click.option(
                "--decimal",
                type=click.Choice(["point", "comma"]),
                help="The tables' decimal mark, if in doubt.",
            ),
            json_option,
        ]
    ):
        command = option(command)
    return command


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
