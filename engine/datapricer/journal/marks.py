"""What tells a file from another, and from itself before a write. Every commit asks, so it must be cheap.

`os.stat` gives up the GIL, which a busy event loop is slow to give back. It also asks for the time of the
last write, after which Linux records the next one exactly, and syncing the log takes a fifth longer.
"""

import ctypes
import os
import struct
import sys
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

Identity: TypeAlias = tuple[int, int]  # device and inode

_statx = getattr(ctypes.PyDLL(None), "statx", None) if sys.platform == "linux" else None
_HERE, _TIME, _INODE_AND_SIZE = -100, 0x40, 0x300  # AT_FDCWD, and what statx is asked for
_REPLY = struct.Struct("=I28xQQ64xqI12xII112x")  # what is given; inode, size; time; device
_Reply = ctypes.c_char * _REPLY.size


class Mark(NamedTuple):
    identity: Identity
    size_bytes: int
    written_ns: int  # 0 for a side file


@lru_cache(256)
def _name(path: Path, suffix: str) -> bytes:
    return os.fsencode(f"{path}{suffix}")


def mark(path: Path, suffix: str = "") -> Mark | None:
    name, wanted, reply = _name(path, suffix), _INODE_AND_SIZE | (0 if suffix else _TIME), _Reply()
    if _statx and not _statx(_HERE, name, 0, wanted, reply):
        given, inode, size_bytes, seconds, ns, major, minor = _REPLY.unpack(reply)
        if given & wanted == wanted:
            return Mark((os.makedev(major, minor), inode), size_bytes, 0 if suffix else seconds * 10**9 + ns)
    try:
        status = os.stat(name)
    except FileNotFoundError:
        return None
    return Mark((status.st_dev, status.st_ino), status.st_size, 0 if suffix else status.st_mtime_ns)


def marks(path: Path) -> dict[str, Mark]:
    """Of a database and its log, by suffix."""
    return {suffix: found for suffix in ("", "-wal") if (found := mark(path, suffix))}
