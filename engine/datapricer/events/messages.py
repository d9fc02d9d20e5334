"""Between bytes and JSON values. A log's line, a broker's message and a library call all pass here."""

import json
from base64 import b64decode
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias
from uuid import UUID

import orjson

from .errors import Rejected
from .limits import MAX_EVENT_BYTES, MAX_MESSAGE_EVENTS, MAX_NESTING

_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
# orjson reads an integer past 64 bits as a float. That does no harm in these fields, if id and time are text.
_HARMLESS = frozenset(
    {"type", "id", "market", "time", "values", "topics", "records", "min_price", "max_price"}
)
_BY_NAME = ("values", "topics", "interests")
_MOST_OBJECTS = 12  # in an event that is found at the end of another
SLICE = 2**14  # values handled in one call into C, which keeps other threads waiting

RawEvent: TypeAlias = Mapping[str, Any] | bytes | str

TOO_DEEP = f"nested more than {MAX_NESTING} deep"
TOO_LONG = f"an event may be at most {MAX_EVENT_BYTES // 2**20} MiB"


class Message(NamedTuple):
    """An event, a JSON array of events or a CloudEvent, as a transport delivered it."""

    data: RawEvent
    market: str | None = None
    """The market that the transport names. An event that names another is `invalid`."""
    receipt: str | None = None
    """Names this delivery within its source, and is the same if it is delivered again."""
    redelivered: bool = True
    """False if the transport knows that this is the first time."""


class Unpacked(list[Any]):
    """Events as `unpack` gave them, to be sent as a message of their own."""

    text = b""  # of its one event, if that is at hand


def _listed(array: Any) -> Any:
    """A float32 is taken as it prints: widened, 1234.56 would be 1234.560059."""
    dtype: Any = getattr(array, "dtype", None)
    if getattr(dtype, "kind", None) == "f" and getattr(dtype, "itemsize", 8) != 8:
        array = array.astype(str).astype(float)
    return array.tolist()


def _plain(value: object) -> object:
    if isinstance(value, Decimal | UUID):
        return str(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if hasattr(value, "tolist"):  # NumPy's scalars and arrays
        return _listed(value)
    raise TypeError(f"a {type(value).__name__} has no JSON form")


def _with_plain_keys(value: Any) -> Any:
    """No JSON writer takes NumPy's integers as keys."""
    if isinstance(value, list | tuple):
        return list(map(_with_plain_keys, value))
    if not isinstance(value, Mapping):
        return value
    return {
        int(key) if isinstance(key, Integral) and not isinstance(key, int) else key: _with_plain_keys(item)
        for key, item in value.items()
    }


def _from_series(series: Any, where: str) -> dict[Any, Any]:
    if not series.index.is_unique:
        raise Rejected("invalid", f"{where}: the Series has a label twice")
    return dict(zip(series.index.tolist(), _listed(series.to_numpy()), strict=True))


def is_series(value: object) -> bool:
    return hasattr(value, "index") and hasattr(value, "items") and getattr(value, "ndim", 0) == 1


_dumps = json.JSONEncoder(default=_plain, separators=(",", ":")).encode


def encode(value: object) -> bytes:
    try:
        data = orjson.dumps(value, default=_plain)
        # orjson writes NaN as null, which would pass for a field left out.
        if b"null" not in data:
            return data
    except TypeError:  # also for an integer past 64 bits or as a key, which `json` can write
        pass
    try:
        try:
            return _dumps(value).encode()
        except TypeError:
            return _dumps(_with_plain_keys(value)).encode()
    except RecursionError:
        raise Rejected("too_large", TOO_DEEP) from None
    except Exception as error:  # whatever the caller's objects raise is this event's fault alone
        cause = str(error).encode(errors="backslashreplace").decode()
        raise Rejected("invalid", f"not an event: {cause}") from None


def _integer(digits: str) -> int:
    # Python refuses thousands of digits, and no field has a use for them.
    if len(digits) > 1000:
        raise Rejected("too_large", "a number may have at most 1,000 digits")
    return int(digits)


def _check_run_together(data: bytes) -> None:
    """A writer that died in mid-line leaves the next one's event at the end of its own."""
    start = len(data)
    for _ in range(_MOST_OBJECTS if data[:64].lstrip().startswith(b"{") else 0):
        if (start := data.rfind(b"{", 0, start)) < 0 or not data[:start].strip():
            return
        with suppress(orjson.JSONDecodeError):
            last = orjson.loads(data[start:])
            wrapped = data[:start].rstrip(b": ").endswith(b'"data"')
            if "id" in last and not wrapped and last.keys() & {"type", "values", "topics"}:
                raise Rejected(
                    "malformed",
                    f"not JSON: two events ran together, and the second starts at byte {start + 1}; "
                    "give each its own line in a log, or make an array of them",
                )


def _decode_slowly(data: bytes) -> Any:
    """Reads what orjson cannot: NaN, so that it is `invalid` by field, and long integers whole."""
    try:
        value = json.loads(data.decode("utf-8-sig"), parse_int=_integer)
        if b"\\u" in data:
            json.dumps(value, ensure_ascii=False).encode()
        return value
    except UnicodeDecodeError as error:
        _check_run_together(data)
        raise Rejected("malformed", f"not UTF-8 text, at byte {error.start + 1}") from None
    except UnicodeEncodeError:
        raise Rejected("malformed", "not text: a \\u escape is half of a surrogate pair") from None
    except RecursionError:
        raise Rejected("too_large", TOO_DEEP) from None
    except json.JSONDecodeError as error:
        _check_run_together(data)
        if error.msg.startswith("Unterminated") or not error.doc[error.pos :].strip():
            raise Rejected("malformed", "not JSON: it ends too early, as if cut off") from None
        cause = error.msg.removesuffix(" at")
        raise Rejected("malformed", f"not JSON: {cause} at character {error.pos + 1}") from None


def has_long_integer(data: bytes) -> bool:
    return b"0" * 19 in data.translate(_DIGITS_AS_ZEROS)


def decode(data: bytes) -> Any:
    try:
        value = orjson.loads(data)
    except orjson.JSONDecodeError:
        return _decode_slowly(data)
    if (
        type(value) is dict
        and _HARMLESS.issuperset(value)
        and type(value.get("id")) is type(value.get("time", "")) is str
    ):
        return value
    return _decode_slowly(data) if has_long_integer(data) else value


def _is_envelope(item: Any) -> bool:
    return (
        type(item) is dict
        and "specversion" in item
        and (item["specversion"] is not None or "data" in item or "data_base64" in item)
    )


def _payload(envelope: dict[str, Any]) -> Any:
    """A structured CloudEvent's, as its JSON format lays down."""
    data, encoded = envelope.get("data"), envelope.get("data_base64")
    if (data is None) == (encoded is None):
        raise Rejected("malformed", "it needs either data or data_base64")
    if encoded is not None:
        try:
            return decode(b64decode(encoded, validate=True))
        except (TypeError, ValueError):
            raise Rejected("malformed", "data_base64 is not Base64") from None
    # Under a JSON type, which is the default, a string is a JSON string. Under another it is the content.
    media_type = str(envelope.get("datacontenttype") or "/json").partition(";")[0].strip().lower()
    return (
        decode(data.encode()) if type(data) is str and not media_type.endswith(("/json", "+json")) else data
    )


def _events_in(value: Any) -> Iterator[Any]:
    for item in value if type(value) is list else (value,):
        if not _is_envelope(item):
            yield item
            continue
        try:
            payload = _payload(item)
        except Rejected as error:
            yield Rejected(error.code, f"CloudEvent: {error.message}")
            continue
        for event in payload if type(payload) is list else (payload,):
            yield (
                Rejected("malformed", "CloudEvent: holds another, not an event")
                if _is_envelope(event)
                else event
            )


def serialised(message: object) -> bytes | Unpacked:
    """A Python value as the JSON that a transport would bring. A very wide dataset comes unpacked as well."""
    if isinstance(message, (dict, Mapping)):  # dict first, as it is far quicker to test
        for name in _BY_NAME:
            given = message.get(name)
            if given is not None and type(given) is not dict and is_series(given):
                message = {**message, name: _from_series(given, name)}
        wide = _transcribe_wide(message) if _is_wide(message.get("values")) else None
        return wide or encode(message)
    if type(message) is Unpacked:
        return message
    if isinstance(message, str):
        return message.encode(errors="surrogatepass")
    if isinstance(message, bytes | bytearray | memoryview):
        return bytes(message)
    return encode(message)


def unpack(message: bytes | Unpacked) -> tuple[list[Any], bytes]:
    """The events in a message; and if it is one bare event, its bytes.

    A `Rejected` stands in the place of a CloudEvent that holds none.
    """
    if isinstance(message, Unpacked):
        return message, message.text
    if len(message) > MAX_EVENT_BYTES:
        raise Rejected("too_large", TOO_LONG)
    value = decode(message)
    if type(value) is dict and "specversion" not in value:
        return [value], message
    events = list(islice(_events_in(value), MAX_MESSAGE_EVENTS + 1))
    if len(events) > MAX_MESSAGE_EVENTS:
        raise Rejected("too_large", f"a message may hold at most {MAX_MESSAGE_EVENTS:,} events")
    return events, b""


def split(message: bytes) -> Iterator[tuple[Any, bytes] | Rejected]:
    """Each event's value, and a message that holds it alone."""
    events, text = unpack(message)
    for event in events:
        try:
            # An array within an array is no event, but alone it would pass for a message.
            yield (
                event
                if type(event) is Rejected
                else (event, text or encode(None if type(event) is list else event))
            )
        except Rejected as error:
            yield error


def _is_wide(values: object) -> bool:
    return isinstance(values, (dict, Mapping)) and len(values) > SLICE


def _transcribe_wide(event: Mapping[str, Any]) -> Unpacked | None:
    """`encode` and `decode` a slice of the values at a time, so that the event loop gets turns.

    None if a key is not text, as two keys could then become one.
    """
    head = encode({**{key: event[key] for key in event if key != "values"}, "values": {}})
    value, values = decode(head), dict(event["values"])
    items, pieces, size = iter(values.items()), [], len(head) - 1
    while piece := dict(islice(items, SLICE)):
        if set(map(type, piece)) != {str}:
            return None
        data = encode(piece)
        size += len(data) - 1
        if size > MAX_EVENT_BYTES:
            raise Rejected("too_large", TOO_LONG)
        if not {int, float}.issuperset(map(type, piece.values())):  # those come back as they are
            values.update(decode(data))
        pieces.append(data[1:-1])
    unpacked = Unpacked([value | {"values": values}])
    unpacked.text = b"".join((head[:-2], b",".join(pieces), b"}}"))
    return unpacked
