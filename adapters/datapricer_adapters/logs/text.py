"""A log of text: events in JSON, or a table in JSON or with separators."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import Literal

import orjson

from .encoding import to_utf8
from .header import HEADER_WITHIN_LINES, Grid, Names
from .json_array import read_json_array
from .json_lines import read_json_lines
from .json_rows import are_rows, read_json_rows
from .options import Options
from .records import CHUNK_BYTES, Chunk
from .rows import has_header, read_rows
from .source import Source, peek
from .spool import Spool

_OBJECT_LINE = re.compile(rb'\s*\{\s*["}].*\}[\s,]*')
_TABLE_LINE = re.compile(rb"(?i)(^|[,;\t|])[ \"]*+(dataset|buyer)([ _]?id)?[ \"]*+($|[,;\t|])")


def _is_json(line: bytes) -> bool:
    try:
        orjson.loads(line)
    except orjson.JSONDecodeError:
        return False
    return True


def _form(head: bytes, name: str, names: Names, spool: Spool) -> Literal["lines", "array", "table"]:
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
    # What seems to be JSON under a comment or a code fence may be the text of a quoted cell.
    opens_array = any(re.match(rb"\s*\[\s*(\{|$)", line) for line in rest[:3])
    seems_json = opens_array or any(map(_OBJECT_LINE.fullmatch, rest))
    if not seems_json or has_header(lines, name, names, spool):
        return "table"
    return "array" if opens_array else "lines"


def read_text(
    source: Source, blocks: Iterator[bytes], options: Options, spool: Spool
) -> Grid | Iterator[Chunk]:
    head, blocks = peek(to_utf8(blocks, source, options.encoding), 1)
    # A pipe may be slow, so one whole event on the first line is taken at its word.
    if not _is_json(head.lstrip().partition(b"\n")[0]) or head.lstrip().startswith(b"["):
        head, blocks = peek(blocks, CHUNK_BYTES)
    form = _form(head.lstrip(), source.name, options.roles, spool) if head.strip() else "lines"
    if form == "table":
        return read_rows(blocks, source.name, options.roles, spool)
    chunks = (read_json_array if form == "array" else read_json_lines)(blocks)
    first = next((chunk for chunk in chunks if chunk.events), Chunk())
    if are_rows(first, options.roles):
        return read_json_rows(chain([first], chunks), source.name, options.roles, spool)
    return chain([first], chunks)
