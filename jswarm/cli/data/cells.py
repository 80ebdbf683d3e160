"""The numbers in a table's cells, as different countries and programs write them."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable

from jswarm.cli.data import dates

# The kinds of cell. A row's shape is a string of them.
NUMBER, DATE, WORD, MISSING = "ndw-"
VALUES = NUMBER + DATE

EXACT = "\x02"  # precedes a workbook's number, to which no decimal mark applies
NEWLINE = "\x03"  # stands for one within a cell
# After a value, this begins a comment. A bare 12 % is not 12.
REMARK = r"(?:#|//|(?:[%!]|(?<= );) *[^\W\d])"

_MISSING = frozenset(
    [
        *("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "n.a.", "<na>", "nan", "-nan"),
        *("null", "none", "nat", "#n/a", "#nv", "#getting_data"),
    ]
)
_SPREADSHEET_ERROR = re.compile(r"#(div/[01]|[^\W\d]+)[!?]")
# 1.#INF and 1.#QNAN, which C once printed on Windows, are not 1.
_REMARKED = re.compile(rf"([^#%!;]*\d) *{REMARK}.*")
# For each decimal mark, a number whose thousands may be set apart by another mark.
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?((([1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([ed][+-]?\d+)?|inf|infinity)"
    )
    for mark, other in (".,", ",.")
}
_AS_PYTHON = {
    mark: str.maketrans(f"{mark}d", ".e", f"{other} '\u2019") for mark, other in (".,", ",.")
}
MARKS = tuple(_NUMBERS)


@functools.lru_cache(4096)
def kind(cell: str) -> str:
    if is_missing(cell):
        return MISSING
    if any(number(cell, mark) is not None for mark in MARKS):
        return NUMBER
    return DATE if dates.is_date(unremarked(cell)) else WORD


def is_missing(cell: str) -> bool:
    text = cell.lower()
    return text in _MISSING or (text[0] == "#" and bool(_SPREADSHEET_ERROR.fullmatch(text)))


def is_number(cell: str) -> bool:
    """Whether the cell is a number and nothing more."""
    return kind(cell) == NUMBER and unremarked(cell) == cell


def unremarked(cell: str) -> str:
    return match[1] if (match := _REMARKED.fullmatch(cell)) else cell


def number(cell: str, mark: str) -> float | None:
    """The cell's value with this decimal mark: NaN if it is missing, and None if it is no number.

    A number written with no fraction or exponent is an int.
    """
    if is_missing(cell):
        return math.nan
    text = unremarked(cell).lower()
    if text[0] == EXACT:
        text, mark = text[1:], "."
    if not text.isascii():
        # Only widths are undone: a superscript, as in 10², is no digit.
        text = "".join(
            unicodedata.normalize("NFKC", c) if unicodedata.east_asian_width(c) == "F" else c
            for c in text.replace("\N{MINUS SIGN}", "-")
        )
    if not _NUMBERS[mark].fullmatch(text):
        return None
    text = text.translate(_AS_PYTHON[mark])
    return int(text) if len(text) < 21 and text.lstrip("+-").isdigit() else float(text)


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that needs one. 1,234 needs neither."""
    for cell in cells:
        if "." in cell or "," in cell:
            possible = [mark for mark in MARKS if number(cell, mark) is not None]
            if len(possible) == 1:
                return possible[0]
    return None


def as_text(cell: str) -> str:
    if cell.startswith(EXACT):
        return cell[1:].removesuffix(".0")
    # Systems differ in whether an accent is a character of its own.
    return unicodedata.normalize("NFC", cell.replace(NEWLINE, "\n").strip())
