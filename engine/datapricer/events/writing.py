"""A run's answers as lines of JSON, the same as `to_json` would give one by one."""

import re
from functools import lru_cache
from itertools import count

import numpy as np
import orjson

from ..kernel import printing
from ..kernel.compiler import Bytes
from .answers import REASONS, closing
from .limits import MAX_MARKETS
from .registry import LEARNING_POLICY
from .runs import Datasets, Run

_DECISION = (
    '{"type":"price","market":"%s","id":%c,"seq":%c,"price":%c,"revenue":%c,"buyers":%c,'
    '"total_revenue":%c,"reason":"%s","policy":"%s"%s}\n'
)
_EXPECTED = f',"expected_revenue":{printing.EXPECTED_FIGURE:c}'
_REPORTED = re.compile(
    rb',"seq":\d+,"price":(?:(\d+)\.?(\d*)|null),"revenue":0,"buyers":0,"total_revenue":[\d.]+,'
    rb'"reason":"\w+","policy":"\w+","expected_revenue":[\d.]++(?!,"sales":"assumed")'
)
_APPLIED = '{"type":"applied","market":"%s","id":%%s,"seq":%%d,"event":"%s"}'

_BYTE = np.dtype(np.uint8)


@lru_cache(MAX_MARKETS)
def _templates(market: str, policy: str, reported: bool) -> Bytes:
    ending = policy, _EXPECTED if reported else ""
    if policy == LEARNING_POLICY:
        ending = policy, f'{_EXPECTED},"sales":"{"reported" if reported else "assumed"}"'
    lines = [(_DECISION % (market, *printing.FIGURES, reason, *ending)).encode() for reason in REASONS]
    return np.array(lines).view(_BYTE).reshape(len(lines), -1)


def _with_metas(texts: list[bytes], run: Run) -> list[bytes]:
    if run.metas.count(None) == len(texts):
        return texts
    return [text[:-1] + closing(meta) for text, meta in zip(texts, run.metas, strict=True)]


def write_decisions(run: Datasets, policy: str, seq: int, total_micros: int, reported: bool) -> list[bytes]:
    """The seq and the total are those before the run."""
    templates, ids = _templates(run.market, policy, reported), np.frombuffer(orjson.dumps(run.ids), _BYTE)
    out = np.empty(len(run.ids) * (templates.shape[1] + printing.FIGURES_BYTES) + len(ids), _BYTE)
    end = printing.fill(templates, ids, run.sales, seq, *divmod(total_micros, printing.SPLIT), out)
    return _with_metas(out[: end - 1].tobytes().split(b"\n"), run)


def reported_price(answer: bytes) -> int | None:
    """In a dataset's stored answer, with 0 for no price. None if its sales were assumed."""
    # No id or meta can pass for these fields: quotes are escaped in the one, and the other comes later.
    if found := _REPORTED.match(answer, answer.find(b',"seq":')):
        return int(found[1] + found[2].ljust(6, b"0")) if found[1] else 0
    return None


def write_applied(run: Run, seq: int) -> list[bytes]:
    template = (_APPLIED % (run.market, run.type)).encode()
    return _with_metas(list(map(template.__mod__, zip(map(orjson.dumps, run.ids), count(seq + 1)))), run)
