"""The routes under /v1/markets."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import orjson
from starlette.responses import Response

from datapricer import Buyer, Rejected, Totals
from datapricer.browsing import LAST_SEQ, Explained, Question, Selection
from datapricer.events import Answers, decode, split

from ..exact import fields_of
from .figures import MarketFigures
from .replies import Refused, Reply, json_reply, missing
from .site import Call, Operation

_log = logging.getLogger("datapricer")

STATUSES = {"malformed": 400, "conflict": 409, "too_large": 413}  # any other rejection is 422
ORDERS = "oldest", "newest"
DEFAULT_RUNNERS_UP, MAX_RUNNERS_UP = 5, 100

_SEQS = range(LAST_SEQ + 1)


def _page(name: str, items: Sequence[object], cursor: object) -> Reply:
    return json_reply({name: items, "next": None if cursor is None else str(cursor)})


def _by_id(call: Call, kind: str) -> Selection:
    query = call.query_params
    return Selection(call.market, (kind,), query.get("cursor", ""), call.limit, query.get("prefix", ""))


async def list_markets(call: Call) -> Response:
    """The names of the markets that this token may use."""
    cursor, limit = call.query_params.get("cursor", ""), call.limit
    names = [name for name in await call.site.engine.markets() if name > cursor and call.access.covers(name)]
    return _page("markets", names[:limit], names[limit - 1] if len(names) > limit else None)


async def _totals_of(call: Call) -> Totals:
    totals = await call.site.engine.totals(market=call.market)
    if not totals.events:
        raise Refused(404, "unknown_market", f"market {call.market!r} has accepted no event")
    return totals


async def get_totals(call: Call) -> Response:
    """A market's totals."""
    return json_reply(await _totals_of(call))


def _is_array_of_one(message: bytes) -> bool:
    """Of a message that got one answer, which may also be to the message as a whole."""
    if message[:1] != b"{" or b"specversion" in message:
        with suppress(Rejected):
            value = decode(message)
            events = value.get("data") if type(value) is dict and "specversion" in value else value
            return type(events) is list and len(list(islice(split(message), 2))) == 1
    return False


class _Answers:
    """To one message, as they come."""

    def __init__(self, figures: MarketFigures) -> None:
        self.array = bytearray(b"[")
        self.count = 0
        self.last = b""
        self._figures = figures

    def add(self, answers: Answers) -> None:
        if self.count:
            self.array += b","
        self.array += b",".join(answers.texts)
        self.count += len(answers.texts)
        self.last = answers.texts[-1]
        self._figures.count(answers)


async def post_events(call: Call) -> Response:
    """Take an event, an array of events or a CloudEvent. Repeating it is safe.

    One event gets its answer, and a status to match. An array gets 200 and an array of answers. Its events
    take effect in order, but other requests may come between them, and after a 503 some may be stored.
    Prices that are set here are not published to any broker.
    """
    call.site.check_can_write()
    answers = _Answers(call.site.figures.of(call.market))
    await call.site.browser.answer(call.message, call.market, answers.add)
    if answers.count != 1 or _is_array_of_one(call.message):
        answers.array += b"]"
        return Reply(memoryview(answers.array))  # it may be too large to copy
    if answers.last.startswith(b'{"type":"rejected"'):
        return Reply(answers.last, STATUSES.get(decode(answers.last)["code"], 422))
    return Reply(answers.last)


def _supposed(call: Call) -> bytes:
    """The body, given an id if it has none."""
    message = call.message
    event = decode(message)
    if type(event) is list:
        raise Rejected("malformed", "a quote is for one dataset, not for an array")
    if type(event) is dict and event.get("id") is None:
        unclosed = message.rstrip()[:-1] + (b"," if event else b"")
        return unclosed + b'"id":"quote"}'  # of two equal keys, the later counts
    return message


async def post_quote(call: Call) -> Response:
    """What a dataset or a reprice would get now. Nothing is charged or stored, and it needs no id."""
    return json_reply(await call.site.browser.quote(_supposed(call), call.market))


async def list_datasets(call: Call) -> Response:
    """Each dataset's latest price answer, in order of arrival, or with a prefix in order of id."""
    if (order := call.query_params.get("order", ORDERS[0])) not in ORDERS:
        raise Refused(422, "invalid", "order: must be oldest or newest")
    if by_id := "prefix" in call.query_params:
        selection = _by_id(call, "dataset")
    else:
        past = call.number("cursor", LAST_SEQ if order == "newest" else 0, _SEQS)
        selection = Selection(call.market, ("dataset",), past, call.limit, backwards=order == "newest")
    (entries, more), answers = await call.site.browser.prices(selection)
    cursor = (entries[-1].id if by_id else entries[-1].seq) if more else None
    return _page("datasets", list(map(orjson.Fragment, answers)), cursor)


async def get_dataset(call: Call) -> Response:
    """A dataset's latest price answer."""
    if not (decision := await call.site.engine.decision(call.id, market=call.market)):
        raise missing("dataset", call.id, call.market)
    return json_reply(decision)


def _payments_asked(call: Call) -> tuple[int, int]:
    start = call.number("cursor", 0, _SEQS)
    return start, start + call.limit


async def explained(call: Call, *, to_show: bool) -> Explained:
    start, stop = _payments_asked(call)
    runners_up = call.number("runners_up", DEFAULT_RUNNERS_UP, range(MAX_RUNNERS_UP + 1))
    # With one payment more, which tells whether there is a next page.
    question = Question(call.market, call.id, stop + 1, runners_up, skipped=start, to_show=to_show)
    found = await call.site.browser.explain(question)
    if not found:
        raise missing("dataset", call.id, call.market)
    return found


def explanation_page(call: Call, found: Explained) -> dict[str, object]:
    _, stop = _payments_asked(call)
    payments = found.explanation.payments
    page = {"payments": payments[: call.limit], "next": str(stop) if len(payments) > call.limit else None}
    return fields_of(found.explanation) | page


async def get_explanation(call: Call) -> Response:
    """A dataset's prices, who paid what (a page at a time), and what other prices would have earned."""
    return json_reply(explanation_page(call, await explained(call, to_show=False)))


def _stream_start(call: Call, after: int, resumed: int, end: int) -> int:
    """-1 stands for a seq that is not given."""
    asked = resumed if resumed >= 0 else after
    if asked < 0:
        return end
    if asked > end:
        warning = (
            "a stream of prices resumes after seq %d, but market %r ends at %d; has the state lost events?"
        )
        _log.warning(warning, asked, call.market, end)
        if resumed > after:  # that id came from this market, whereas `after` may be meant as it is
            return max(end, after)
    return asked


async def stream_prices(call: Call) -> Response:
    """Server-sent events: each price answer from now on, with its seq as the id.

    The first frame has only an id, which is where to resume until a price has come.
    """
    after = call.number("after", -1, _SEQS)
    resumed = call.number("Last-Event-ID", -1, _SEQS, call.headers.get("last-event-id", ""))
    end = await call.site.browser.last_seq(call.market)
    start = _stream_start(call, after, resumed, end)
    return await call.site.streams.reply(call.access, call.market, start, end)


async def list_listings(call: Call) -> Response:
    """The listings on sale with their present prices, in the order of their ids.

    A reader's token gets no `interest`, `min_price` or `max_price`.
    """
    after, limit = call.query_params.get("cursor", ""), call.limit
    found = await call.site.engine.listings(after=after, limit=limit + 1, market=call.market)
    listings = found[:limit]
    if call.access.role != "operator":
        listings = [replace(each, min_price=None, max_price=None, interest=None) for each in listings]
    return _page("listings", listings, listings[-1].id if len(found) > limit else None)


async def get_uplift(call: Call) -> Response:
    """How much more the priced listings earn than they would at their list prices, going by the holdout."""
    await _totals_of(call)
    return json_reply(await call.site.engine.uplift(market=call.market))


async def list_buyers(call: Call) -> Response:
    """Buyers in the order of their ids."""
    entries, more = await call.site.browser.page(_by_id(call, "buyer"))
    buyers = await call.site.browser.buyers(call.market, [entry.id for entry in entries])
    return _page("buyers", buyers, entries[-1].id if more else None)


async def buyer_of(call: Call) -> Buyer:
    try:
        return await call.site.engine.buyer(call.id, market=call.market)
    except Rejected:
        raise missing("buyer", call.id, call.market) from None


async def get_buyer(call: Call) -> Response:
    """A buyer's budget, and what she has spent and has left."""
    return json_reply(await buyer_of(call))


_PAGED = "limit", "cursor"
_DATASET = "/{market}/datasets/{id}"

OPERATIONS = [
    Operation("POST", "/{market}/events", post_events, result="answers", body="message"),
    Operation("POST", "/{market}/quote", post_quote, result="Quote", body="quoted"),
    Operation("GET", "", list_markets, "reader", "MarketPage", _PAGED),
    Operation("GET", "/{market}", get_totals, result="Totals"),
    Operation(
        "GET", "/{market}/datasets", list_datasets, "reader", "DatasetPage", (*_PAGED, "prefix", "order")
    ),
    Operation(
        "GET", f"{_DATASET}/explanation", get_explanation, "operator", "Explanation", (*_PAGED, "runners_up")
    ),
    Operation("GET", _DATASET, get_dataset, "reader", "price"),
    Operation("GET", "/{market}/listings", list_listings, "reader", "ListingPage", _PAGED),
    Operation("GET", "/{market}/uplift", get_uplift, result="Uplift"),
    Operation("GET", "/{market}/prices", stream_prices, "reader", "stream", ("after", "Last-Event-ID")),
    Operation("GET", "/{market}/buyers", list_buyers, "operator", "BuyerPage", (*_PAGED, "prefix")),
    Operation("GET", "/{market}/buyers/{id}", get_buyer, result="BuyerAccount"),
]
