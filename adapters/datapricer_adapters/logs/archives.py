"""Zip files: workbooks, and archives that hold one log.

Their sizes are checked before anything is unpacked. `zipfile` gives no more of a member than it declares.
"""

import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any, Literal, NamedTuple

from .advice import in_words
from .errors import LogError
from .records import CHUNK_BYTES
from .unread import check_members

MAX_ARCHIVE_BYTES, MAX_WORKBOOK_BYTES = 2**30, 2**28

BESIDE_A_LOG = re.compile(
    r"(?i)(^|/)(__MACOSX/|\.[^/]*$|thumbs\.db$|desktop\.ini$|(readme|licen[cs]e)[^/]*$)"
)
_DAMAGE = zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError, NotImplementedError


class Content(NamedTuple):
    form: Literal["text", "parquet", "xlsx", "ods"]
    data: Any  # blocks of text, the parts of a Parquet table, or a workbook's file


def check_size(name: str, size_bytes: int, *, workbook: bool = False) -> None:
    if size_bytes > (most := MAX_WORKBOOK_BYTES if workbook else MAX_ARCHIVE_BYTES):
        advice = "save the sheet as CSV" if workbook else "give the log itself, as a file"
        raise LogError(f"{name}: is too large, as it unpacks to more than {most >> 20:,} MiB; {advice}")


def _only_log(name: str, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    logs = [
        m for m in archive.infolist() if not m.filename.endswith("/") and not BESIDE_A_LOG.search(m.filename)
    ]
    if len(logs) != 1:
        held = f"{len(logs):,} files ({in_words([log.filename for log in logs])})" if logs else "no log"
        raise LogError(f"{name}: is a zip archive that holds {held}; unpack it, and name the logs to read")
    if logs[0].flag_bits & 1:
        raise LogError(f"{name}: is a zip archive with a password; unpack it")
    return logs[0]


def _unzip(name: str, file: IO[bytes], stack: ExitStack, nested: bool) -> Content:
    with zipfile.ZipFile(file) as archive:
        members, size_bytes = set(archive.namelist()), sum(m.file_size for m in archive.infolist())
        check_members(name, members)
        if "[Content_Types].xml" in members or {"content.xml", "META-INF/manifest.xml"} <= members:
            check_size(name, size_bytes, workbook=True)
            return Content("ods" if "content.xml" in members else "xlsx", file)
        if nested:
            raise LogError(f"{name}: is a zip archive within another; unpack it")
        check_size(name, size_bytes)
        # Whole, so that its checksum has passed before anything is priced.
        unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with archive.open(_only_log(name, archive)) as member:
            shutil.copyfileobj(member, unpacked, CHUNK_BYTES)
    unpacked.seek(0)
    return Content("text", iter(partial(unpacked.read, CHUNK_BYTES), b""))


@contextmanager
def unzip(name: str, file: IO[bytes], *, nested: bool) -> Iterator[Content]:
    """An archive's log comes as blocks, which may be packed again."""
    with ExitStack() as stack:
        try:
            content = _unzip(name, file, stack, nested)
        except _DAMAGE as error:
            raise LogError(
                f"{name}: is a zip archive or an Excel workbook, but damaged or cut off ({error})"
            ) from None
        yield content
