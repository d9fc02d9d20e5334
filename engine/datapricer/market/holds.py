"""A market's open datasets and their holds, in the arrays that `kernel.holding` works on."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import compress, count
from typing import Any

import numpy as np

from ..events import limits
from ..events.runs import Datasets
from ..kernel import holding
from ..kernel.compiler import Ints, Rows
from ..kernel.holding import ALL_LISTED, CLOSED, LISTED, OLDEST, OPEN, POSTED, START, USED, Book
from ..kernel.offers import Offers
from ..kernel.search import FEW_BUYERS
from ..policies.base import Arrays, Lesson
from .buyers import Buyers


class Holds:
    """A closed dataset keeps its place until the arrays are full, and is then forgotten."""

    def __init__(self, buyers: Buyers) -> None:
        self.places: dict[str, int] = {}  # by dataset, in rising order
        self._buyers = buyers
        self._tally: Ints = np.zeros(4, np.int64)
        self._estimates: Ints = np.zeros(0, np.int64)  # empty until a dataset needs it
        self._use(np.zeros((3, 1), np.int64), np.zeros(0, np.int32), np.zeros(0, np.int64))

    def _use(self, table: Ints, rows: Rows, amounts: Ints) -> None:
        self._table, self._rows, self._amounts = table, rows, amounts
        # Python reads a single item from these several times as fast.
        self._starts, self._listed, self.prices = (table[line].data for line in (START, LISTED, POSTED))
        self._views = rows.data, amounts.data

    def __len__(self) -> int:
        return self._tally.item(OPEN)

    @property
    def estimated(self) -> bool:
        """Whether any open dataset may have a lesson."""
        return len(self._estimates) > 0

    def size_bytes(self) -> int:
        """At most, in a snapshot."""
        holds: int = self._starts[len(self.places)] - self._starts[self._tally.item(OLDEST)]
        return 50 * len(self) + (20 if self.estimated else 12) * holds

    def _book(self) -> Book:
        columns = self._buyers.available, self._buyers.held, self._buyers.short
        return self._tally, self._table, self._rows, self._amounts, *columns

    def _pack(self) -> None:
        """Move the open datasets to the front."""
        used, table, end = len(self.places), self._table, 0
        is_open = table[LISTED, :used] != CLOSED
        edges = np.flatnonzero(np.diff(is_open, prepend=False, append=False))
        for start, stop in table[START, edges].reshape(-1, 2).tolist():  # of each stretch of open datasets
            for column in (self._rows, self._amounts, self._estimates):
                column[end : end + stop - start] = column[start:stop]
            end += stop - start
        sizes, kept = np.diff(table[START, : used + 1])[is_open], len(self)
        table[:, :kept] = table[:, :used][:, is_open]
        table[START, : kept + 1] = np.append(0, sizes.cumsum())
        self.places = dict(zip(compress(self.places, is_open.tolist()), count()))
        self._tally[[OLDEST, USED]] = 0, kept

    def _make_room(self, datasets: int, offers: int, *, estimated: bool = False) -> None:
        table, rows, amounts, used = self._table, self._rows, self._amounts, len(self.places)
        fits = used + datasets < table.shape[1] and self._starts[used] + offers <= len(rows)
        if fits and self.estimated >= estimated:
            return
        self._pack()
        # Half stays free, so that packing moves each hold about once.
        used, end = len(self.places), self._starts[len(self.places)]
        if (wanted := 2 * (used + datasets) + 64) > table.shape[1]:
            table = _longer(table, used + 1, wanted)
        if (wanted := 2 * (end + offers) + 1024) > len(rows):
            rows, amounts = _longer(rows, end, wanted), _longer(amounts, end, wanted)
        self._use(table, rows, amounts)
        if not (estimated or self._estimates[:end].any()):
            self._estimates = np.zeros(0, np.int64)
        elif len(self._estimates) < len(rows):
            self._estimates = _longer(
                self._estimates if self.estimated else np.zeros(end, np.int64), end, len(rows)
            )

    def open_few(self, run: Datasets, first: int, window: int, few: tuple[Any, ...]) -> int:
        """`sell_few`, with the arguments `few`, from the run's dataset `first`."""
        self._make_room(len(run.ids) - first, run.starts[-1] - run.starts[first])
        stop = holding.hold_few(self._book(), window, limits.MAX_LISTED, *few)
        self.places.update(zip(run.ids[first:stop], count(len(self.places))))
        return stop

    def open(self, id: str, offers: Offers, price_micros: int, *, in_order: bool) -> int:
        """Returns the sum of its holds. `in_order` says that the offers' rows rise."""
        self._make_room(1, len(offers.rows))
        place = self.places[id] = len(self.places)
        total = holding.hold(self._book(), *offers, price_micros)
        own = slice(self._starts[place], self._starts[place + 1])
        if not in_order and own.stop - own.start > FEW_BUYERS:
            order = self._rows[own].argsort()
            self._rows[own], self._amounts[own] = self._rows[own][order], self._amounts[own][order]
        self._estimates[own] = 0
        return total

    def open_expected(
        self, id: str, offers: Offers, payments: Ints, price_micros: int, *, in_order: bool
    ) -> int:
        """`open`, where values are estimates."""
        self._make_room(1, len(offers.rows) + 1, estimated=True)
        self.places[id], order = len(self.places), offers.rows[:0] if in_order else offers.rows.argsort()
        return holding.hold_expected(self._book(), self._estimates, order, *offers, payments, price_micros)

    def lessons(self, places: Iterable[int | None]) -> Iterator[Lesson]:
        """What closing these would teach."""
        for place in dict.fromkeys(places) if self.estimated else ():
            if place is None or self._listed[place] == CLOSED:
                continue
            if (start := self._starts[place]) < self._starts[place + 1] and self._estimates[start]:
                rows, estimates = holding.outcomes(self._book(), self._estimates, self._buyers.active, place)
                if len(rows):
                    yield Lesson(rows, estimates, self.prices[place])

    def oldest(self, window: int) -> range:
        """The places that the next dataset closes."""
        place, _, still_open, listed = self._tally.tolist()
        first = place
        while still_open >= window or listed > limits.MAX_LISTED:
            if self._listed[place] != CLOSED:
                still_open, listed = still_open - 1, listed - self._listed[place]
            place += 1
        return range(first, place)

    def close(self, ids: list[str]) -> None:
        book = self._book()
        for place in map(self.places.get, ids):
            if place is not None:
                holding.close(book, place)

    def close_oldest(self, window: int) -> None:
        holding.close_oldest(self._book(), window, limits.MAX_LISTED)

    @contextmanager
    def as_if_oldest_closed(self, window: int) -> Iterator[None]:
        """For a read that needs what the next dataset will find available. Nothing is left changed."""
        tally, oldest = self._tally.copy(), self.oldest(window)
        first, place = oldest.start, oldest.stop
        rows, columns = self._rows[self._starts[first] : self._starts[place]], self._book()[4:]
        if len(rows) > len(self._buyers):  # many datasets close, and list the same buyers again and again
            rows = np.arange(len(self._buyers), dtype=np.int32)
        marks, figures = self._table[LISTED, first:place].copy(), [column[rows] for column in columns]
        try:
            self.close_oldest(window)
            yield
        finally:
            self._tally[:], self._table[LISTED, first:place] = tally, marks
            for column, saved in zip(columns, figures, strict=True):
                column[rows] = saved

    def end(self, places: list[int | None], rows: list[int]) -> list[int]:
        """End these buyers' holds on these datasets. Returns the amounts, for `Buyers.pay` to release."""
        (holders, amounts), starts, listed, ended = self._views, self._starts, self._listed, []
        estimates = self._estimates.data
        for place, row in zip(places, rows, strict=True):
            amount = 0
            if place is not None and listed[place] != CLOSED:
                stop = starts[place + 1]
                at = bisect_left(holders, row, starts[place], stop)
                if at < stop and holders[at] == row:
                    amount, amounts[at] = amounts[at], 0
                    if len(estimates):
                        estimates[at] = -abs(estimates[at])
            ended.append(amount)
        return ended

    def of(self, row: int, most: int) -> list[tuple[str, int]]:
        """A buyer's newest holds, each with its dataset."""
        used = len(self.places)
        starts, own = self._table[START, : used + 1], slice(self._starts[used])
        found = np.flatnonzero(self._rows[own] == row)[::-1]
        places = starts.searchsorted(found, "right") - 1
        live = (self._table[LISTED, places] != CLOSED) & (self._amounts[found] > 0)
        ids = list(self.places)
        held = zip(places[live][:most].tolist(), self._amounts[found[live][:most]].tolist(), strict=True)
        return [(ids[place], amount) for place, amount in held]

    def dump(self, head: dict[str, Any], arrays: Arrays) -> None:
        self._pack()
        head["open"], used = list(self.places), len(self.places)
        end, (starts, listed, prices) = self._starts[used], self._table
        arrays |= {"open_starts": starts[: used + 1], "open_listed": listed[:used]}
        arrays |= {"open_prices": prices[:used], "hold_rows": self._rows[:end], "holds": self._amounts[:end]}
        if self._estimates[:end].any():
            arrays["hold_estimates"] = self._estimates[:end]

    def load(self, head: dict[str, Any], arrays: Arrays) -> None:
        self.places, listed = dict(zip(head["open"], count())), arrays["open_listed"]
        self._tally[[USED, OPEN, ALL_LISTED]] = len(listed), len(listed), listed.sum()
        table = np.stack((arrays["open_starts"], np.append(listed, 0), np.append(arrays["open_prices"], 0)))
        self._use(table, arrays["hold_rows"], arrays["holds"])
        self._estimates = arrays.get("hold_estimates", self._estimates)


def _longer(array: Any, used: int, length: int) -> Any:
    """Memory that has not been written to yet is not taken."""
    longer = np.empty((*array.shape[:-1], length), array.dtype)
    longer[..., :used] = array[..., :used]
    return longer
