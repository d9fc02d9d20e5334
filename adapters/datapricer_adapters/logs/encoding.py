"""Blocks in any encoding as blocks of UTF-8. Bytes that cannot be read with confidence stay as
they are, so that the line they are on is refused rather than misread."""

import codecs
import re
import string
from collections.abc import Iterator
from contextlib import suppress

from .errors import LogError
from .source import Source, peek

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{page}" for page in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 949, 950)] + [
    "gb18030"
]
_ENOUGH_TO_DETECT_BYTES = 24
_LONGEST_WORD_BYTES = 1024
_WORD_BYTES = string.ascii_letters.encode() + bytes(range(128, 256))
_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*")
_ACCENTED = "[À-ÖØ-öø-ÿŒœŠšŽž]"
_SIGNS = "[€£¥¢§«»°®©™·µ²ºª\xa0\u2013\u2014\u2018\u2019“”„…•]"
# In Western text, accented letters come one or two at a time and among plain ones.
_WESTERN = re.compile(
    f"{_SIGNS}*{_ACCENTED}{_SIGNS}*|(?:[A-Za-z]{_ACCENTED}{{0,2}}|{_ACCENTED}{{1,2}}[A-Za-z]|{_SIGNS})++"
)

codecs.register_error("datapricer.mark", lambda error: ("\udcff", error.end))


def is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _western(word: bytes) -> str | None:
    text = word.decode("cp1252", "replace")
    return text if _WESTERN.fullmatch(text) else None


def code_pages_for(data: bytes) -> list[str]:
    """The Windows code pages in which the data reads as text, likeliest first; just one if it is clear."""
    from charset_normalizer import from_bytes

    # Only the words in question: the ASCII around them would drown their statistics.
    sample = b" ".join(dict.fromkeys(_WORD.findall(data)))[:4096]
    matches = list(from_bytes(sample, cp_isolation=_CODE_PAGES))
    clear = (
        matches
        and matches[0].coherence >= 0.2
        and all(other.coherence < matches[0].coherence for other in matches[1:])
    )
    return [match.encoding for match in matches[: 1 if clear else 4]]


def _detect(head: bytes, source: Source) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and all(head[0:4:2]) != all(head[1:4:2]) and head[:4].count(0) == 2:
        return "utf-16-le" if head[0] else "utf-16-be"
    if is_utf8(head):
        return None
    words = _WORD.findall(head.rstrip(_WORD_BYTES))
    unread = [word for word in words if not is_utf8(word)]
    foreign = b"".join(word for word in unread if not _western(word))
    if 2 * len(unread) > len(words) and len(foreign) >= _ENOUGH_TO_DETECT_BYTES:
        pages = code_pages_for(b" ".join(words))
        if len(pages) == 1:
            _warn(source, pages[0], unread[0].decode(pages[0], "replace"))
            return pages[0]
    return None


def _warn(source: Source, encoding: str, example: str) -> None:
    source.warn(f"not UTF-8, so read as {encoding} ({example[:40]!r}); if that is wrong, give --encoding")


def _transcode(blocks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)("datapricer.mark")
    for block in blocks:
        yield decoder.decode(block).encode(errors="surrogateescape")
    yield decoder.decode(b"", final=True).encode(errors="surrogateescape")


def _mend_western(blocks: Iterator[bytes], source: Source) -> Iterator[bytes]:
    """UTF-8 as it is, and cp1252 word by word: its first accent may come a gigabyte in."""
    warned = False

    def mend(match: re.Match[bytes]) -> bytes:
        nonlocal warned
        text = None if is_utf8(match[0]) else _western(match[0])
        if text and not warned:
            warned = True
            _warn(source, "cp1252", text)
        return text.encode() if text else match[0]

    held = b""
    for block in blocks:
        block = held + block
        # The last word may go on in the next block.
        tail = block[-_LONGEST_WORD_BYTES:]
        cut = len(block) - (len(tail) - len(tail.rstrip(_WORD_BYTES))) % _LONGEST_WORD_BYTES
        block, held = block[:cut], block[cut:]
        yield block if is_utf8(block) else _WORD.sub(mend, block)
    yield _WORD.sub(mend, held)


def check_encoding(encoding: str) -> None:
    with suppress(LookupError, ValueError):
        if "a".encode(encoding).decode(encoding, "replace") == "a":
            return
    raise LogError(f"encoding {encoding!r} is unknown; try utf-8, utf-16 or a code page such as cp1252")


def to_utf8(blocks: Iterator[bytes], source: Source, encoding: str | None) -> Iterator[bytes]:
    head, blocks = peek(blocks, 4)
    # A byte-order mark is surer than an option that may be meant for another of the logs.
    if encoding is None or head.startswith(tuple(_MARKS)):
        encoding = _detect(head, source)
    elif (family := codecs.lookup(encoding).name) in ("utf-16", "utf-32"):
        encoding = f"{family}-le" if head[:1] != b"\0" else f"{family}-be"
    return _mend_western(blocks, source) if encoding is None else _transcode(blocks, encoding)
