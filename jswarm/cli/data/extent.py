"""Where a table's rows begin and end: not at its units, nor at its totals or the notes below it."""

import itertools
import re
from collections.abc import Collection

from jswarm.cli.data import cells
from jswarm.cli.data.blocks import Block, has_values, is_labelled
from jswarm.cli.data.cells import MISSING, VALUES, WORD
from jswarm.cli.data.lines import Lines
from jswarm.cli.data.source import Wanted, folded
from jswarm.cli.data.syntax import COMMENT, SHEET

_SUMMARY = re.compile(
    r"(grand|sub)?totals?|sum|summe|gesamt|mean|average|ave?g|mittelwert|moyenne|promedio|median"
    r"|sd|sem|rsd|std|(st|std|standard)(dev|deviation|err|error|abw|abweichung)|variance"
)
# These name cases as often as statistics, so they count only beside the others.
_EXTREME = re.compile(r"min(imum)?|max(imum)?|range|count|n|se|cv|var|\d\d")
_MOST_SUMMARIES, _SEARCHED = 20, 200


class Extent:
    """Tells rows from other lines, by the columns in which values are `needed`.

    Attributes:
        keeps_empty: Whether a row with no values counts, as it does in a sweep.
    """

    def __init__(
        self, lines: Lines, block: Block, needed: Collection[int], keeps_empty: bool
    ) -> None:
        self.lines, self.block, self.needed, self.keeps_empty = lines, block, needed, keeps_empty
        self._widths = set(map(len, block.shapes))
        self._is_sheet = block.syntax is SHEET

    def shape(self, line: int) -> str:
        return self.block.syntax.shape(self.lines[line])

    def census(self, shape: str) -> tuple[int, int]:
        """How many of the needed cells hold values, and how many words."""
        held = [kind for column, kind in enumerate(shape) if column in self.needed]
        return sum(map(held.count, VALUES)), held.count(WORD)

    def is_as_wide(self, shape: str) -> bool:
        return len(shape) in self._widths

    def first(self, header: int | None) -> int:
        """Below a header, a faulty row is still a row, so that its fault is told."""
        if header is None:
            # Labels that are numbers in some rows only may have kept the first ones apart.
            top = self.block.first
            while top > 1 and self.is_as_wide(self.shape(top - 1)) and self._is_row(top - 1):
                top -= 1
            lines = range(top, self.block.last)
            return next((n for n in lines if self._is_row(n)), self.block.last)
        for line in range(header + 1, self.block.last):
            shape, row = self.shape(line), self.block.syntax.split(self.lines[line])
            values, words = self.census(shape)
            # Of words, units have no digits. A dash stands for no unit.
            is_faulty = any(map(str.isdigit, self.label(line)))
            if values and (not self._is_setting(shape) or is_faulty):
                return line
            is_gap = not words and "-" not in row and self._is_empty_row(line, shape)
            if is_gap or (has_values(shape) and not words) or self.is_bare(shape):
                return line
        return self.block.last

    def last(self, first: int) -> int:
        last = self.block.last
        while last > first and not self._is_row(last):
            last -= 1
        for line in range(last + 1, self.block.limit + 1):
            if self._is_row(line) and (line == last + 1 or self._is_like_rows(line)):
                last = line
            elif self.shape(line).strip(MISSING + COMMENT):
                break
        is_chosen = any(end == last for _, end in self.lines.ranges)
        return last if is_chosen else self._above_summaries(first, last)

    def label(self, line: int) -> str:
        """The row's first cell that is filled, if that is a word."""
        shape = self.shape(line)
        if not is_labelled(shape):
            return ""
        return self.block.syntax.split(self.lines[line])[self._start(shape)]

    def _is_row(self, line: int) -> bool:
        shape = self.shape(line)
        values, words = self.census(shape)
        if self._is_setting(shape) or (words and not self.is_as_wide(shape)):
            return False
        if is_labelled(shape) and has_values(self.block.kinds[self._start(shape) :][:1]):
            return values > 0 and not words and (self.is_as_wide(shape) or self._is_sheet)
        if is_labelled(shape) and len(shape) <= max(self.needed) and not self._is_sheet:
            # An aligned row that is as long as the first has a blank among its cells.
            text, full = self.lines[line], self.lines[self.block.first]
            is_aligned = self.block.syntax.cell and "  " in text and len(text) + 2 >= len(full)
            return bool(is_aligned and values)
        return bool(values) or (
            not words and (has_values(shape) or self._is_empty_row(line, shape))
        )

    def _is_like_rows(self, line: int) -> bool:
        return self.is_as_wide(shape := self.shape(line)) or self.block.takes(shape, Wanted())

    def _is_setting(self, shape: str) -> bool:
        """Whether the line begins with a word where a value belongs."""
        return is_labelled(shape) and self._start(shape) in self.needed

    def _is_empty_row(self, line: int, shape: str) -> bool:
        """Whether a line with no values is a row that lacks them, and no note or spacer."""
        if shape in ("", COMMENT) or not (self.is_as_wide(shape) or self._is_sheet):
            return False
        filled = list(filter(None, self.block.syntax.split(self.lines[line])))
        if len(filled) == 1 and is_labelled(shape):
            return self.keeps_empty and " " not in filled[0] and is_labelled(self.block.kinds)
        return bool(filled) or self.lines[line].strip() == '""'

    def is_bare(self, shape: str) -> bool:
        """Whether the line is a row of empty cells that counts."""
        return self.keeps_empty and not shape.strip(MISSING) and self.is_as_wide(shape)

    def _above_summaries(self, first: int, last: int) -> int:
        """The last row above those with labels such as Mean, which no other row has."""
        tail = (n for n in range(last, first, -1) if self.shape(n).strip(MISSING + COMMENT))
        labels: list[str] = []
        top, known = None, 0
        for line in itertools.islice(tail, _MOST_SUMMARIES):
            if not (label := self._first_word(line)) or label in labels:
                break
            labels.append(label)
            known += bool(_SUMMARY.fullmatch(label) or _EXTREME.fullmatch(label))
            if 2 * known <= len(labels) - 2:
                break
            shape, is_strong = self.shape(line), any(map(_SUMMARY.fullmatch, labels))
            # A label where the rows have numbers needs less evidence, and a later column more.
            is_alien = has_values(self.block.kinds[shape.index(WORD) :][:1])
            if (
                (_SUMMARY.fullmatch(label) or _EXTREME.fullmatch(label))
                and 2 * known > len(labels)
                and (is_alien or (is_strong and (is_labelled(shape) or known > 1)))
            ):
                top = line, set(labels)
        if top is None:
            return last
        above = range(first, top[0])
        others = map(self._first_word, (*above[:_SEARCHED], *above[-_SEARCHED:]))
        return above[-1] if top[1].isdisjoint(others) else last

    def _first_word(self, line: int) -> str:
        column = self.shape(line).find(WORD)
        return _key(self.block.syntax.split(self.lines[line])[column]) if column >= 0 else ""

    @staticmethod
    def _start(shape: str) -> int:
        return len(shape) - len(shape.lstrip(MISSING))


def is_summary(label: str) -> bool:
    return len(label) < 25 and bool(_SUMMARY.fullmatch(key := _key(label)) or key in ("min", "max"))


def _key(label: str) -> str:
    return re.sub(r"\(.{0,20}\)|[\W_]", "", folded(cells.as_text(label)))
