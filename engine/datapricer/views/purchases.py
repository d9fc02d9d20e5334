"""What buyers have reportedly paid for one dataset, less refunds."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from heapq import nsmallest
from typing import NamedTuple, Protocol

from ..events.messages import decode
from ..events.money import amount_in
from ..journal import Entry, Journal, Listable, Selection
from ..market.buyers import Buyers


class Roster(Protocol):
    """A market's buyers' ids and rows."""

    def ids_of(self, rows: list[int]) -> list[str]: ...

    def rows_of(self, ids: Collection[str]) -> Mapping[str, int]:
        """It lacks those whom it does not know, and may have others."""


class MarketRoster:
    """Buyers are only ever added, so another thread may read this while the market goes on."""

    def __init__(self, buyers: Buyers) -> None:
        self._ids, self._rows = buyers.ids, buyers.rows

    def ids_of(self, rows: list[int]) -> list[str]:
        return [self._ids[row] for row in rows]

    def rows_of(self, ids: Collection[str]) -> Mapping[str, int]:
        return self._rows


class Purchaser(NamedTuple):
    id: str
    row: int  # all who registered after the dataset have the first row past those who had
    paid_micros: int


class Takings(NamedTuple):
    buyers: int  # not counting those who have had everything back
    paid_micros: int


class Purchases(Protocol):
    def takings(self) -> Takings: ...

    def largest(self, most: int) -> list[Purchaser]:
        """By what they have paid, then by row, then by id."""

    def paid_by(self, ids: Mapping[int, str]) -> dict[int, int]:
        """By row, for those of these buyers who have made a purchase."""


class SummedPurchases:
    """Held in memory, at one number for each buyer."""

    def __init__(self, paid_micros: Mapping[str, int], roster: Roster, registered: int) -> None:
        self._paid_micros, self._roster, self._registered = paid_micros, roster, registered

    def takings(self) -> Takings:
        amounts = self._paid_micros.values()
        return Takings(buyers=sum(map(bool, amounts)), paid_micros=sum(amounts))

    def largest(self, most: int) -> list[Purchaser]:
        rows, late = self._roster.rows_of(self._paid_micros), self._registered
        ranks = ((-paid, min(rows.get(id, late), late), id) for id, paid in self._paid_micros.items())
        return [Purchaser(id, row, -negated) for negated, row, id in nsmallest(most, ranks)]

    def paid_by(self, ids: Mapping[int, str]) -> dict[int, int]:
        return {row: self._paid_micros[id] for row, id in ids.items() if id in self._paid_micros}


def pages_of_purchases(journal: Journal, dataset: Entry) -> Iterator[list[Entry]]:
    if isinstance(journal, Listable):
        return journal.pages_about(dataset.market, "purchase", dataset.id)
    return iter([journal.about({(dataset.market, "purchase"): [dataset.id]})])


def add_up(
    journal: Journal, market: str, pages: Iterable[list[Entry]], price_micros: int, last: int
) -> Counter[str]:
    """By buyer, counting the purchases and refunds up to the seq `last`. The price is the dataset's first."""
    paid = Counter[str]()
    has_refunds = _may_have_refunds(journal, market)
    for page in pages:
        purchases = [entry for entry in page if entry.seq <= last]
        refunds = _refunds(journal, market, purchases, last) if has_refunds else {}
        for entry in purchases:
            event = decode(entry.event)
            amount = amount_in(event)
            if amount is None:
                amount = price_micros
            for refunded in refunds.get(entry.id, ()):
                amount = 0 if refunded is None else amount - refunded
            paid[str(event["buyer"])] += amount
    return paid


def _may_have_refunds(journal: Journal, market: str) -> bool:
    if not isinstance(journal, Listable):
        return True
    return bool(journal.listed(Selection(market, ("refund",), past="", most=1)))


def _refunds(journal: Journal, market: str, purchases: list[Entry], last: int) -> dict[str, list[int | None]]:
    """By purchase, in their order. None stands for all that was left."""
    amounts: dict[str, list[int | None]] = {}
    found = journal.about({(market, "refund"): [entry.id for entry in purchases]})
    for refund in sorted(found, key=lambda entry: entry.seq):
        if refund.seq <= last:
            event = decode(refund.event)
            amounts.setdefault(str(event["purchase"]), []).append(amount_in(event))
    return amounts
