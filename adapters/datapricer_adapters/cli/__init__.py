"""The `datapricer` command. Nothing imported here loads NumPy or Numba, so `--help` is instant."""

import atexit
import gc
import logging
import os
import re
import sys
from typing import Any

import click

from datapricer import StateError

from ..brokers.base import BrokerError
from ..logs.errors import LogError
from .compare import compare
from .compiling import compile_everything
from .printing import say
from .replay import publish, replay
from .samples import generate, schema
from .serve import serve
from .solve import solve
from .state import copy, explain, export, status, verify
from .suggest import suggest
from .web import demo, web

_CANNOT_RUN = 2
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"{record.levelname.lower()}: {record.getMessage()}")


class _Commands(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Collecting among Numba's many objects, as they load and again at exit, would take half a second.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
        return super().__call__(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        logging.getLogger("datapricer").addHandler(warnings := _Warnings())
        logging.getLogger("datapricer").setLevel(logging.INFO if sys.stderr.isatty() else logging.NOTSET)
        try:
            try:
                return super().invoke(ctx)
            finally:
                sys.stdout.flush()
        except click.UsageError as error:
            if (message := _without_passwords(error.format_message())) != error.format_message():
                raise click.UsageError(message, error.ctx) from None
            raise
        except BrokenPipeError:
            status = _PIPE_CLOSED
        except KeyboardInterrupt:
            say("interrupted")
            status = _INTERRUPTED
        except (BrokerError, ImportError, LogError, StateError, ValueError, OSError, MemoryError) as error:
            say(f"error: {_without_passwords(str(error)) or 'out of memory'}")
            status = _CANNOT_RUN
        finally:
            logging.getLogger("datapricer").removeHandler(warnings)
        _drop_unwritten()
        ctx.exit(status)


def _without_passwords(message: str) -> str:
    """An error repeats what it was given, and a URL may have been given in a file's place."""
    return re.sub(r"(://[^/:@\s]*):\S*(?=@)|(?<=[?&])(password=)\S+", r"\1\2", message)


def _drop_unwritten() -> None:
    """Python flushes once more as it exits, and would complain of the same closed pipe or full disk."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@click.group(
    cls=_Commands,
    commands=[
        demo,
        suggest,
        replay,
        serve,
        web,
        publish,
        solve,
        compare,
        status,
        explain,
        export,
        verify,
        copy,
        generate,
        schema,
        compile_everything,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 all well, 1 some events rejected or a check failed, 2 could not run.",
)
@click.version_option(package_name="datapricer")
def main() -> None:
    """Price datasets at once, against the buyers' residual budgets."""
