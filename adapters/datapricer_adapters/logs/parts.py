"""The files that make up a Parquet table, as Spark, DuckDB and pyarrow lay them out in folders."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath
from typing import IO, NamedTuple
from urllib.parse import unquote

from .archives import BESIDE_A_LOG
from .cells import clean
from .errors import LogError

PARQUET_MARK = b"PAR1"

_NULL = "__HIVE_DEFAULT_PARTITION__"
# Such a folder also keeps the files of rows that were since changed or deleted.
_VERSIONED = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


class Part(NamedTuple):
    name: str
    copy: IO[bytes] | None = None  # if it was packed or piped; else its name is its path


def is_parquet(path: str) -> bool:
    if os.path.isfile(path):  # and so no pipe
        with suppress(OSError), open(path, "rb") as file:
            return file.read(len(PARQUET_MARK)) == PARQUET_MARK
    return False


def _in_order(name: str) -> list[str]:
    """So that month=2 comes before month=10."""
    return [piece.zfill(20) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", name)]


def _files(folder: str) -> Iterator[str]:
    for name in sorted(os.listdir(folder), key=_in_order):
        if name in _VERSIONED:
            raise LogError(
                f"{folder}: is a {_VERSIONED[name]} table, which is not read; export it as Parquet"
            )
        is_marker = name.startswith("_") and "=" not in name  # such as _SUCCESS
        if is_marker or name.startswith("."):
            continue
        path = os.path.join(folder, name)
        if os.path.isdir(path):
            yield from _files(path)
        else:
            yield path


def parts_in(folder: str) -> list[str]:
    """Any other file but a README or the like stops it, as that may be a part that was cut off."""
    parts = []
    for path in _files(folder):
        if is_parquet(path):
            parts.append(path)
        elif not BESIDE_A_LOG.search(os.path.basename(path)):
            raise LogError(
                f"{folder}: is a directory, and {path} in it is not Parquet; name the logs to read"
            )
    if not parts:
        raise LogError(f"{folder}: is a directory with no Parquet file in it")
    return parts


def path_cells(path: str) -> dict[str, str]:
    """By column, from folders such as `market=eu`."""
    cells = {}
    for folder in PurePath(path).parent.parts:
        column, sign, value = folder.partition("=")
        if column and sign:
            cells[clean(unquote(column))] = "" if value == _NULL else clean(unquote(value))
    return cells
