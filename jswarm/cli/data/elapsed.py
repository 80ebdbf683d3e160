"""A column of dates or clock times as the seconds since the earliest."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from jswarm.cli.data import cells, dates
from jswarm.core import checks


def elapsed(
    column: Callable[[], Iterator[str]],
    count: int,
    order: str | None,
    groups: np.ndarray | None,
    place: Callable[[int], str],
) -> tuple[np.ndarray, int]:
    """The seconds, and the row of their origin. `place` names a row's cell in messages."""
    first, example = next((i, c) for i, c in enumerate(column()) if not cells.is_missing(c))
    tried = {
        each: _seconds(column(), count, each)
        for each in ([order] if order else dates.orders(example))
    }
    valid = {each: found for each, found in tried.items() if isinstance(found, np.ndarray)}
    if not valid:
        row, cell = max(found for found in tried.values() if isinstance(found, tuple))
        raise ValueError(
            f"{place(row)} is {cell!r}, not a date or time like the others; set date_order, or "
            "set lines to leave the row out"
        )
    seconds = next(iter(valid.values()))
    if not all(np.array_equal(seconds, other, equal_nan=True) for other in valid.values()):
        choices = " or ".join(f'"{each}"' for each in valid)
        raise ValueError(
            f"{place(first)} is {example!r}, and no row shows the order of day and month; set "
            f"date_order = {choices}"
        )
    if re.match(r"\d+:", example):
        if re.fullmatch(r"0?0:\d\d", example):
            checks.warn(
                f"{place(first)} is {example!r}, which is read as hours and minutes; if it is "
                "minutes and seconds, divide x by 60 in the model"
            )
        if (late := _pass_midnight(seconds, groups)) is not None:
            checks.warn(f"{place(late)} is taken to be of the next day; set lines to leave it out")
    origin = int(np.nanargmin(seconds))
    seconds -= seconds[origin]
    return seconds, origin


def _seconds(column: Iterator[str], count: int, order: str) -> np.ndarray | tuple[int, str]:
    """Since the first row; or else the first cell that cannot be read, with its row."""
    seconds, start = np.full(count, np.nan), None
    for row, cell in enumerate(column):
        if cells.is_missing(cell):
            continue
        moment = dates.moment(cells.unremarked(cell), order)
        start = start or moment
        if moment is None or start is None or moment.form != start.form:
            return row, cells.as_text(cell)
        seconds[row] = moment.seconds - start.seconds + (moment.fraction - start.fraction)
    return seconds


def _pass_midnight(seconds: np.ndarray, groups: np.ndarray | None) -> int | None:
    """Add a day where a group's clock falls back by over half of one, and give the first row."""
    rows = np.flatnonzero(~np.isnan(seconds))
    groups = np.zeros(len(seconds), np.int8) if groups is None else groups
    rows = rows[np.argsort(groups[rows], kind="stable")]
    is_same = np.diff(groups[rows]) == 0
    falls = is_same & (np.diff(seconds[rows]) < -dates.DAY / 2)
    if not falls.any() or np.ptp(seconds[rows]) >= dates.DAY:
        return None
    days = np.cumsum(falls)
    seconds[rows[1:]] += dates.DAY * (days - np.maximum.accumulate(np.where(is_same, 0, days)))
    return int(rows[1:][falls].min())
