"""A block's header: the line above it whose names match its columns one to one."""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jswarm.cli.data import aligned, cells
from jswarm.cli.data.blocks import Block, clashes, has_values
from jswarm.cli.data.cells import MISSING, VALUES, WORD
from jswarm.cli.data.lines import Lines
from jswarm.cli.data.source import Wanted
from jswarm.cli.data.syntax import COMMAS, COMMENT, SHEET, WIDE_SPACES, Syntax, unquoted

_REACH = 200  # lines above a block
_MOST_STRAYS = 3  # lines with values between a header and its block
# Any punctuation may mark a comment, if a space follows. SPEC's files use #L.
_MARK = re.compile(r"\s*(?:#L(?= )|(?:[-#%!*;:@$>/'=~]++ +)++(?=\S)|[#%!*;@$>]+|//+|'(?!.*'))")
_CAPTION = re.compile(r"\s*[^\W\d][\w ]{0,20}[:=]")  # as in "Columns: time signal"
_REMARK = re.compile(r"\s(?:(?:#|//)\s.*|\*/$)")
_NAME = re.compile(r'"[^"]*+"(?!\S)|\S+')
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-#%]|°.?|[munpkMµμ]?(?:s|V|A|Hz|m|g|K|Pa|W|[Oo]hms?|Ω|mol|M)(?:/\w+)?"
    r"|sec|min|h|deg ?C?|a\.?u\.?|counts|cps"
)
_PROSE = frozenset(["vs", "vs.", "versus", "against", "of", "the", "and", "for", "from", "with"])


class Header(NamedTuple):
    """A name for each column.

    Attributes:
        matches: How many of the wanted names it gives to columns.
        doubt: Why the names may be on the wrong columns, for a warning.
        spans: Where the names stand, if only that tells which cell is whose.
    """

    line: int
    names: Sequence[str]
    matches: int = 0
    doubt: str = ""
    spans: aligned.Spans = ()


class Reading(NamedTuple):
    names: list[str]
    doubt: str = ""
    spans: aligned.Spans = ()


def find_header(lines: Lines, block: Block, wanted: Wanted, sample: Sequence[str]) -> Header | None:
    """The line with most of the wanted names, or else the nearest that looks most like names.

    `sample` is the block's first lines.
    """
    numeric = [i for i, kind in enumerate(block.kinds) if kind in VALUES]
    ranked: list[tuple[tuple, Header]] = []
    strays, has_words, is_near, is_past = 0, False, True, False
    for line in _above(lines, block):
        text = lines[line]
        shape = block.syntax.shape(text)
        if not shape or not any(map(str.isalnum, text)):
            continue
        is_comment, is_units, is_row_like = bool(_MARK.match(text)), False, False
        for names, doubt, spans in _readings(text, block, sample):
            over = [names[i] for i in numeric if i < len(names) and names[i]]
            kinds = "".join(map(cells.kind, names))
            words = clashes(kinds, block.kinds)
            is_row_like = has_values(kinds) and len(kinds) == len(block.kinds)
            matches = wanted.count(names, None if spans else block.kinds)
            # A title fills few columns. The index that pandas writes has no name.
            is_full = 2 * len(over) + (not names[0]) > len(numeric)
            is_units = is_units or all(map(_UNIT.fullmatch, over))
            if not words or not (is_full or matches):
                continue
            is_among_rows = line > block.first and not has_values(shape)
            if not matches and (is_past or is_among_rows or _is_setting(lines, line, block.syntax)):
                continue
            if not matches and is_row_like:
                if _has_labels(block, kinds):
                    continue
                if wanted.has_values(kinds):
                    doubt = doubt or "it may be a row of data, in which case set header = false"
            if shape == COMMENT and not is_near and matches < min(2, len(wanted) or 2):
                continue
            has_words = has_words or words == len(over)
            looks = (len(set(over)), not is_units, words, not is_comment, line)
            is_sure = not doubt or is_units
            ranked.append(((matches, is_sure, *looks), Header(line, names, matches, doubt, spans)))
        is_near = is_near and (is_units or is_row_like)
        # Above a likely header and the lines like it, only a wanted name counts.
        is_past = is_past or (has_words and ranked[-1][1].line != line and not is_comment)
        if has_values(shape) and line < block.first and shape.count(WORD) * 2 <= len(shape):
            strays += 1
            if has_words or strays > _MOST_STRAYS:
                break
    return max(ranked, key=lambda entry: entry[0])[1] if ranked else None


@functools.lru_cache(16)
def heads(text: str, shape: str, syntax: Syntax) -> list[str]:
    """The line's names, if it could be the header of a row of this shape."""
    for bare in _bare(text):
        for names in (*_splits(bare, syntax), *_foreign(bare)):
            over = [n for n, kind in zip(names, shape, strict=False) if kind in VALUES and n]
            is_as_wide = abs(len(names) - len(shape)) <= (not syntax.cell) or syntax is SHEET
            is_full = 2 * len(set(over)) > sum(map(shape.count, VALUES))
            if is_as_wide and is_full and all(cells.kind(name) == WORD for name in over):
                return names
    return []


def unmatched(lines: Lines, block: Block, wanted: Wanted) -> tuple[int, int] | None:
    """A line that is meant as the header but does not match the columns, and its count of names."""
    above = [line for line in _above(lines, block) if lines[line].strip()][:4]
    for line in above:
        bare = _bare(lines[line])[0]
        for names in (*_splits(bare, block.syntax), *_foreign(bare)):
            if wanted.count(names) >= max(wanted.required, 1) and wanted.required:
                return line, len(names)
    shape = block.syntax.shape(lines[above[0]]) if above and not block.syntax.cell else ""
    is_names = set(shape) == {WORD} and block.width < 2 * len(shape) < 2 * block.width
    return (above[0], len(shape)) if is_names else None


def _above(lines: Lines, block: Block) -> Iterator[int]:
    """Upwards from the first true row, as a header such as nm,400,450 agrees with the rows."""
    start = block.first
    for line in range(block.first, min(block.last, block.first + 30) + 1):
        shape = block.syntax.shape(lines[line])
        if has_values(shape) and not clashes(shape, block.kinds):
            start = line
            break
    return iter(range(start - 1, max(block.first - _REACH, 0), -1))


def _readings(text: str, block: Block, sample: Sequence[str]) -> list[Reading]:
    """The ways in which the line gives each column one name, likeliest first."""
    syntax, bare = block.syntax, _bare(text)
    if syntax is SHEET:
        return [Reading(syntax.split(text))]
    own = [names for form in bare for names in _splits(form, syntax)]
    exact = [Reading(names) for names in own if _fits(names, block)]
    whole = syntax.split(text)
    if not syntax.cell and whole not in own and _fits(whole, block):
        # A mark that stands alone may be a column's name, as # often is.
        is_twofold = exact and len(exact[0].names) != len(whole)
        is_named = _counts(sample, syntax) or block.kinds[0] == WORD
        is_doubtful = is_twofold or (_MARK.fullmatch(whole[0]) and not is_named and not exact)
        if is_doubtful and exact and not is_named:
            return [exact[0]._replace(doubt=f"its {whole[0]!r} is taken for a comment mark")]
        doubt = f"its {whole[0]!r} is taken for the name of the first column" * bool(is_doubtful)
        # In %RH, too, the mark is more likely part of a name.
        is_likely = not text.startswith("#") and syntax.shape(text) != COMMENT
        exact = [] if is_twofold else exact
        exact.insert(0 if is_likely else len(exact), Reading(whole, doubt))
    # Only rows that no other separator could split may have a header with another.
    width = len(block.kinds)
    held = (cell for row in sample for cell in syntax.split(row))
    if not exact and len(block.kinds) > 1 and all(map(_is_simple, held)):
        foreign = (names for form in bare for names in _foreign(form) if len(names) == width)
        exact = [Reading(names) for names in foreign if not any(map(cells.is_number, names))]
    return exact or (list(_inexact(text, own[0], block, sample)) if own else [])


def _inexact(text: str, names: list[str], block: Block, sample: Sequence[str]) -> Iterator[Reading]:
    """Readings of a line that has fewer names than the rows have cells, or more."""
    syntax, width = block.syntax, len(block.kinds)
    if len(names) == block.width - 1 and not _MARK.match(text):
        # R's write.table gives its row names no heading, and by default quotes both.
        if text.startswith('"') and all(row.startswith('"') for row in sample):
            yield Reading(["", *names])
        elif len(names) > 1 and (
            block.kinds[0] == WORD or (syntax is not COMMAS and _counts(sample, syntax, 1))
        ):
            yield Reading(["", *names], "it has a name too few, so the first column is given none")
    elif len(names) > width and not syntax.cell:
        doubt = f"it has {len(names)} names for {width} columns, so the last are given none"
        yield Reading(names, doubt)
    elif len(names) > width and all("  " in row for row in sample):
        # Every row may have a blank, and then only the names show where the columns are.
        words = WIDE_SPACES.matches(text.expandtabs())
        columns = [word.span() for word in words]
        if all(aligned.places(aligned.spans(row, syntax), columns) for row in sample):
            yield Reading([word[0] for word in words], spans=columns)


def _has_labels(block: Block, shape: str) -> bool:
    """Whether other rows have words wherever this line does, so that it is one of them."""
    return all(
        sum(count for other, count in block.shapes.items() if other[i : i + 1] == WORD) > 1
        for i, (own, kind) in enumerate(zip(shape, block.kinds, strict=True))
        if kind in VALUES and own not in (kind, MISSING)
    )


def _is_simple(cell: str) -> bool:
    return cells.kind(cell) == cells.DATE or not re.search(r"[\s;|]|,\D|,$", cells.unremarked(cell))


def _is_setting(lines: Lines, line: int, syntax: Syntax) -> bool:
    """Whether a line with values has an = or a colon after its name, or is one of a list."""
    shape = syntax.shape(lines[line])
    is_listed = line > 2 and all(syntax.shape(lines[line - n]) == shape for n in (1, 2))
    is_assigned = any(cell.endswith(("=", ":", ",")) for cell in syntax.split(lines[line]))
    return has_values(shape) and (is_listed or is_assigned)


def _fits(names: list[str], block: Block) -> bool:
    filled = len(names) - len(list(itertools.takewhile(lambda name: not name, reversed(names))))
    return block.width <= len(names) and 0 < filled <= len(block.kinds)


def _bare(text: str) -> list[str]:
    """The line without its comment mark; and also without a caption, or a comment at its end."""
    if mark := _MARK.match(text):
        is_separator = mark[0].strip()[0] == ";" and ";" in text[mark.end() :]
        text = text if is_separator else text[mark.end() :].lstrip(" ").removeprefix("\t")
    caption = _CAPTION.match(text)
    forms = [text, _REMARK.sub("", text), text[caption.end() :].lstrip() if caption else text]
    return list(dict.fromkeys(forms))


def _splits(text: str, syntax: Syntax) -> list[list[str]]:
    """A name may hold spaces, and its unit the separator."""
    if not syntax.cell:
        names = syntax.split(text)
        joined = _with_units(names, syntax.separator) if re.search(r"[(\[]", text) else names
        return [names] if joined == names or syntax is SHEET else [joined, names]
    words = _with_units(list(map(unquoted, _NAME.findall(text))), " ")
    wide = [unquoted(name) for name in re.split(r"\s{2,}|\t", text.strip())]
    is_prose = bool(words) and (not _PROSE.isdisjoint(words) or words[0].endswith(":"))
    found = [wide] * (len(wide) > 1) + [words] * (not is_prose)
    return [names for names in found if names]


def _foreign(text: str) -> list[list[str]]:
    """The names of a header that is not separated as its rows are."""
    text = unquoted(text.strip()) if text.count('"') == 2 else text
    for separator in "\t;,":
        if separator in text:
            return [[name.strip() for name in text.split(separator)]]
    return [names for names in _splits(text, WIDE_SPACES) if len(names) > 1]


def _with_units(parts: list[str], separator: str) -> list[str]:
    """Brackets are kept whole, and between spaces belong to the name before them."""
    names: list[list[str]] = []
    depth = 0
    is_all_units = all(part.startswith(("(", "[")) for part in parts)
    for part in parts:
        is_unit = separator == " " and not is_all_units and re.match(r"[(\[]|/$", part)
        if names and (depth > 0 or is_unit or names[-1][-1] == "/"):
            names[-1].append(part)
        else:
            names.append([part])
        depth = max(depth + sum(map(part.count, "([")) - sum(map(part.count, ")]")), 0)
    return parts if depth else list(map(separator.join, names))


def _counts(sample: Sequence[str], syntax: Syntax, start: int | None = None) -> bool:
    """Whether the first column numbers the rows."""
    firsts = [syntax.split(row)[0] for row in sample]
    starts = (0, 1) if start is None else (start,)
    return any(firsts == list(map(str, range(n, n + len(firsts)))) for n in starts)
