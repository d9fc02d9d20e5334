"""A thread for a client's blocking calls."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from confluent_kafka import KafkaException

from ..address import Broker
from .clients import failure_of

T = TypeVar("T")

_CLOSING_S = 3


class ClientThread:
    """It is a daemon, unlike an executor's: a consumer may not finish closing until its broker is back."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        threading.Thread(target=self._work, name="datapricer-kafka", daemon=True).start()

    def _work(self) -> None:
        for call, future in iter(self._calls.get, None):
            if not future.set_running_or_notify_cancel():
                continue
            try:
                future.set_result(call())
            except KafkaException as exception:
                future.set_exception(failure_of(self._broker, exception.args[0]))
            except Exception as error:
                future.set_exception(error)

    def _submit(self, call: Callable[[], T]) -> asyncio.Future[T]:
        future: Future[T] = Future()
        self._calls.put((call, future))
        return asyncio.wrap_future(future)

    async def call(self, function: Callable[..., T], *arguments: object) -> T:
        return await self._submit(partial(function, *arguments))

    async def end(self, last_call: Callable[[], None]) -> None:
        """The call is made even if the wait for it is cut short, so that no client is left running."""
        ending = self._submit(last_call)
        self._calls.put(None)
        await asyncio.wait([ending], timeout=_CLOSING_S)
