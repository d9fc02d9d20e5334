"""A table's buyers, as they were registered."""

import re
from collections.abc import Iterable

from .cells import clean, fold
from .currencies import split_unit


def originals(known: Iterable[str]) -> dict[str, str]:
    """Cleaning a cell must not part it from a buyer whom a JSON event registered uncleaned."""
    ids = set(known)
    return {clean(id): id for id in ids if not id.isascii() and clean(id) not in ids}


class Spellings:
    """For a wide header, whose case and spacing may be any, and whose names may end in a currency."""

    def __init__(self, known: Iterable[str]) -> None:
        self._ids = set(known)
        self._folded: dict[str, list[str]] = {}
        for buyer in self._ids:
            self._folded.setdefault(fold(buyer), []).append(buyer)

    def knows(self, cell: str) -> bool:
        return fold(cell) in self._folded

    def match(self, cell: str) -> tuple[str | None, str, str]:
        """The registered buyer if there is one, what a new one would be called, and the currency."""
        name, unit = split_unit(cell)
        if re.fullmatch("[A-Z]{2}", unit) and (self.knows(cell) or not self.knows(name)):
            name, unit = cell, ""  # Acme (FR)
        bracketed = cell.endswith((")", "]"))
        if alike := [cell] if cell in self._ids else self._folded.get(fold(cell)):
            unit *= bracketed  # Acme CAD
        elif not (alike := self._folded.get(fold(name))) and not bracketed and unit.istitle():
            unit = ""  # Big Ron
        return (
            (alike[0] if len(alike) == 1 else cell) if alike else None,
            name if bracketed and name else cell,
            unit,
        )
