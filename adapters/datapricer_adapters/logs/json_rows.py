"""JSON whose objects are a table's rows, as a grid. Any row may bring a new key, so all are read first."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, TypeAlias

import msgspec

from datapricer import json_schema

from .blocks import Block, cleaned, without_empty_rows
from .cells import NESTED, Cell, Row, clean, number_cell
from .errors import LogError
from .header import Grid, Names, as_header, find_header
from .records import MAX_COLUMNS, Chunk
from .spool import Spool

Sparse: TypeAlias = tuple[int, dict[int, Cell]]  # a row's line, and its cells by column
SparseBlock: TypeAlias = tuple[list[int], dict[int, Sequence[Cell]]]  # the same of several

_MOST_KEYS_AT_ONCE = 100  # each set of keys gets a class of its own
_TYPES = [name for name, shape in json_schema()["$defs"].items() if "properties" in shape]  # and of answers


_decode = json.JSONDecoder(
    parse_float=number_cell,
    parse_int=number_cell,
    parse_constant=lambda word: None if word == "NaN" else word,
).decode


def _objects(data: bytes) -> list[dict[str, Any]]:
    try:
        value = _decode(data.decode())
        if b"\\u" in data:
            json.dumps(value, ensure_ascii=False).encode()
    except UnicodeError:
        raise ValueError("is not UTF-8; save the file as UTF-8, or give --encoding") from None
    except (json.JSONDecodeError, RecursionError):
        raise ValueError("is not JSON, or is cut off") from None
    if isinstance(value, dict):
        return [value]
    if not (isinstance(value, list) and all(isinstance(row, dict) for row in value)):
        raise ValueError("is not an object")
    return value


def _is_event(value: dict[str, Any]) -> bool:
    by_topic = "id" in value and ("topics" in value or "interests" in value)
    return by_topic or "values" in value or "specversion" in value or value.get("type") in _TYPES


def _holds_a_table(value: dict[str, Any]) -> bool:
    """As in `{"data": [...]}`, and in the layouts of pandas but for `records`."""
    return bool(value) and all(isinstance(part, (dict, list)) for part in value.values())


def are_rows(chunk: Chunk, names: Names) -> bool:
    """From a log's first chunk. A log whose events are all faulty is still not a table."""
    keys: dict[str, None] = {}
    most, wrapped = 0, False
    for data in chunk.events[:1000]:
        try:
            objects = _objects(data) if isinstance(data, bytes) else []
        except ValueError:
            continue
        if any(map(_is_event, objects)):
            return False
        for row in objects:
            keys.update(dict.fromkeys(row))
            wrapped |= _holds_a_table(row) and len(chunk.events) == 1
            most = max(
                most, sum(key != "id" and not isinstance(cell, dict | list) for key, cell in row.items())
            )
    return (
        wrapped or most >= (3 if "id" in keys else 2) or as_header(list(map(clean, keys)), names) is not None
    )


@lru_cache(2**15)
def _whole_cell(number: int) -> Cell:
    return str(number), ""


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        return clean(value)
    if isinstance(value, tuple):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return _whole_cell(value)
    return "" if value is None else NESTED


def _cells(values: list[Any]) -> Sequence[Cell]:
    kinds = set(map(type, values))
    if kinds == {str}:
        return cleaned(values)
    if kinds == {int}:
        return list(map(_whole_cell, values))
    return values if kinds == {tuple} else list(map(_cell, values))


@lru_cache(16)
def _decoder_for(keys: tuple[str, ...]) -> Callable[[Any], msgspec.Struct]:
    """Of rows with just these keys. It is quicker, but refuses some of what pandas writes, such as NaN."""
    names = {f"cell_{place}": key for place, key in enumerate(keys)}
    row = msgspec.defstruct("Row", list(names), rename=names, forbid_unknown_fields=True, gc=False)
    return msgspec.json.Decoder(row, float_hook=number_cell).decode


def _by_key(chunk: Chunk) -> dict[str, Sequence[Cell]] | None:
    """Its cells, if each line is one row and all have the same keys."""
    try:
        first = msgspec.json.decode(chunk.events[0], type=dict[str, Any])  # type: ignore[arg-type]
        is_too_wide = len(first) > min(len(chunk.events), _MOST_KEYS_AT_ONCE)
        if is_too_wide or _holds_a_table(first) or _is_event(first):
            return None
        rows = list(map(_decoder_for(tuple(first)), chunk.events))
    except (msgspec.DecodeError, LookupError, RecursionError, TypeError, ValueError):
        return None
    names = zip(first, rows[0].__struct_fields__, strict=True)
    columns = {key: list(map(attrgetter(name), rows)) for key, name in names}
    if any(kind in _TYPES for kind in columns.get("type", ())):
        return None
    return {key: _cells(values) for key, values in columns.items()}


class _Rows:
    """Rows that share a line are counted as if each had its own."""

    def __init__(self, name: str) -> None:
        self.columns: dict[str, int] = {}  # by key
        self._name = name
        self._line = 0  # of the last row

    def _next_line(self, line: int) -> int:
        self._line = line if line > self._line else self._line + 1
        return self._line

    def _next_lines(self, lines: list[int]) -> list[int]:
        if lines[0] <= self._line or len(set(lines)) < len(lines):
            return list(map(self._next_line, lines))
        self._line = lines[-1]
        return lines

    def _column(self, key: str) -> int:
        if key not in self.columns and len(self.columns) >= MAX_COLUMNS:
            raise ValueError(f"the rows have more than {MAX_COLUMNS:,} different keys")
        return self.columns.setdefault(key, len(self.columns))

    def _row(self, line: int, row: dict[str, Any]) -> Sparse:
        if _is_event(row):
            raise ValueError("is an event among a table's rows; put each in its own file")
        if not self._line and _holds_a_table(row):
            raise ValueError(
                "is neither an event nor a row; give the rows or events themselves, one a line "
                "or in an array (in pandas, orient='records')"
            )
        cells = {self._column(key): _cell(value) for key, value in row.items()}
        return self._next_line(line), cells

    def read(self, chunk: Chunk) -> list[Sparse] | list[SparseBlock]:
        by_key = _by_key(chunk)
        if by_key and len(self.columns) + len(by_key) <= MAX_COLUMNS:
            lines = self._next_lines(chunk.lines)
            return [(lines, {self._column(key): cells for key, cells in by_key.items()})]
        rows = []
        for line, data in zip(chunk.lines, chunk.events, strict=True):
            try:
                if not isinstance(data, bytes):
                    raise ValueError(data.message)
                rows += [self._row(line, row) for row in _objects(data)]
            except ValueError as error:  # it may hold a value of any dataset
                raise LogError(f"{self._name}:{self._next_line(line)}: {error}") from None
        return rows


def _filled(kept: Iterable[Any], width: int) -> Iterator[Row | Block]:
    for lines, cells in kept:
        if isinstance(lines, list):
            empty = [""] * len(lines)
            yield from without_empty_rows(Block(lines, [cells.get(i, empty) for i in range(width)]))
        elif any(cells.values()):
            yield lines, [cells.get(i, "") for i in range(width)]


def read_json_rows(chunks: Iterable[Chunk], name: str, names: Names, spool: Spool) -> Grid:
    rows = _Rows(name)
    kept = spool.keep(name, map(rows.read, chunks))
    header = find_header(name, [(1, {"": list(map(clean, rows.columns))})], names)
    return Grid(name, header, _filled(kept, len(rows.columns)))
