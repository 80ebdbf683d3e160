"""Which of a file's blocks is the table: the one with the wanted columns, or else the largest."""

import heapq
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jswarm.cli.data import cells
from jswarm.cli.data.blocks import Block, clashes, find_blocks, has_values, is_labelled
from jswarm.cli.data.cells import NUMBER, VALUES, WORD
from jswarm.cli.data.header import Header, find_header, heads
from jswarm.cli.data.lines import Lines
from jswarm.cli.data.source import Dialect
from jswarm.cli.data.syntax import COMMAS, COMMENT, ONE_COLUMN, SHEET, Syntax

_SAMPLE = 20  # lines
_MOST_KEPT = 8  # candidates for each syntax
# Numbers that a cell holds along with a separator show that its line was split at the wrong one.
_COMPOUND = re.compile(r"\d[,;|\t]|[,;|\t] *[-+.]?\d|\d +[-+.]?\d")


class Candidate(NamedTuple):
    """A block with its header.

    Attributes:
        is_clean: Whether its cells show no sign of another separator.
        is_settings: Whether its rows are like "Gain = 3".
    """

    block: Block
    header: Header | None
    is_clean: bool
    is_settings: bool

    @property
    def matches(self) -> int:
        return self.header.matches if self.header else 0

    @property
    def first(self) -> int:
        return self.header.line if self.header else self.block.first

    @property
    def numbers(self) -> int:
        return self.block.rows * self.block.kinds.count(NUMBER)

    def merit(self) -> tuple[int, float, int]:
        """Lines that begin with a word count for less, as they are so often settings."""
        size = self.block.rows * sum(map(self.block.kinds.count, VALUES))
        is_list = not self.header and is_labelled(self.block.kinds)
        return self.matches, size / (1000 if self.is_settings else 4 if is_list else 1), -self.first

    def overlaps(self, other: "Candidate") -> bool:
        return self.first <= other.block.last and other.first <= self.block.last


def choose(
    lines: Lines, syntaxes: Sequence[Syntax], dialect: Dialect
) -> tuple[Candidate, list[Candidate]] | None:
    """The table, and the others that might as well be meant. None if there are no numbers."""
    found = [
        candidate
        for syntax in syntaxes
        for candidate in heapq.nlargest(
            _MOST_KEPT, _candidates(lines, syntax, dialect), key=Candidate.merit
        )
    ]
    if not found:
        return None
    best = max(found, key=Candidate.merit)
    found = [candidate for candidate in found if candidate.matches == best.matches]
    readings = [
        candidate
        for candidate in found
        if candidate is best
        or (
            candidate.block.syntax is not best.block.syntax
            and candidate.overlaps(best)
            and 2 * candidate.block.rows >= best.block.rows
        )
    ]
    chosen = _likeliest(readings, dialect)
    return chosen, [
        other
        for other in found
        if not other.overlaps(chosen)
        and not other.is_settings
        and (other.matches or (other.block.rows > 1 and other.is_clean))
    ]


def _likeliest(readings: list[Candidate], dialect: Dialect) -> Candidate:
    """Of readings of the same lines, the first whose separator the header or the cells bear out."""

    def is_named(reading: Candidate) -> bool:
        return bool(reading.header and not reading.header.doubt)

    sound = [reading for reading in readings if is_named(reading) or reading.is_clean]
    # Any title names one column, and any 1,5 may be one number.
    split = [r for r in readings if r.block.syntax is not ONE_COLUMN or dialect.decimal == ","]
    sound = [reading for reading in sound if reading in split]
    if not sound:
        return max(split or readings, key=lambda reading: reading.numbers)
    named = [r for r in sound if is_named(r) and r.numbers >= sound[0].numbers]
    return (named or sound)[0]


def _candidates(lines: Lines, syntax: Syntax, dialect: Dialect) -> Iterator[Candidate]:
    most_named = 0

    def is_header(line: int, shape: str, latest: Block) -> bool:
        nonlocal most_named
        if not (names := heads(lines[line], shape, syntax)):
            return False
        is_new_width = not any(len(shape) == len(old) for old in latest.shapes)
        if syntax.shape(lines[line]) != COMMENT and len(shape) > 1:
            return True
        # Neither a comment nor a word in a single column ends a table, unless it says more.
        if (count := dialect.wanted.count(names)) < min(len(shape), 2):
            return is_new_width
        earlier = range(max(latest.first - 4, 1), latest.first)
        for old in (heads(lines[n], shape, syntax) for n in earlier):
            most_named = max(most_named, dialect.wanted.count(old))
        return is_new_width or count > most_named

    for block in find_blocks(lines, syntax, is_header):
        texts = (lines[n] for n in range(block.first, min(block.last, block.first + 200) + 1))
        rows = (
            t for t in texts if has_values(s := syntax.shape(t)) and not clashes(s, block.kinds)
        )
        count = 2 if len(block.kinds) > 1000 else min(_SAMPLE, block.rows)
        sample = list(itertools.islice(rows, count)) or [lines[block.first]]
        is_clean = syntax is SHEET or not any(_is_compound(text, syntax) for text in sample)
        header = None
        if dialect.header is not False:
            # The key `lines` may name the rows alone.
            for among in dict.fromkeys([lines, lines.unselected]):
                header = header or find_header(among, block, dialect, sample, is_clean)
        is_pairs = sum(map(block.kinds.count, VALUES)) == 1 and is_labelled(block.kinds)
        is_settings = is_pairs or any(cell.endswith(("=", ":")) for cell in syntax.split(sample[0]))
        yield Candidate(block, header, is_clean, is_settings)


def _is_compound(text: str, syntax: Syntax) -> bool:
    return any(
        _COMPOUND.search(cells.unremarked(cell))
        if cells.kind(cell) == WORD
        else syntax is COMMAS and cells.is_number(cell) and " " in cell
        for cell in syntax.split(text)
    )
