"""Any log as chunks of events. Its form is told from its content, never from its name."""

import logging
import re
from collections.abc import Iterator
from typing import Literal

import orjson

from .encoding import to_utf8
from .header import HEADER_WITHIN_LINES
from .json_array import read_json_array
from .json_lines import read_json_lines
from .numbers import Mark
from .records import CHUNK_BYTES, Chunk
from .source import Source, peek
from .tables import KnownBuyers, read_table

_log = logging.getLogger("datapricer")

_OBJECT_LINE = re.compile(rb'\s*\{\s*["}].*\}[\s,]*')
_TABLE_LINE = re.compile(rb"(?i)(^|[,;\t|])[ \"]*+(dataset|buyer)([ _]?id)?[ \"]*+($|[,;\t|])")


def _is_json(line: bytes) -> bool:
    try:
        orjson.loads(line)
    except orjson.JSONDecodeError:
        return False
    return True


def _form(head: bytes) -> Literal["lines", "array", "table"]:
    lines = [line for line in head.splitlines()[:HEADER_WITHIN_LINES] if line.strip()]
    first, rest = lines[0].strip(), lines[1:]
    whole_events = any(line.startswith(b"{") and _is_json(line) for line in rest)
    if first.startswith(b"{"):
        # An indented second line carries on the first, as `jq` prints objects.
        spread = not first.endswith(b"}") and rest and rest[0].lstrip().startswith(b'"')
        return "array" if spread and not whole_events else "lines"
    if first.startswith(b"[") and (re.match(rb'\[\s*([\[{"]|$)', first) or not rest):
        # An array that ends on its first line is one line of several.
        return "lines" if rest and _is_json(first) else "array"
    if any(_TABLE_LINE.search(line) for line in lines if not line.lstrip().startswith(b"{")):
        return "table"
    if any(re.match(rb"\s*\[\s*(\{|$)", line) for line in rest[:3]):  # under a comment or a code fence
        return "array"
    return "lines" if any(map(_OBJECT_LINE.fullmatch, rest)) else "table"


def read_log(
    source: Source, encoding: str | None, decimal: Mark | None, known_buyers: KnownBuyers
) -> Iterator[Chunk]:
    head, blocks = peek(to_utf8(source.blocks(), source.name, encoding), 1)
    # A pipe may be slow, so one whole event on the first line is taken at its word.
    if not _is_json(head.lstrip().partition(b"\n")[0]) or head.lstrip().startswith(b"["):
        head, blocks = peek(blocks, CHUNK_BYTES)
    form = _form(head.lstrip()) if head.strip() else "lines"
    if form == "table":
        chunks = read_table(blocks, source.name, decimal, known_buyers)
    else:
        chunks = read_json_array(blocks) if form == "array" else read_json_lines(blocks)
    empty = True
    for chunk in chunks:
        if chunk.events:
            empty = False
            yield chunk
    if empty:
        _log.warning("%s: holds no events", source.name)
