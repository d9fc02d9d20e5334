"""The sheets of an Excel workbook: which of its parts hold what, and their rows.

openpyxl's own reader is not used. It finds no sheet in a Strict workbook, stops at faults in styles that do
not matter here, and fills each row up to its last formatted cell.
"""

import posixpath
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse

from .markup import elements_within
from .records import Sheet
from .xlsx_cells import CellReader, number_formats, text_of

_TRUE = ("1", "true")


class _Link(NamedTuple):
    kind: str  # such as "worksheet"
    part: str


class _Package:
    """Elements are found whatever their namespace, which is all that a Strict workbook changes."""

    def __init__(self, file: IO[bytes]) -> None:
        self._archive = zipfile.ZipFile(file)
        self._members = {name.replace("\\", "/").lower(): name for name in self._archive.namelist()}

    def tree(self, part: str) -> Element:
        """A part that is missing is like an empty one."""
        if part not in self._members:
            return Element("")
        return fromstring(self._archive.read(self._members[part]))

    def elements(self, part: str, name: str) -> Iterator[Element]:
        if part not in self._members:
            return
        with self._archive.open(self._members[part]) as member:
            events = iterparse(member, ("start", "end"))
            _, root = next(events)
            namespace, brace, _ = root.tag.rpartition("}")
            yield from elements_within(events, root, namespace + brace + name)

    def links(self, part: str) -> dict[str, _Link]:
        """By their ids. Those of the package itself are those of the part ""."""
        folder, name = posixpath.split(part)
        links = {}
        for link in self.tree(posixpath.join(folder, "_rels", f"{name}.rels")):
            path = posixpath.join("/", folder, link.get("Target", "").replace("\\", "/"))
            kind = posixpath.basename(link.get("Type", ""))
            links[link.get("Id", "")] = _Link(kind, posixpath.normpath(path).lstrip("/").lower())
        return links


def _part(links: dict[str, _Link], kind: str, *, usual: str) -> str:
    return next((link.part for link in links.values() if link.kind == kind), usual)


def _is_set(book: Element, name: str, flag: str) -> bool:
    return any(element.get(flag) in _TRUE for element in book.iterfind(f"{{*}}{name}"))


def read_xlsx(file: IO[bytes]) -> Callable[[], Iterator[Sheet]]:
    package = _Package(file)
    book_part = _part(package.links(""), "officeDocument", usual="xl/workbook.xml")
    book = package.tree(book_part)
    entries = book.findall("{*}sheets/{*}sheet")
    if not entries:
        raise ValueError("it lists no sheets")
    links = package.links(book_part)
    strings_part = _part(links, "sharedStrings", usual="xl/sharedstrings.xml")
    styles_part = _part(links, "styles", usual="xl/styles.xml")
    reader = CellReader(
        strings=[text_of(item) for item in package.elements(strings_part, "si")],
        formats=number_formats(package.tree(styles_part)),
        dates_from_1904=_is_set(book, "workbookPr", "date1904"),
        uncalculated=_is_set(book, "calcPr", "fullCalcOnLoad"),
    )

    def sheets() -> Iterator[Sheet]:
        for entry in entries:
            link_id = next((value for key, value in entry.items() if key.endswith("}id")), "")
            link = links.get(link_id)
            if link and link.kind == "worksheet":
                hidden = entry.get("state", "visible") != "visible"
                yield Sheet(entry.get("name", ""), hidden, reader.rows(package.elements(link.part, "row")))

    return sheets
