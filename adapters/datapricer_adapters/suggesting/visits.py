"""A shop's views as events that are due, or as counts where no event is needed."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator

import numpy as np
from msgspec.json import encode

from datapricer import Rejection
from datapricer.reviewing import Unsent

from ..logs.cells import MISSING, as_exported, check_name
from ..logs.dates import NEVER_S, date_at
from ..logs.ids import made_id
from ..logs.spool import Sized, Spool
from ..logs.views import Ints, Naming, Views, ViewTable, cells_in
from .counts import Counts
from .stock import Stock
from .timeline import Due, Feed, Rank

_UNLISTED, _BAD = -1, -2  # in place of a listing's or a buyer's number
_ROW_BYTES = 200  # what sorting one takes


class _Numbers(dict[str, int]):
    """It gives each name the next number."""

    def __missing__(self, name: str) -> int:
        self[name] = len(self)
        return self[name]


class Visits:
    def __init__(self, stock: Stock, feed: Feed) -> None:
        self.count = 0
        self.unlisted = Counter[str]()  # the views of what is not in the catalogue, by its name
        self.first_s, self.last_s = NEVER_S, -NEVER_S
        self.due: Iterable[Due] = ()  # in order of time
        self.unsent: list[Unsent] = []
        self._stock, self._feed = stock, feed
        self._datasets = _Numbers()
        self._buyers = _Numbers({"": 0})
        self._faults: dict[Naming, str] = {}

    def _is_sound(self, naming: Naming, name: str, role: str) -> bool:
        try:
            check_name(name)
        except ValueError as error:
            self._faults[role, *cells_in(naming)] = f"column {role!r}: {error}"
            return False
        return True

    def _dataset_number(self, naming: Naming, *, has_market: bool) -> int:
        market, *names = cells_in(naming) if has_market else ("", *cells_in(naming))
        if not self._is_sound(naming, next(filter(None, names), ""), "dataset"):
            return _BAD
        dataset = next(filter(None, map(self._stock.id_of, names)), None)
        if not dataset or market not in ("", self._stock.catalogue.market):
            return _UNLISTED
        return self._datasets[dataset]

    def _buyer_number(self, naming: Naming, known: Collection[str]) -> int:
        """Of several columns, the first that names a buyer who has ordered or is registered."""
        if naming in known:
            return self._buyers[str(naming)]
        cells = list(map(as_exported, cells_in(naming)))
        names = [name for name in cells if name in known]
        names = names or [name for name in cells if name and name not in MISSING]
        if names and not self._is_sound(naming, names[0], "buyer"):
            return _BAD
        return self._buyers[names[0] if names else ""]

    def _refuse(self, name: str, line: int, cause: str) -> None:
        self._feed.reject(name, line, Rejection(self._stock.catalogue.market, None, "invalid", cause))

    def _listed(self, table: ViewTable, datasets: Ints, buyers: Ints) -> Iterator[Views]:
        """With the numbers of listings and buyers, which those give for the table's namings."""
        dataset_namings, buyer_namings = list(table.datasets), list(table.buyers)
        unlisted = np.zeros(len(datasets), np.int64)
        for given in table.blocks(lambda line, cause: self._refuse(table.name, line, cause)):
            views = given._replace(datasets=datasets[given.datasets], buyers=buyers[given.buyers])
            is_bad = (views.datasets == _BAD) | (views.buyers == _BAD)
            for line, _, dataset, buyer, _ in zip(*given.where(is_bad), strict=True):
                cause = self._faults.get(("dataset", *cells_in(dataset_namings[dataset])))
                self._refuse(
                    table.name, int(line), cause or self._faults["buyer", *cells_in(buyer_namings[buyer])]
                )
            of_unlisted = given.where(~is_bad & (views.datasets == _UNLISTED))
            np.add.at(unlisted, of_unlisted.datasets, of_unlisted.times)
            views = views.where(~is_bad & (views.datasets >= 0) & (views.times > 0))
            self.count += int(views.times.sum())
            dated = views.moments_s[views.moments_s < NEVER_S]
            self.first_s = int(dated.min(initial=self.first_s))
            self.last_s = int(dated.max(initial=self.last_s))
            yield views
        for number in np.flatnonzero(unlisted):
            names = cells_in(dataset_namings[number])[table.has_markets :]
            self.unlisted[next(filter(None, names))] += int(unlisted[number])

    def read(self, table: ViewTable, spool: Spool, bought: set[tuple[str, str]], *, as_counts: bool) -> None:
        known = self._feed.buyers() | {buyer for _, buyer in bought}
        datasets = [self._dataset_number(naming, has_market=table.has_markets) for naming in table.datasets]
        buyers = [self._buyer_number(naming, known) for naming in table.buyers]
        blocks = self._listed(table, np.array(datasets, np.int64), np.array(buyers, np.int64))
        if not as_counts:
            self.due = self._events(spool.sort(table.name, _to_sort(blocks)))
            return
        pairs = [
            (self._datasets[dataset], self._buyers[buyer])
            for dataset, buyer in bought
            if dataset in self._datasets and buyer in self._buyers
        ]
        counts = Counts(self._stock.catalogue, list(self._datasets), pairs, table, spool)
        self.due = self._events(spool.sort(table.name, _to_sort(map(counts.take, blocks))))
        self.unsent = counts.unsent()

    def _events(self, parts: Iterator[Iterable[Iterable[int]]]) -> Iterator[Due]:
        """Rows that are alike are numbered, so a view keeps its id however the export is sorted."""
        datasets, buyers = list(self._datasets), list(self._buyers)
        alike = Counter[tuple[int, int]]()
        last_s, time = None, ""
        for columns in parts:
            for moment_s, line, dataset, buyer, times in zip(*columns, strict=True):
                if moment_s != last_s:
                    last_s, time = moment_s, "" if moment_s == NEVER_S else date_at(moment_s).isoformat()
                    alike.clear()
                event = {"type": "view", "id": "", "dataset": datasets[dataset]}
                if buyer:
                    event["buyer"] = buyers[buyer]
                if time:
                    event["time"] = time
                for _ in range(times):
                    alike[dataset, buyer] += 1
                    event["id"] = made_id(time, datasets[dataset], buyers[buyer], alike[dataset, buyer])
                    yield Due(moment_s, Rank.VIEW, line, encode(event), buyers[buyer])


def _to_sort(blocks: Iterator[Views]) -> Iterator[Sized]:
    for views in blocks:
        if len(views.lines):
            columns = views.moments_s, views.lines, views.datasets, views.buyers, views.times
            yield [column.tolist() for column in columns], _ROW_BYTES * len(views.lines)
