"""Who may do what. No message here repeats a word of its input, as any of them may be a token."""

import codecs
import logging
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from hashlib import sha256
from hmac import compare_digest
from itertools import takewhile
from typing import Self

from datapricer.events import is_market

_log = logging.getLogger("datapricer")

_ROLES = "operator", "reader"
_FORM = "a line is TOKEN ROLE [MARKET...]"
_MAX_BYTES = 2**22
_GUESSABLE = 16  # characters


@dataclass(frozen=True, eq=False)
class Access:
    role: str
    markets: frozenset[str]  # empty for all

    def covers(self, market: str) -> bool:
        return not self.markets or market in self.markets


def _access(token: str, words: list[str]) -> Access:
    if not re.fullmatch("[!-~]+", token):
        raise ValueError("a token is ASCII letters, digits and punctuation, with no space")
    if not words or words[0].lower() not in _ROLES:
        raise ValueError(f"the token must be followed by its role, operator or reader; {_FORM}")
    for number, market in enumerate(words[1:], 1):
        if not is_market(market):
            raise ValueError(
                f"market {number} is no market's name, which is up to 64 letters, digits, _ and -; "
                "put spaces between markets, and list none to allow all"
            )
    return Access(words[0].lower(), frozenset(words[1:]))


class Tokens:
    def __init__(self, name: str, lines: Iterable[tuple[str, str, list[str]]]) -> None:
        """Each line is a place to name in errors, a token, and the words after it."""
        self._known: dict[bytes, Access] = {}
        short = []
        for place, token, words in lines:
            try:
                access = _access(token, words)
                if self._known.setdefault(sha256(token.encode()).digest(), access) is not access:
                    raise ValueError("this token is given twice; one line can list several markets")
            except ValueError as error:
                raise ValueError(f"{name}, {place}: {error}") from None
            short += [place] * (len(token) < _GUESSABLE)
        if not self._known:
            raise ValueError(f"{name}: has no token; {_FORM}")
        if short:
            _log.warning("%s, %s: a token of under %d characters may be guessed", name, short[0], _GUESSABLE)

    @classmethod
    def of(cls, rights: Mapping[str, str]) -> Self:
        items = enumerate(rights.items(), 1)
        return cls("tokens", ((f"item {number}", token, rest.split()) for number, (token, rest) in items))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        name = os.fspath(path)
        try:
            with open(path, "rb") as file:
                data = file.read(_MAX_BYTES + 1)
        except OSError as error:
            raise ValueError(f"{name}: cannot read the tokens: {error.strerror}") from None
        if len(data) > _MAX_BYTES:
            raise ValueError(f"{name}: is over {_MAX_BYTES // 2**20} MiB, so it is no file of tokens")
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell writes
        text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
        lines = (takewhile(lambda word: word[0] != "#", line.split()) for line in re.split("\r\n?|\n", text))
        numbered = enumerate(map(list, lines), 1)
        return cls(name, ((f"line {number}", words[0], words[1:]) for number, words in numbered if words))

    def find(self, token: bytes) -> Access | None:
        """It takes as long whichever token this is, and however nearly it matches."""
        digest, found = sha256(token).digest(), None
        for known, access in self._known.items():
            if compare_digest(known, digest):
                found = access
        return found
