"""A market's listings on sale, and who has viewed and bought each at which price.

A *sighting* says that one buyer has seen one listing at one price, however often. So memory grows with the
listings, their viewers and their prices, and not with the views. A delisting forgets all of a listing.

A snapshot has the structs below as MessagePack arrays, so their fields and their order are part of the
state's format.
"""

import sys
from array import array
from bisect import bisect_left
from itertools import islice

import numpy as np
from msgspec import Struct, msgpack
from sortedcontainers import SortedDict

from ..events import limits
from ..events.errors import Rejected
from ..events.money import to_decimal
from ..events.types import Dataset
from ..kernel.compiler import Ints
from .views import Interest

KEPT_PRICES = 32  # for each listing; one more, and the price that was posted longest ago is forgotten

# A sighting is one number: row * _A_BUYER + slot * _A_SLOT + outcome. The slot is its price's, in `tallies`.
UNABLE, DECLINED, BOUGHT = range(3)  # outcomes, each of which overrides those before it
_A_SLOT, _A_BUYER = 4, 256


class Tally(Struct, array_like=True, gc=False):
    """What came of one of a listing's prices. Each buyer is in just one count."""

    price_micros: int
    seq: int  # of the event that last posted it
    unable: int = 0  # who could not have paid, and so have declined nothing
    declined: int = 0
    bought: int = 0  # a refund does not undo it
    anonymous: int = 0  # views with no buyer, of which every one counts

    def views(self) -> int:
        return self.declined + self.bought + self.anonymous

    def count(self, outcome: int, change: int) -> None:
        if outcome == UNABLE:
            self.unable += change
        elif outcome == DECLINED:
            self.declined += change
        else:
            self.bought += change


class OnSale(Struct, array_like=True, gc=False):
    id: str
    list_price_micros: int
    min_price_micros: int
    max_price_micros: int
    tags: tuple[str, ...]
    changes: int  # its reprices and delistings
    manual: bool  # whether its present price was set by hand
    slot: int  # of that price
    tallies: tuple[Tally, ...]
    # By rising row, and each buyer's with her latest last.
    sightings: array  # type: ignore[type-arg]

    @property
    def price_micros(self) -> int:
        return self.tallies[self.slot].price_micros

    @property
    def seq(self) -> int:
        """Of its latest price."""
        return self.tallies[self.slot].seq

    def dataset(self) -> Dataset:
        """Its fields as they were last given."""
        return Dataset(
            id=self.id,
            list_price_micros=self.list_price_micros,
            min_price_micros=self.min_price_micros,
            max_price_micros=self.max_price_micros,
            tags=self.tags,
        )

    def views(self) -> int:
        return sum(tally.views() for tally in self.tallies)

    def sales(self) -> int:
        return sum(tally.bought for tally in self.tallies)

    def by_age(self) -> list[Tally]:
        """Its tallies, with the present price's last."""
        return sorted(self.tallies, key=lambda tally: tally.seq)

    def interest(self) -> tuple[Interest, ...]:
        return tuple(
            Interest(to_decimal(each.price_micros), views=each.views(), sales=each.bought, unable=each.unable)
            for each in self.by_age()
        )

    def viewer_rows(self, start: int, step: int) -> Ints:
        """Of every so many of its sightings."""
        return np.array(self.sightings[start::step], np.int64) // _A_BUYER

    def slot_of(self, price_micros: int) -> int | None:
        for slot, tally in enumerate(self.tallies):
            if tally.price_micros == price_micros:
                return slot
        return None

    def places_of(self, row: int) -> range:
        """Of a buyer's sightings."""
        start = bisect_left(self.sightings, row * _A_BUYER)
        return range(start, bisect_left(self.sightings, (row + 1) * _A_BUYER, start))


def _slot_in(sighting: int) -> int:
    return sighting % _A_BUYER // _A_SLOT


def _has_bought(listing: OnSale, places: range) -> bool:
    for place in places:  # noqa: SIM110, as every view comes here, and a generator is slow
        if listing.sightings[place] % _A_SLOT == BOUGHT:
            return True
    return False


def _check_is_no_new_sighting(listing: OnSale, places: range) -> None:
    has_seen = any(_slot_in(listing.sightings[place]) == listing.slot for place in places)
    if not has_seen and not _has_bought(listing, places):
        rule = f"a market remembers at most {limits.MAX_SIGHTINGS:,} viewers of its listings' prices"
        raise Rejected("too_large", f"buyer: {rule}; delist some listings, or leave the buyer out")


class Listener:
    """It hears what happens to listings. Only a policy that learns from them is one."""

    def expect_news(self, listing: OnSale) -> None:
        """Its tallies are about to change."""

    def hear_view(self, listing: OnSale, *, named: bool, counts: bool) -> None:
        """At its present price. It is `named` if it has a buyer, and `counts` if it adds to the views."""

    def hear_sale(self, listing: OnSale, row: int, price_micros: int, *, was_viewed: bool) -> None:
        """A buyer's first at that price. Unless it `was_viewed`, it has added a view too."""

    def hear_list_price(self, listing: OnSale, seq: int) -> None:
        """That event is about to give it another."""

    def forget(self, id: str) -> None:
        """It is no longer on sale."""


class Listings:
    def __init__(self) -> None:
        self.by_id: SortedDict[str, OnSale] = SortedDict()
        self.listeners: list[Listener] = []
        self._sightings = 0
        self._tallies = 0

    def size_bytes(self) -> int:
        """About, in a snapshot."""
        return 70 * len(self.by_id) + 20 * self._tallies + 4 * self._sightings

    def page(self, after: str, most: int) -> list[OnSale]:
        """In the order of their ids."""
        ids = self.by_id.irange(minimum=after, inclusive=(False, True))
        return [self.by_id[id] for id in islice(ids, most)]

    def sample(self, most: int) -> list[OnSale]:
        """Evenly spaced in the order of their ids."""
        places = range(0, len(self.by_id), len(self.by_id) // most + 1)
        return [self.by_id.peekitem(place)[1] for place in places]

    def check_room(self, id: str) -> None:
        if len(self.by_id) >= limits.MAX_LISTINGS and id not in self.by_id:
            rule = f"a market may have at most {limits.MAX_LISTINGS:,} listings on sale"
            raise Rejected("too_large", f"{rule}; delist some first")

    def post(self, dataset: Dataset, price_micros: int, *, seq: int, changes: int, manual: bool) -> None:
        """Put a listing on sale, or give it new fields and a new price."""
        assert dataset.list_price_micros
        listing = self.by_id.get(dataset.id)
        if listing is None:
            listing = OnSale(dataset.id, 0, 0, 0, (), 0, False, 0, (), array("i"))
            self.by_id[dataset.id] = listing
        elif listing.list_price_micros != dataset.list_price_micros:
            for listener in self.listeners:
                listener.hear_list_price(listing, seq)
        listing.list_price_micros = dataset.list_price_micros
        listing.min_price_micros = dataset.min_price_micros
        listing.max_price_micros = dataset.max_price_micros
        listing.tags = dataset.tags or ()
        listing.changes = changes
        listing.manual = manual
        slot = listing.slot_of(price_micros)
        listing.slot = self._add_tally(listing, Tally(price_micros, seq)) if slot is None else slot
        listing.tallies[listing.slot].seq = seq

    def _add_tally(self, listing: OnSale, tally: Tally) -> int:
        """Returns its slot."""
        tallies = listing.tallies
        if len(tallies) < KEPT_PRICES:
            listing.tallies = (*tallies, tally)
            self._tallies += 1
            return len(tallies)
        oldest = min(range(len(tallies)), key=lambda slot: tallies[slot].seq)
        kept = array("i", [sighting for sighting in listing.sightings if _slot_in(sighting) != oldest])
        self._sightings -= len(listing.sightings) - len(kept)
        listing.sightings = kept
        listing.tallies = (*tallies[:oldest], tally, *tallies[oldest + 1 :])
        return oldest

    def remove(self, id: str) -> None:
        listing = self.by_id.pop(id, None)
        if listing:
            self._sightings -= len(listing.sightings)
            self._tallies -= len(listing.tallies)
            for listener in self.listeners:
                listener.forget(id)

    def count_view(self, listing: OnSale, row: int | None, *, can_pay: bool) -> None:
        """Raises `Rejected` if it would be one sighting too many."""
        places = None if row is None else listing.places_of(row)
        if places is not None and self._sightings >= limits.MAX_SIGHTINGS:
            _check_is_no_new_sighting(listing, places)
        tally = listing.tallies[listing.slot]
        for listener in self.listeners:
            listener.expect_news(listing)
        views_before = tally.declined + tally.anonymous
        if row is None or places is None:
            tally.anonymous += 1
        elif not _has_bought(listing, places):  # if she has it, she declines nothing
            self._sight(listing, row, places, listing.slot, DECLINED if can_pay else UNABLE)
        for listener in self.listeners:
            counts = tally.declined + tally.anonymous > views_before
            listener.hear_view(listing, named=row is not None, counts=counts)

    def count_purchase(self, listing: OnSale, row: int, amount_micros: int) -> None:
        """At the price that she paid; or if it never had that price, at the one that she saw last."""
        places = listing.places_of(row)
        slot = listing.slot_of(amount_micros)
        if slot is None:
            slot = _slot_in(listing.sightings[places[-1]]) if places else listing.slot
        tally = listing.tallies[slot]
        for listener in self.listeners:
            listener.expect_news(listing)
        declined_before, bought_before = tally.declined, tally.bought
        if not self._sight(listing, row, places, slot, BOUGHT):
            tally.bought += 1  # a purchase is never refused
        if tally.bought > bought_before:
            for listener in self.listeners:
                listener.hear_sale(
                    listing, row, tally.price_micros, was_viewed=tally.declined < declined_before
                )

    def _sight(self, listing: OnSale, row: int, places: range, slot: int, outcome: int) -> bool:
        """Make this her latest sighting. Returns False, with nothing changed, if there is no room for it."""
        sightings, tally = listing.sightings, listing.tallies[slot]
        end = places.stop
        for place in places:
            if _slot_in(sightings[place]) == slot:
                earlier = sightings.pop(place) % _A_SLOT
                tally.count(earlier, -1)
                outcome = max(outcome, earlier)
                end -= 1
                break
        else:
            if self._sightings >= limits.MAX_SIGHTINGS:
                return False
            self._sightings += 1
        sightings.insert(end, row * _A_BUYER + slot * _A_SLOT + outcome)
        tally.count(outcome, 1)
        return True

    def dump(self) -> bytes:
        return _encode([self.by_id[id] for id in self.by_id])

    def load(self, data: memoryview) -> None:
        listings = _decode(data)
        self.by_id = SortedDict((listing.id, listing) for listing in listings)
        self._sightings = sum(len(listing.sightings) for listing in listings)
        self._tallies = sum(len(listing.tallies) for listing in listings)


def little_endian(numbers: "array[int]") -> "array[int]":
    """From this machine's order of bytes, or back."""
    if sys.byteorder == "big":
        numbers = numbers[:]
        numbers.byteswap()
    return numbers


_encode = msgpack.Encoder(enc_hook=lambda sightings: little_endian(sightings).tobytes()).encode
_decode = msgpack.Decoder(list[OnSale], dec_hook=lambda _, data: little_endian(array("i", data))).decode
