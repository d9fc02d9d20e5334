"""Where lines of JSON go."""

import gzip
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

from .errors import LogError
from .records import CHUNK_BYTES

Path = str | os.PathLike[str]


def refuse_to_overwrite(out: Path | None, inputs: Iterable[Path], state: Path | None = None) -> None:
    if out is None or out == "-":
        return
    kept = [*inputs, *(f"{os.fspath(state)}{suffix}" for suffix in ("", "-wal", "-shm", ".lock") if state)]
    for path in kept:
        path = "/dev/stdin" if path == "-" else path
        linked = os.path.isfile(out) and os.path.isfile(path) and os.path.samefile(out, path)
        if linked or (os.path.realpath(out) == os.path.realpath(path) and path != "/dev/stdin"):
            raise LogError(f"{os.fspath(out)}: is also an input, and writing to it would destroy that")


@contextmanager
def open_lines(out: Path) -> Iterator[Callable[[list[bytes]], None]]:
    """A function that writes lines out at once. `-` is standard output; a name in `.gz` is gzipped."""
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
