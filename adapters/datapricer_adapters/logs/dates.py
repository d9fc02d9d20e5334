"""Dates as people and spreadsheets write them. `01/02/2026` means what the rest of its column says."""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache
from typing import Literal, TypeAlias

from .errors import LogError

DateOrder: TypeAlias = Literal["day-first", "month-first"]

DAY_S = 86_400
NEVER_S = 2**40  # later than any date
EPOCH = datetime(1970, 1, 1)
YEARS = range(1900, 2200)

_EPOCH_DAY = EPOCH.toordinal()
_SHEET_EPOCH = datetime(1899, 12, 30)
_SHEET_DAYS = range(20_000, 80_000)  # from 1954 to 2119
_LONGEST_CHARS = 80

_CLOCK = re.compile(
    r"(?:(?<=\d)T|(?<![\d:]))(?P<clock>\d{1,2}:\d\d(?::\d\d)?)(?:[.,]\d+)? ?(?P<half>[AaPp]\.?[Mm]\b\.?)?"
    r" ?(?:Z|[A-Z]{2,3}T|UTC)?(?P<offset>[-+]\d\d?(?::?\d\d)?)?(?: \(.*\))?"
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?)(\d\d?)(?:[-/.月] ?(\d\d?)[.日]?)?|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)(?:[-/.] ?| )(\d\d?)(?:[-/.] ?| )(\d{4}|\d\d)(?![\d:])")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d", re.ASCII)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_NUMBER = re.compile(r"(\d{5}|\d{9,10}|\d{12,13})([.,]\d+)?")


def _seconds_into_day(clock: time | datetime) -> int:
    seconds = clock.hour * 3600 + clock.minute * 60 + clock.second
    offset = clock.utcoffset()
    return seconds - int(offset.total_seconds()) if offset else seconds


def seconds_of(when: date) -> int:
    """Since 1970. A time with no zone counts as UTC, and a day as its beginning."""
    day_s = (when.toordinal() - _EPOCH_DAY) * DAY_S
    return day_s + _seconds_into_day(when) if isinstance(when, datetime) else day_s


def latest_second_of(when: date) -> int:
    """With a day as its end, so that it follows whatever else happened on that day."""
    return seconds_of(when) + (0 if isinstance(when, datetime) else DAY_S - 1)


def date_at(seconds: int) -> date:
    moment = EPOCH + timedelta(seconds=seconds)
    return moment if seconds % DAY_S else moment.date()


def _counted(whole: str, fraction: str | None) -> date:
    """A spreadsheet's days, or Unix time in seconds or milliseconds."""
    if len(whole) > 5:
        return datetime.fromtimestamp(int(whole) // (1000 if len(whole) > 10 else 1), UTC)
    if int(whole) not in _SHEET_DAYS:
        raise ValueError
    seconds = round(float(f"0.{fraction[1:]}") * DAY_S) if fraction else 0
    moment = _SHEET_EPOCH + timedelta(int(whole), seconds)
    return moment if seconds else moment.date()


def _worded_day(text: str) -> date:
    from dateutil import parser

    # It fills in what the text lacks, which two readings then differ in.
    one = parser.parse(text, default=datetime(2004, 1, 1), ignoretz=True)
    other = parser.parse(text, default=datetime(2008, 3, 1), ignoretz=True)
    if one != other or one.time() != time():
        raise ValueError
    return one.date()


@lru_cache(2**14)
def _day(text: str, order: DateOrder) -> date:
    text = _WEEKDAY.sub("", text.strip(" ,").removesuffix(" at"))
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (match[1] or match[4]), (match[2] or match[5]), (match[3] or match[6] or 1)
        return date(int(year), int(month), int(day))
    if match := _YEAR_LAST.fullmatch(text):
        day, month = match.group(1, 2) if order == "day-first" else match.group(2, 1)
        century = 0 if len(match[3]) == 4 else 1900 if match[3] >= "70" else 2000
        return date(century + int(match[3]), int(month), int(day))
    if not re.search("[A-Za-z]{3}", text):  # with no month's name, the parser would guess the order
        raise ValueError
    return _worded_day(text)


@lru_cache(2**17)
def _clock(clock: str, half: str | None, offset: str | None) -> time:
    hour, minute, *second = map(int, clock.split(":"))
    if half and hour <= 12:
        hour = hour % 12 + (12 if half[0] in "Pp" else 0)
    zone = None
    if offset:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
        ahead = timedelta(hours=int(hours), minutes=int(minutes))
        zone = timezone(ahead if offset[0] == "+" else -ahead)
    return time(hour, minute, second[0] if second else 0, tzinfo=zone)


def _parsed(text: str, order: DateOrder) -> date:
    if _PLAIN_ISO.fullmatch(text):
        return datetime.fromisoformat(text)
    if number := _NUMBER.fullmatch(text):
        return _counted(*number.groups())
    text = text.replace("\u202f", " ")
    clock = _CLOCK.search(text)
    if not clock:
        return _day(text, order)
    day = _day(text[: clock.start()] + text[clock.end() :], order)
    return datetime.combine(day, _clock(*clock.groups()))


def _halves(cell: str) -> tuple[str, str]:
    """Its day and its time of day, if that comes last. Each half repeats far more often than the whole."""
    cut = cell.find(":") - 2
    is_parted = cut > 0 and " " in cell[cut - 1 : cut + 1]
    return (cell[:cut], cell[cut:]) if is_parted else (cell, "")


@lru_cache(2**14)
def _day_s(half: str, order: DateOrder) -> int | None:
    try:
        day = _day(half, order)
    except (ValueError, OverflowError):
        return None
    return seconds_of(day) if day.year in YEARS else None


@lru_cache(2**17)
def _clock_s(half: str) -> int | None:
    clock = _CLOCK.fullmatch(half.lstrip())
    try:
        return _seconds_into_day(_clock(*clock.groups())) if clock else None
    except ValueError:
        return None


@lru_cache(2**14)
def _order_shown(text: str) -> DateOrder | Literal["either"] | None:
    """None if the order of day and month makes no difference to it."""
    match = _YEAR_LAST.search(text)
    if not match:
        return None
    first, second = int(match[1]), int(match[2])
    if 0 < second <= 12 < first <= 31:
        return "day-first"
    if 0 < first <= 12 < second <= 31:
        return "month-first"
    return "either" if first != second and 0 < first <= 12 and 0 < second <= 12 else None


class Dates:
    """One table's. `see` all of them first, and `settle` what they mean."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._order: DateOrder = "day-first"
        # The first line and cell that can only be read in that order, and the first that is in doubt.
        self._evidence: dict[DateOrder | Literal["either"], tuple[int, str]] = {}

    def see(self, cell: str, line: int) -> None:
        if len(cell) > _LONGEST_CHARS:
            return
        day, clock = _halves(cell)
        order = _order_shown(day if _clock_s(clock) is not None else cell)
        if order and order not in self._evidence:
            self._evidence[order] = line, cell

    def settle(self, order: DateOrder | None) -> None:
        """Raises `LogError` if day and month could be swapped. What the column shows goes before `order`."""
        shown: list[DateOrder] = [each for each in self._evidence if each != "either"]
        if len(shown) == 2:
            (line, cell), (other_line, other) = (self._evidence[each] for each in shown)
            raise LogError(
                f"{self._name}:{other_line}: {other!r} has day and month the other way round than {cell!r} "
                f"in line {line}; write all dates in one way"
            )
        if not shown and not order and "either" in self._evidence:
            line, cell = self._evidence["either"]
            raise LogError(
                f"{self._name}:{line}: in {cell!r}, day and month could be swapped, and no other date says "
                "which is which; give --dates day-first or --dates month-first"
            )
        self._order = shown[0] if shown else order or self._order

    def read(self, cell: str) -> date:
        """A `datetime` if it has a time of day. Raises ValueError with the cause."""
        try:
            if len(cell) <= _LONGEST_CHARS and (when := _parsed(cell, self._order)).year in YEARS:
                return when
        except (ValueError, OverflowError):
            pass
        raise ValueError(f"{cell[:40]!r} is not a date; write it as 2026-03-31 or 2026-03-31 14:05")

    def seconds(self, cell: str) -> int:
        """`seconds_of` what `read` gives, but sooner."""
        if len(cell) <= _LONGEST_CHARS:
            day, clock = _halves(cell)
            clock_s = _clock_s(clock)
            if clock_s is not None and (day_s := _day_s(day, self._order)) is not None:
                return day_s + clock_s
        return seconds_of(self.read(cell))
