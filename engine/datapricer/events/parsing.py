"""From messages to checked events, and to the reason wherever a message holds something else."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias, cast

from . import checks, fields, misnamed
from .answers import Rejection
from .checks import Fields
from .errors import Rejected, quoted
from .limits import DEFAULT_MARKET
from .messages import TOO_DEEP, RawEvent, Unpacked, decode, encode, serialised, unpack
from .quick import decode_usual
from .types import TYPES, Dataset, Event

Parsed: TypeAlias = Event | Rejection
Ignore: TypeAlias = Callable[[str, str, str], None]  # hears of an unknown field: its name, the type, the id

_COMMON_NAMES = frozenset({"type", "id", "market", "time", "meta"})


def parse_messages(
    messages: Sequence[RawEvent | Unpacked],
    markets: Sequence[str | None],
    *,
    single: bool = False,
    ignore: Ignore | None = None,
) -> tuple[list[Parsed], list[int]]:
    """The events, and how many each message holds. With `single`, any number but one is refused.

    `markets` are those that the messages were sent to.
    """
    usual = decode_usual(messages, markets)
    if all(usual):
        return cast(list[Parsed], usual), [1] * len(usual)
    events: list[Parsed] = []
    counts: list[int] = []
    for message, sent_to, event in zip(messages, markets, usual, strict=True):
        own = [event] if event else _parse_message(message, sent_to, single, ignore)
        events += own
        counts.append(len(own))
    return events, counts


def parse_stored(text: bytes, market: str) -> Event:
    """Raises `Rejected`. With the terms that an engine imposed, it may be longer than a message."""
    [usual] = decode_usual([text], [market])
    return usual or _checked(decode(text), text, market, None)


def _parse_message(
    message: RawEvent | Unpacked, sent_to: str | None, single: bool, ignore: Ignore | None
) -> Sequence[Parsed]:
    try:
        if type(message) is not bytes:
            message = serialised(message)
            [usual] = decode_usual([message], [sent_to])
            if usual:
                return [usual]
        items, text = unpack(message)
        if single and len(items) != 1:
            raise Rejected("malformed", "expected one event; submit_many takes several")
    except Rejected as error:
        return [_rejection(None, sent_to, error)]
    if text:
        return [_parse_item(items[0], text, sent_to, ignore)]
    texts = list(map(_text_of, items))
    events = decode_usual(texts, [sent_to] * len(texts))
    return [
        event or _parse_item(item, text, sent_to, ignore)
        for item, text, event in zip(items, texts, events, strict=True)
    ]


def _text_of(item: object) -> bytes:
    """Of an item that shared its message with others. It is empty if there is none."""
    try:
        return encode(item) if type(item) is dict else b""
    except Rejected:  # a fault in a field comes first
        return b""


def _parse_item(item: object, text: bytes, sent_to: str | None, ignore: Ignore | None) -> Parsed:
    try:
        return _checked(item, text, sent_to, ignore)
    except Rejected as error:
        return _rejection(item, sent_to, error)
    except RecursionError:
        return _rejection(item, sent_to, Rejected("too_large", TOO_DEEP))


def _type_of(named: object) -> type[Event]:
    if named is None:
        return Dataset
    if type(named) is not str or named not in TYPES:
        raise Rejected("invalid", f"type: {quoted(str(named))} is not one of {', '.join(TYPES)}")
    return TYPES[named]


def _checked(given: object, text: bytes, sent_to: str | None, ignore: Ignore | None) -> Event:
    if type(given) is Rejected:
        raise given
    if type(given) is not dict:
        raise Rejected("malformed", "an event must be a JSON object")
    kind = _type_of(given.get("type"))
    checked = _common_fields(given, sent_to)
    kind.check_together(given)
    own_fields = kind.fields_in(given)
    try:
        for field in own_fields:
            value = given.get(field.name)
            if value is not None:
                checked[field.attribute] = field.kind.check(value, field.name)
            elif field.required:
                raise checks.missing(field.name)
    except Rejected:
        with suppress(TypeError):  # a required field has not been reached
            kind(**checked)  # a clash between earlier fields is the first fault
        raise
    event = kind(**checked)
    known = _COMMON_NAMES.union([field.name for field in own_fields])
    if known.issuperset(given):
        event.text = text or encode(given)
    else:
        _leave_out_unknown(event, given, known, ignore)
    return event


def _common_fields(given: Fields, sent_to: str | None) -> dict[str, Any]:
    checked: dict[str, Any] = {}
    if given.get("time") is not None:
        checked["time"] = fields.TIME.check(given["time"], "time")
    checked["market"] = checks.market(given.get("market"), sent_to)
    if given.get("id") is None:
        raise checks.missing("id")
    checked["id"] = checks.name(given["id"], "id")
    if given.get("meta") is not None:
        checked["meta"] = checks.meta(given["meta"], "meta")
    return checked


def _leave_out_unknown(event: Event, given: Fields, known: frozenset[str], ignore: Ignore | None) -> None:
    """They are not stored, or a later release that knows the name would read more into the event."""
    unknown = [name for name in given if name not in known]
    event.refusal = misnamed.refusal(event.type, given, unknown)
    for name in unknown:
        checks.tree(given[name], None)
        if ignore and not event.refusal:
            ignore(name, event.type, event.id)
    event.text = encode({name: value for name, value in given.items() if name in known})


def _rejection(item: object, sent_to: str | None, error: Rejected) -> Rejection:
    """With whatever of the event's market, id and meta is sound."""
    given = item if type(item) is dict else {}
    market, id, meta = DEFAULT_MARKET, None, None
    with suppress(Rejected):
        market = checks.market(given.get("market") if sent_to is None else None, sent_to)
    with suppress(Rejected):
        id = checks.name(given.get("id"), "id")
    with suppress(Rejected):
        meta = checks.meta(given.get("meta"), "meta")
    try:
        checks.tree(item, None, 1)  # too deep is too deep, whichever field it is in
    except Rejected as deep:
        error = deep
    return Rejection(market, id, error.code, error.message, meta)
