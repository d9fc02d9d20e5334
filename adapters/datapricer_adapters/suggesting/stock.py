"""The catalogue beside what the state has of it, and the events that bring the state up to date."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from msgspec.json import encode

from datapricer import Decision, Listing
from datapricer.events import from_decimal, to_decimal

from ..logs.catalogue import Catalogue, Terms
from ..logs.dates import NEVER_S
from ..logs.ids import made_id
from .timeline import Due, Rank

_FROM_CATALOGUE = "catalogue"  # with which the ids of its reprices begin


def _text(micros: int) -> str:
    return f"{to_decimal(micros):f}"


def _fields(terms: Terms) -> dict[str, Any]:
    fields: dict[str, Any] = {"list_price": _text(terms.list_price_micros), "tags": terms.tags}
    if terms.min_price_micros:
        fields["min_price"] = _text(terms.min_price_micros)
    if terms.max_price_micros:
        fields["max_price"] = _text(terms.max_price_micros)
    if terms.when:
        fields["time"] = terms.when.isoformat()
    if terms.title:
        fields["meta"] = {"title": terms.title}
    return fields


def terms_of(listing: Listing) -> Terms:
    floor, cap = (limit and from_decimal(limit) for limit in (listing.min_price, listing.max_price))
    return Terms(0, None, from_decimal(listing.list_price), floor or None, cap or None, listing.tags, "")


def _id_of(dataset: str, terms: Terms) -> str:
    """It has the row's price alone, as a later export may give the listing's earlier rows other tags."""
    return made_id(_FROM_CATALOGUE, dataset, terms.moment_s, terms.list_price_micros)


def _is_from_catalogue(change: Decision) -> bool:
    return change.id.startswith(f"{_FROM_CATALOGUE}/")


@dataclass
class Stock:
    """`listings` and `changes` are the state's, before anything is added.

    Where a policy `chooses` the prices of listings, one from the catalogue is posted as if by hand, because
    that is the price which the visitors saw. The next review hands it back.
    """

    catalogue: Catalogue
    listings: dict[str, Listing]
    changes: dict[str, list[Decision]]
    chooses: bool

    def id_of(self, name: str) -> str | None:
        """A listing that has left the catalogue is still in the state, and its old orders in the export."""
        return name if name in self.listings else self.catalogue.id_of(name)

    def is_priced_by_hand(self, dataset: str) -> bool:
        listing = self.listings.get(dataset)
        return bool(listing and listing.manual and not _is_from_catalogue(self.changes[dataset][-1]))

    def is_delisted(self, dataset: str) -> bool:
        return dataset in self.changes and dataset not in self.listings

    def price_micros(self, dataset: str, moment_s: int) -> int | None:
        """Of a listing at the time of an order that the state lacks."""
        listing, history = self.listings.get(dataset), self.catalogue.terms.get(dataset, [])
        if listing and (not history or listing.price != listing.list_price):
            return from_decimal(listing.price)
        if not history:
            return None
        after = bisect_right(history, moment_s, lo=1, key=lambda terms: terms.moment_s)
        return history[after - 1].price_micros

    def _reprice(self, id: str, dataset: str, terms: Terms, shown_micros: int | None) -> dict[str, Any]:
        event = {"type": "reprice", "id": id, "dataset": dataset, **_fields(terms)}
        return event | {"price": _text(shown_micros)} if shown_micros else event

    def _due(self, moment_s: int, terms: Terms, *events: dict[str, Any]) -> Due:
        message = encode(events[0] if len(events) == 1 else events)
        return Due(moment_s, Rank.LISTING, terms.line, message, "")

    def _of_new(self, dataset: str, history: list[Terms]) -> Iterator[Due]:
        """Its first row holds from the beginning, whatever its time: that may be when it was last edited."""
        first, *later = history
        events = [{"type": "dataset", "id": dataset, **_fields(first)}]
        if self.chooses:
            events.append(self._reprice(_id_of(dataset, first), dataset, first, first.price_micros))
        yield self._due(-NEVER_S, first, *events)
        for terms in later:
            shown_micros = terms.price_micros if self.chooses else None
            yield self._due(
                terms.moment_s, terms, self._reprice(_id_of(dataset, terms), dataset, terms, shown_micros)
            )

    def _of_known(self, listing: Listing, history: list[Terms]) -> Iterator[Due]:
        """Rows after the last one that the state has are new. In any case, the last row holds now."""
        dataset, changes = listing.id, self.changes.get(listing.id, [])
        stored = {change.id for change in changes}
        posted = {
            from_decimal(change.price)
            for change in changes
            if change.price and change.reason in ("priced", "manual") and not _is_from_catalogue(change)
        }
        last_stored = max(
            (i for i, terms in enumerate(history) if _id_of(dataset, terms) in stored), default=-1
        )
        rows = [
            (terms.moment_s, _id_of(dataset, terms), terms)
            for terms in history[last_stored + 1 :]
            if terms.when
        ]
        rows.append(
            (NEVER_S, made_id(_FROM_CATALOGUE, dataset, "now", listing.seq), history[-1]._replace(when=None))
        )

        now, shown_micros = terms_of(listing), from_decimal(listing.price)
        for moment_s, id, terms in rows:
            terms = terms.after(now)
            if terms.list_price_micros in posted:  # the shop has taken up a suggestion
                terms = terms._replace(list_price_micros=now.list_price_micros)
            if terms.content() == now.content():
                continue
            if terms.list_price_micros != now.list_price_micros:
                shown_micros = terms.price_micros
            yield self._due(
                moment_s, terms, self._reprice(id, dataset, terms, shown_micros if self.chooses else None)
            )
            now = terms

    def updates(self) -> list[Due]:
        """In order of time. A listing that was delisted or priced by hand is left as it is."""
        updates: list[Due] = []
        for dataset, history in sorted(self.catalogue.terms.items()):
            if dataset in self.listings and not self.is_priced_by_hand(dataset):
                updates += self._of_known(self.listings[dataset], history)
            elif dataset not in self.listings and not self.is_delisted(dataset):
                updates += self._of_new(dataset, history)
        return sorted(updates, key=lambda due: due.moment_s)
