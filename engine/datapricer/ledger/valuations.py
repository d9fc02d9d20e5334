"""A log read for its values alone, as a history or as the truth."""

from typing import Any

import numpy as np

from ..events.runs import Datasets, Run
from ..kernel.compiler import Ints
from ..kernel.offers import Workspace
from ..market.what_if import AssumingMarket


class ValuingMarket(AssumingMarket):
    """It prices nothing. Buyers are numbered by name, so a log that lists values need not register them."""

    def __init__(self, name: str, workspace: Workspace) -> None:
        super().__init__(name, workspace)
        self.numbers: dict[str, int] = {}
        self._by_row: list[int] = []

    def _number(self, buyer: str) -> int:
        return self.numbers.setdefault(buyer, len(self.numbers))

    def apply(self, run: Run) -> tuple[list[bytes], list[Any]]:
        answers = super().apply(run)
        self._by_row += map(self._number, run.ids if run.type == "buyer" else ())
        return answers

    def _sell(self, run: Datasets, *, priced: bool) -> None:
        for index, listing in enumerate(run.listings):
            if run.topics[index] is None:
                buyers, values = list(map(self._number, listing)), run.values(index)
            else:
                rows, values, _ = self.offers(run, index, np.zeros(0, np.int64))
                buyers = [self._by_row[row] for row in rows.tolist()]
            self._note(run, index, np.array(buyers, np.int64), values)

    def _note(self, run: Datasets, index: int, buyers: Ints, values: Ints) -> None:
        """The values are good for this call only, and some may be 0."""
        raise NotImplementedError
