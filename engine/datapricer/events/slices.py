"""Cutting a long JSON array into short ones, since parsing it whole would keep every other thread waiting."""

import re
from typing import NamedTuple

import numpy as np

_OPENING = re.compile(rb"(?:\xef\xbb\xbf)?[ \t\r\n]*\[")  # perhaps after a byte-order mark
_ESCAPED_LETTER = re.compile(rb"\\u00[67]")

_DEPTH_CHANGES = np.zeros(256, np.int8)  # by byte
_DEPTH_CHANGES[list(b"[{")] = 1
_DEPTH_CHANGES[list(b"]}")] = -1


class Slice(NamedTuple):
    """Some of an array's items, by their place in the message."""

    start: int
    stop: int | None  # the comma after them, if there is one

    def array(self, message: bytes) -> bytes:
        closing = b"" if self.stop is None else b"]"
        return b"[" + message[self.start : self.stop] + closing


def is_bare(message: bytes) -> bool:
    """Whether it is sure to get just one answer: it is an object, and no key can make it a CloudEvent."""
    return message.startswith(b"{") and b"specversion" not in message and not _ESCAPED_LETTER.search(message)


def first_start(message: bytes) -> int | None:
    """Where the items of an array begin, or None if it is no array."""
    opening = _OPENING.match(message)
    return opening.end() if opening else None


def _last_comma(items: bytes) -> int | None:
    """Of those between the items, and so outside every string, object and inner array."""
    unescaped = items.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    codes = np.frombuffer(unescaped, np.uint8)
    outside_strings = ~np.logical_xor.accumulate(codes == ord('"'))
    depths = np.cumsum(_DEPTH_CHANGES[codes] * outside_strings, dtype=np.int32)
    commas = np.flatnonzero((codes == ord(",")) & outside_strings & (depths == 0))
    return int(commas[-1]) if len(commas) else None


def slice_at(message: bytes, start: int, size_bytes: int) -> Slice:
    """The items from `start` that fit the size, which doubles until the first does. Nothing is checked.

    If every slice of a message is valid JSON and has an item, the message is valid and has just those items.
    """
    while start + size_bytes < len(message):
        comma = _last_comma(message[start : start + size_bytes])
        if comma is not None:
            return Slice(start, start + comma)
        size_bytes *= 2
    return Slice(start, None)
