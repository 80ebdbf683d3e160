"""A file's lines, kept in pages of text, as an object for each line would take far more memory."""

import bisect
import copy
import functools
import math
import re
from collections.abc import Iterable, Iterator, Sequence

PAGE = 2**15  # characters, roughly
Ranges = Sequence[tuple[int, float]]

_RANGE = re.compile(r"\s*(\d*)\s*([-:\N{EN DASH}]?)\s*(\d*)\s*")
_ONES = bytes.maketrans(b"023456789", b"1" * 9)


class Lines:
    """Lines are numbered from 1. Those that the key `lines` leaves out are empty."""

    def __init__(self, pages: Iterable[str]) -> None:
        """Each page is whole lines, without the last one's end."""
        self._pages, self._starts = [], [1]
        for page in pages:
            self._pages.append(page.encode())
            self._starts.append(self._starts[-1] + page.count("\n") + 1)
        self.last = self._starts[-1] - 1
        self.ranges: Ranges = ()
        self.unselected = self
        self._split = functools.lru_cache(4)(functools.partial(_split, self._pages))

    def select(self, ranges: Ranges) -> "Lines":
        selected = copy.copy(self)
        selected.ranges = ranges
        return selected

    def is_selected(self, line: int) -> bool:
        return not self.ranges or any(first <= line <= last for first, last in self.ranges)

    def __getitem__(self, line: int) -> str:
        page = bisect.bisect_right(self._starts, line) - 1
        return self._split(page)[line - self._starts[page]] if self.is_selected(line) else ""

    def holds(self, pattern: re.Pattern[bytes]) -> bool:
        return any(map(pattern.search, self._pages))

    def pages(self, first: int, last: int) -> Iterator[tuple[range, list[str], list[str]]]:
        """The lines' numbers, their text, and their masks: the text with every digit as 1.

        A table has few distinct masks, and they show its form as well as the lines do.
        """
        for start, page in zip(self._starts, self._pages, strict=False):
            numbers = range(max(first, start), min(last, start + page.count(b"\n")) + 1)
            if not numbers:
                continue
            part = slice(numbers.start - start, numbers.stop - start)
            texts, masks = (p.decode().split("\n")[part] for p in (page, page.translate(_ONES)))
            for place, line in enumerate(numbers) if self.ranges else ():
                if not self.is_selected(line):
                    texts[place] = masks[place] = ""
            yield numbers, texts, masks


def _split(pages: list[bytes], page: int) -> list[str]:
    return pages[page].decode().split("\n")


def read_ranges(value: object) -> Ranges:
    """The value of the key `lines`."""
    ranges = []
    for part in value.split(",") if isinstance(value, str) else [""]:
        match = _RANGE.fullmatch(part)
        low, dash, high = match.groups() if match else ("", "", "")
        first = int(low or 1)
        last = int(high) if high else math.inf if dash else first
        if not (low or high) or (high and not dash) or not 1 <= first <= last:
            raise ValueError(
                f'lines = {value!r} must be ranges of lines from 1, such as "12-40", "12-" or '
                '"3, 12-40"'
            )
        ranges.append((first, last))
    return ranges


def span(first: int, last: int) -> str:
    return f"line {first}" if first == last else f"lines {first}-{last}"
