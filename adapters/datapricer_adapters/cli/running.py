"""What the commands that run until they are stopped have in common."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, suppress
from typing import Protocol

import click

from datapricer import StateError

from ..brokers.base import BrokerError
from ..brokers.own import HOST
from ..logs.errors import LogError
from ..text import printable
from .connecting import setting

_log = logging.getLogger("datapricer")

DEFAULT_STATE = "datapricer.db"

state_option = setting(
    "--state", metavar="FILE|URL", default=DEFAULT_STATE, help="The state file, or a PostgreSQL URL."
)
log_level_option = setting(
    "--log-level", type=click.Choice(["info", "warning", "error"], case_sensitive=False), default="info"
)


class Running(Protocol):
    async def wait(self) -> None: ...


def _log_with_structlog(level: str) -> None:
    import structlog

    # Values are shown by repr, so that an id cannot send codes to the terminal.
    console = structlog.dev.ConsoleRenderer(repr_native_str=True)
    formatter = structlog.stdlib.ProcessorFormatter(
        foreign_pre_chain=[
            structlog.stdlib.add_log_level,
            structlog.stdlib.ExtraAdder(),
            structlog.processors.TimeStamper("iso"),
            *([] if sys.stderr.isatty() else [structlog.processors.format_exc_info]),
        ],
        processor=console if sys.stderr.isatty() else structlog.processors.JSONRenderer(),
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(formatter)
    logging.root.handlers = [handler]
    _log.handlers = []
    _log.setLevel(level.upper())


@contextmanager
def logged(level: str) -> Iterator[None]:
    """From here on, an error is a line of the log like any other."""
    _log_with_structlog(level)
    try:
        with suppress(asyncio.CancelledError):
            yield
    except (BrokerError, LogError, StateError, ValueError, OSError) as error:
        _log.error(printable(str(error)))
        raise click.exceptions.Exit(2) from None
    _log.info("stopped")


def host_and_port(
    context: click.Context, option: click.Parameter, text: str | None, lowest: int = 1
) -> tuple[str, int] | None:
    if text is None:
        return None
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and lowest <= int(port) < 65536):
        raise click.BadParameter("must be HOST:PORT, such as 127.0.0.1:9464")
    return host.strip("[]") or HOST, int(port)


async def until_stopped(serving: AbstractAsyncContextManager[Running]) -> None:
    task, loop = asyncio.current_task(), asyncio.get_running_loop()
    assert task

    def stop() -> None:
        """The first signal drains; a second cuts the draining short."""
        _log.info("stopping")
        task.cancel()

    for ending in signal.Signals:
        under_nohup = ending.name == "SIGHUP" and signal.getsignal(ending) == signal.SIG_IGN
        if ending.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") and not under_nohup:
            try:
                loop.add_signal_handler(ending, stop)
            except NotImplementedError:  # Windows
                signal.signal(ending, lambda *_: loop.call_soon_threadsafe(stop))
    async with serving as service:
        gc.freeze()  # Numba's many objects would make each full collection a pause of 100 ms
        await service.wait()
