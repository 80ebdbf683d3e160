"""Tables in Excel's .xlsx files. A sheet is written out as lines, and then read as text is."""

import contextlib
import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from jswarm.cli.data.assembly import assemble
from jswarm.cli.data.cells import EXACT, NEWLINE
from jswarm.cli.data.layout import choose
from jswarm.cli.data.lines import PAGE, Lines
from jswarm.cli.data.source import LARGEST_TABLE, TOO_LARGE, Dialect, folded
from jswarm.cli.data.syntax import SHEET
from jswarm.cli.data.table import DataTable
from jswarm.core import checks
from jswarm.formats.text import normalized

_LAST_ROW = 2**20  # of any sheet that Excel can hold
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def read_workbook(path: Path, dialect: Dialect) -> DataTable:
    """The named sheet, or else the first that holds the table. Formulas give their saved values."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > LARGEST_TABLE:
            raise ValueError(f"{path} is too large: {TOO_LARGE}")
    best = None
    titles: list[str] = []
    # Given an open file, openpyxl does not mind what its suffix is.
    with open(path, "rb") as file:
        with _reading(path):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in _sheets(path, book.worksheets, dialect.sheet):
            lines = Lines(_pages(path, sheet)).select(dialect.lines)
            if not (found := choose(lines, [SHEET], dialect)):
                continue
            if best is None or found[0].matches > best[1].matches:
                best, titles = (lines, *found), []
            if found[0].matches == best[1].matches:
                titles.append(sheet.title)
    if best is None:
        raise ValueError(
            f"{path} has no rows of numbers{' in the chosen lines' * bool(dialect.lines)}; if they "
            "are formulas, save it from a spreadsheet program, which stores their values"
        )
    if len(titles) > 1:
        checks.warn(
            f"{path} has data in the sheets {', '.join(titles)}. The first is read; set sheet to "
            "choose one"
        )
    name = f"{path}, sheet {titles[0]!r}" if len(book.worksheets) > 1 else str(path)
    return assemble(name, *best, dialect)


def _sheets(path: Path, sheets: list[Any], title: str | None) -> list[Any]:
    if title is not None:
        for sheet in sheets:
            if folded(sheet.title) == folded(title):
                return [sheet]
        hint = checks.suggestion(title, [sheet.title for sheet in sheets])
        raise ValueError(f"{path} has no sheet {title!r}; {hint}")
    if hidden := [sheet.title for sheet in sheets if sheet.sheet_state != "visible"]:
        checks.warn(
            f"{path} has hidden sheets, which are passed over: {', '.join(hidden)}; set sheet to "
            "choose one"
        )
    return [sheet for sheet in sheets if sheet.sheet_state == "visible"]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        # Its warnings are of styles and extensions, and its errors are of every class.
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(f"{path} is damaged, or not a readable .xlsx file ({error})") from None


def _pages(path: Path, sheet: Any) -> Iterator[str]:
    rows, total = _rows(sheet), 0
    while True:
        page, size = [], 0
        with _reading(path):
            for row in rows:
                page.append(SHEET.separator.join(row))
                if (size := size + len(page[-1]) + 1) > PAGE:
                    break
        # Shared text and merged cells may make a sheet far larger than its file.
        if (total := total + size) > LARGEST_TABLE:
            raise ValueError(f"{path} is too large: {TOO_LARGE}")
        if not page:
            return
        yield "\n".join(page)


def _rows(sheet: Any) -> Iterator[list[str]]:
    """Each cell of a merged range has its value, in the rows that hold anything of their own."""
    waiting = sorted(_merged_ranges(sheet), key=lambda bounds: -bounds[1])
    merged: list[tuple[int, int, int, str]] = []
    # Some programs write a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    for line, values in enumerate(itertools.islice(sheet.values, _LAST_ROW), 1):
        row = list(map(_cell, values))
        while row and not row[-1]:
            row.pop()
        while waiting and waiting[-1][1] <= line:
            left, _, right, bottom = waiting.pop()
            if left <= len(row) and row[left - 1]:
                merged.append((left, right, bottom, row[left - 1]))
        if row:
            merged = [entry for entry in merged if entry[2] >= line]
            for left, right, _, value in merged:
                row += [""] * (right - len(row))
                row[left - 1 : right] = [value] * (right - left + 1)
        yield row


def _merged_ranges(sheet: Any) -> set[tuple[int, int, int, int]]:
    """openpyxl gives these only with the whole sheet in memory, at about 500 bytes a cell."""
    found, tail = set(), b""
    with sheet._get_source() as source:
        while chunk := source.read(2**16):
            text = tail + chunk
            whole, _, rest = text.rpartition(b">")
            found.update(_MERGED.findall(whole))
            tail = rest[-200:]
    return {range_boundaries(reference.decode()) for reference in found}


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{EXACT}{value!r}"
    if isinstance(value, datetime.timedelta) and value.days >= 0:
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return normalized(str(value)).strip().replace("\n", NEWLINE)
