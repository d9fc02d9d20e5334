"""The app on uvicorn."""

import asyncio
import logging
import socket
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from ipaddress import ip_address

import uvicorn
from starlette.types import ASGIApp

from .app import assemble
from .connections import IDLE_S, Connection
from .site import Site

_log = logging.getLogger("datapricer")

_DRAIN_S = 30
_TICKS_A_SECOND = 10  # of uvicorn's
_UNREAD_S = 2  # that a client who reads nothing may hold up a stop


def loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop
    return uvloop.new_event_loop


def listen(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise OSError(f"cannot listen on {host}:{port}: {cause}; --listen chooses another address") from None
    # Accepted sockets inherit it. asyncio sets it only where a socket was made with the protocol's number.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if not ip_address(listener.getsockname()[0]).is_loopback:
        _log.warning(
            "other machines can connect, and HTTP shows tokens to the network; put a TLS proxy in front"
        )
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):  # or streams could take every descriptor
            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (max(soft, 2**13 if hard < 0 else min(hard, 2**13)), hard)
            )
    return listener


def url_of(listener: socket.socket) -> str:
    """One that works on this machine."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


class Server(uvicorn.Server):
    def __init__(self, app: ASGIApp) -> None:
        config = uvicorn.Config(
            app,
            http=Connection,
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=IDLE_S,
            timeout_graceful_shutdown=_DRAIN_S,
        )
        super().__init__(config)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are the command's, which has an engine to close afterwards."""
        yield

    async def on_tick(self, counter: int) -> bool:
        if counter % _TICKS_A_SECOND == 0:
            for connection in list(self.server_state.connections):
                if isinstance(connection, Connection) and connection.is_overdue():
                    connection.transport.abort()
        return await super().on_tick(counter)

    def drop_unread(self) -> None:
        for connection in list(self.server_state.connections):
            if connection.transport.get_write_buffer_size():
                connection.transport.abort()


class Serving:
    def __init__(self, *tasks: asyncio.Task[None]) -> None:
        self.tasks = list(tasks)

    async def wait(self) -> None:
        done, _ = await asyncio.wait(self.tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()


@asynccontextmanager
async def serving(site: Site, listener: socket.socket) -> AsyncIterator[Serving]:
    """On leaving, it takes no more requests and answers those that it has."""
    server = Server(assemble(site))
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield Serving(task)
    finally:
        server.should_exit = True
        site.streams.closing.set()
        while not (await asyncio.wait([task], timeout=_UNREAD_S))[0]:
            server.drop_unread()
        await site.browser.close()
