"""Sending events to a served engine, and collecting an answer to each.

The broker's word is not enough: Mosquitto, as it comes, accepts a message and then drops it if a
subscriber is 1,000 behind. So only a window of events is ever unanswered, and what stays so is sent again.
"""

import asyncio
import dataclasses
import itertools
import logging
import secrets
import time
from collections import deque
from contextlib import AsyncExitStack

from datapricer import Rejection, read_answer
from datapricer.events import Answers, type_answered

from ..brokers import open_link
from ..brokers.address import Broker, kind_of
from ..brokers.base import BATCH_BYTES, OVER_LIMIT, BrokerError, Delivery, Link, Lost, backoff_s
from ..logs.known import Known
from ..loop import Loop
from ..replaying.pricers import KnownBuyers
from ..replaying.summary import Summary
from .routing import Sending, route
from .till import Till

_log = logging.getLogger("datapricer")

_FIRST_PATIENCE_S, _LONGEST_PATIENCE_S = 2, 8


def _too_large(sending: Sending, link: Link) -> Rejection:
    cause = f"the broker takes messages of at most {link.max_bytes:,} bytes"
    return Rejection(sending.market, sending.id, "too_large", cause)


class Publisher:
    """A `Pricer` whose engine is behind a broker."""

    def __init__(self, broker: Broker, prefix: str, timeout_s: float) -> None:
        self._broker, self._timeout_s = broker, timeout_s
        self._topics = kind_of(broker).topics(prefix)
        self._stack = AsyncExitStack()
        self._link: Link | None = None
        self._listening: set[str] = set()
        self._buyers: dict[str, list[str]] = {}
        self._seqs: dict[str, tuple[int, int]] = {}  # by market, the first and last that this run got
        self._till = Till()
        # Until an engine has answered, one event at a time: if it subscribed in the middle of a
        # window, it would get the end of that window before the beginning.
        self._window, self._widest = 1, kind_of(broker).window
        self._numbers, self._run = itertools.count(1), secrets.token_urlsafe(9)
        self._furthest: dict[str, tuple[int, int]] = {}  # by market, the latest event's number and seq
        self.overtaken = 0  # events that took effect after one that follows them
        self._answered_s = 0.0

    async def close(self) -> None:
        self._link, self._listening, self._window = None, set(), 1
        await self._stack.aclose()

    async def open(self) -> None:
        """It connects when it has something to send, as it does after any failure."""

    def known(self, loop: Loop) -> Known:
        """The buyers that this run has registered, and nothing else."""
        return KnownBuyers(lambda market: self._buyers.get(market, []))

    async def sum_up(self, summary: Summary) -> None:
        summary.revenue = self._till.revenue()

    async def answer(self, messages: list[bytes], *, strict: bool) -> Answers:
        groups = [await route(message) for message in messages]
        waiting = deque(sending for group in groups for sending in group if not sending.answer)
        self._answered_s, delays, cause = time.monotonic(), backoff_s(1), None
        while waiting:
            try:
                await self._exchange(waiting)
            except Lost as error:
                await self.close()
                if cause != (cause := str(error)):
                    _log.warning("%s: %s; trying again", self._broker, cause)
                self._check_time(cause)
                await asyncio.sleep(next(delays))
        for sending in itertools.chain.from_iterable(groups):
            self._till.count(sending)
        return Answers.of([sending.answer for sending in group if sending.answer] for group in groups)

    def _check_time(self, cause: str) -> None:
        if time.monotonic() - self._answered_s > self._timeout_s:
            raise BrokerError(
                f"{self._broker}: no answer in {self._timeout_s:g} s ({cause}); it is safe to run this again"
            )

    async def _exchange(self, waiting: deque[Sending]) -> None:
        """Until nothing is waiting or in flight. On a failure, what was in flight is waiting again."""
        link = self._link = self._link or await self._stack.enter_async_context(open_link(self._broker))
        while link.inbox.take():  # answers to others, from while this had nothing to send
            pass
        # One event for each market and id, as a rejection does not say what type it answers.
        flying: dict[tuple[str, str], Sending] = {}
        patience_s, sent_s = _FIRST_PATIENCE_S, 0.0
        try:
            while waiting or flying:
                if await self._send(link, waiting, flying):
                    sent_s = time.monotonic()
                left_s = max(sent_s, self._answered_s) + min(patience_s, self._timeout_s) - time.monotonic()
                if not flying or (left_s > 0 and await link.inbox.until(link.inbox.__len__, left_s)):
                    for delivery in link.inbox.take():
                        if self._match(delivery, flying):
                            self._answered_s, self._window, patience_s = (
                                time.monotonic(),
                                self._widest,
                                _FIRST_PATIENCE_S,
                            )
                    continue
                self._check_time(f"is an engine serving {self._topics.events}?")
                if patience_s == _FIRST_PATIENCE_S:
                    _log.warning("%s: no answer yet; sending again", self._broker)
                waiting.extendleft(reversed(flying.values()))
                flying.clear()
                self._window, patience_s = 1, min(2 * patience_s, _LONGEST_PATIENCE_S)
        finally:
            waiting.extendleft(reversed(flying.values()))

    async def _send(
        self, link: Link, waiting: deque[Sending], flying: dict[tuple[str, str], Sending]
    ) -> bool:
        batch, room_bytes = [], BATCH_BYTES - sum(len(sending.data) for sending in flying.values())
        while waiting and len(flying) < self._window and room_bytes > 0:
            if (waiting[0].market, waiting[0].id) in flying:
                break
            sending = waiting.popleft()
            if len(sending.data) > link.max_bytes:
                sending.answer = _too_large(sending, link)
                continue
            if not sending.number:
                sending.number, sending.after_seq = (
                    next(self._numbers),
                    self._seqs.get(sending.market, (0, 0))[1],
                )
            flying[sending.market, sending.id] = sending
            batch.append(sending)
            room_bytes -= len(sending.data)
        # Market by market, as a tenant may not be allowed a wildcard.
        if markets := {sending.market for sending in batch} - self._listening:
            await link.listen([topic for market in markets for topic in self._topics.answers(market)])
            self._listening |= markets
        messages = [(self._topics.of(sending.market, "events"), sending.data) for sending in batch]
        for index, cause in (await link.publish(messages, list(map(self._tag, batch)))).items():
            if cause != OVER_LIMIT:
                raise BrokerError(f"{self._broker} refused the publish to {messages[index][0]!r}: {cause}")
            sending = flying.pop((batch[index].market, batch[index].id))
            sending.answer = _too_large(sending, link)
        return bool(batch)

    def _tag(self, sending: Sending) -> str:
        return f"{self._run}-{sending.number}"

    def _match(self, delivery: Delivery, flying: dict[tuple[str, str], Sending]) -> bool:
        try:
            answer = read_answer(delivery.data)
        except ValueError:  # anyone may publish anything
            return False
        sending = flying.get((answer.market, answer.id or ""))
        if sending is None or delivery.tag not in (None, self._tag(sending)):
            return False
        if not isinstance(answer, Rejection):
            if sending.type != type_answered(answer):
                return False
            first, last = self._seqs.get(answer.market, (answer.seq, answer.seq))
            if answer.duplicate and answer.seq > (sending.after_seq or first):
                # Accepted since this run first sent it, so it is only the first answer that was lost.
                answer = dataclasses.replace(answer, duplicate=False)
            if not answer.duplicate:
                self._seqs[answer.market] = first, max(last, answer.seq)
                self._check_order(sending, answer.seq)
            if sending.type == "buyer":
                self._buyers.setdefault(answer.market, []).append(sending.id)
        sending.answer = answer
        del flying[sending.market, sending.id]
        return True

    def _check_order(self, sending: Sending, seq: int) -> None:
        number, its_seq = self._furthest.get(sending.market, (0, 0))
        if sending.number > number:
            self._furthest[sending.market] = sending.number, seq
        elif seq > its_seq:
            self.overtaken += 1
            self._widest = max(self._widest // 2, 1)
