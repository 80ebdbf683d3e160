"""Columns that are aligned by spaces, where only a cell's place shows that another is blank."""

import bisect
import itertools
from collections.abc import Iterable, Sequence

from jswarm.cli.data.syntax import Syntax

Spans = Sequence[tuple[int, int]]


def spans(text: str, syntax: Syntax) -> Spans:
    return [match.span() for match in syntax.matches(text.expandtabs())]


def column_spans(texts: Iterable[str], syntax: Syntax, width: int) -> Spans:
    """The characters that each column takes up in the full rows; none if they are not aligned."""
    found: list[tuple[int, int]] = []
    for text in texts:
        row = spans(text, syntax)
        if len(row) == width:
            pairs = zip(row, found or row, strict=True)
            found = [(min(new[0], old[0]), max(new[1], old[1])) for new, old in pairs]
    return found if all(a[1] < b[0] for a, b in itertools.pairwise(found)) else []


def places(cells: Spans, columns: Spans) -> list[int] | None:
    """The column that each cell overlaps, if that is one of its own for every cell."""
    found: list[int] = []
    for start, end in cells:
        first = bisect.bisect_right(columns, start, key=lambda column: column[1])
        after = bisect.bisect_left(columns, end, key=lambda column: column[0])
        if after != first + 1 or first in found[-1:]:
            return None
        found.append(first)
    return found
