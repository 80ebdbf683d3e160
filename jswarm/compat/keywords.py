"""A row of a table of options, and the values that option files give it."""

import dataclasses
import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import IO, Protocol

from jswarm.formats.text import is_garbled, read_text

# Fortran writes exponents with E, D or Q, and after a decimal point may leave the letter out.
_FORTRAN_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d+))?", re.ASCII | re.IGNORECASE
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.000")
_LONGEST_SHOWN = 60
_LONGEST_INTEGER = 40


# What a keyword may be set to.
Value = str | float
# Options of ours, by name, of a method or of its run.
Ours = Mapping[str, object]


class OptionError(ValueError):
    """An option, or a file of them, that cannot be read."""


class ValueType(Protocol):
    def read(self, text: str) -> Value:
        """The value, or else an `OptionError` that says what it must be."""

    def checked(self, value: object) -> Value:
        """The same for a value that comes from Python."""


@dataclasses.dataclass(frozen=True)
class Number:
    """A number from `low` (or `above` it) to `high`."""

    whole: bool
    low: float = -math.inf
    high: float = math.inf
    above: bool = False

    def read(self, text: str) -> float:
        if re.search(r"\d,|,\d", text):
            raise OptionError("has a comma; write a decimal point, and no thousands separator")
        if "\N{MINUS SIGN}" in text or "\N{EN DASH}" in text:
            raise OptionError("has a typographic minus sign; write a plain -")
        match = _FORTRAN_NUMBER.fullmatch(text)
        if match is None or (match[3] and "." not in match[1]):
            raise OptionError(f"must be {'an integer' if self.whole else 'a number, like 1.0D-5'}")
        if self.whole and _THOUSANDS.fullmatch(text):
            raise OptionError("may hold a thousands separator; write the integer without a point")
        if text.lstrip("+-").isdigit() and len(text) <= _LONGEST_INTEGER:
            return self.checked(int(text))
        return self.checked(float(f"{match[1]}e{match[2] or match[3] or 0}"))

    def checked(self, value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise OptionError(f"must be {'an integer' if self.whole else 'a number'}")
        number = float(value)
        if not math.isfinite(number):
            raise OptionError("must be finite")
        if self.whole and number % 1:
            raise OptionError("must be an integer")
        if number < self.low or (self.above and number == self.low):
            raise OptionError(f"must be {'above' if self.above else 'at least'} {self.low:.17g}")
        if number > self.high:
            raise OptionError(f"must be at most {self.high:.17g}")
        return int(value) if self.whole else number  # type: ignore[call-overload]


@dataclasses.dataclass(frozen=True)
class Words:
    """One of some words, each with its meaning here. A complaint lists them, or the `summary`."""

    meanings: Mapping[str, object]
    summary: str = ""

    def read(self, text: str) -> str:
        if text.upper() not in self.meanings:
            raise OptionError(f"must be one of {self.summary or ', '.join(self.meanings)}")
        return text.upper()

    def checked(self, value: object) -> str:
        return self.read(str(value))


@dataclasses.dataclass(frozen=True)
class Need:
    """A condition on the translated options, without which a keyword has no effect."""

    otherwise: str
    holds: Callable[[Ours], bool]
    kept: bool = False  # whether the method takes the idle value, which a later target may wake
    also: "Need | None" = None

    def __and__(self, other: "Need") -> "Need":
        return dataclasses.replace(self, also=self.also & other if self.also else other)

    def unmet(self, ours: Ours) -> list["Need"]:
        return [self] * (not self.holds(ours)) + (self.also.unmet(ours) if self.also else [])


@dataclasses.dataclass(frozen=True)
class Keyword:
    """An option of another library.

    Attributes:
        name: As its manual spells it.
        kind: What reads its value.
        default: Its manual's, or a function that works it out.
        ours: The option of the method, or the setting of the run, that it becomes. None if it
            has no effect here.
        aliases: Its other names.
        need: Without which it has no effect.
        convert: Makes our value from a number of theirs.
    """

    name: str
    kind: ValueType
    default: Value | Callable[..., Value] | None
    ours: str | None
    aliases: tuple[str, ...] = ()
    need: Need | None = None
    convert: Callable | None = None

    def meaning(self, value: Value) -> object:
        if isinstance(self.kind, Words):
            return self.kind.meanings[str(value)]
        return self.convert(value) if self.convert else value

    def read(self, text: str) -> Value:
        try:
            return self.kind.read(text)
        except OptionError as error:
            if not text:
                raise OptionError(f"{self.name} needs a value") from None
            raise OptionError(f"the value {shown(text)} of {self.name} {error}") from None


def integer(low: float = -math.inf, high: float = math.inf) -> Number:
    return Number(True, low, high)


def real(low: float = -math.inf, high: float = math.inf, *, above: bool = False) -> Number:
    return Number(False, low, high, above)


def words(*same: str, **others: object) -> Words:
    """The words that are the `same` here but for their case, and `others` with their meanings."""
    return Words({word: word.lower() for word in same} | others)


def at_least(least: float) -> Callable[[float], float]:
    return lambda value: max(value, least)


def shown(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")


def unknown(word: str, names: Iterable[str]) -> str:
    """The complaint about an unknown keyword, with the nearest known one."""
    spellings = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(word[:_LONGEST_SHOWN].lower(), spellings, 1, cutoff=0)
    return f"{shown(word)} is not a keyword; the nearest is {spellings[nearest[0]]!r}"


def command_in(line: str) -> str:
    """A line without its comment."""
    return re.split(r"[*!]", line, maxsplit=1)[0].strip()


def require_readable(command: str) -> None:
    if is_garbled(command):
        raise OptionError(f"{shown(command)} is not UTF-8; save the file as UTF-8")


def text_of(source: str | os.PathLike | IO) -> tuple[str, str]:
    """The text of a path or an open file, and its name for messages."""
    if isinstance(source, str | os.PathLike):
        name, source = str(source), Path(source).expanduser()
    elif hasattr(source, "read"):
        name = str(getattr(source, "name", "the options file"))
    else:
        raise TypeError(f"{source!r} must be a file's path, or an open file")
    try:
        return read_text(source), name
    except ValueError as error:
        raise OptionError(f"{name}: {error}") from None


def commands(text: str) -> list[tuple[int, str]]:
    """The numbered lines that hold more than a comment, without it."""
    lines = ((number, command_in(line)) for number, line in enumerate(text.split("\n"), 1))
    return [(number, command) for number, command in lines if command]
