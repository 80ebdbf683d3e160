"""The chosen block as a table, with a message for whatever is left out or in doubt."""

from collections.abc import Sequence

from jswarm.cli.data import cells
from jswarm.cli.data.cells import MISSING, VALUES
from jswarm.cli.data.columns import Columns
from jswarm.cli.data.extent import Extent
from jswarm.cli.data.header import Header, unmatched
from jswarm.cli.data.layout import Candidate
from jswarm.cli.data.lines import Lines, span
from jswarm.cli.data.rows import Rows
from jswarm.cli.data.source import Dialect
from jswarm.cli.data.syntax import COMMENT, MARK, SHEET
from jswarm.cli.data.table import DataTable
from jswarm.core import checks

_BY_NAMES = 'set header = ["name", ...] to name every column'


def assemble(
    name: str, lines: Lines, chosen: Candidate, rivals: Sequence[Candidate], dialect: Dialect
) -> DataTable:
    block, header = chosen.block, _header(name, lines, chosen, dialect)
    names = [cells.as_text(cell) for cell in header.names] if header else []
    numeric = [i for i, kind in enumerate(block.kinds) if kind in VALUES]
    needed = dialect.wanted.needs_values(names, numeric)
    extent = Extent(lines, block, needed or {0}, dialect.keeps_empty)
    first = extent.first(header.line if header else None)
    last = extent.last(first)
    rows = Rows(name, extent, header, first, last)
    held = Columns(rows)
    if not len(held) or (header and header.line >= first):
        raise ValueError(f"{name} has no rows of numbers")

    rivals = [rival for rival in rivals if not first <= rival.block.first <= last]
    _tell_of_rivals(name, chosen, last, rivals)
    if header and header.doubt:
        checks.warn(f"{name}, line {header.line} is the header, but {header.doubt}; {_BY_NAMES}")
    if header:
        _warn_of_margin(name, extent, header.line + 1, first - 1)
    elif not rivals and dialect.header is None and (above := _filled(extent, 1, first - 1)):
        checks.warn(
            f"{name} has no header, and its data are read from line {first} on, without "
            f"{span(*above)}; set header or lines to choose"
        )
    rows.warn(len(held))
    if last < block.limit and extent.is_bare(extent.shape(last + 1)):
        checks.warn(
            f"{name}, line {last + 1} has only empty cells, and is left out; write NaN in them if "
            "it is a row, or set lines"
        )
    if not any(rival.first > last for rival in rivals):
        _warn_of_margin(name, extent, last + 1, lines.last)
    names += [""] * (held.width - len(names))
    return DataTable(name, names, held, dialect, block.syntax.separator, needed)


def _header(name: str, lines: Lines, chosen: Candidate, dialect: Dialect) -> Header | None:
    block, header = chosen.block, chosen.header
    if isinstance(dialect.header, Sequence):
        if not block.width <= len(dialect.header) <= len(block.kinds):
            raise ValueError(
                f"header has {len(dialect.header)} names, but {name} has {block.width} columns in "
                f"{span(block.first, block.last)}; name each, or set separator or lines"
            )
        return Header(header.line if header else block.first - 1, dialect.header)
    if dialect.header is False:
        return None
    if not chosen.matches and (found := unmatched(lines, block, dialect.wanted)):
        line, count = found
        if count != block.width and (not header or dialect.wanted.required):
            raise ValueError(
                f"{name}, line {line} has {count} names, but line {block.first} has "
                f"{block.width} cells; {_BY_NAMES}, or set separator, decimal or lines"
            )
    if header:
        return header
    row = block.syntax.split(lines[block.first])
    if dialect.header:
        return Header(block.first, row)
    first = [cells.as_text(cell) for cell in row if cell]
    if len(first) > 1 and all(cell == str(count) for count, cell in enumerate(first)):
        raise ValueError(
            f"{name}, line {block.first} counts from 0, as the header that pandas gives to "
            "unnamed columns does; set header = true, or header = false if it is data"
        )
    return None


def _tell_of_rivals(name: str, chosen: Candidate, last: int, rivals: Sequence[Candidate]) -> None:
    if not rivals:
        return
    own = f"{chosen.first}-{last}"
    for rival in rivals:
        if chosen.header and rival.header and rival.header.names == chosen.header.names:
            early, late = sorted((chosen, rival), key=lambda candidate: candidate.first)
            raise ValueError(
                f"{name}, line {late.first} repeats the header of line {early.first}; set lines = "
                f'"{own}" for one table, or "{early.first}-{early.block.last}, '
                f'{late.block.first}-{late.block.last}" to join the two'
            )
    other = f"{rivals[0].first}-{rivals[0].block.last}"
    checks.warn(
        f"{name} holds several tables. The largest, in lines {own}, is read; set lines = "
        f'"{other}" for another, or "{own}" for this one'
    )


def _warn_of_margin(name: str, extent: Extent, first: int, last: int) -> None:
    if filled := _filled(extent, first, last):
        row = extent.block.syntax.split(extent.lines[filled[0]])
        shown = ", ".join([cells.as_text(cell) for cell in row if cell][:4])[:60]
        verb = "is" if filled[0] == filled[1] else "are"
        checks.warn(
            f"{name}, {span(*filled)} {verb} not data, and {verb} left out: {shown!r}; set lines "
            "to choose the rows"
        )


def _filled(extent: Extent, first: int, last: int) -> tuple[int, int] | None:
    """The first and the last of these lines that are neither empty nor comments."""
    syntax = extent.block.syntax

    def is_filled(line: int) -> bool:
        text = extent.lines[line]
        shape = syntax.shape(text)
        is_comment = shape == COMMENT or (MARK.match(text) and syntax is not SHEET)
        return not is_comment and bool(shape.strip(MISSING) or any(syntax.split(text)))

    start = next(filter(is_filled, range(first, last + 1)), None)
    return None if start is None else (start, next(filter(is_filled, range(last, 0, -1))))
