"""When workers follow a lone engine, or it follows them."""

from contextlib import suppress

from datapricer import Rejection, read_answer

from ..base import TIMEOUT_S, BrokerError, Seqs, each
from ..topics import Topics
from .connection import ApiError, Connection
from .streams import Config, filters_of, message_of, subjects_in

_AT_ONCE = 32


async def refuse_if_behind(
    link: Connection, topics: Topics, answers: list[Config], seqs: Seqs, remedy: str
) -> None:
    """A state that lacks an answer that has been published would give that dataset a second price."""
    held = await seqs()

    async def check(stream: str, subject: str) -> None:
        last = await message_of(link, stream, {"last_by_subj": subject})
        with suppress(ValueError):  # anyone may publish anything
            answer = read_answer(last[1] if last else b"")
            if not isinstance(answer, Rejection) and answer.seq > (seq := held.get(answer.market, 0)):
                raise BrokerError(
                    f"market {answer.market!r} has been answered up to event {answer.seq:,} on this broker, "
                    f"but this state has {seq:,}; {remedy}. To start afresh, purge the stream {stream}"
                )

    for stream in answers:
        subjects = await subjects_in(link, stream["name"], topics.of("*", "*"))
        answered = (subject for subject in subjects if subject.endswith((".prices", ".applied")))
        await each((check(stream["name"], subject) for subject in answered), _AT_ONCE)


async def retire(link: Connection, stream: str, consumer: str) -> None:
    """Delete a work queue's consumer, and leave in the queue just what it had not acknowledged.

    A queue with replicas may keep acknowledged events for a while. The next state has no receipts
    for them, and so might accept one that was rejected.
    """
    info = await link.api(f"CONSUMER.INFO.{stream}.{consumer}", None, TIMEOUT_S)
    if floor := info["ack_floor"]["stream_seq"]:
        for subject in filters_of(info):
            with suppress(ApiError):  # a user's stream may deny purges
                await link.api(f"STREAM.PURGE.{stream}", {"filter": subject, "seq": floor + 1}, TIMEOUT_S)
    await link.api(f"CONSUMER.DELETE.{stream}.{consumer}", None, TIMEOUT_S)
