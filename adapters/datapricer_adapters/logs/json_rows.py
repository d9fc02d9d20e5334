"""JSON whose objects are a table's rows, as a grid. Any row may bring a new key, so all are read first."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

from datapricer import json_schema

from .cells import NESTED, Cell, clean
from .errors import LogError
from .header import Grid, Names, as_header, find_header
from .records import MAX_COLUMNS, Chunk
from .spool import Spool

Sparse: TypeAlias = tuple[int, dict[int, Cell]]  # a row, by column

_TYPES = [name for name, shape in json_schema()["$defs"].items() if "properties" in shape]  # and of answers


def _number(digits: str) -> Cell:
    return digits, ""


_decode = json.JSONDecoder(
    parse_float=_number, parse_int=_number, parse_constant=lambda word: None if word == "NaN" else word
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


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        return clean(value)
    if isinstance(value, tuple):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else NESTED


def _blocks(chunks: Iterable[Chunk], name: str, columns: dict[str, int]) -> Iterator[list[Sparse]]:
    """Rows that share a line are counted as if each had its own."""
    place = 0
    for chunk in chunks:
        rows = []
        for line, data in zip(chunk.lines, chunk.events, strict=True):
            try:
                if not isinstance(data, bytes):
                    raise ValueError(data.message)
                for row in _objects(data):
                    if _is_event(row):
                        raise ValueError("is an event among a table's rows; put each in its own file")
                    if not place and _holds_a_table(row):
                        raise ValueError(
                            "is neither an event nor a row; give the rows or events themselves, one a line "
                            "or in an array (in pandas, orient='records')"
                        )
                    place = max(line, place + 1)
                    rows.append(
                        (place, {columns.setdefault(key, len(columns)): _cell(row[key]) for key in row})
                    )
                if len(columns) > MAX_COLUMNS:
                    raise ValueError(f"the rows have more than {MAX_COLUMNS:,} different keys")
            except ValueError as error:  # it may hold a value of any dataset
                raise LogError(f"{name}:{max(line, place + 1)}: {error}") from None
        yield rows


def read_json_rows(chunks: Iterable[Chunk], name: str, names: Names, spool: Spool) -> Grid:
    columns: dict[str, int] = {}
    rows: Iterator[Sparse] = spool.keep(name, _blocks(chunks, name, columns))
    header, places = find_header(name, [(1, {"": list(map(clean, columns))})], names), range(len(columns))
    return Grid(
        name,
        header,
        ((line, [cells.get(i, "") for i in places]) for line, cells in rows if any(cells.values())),
    )
