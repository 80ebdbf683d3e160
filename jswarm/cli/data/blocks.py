"""Blocks: runs of rows that agree in their separator, their width and their kinds of cell."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

from jswarm.cli.data.cells import MISSING, VALUES, WORD
from jswarm.cli.data.lines import Lines
from jswarm.cli.data.source import Wanted
from jswarm.cli.data.syntax import COMMENT, ONE_COLUMN, SHEET, Syntax

_MOST_SHAPES = 50  # of a block, from which its columns are told
_MOST_OPEN = 4  # blocks that may go on after lines of another form


@dataclasses.dataclass
class Block:
    """Other lines may lie between its rows.

    Attributes:
        limit: The last line before the next table's header.
        shapes: How many rows have each of its first shapes.
    """

    syntax: Syntax
    first: int
    last: int
    limit: int
    rows: int = 0
    shapes: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    _latest: str = ""
    _strays: int = 0  # lines since the last row, less the rows that may yet prove to be its own

    @functools.cached_property
    def kinds(self) -> str:
        """The commonest kind of cell in each column."""
        if len(self.shapes) == 1:
            return next(iter(self.shapes))
        weights = list(self.shapes.values())

        @functools.lru_cache(256)
        def commonest(column: tuple[str, ...]) -> str:
            counts = dict.fromkeys(MISSING + VALUES + WORD, 0)
            for kind, weight in zip(column, weights, strict=True):
                counts[kind] += weight * (kind != MISSING)
            return max(counts, key=counts.__getitem__)

        return "".join(map(commonest, itertools.zip_longest(*self.shapes, fillvalue=MISSING)))

    @functools.cached_property
    def width(self) -> int:
        """The cells that most rows have, up to the last that is filled."""
        widths: collections.Counter[int] = collections.Counter()
        for shape, count in self.shapes.items():
            widths[len(shape if self.syntax.cell else shape.rstrip(MISSING))] += count
        return max(widths, key=lambda width: (widths[width], -width))

    def add(self, shape: str, last: int, count: int) -> None:
        # A labelled line among the settings below a table may agree with it by chance.
        self._strays = max(self._strays - count, -1) if is_labelled(shape) else -1
        if self._strays < 0 or not self.rows:
            self.last, self.rows, self._latest = last, self.rows + count, shape
            self._strays = -1
            if shape in self.shapes or len(self.shapes) < _MOST_SHAPES:
                self.shapes[shape] += count

    def pass_over(self, count: int) -> None:
        self._strays = max(self._strays, 0) + count

    def goes_on_with(self, shape: str) -> bool:
        """Whether a row of this shape would follow its rows directly, and be as wide as one."""
        is_preamble = self.rows <= 3 and is_labelled(self._latest) and not is_labelled(shape)
        return self._strays < 0 and not is_preamble and len(shape) in map(len, self.shapes)

    def takes(self, shape: str, wanted: Wanted) -> bool:
        if wanted.has_words(shape) != wanted.has_words(self._latest):
            return False
        narrow, wide = sorted((len(shape), len(self._latest)))
        is_as_wide = 2 * narrow > wide or self.syntax is SHEET
        return is_as_wide and _agree(shape, self._latest)


def has_values(shape: str) -> bool:
    return any(kind in shape for kind in VALUES)


def is_labelled(shape: str) -> bool:
    return shape.lstrip(MISSING).startswith(WORD)


def clashes(shape: str, kinds: str) -> int:
    """The columns of values in which a row has something else."""
    pairs = zip(shape, kinds, strict=False)
    return sum(kind in VALUES and own not in (kind, MISSING) for own, kind in pairs)


@functools.lru_cache(256)
def _agree(shape: str, other: str) -> bool:
    """Most columns of values must match. Labels and notes may be numbers in some rows only."""
    pairs = [pair for pair in zip(shape, other, strict=False) if MISSING not in pair]
    unlike = sum(own != kind for own, kind in pairs)
    return not unlike or unlike < sum(own == kind != WORD for own, kind in pairs)


def find_blocks(
    lines: Lines, syntax: Syntax, wanted: Wanted, is_header: Callable[[int, str, Block], bool]
) -> Iterator[Block]:
    """`is_header` says whether a line heads rows of a shape, and so ends the latest block."""
    current: list[Block] = []
    above: collections.deque[int] = collections.deque(maxlen=4)
    for shape, first, last in _runs(lines, syntax):
        count = last - first + 1
        if not has_values(shape) or (len(shape) == 1 and syntax not in (ONE_COLUMN, SHEET)):
            if shape.strip(MISSING):
                above.extend(range(first, last + 1)[-4:])
                for block in current if shape != COMMENT else ():
                    block.pass_over(count)
            continue
        taker = next((block for block in current if block.takes(shape, wanted)), None)
        headers = [n for n in above if current and is_header(n, shape, taker or current[0])]
        above.clear()
        if headers:
            for block in current:
                block.limit = headers[0] - 1
            yield from current
            current, taker = [], None
        taker = taker or Block(syntax, first, last, lines.last)
        taker.add(shape, last, count)
        others = [block for block in current if block is not taker]
        for block in others:
            block.pass_over(count)
        # The largest come first, so that a stray line does not draw rows away from its table.
        current = sorted([taker, *others], key=lambda block: -block.rows) if others else [taker]
        if len(current) > _MOST_OPEN:
            yield current.pop(-2 if current[-1] is taker else -1)
    yield from current


def _runs(lines: Lines, syntax: Syntax) -> Iterator[tuple[str, int, int]]:
    """Each run of lines of one shape, with its first line and its last."""
    for numbers, _, masks in lines.pages(1, lines.last):
        shapes = {mask: syntax.shape(mask) for mask in set(masks)}
        line = numbers.start
        for shape, run in itertools.groupby(map(shapes.__getitem__, masks)):
            count = len(list(run))
            yield shape, line, line + count - 1
            line += count
