"""From a table of JSON values to runs of events, and to the reason wherever a value is no event.

A column is passed whole if a quick test shows that nothing in it needs a second look. Otherwise
`fields` checks it cell by cell, and so has the last word.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate, chain, groupby
from typing import Any, TypeAlias

import numpy as np

from ..kernel.selling import BY_TOPIC, CAP, FLOOR, SIZE
from . import fields, misnamed
from .answers import Rejection
from .errors import Rejected, quoted
from .limits import DEFAULT_MARKET, MAX_AMOUNT_MICROS, MAX_ID_CHARS
from .messages import decode, encode
from .money import to_float, to_micros
from .registry import SUBJECTS
from .runs import NO_TERMS, Changes, Datasets, Fields, Head, NewBuyers, Reports, Run, Terms
from .table import Table
from .values import values_to_micros

Ignore: TypeAlias = Callable[[str, str, str], None]  # hears of an unknown field: its name, the type, the id

_MOST_ROWS = 4096  # in one call into C, which keeps other threads waiting
_UNSOLD = np.array([[0, 0, MAX_AMOUNT_MICROS, 0, 0, 0, 0, 0]], np.int64)


def _datasets(head: Head, table: Table) -> Datasets:
    listings, topics = table.column("values"), table.column("topics")
    if "topics" in table.names or set(map(type, listings)) != {dict}:
        valuations = table.each(fields.valuation, table.rows, otherwise=({}, None))
        listings, topics = map(list, zip(*valuations, strict=True))
    while True:
        sizes = list(map(len, listings))
        starts = [0, *accumulate(sizes)]
        try:
            micros = values_to_micros(listings, starts[-1])
            break
        except Rejected:  # find whose fault it is, and go on without those
            table.each(lambda listed: values_to_micros([listed], len(listed)), listings)
            listings = table.each(dict, listings, otherwise={})
    if "topics" in table.names:
        sizes = [size if own is None else BY_TOPIC for size, own in zip(sizes, topics, strict=True)]
    sales = _UNSOLD.repeat(len(sizes), 0)
    sales[:, SIZE] = sizes
    if "min_price" in table.names or "max_price" in table.names:
        sales[:, FLOOR : CAP + 1] = table.each(fields.limits, table.rows, otherwise=(0, 0))
    records: list[float | None] = table.optional("records", to_float, None)
    return Datasets(*head, listings, starts, micros, records, topics, sales, max(sizes))


def _all_positive(interests: list[Any]) -> bool:
    if set(map(type, interests)) != {dict}:
        return False
    weights = list(chain.from_iterable(map(dict.values, interests)))
    return set(map(type, weights)) == {float} and min(weights) > 0 and sum(weights) < math.inf


def _buyers(head: Head, table: Table) -> NewBuyers:
    budgets, interests = table.column("budget"), table.column("interests")
    budgets = table.each(lambda cell: to_micros(fields.required(cell, "budget"), "budget"), budgets)
    if not _all_positive(interests):
        interests = table.optional("interests", fields.factors, {})
    return NewBuyers(*head, budgets, interests)


def _changes(check: Callable[[Fields], Any], head: Head, table: Table) -> Changes:
    return Changes(*head, table.each(check, table.rows))


def _names(table: Table, field: str) -> list[str]:
    names = table.strings(field)
    if names and all(names) and max(map(len, names)) <= MAX_ID_CHARS:
        return names
    return table.each(partial(fields.name, where=field), table.column(field))


def _reports(head: Head, table: Table) -> Reports:
    kind = head[0]
    buyers = _names(table, "buyer") if kind == "purchase" else []
    subjects = _names(table, SUBJECTS[kind])
    return Reports(
        *head, subjects, buyers, [] if kind == "close" else table.optional("amount", to_micros, None)
    )


_COMMON = frozenset({"type", "id", "market", "time", "meta"})
_LIMITS, _UPDATES = {"min_price", "max_price"}, {"budget", "interests", "active"}
_SETTINGS = {"policy", "tick", "seed", "history", "sales", "window", "uncertainty"}
_TYPES: dict[str, tuple[Callable[[Head, Table], Run], frozenset[str]]] = {
    "dataset": (_datasets, _COMMON | {"values", "records", "topics", "priced_with"} | _LIMITS),
    "buyer": (_buyers, _COMMON | {"budget", "interests"}),
    "top_up": (partial(_changes, fields.top_up), _COMMON | {"buyer", "amount"}),
    "buyer_update": (partial(_changes, fields.buyer_update), _COMMON | {"buyer"} | _UPDATES),
    "period": (partial(_changes, lambda _: None), _COMMON),
    "settings": (partial(_changes, fields.settings), _COMMON | _SETTINGS),
    "purchase": (_reports, _COMMON | {"buyer", "dataset", "amount"}),
    "refund": (_reports, _COMMON | {"purchase", "amount"}),
    "close": (_reports, _COMMON | {"dataset"}),
}


def _type(kind: Any) -> str:
    if kind is not None and (type(kind) is not str or kind not in _TYPES):
        raise Rejected("invalid", f"type: {quoted(str(kind))} is not one of {', '.join(_TYPES)}")
    return kind or "dataset"


def _alike(table: Table, check: Callable[..., str], *columns: Sequence[Any]) -> list[str]:
    """As `Table.each`, but one check will do if the rows are all the same and sound."""
    count = len(table.rows)
    if count > 1:
        with suppress(Rejected, RecursionError):  # comparing cells may go too deep as well
            if all(column.count(column[0]) == count for column in columns):
                return [check(*(column[0] for column in columns))] * count
    return table.each(check, *columns, otherwise="")


def _terms(cell: Any, where: str) -> Terms:
    return fields.terms(fields.an_object(cell, where))


def _stored(kind: str, row: Fields, id: str, text: bytes, ignore: Ignore | None) -> bytes:
    """Unknown fields are not stored, or a later release that knows the name would read more into it."""
    known = _TYPES[kind][1]
    if known.issuperset(row) and "priced_with" not in row:
        return text or encode(row)
    for name in row:
        if name not in known or name == "priced_with":
            fields.tree(row[name], None)
        if name not in known and ignore:
            ignore(name, kind, id)
    return encode({name: row[name] for name in row if name in known})


def _rejection(table: Table, row: int) -> Rejection:
    """With whatever of the event's market, id and meta is sound."""

    def sound(check: Callable[..., Any], *cells: Any) -> Any:
        try:
            return check(*cells)
        except Rejected:
            return None

    get, given, error = table.rows[row].get, table.markets[row], table.errors[row]
    try:
        fields.tree(table.items[row], None, 1)  # too deep is too deep, whichever field it is in
    except Rejected as deep:
        error = deep
    home = sound(fields.market, get("market") if given is None else None, given) or DEFAULT_MARKET
    id, meta = sound(fields.name, get("id")), sound(fields.meta, get("meta"))
    return Rejection(home, id, error.code, error.message, meta)


def _runs(
    table: Table, kind: str, places: Sequence[int], ignore: Ignore | None
) -> Iterator[tuple[int, Run | Rejection]]:
    """Check events of one type together, and then cut them where they are not consecutive `places`."""
    (build, known), names, count = _TYPES[kind], table.names, len(places)
    if "time" in names and not table.strings("time"):
        table.each(lambda time: fields.tree(time, "time"), table.column("time"))
    homes = _alike(table, fields.market, table.column("market"), table.markets)
    ids = _names(table, "id")
    metas: Any = table.each(fields.meta, table.column("meta")) if "meta" in names else [None] * count
    whole = build((kind, homes[0], ids, metas, table.texts, None), table)
    terms = table.optional("priced_with", _terms, NO_TERMS) if "priced_with" in names & known else None
    has_unknown = not known.issuperset(names)
    refusals = misnamed.refusals(kind, table.rows, names - known) if has_unknown else {}
    if terms or has_unknown or not all(table.texts):
        hearers = [ignore] * count
        for row in refusals:
            hearers[row] = None  # its field is not ignored
        whole.texts = table.each(partial(_stored, kind), table.rows, ids, table.texts, hearers)
    apart, unbroken = type(whole) is Changes, homes.count(homes[0]) == count == places[-1] - places[0] + 1
    if unbroken and not (table.errors or refusals or terms or (apart and count > 1)):
        yield places[0], whole
        return
    alone = table.errors.keys() | refusals.keys()
    keys = [
        row if apart or row in alone else (homes[row], place - row, terms and terms[row])
        for row, place in enumerate(places)
    ]
    stop = 0
    for _, group in groupby(keys):
        start, stop = stop, stop + len(list(group))
        if start in table.errors:
            yield places[start], _rejection(table, start)
            continue
        run = whole.part(start, stop)
        run.market = homes[start]
        run.refusal = refusals.get(start)
        if terms and isinstance(run, Datasets):
            run.priced_with = terms[start]
        yield places[start], run


def parse(table: Table, ignore: Ignore | None = None) -> list[Run | Rejection]:
    """The table's events, in order."""
    count = len(table.rows)
    if not 0 < count <= _MOST_ROWS:
        parts = (table.only(range(row, min(row + _MOST_ROWS, count))) for row in range(0, count, _MOST_ROWS))
        return [run for part in parts for run in parse(part, ignore)]
    kinds = _alike(table, _type, table.column("type")) if "type" in table.names else ["dataset"] * count
    if not table.errors and kinds.count(kinds[0]) == count:
        return [run for _, run in _runs(table, kinds[0], range(count), ignore)]
    by_kind: dict[str, list[int]] = {}
    placed: dict[int, Run | Rejection] = {row: _rejection(table, row) for row in table.errors}
    for row, kind in enumerate(kinds):
        if row not in placed:
            by_kind.setdefault(kind, []).append(row)
    for kind, rows in by_kind.items():
        placed.update(_runs(table.only(rows), kind, rows, ignore))
    return [placed[row] for row in sorted(placed)]


def parse_stored(texts: list[bytes], market: str) -> list[Run | Rejection]:
    """Events from the journal. With the terms that an engine imposed, one may be longer than a message."""
    items = []
    for text in texts:
        try:
            items.append(decode(text))
        except Rejected as error:
            items.append(error)
    runs = parse(Table(items, texts, [market] * len(texts)))
    for run in runs:
        if isinstance(run, Datasets):
            run.stored = True
    return runs


def lone(runs: list[Run | Rejection]) -> Run:
    [run] = runs
    if isinstance(run, Rejection):
        raise Rejected(run.code, run.message)
    return run
