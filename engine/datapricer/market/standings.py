"""Where a dataset stands after its reprices and delistings: its fields as last given, and its price.

A listing on sale is in the market's `Listings`. Any other dataset's standing is read from the journal, so
that a market need not remember every dataset, and those that were used last are kept at hand.
"""

from collections import OrderedDict

from msgspec import Struct

from ..events.errors import Rejected, quoted
from ..events.types import Dataset, Reprice

_KEPT_SIZE = 2**18  # in values and purchasers, of which each takes about 70 bytes
_LEAST_SIZE = 12  # what a standing takes without them
_MANY_CHANGES = 8  # with fewer, a delisted dataset is quick to read, and not worth keeping


class Standing(Struct, gc=False):
    dataset: Dataset
    price_micros: int  # 0 for no price
    changes: int  # its reprices and delistings
    paid: dict[str, int] | None = None  # by buyer and less refunds, once a price has needed it

    def size(self) -> int:
        return _LEAST_SIZE + len(self.dataset.values or ()) + len(self.paid or ())


def revised(dataset: Dataset, reprice: Reprice) -> Dataset:
    """With the reprice's fields in place of its own. Raises `Rejected` if they do not go together."""
    if reprice.has_listing_fields and dataset.list_price_micros is None:
        field = "tags" if reprice.list_price_micros is None else "list_price"
        cause = f"dataset {quoted(dataset.id)} is no listing; to set its price by hand, give `price`"
        raise Rejected("invalid", f"{field}: {cause}")

    floor = dataset.min_price_micros if reprice.min_price_micros is None else reprice.min_price_micros
    cap = dataset.max_price_micros if reprice.max_price_micros is None else reprice.max_price_micros
    if floor > cap:
        raise Rejected("invalid", "min_price: is above max_price; one that is left out stays as it was")

    valued = reprice if reprice.has_valuation else dataset
    list_price = tags = None
    if not reprice.has_valuation:
        list_price = reprice.list_price_micros or dataset.list_price_micros
        tags = dataset.tags if reprice.tags is None else reprice.tags
    return Dataset(
        id=dataset.id,
        market=reprice.market,
        values=valued.values,
        topics=valued.topics,
        records=valued.records if reprice.records is None else reprice.records,
        min_price_micros=floor,
        max_price_micros=cap,
        priced_with=reprice.priced_with,
        list_price_micros=list_price,
        tags=tags,
    )


class Standings:
    """Those at hand. They are no part of the state."""

    def __init__(self) -> None:
        self.by_dataset: OrderedDict[str, Standing] = OrderedDict()  # the one that was used last comes last
        self._size = 0

    def keep(self, standing: Standing) -> None:
        self.drop(standing.dataset.id)
        if standing.price_micros or standing.paid or standing.changes >= _MANY_CHANGES:
            self.by_dataset[standing.dataset.id] = standing
            self._size += standing.size()
            self._trim()

    def drop(self, dataset: str) -> None:
        standing = self.by_dataset.pop(dataset, None)
        if standing:
            self._size -= standing.size()

    def count_payment(self, dataset: str, buyer: str, amount_micros: int) -> None:
        """A refund is negative."""
        standing = self.by_dataset.get(dataset)
        if not standing or standing.paid is None:
            return
        self._size += buyer not in standing.paid
        standing.paid[buyer] = standing.paid.get(buyer, 0) + amount_micros
        self._trim()

    def _trim(self) -> None:
        """The last stays however large it is, as that is the slowest to read."""
        while self._size > _KEPT_SIZE and len(self.by_dataset) > 1:
            self.drop(next(iter(self.by_dataset)))
