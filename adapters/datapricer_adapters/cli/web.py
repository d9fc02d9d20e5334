"""`datapricer web` and `datapricer demo`."""

import asyncio
import logging
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING

import click

from datapricer import Engine
from datapricer.compiling import loading_kernels
from datapricer.engine import name_of

from .connecting import is_broker, setting
from .printing import announce
from .running import Running, host_and_port, log_level_option, logged, state_option, until_stopped

if TYPE_CHECKING:
    from ..web.tokens import Tokens

_log = logging.getLogger("datapricer")

_listen_option = setting(
    "--listen",
    metavar="HOST:PORT",
    default="127.0.0.1:8750",
    callback=partial(host_and_port, lowest=0),
    help="Port 0 takes any that is free.",
)


def _own_token() -> tuple[str, "Tokens"]:
    from ..web.tokens import Tokens

    token = secrets.token_hex(20)
    return token, Tokens.of({token: "operator"})


def _run(serving: AbstractAsyncContextManager[Running]) -> None:
    from ..web.server import loop_factory

    with asyncio.Runner(loop_factory=loop_factory()) as runner:
        runner.run(until_stopped(serving))


@asynccontextmanager
async def _serving(
    state: str, listener: socket.socket, tokens: "Tokens", token: str, *, read_only: bool
) -> AsyncIterator[Running]:
    from datapricer.browsing import HeldAlone, read_only_engine

    from ..web.server import serving, url_of
    from ..web.site import Site

    async with AsyncExitStack() as stack:
        why = "it was started with --read-only" if read_only else ""
        _log.info("opening the state", extra={"state": name_of(state)})
        try:
            engine = await stack.enter_async_context(
                read_only_engine(state) if why else Engine(state, shared=True)
            )
        except HeldAlone:
            why = "another process, such as `datapricer serve`, had the state file to itself when it started"
            engine = await stack.enter_async_context(read_only_engine(state))
        await stack.enter_async_context(loading_kernels())
        site = Site(engine, tokens, read_only=why)
        await site.browser.load_large_markets()
        running = await stack.enter_async_context(serving(site, listener))
        url = url_of(listener)
        sign_in = [
            f"  Sign in to the console:  {url}#token={token}",
            "  That token is an operator's, and lasts until this stops; --tokens gives lasting ones.",
        ]
        announce(
            f"Serving {name_of(state)} on {url}  Ctrl-C stops it.",
            *(sign_in if token else []),
            f"  This server is read-only, because {why}."
            if why
            else "  Prices that are set over HTTP are not published to any broker.",
        )
        yield running


@click.command(short_help="Serve the HTTP API and the console.")
@state_option
@_listen_option
@setting("--tokens", metavar="FILE", help="A line for each token: TOKEN operator|reader [MARKET...]")
@setting("--read-only", is_flag=True, help="Take no events, and leave the state file free for `serve`.")
@log_level_option
def web(state: str, listen: tuple[str, int], tokens: str | None, read_only: bool, log_level: str) -> None:
    """Serve the HTTP API, described at /openapi.json, and the console at /.

    Without --tokens it makes one token, and prints a link that signs in. Any number of these may share a
    state. Beside a `serve` that holds the file, it is read-only. Prices that are set over HTTP are not
    published to any broker. Every option is also an environment variable, such as DATAPRICER_TOKENS.
    """
    from ..web import server
    from ..web.tokens import Tokens

    with logged(log_level):
        if is_broker(state):
            raise ValueError(
                "--state is a file or PostgreSQL; `datapricer copy` makes one of a cluster's state"
            )
        token, known = _own_token() if tokens is None else ("", Tokens.read(tokens))
        with server.listen(*listen) as listener:
            _run(_serving(state, listener, known, token, read_only=read_only))


@asynccontextmanager
async def _showing(listener: socket.socket, seed: int) -> AsyncIterator[Running]:
    from ..web.demo import NOTICE, keep_going, marketplace, shop
    from ..web.server import serving, url_of
    from ..web.site import Site

    token, tokens = _own_token()
    announce("Starting a generated shop. The first start compiles the engine for some seconds.")
    async with Engine(spill=True) as engine, loading_kernels() as compiled:
        if not compiled.is_set():
            announce("It learns nothing until the rest is compiled, which takes about a minute more.")
        markets = [shop(engine, seed, compiled.is_set), marketplace(engine, seed, compiled.is_set)]
        for steps in markets:
            await anext(steps)
        async with serving(Site(engine, tokens, notice=NOTICE), listener) as running:
            trading = [asyncio.create_task(keep_going(steps)) for steps in markets]
            running.tasks += trading
            announce(
                f"  Watch it in the console:  {url_of(listener)}#token={token}",
                "Ctrl-C stops it, and nothing is kept.",
            )
            try:
                yield running
            finally:
                for task in trading:
                    task.cancel()


@click.command(short_help="Try a generated shop in the console.")
@_listen_option
@click.option("--seed", type=int, metavar="N", default=1, help="Gives another shop.")
def demo(listen: tuple[str, int], seed: int) -> None:
    """Run a generated shop with simulated buyers, and serve its console.

    The policy `demand` prices its listings, and some are held out to measure the gain. A second market has
    values that are estimates, which the policy `adaptive` learns to correct.
    """
    from ..web import server

    with logged("warning"), server.listen(*listen) as listener:
        _run(_showing(listener, seed))
