"""The ways in which a line may divide into cells."""

import csv
import dataclasses
import functools
import re

from jswarm.cli.data import cells, dates
from jswarm.cli.data.lines import Lines

COMMENT = "#"  # the shape of a comment
MARK = re.compile(r" *(?:#+|%+|!+|//+)")
# With no space after it, a mark may also begin a label, as in #12, or a missing value.
# Before a number, % may be a unit.
_COMMENT = re.compile(rf"(?!%\s+[-+]?\d){MARK.pattern}(?:\s|$|[-=*~_]{{3}})| *```")
_REMARK = re.compile(rf"(?:^|(?<=[\d ])){cells.REMARK}")
_SPACED_REMARK = re.compile(r"(?:#+|//)(?:\s|$|[^\W\d]+(?!\S))|[%!;] *[^\W\d]")
_CLEAR_REMARK = re.compile(r"\d +(?:#|//) ")
_QUOTED = r'"(?:[^"]|"")*+"(?!\S)'
_END = "\0"
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclasses.dataclass(frozen=True, eq=False)
class Syntax:
    """Cells have a separator between them, or else spaces, and are then found by a pattern.

    Attributes:
        sign: What a file that is written so must hold.
    """

    separator: str
    sign: re.Pattern[bytes]
    cell: re.Pattern[str] | None = None

    def split(self, line: str) -> list[str]:
        if self.cell:
            if self is SPACES and not re.search('["#%!/;]', line):
                return line.split()
            return [unquoted(match[0]) for match in self.matches(line)]
        quoted = self._quoted(line) if '"' in line and self is not SHEET else None
        row = [cell.strip() for cell in quoted or line.split(self.separator)]
        if ("# " in line or "// " in line) and self is not SHEET:
            for column, cell in enumerate(row[1:], 1):
                if _CLEAR_REMARK.search(cell) and cells.kind(cell) != cells.WORD:
                    return row[: column + 1]
        return row

    def matches(self, line: str) -> list[re.Match[str]]:
        """Cells between spaces, with their places, up to a comment."""
        found: list[re.Match[str]] = []
        for match in self.cell.finditer(line) if self.cell else ():
            if found and _SPACED_REMARK.match(line, match.start()):
                break
            found.append(match)
        return found

    def shape(self, line: str) -> str:
        """The kind of each cell."""
        return _remembered_shape(self, line) if len(line) < 200 else self._shape(line)

    def _shape(self, line: str) -> str:
        if not line.strip(" "):
            return ""
        row = self.split(line)
        shape = "".join(map(cells.kind, row))
        if _COMMENT.match(line):
            # A label such as "% salt" has values in cells of their own after it.
            may_be_label = self is SHEET or not (self.cell or line.lstrip().startswith("#"))
            return shape if may_be_label and cells.NUMBER in shape[1:] else COMMENT
        # A comment may hold the separator.
        if not self.cell and shape.endswith(cells.WORD) and _REMARK.search(line):
            last_value = len(shape.rstrip(cells.WORD)) - 1
            if last_value >= 0 and is_remarked(row[last_value]):
                return shape[: last_value + 1]
        return shape

    def has_open_quote(self, line: str) -> bool:
        if '"' not in line or self is SHEET:
            return False
        if self.cell:
            return any(m[0][0] == '"' and m[0].count('"') == 1 for m in self.matches(line))
        return self._quoted(line) is None

    def _quoted(self, line: str) -> list[str] | None:
        # Only an unclosed quote draws the second line into a cell.
        reader = csv.reader([line, _END], delimiter=self.separator, skipinitialspace=True)
        try:
            row = next(reader)
        except csv.Error:
            return None
        return None if row[-1].endswith(_END) else row


_remembered_shape = functools.lru_cache(1024)(Syntax._shape)


@functools.cache
def separated_by(separator: str) -> Syntax:
    return Syntax(separator, re.compile(re.escape(separator.encode())))


def _spaced(sign: bytes, cell: str) -> Syntax:
    return Syntax(" ", re.compile(sign), re.compile(f"{_QUOTED}|{cell}", re.IGNORECASE))


SHEET = separated_by("\x01")
ONE_COLUMN = Syntax("\x04", re.compile(b""))
COMMAS = separated_by(",")
SPACES = _spaced(rb"[ \t]", r"\S+")
# A date with its time is one cell; or a label may hold single spaces.
_TIMESTAMPS = _spaced(rb":\d\d", rf"(?:{dates.DATE} +)?{dates.CLOCK}(?!\S)|\S+")
WIDE_SPACES = _spaced(rb"  ", r"\S+(?: \S+)*+")
_SPACED = (SPACES, _TIMESTAMPS, WIDE_SPACES)


def syntaxes(lines: Lines, separator: str | None, decimal: str | None) -> list[Syntax]:
    """Those to try, likeliest first. Commas and spaces also occur in numbers, so they come late."""
    if separator:
        tried = [*(_SPACED if separator == " " else [separated_by(separator)]), ONE_COLUMN]
    else:
        tried = [*map(separated_by, "\t;|"), *_SPACED, ONE_COLUMN]
        tried.insert(len(tried) if decimal == "," else 3, COMMAS)
    return [syntax for syntax in tried if lines.holds(syntax.sign)]


def read_separator(value: object) -> str:
    """The value of the key `separator`."""
    separator = _NAMES.get(value.lower(), value) if isinstance(value, str) else ""
    if len(separator) != 1 or separator.isalnum() or separator in '"\r\n\0':
        raise ValueError(
            f'separator = {value!r} must be one character, such as ";", or "tab" or "space"'
        )
    return separator


def is_remarked(cell: str) -> bool:
    """Whether a comment begins in the cell."""
    return bool(_REMARK.search(cell)) and not cells.is_missing(cell)


def unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if is_quoted else cell
