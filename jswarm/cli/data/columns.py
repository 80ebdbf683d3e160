"""A table's cells, kept by column as text, which takes about as much memory as the file."""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

_CELLS_IN_PAGE = 2**14


class _Page(NamedTuple):
    """Some rows. Their text holds each column in turn, with a line for each cell."""

    lines: Sequence[int] | np.ndarray
    text: bytes
    offsets: np.ndarray


class Columns:
    def __init__(self, rows: Iterable[tuple[int, list[str]]]) -> None:
        self._pages: list[_Page] = []
        self._starts = [0]
        self.width = 0
        lines: list[int] = []
        held: list[list[str]] = []
        width = 1
        for line, row in rows:
            if len(row) > width:
                width = len(row)
            if held and width * len(held) >= _CELLS_IN_PAGE:
                self._add(lines, held)
                lines, held, width = [], [], max(len(row), 1)
            lines.append(line)
            held.append(row)
        if held:
            self._add(lines, held)

    def __len__(self) -> int:
        return self._starts[-1]

    def line(self, row: int) -> int:
        page = bisect.bisect_right(self._starts, row) - 1
        return int(self._pages[page].lines[row - self._starts[page]])

    def chunks(self, column: int) -> Iterator[tuple[slice, str]]:
        """Some rows at a time, with their cells as lines. Empty ones at the end are left off."""
        for start, page in zip(self._starts, self._pages, strict=False):
            ends = page.offsets[column : column + 2].tolist()
            text = page.text[ends[0] : ends[1]].decode() if len(ends) == 2 else ""
            yield slice(start, start + len(page.lines)), text

    def cells(self, column: int) -> Iterator[str]:
        for rows, text in self.chunks(column):
            yield from split(rows, text)

    def _add(self, lines: list[int], rows: list[list[str]]) -> None:
        text, offsets = bytearray(), [0]
        for column in itertools.zip_longest(*rows, fillvalue=""):
            text += "\n".join(column).rstrip("\n").encode()
            offsets.append(len(text))
        is_unbroken = lines[-1] - lines[0] < len(lines)
        numbers = range(lines[0], lines[-1] + 1) if is_unbroken else np.array(lines, np.int32)
        self._pages.append(_Page(numbers, bytes(text), np.array(offsets, np.int32)))
        self._starts.append(len(self) + len(rows))
        self.width = max(self.width, len(offsets) - 1)


def split(rows: slice, text: str) -> list[str]:
    """The cells of a chunk."""
    cells = text.split("\n")
    return cells + [""] * (rows.stop - rows.start - len(cells))
