"""A check that the state was copied, when workers follow a lone engine or it follows them."""

from contextlib import suppress

from datapricer import Rejection, read_answer

from ..base import BrokerError, Seqs, each
from ..topics import Topics
from .connection import Connection
from .streams import Config, message_of, subjects_in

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
