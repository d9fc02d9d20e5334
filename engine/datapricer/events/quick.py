"""The usual event, from its bytes to its object in one call of msgspec.

The decoders are made from the declarations in `types`. They reject nothing: whatever they do not take is left
to `parsing`, which has the last word and names the fault.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, TypeAlias, Union

import msgspec
import orjson
from msgspec import NODEFAULT

from . import checks, fields
from .errors import Rejected
from .fields import Kind
from .limits import DEFAULT_MARKET, MAX_EVENT_BYTES
from .types import TYPES, Dataset, Event, Field

Decode: TypeAlias = Callable[[bytes], Event]

_TYPE_WITHIN_BYTES = 160  # a dataset need not name its type, and is not searched to its end at first
_LEFT_TO_PARSING = msgspec.MsgspecError, Rejected, ValueError, TypeError, RecursionError


class _Checked(type):
    """As a field's type, it makes msgspec call `_check`, and take whatever that returns."""

    kind: Kind | None  # None for a field that is not on the wire
    default: object

    def __instancecheck__(cls, value: object) -> bool:
        return True


def _check(field_type: Any, value: object) -> object:
    if value is None and field_type.default is not NODEFAULT:
        return field_type.default
    if value is None or field_type.kind is None:
        raise ValueError
    if type(value) is dict:
        orjson.dumps(value)  # it refuses an integer past 64 bits, on whose length `parsing` has a limit
    return field_type.kind.check(value, "")


def _annotation(kind: Kind | None, default: object, *, plainly: bool) -> Any:
    if kind is None or kind.plain is None or (kind is fields.NAME and not plainly):
        return _Checked("Checked", (), {"kind": kind, "default": default})
    plain: Any = kind.plain
    return plain | None if default is None else plain


def _decodable(kind: type[Event], *, plainly: bool) -> type[Event]:
    """A subclass with the same fields, annotated as msgspec needs them. `plainly`, no name is an integer."""
    common = [
        Field("id", "id", fields.NAME, NODEFAULT),
        Field("time", "time", fields.TIME, None),
        Field("meta", "meta", fields.META, None),
    ]
    not_on_the_wire = _annotation(None, NODEFAULT, plainly=plainly)
    annotated: list[tuple[str, Any, Any]] = [
        ("market", str | None, None),
        ("text", not_on_the_wire, b""),
        ("refusal", not_on_the_wire, None),
    ]
    for field in (*common, *kind.own_fields):
        annotation = _annotation(field.kind, field.default, plainly=plainly)
        annotated.append((field.attribute, annotation, msgspec.field(name=field.name, default=field.default)))
    return msgspec.defstruct(  # type: ignore[return-value]
        kind.__name__,
        annotated,
        bases=(kind,),
        tag_field="type",
        tag=kind.type,
        kw_only=True,
        forbid_unknown_fields=True,
    )


def _decoders(*, plainly: bool) -> tuple[Decode, Decode]:
    """For an event that names its type, and for a dataset, which need not."""
    kinds = {name: _decodable(kind, plainly=plainly) for name, kind in TYPES.items()}
    any_type = msgspec.json.Decoder(Union[*kinds.values()], dec_hook=_check)
    dataset = msgspec.json.Decoder(kinds[Dataset.type], dec_hook=_check)
    return any_type.decode, dataset.decode


_plain_event, _plain_dataset = _decoders(plainly=True)
_event, _dataset = _decoders(plainly=False)
_market = lru_cache(2**14)(checks.market)


def decode_usual(messages: Iterable[object], markets: Iterable[str | None]) -> list[Event | None]:
    """None for each message that is not the bytes of one sound event with nothing unusual in it."""
    events: list[Event | None] = []
    for text, sent_to in zip(messages, markets, strict=True):
        if type(text) is not bytes or len(text) > MAX_EVENT_BYTES:
            events.append(None)
            continue
        try:
            try:
                if text[:7] == b'{"type"' or text.find(b'"type"', 0, _TYPE_WITHIN_BYTES) > 0:
                    event = _plain_event(text)
                else:
                    event = _plain_dataset(text)
            except msgspec.ValidationError:  # perhaps a name is an integer, or the type comes later still
                event = _event(text) if b'"type"' in text else _dataset(text)
            if event.market is None and sent_to is None:
                event.market = DEFAULT_MARKET
            else:
                event.market = _market(event.market, sent_to)
        except _LEFT_TO_PARSING:
            events.append(None)
            continue
        event.text = text
        events.append(event)
    return events
