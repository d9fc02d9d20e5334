"""The money that a state has booked.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Literal, NamedTuple

from .engine import Engine, writer_of
from .events.types import Purchase, Refund
from .journal import Journal
from .kernel.offers import Workspace
from .ledger import recovery
from .ledger.past import Booked, Past
from .ledger.readable import Readable
from .market.effects import Paid, Priced
from .market.market import Market
from .market.scenes import charges_of
from .reader import StateReader, journal_of

__all__ = ["Booked", "Payment", "booked", "payments"]

_PAYMENTS_A_LOOK_UP = 1000


class Payment(NamedTuple):
    market: str
    seq: int
    time: object  # its event's
    type: Literal["purchase", "refund", "charge"]  # a charge is for a dataset whose sales were assumed
    id: str  # its event's
    purchase: str | None  # that it is or refunds
    buyer: str
    dataset: str
    amount_micros: int  # negative for a refund


async def booked(engine: Engine, market: str, ids: list[str]) -> dict[str, Booked]:
    """Those of these purchases that it has."""

    def read(ledger: Readable) -> dict[str, Booked]:
        own = ledger.market(market)
        if not own.books or not own.books.accounts.purchases:
            return {}
        return Past(ledger.journal).booked(market, ids, own.counters.seq)

    return await writer_of(engine).read(market, read)


def _payments_in(journal: Journal, name: str, last: int) -> Iterator[Payment]:
    """A refund's dataset is left empty."""
    market = Market(name, Workspace())
    for entry, event, effect in recovery.replay(
        journal, market, last, before=lambda _: _keep_charges(market)
    ):
        head = name, entry.seq, event.time
        buyers = market.buyers.ids
        if isinstance(effect, Priced):
            for row, micros in charges_of(effect):
                yield Payment(*head, "charge", event.id, None, buyers[row], event.id, micros)
        elif isinstance(effect, Paid) and isinstance(event, Purchase):
            yield Payment(
                *head, "purchase", event.id, event.id, event.buyer, event.dataset, effect.amount_micros
            )
        elif isinstance(effect, Paid) and isinstance(event, Refund):
            yield Payment(
                *head, "refund", event.id, event.purchase, buyers[effect.row], "", effect.amount_micros
            )


def _keep_charges(market: Market) -> None:
    market.keeps_offers = not market.reporting()


def payments(reader: StateReader) -> Iterator[Payment]:
    """Market by market, in order. They add up to the revenue."""
    journal = journal_of(reader)
    for name, last in reader.markets().items():
        of_market = _payments_in(journal, name, last)
        while some := list(islice(of_market, _PAYMENTS_A_LOOK_UP)):
            refunded = {each.purchase for each in some if each.type == "refund" and each.purchase}
            datasets = {
                entry.id: entry.subject() for entry in journal.find({(name, Purchase.type): refunded})
            }
            for each in some:
                yield (
                    each._replace(dataset=str(datasets[str(each.purchase)]))
                    if each.type == "refund"
                    else each
                )
