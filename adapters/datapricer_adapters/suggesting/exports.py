"""A shop's tables, read through."""

import logging
from dataclasses import replace

from datapricer.events import UNLIMITED, is_market

from ..logs.catalogue import Catalogue
from ..logs.errors import LogError
from ..logs.options import Columns, Options
from ..logs.output import Path
from ..logs.reader import Reader
from ..logs.tables import Table
from ..logs.views import ViewTable

_log = logging.getLogger("datapricer")


class Exports:
    """All are read, and any doubt about them is raised, before a state is opened."""

    def __init__(
        self,
        options: Options,
        columns: Columns,
        *,
        catalogue: Path,
        views: Path | None = None,
        orders: Path | None = None,
        buyers: Path | None = None,
        market: str | None = None,
    ) -> None:
        if market is not None and not is_market(market):
            raise ValueError("--market must be 1 to 64 ASCII letters, digits, _ or -")
        options = replace(options, budget=UNLIMITED)
        reader = self.reader = Reader(options.of_table(None, columns))
        self.buyers = reader.add(buyers=buyers)
        self.views: ViewTable | None = None
        self.orders: Table | None = None

        listings = reader.read_export(catalogue, options.of_table("catalogue", columns), Table)
        if views:
            self.views = reader.read_export(views, options.of_table("views", columns), ViewTable)
        if orders:
            self.orders = reader.read_export(orders, options.of_table("orders", columns), Table)
        reader.settle_exports()
        if self.views:
            self.views.dates.settle(options.dates)
        if self.orders:
            self.orders.dates.settle(options.dates)
        self.catalogue = Catalogue(listings, reader.currencies, market)
        self._check_catalogue()

    def _check_catalogue(self) -> None:
        catalogue = self.catalogue
        if not catalogue.terms:
            first = "".join(f"; line {line}: {each.message}" for line, each in catalogue.rejections[:1])
            raise LogError(f"{catalogue.name}: has no listing that can be read{first}")
        has_history = any(len(history) > 1 for history in catalogue.terms.values())
        if has_history and self.views and not self.views.has_times:
            _log.warning(
                "%s: has no times to say at what price each view was, so only the latest prices count",
                self.views.name,
            )
            catalogue.forget_history()
