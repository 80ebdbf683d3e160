"""Which of a file's blocks is the table: the one with the wanted columns, or else the largest."""

import functools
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
from jswarm.cli.data.source import Dialect, Wanted
from jswarm.cli.data.syntax import COMMAS, COMMENT, ONE_COLUMN, SHEET, Syntax

_SAMPLE = 20  # lines
_MOST_TRIED, _MOST_KEPT = 500, 8  # blocks for each syntax
# Numbers that a cell holds along with a separator show that its line was split at the wrong one.
_COMPOUND = re.compile(r"\d[,;|\t]|[,;|\t] *[-+.]?\d|\d +[-+.]?\d|^\d+ .* [-+]?\d+$")
# A comment with one of these parts the rows of one table, as in "second run".
_SERIES = re.compile(r"\b(run|scan|set|part|block|series|data|new|next|second)\b", re.IGNORECASE)


class Candidate(NamedTuple):
    """A block with its header.

    Attributes:
        is_clean: Whether its cells show no sign of another separator.
        is_settings: Whether its rows are like "Gain = 3", or have words where numbers are wanted.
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
            and candidate.block.first <= best.block.last
            and best.block.first <= candidate.block.last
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
    is_header = functools.partial(_ends_table, lines, dialect.wanted)
    for block in _promising(find_blocks(lines, syntax, dialect.wanted, is_header), lines, dialect):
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
                header = header or find_header(among, block, dialect.wanted, sample)
        is_pairs = sum(map(block.kinds.count, VALUES)) == 1 and is_labelled(block.kinds)
        is_assigned = any(cell.endswith(("=", ":")) for cell in syntax.split(sample[0]))
        is_settings = is_pairs or is_assigned or dialect.wanted.has_words(block.kinds)
        yield Candidate(block, header, is_clean, is_settings)


def _promising(blocks: Iterator[Block], lines: Lines, dialect: Dialect) -> Iterator[Block]:
    """Finding a header is slow, so among very many blocks only some are worth it."""
    most_rows = 0
    for count, block in enumerate(blocks):
        above = (lines[line] for line in range(max(block.first - 4, 1), block.first + 1))
        if count < _MOST_TRIED or block.rows > most_rows or dialect.wanted.is_in(" ".join(above)):
            yield block
        most_rows = max(most_rows, block.rows)


def _ends_table(lines: Lines, wanted: Wanted, line: int, shape: str, block: Block) -> bool:
    """Whether a line without values begins a new table, if a row of this shape comes next."""
    syntax, is_apart = block.syntax, not lines.unselected[line - 1].strip() if line > 1 else True
    names = heads(lines[line], shape, syntax)
    if syntax.shape(lines[line]) != COMMENT and (is_apart or len(shape) > 1):
        return is_apart or bool(names)
    # Neither a comment nor a word in a single column ends a table, unless it says more.
    if not names or (len(shape) > 1 and not block.goes_on_with(shape)):
        return bool(names)
    above = range(max(block.first - 4, 1), block.first)
    earlier = [old for old in (heads(lines[n], shape, syntax) for n in above) if old]
    if names in earlier:
        return False
    if (count := wanted.count(names)) >= min(len(shape), 2):
        return count > max(map(wanted.count, earlier), default=0)
    return is_apart and bool(earlier) and len(shape) > 1 and not _SERIES.search(lines[line])


def _is_compound(text: str, syntax: Syntax) -> bool:
    return any(
        _COMPOUND.search(cells.unremarked(cell))
        if cells.kind(cell) == WORD
        else syntax is COMMAS and cells.is_number(cell) and " " in cell
        for cell in syntax.split(text)
    )
