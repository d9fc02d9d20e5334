"""Markets for asking what other prices would have earned. Nothing that they decide is stored."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..events import limits
from ..events.runs import Datasets, Reports, Settings
from ..kernel.compiler import Ints
from ..kernel.offers import Offers, Workspace
from ..policies.base import Arrival, Policy
from .market import Market

# Other rows and values for a dataset, given its id and a copy of its own.
Revalue: TypeAlias = Callable[[Market, str, Ints, Ints], tuple[Ints, Ints]]


class AssumingMarket(Market):
    """Real purchases answer the prices that were posted, so it accepts reports and leaves them out, and
    assumes all its sales. Its policies may be `told` other values than the datasets have."""

    def __init__(self, name: str, workspace: Workspace, told: Revalue | None = None) -> None:
        super().__init__(name, workspace)
        self._told = told

    def _set(self, settings: Settings) -> None:
        super()._set(settings._replace(sales=None, window=None))

    def _report(self, run: Reports) -> None:
        """They change nothing."""

    def forgotten(self, run: Reports) -> list[str]:
        return []

    def takes_runs(self, policy: Policy) -> bool:
        return super().takes_runs(policy) and not (self._told or self.books)

    def _revalued(self, revalue: Revalue | None, run: Datasets, index: int, rows: Ints) -> tuple[Ints, Ints]:
        own = super().offers(run, index, rows)
        listed = own.rows[own.values > 0], own.values[own.values > 0]
        return revalue(self, run.ids[index], *listed) if revalue else listed

    def offers(
        self,
        run: Datasets,
        index: int,
        rows: Ints,
        floor: int = 0,
        cap: int = limits.MAX_AMOUNT_MICROS,
        tick: int = 1,
    ) -> Offers:
        if not self._told:
            return super().offers(run, index, rows, floor, cap, tick)
        terms = self.buyers.available, self.buyers.active, floor or 1, cap, tick
        rows, values = self._revalued(self._told, run, index, rows)
        return self.workspace.listed(rows, values, *terms)


class TrialMarket(AssumingMarket):
    """Its buyers act on their `true` values, and each dataset is reported and closed before the next."""

    def __init__(self, name: str, workspace: Workspace, told: Revalue | None, true: Revalue | None) -> None:
        super().__init__(name, workspace, told)
        self._true, self._books = true, self.open_books()
        self._books.accounts.sales = "reported"

    def present(self, run: Datasets, index: int, rows: Ints, policy: Policy) -> tuple[Offers, Arrival]:
        self._truth = self._revalued(self._true, run, index, rows)  # first, as it uses the workspace too
        return super().present(run, index, rows, policy)

    def _charge(
        self, run: Datasets, index: int, offers: Offers, price: int, policy: Policy
    ) -> tuple[int, int, int]:
        (rows, values), buyers, id = self._truth, self.buyers, run.ids[index]
        paid = np.minimum(buyers.available[rows], price) * (values >= price) * buyers.active[rows]
        _, _, expected = super()._charge(run, index, offers, price, policy)
        payers, amounts = rows[paid > 0].tolist(), paid[paid > 0].tolist()
        holds, accounts = self._books.holds, self._books.accounts
        buyers.pay(payers, amounts, holds.end([holds.places[id]] * len(payers), payers))
        accounts.purchases, accounts.purchased_micros = (
            accounts.purchases + len(payers),
            accounts.purchased_micros + sum(amounts),
        )
        self._teach(holds.lessons([holds.places[id]]))
        holds.close([id])
        return sum(amounts), len(payers), expected
