"""What a batch's answers show of how its senders key their records, on a broker with partitions."""

import logging
from collections.abc import Collection, Iterator

from datapricer import Rejection, read_answer
from datapricer.events import Answers

from ..brokers.base import Delivery

_log = logging.getLogger("datapricer")


def places_of_markets(senders: list[Delivery], answers: Answers) -> Iterator[tuple[str, int, int]]:
    """Each market with each partition that it came on, and the seq of its last answer there, or 0."""
    rows = zip(senders, answers.markets, answers.outcomes, answers.texts, strict=True)
    last_texts = {
        (market, delivery.partition or 0): text
        for delivery, market, outcome, text in rows
        # Of the rejections, only those that order can cause: a malformed event's market is a guess.
        if outcome != "rejected" or b'"code":"unknown_' in text
    }
    for (market, partition), text in last_texts.items():
        answer = read_answer(text)
        yield market, partition, 0 if isinstance(answer, Rejection) else answer.seq


def warn_of_ids_as_keys(answers: Answers, known_markets: Collection[str]) -> None:
    """The key names the market, so each such event founds a market of its own, and none is ever removed."""
    for market in answers.takings:
        if market in known_markets or market not in answers.markets:
            continue
        first = read_answer(answers.texts[answers.markets.index(market)])
        if first.id == market:
            _log.warning(
                "a new market has the id of its first event as its name; if a sender keys its records by "
                "event id, stop it now, and make the market the key",
                extra={"market": market},
            )
            return
