"""The options that an engine imposes on every market's settings."""

from collections.abc import Mapping

import orjson

from ..events import fields
from ..events.errors import Rejected
from ..events.history import History
from ..events.messages import decode, encode
from ..events.money import to_text
from ..events.registry import HISTORY_POLICY
from ..events.runs import Datasets, Terms
from ..market.market import Market


class Overrides:
    def __init__(self, settings: Mapping[str, object]) -> None:
        try:
            self.terms = fields.terms(decode(encode(settings)))
        except Rejected as error:
            raise ValueError(error.message) from None
        self.histories: Mapping[str, History] = {}
        self._strangers: dict[str, int] = {}  # markets with no buyer in the history, and their size then

    def forget(self) -> None:
        """The markets have been read back, and may have other buyers."""
        self._strangers = {}

    def _terms_for(self, market: Market) -> Terms:
        """A history goes into the journal with the first dataset that it bears on."""
        if not self.histories:
            return self.terms
        history = self.histories.get(market.name)
        if (
            history is None
            and len(self.histories) == 1
            and self._strangers.get(market.name) != len(market.buyers)
        ):
            # The only market of an earlier log stands for any that has one of its buyers.
            [history] = self.histories.values()
            if market.buyers.rows.keys().isdisjoint(history.names or ()):
                history, self._strangers[market.name] = None, len(market.buyers)
        if history and history.digest != market.policies[HISTORY_POLICY].given:
            return self.terms._replace(history=history)
        return self.terms

    def imposed(self, run: Datasets, market: Market) -> Datasets:
        """The run with these terms, in its stored form too, so that the journal explains its prices."""
        run = run.part(0, len(run.ids))
        run.priced_with = self._terms_for(market).over(run.priced_with)
        policy, tick, seed, history = run.priced_with
        given = {"policy": policy, "tick": tick and to_text(tick), "seed": seed}
        stored: dict[str, object] = {name: value for name, value in given.items() if value is not None}
        stored |= {"history": orjson.Fragment(history.json)} if history else {}
        ending = b',"priced_with":%s}' % orjson.dumps(stored)  # of two equal keys, the later counts
        run.texts = [text.rstrip()[:-1] + ending for text in run.texts]
        return run
