"""Amounts and names for people to read, in a terminal or on a page."""

import math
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


def share(part: Decimal, whole: Decimal) -> str:
    return f"{part / whole:.1%}" if whole else "-"


def of_bound(revenue: Decimal, bound: Decimal) -> str:
    """Rounded down, so that 100% means that nothing is left."""
    return f"{math.floor(10_000 * revenue / bound) / 100 if bound else 100:.2f}%"


def gain(revenue: Decimal, baseline: Decimal) -> str:
    return f"{revenue / baseline - 1:+.2%}" if baseline else "-"


def left_out(purchases: int, refunds: int) -> str:
    return (
        f"The log's {plural(purchases, 'purchase')} and {plural(refunds, 'refund')} are left out, as they "
        "answer only the prices that were posted. Every willing buyer is assumed to buy."
    )


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
