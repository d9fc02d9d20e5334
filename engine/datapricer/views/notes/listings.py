"""The listings in the notes, which can be searched and sorted as a market's own cannot."""

import sqlite3
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple, TypeAlias

from msgspec import json

from ...events.types import Dataset, Event, Purchase, View
from ...market.effects import Effect, Priced
from ...market.market import Market
from ...shop.listings import OnSale
from .queries import MarketNotes
from .tables import HAS_TRIGRAMS, SORT_KEYS, Row, insert

Place: TypeAlias = tuple[int | str, int]  # in an order: a listing's key there, and its number
Sort: TypeAlias = Literal["title", "list_price", "price", "views", "sales"]

_TITLE_CHARS = 200
_FEW_MATCHES, _EARLY_ROWS = 1000, 1500
_ROWS_A_READ = 5000

_INTO = "INSERT INTO listings (market, id, title, name, words, tags, list_price, price, manual, views, sales)"
_COUNTS = "views = excluded.views, sales = excluded.sales"
_POST = f"""
{_INTO} {{}} ON CONFLICT (market, id) DO UPDATE SET
    title = ifnull(excluded.title, title), name = ifnull(excluded.name, name), words = excluded.words,
    tags = excluded.tags, list_price = excluded.list_price, price = excluded.price, manual = excluded.manual,
    {_COUNTS}
"""
_COUNT = f"{_INTO} {{}} ON CONFLICT (market, id) DO UPDATE SET {_COUNTS}"
_DELIST = "UPDATE listings SET price = NULL WHERE (market, id) IN (SELECT * FROM ({}))"

_MATCHING = "SELECT rowid AS candidate FROM trigrams WHERE trigrams MATCH :trigrams"
_CANDIDATES = f"SELECT count(*) AS item FROM ({_MATCHING} LIMIT :most)"
_ITEM = "json_array(id, ifnull(title, ''), json(tags), list_price, price, manual, views, sales)"
_HAS_TEXT = "(instr(name, :text) OR instr(words, :text))"
_OFF_SALE = f"""
SELECT json_array(id, ifnull(title, '')) AS item FROM listings INDEXED BY off_sale
WHERE market = :market AND price IS NULL AND {_HAS_TEXT} ORDER BY number DESC LIMIT 10
"""
_TITLES = """
SELECT json_group_array(json_array(id, title))
FROM ({}) CROSS JOIN listings ON (market, id) = (column1, column2) WHERE title NOT NULL
"""


class Item(NamedTuple):
    """A listing on sale, as a line of the catalogue."""

    id: str
    title: str
    tags: tuple[str, ...]
    list_price_micros: int
    price_micros: int
    manual: int
    views: int
    sales: int


Found: TypeAlias = list[tuple[Item, Place]]


class Search(NamedTuple):
    text: str = ""  # any part of a title, an id or a tag
    sort: Sort = "title"
    descending: bool = False


def item_of(listing: OnSale, title: str) -> Item:
    return Item(
        id=listing.id,
        title=title,
        tags=listing.tags,
        list_price_micros=listing.list_price_micros,
        price_micros=listing.price_micros,
        manual=listing.manual,
        views=listing.views(),
        sales=listing.sales(),
    )


def title_in(meta: Mapping[str, object] | None) -> str | None:
    title = meta.get("title") if meta else None
    return title[:_TITLE_CHARS] if isinstance(title, str) and title.strip() else None


def fold(text: str) -> str:
    """Without what a search should not depend on: case, accents, and the number of spaces."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text)
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(text.replace("\0", " ").casefold().split())


class ListingRows:
    """For one transaction. It writes each listing once, as its market has it by then."""

    def __init__(self, market: Market, number: int) -> None:
        self._market, self._number = market, number
        self._priced: dict[str, tuple[OnSale, str | None]] = {}  # each with its new title, if it has one
        self._counted: set[str] = set()
        self._delisted: set[str] = set()

    def add(self, event: Event, effect: Effect) -> None:
        if isinstance(event, View | Purchase):
            self._counted.add(event.dataset)
        elif isinstance(effect, Priced):
            id = event.id if isinstance(event, Dataset) else event.subject()
            if listing := self._market.listing_of(id):
                _, title = self._priced.get(id, (None, None))
                self._priced[id] = listing, title_in(event.meta) or title
                self._delisted.discard(id)
            elif not isinstance(event, Dataset):  # a reprice that gives it values also ends a listing
                self._delisted.add(id)

    def _row(self, listing: OnSale, title: str | None) -> Row:
        id, _, tags, *numbers = item_of(listing, "")
        words = "\n".join(map(fold, (id, *tags)))
        return self._number, id, title, title and fold(title), words, json.encode(tags).decode(), *numbers

    def write(self, database: sqlite3.Connection) -> None:
        counted = map(self._market.listing_of, self._counted - self._priced.keys())
        insert(database, _POST, [self._row(listing, title) for listing, title in self._priced.values()])
        insert(database, _COUNT, [self._row(listing, None) for listing in counted if listing])
        insert(database, _DELIST, [(self._number, id) for id in self._delisted])


def titles_of(notes: MarketNotes, ids: list[str]) -> dict[str, str]:
    """Of those that have one."""
    return dict(notes.look_up(_TITLES, ids, list[tuple[str, str]]))


def off_sale(notes: MarketNotes, text: str) -> list[tuple[str, str]]:
    """The newest few that a search would find if they were still listed, with their titles."""
    folded = fold(text)
    return notes.items(_OFF_SALE, list[tuple[str, str]], text=folded) if folded else []


class _Finder:
    """Each way of finding gives the same listings. They differ in how soon."""

    def __init__(self, notes: MarketNotes, search: Search, after: Place | None, most: int) -> None:
        self._notes, self._most, self._text = notes, most, fold(search.text)
        self._key = key = SORT_KEYS[search.sort]
        direction, beyond = ("DESC", "<") if search.descending else ("", ">")
        self._index = f"listings INDEXED BY listings_by_{search.sort}"
        self._order = f"ORDER BY {key} {direction}, number {direction}"
        self._where = "WHERE market = :market AND price NOT NULL"
        self._parameters: dict[str, int | str] = {"text": self._text, "most": most}
        if after:
            self._where += f" AND {key} {beyond}= :key AND ({key}, number) {beyond} (:key, :number)"
            self._parameters["key"], self._parameters["number"] = after

    def _from(self, source: str) -> Found:
        # Only the rows of the page are made into JSON.
        has_text = f"AND {_HAS_TEXT}" if self._text else ""
        page = f"SELECT listings.* FROM {source} {self._where} {has_text} {self._order} LIMIT :most"
        query = f"SELECT json_array({_ITEM}, json_array({self._key}, number)) AS item FROM ({page})"
        return self._notes.items(query, Found, **self._parameters)

    def in_order(self) -> Found:
        return self._from(self._index)

    def soonest(self) -> Found:
        """Where few may match, those are sorted. Of many, a page usually comes early in the order."""
        trigrams = {self._text[start : start + 3] for start in range(len(self._text) - 2)}
        if not HAS_TRIGRAMS or not trigrams:
            return self.in_order()
        wanted = " ".join('"{}"'.format(each.replace('"', '""')) for each in sorted(trigrams))
        self._parameters["trigrams"] = wanted
        [candidates] = self._notes.items(_CANDIDATES, list[int], trigrams=wanted, most=_FEW_MATCHES)
        if candidates >= _FEW_MATCHES:
            early = (
                f"(SELECT * FROM {self._index} {self._where} {self._order} LIMIT {_EARLY_ROWS}) AS listings"
            )
            if len(found := self._from(early)) == self._most:
                return found
        return self._from(f"({_MATCHING}) CROSS JOIN listings ON number = candidate")


def find(notes: MarketNotes, search: Search, after: Place | None, most: int) -> Found:
    return _Finder(notes, search, after, most).soonest()


def find_all(notes: MarketNotes, search: Search) -> Iterator[Item]:
    after = None
    while found := _Finder(notes, search, after, _ROWS_A_READ).in_order():
        yield from (item for item, _ in found)
        _, after = found[-1]
