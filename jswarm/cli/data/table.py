"""A table's columns as numbers, times or labels."""

import contextlib
import functools
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from jswarm.cli.data import cells
from jswarm.cli.data.columns import Columns
from jswarm.cli.data.elapsed import elapsed
from jswarm.cli.data.lines import span
from jswarm.cli.data.source import Dialect, Labels, Source, coded, stacked
from jswarm.core import checks

_LARGEST_COUNT = 2**15
_SAMPLE = 200  # rows
_PLAIN = {mark: re.compile(rf"[-+\deE\n{mark}]*", re.ASCII) for mark in cells.MARKS}
_DAY_AND_MONTH = re.compile(r"(0?[1-9]|[12]\d|3[01])\.(0[1-9]|1[0-2])\.?")
_BY_DECIMAL = 'set decimal = "." or decimal = ","'


class DataTable(Source):
    """`needed` are the columns that the command wants as numbers."""

    def __init__(
        self,
        name: str,
        names: Sequence[str],
        held: Columns,
        dialect: Dialect,
        separator: str,
        needed: Collection[int],
    ) -> None:
        lines = span(held.line(0), held.line(len(held) - 1))
        super().__init__(name, names, "column", f"{lines} of {name}")
        self._columns, self._dialect, self._needed = held, dialect, needed
        # Semicolons come from where 1.234 may well mean 1234.
        self._comma_is_likely = separator == ";"
        self._has_doubted = False

    def values(self, index: int) -> np.ndarray:
        (values,) = self.several([index])
        return values

    def several(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        return self._telling_of_gaps((index, self._numbers(index)) for index in indices)

    def labels(self, index: int) -> Labels:
        labels = coded(map(functools.lru_cache(1024)(cells.as_text), self._columns.cells(index)))
        if "" in labels.distinct:
            row = int(np.argmax(labels.codes == labels.distinct.index("")))
            raise ValueError(
                f"{self._place(index, row)} is empty; fill it in, or set lines to leave the row out"
            )
        return labels

    def is_numeric(self, index: int) -> bool:
        kinds = map(cells.kind, self._columns.cells(index))
        return index < self._columns.width and cells.NUMBER in kinds

    def is_time(self, index: int) -> bool:
        kinds = map(cells.kind, self._columns.cells(index))
        return next((kind for kind in kinds if kind != cells.MISSING), "") == cells.DATE

    def elapsed(self, index: int, groups: np.ndarray | None = None) -> tuple[np.ndarray, str]:
        column = functools.partial(self._columns.cells, index)
        place = functools.partial(self._place, index)
        seconds, row = elapsed(column, len(self._columns), self._dialect.date_order, groups, place)
        (seconds,) = self._telling_of_gaps([(index, seconds)])
        return seconds, cells.unremarked(next(itertools.islice(column(), row, None)))

    def whole(self) -> np.ndarray:
        """A row for each of the file's. Under a header, columns with no name are left out."""
        used = [i for i, name in enumerate(self.names) if name]
        used = used or [i for i in range(len(self.names)) if any(self._columns.cells(i))]
        if len(used) == 1:
            return self.values(used[0])
        return stacked(self.several(used), len(used), axis=1)

    def _numbers(self, index: int) -> np.ndarray:
        mark = self._dialect.decimal or self._mark_of(index)
        values, is_whole = np.empty(len(self._columns)), True
        for rows, text in self._columns.chunks(index):
            numbers = self._parsed(index, rows, text, mark)
            is_whole = is_whole and set(map(type, numbers)) == {int}
            values[rows] = numbers
        if np.isnan(values).all():
            raise ValueError(f"{self.name}: {self._quoted(index)} holds no numbers")
        # A table does not say which numbers are integers. Small ones may count or index, and huge
        # ones need every digit. The rest are measurements.
        largest = max(values.max(), -values.min())
        if not is_whole or _LARGEST_COUNT < largest < 2**53 or largest >= 2**63:
            return values
        whole = values.view(np.int64)
        for rows, text in self._columns.chunks(index):
            is_exact = largest < 2**53
            whole[rows] = values[rows].copy() if is_exact else self._parsed(index, rows, text, mark)
        return whole

    def _parsed(self, index: int, rows: slice, text: str, mark: str) -> list:
        if _PLAIN[mark].fullmatch(text):
            for kind in (int, float) if len(max(text.split("\n"), key=len)) < 21 else (float,):
                with contextlib.suppress(ValueError):
                    return list(map(kind, text.replace(",", ".").split("\n")))
        held = text.split("\n")
        parsed = {cell: cells.number(cell, mark) for cell in set(held)}
        numbers = list(map(parsed.__getitem__, held))
        if None in numbers:
            row = numbers.index(None)
            remedy = {
                cells.NUMBER: f" with the decimal mark {mark!r}; set decimal, or",
                cells.DATE: ", and only a fit's x may be dates or times;",
            }.get(cells.kind(held[row]), ";")
            raise ValueError(
                f"{self._place(index, rows.start + row)} is {cells.as_text(held[row])[:80]!r}, not "
                f"a number{remedy} set lines to leave the row out"
            )
        return numbers

    def _mark_of(self, index: int) -> str:
        """The decimal mark that the column shows, or else the one that the table does."""
        if not any("." in text or "," in text for _, text in self._columns.chunks(index)):
            return "."
        if own := cells.evident_mark(self._columns.cells(index)):
            return own
        for row, cell in enumerate(self._columns.cells(index)):
            if len({cells.number(cell, mark) for mark in cells.MARKS}) == 2:
                return self._mark_for(index, row, cell)
        return "."

    def _mark_for(self, index: int, row: int, cell: str) -> str:
        """For a column whose only marks are like that of 1,234."""
        seen = "," if "," in cell else "."
        doubt = (
            f"{self._place(index, row)} is {cell!r}, whose mark may stand before decimals or "
            f"thousands; {_BY_DECIMAL}"
        )
        wanted, others = self._evidence
        if self._comma_is_likely and seen == ",":
            others = others & {","}
        if len(shown := wanted or others) == 1:
            (mark,) = shown
            # An unused column is weak grounds for numbers a thousand times as large.
            is_sure = bool(wanted) or mark == seen
        elif shown or seen == ",":
            marked = (seen in c or cells.is_missing(c) for c in self._columns.cells(index))
            if shown or not (self._comma_is_likely and all(marked)):
                raise ValueError(doubt)
            mark, is_sure = ",", False
        else:
            mark, is_sure = ".", not self._comma_is_likely
        if not is_sure and not self._has_doubted:
            self._has_doubted = True
            meaning = "point" if mark == "." else "comma"
            read = f"a decimal {meaning}" if mark == seen else "a mark between thousands"
            checks.warn(f"{doubt}. It is read as {read}")
        return mark

    @functools.cached_property
    def _evidence(self) -> tuple[set[str], set[str]]:
        """The decimal marks that the needed columns show, and those that the others do."""
        wanted: set[str] = set()
        others: set[str] = set()
        for index in range(len(self.names)):
            sample = list(itertools.islice(self._columns.cells(index), _SAMPLE))
            filled = list(filter(None, sample))
            is_date = all(map(_DAY_AND_MONTH.fullmatch, filled)) and (
                index not in self._needed or any(cell[0] == "0" for cell in filled)
            )
            if not is_date and (mark := cells.evident_mark(filled)):
                (wanted if index in self._needed else others).add(mark)
        return wanted, others

    def _telling_of_gaps(self, found: Iterable[tuple[int, np.ndarray]]) -> Iterator[np.ndarray]:
        """The values; and after the last, one warning for each kind of gap in them."""
        told: dict[str, str] = {}
        faulty: dict[str, list[int]] = {"has no value": [], "is infinite": []}
        for index, values in found:
            for (fault, indices), test in zip(faulty.items(), (np.isnan, np.isinf), strict=True):
                if len(indices) < 5 and index not in indices and (rows := test(values)).any():
                    indices.append(index)
                    line = self._columns.line(int(rows.argmax()))
                    where = f"in {rows.sum():,} of {len(rows):,} rows, first in line {line}"
                    told.setdefault(fault, f"{self.name}: {self._quoted(index)} {fault} {where}")
            yield values
        for fault, first in told.items():
            more = ", ".join(map(self.title, faulty[fault][1:4]))
            checks.warn(
                first + f"; likewise {more}" * bool(more) + " and others" * (len(faulty[fault]) > 4)
            )

    def _quoted(self, index: int) -> str:
        return f"column {self.names[index]!r}" if self.names[index] else self.title(index)

    def _place(self, index: int, row: int) -> str:
        return f"{self.name}, line {self._columns.line(row)}, {self._quoted(index)}"
