"""The XML of a workbook, an element at a time."""

from collections.abc import Iterator
from typing import TypeAlias
from xml.etree.ElementTree import Element

Events: TypeAlias = Iterator[tuple[str, Element]]  # from `iterparse`, with starts and ends


def elements_within(events: Events, outer: Element, tag: str) -> Iterator[Element]:
    """`outer` has just started. Each is dropped from the tree, which would else hold the whole sheet."""
    parents = [outer]
    for event, element in events:
        if event == "start":
            parents.append(element)
        elif parents.pop() is outer:
            return
        elif element.tag == tag:
            yield element
            parents[-1].remove(element)
