"""Tables in text files."""

import re
from collections.abc import Iterator
from pathlib import Path

from jswarm.cli.data.assembly import assemble
from jswarm.cli.data.cells import NEWLINE
from jswarm.cli.data.layout import choose
from jswarm.cli.data.lines import PAGE, Lines
from jswarm.cli.data.source import LARGEST_TABLE, TOO_LARGE, Dialect
from jswarm.cli.data.syntax import syntaxes
from jswarm.cli.data.table import DataTable
from jswarm.core import checks
from jswarm.formats.text import decoded, is_garbled, normalized

_EXCEL_HINT = re.compile(r'\ufeff?"?sep=(.)"?(?=[\r\n])', re.IGNORECASE)
_LINE_END = re.compile(r"\r\n?|\n")
_QUOTED = re.compile(r'(?<![^\r\n,;\t|\ufeff]) ?"(?:[^"]++|"")*+"(?= *(?:[\r\n,;\t|]|$))')
_JOINED = re.compile(f"^[^\n{NEWLINE}]*+{NEWLINE}.*", re.MULTILINE)


def read_delimited(path: Path, dialect: Dialect) -> DataTable:
    if path.stat().st_size > LARGEST_TABLE:
        raise ValueError(f"{path} is too large: {TOO_LARGE}")
    lines, hinted = _lines(path)
    lines, separator = lines.select(dialect.lines), dialect.separator or hinted
    found = choose(lines, syntaxes(lines, separator, dialect.decimal), dialect)
    if found is None:
        among = f" in the chosen ones of its {lines.last:,} lines" * bool(dialect.lines)
        raise ValueError(f"{path} has no rows of numbers{among}; if it has, set separator or lines")
    return assemble(str(path), lines, *found, dialect)


def _lines(path: Path) -> tuple[Lines, str | None]:
    """With the separator that a first line gives for Excel."""
    text = _text(path)
    if hint := _EXCEL_HINT.match(text):
        separator, text = hint[1], text[hint.end() :]
    return Lines(_pages(text)), separator if hint else None


def _text(path: Path) -> str:
    data = path.read_bytes()
    try:
        text = decoded(data)
    except ValueError:
        text = "\0"
    if "\0" in text:
        raise ValueError(f"{path} is not a CSV, TSV, .xlsx, .npy or .npz file; save it as one")
    if is_garbled(text):
        checks.warn(f"{path} is not UTF-8, so its names are read as Windows-1252")
        text = data.decode("cp1252", "replace")
    return text


def _pages(text: str) -> Iterator[str]:
    """A row whose quoted cell has several lines is put on the first, and the others left empty."""
    matches = _QUOTED.finditer(text) if '"' in text else iter(())
    broken = (match for match in matches if _LINE_END.search(match[0]))
    quoted, start = next(broken, None), 0
    while start < len(text):
        parts, end = [], _LINE_END.search(text, start + PAGE)
        while quoted and (not end or quoted.start() < end.end()):
            parts += [text[start : quoted.start()], _LINE_END.sub(NEWLINE, quoted[0])]
            start, quoted = quoted.end(), next(broken, None)
            if end and end.start() < start:
                end = _LINE_END.search(text, start)
        page = normalized("".join([*parts, text[start : end.start() if end else None]]))
        yield (
            _JOINED.sub(lambda row: row[0] + "\n" * row[0].count(NEWLINE), page) if parts else page
        )
        start = end.end() if end else len(text)
