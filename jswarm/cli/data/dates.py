"""Dates and clock times, as seconds."""

import datetime
import functools
import re
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")
DAY = 86400
EPOCH = datetime.datetime(1970, 1, 1)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\\.?"
DATE = (
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)"
    rf"|\d\d?\.?[- /]?{_MONTH}[- /]?(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}})"
)
CLOCK = r"\d{1,6}:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?"
_MOMENT = re.compile(
    rf"(?P<date>{DATE})?(?:(?(date)(?:t|_|,? +))(?P<clock>{CLOCK})"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)


class Moment(NamedTuple):
    """Whole seconds are kept apart, as a float of them since 1970 would blur microseconds."""

    seconds: int
    fraction: float
    form: str  # "date", "date with a time zone" or "clock time"


def is_date(cell: str) -> bool:
    return bool(cell and _MOMENT.fullmatch(cell))


def moment(cell: str, order: str) -> Moment | None:
    """None if the cell is no date or time, when day, month and year come in this order."""
    if not (cell and (match := _MOMENT.fullmatch(cell.lower()))):
        return None
    date, clock, zone = match.group("date", "clock", "zone")
    days = _days(date, order) if date else 0
    time = _time(clock, bool(date)) if clock else (0, 0.0)
    if days is None or time is None:
        return None
    offset = 0
    if zone and zone[0] in "+-":
        minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
        offset = 60 * minutes * int(zone[0] + "1")
    form = ("date" if date else "clock time") + " with a time zone" * bool(zone)
    return Moment(days * DAY + time[0] - offset, time[1], form)


def orders(cell: str) -> tuple[str, ...]:
    """Those that people use for a date of this form. One will do if the form settles it."""
    if re.match(r"\d\d[-/]\d\d[-/]\d\d(?!\d)", cell):
        return ORDERS
    return ORDERS[:2] if re.match(r"\d\d?[-/.]\d\d?[-/.]", cell) else ORDERS[:1]


@functools.lru_cache(1024)
def _days(date: str, order: str) -> int | None:
    parts = re.findall(r"\d+|[a-z]+", date)
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() and order != "ymd":
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    # As in C and Python, the years 69 to 99 are of the last century.
    century = 0 if len(year) > 2 else 1900 if int(year) > 68 else 2000
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return (datetime.datetime(century + int(year), number, int(day)) - EPOCH).days
    except ValueError:
        return None


def _time(clock: str, is_of_day: bool) -> tuple[int, float] | None:
    whole, _, fraction = clock.rstrip(" apm").replace(",", ".").partition(".")
    parts = list(map(int, whole.split(":")))
    if len(parts) == 2 and fraction:
        # Only seconds have fractions, so a stopwatch wrote this.
        return None if parts[1] > 59 else (60 * parts[0] + parts[1], float("." + fraction))
    hours, minutes, seconds = (*parts, 0)[:3]
    has_half = clock.endswith("m")
    if minutes > 59 or seconds > 60 or (has_half and hours > 12) or (is_of_day and hours > 24):
        return None
    if has_half:
        hours = hours % 12 + 12 * clock.endswith("pm")
    return 3600 * hours + 60 * minutes + seconds, float(f"0.{fraction}")
