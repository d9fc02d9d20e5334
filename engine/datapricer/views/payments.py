"""An explanation's list of who paid for a dataset, or was expected to."""

from dataclasses import replace

import numpy as np

from ..events.money import to_decimal
from ..market.reads import unless_unlimited
from ..market.scenes import Scene
from ..market.views import Payment
from .demand import Demand
from .purchases import Purchaser, Purchases, Roster

_LEAD = 2**62  # more than anyone is expected to pay


class Payments:
    def __init__(self, scene: Scene, demand: Demand, price_micros: int) -> None:
        self._scene, self._demand = scene, demand
        self.dues = demand.dues(price_micros)

    def ranked(
        self, roster: Roster, purchases: Purchases, most: int, *, payers_first: bool = False
    ) -> list[Purchaser]:
        """The buyers with the largest payments, whether made or expected. Ties go by row, then by id."""
        demand, dues = self._demand, self.dues
        lead = _LEAD if payers_first else 0
        stakes = dues.expected
        if not self._scene.reported:
            stakes = np.maximum(dues.expected, dues.charged) + lead * (dues.charged > 0)

        # Whoever is among the first by the larger of two amounts is among the first by one of them.
        listed = np.arange(len(stakes)) if demand.estimated else np.flatnonzero(dues.expected)
        places = listed[np.argsort(-stakes[listed], kind="stable")[:most]]
        rows = demand.rows[places].tolist()
        ids = dict(zip(rows, roster.ids_of(rows), strict=True))
        paid = purchases.paid_by(ids)

        weights: dict[Purchaser, int] = {}
        for purchaser in purchases.largest(most):
            weights[purchaser] = lead + purchaser.paid_micros
        for row, stake in zip(rows, stakes[places].tolist(), strict=True):
            buyer = Purchaser(ids[row], row, paid.get(row, 0))
            weights[buyer] = max(stake, lead + paid[row]) if row in paid else stake
        return sorted(weights, key=lambda buyer: (-weights[buyer], buyer.row, buyer.id))[:most]

    def made_no_offer(self, buyer: Purchaser) -> bool:
        """Though she had registered. Only a scene with `available` knows what she had to spend."""
        return buyer.row < self._scene.registered and self._demand.place_of(buyer.row) is None

    def with_true_value(self, buyer: Purchaser) -> Payment:
        """As `payment`, but with her value as it was given."""
        payment, true = self.payment(buyer), self._scene.offered.true_offers
        if true is None or buyer.row not in true.rows:
            return payment
        place = int(np.argmax(true.rows == buyer.row))
        value, residual = true.values.item(place), true.residuals.item(place)
        return replace(payment, value=to_decimal(value), residual_before=unless_unlimited(residual))

    def payment(self, buyer: Purchaser) -> Payment:
        scene, demand, dues = self._scene, self._demand, self.dues
        value = residual = charged = expected = 0
        chance = 0.0
        place = demand.place_of(buyer.row)
        if place is not None:
            value = demand.offers.values.item(place)
            residual = demand.offers.residuals.item(place)
            charged = dues.charged.item(place)
            expected = dues.expected.item(place)
            chance = dues.chances.item(place)
        elif scene.available is not None and buyer.row < scene.registered:
            residual = scene.available.item(buyer.row)
        return Payment(
            buyer=buyer.id,
            paid=to_decimal(buyer.paid_micros if scene.reported else charged),
            value=to_decimal(value),
            residual_before=unless_unlimited(residual),
            expected=to_decimal(expected) if scene.reported or demand.estimated else None,
            chance=round(chance, 4) if demand.estimated else None,
        )
