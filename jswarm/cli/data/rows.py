"""The cells of a table's rows, each in its own column."""

import collections
import functools
import itertools
from collections.abc import Iterator

from jswarm.cli.data import aligned, cells
from jswarm.cli.data.blocks import has_values, is_labelled
from jswarm.cli.data.cells import MISSING, NUMBER, VALUES, WORD
from jswarm.cli.data.extent import Extent, is_summary
from jswarm.cli.data.header import Header
from jswarm.cli.data.syntax import COMMENT, MARK, SHEET, is_remarked, unquoted
from jswarm.core import checks

_BY_LINES = "set lines to choose the rows"
# What is said once of each kind of line, with {} for where they are.
_DOUBTS = {
    "note": f"{{}} is not data, and is left out; {_BY_LINES}",
    "blank": "{} is empty, and is left out; write NaN for a missing value, or set lines",
    "label": f"{{}} is labelled unlike the other rows, but is read as data; {_BY_LINES}",
    "short": "{} has too few cells, which are taken for the first columns; set separator if it is "
    "no space, or set lines to leave the row out",
    "long": "{} has more numbers than most rows; set separator, or set lines to leave it out",
}


class Rows:
    """Iterating gives each row's line and cells. It notes what is doubtful, which `warn` tells."""

    def __init__(
        self, name: str, extent: Extent, header: Header | None, first: int, last: int
    ) -> None:
        self._name, self._extent, self._header = name, extent, header
        self._first, self._last = first, last
        self._lines, self._block, self._syntax = extent.lines, extent.block, extent.block.syntax
        self._width = len(header.names if header else self._block.kinds)
        self._counts: collections.Counter[str] = collections.Counter()
        self._firsts: dict[str, int] = {}

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        split, is_summed = self._syntax.split, functools.lru_cache(256)(is_summary)
        has_labels = self._block.kinds[0] == WORD
        for numbers, texts, masks in self._lines.pages(self._first, self._last):
            is_plain = {mask: self._is_plain(mask) for mask in set(masks)}
            for line, text, mask in zip(numbers, texts, masks, strict=True):
                row = split(text) if is_plain[mask] else self._irregular(line, text)
                if row is not None:
                    if has_labels and row and is_summed(row[0]):
                        self._note("label", line)
                    yield line, row

    def warn(self, rows: int) -> None:
        for doubt, count in self._counts.items():
            # What is true of most rows is the table's own style.
            is_style = doubt in ("label", "blank") and count >= max(rows / 2, 2)
            if not is_style and not (doubt == "label" and self._lines.ranges):
                more = f", like {count - 1:,} more," * (count > 1)
                place = f"{self._name}, line {self._firsts[doubt]}{more}"
                checks.warn(_DOUBTS[doubt].format(place))

    def _is_plain(self, mask: str) -> bool:
        shape, kinds = self._syntax.shape(mask), self._block.kinds
        count = len(self._syntax.split(mask))
        is_as_wide = count == self._width if self._syntax.cell else count <= self._width
        return (
            is_as_wide
            and (bool(self._header) or count <= self._block.width)
            and has_values(shape)
            and (shape[0] != WORD or (kinds[0] == WORD and not MARK.match(mask)))
            and not self._syntax.has_open_quote(mask)
        )

    def _irregular(self, line: int, text: str) -> list[str] | None:
        """The cells of a line that needs a closer look, or None if it is no row."""
        shape, row, extent = self._syntax.shape(text), self._syntax.split(text), self._extent
        if shape == COMMENT or not self._lines.is_selected(line):
            return None
        if not any(row):
            is_cell = len(self._block.kinds.strip(MISSING)) == 1
            if extent.keeps_empty and (shape or (is_cell and self._syntax is SHEET)):
                return []
            if extent.keeps_empty and (is_cell or self._syntax is SHEET):
                self._note("blank", line)
            return None
        if self._syntax.has_open_quote(text):
            raise ValueError(
                f"{self._name}, line {line} has a quote that is not closed; close it, or set lines "
                "to leave the row out"
            )
        is_marked = shape[0] == WORD and bool(MARK.match(text))
        is_numeric = self._block.kinds[0] in VALUES
        is_note = not has_values(shape) and not extent.is_as_wide(shape) and extent.census(shape)[1]
        is_title = shape == WORD and self._width > 1 and self._syntax is not SHEET
        if is_note or is_title or (is_marked and (is_numeric or not has_values(shape))):
            self._note("note", line)
            return None
        if is_marked or (is_numeric and is_labelled(shape) and 0 not in extent.needed):
            self._note("label", line)
        if self._syntax.cell and len(row) < self._width:
            return self._spread(line, text, row)
        return self._trimmed(line, row, shape)

    def _trimmed(self, line: int, row: list[str], shape: str) -> list[str]:
        if self._syntax is SHEET:
            return row
        if not self._header:
            if NUMBER in shape[self._block.width :]:
                self._note("long", line)
            return row
        width = self._width
        if any(row[width:]) and not any(map(is_remarked, row[width - 1 : width + 1])):
            place = f" in line {self._header.line}" * bool(self._header.line)
            raise ValueError(
                f"{self._name}, line {line} has {len(row)} cells, but the header{place} "
                f"has {width}; quote any cell that holds the separator, such "
                "as a number with a comma, or set separator, header or lines"
            )
        return row[:width]

    def _spread(self, line: int, text: str, row: list[str]) -> list[str]:
        """A row between spaces that lacks some cells."""
        # A program that separates by one space writes two around an empty cell.
        if len(single := text.split(" ")) == self._width and not self._is_padded:
            return list(map(unquoted, single))
        places = aligned.places(aligned.spans(text, self._syntax), self._spans)
        if places and (self._is_padded or "  " in text):
            spread = dict(zip(places, row, strict=True))
            return [spread.get(column, "") for column in range(self._width)]
        kinds = self._block.kinds
        is_in_order = "".join(map(cells.kind, row)) == kinds[: len(row)]
        if is_in_order and not has_values(kinds[len(row) :]):
            return row
        if self._is_padded and len(row) > 1:
            raise ValueError(
                f"{self._name}, line {line} has {len(row)} of {self._width} cells, and is not "
                "aligned so as to show which; write NaN for a missing value, or set lines to "
                "leave the row out"
            )
        self._note("short", line)
        return row

    @functools.cached_property
    def _spans(self) -> aligned.Spans:
        if self._header and self._header.spans:
            return self._header.spans
        masks = (set(page) for _, _, page in self._lines.pages(self._first, self._last))
        rows = (m for m in itertools.chain.from_iterable(masks) if self._is_plain(m))
        return aligned.column_spans(rows, self._syntax, self._width)

    @functools.cached_property
    def _is_padded(self) -> bool:
        if self._header and self._header.spans:
            return True
        pages = self._lines.pages(self._first, self._last)
        return any("  " in m and self._is_plain(m) for _, _, page in pages for m in set(page))

    def _note(self, doubt: str, line: int) -> None:
        self._counts[doubt] += 1
        self._firsts.setdefault(doubt, line)
