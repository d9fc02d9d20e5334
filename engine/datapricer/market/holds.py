"""A market's open datasets and their holds, in the arrays that `kernel.holding` works on."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import compress, count
from typing import Any

import numpy as np

from ..events import limits
from ..kernel import holding
from ..kernel.compiler import Ints, Rows
from ..kernel.holding import ALL_LISTED, CLOSED, LISTED, OLDEST, OPEN, POSTED, START, USED, Book
from ..kernel.offers import Offers, Workspace
from ..kernel.search import FEW_BUYERS
from ..kernel.selling import Ask
from ..policies.base import Arrays, Lesson
from .buyers import Buyers


class Holds:
    """A closed dataset keeps its place until the arrays are full, and is then forgotten."""

    def __init__(self, buyers: Buyers) -> None:
        self.places: dict[str, int] = {}  # by dataset; one that was repriced has left closed places behind
        self._ids: list[str] = []  # by place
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
        holds: int = self._starts[len(self._ids)] - self._starts[self._tally.item(OLDEST)]
        return 50 * len(self) + (20 if self.estimated else 12) * holds

    def _book(self) -> Book:
        columns = self._buyers.available, self._buyers.held, self._buyers.short
        return self._tally, self._table, self._rows, self._amounts, *columns

    def _pack(self) -> None:
        """Move the open datasets to the front."""
        used, table, end = len(self._ids), self._table, 0
        is_open = table[LISTED, :used] != CLOSED
        edges = np.flatnonzero(np.diff(is_open, prepend=False, append=False))
        for start, stop in table[START, edges].reshape(-1, 2).tolist():  # of each stretch of open datasets
            for column in (self._rows, self._amounts, self._estimates):
                column[end : end + stop - start] = column[start:stop]
            end += stop - start
        sizes, kept = np.diff(table[START, : used + 1])[is_open], len(self)
        table[:, :kept] = table[:, :used][:, is_open]
        table[START, : kept + 1] = np.append(0, sizes.cumsum())
        self._ids = list(compress(self._ids, is_open.tolist()))
        self.places = dict(zip(self._ids, count()))
        self._tally[[OLDEST, USED]] = 0, kept

    def _make_room(self, offers: int, *, estimated: bool = False) -> None:
        """For one more dataset."""
        used = len(self._ids)
        fits = used + 1 < len(self._starts) and self._starts[used] + offers <= len(self._rows)
        if fits and (self.estimated or not estimated):
            return
        self._pack()
        table, rows, amounts = self._table, self._rows, self._amounts
        used = len(self._ids)
        end = self._starts[used]
        # Half stays free, so that packing moves each hold about once.
        wanted_places, wanted_holds = 2 * used + 64, 2 * (end + offers) + 1024
        if table.shape[1] < wanted_places:
            table = _longer(table, used + 1, wanted_places)
        if len(rows) < wanted_holds:
            rows = _longer(rows, end, wanted_holds)
            amounts = _longer(amounts, end, wanted_holds)
        self._use(table, rows, amounts)
        if not (estimated or self._estimates[:end].any()):
            self._estimates = np.zeros(0, np.int64)
        elif len(self._estimates) < len(rows):
            earlier = self._estimates if self.estimated else np.zeros(end, np.int64)
            self._estimates = _longer(earlier, end, len(rows))

    def _place(self, id: str) -> int:
        place = self.places[id] = len(self._ids)
        self._ids.append(id)
        return place

    def open_few(self, id: str, window: int, ask: Ask, workspace: Workspace) -> tuple[int, int, int]:
        """`hold_few`, for the workspace's `few_values`."""
        buyers = self._buyers
        self._make_room(FEW_BUYERS)
        reason, price, held = holding.hold_few.unchecked(
            self._book(),
            window,
            limits.MAX_LISTED,
            ask,
            workspace.few_values,
            workspace.few_table,
            buyers.available,
            buyers.funds,
            buyers.active,
        )
        if reason >= 0:
            self._place(id)
        return reason, price, held

    def open(self, id: str, offers: Offers, price_micros: int, *, in_order: bool) -> int:
        """Returns the sum of its holds. `in_order` says that the offers' rows rise."""
        self._make_room(len(offers.rows))
        place = self._place(id)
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
        self._make_room(len(offers.rows) + 1, estimated=True)
        self._place(id)
        order = offers.rows[:0] if in_order else offers.rows.argsort()
        return holding.hold_expected(self._book(), self._estimates, order, *offers, payments, price_micros)

    def lessons(self, places: Iterable[int]) -> Iterator[Lesson]:
        """What closing these would teach."""
        if not self.estimated:
            return
        for place in places:
            start, stop = self._starts[place], self._starts[place + 1]
            if self._listed[place] == CLOSED or start == stop or not self._estimates[start]:
                continue
            rows, estimates = holding.outcomes(self._book(), self._estimates, self._buyers.active, place)
            if len(rows):
                yield Lesson(rows, estimates, self.prices[place])

    def due(self, window: int, repriced: int | None = None) -> list[int]:
        """The places that the next price closes, in order: its own if it is `repriced`, and the oldest."""
        oldest, _, still_open, listed = self._tally.tolist()
        closing = []
        if repriced is not None and self._listed[repriced] != CLOSED:
            closing.append(repriced)
            still_open, listed = still_open - 1, listed - self._listed[repriced]
        while still_open >= window or listed > limits.MAX_LISTED:
            if self._listed[oldest] != CLOSED and oldest != repriced:
                closing.append(oldest)
                still_open, listed = still_open - 1, listed - self._listed[oldest]
            oldest += 1
        return closing

    def close(self, place: int) -> None:
        holding.close.unchecked(self._book(), place)

    def close_oldest(self, window: int) -> None:
        holding.close_oldest(self._book(), window, limits.MAX_LISTED)

    @contextmanager
    def as_if_due_closed(self, window: int, repriced: int | None) -> Iterator[None]:
        """For a read that needs what the next price will find available. Nothing is left changed."""
        places = self.due(window, repriced)
        spans = [self._rows[self._starts[place] : self._starts[place + 1]] for place in places]
        if sum(map(len, spans)) > len(self._buyers):  # many close, and list the same buyers again and again
            rows = np.arange(len(self._buyers), dtype=np.int32)
        else:
            rows = np.concatenate([self._rows[:0], *spans])
        columns = self._buyers.available, self._buyers.held, self._buyers.short
        tally = self._tally.copy()
        marks = self._table[LISTED, places]
        figures = [column[rows] for column in columns]
        try:
            if repriced is not None:
                self.close(repriced)
            self.close_oldest(window)
            yield
        finally:
            self._tally[:] = tally
            self._table[LISTED, places] = marks
            for column, saved in zip(columns, figures, strict=True):
                column[rows] = saved

    def end(self, place: int, row: int) -> int:
        """End a buyer's hold on a dataset. Returns the amount, for `Buyers.pay` to release."""
        if self._listed[place] == CLOSED:
            return 0
        holders, amounts = self._views
        stop = self._starts[place + 1]
        at = bisect_left(holders, row, self._starts[place], stop)
        if at == stop or holders[at] != row:
            return 0
        amount = amounts[at]
        amounts[at] = 0
        if len(self._estimates):
            self._estimates[at] = -abs(self._estimates[at])
        return amount

    def total(self, place: int) -> int:
        """What is still held for a dataset."""
        if self._listed[place] == CLOSED:
            return 0
        _, amounts = self._views
        return sum(amounts[self._starts[place] : self._starts[place + 1]])

    def of(self, row: int, wanted: slice) -> list[tuple[str, int]]:
        """Some of a buyer's holds, counted from the newest. Each comes with its dataset."""
        used = len(self._ids)
        starts, own = self._table[START, : used + 1], slice(self._starts[used])
        found = np.flatnonzero(self._rows[own] == row)[::-1]
        places = starts.searchsorted(found, "right") - 1
        live = (self._table[LISTED, places] != CLOSED) & (self._amounts[found] > 0)
        held = zip(places[live][wanted].tolist(), self._amounts[found[live][wanted]].tolist(), strict=True)
        return [(self._ids[place], amount) for place, amount in held]

    def dump(self, head: dict[str, Any], arrays: Arrays) -> None:
        self._pack()
        head["open"], used = self._ids, len(self._ids)
        end, (starts, listed, prices) = self._starts[used], self._table
        arrays |= {"open_starts": starts[: used + 1], "open_listed": listed[:used]}
        arrays |= {"open_prices": prices[:used], "hold_rows": self._rows[:end], "holds": self._amounts[:end]}
        if self._estimates[:end].any():
            arrays["hold_estimates"] = self._estimates[:end]

    def load(self, head: dict[str, Any], arrays: Arrays) -> None:
        """It takes its keys out."""
        self._ids = head.pop("open")
        self.places = dict(zip(self._ids, count()))
        starts, listed, prices = (
            arrays.pop("open_starts"),
            arrays.pop("open_listed"),
            arrays.pop("open_prices"),
        )
        self._tally[[USED, OPEN, ALL_LISTED]] = len(listed), len(listed), listed.sum()
        table = np.stack((starts, np.append(listed, 0), np.append(prices, 0)))
        self._use(table, arrays.pop("hold_rows"), arrays.pop("holds"))
        self._estimates = arrays.pop("hold_estimates", self._estimates)


def _longer(array: Any, used: int, length: int) -> Any:
    """Memory that has not been written to yet is not taken."""
    longer = np.empty((*array.shape[:-1], length), array.dtype)
    longer[..., :used] = array[..., :used]
    return longer
