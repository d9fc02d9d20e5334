"""Sales as lines of text."""

import numpy as np

from .compiler import Bytes, Ints, compiled, helper
from .selling import EXPECTED, PAYERS, PRICE, REASON, REVENUE

# The bytes that stand in a template for a sale's figures. A template ends with a line break.
FIGURES = _ID, _SEQ, _PRICE, _REVENUE, _BUYERS, _TOTAL = range(6)
EXPECTED_FIGURE = 6
FIGURES_BYTES = 170  # the most that they take together, but for the id
SPLIT = 10**18  # a total has no limit, so it comes in two parts

_NULL = tuple(b"null")
_END, _QUOTE, _BACKSLASH, _POINT, _ZERO = b'\n"\\.0'

_u = np.uint64


@compiled("int64(uint8[::1], int64, uint64, int64)", allocates=False)
def _digits(out: Bytes, at: int, number: int, least: int) -> int:
    """Write a number with at least so many digits. Returns where it ends."""
    end, limit = at + 1, _u(10)
    while end - at < least or number >= limit:
        end, limit = end + 1, limit * _u(10)
    for place in range(end - 1, at - 1, -1):
        out[_u(place)] = _u(_ZERO) + number % _u(10)
        number = _u(number) // _u(10)  # type: ignore[assignment]
    return end


@helper
def _amount(out: Bytes, at: int, high: int, micros: int) -> int:
    """Write high * SPLIT + micros in whole units, with no zeros to spare."""
    if high:
        at = _digits(out, at, high, 1)
    at = _digits(out, at, micros // 10**6, 12 if high else 1)
    if micros % 10**6:
        out[at] = _POINT
        at = _digits(out, at + 1, micros % 10**6, 6)
        while out[_u(at - 1)] == _ZERO:
            at -= 1
    return at


@compiled(
    "int64(uint8[:, ::1], Array(uint8, 1, 'C', readonly=True), int64[:, ::1],"
    " int64, int64, int64, uint8[::1])",
    allocates=False,
)
def fill(templates: Bytes, ids: Bytes, sales: Ints, seq: int, high: int, low: int, out: Bytes) -> int:
    """Write for each sale the template of its reason. Returns the number of bytes.

    `ids` is a JSON array of strings. The seq and the total are those before the first sale.
    """
    at, read = 0, 1
    for j in range(len(sales)):
        low += sales[j, REVENUE] % SPLIT
        high, low = high + sales[j, REVENUE] // SPLIT + low // SPLIT, low % SPLIT
        template, place = templates[_u(sales[j, REASON])], 0
        while True:
            while template[_u(place)] > _END:
                out[_u(at)] = template[_u(place)]
                at, place = at + 1, place + 1
            byte, place = template[_u(place)], place + 1
            if byte == _END:
                out[_u(at)] = byte
                at += 1
                break
            if byte == _ID:
                end = read + 1
                while ids[_u(end)] != _QUOTE:
                    end += 1 + (ids[_u(end)] == _BACKSLASH)
                for i in range(end + 1 - read):
                    out[_u(at + i)] = ids[_u(read + i)]
                at, read = at + end + 1 - read, end + 2
            elif byte in (_SEQ, _BUYERS):
                at = _digits(out, at, seq + j + 1 if byte == _SEQ else sales[j, PAYERS], 1)
            elif byte == _PRICE and not sales[j, PRICE]:
                for letter in _NULL:
                    out[_u(at)] = letter
                    at += 1
            else:
                column = PRICE if byte == _PRICE else REVENUE if byte == _REVENUE else EXPECTED
                micros = low if byte == _TOTAL else sales[j, column]
                at = _amount(out, at, high * (byte == _TOTAL), micros)
    return at
