"""What is on sale: a page of it, or all as CSV. A reader gets no views or sales."""

import codecs
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Annotated

import msgspec
from starlette.responses import Response

from datapricer.events import to_decimal
from datapricer.managing import Item, Manager, Place, Search, Sort

from ...logs.sheets import sheet_lines
from ..replies import UNCACHED, Refused, Reply, json_reply
from ..site import Call

_ROWS = 25
_FOR_OPERATORS = "views", "sales"
_COLUMNS = "dataset", "title", "tags", "list_price", "price", "manual", *_FOR_OPERATORS
_CSV = (b"content-type", b"text/csv; charset=utf-8"), UNCACHED

_Whole = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]


class _Asked(msgspec.Struct):
    find: Annotated[str, msgspec.Meta(max_length=1000)] = ""
    sort: Sort = "title"
    descending: bool = False


def _search(call: Call) -> Search:
    try:
        asked = msgspec.convert(dict(call.query_params), _Asked, strict=False)
    except msgspec.ValidationError as error:
        raise Refused(422, "invalid", f"this search is not valid: {error}") from None
    if asked.sort in _FOR_OPERATORS and call.access.role != "operator":
        raise Refused(403, "forbidden", f"sorting by {asked.sort} needs an operator's token")
    return Search(asked.find, asked.sort, asked.descending)


def _place(call: Call) -> Place | None:
    if not (cursor := call.query_params.get("cursor")):
        return None
    try:
        place: Place = msgspec.json.decode(cursor, type=tuple[_Whole | str, _Whole])
    except msgspec.DecodeError:
        raise Refused(422, "invalid", "cursor: is none that a page has given") from None
    return place


def _columns(call: Call) -> list[str]:
    return [name for name in _COLUMNS if call.access.role == "operator" or name not in _FOR_OPERATORS]


def _cells(item: Item, columns: list[str]) -> dict[str, object]:
    cells = {
        "dataset": item.id,
        "title": item.title,
        "tags": item.tags,
        "list_price": to_decimal(item.list_price_micros),
        "price": to_decimal(item.price_micros),
        "manual": bool(item.manual),
        "views": item.views,
        "sales": item.sales,
    }
    return {name: cells[name] for name in columns}


async def page(call: Call) -> Response:
    found = await Manager(call.site.browser, call.market).catalogue(_search(call), _place(call), _ROWS)
    return json_reply(
        {
            "listings": [_cells(item, _columns(call)) for item in found.items],
            "next": found.next and msgspec.json.encode(found.next).decode(),
            "on_sale": found.on_sale,
            "off_sale": [{"dataset": id, "title": title} for id, title in found.off_sale],
            "covered": found.covered,
        }
    )


def _as_csv(items: Iterator[Item], columns: list[str]) -> bytes:
    rows = ([*(_cells(item, columns) | {"tags": ", ".join(item.tags)}).values()] for item in items)
    table = b"\n".join(chain(sheet_lines(columns, rows, ","), [b""]))
    return table if table.isascii() else codecs.BOM_UTF8 + table


async def download(call: Call) -> Response:
    manager = Manager(call.site.browser, call.market)
    table = await manager.whole_catalogue(_search(call), partial(_as_csv, columns=_columns(call)))
    if table is None:
        raise Refused(409, "not_yet", "the server is still reading this market's past; try again shortly")
    return Reply(table, headers=_CSV)
