"""A shop's catalogue: each listing's terms over time, and the names that it goes by."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple
from urllib.parse import unquote

from datapricer import Rejection

from .advice import in_words
from .cells import MISSING, as_exported, fold
from .checked_cells import BadRow, CheckedCells, warn_of_ignored
from .currencies import Currencies
from .dates import NEVER_S, seconds_of
from .errors import LogError
from .known import Known
from .tables import Kept, Table
from .usual_names import plain_name

_log = logging.getLogger("datapricer")

_MOST_TAGS = 8
_LISTS_OF_TAGS = ("tags", "categories")


class Terms(NamedTuple):
    """A listing's from one row on. What the row leaves blank is as it was before."""

    line: int
    when: date | None
    list_price_micros: int
    min_price_micros: int | None
    max_price_micros: int | None
    tags: tuple[str, ...]
    title: str

    @property
    def moment_s(self) -> int:
        return seconds_of(self.when) if self.when else -NEVER_S

    @property
    def price_micros(self) -> int:
        """As the engine posts it."""
        raised = max(self.list_price_micros, self.min_price_micros or 0)
        return min(raised, self.max_price_micros or raised)

    def content(self) -> tuple[object, ...]:
        """What the engine goes by."""
        return self.list_price_micros, self.min_price_micros, self.max_price_micros, sorted(self.tags)

    def after(self, earlier: "Terms") -> "Terms":
        return self._replace(
            min_price_micros=self.min_price_micros or earlier.min_price_micros,
            max_price_micros=self.max_price_micros or earlier.max_price_micros,
            tags=self.tags or earlier.tags,
            title=self.title or earlier.title,
        )


class Catalogue:
    def __init__(self, table: Table, currencies: Currencies, market: str | None) -> None:
        """Of one `market`, which must be given if it has several."""
        self.name = table.name
        self.terms: dict[str, list[Terms]] = {}  # by listing, in order of time
        self.rejections: list[tuple[int, Rejection]] = []  # each with its line
        self._table, self._checked = table, CheckedCells(table, currencies, Known())
        self._by_other_name: defaultdict[str, set[str]] = defaultdict(set)
        header = table.header
        self._tag_columns = [i for i, role in enumerate(header.roles) if role == "tag"]
        self._variant_columns = [i for i, role in enumerate(header.roles) if role == "variant"]
        # A bare `id` may only count the rows, and then an order's number for something else would match it.
        self._naming = [i for i in table.naming["dataset"] if plain_name(header.cells[i]) != "id"]
        self._naming += [table.column["title"]] if "title" in table.column else []

        warn_of_ignored(table.name, header.cells, header.roles)
        table.dates.settle(table.options.dates)
        groups = list(table.groups())
        self.market = market or self._only_market(groups)
        unpriced = []
        for rows in groups:
            own_market, id = table.key(rows[0][1])
            if own_market not in ("default", self.market):
                continue
            for variant, own_rows in self._by_variant(as_exported(id), rows).items():
                if not self._add(own_market, variant, own_rows):
                    unpriced.append(variant)
        # Shopify gives each further picture of a product a row.
        if unpriced := [id for id in unpriced if fold(id) not in self._by_other_name]:
            _log.warning("%s: leaving out what is free or has no price: %s", self.name, in_words(unpriced))
        on_offer = (
            line
            for rows in groups
            for line, cells, _ in rows
            if self._text(cells, table.column.get("sale_price"))
        )
        if line := next(on_offer, None):
            _log.warning("%s:%d: a sale price is ignored, so views count at the regular one", self.name, line)

    def _by_variant(self, id: str, rows: list[Kept]) -> dict[str, list[Kept]]:
        """Shopify's variants that have no SKU share their product's handle, and the first has its title."""
        by_options: dict[str, list[Kept]] = {}
        for row in rows:
            options = " / ".join(filter(None, (self._text(row[1], i) for i in self._variant_columns)))
            by_options.setdefault(options, []).append(row)
        by_options.pop("", None)
        if len(by_options) < 2 or "title" not in self._table.column:
            return {id: rows}
        column = self._table.column["title"]
        title = self._text(rows[0][1], column) or id
        return {
            f"{id}/{options}": [
                (line, [*cells[:column], f"{title} - {options}", *cells[column + 1 :]], fault)
                for line, cells, fault in own
            ]
            for options, own in by_options.items()
        }

    def _only_market(self, groups: list[list[Kept]]) -> str:
        markets = sorted(
            {self._table.key(cells)[0] for rows in groups for _, cells, fault in rows if not fault}
        )
        if len(markets) > 1:
            raise LogError(f"{self.name}: has the markets {in_words(markets)}; choose one with --market")
        return markets[0] if markets else "default"

    def id_of(self, name: str) -> str | None:
        """A listing also goes by its title or handle, if no other has the same, and by its page's path."""
        if name in self.terms:
            return name
        names = [name, as_exported(name)]
        if name.startswith(("/", "http://", "https://")):
            names.append(unquote(re.split("[?#]", name)[0].rstrip("/").rpartition("/")[2]))
        for each in names:
            ids = {each} if each in self.terms else self._by_other_name.get(fold(each), set())
            if len(ids) == 1:
                return next(iter(ids))
        return None

    def forget_history(self) -> None:
        self.terms = {id: [terms[-1]] for id, terms in self.terms.items()}

    def _text(self, cells: Sequence[Any], column: int | None) -> str:
        return "" if column is None or cells[column] in MISSING else str(cells[column])

    def _tags(self, cells: Sequence[Any]) -> tuple[str, ...]:
        """Single ones go first, so that each kind of tag keeps its place."""
        single: list[str] = []
        listed: list[str] = []
        for i in self._tag_columns:
            if plain_name(self._table.header.cells[i]) in _LISTS_OF_TAGS:
                listed += map(str.strip, self._text(cells, i).split(","))
            else:
                single.append(self._text(cells, i))
        return tuple(dict.fromkeys(filter(None, single + listed)))[:_MOST_TAGS]

    def _terms(self, market: str, line: int, cells: Sequence[Any]) -> Terms | None:
        """None if the row has no price, or 0."""
        checked, column = self._checked, self._table.column
        roles = "list_price", "min_price", "max_price"
        list_price, floor, cap = amounts = [checked.micros(cells, role, market, line) for role in roles]
        for role, micros in zip(roles, amounts, strict=True):
            if micros and micros < 0:
                raise checked.bad(column[role], line, "must not be negative")
        if not list_price:
            return None
        if floor and cap and floor > cap:
            raise checked.bad(column["min_price"], line, "is above the highest price that the row allows")
        when = None
        if time := self._text(cells, column.get("time")):
            try:
                when = self._table.dates.read(time)
            except ValueError as error:
                raise checked.bad(column["time"], line, error) from None
        title = self._text(cells, column.get("title"))
        return Terms(line, when, list_price, floor or None, cap or None, self._tags(cells), title)

    def _add(self, market: str, id: str, rows: list[Kept]) -> bool:
        """False if it has no price. A bad row rejects it, as its views would else count at a wrong one."""
        self._checked.propose_currency(market)
        given = []
        try:
            for line, cells, fault in rows:
                if fault:
                    raise BadRow(line, fault)
                self._checked.check_is_no_total(self._checked.name(id, "dataset", line), line)
                if terms := self._terms(market, line, cells):
                    given.append(terms)
                elif self._text(cells, self._table.column.get("time")):
                    _log.warning("%s:%d: leaving out a row of %r that has no price", self.name, line, id[:80])
        except BadRow as bad:
            self.rejections.append((bad.line, bad.rejection(self.market, id)))
            return True
        if not given:
            return False
        self.terms[id] = self._changes(id, sorted(given, key=lambda terms: terms.moment_s))
        for _, cells, _ in rows:
            for i in self._naming:
                if cells[i] and cells[i] != id:
                    self._by_other_name[fold(cells[i])].add(id)
        return True

    def _changes(self, id: str, given: list[Terms]) -> list[Terms]:
        changes = given[:1]
        for terms in given[1:]:
            last = changes[-1]
            terms = terms.after(last)
            if terms.content() == last.content():
                changes[-1] = last._replace(title=terms.title)
            elif terms.moment_s > last.moment_s:
                changes.append(terms)
            else:
                changes[-1] = terms
                cause = (
                    f"no time says when {id[:80]!r} changed from line {last.line}, so only this row counts"
                )
                _log.warning("%s:%d: %s", self.name, terms.line, cause)
        return changes
