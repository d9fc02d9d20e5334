"""The options that an engine imposes on every market's settings."""

from collections.abc import Mapping

from ..events import fields
from ..events.errors import Rejected
from ..events.history import History
from ..events.messages import decode, encode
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
        return run.with_terms(self._terms_for(market).over(run.priced_with))
