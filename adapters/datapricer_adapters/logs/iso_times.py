"""Thousands of times at once, if they are in ISO 8601, as most programs write them."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from itertools import repeat
from operator import sub

import numpy as np
from numpy.typing import NDArray

from .dates import EPOCH, YEARS, seconds_of

_FIRST_S = seconds_of(date(YEARS.start, 1, 1))
_END_S = seconds_of(date(YEARS.stop, 1, 1))
_TO_SHAPE = bytes.maketrans(b"123456789T", b"000000000 ")
_PLAIN_SHAPE = b"0000-00-00 00:00:00\n"


def _plain_seconds(cells: Sequence[str]) -> NDArray[np.int64] | None:
    """NumPy is quickest, but would also read `now`, and knows no zones."""
    text = "\n".join(cells) + "\n"
    if text.encode().translate(_TO_SHAPE) != _PLAIN_SHAPE * len(cells):
        return None
    return np.array(cells, "datetime64[s]").astype(np.int64)


def _any_seconds(cells: Sequence[str]) -> NDArray[np.int64]:
    moments = list(map(datetime.fromisoformat, cells))
    epoch = EPOCH.replace(tzinfo=UTC) if moments[0].tzinfo else EPOCH
    spans = map(sub, moments, repeat(epoch))
    seconds = np.fromiter(map(timedelta.total_seconds, spans), float, len(cells))
    return np.array(np.floor(seconds), np.int64)


def iso_seconds(cells: Sequence[str]) -> NDArray[np.int64] | None:
    """`seconds_of` each. None unless all are sound, and all have a zone or none has."""
    if "".join(cells).count("-") < 2 * len(cells):  # or digits alone might pass for a date
        return None
    try:
        seconds = _plain_seconds(cells)
        if seconds is None:
            seconds = _any_seconds(cells)
    except (ValueError, TypeError):
        return None
    return seconds if seconds.min() >= _FIRST_S and seconds.max() < _END_S else None
