"""Amounts and names for people to read, in a terminal or on a page."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal


def printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def money(amount: Decimal) -> str:
    """Every digit that the amount has, and at least two after the point."""
    whole, _, part = f"{amount:,f}".partition(".")
    return f"{whole}.{part:0<2}"


def cents(amount: Decimal) -> str:
    """Rounded to two places, unless little would be left of it."""
    return f"{amount:,.2f}" if abs(amount) >= 1 else money(amount)


def budget(amount: Decimal | None, shown: Callable[[Decimal], str] = money) -> str:
    return "unlimited" if amount is None else shown(amount)


def share(part: Decimal, whole: Decimal) -> str:
    return f"{part / whole:.1%}" if whole else "-"


def of_bound(revenue: Decimal, bound: Decimal) -> str:
    """Rounded down, so that 100% means that nothing is left."""
    return f"{math.floor(10_000 * revenue / bound) / 100 if bound else 100:.2f}%"


def gain(revenue: Decimal, baseline: Decimal) -> str:
    return f"{revenue / baseline - 1:+.2%}" if baseline else "-"


def left_out_note(counts: Mapping[str, int]) -> str:
    """From the numbers of events, by their nouns. It is empty if there are none."""

    def the_logs(*nouns: str) -> str:
        *most, last = [plural(counts[noun], noun) for noun in nouns]
        return f"The log's {', '.join(most)} and {last} are left out"

    notes = []
    if counts["purchase"] or counts["refund"]:
        notes.append(f"{the_logs('purchase', 'refund')}, as they answer only the prices that were posted.")
        notes.append("Every willing buyer is assumed to buy.")
    if counts["listing"] or counts["view"]:
        notes.append(f"{the_logs('listing', 'view')}, as they give no values.")
    if counts["reprice"] or counts["delisting"]:
        notes.append(f"{the_logs('reprice', 'delisting')}: each dataset gets one price, on its first values.")
    return " ".join(notes)


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
