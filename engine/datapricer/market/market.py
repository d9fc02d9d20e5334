"""A market's state, and the small steps that its `handlers` share. It has no I/O, clock or `await`."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..events.errors import Rejected, unknown
from ..events.types import Dataset, Event
from ..kernel.offers import Workspace
from ..policies.base import Lesson, ListingPolicy
from ..policies.collection import Policies
from ..policies.registry import DEFAULT_POLICY
from ..shop.listings import OnSale
from .books import REMEDY, Books
from .buyers import Buyers
from .rehearsal import Rehearsal

EVENT_US, _LESSON_US, _REDONE_BYTES_A_US = 8, 50, 80


@dataclass(slots=True)
class Counters:
    """All of a market's state but its buyers, its books and its policies' memories."""

    seq: int = 0
    datasets: int = 0
    period: int = 1
    period_datasets: int = 0
    policy: str = DEFAULT_POLICY
    tick_micros: int = 1
    seed: int = 0
    revenue_micros: int = 0
    budgets_micros: int = 0
    residuals_micros: int = 0
    lapsed_micros: int = 0  # left unspent when periods ended


class Market:
    def __init__(self, name: str, workspace: Workspace) -> None:
        self.name = name
        self.buyers = Buyers()
        self.counters = Counters()
        self.books: Books | None = None  # from the first setting that needs them
        self.policies = Policies()
        self.rehearsal = Rehearsal()
        self.work_us = 0  # roughly what redoing the events since the last snapshot would take
        self.workspace = workspace  # that of the thread which is using it
        self.keeps_offers = False  # in each dataset's effect, which makes pricing slower

    def count(self, event: Event, times: int = 1) -> None:
        """Give a seq to an event, or to so many like it."""
        self.counters.seq += times
        self.work_us += times * (EVENT_US + len(event.text) // _REDONE_BYTES_A_US)

    def open_books(self) -> Books:
        if not self.books:
            self.buyers.allow_holds()
            self.books = Books(self.buyers)
        return self.books

    def count_sales(self, datasets: int, revenue_micros: int) -> None:
        counters = self.counters
        counters.datasets += datasets
        counters.period_datasets += datasets
        counters.revenue_micros += revenue_micros
        counters.residuals_micros -= revenue_micros

    def close_place(self, place: int) -> None:
        assert self.books
        holds = self.books.holds
        if holds.estimated:
            self.teach(holds.lessons([place]))
        holds.close(place)

    def teach(self, lessons: Iterable[Lesson]) -> None:
        for lesson in lessons:
            self.policies.teach(lesson)
            self.rehearsal.clear()
            self.work_us += _LESSON_US + len(lesson.rows) // 40

    def let_study(self, policy: ListingPolicy) -> None:
        """For the event that is being applied."""
        assert self.books
        listings = self.books.listings
        if not policy.is_in_use:
            listings.listeners.append(policy)
        self.work_us += policy.study(listings, self.counters.seq + 1)

    def return_to_list_prices(self) -> None:
        """A policy that posts those is in charge of listings."""
        for policy in self.policies.listening():
            policy.is_in_charge = False
        if self.books and self.books.holdout:
            self.books.holdout.running = False

    # From here on nothing changes the market.

    def books_for(self, listing: Dataset) -> Books:
        """Raises `Rejected` unless it can be listed."""
        books = self.reporting()
        if not books:
            raise Rejected("invalid", f"list_price: a listing's sales must be reported; {REMEDY}")
        books.listings.check_room(listing.id)
        return books

    def reporting(self) -> Books | None:
        """The books, if the next dataset's sales will be reported."""
        return self.books if self.books and self.books.accounts.sales == "reported" else None

    def takings(self) -> tuple[int, int]:
        """All that was ever charged or paid, and all that was refunded."""
        refunded = self.books.accounts.refunded_micros if self.books else 0
        return self.counters.revenue_micros + refunded, refunded

    def row_of(self, buyer: str) -> int:
        row = self.buyers.rows.get(buyer)
        if row is None:
            raise unknown("unknown_buyer", "buyer", buyer, self.name)
        return row

    def place_of(self, dataset: str) -> int | None:
        """Among the holds, if they know it."""
        return self.books.holds.places.get(dataset) if self.books else None

    def listing_of(self, dataset: str) -> OnSale | None:
        """If it is a listing on sale."""
        return self.books.listings.by_id.get(dataset) if self.books else None

    def policy_of(self, dataset: Dataset) -> str:
        return dataset.priced_with.policy or self.counters.policy

    def tick_of(self, dataset: Dataset) -> int:
        return dataset.priced_with.tick_micros or self.counters.tick_micros

    def seed_of(self, dataset: Dataset) -> int:
        seed = dataset.priced_with.seed
        return self.counters.seed if seed is None else seed
