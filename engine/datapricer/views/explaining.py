"""Why a dataset got its latest price. The library, the command and the console all ask here.

It takes that price's scene and the dataset's purchases. The journal can always give both: a scene by
rebuilding the market from a snapshot, and purchases by adding them up. Notes, if any, give them sooner.
"""

from collections import deque
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from ..events.answers import read_decision
from ..events.money import to_decimal
from ..events.parsing import parse_stored
from ..events.types import Dataset, Reprice
from ..journal import LAST_SEQ, Entry, Journal, bookmark
from ..kernel.offers import Workspace
from ..ledger import look_ups, recovery
from ..ledger.past import Past
from ..market import reads
from ..market.answering import stored_price
from ..market.scenes import Scene
from ..market.views import Alternative, Explanation, Payment
from .demand import Demand
from .grounds import Grounds, grounds_of
from .notes.queries import MarketNotes
from .payments import Payments
from .purchases import MarketRoster, Purchases, Roster, SummedPurchases, add_up, pages_of_purchases

_QUICK_PAGES = 4  # of purchases
_REBUILT_KEPT = 2  # for their next pages; each holds all of a market's ids


class Question(NamedTuple):
    market: str
    id: str
    payments: int | None  # how many of the largest, or None for all
    runners_up: int
    skipped: int = 0  # of those payments
    last: int = LAST_SEQ  # the seq after which no purchase or refund counts
    # Then it has the curve, the grounds and the true values, and lists those who have paid first.
    # It may have 0 as the residual of a buyer who had no value.
    to_show: bool = False
    # For a listing, whose scene lacks only its reasoning. It spares a rebuilding while there are no notes.
    stand_in: tuple[Scene, Roster] | None = None


class Explained(NamedTuple):
    explanation: Explanation
    curve: tuple[Alternative, ...] = ()
    grounds: Grounds | None = None


class TooSlow(Exception):
    """It was asked to be quick, and would have to rebuild a market or read many purchases."""


class _Rebuilt(NamedTuple):
    priced: Entry  # a bookmark
    scene: Scene
    roster: Roster


class Explainer:
    """Any number of threads may use it at once."""

    def __init__(self) -> None:
        self._rebuilt: deque[_Rebuilt] = deque(maxlen=_REBUILT_KEPT)

    def explain(
        self, journal: Journal, question: Question, notes: MarketNotes | None = None, *, quick: bool = False
    ) -> Explained | None:
        """None if the dataset has not been priced."""
        if question.runners_up < 0 or (question.payments or 0) < 0:
            raise ValueError("payments and runners_up must not be negative")
        entries = look_ups.all_prices(journal, question.market, question.id, question.last)
        if not entries:
            return None
        dataset, latest = entries[0], entries[-1]
        decisions = tuple(read_decision(entry.answer) for entry in entries)
        price = stored_price(latest.answer) or 0

        # 1. The scene.
        roster: Roster
        if notes and (noted := notes.scene(latest)):
            scene, roster = noted, notes
        elif question.stand_in:
            scene, roster = question.stand_in
        else:
            _, scene, roster = self._rebuild(journal, latest, quick=quick)

        # 2. The purchases.
        purchases: Purchases
        if not scene.reported:
            purchases = SummedPurchases({}, roster, scene.registered)
        elif notes and notes.seq >= question.last:
            purchases = notes.purchases(dataset.id, scene.registered)
        else:
            if quick and any(islice(pages_of_purchases(journal, dataset), _QUICK_PAGES, None)):
                raise TooSlow
            pages, first_price = pages_of_purchases(journal, dataset), stored_price(dataset.answer) or 0
            paid = add_up(journal, dataset.market, pages, first_price, question.last)
            purchases = SummedPurchases(paid, roster, scene.registered)

        # 3. The buyers who were asked for.
        demand = Demand(scene)
        payments = Payments(scene, demand, price)
        most = LAST_SEQ if question.payments is None else min(question.payments, LAST_SEQ)
        buyers = payments.ranked(roster, purchases, most, payers_first=question.to_show)[question.skipped :]
        if scene.available is None and not question.to_show and any(map(payments.made_no_offer, buyers)):
            payments = Payments(self._rebuild(journal, latest, quick=quick).scene, demand, price)

        explanation = Explanation(
            decision=decisions[-1],
            tick=to_decimal(scene.offered.tick_micros),
            payments=tuple(map(payments.with_true_value if question.to_show else payments.payment, buyers)),
            runners_up=demand.runners_up(price, question.runners_up),
            prices=decisions,
            whole=scene.offered.whole,
            reasoning=scene.offered.reasoning,
        )
        if scene.reported:
            takings = purchases.takings()
            explanation = replace(
                explanation,
                expected_buyers=round(payments.dues.chances.sum()),
                reported_buyers=takings.buyers,
                reported_revenue=to_decimal(takings.paid_micros),
            )
        if not question.to_show:
            return Explained(explanation)
        return Explained(explanation, demand.curve(price), grounds_of(scene, demand, roster, price))

    def _rebuild(self, journal: Journal, priced: Entry, *, quick: bool) -> _Rebuilt:
        marked = bookmark(priced)
        for kept in self._rebuilt.copy():
            if kept.priced == marked:
                return kept
        if quick:
            raise TooSlow
        market = recovery.rebuild(journal, priced.market, priced.seq - 1, Workspace())
        event = parse_stored(priced.event, priced.market)
        supposed = (
            reads.suppose(market, event, Past(journal)) if isinstance(event, Dataset | Reprice) else None
        )
        scene = reads.scene(market, supposed, stored_price(priced.answer) or 0)
        rebuilt = _Rebuilt(marked, scene, MarketRoster(market.buyers))
        self._rebuilt.append(rebuilt)
        return rebuilt


def explain(journal: Journal, question: Question) -> Explanation | None:
    """From the journal alone."""
    explained = Explainer().explain(journal, question)
    return explained.explanation if explained else None


class Preview(NamedTuple):
    """Of a dataset that has only been quoted."""

    payments: tuple[Payment, ...]
    curve: tuple[Alternative, ...]
    grounds: Grounds


def preview(scene: Scene, roster: Roster, price_micros: int, wanted: range) -> Preview:
    """With some of the payments, counted from the largest."""
    demand = Demand(scene)
    payments = Payments(scene, demand, price_micros)
    buyers = payments.ranked(roster, SummedPurchases({}, roster, scene.registered), wanted.stop)
    return Preview(
        payments=tuple(map(payments.with_true_value, buyers[wanted.start :])),
        curve=demand.curve(price_micros),
        grounds=grounds_of(scene, demand, roster, price_micros),
    )
