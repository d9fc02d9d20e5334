"""A Kafka cluster as a `Link`."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from ..address import Broker
from ..base import Inbox
from ..topics import KafkaTopics
from .admin import Admin
from .listener import Listener
from .sender import Sender
from .thread import ClientThread


class KafkaLink:
    def __init__(self, broker: Broker) -> None:
        self.inbox = Inbox()
        self.admin = Admin(broker)
        self.sender = Sender(self.admin)
        self.thread = ClientThread(broker)  # of those two
        self._listener = Listener(self.admin)
        self._listeners_thread = ClientThread(broker)
        self._listening: asyncio.Task[None] | None = None

    @property
    def max_bytes(self) -> int:
        return self.sender.max_bytes

    async def listen(self, topics: Sequence[str]) -> None:
        await self.thread.call(self.admin.ensure, {KafkaTopics.topic_and_key(name)[0] for name in topics})
        await self._listeners_thread.call(self._listener.listen, topics)
        self._listening = self._listening or asyncio.create_task(self._keep_listening())

    async def _keep_listening(self) -> None:
        try:
            while True:
                self.inbox.put_all(await self._listeners_thread.call(self._listener.fetch))
        except Exception as error:  # whoever waits on the inbox raises it
            self.inbox.fail(error)

    async def publish(
        self, messages: Sequence[tuple[str, bytes]], tags: Sequence[str | None] = ()
    ) -> dict[int, str]:
        return await self.thread.call(self.sender.publish, messages, tags)

    async def close(self) -> None:
        if self._listening:
            self._listening.cancel()
        self.admin.troubles.close()
        self.sender.troubles.close()
        await asyncio.gather(self._listeners_thread.end(self._listener.close), self.thread.end(self._close))

    def _close(self) -> None:
        self.sender.close()
        self.admin.close()


@asynccontextmanager
async def open_link(broker: Broker) -> AsyncIterator[KafkaLink]:
    link = KafkaLink(broker)
    try:
        await link.thread.call(link.admin.log_in)
        yield link
    finally:
        await link.close()
