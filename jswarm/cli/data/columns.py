"""A table's cells, kept by column as text, which takes about as much memory as the file."""

import array
import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

_CELLS_IN_PAGE, _ROWS_IN_CHUNK = 2**14, 2**10


class _Page(NamedTuple):
    """Some rows. Their text holds each column in turn, with a line for each cell but
    the empty ones at its end.
    """

    lines: Sequence[int]
    text: bytes
    offsets: array.array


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
        return self._pages[page].lines[row - self._starts[page]]

    def chunks(self, column: int) -> Iterator[tuple[slice, str]]:
        """Some rows at a time, with their cells as lines."""
        start, parts = 0, []
        for end, (lines, text, offsets) in zip(self._starts[1:], self._pages, strict=True):
            part = text[offsets[column] : offsets[column + 1]] if column + 1 < len(offsets) else b""
            parts.append(part + b"\n" * (len(lines) - 1 - part.count(b"\n")))
            if end - start >= _ROWS_IN_CHUNK or end == self._starts[-1]:
                yield slice(start, end), b"\n".join(parts).decode()
                start, parts = end, []

    def cells(self, column: int) -> Iterator[str]:
        for _, text in self.chunks(column):
            yield from text.split("\n")

    def _add(self, lines: list[int], rows: list[list[str]]) -> None:
        text, offsets = bytearray(), array.array("i", [0])
        for column in itertools.zip_longest(*rows, fillvalue=""):
            text += "\n".join(column).rstrip("\n").encode()
            offsets.append(len(text))
        is_unbroken = lines[-1] - lines[0] < len(lines)
        numbers = range(lines[0], lines[-1] + 1) if is_unbroken else array.array("i", lines)
        self._pages.append(_Page(numbers, bytes(text), offsets))
        self._starts.append(len(self) + len(rows))
        self.width = max(self.width, len(offsets) - 1)
