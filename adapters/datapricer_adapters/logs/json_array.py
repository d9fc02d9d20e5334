"""A JSON array, or objects spread over several lines, cut into events without parsing them.

Cutting by brackets keeps memory to one event, and keeps a broken event from taking the rest with it.
"""

import re
from collections.abc import Iterator

from datapricer import MAX_EVENT_BYTES

from .errors import TornLog
from .records import TOO_LARGE, Chunk, malformed

_STRING_BODY = rb'(?:[^"\\\r\n]++|\\[^\r\n])*+'
_TO_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|"' + _STRING_BODY + rb'")*+')
_TO_QUOTE = re.compile(_STRING_BODY)
_GAP = re.compile(rb"[\s,]*")
_SCALAR = re.compile(rb'[^\r\n,"\[\]{}]*')
_OBJECT, _ARRAY, _QUOTE, _COLON = b'{[":'
_DEEPEST = 2**20  # following brackets one by one is slow, so at some depth it must stop


def _skip(pattern: re.Pattern[bytes], block: bytes, at: int) -> int:
    match = pattern.match(block, at)
    return match.end() if match else at


def _count_lines(data: bytes) -> int:
    return data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")


class _Cutter:
    def __init__(self) -> None:
        self.chunk = Chunk()
        self.line = 1  # at the start of the event being cut, or else of what is still to come
        self.arrays = 0  # open around the events
        self._pieces: list[bytes] = []
        self._size = self._lines = 0
        self._cutting = self._in_string = False
        self._open = bytearray()  # brackets within the event
        self._margin = b""  # the line end and indentation ahead of the event, if it begins a line
        self._before = 0  # the last byte ahead of a bracket that was not white space

    @property
    def unfinished(self) -> bool:
        return bool(self._open)

    def feed(self, block: bytes) -> None:
        at = 0
        while at < len(block):
            start = at
            if not self._cutting:
                at = _skip(_GAP, block, at)
                self.line += _count_lines(block[start:at])
                if (line_end := block.rfind(b"\n", start, at)) >= 0:
                    self._margin = block[line_end:at]
                if at == len(block):
                    break
                if block[at] == _ARRAY and not self.arrays:
                    self.arrays, at = 1, at + 1
                    continue
                if block.startswith(b"]", at) and self.arrays:
                    self.arrays, at = 0, at + 1
                    continue
                start, self._cutting = at, True
                if self._margin == b"\n" and block[at + 1 : at + 2] in b"\r\n":
                    self._margin = b""  # objects may be spread with no indentation at all
                if block[at] in (_OBJECT, _ARRAY):
                    self._open.append(block[at])
                self._in_string, self._before, at = block[at] == _QUOTE, block[at], at + 1
            at, done = self._scan(block, at)
            piece = block[start:at]
            self._size += len(piece)
            self._lines += _count_lines(piece)
            if self._size <= MAX_EVENT_BYTES:
                self._pieces.append(piece)
            if done:
                self.finish()

    def _scan(self, block: bytes, at: int) -> tuple[int, bool]:
        """Go on to the end of the event (True) or of the block (False)."""
        while at < len(block):
            if self._in_string:
                at = _skip(_TO_QUOTE, block, at)
                if at < len(block):  # at the closing quote, or at the line end of a string that lacks one
                    self._in_string, self._before, at = False, _QUOTE, at + 1
                continue
            if not self._open:
                at = _skip(_SCALAR, block, at)
                return at, at < len(block)
            start, at = at, _skip(_TO_BRACKET, block, at)
            if passed := block[start:at].rstrip():
                self._before = passed[-1]
            if at == len(block):
                break
            byte = block[at]
            if byte == _QUOTE:
                self._in_string = True
            elif byte not in (_OBJECT, _ARRAY):
                self._open.pop()
                if not self._open:
                    return at + 1, True
            elif byte == _OBJECT and self._is_next_event(block, at):
                return at, True
            else:
                self._open.append(byte)
                if len(self._open) > _DEEPEST:
                    raise TornLog("brackets open without end; nothing after them can be read")
            self._before, at = byte, at + 1
        return at, False

    def _is_next_event(self, block: bytes, at: int) -> bool:
        """Whether this event is torn: no object can start here, or this one starts where events do."""
        misplaced = self._open[-1] == _OBJECT and self._before != _COLON
        return misplaced or (bool(self._margin) and block.endswith(self._margin, 0, at))

    def finish(self) -> bool:
        """End the event being cut, if there is one."""
        if not self._cutting:
            return False
        self.chunk.add(self.line, b"".join(self._pieces) if self._size <= MAX_EVENT_BYTES else TOO_LARGE)
        self.line += self._lines
        self._pieces, self._size, self._lines = [], 0, 0
        self._cutting = self._in_string = False
        self._open.clear()
        return True


def read_json_array(blocks: Iterator[bytes]) -> Iterator[Chunk]:
    cutter, held = _Cutter(), b""
    try:
        for block in blocks:
            # Neither an escape nor a CRLF may be split between two blocks.
            block = held + block
            odd_escape = (len(block) - len(block.rstrip(b"\\"))) % 2
            cut = len(block) - (odd_escape or block.endswith(b"\r"))
            held = block[cut:]
            cutter.feed(block[:cut])
            yield cutter.chunk
            cutter.chunk = Chunk()
        cutter.feed(held)
        if cutter.unfinished:
            raise TornLog("the event that starts here never ends, and with it goes the rest of the file")
        if not cutter.finish() and cutter.arrays:
            raise TornLog("the array is never closed, as if the file was cut off")
    except TornLog as error:
        cutter.chunk.add(cutter.line, malformed(str(error)))
    yield cutter.chunk
