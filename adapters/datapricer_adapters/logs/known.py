"""What a table may ask of the engine that its events go to."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from datapricer.sales import Booked


class Known:
    """This one knows nothing, as when the engine is behind a broker."""

    def buyers(self, market: str) -> Iterable[str]:
        return ()

    def purchases(self, market: str, ids: list[str]) -> Mapping[str, "Booked"]:
        """Those of them that it has booked."""
        return {}

    def dataset(self, market: str, name: str) -> str | None:
        """The id of the one that goes by this name."""
        return None

    def price_micros(self, market: str, dataset: str, moment_s: int) -> int | None:
        """What it cost then, if that is sure."""
        return None
