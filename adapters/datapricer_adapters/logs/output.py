"""Where lines of JSON go."""

import gzip
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from .errors import LogError
from .records import CHUNK_BYTES
from .unread import DATABASE_MARK

Path = str | os.PathLike[str]

_SIDE_FILES = ("", "-wal", "-shm", "-journal", ".lock")  # a database, and what goes with it


def _is_database(path: str) -> bool:
    """Any of SQLite's: a new state file has its own mark only in its log."""
    if os.path.isfile(path):  # and so no pipe
        with suppress(OSError), open(path, "rb") as file:
            return file.read(len(DATABASE_MARK)) == DATABASE_MARK
    return False


def refuse_to_overwrite(
    out: Path | None, inputs: Iterable[Path | None] = (), state: Path | None = None
) -> None:
    if out is None or out == "-":
        return
    target = os.path.realpath(out)
    states = [os.path.realpath(state) + suffix for suffix in _SIDE_FILES] if state else []
    for path in (*filter(None, inputs), *states):
        path = "/dev/stdin" if path == "-" else path
        linked = os.path.isfile(out) and os.path.isfile(path) and os.path.samefile(out, path)
        if linked or (target == os.path.realpath(path) and path != "/dev/stdin"):
            raise LogError(f"{os.fspath(out)}: is also an input, and writing to it would destroy that")
    if any(map(_is_database, {target.removesuffix(suffix) for suffix in _SIDE_FILES})):
        raise LogError(
            f"{os.fspath(out)}: is a state file or another database, or part of one, "
            "and writing to it would destroy that"
        )


@contextmanager
def open_lines(out: Path) -> Iterator[Callable[[list[bytes]], None]]:
    """A function that writes lines out at once. `-` is standard output; a name in `.gz` is gzipped."""
    refuse_to_overwrite(out)
    name = "standard output" if out == "-" else os.fspath(out)

    @contextmanager
    def errors() -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise LogError(f"{name}: cannot write: {error.strerror}") from None

    files = ExitStack()
    with errors():
        file = sys.stdout.buffer if out == "-" else files.enter_context(open(out, "wb"))  # noqa: SIM115
        # No name and no time in the header, so that equal content gives equal bytes.
        zipped = name.lower().endswith(".gz")
        sink = files.enter_context(gzip.GzipFile("", "wb", 6, file, 0)) if zipped else file

    def write(lines: list[bytes]) -> None:
        with errors():
            sink.write(b"\n".join([*lines, b""]))
            file.flush()

    try:
        yield write
    finally:
        with errors():
            files.close()


def write_lines(out: Path, lines: Iterable[bytes]) -> None:
    size, waiting = 0, []
    with open_lines(out) as write:
        for line in lines:
            waiting.append(line)
            size += len(line)
            if size >= CHUNK_BYTES:
                write(waiting)
                size, waiting = 0, []
        write(waiting)
