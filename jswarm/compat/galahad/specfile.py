"""GALAHAD's spec files, as section 2.8 of BGO's manual defines them."""

from collections.abc import Iterator

from jswarm.compat.galahad.controls import BLOCKS
from jswarm.compat.galahad.options import Given, has_effect
from jswarm.compat.keywords import OptionError, commands, require_readable, shown, unknown
from jswarm.core import checks

_LONGEST_LINE, _LONGEST_VALUE = 80, 30
_MOST_WARNINGS = 10
_KEYWORDS = {block: {k.name.lower(): k for k in keywords} for block, keywords in BLOCKS.items()}

NumberedLines = list[tuple[int, str]]


def is_specfile(text: str) -> bool:
    return any(_opened(command) in BLOCKS for _, command in commands(text))


def read_specfile(text: str, file: str) -> Given:
    """The values in the file's BGO, TRB, UGO and LHS blocks. What has no effect warns."""
    given: Given = {}
    strangers: list[tuple[int, str, str]] = []
    idle = []
    for begin, block, lines in _blocks(text, file):
        if block not in BLOCKS or block in given:
            which = "the second" if block in given else "the"
            idle += [f"{which} block {shown(block)} (line {begin})"] * bool(lines)
            continue
        given[block] = {}
        for number, command in lines:
            try:
                require_readable(command)
                name, value = _split(command)
                keyword = _KEYWORDS[block].get(name.lower())
                if keyword is None:
                    strangers.append((number, name, block))
                    continue
                given[block][keyword.name] = read = keyword.read(value)
                _require_short(command, value)
            except OptionError as error:
                raise OptionError(f"{file}, line {number}: {error}") from None
            if not has_effect(keyword, read):
                idle.append(f"{keyword.name} (line {number})")
    if not given:
        raise OptionError(f"{file} has no BEGIN BGO, TRB, UGO or LHS; put its options in a block")
    for number, name, block in strangers[:_MOST_WARNINGS]:
        complaint = unknown(name, (keyword.name for keyword in BLOCKS[block]))
        checks.warn(f"{file}, line {number}, in {block}: {complaint}. The line is skipped")
    if len(strangers) > _MOST_WARNINGS:
        checks.warn(f"{file}: {len(strangers) - _MOST_WARNINGS} more unknown keywords are skipped")
    if idle:
        checks.warn(f"{file}: these have no effect here: {', '.join(idle)}")
    return given


def _opened(command: str) -> str | None:
    """The name of the block that this line begins, if it begins one."""
    items = command.upper().split(maxsplit=2)
    return "".join(items[1:2]) if items[0] == "BEGIN" else None


def _blocks(text: str, file: str) -> Iterator[tuple[int, str, NumberedLines]]:
    """Each block's first line, name and commands. Lines outside blocks may hold anything."""
    current: tuple[int, str, NumberedLines] | None = None
    for number, command in commands(text):
        name = _opened(command)
        if name is not None:
            if current and current[1] in BLOCKS:
                break
            current = number, name, []
        elif current and command.split(maxsplit=1)[0].upper() == "END":
            yield current
            current = None
        elif current:
            current[2].append((number, command))
    if current and current[1] in BLOCKS:
        raise OptionError(f"{file}, line {current[0]}: this BEGIN {current[1]} has no END")


def _split(command: str) -> tuple[str, str]:
    name, *rest = command.split(maxsplit=1)
    value = "".join(rest)
    if "=" in name or value.startswith("="):
        raise OptionError("a spec file has no equals signs; part keyword and value with blanks")
    return name, value


def _require_short(command: str, value: str) -> None:
    if len(value.split()) > 1 or len(value) > _LONGEST_VALUE:
        raise OptionError(
            f"the value {shown(value)} must have no blanks, and at most {_LONGEST_VALUE} characters"
        )
    if len(command) > _LONGEST_LINE:
        raise OptionError(
            f"GALAHAD would cut this line after {_LONGEST_LINE} characters; shorten it"
        )
