"""Numbers and arrays in PostgreSQL's binary form. Bytes go as they are, and so never need escaping."""

import struct
from collections.abc import Collection
from itertools import repeat

_BYTEA, _BIGINT, _TEXT = 17, 20, 25
_HEAD, _LENGTH, _SIZED_BIGINT = struct.Struct("!5i"), struct.Struct("!i"), struct.Struct("!iq")

number = int.from_bytes  # none is negative


def bigint(value: int) -> bytes:
    return value.to_bytes(8)


def bigints(values: Collection[int]) -> bytes:
    return _HEAD.pack(1, 0, _BIGINT, len(values), 1) + b"".join(map(_SIZED_BIGINT.pack, repeat(8), values))


def read_bigints(array: bytes | None) -> list[int]:
    return [value for _, value in _SIZED_BIGINT.iter_unpack((array or b"")[_HEAD.size :])]


def byteas(items: Collection[bytes], kind: int = _BYTEA) -> bytes:
    parts = [_HEAD.pack(1, 0, kind, len(items), 1)]
    for item in items:
        parts += _LENGTH.pack(len(item)), item
    return b"".join(parts)


def texts(items: Collection[str]) -> bytes:
    return byteas([*map(str.encode, items)], _TEXT)
