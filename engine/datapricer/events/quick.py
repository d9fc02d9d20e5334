"""The usual event, from its bytes to its object in one call of msgspec.

The decoders are made from the declarations in `types`. They reject nothing: whatever they do not take is left
to `parsing`, which has the last word and names the fault.
"""

from functools import lru_cache
from typing import Any, Union

import msgspec
from msgspec import NODEFAULT

from . import fields
from .errors import Rejected
from .fields import Kind
from .messages import has_long_integer
from .types import TYPES, Dataset, Event

_TYPE_WITHIN_BYTES = 256  # a dataset need not name its type, and a long one is not searched to its end
_LEFT_TO_PARSING = msgspec.MsgspecError, Rejected, ValueError, TypeError, RecursionError


class _Checked(type):
    """As a field's type, it makes msgspec call `_check`, and take whatever that returns."""

    kind: Kind | None  # None for a field that a usual event does not have
    default: object

    def __instancecheck__(cls, value: object) -> bool:
        return True


def _check(field_type: Any, value: object) -> object:
    if value is None and field_type.default is not NODEFAULT:
        return field_type.default
    if value is None or field_type.kind is None:
        raise ValueError
    return field_type.kind.check(value, "")


def _annotation(kind: Kind | None, default: object = NODEFAULT) -> Any:
    if kind is None or kind.plain is None:
        return _Checked("Checked", (), {"kind": kind, "default": default})
    plain: Any = kind.plain
    return plain | None if default is None else plain


def _decodable(kind: type[Event]) -> type[Event]:
    """A subclass with the same fields, annotated as msgspec needs them."""
    annotated: list[tuple[str, Any, Any]] = [
        ("id", fields.PlainName | fields.PlainInteger, NODEFAULT),
        ("market", str | None, None),
        ("time", _annotation(fields.TIME, None), None),
        ("meta", _annotation(fields.META, None), None),
        ("text", _annotation(None), b""),
        ("refusal", _annotation(None), None),
    ]
    for field in kind.own_fields:
        # With values and without topics, `check_together` would have nothing to find in a dataset.
        default = NODEFAULT if field.kind is fields.VALUES else field.default
        annotation = _annotation(None if field.kind is fields.TOPICS else field.kind, default)
        annotated.append((field.attribute, annotation, msgspec.field(name=field.name, default=default)))
    return msgspec.defstruct(  # type: ignore[return-value]
        kind.__name__,
        annotated,
        bases=(kind,),
        tag_field="type",
        tag=kind.type,
        kw_only=True,
        forbid_unknown_fields=True,
    )


_DECODABLE = {name: _decodable(kind) for name, kind in TYPES.items()}
_decode_typed = msgspec.json.Decoder(Union[*_DECODABLE.values()], dec_hook=_check).decode
_decode_dataset = msgspec.json.Decoder(_DECODABLE[Dataset.type], dec_hook=_check).decode
_market = lru_cache(2**14)(fields.market)


def decode_usual(text: bytes, sent_to: str | None) -> Event | None:
    """None unless the text is one sound event with nothing unusual in it."""
    decode = _decode_typed if b'"type"' in text[:_TYPE_WITHIN_BYTES] else _decode_dataset
    try:
        event: Event = decode(text)
        event.market = _market(event.market, sent_to)
    except _LEFT_TO_PARSING:
        return None
    if event.meta and has_long_integer(text):
        return None
    if type(event.id) is not str:
        event.id = str(event.id)
    event.text = text
    return event
