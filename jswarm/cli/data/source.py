"""What the commands see of a data file, whatever its format."""

import abc
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jswarm.cli.data.cells import WORD, as_text
from jswarm.cli.data.lines import Ranges
from jswarm.formats.text import plain

LARGEST_TABLE = 2**28  # bytes of text
TOO_LARGE = (
    f"it holds more than the limit of {LARGEST_TABLE // 2**20} MB of text; save the numbers as "
    ".npy, which has no limit"
)
_UNIT = re.compile(r" ?(\([^()]*\)|\[[^][]*[^][\d][^][]*\]|/[^/]*)$")


class Wanted:
    """The columns that a command will ask for, by name or by number from 1.

    Attributes:
        required: How many names the config itself gives, so that a header must have them.
    """

    def __init__(
        self, values: Iterable[object] = (), labels: Iterable[object] = (), required: int = 0
    ) -> None:
        self._values, self._labels = (
            {folded(item) if isinstance(item, str) else item for item in items if _is_key(item)}
            for items in (values, labels)
        )
        self._names = {item for item in self._values | self._labels if isinstance(item, str)}
        self._numbers = sorted(item for item in self._values if isinstance(item, int))[:8]
        self.required = required

    def __len__(self) -> int:
        return len(self._names)

    def count(self, names: Sequence[str], kinds: str | None = None) -> int:
        """How many are among `names`; or among those over a column of the right kind."""
        found: set[object] = set()
        for name, kind in zip(names, kinds or " " * len(names), strict=False) if self else ():
            found |= _spellings(name) & (self._labels if kind == WORD else self._names)
        return len(found)

    def is_in(self, text: str) -> bool:
        text = folded(text)
        return any(name in text for name in itertools.islice(self._names, 50))

    def has_words(self, kinds: str) -> bool:
        """Whether a column that is wanted by its number, for its values, holds words."""
        return any(kinds[n - 1 : n] == WORD for n in self._numbers)

    def has_values(self, shape: str) -> bool:
        """Whether a row has no words in the columns that are wanted by number, if two are."""
        return len(self._numbers) > 1 and not self.has_words(shape)

    def needs_values(self, names: Sequence[str], numeric: Sequence[int]) -> set[int]:
        """Those of the `numeric` columns that are wanted as numbers, or else all but labels."""

        def among(wanted: set[object]) -> Iterator[int]:
            spelled = (_spellings(names[i] if i < len(names) else "") for i in numeric)
            return (i for i, own in zip(numeric, spelled, strict=True) if {i + 1, *own} & wanted)

        if named := set(among(self._values)):
            return named
        labels = set(among(self._labels))
        return {index for index in numeric if index not in labels} or labels


class Dialect(NamedTuple):
    """How to read a table. What is None or empty is worked out from the file."""

    header: bool | Sequence[str] | None = None
    decimal: str | None = None
    sheet: str | None = None
    separator: str | None = None
    lines: Ranges = ()
    date_order: str | None = None
    wanted: Wanted = Wanted()
    keeps_empty: bool = True  # rows, as they must line up with results or with another file's


class Labels(NamedTuple):
    """A column of text: its distinct values in order of appearance, and which each row has."""

    distinct: list[str]
    codes: np.ndarray


class Source(abc.ABC):
    """Columns or arrays. Each is converted when it is asked for, so unused ones may hold anything.

    Attributes:
        name: The file's, for messages.
        names: Of the columns or arrays; "" for one that has none.
        noun: "column" or "array".
        part: What was read of the file, in words.
    """

    def __init__(self, name: str, names: Sequence[str], noun: str, part: str = "") -> None:
        self.name, self.names, self.noun, self.part = name, list(names), noun, part or name
        self._hashes: dict[Callable, tuple[np.ndarray, np.ndarray]] = {}

    @abc.abstractmethod
    def values(self, index: int) -> np.ndarray:
        """Its values, with NaN for missing ones."""

    @abc.abstractmethod
    def is_numeric(self, index: int) -> bool:
        """Whether it is meant to hold numbers."""

    @abc.abstractmethod
    def whole(self) -> np.ndarray:
        """The file as one array."""

    def several(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """The values of each in turn, with one warning for all after the last."""
        return map(self.values, indices)

    def labels(self, index: int) -> Labels:
        values = self.values(index)
        if values.ndim != 1:
            raise ValueError(f"{self.name}: group needs arrays that are vectors of one length")
        return coded(values.astype(str).tolist())

    def is_time(self, index: int) -> bool:
        """Whether it holds dates or clock times."""
        return self.values(index).dtype.kind in "mM"

    def elapsed(self, index: int, groups: np.ndarray | None = None) -> tuple[np.ndarray, str]:
        """Its dates or times as the seconds since the earliest, and that origin."""
        values = self.values(index)
        origin = np.nanmin(values)
        return (values - origin) / np.timedelta64(1, "s"), str(origin)

    def title(self, index: int) -> str:
        return self.names[index] or f"{self.noun} {index + 1}"

    def find(self, name: str, without_unit: bool = False) -> int | None:
        """The index of this name: as it is spelled, in any letter case, or else before a unit."""
        found = self._indices(folded(name), folded)
        found = [i for i in found if self.names[i] == name] or found
        if without_unit and not found:
            found = self._indices(folded(name), _unitless)
        if len(found) > 1:
            raise ValueError(
                f"{self.name} has {len(found)} {self.noun}s named {name!r}; give one by its "
                "number, or set header to a list of names"
            )
        return found[0] if found else None

    def _indices(self, key: str, key_of: Callable[[str], str]) -> list[int]:
        """Sorted hashes find a name as fast as a dict would, in a tenth of the memory."""
        if key_of not in self._hashes:
            hashes = np.fromiter((hash(key_of(name)) for name in self.names), np.int64)
            self._hashes[key_of] = np.sort(hashes), np.argsort(hashes, kind="stable")
        hashes, order = self._hashes[key_of]
        found = order[hashes.searchsorted(hash(key)) : hashes.searchsorted(hash(key), "right")]
        return [index for index in found.tolist() if key_of(self.names[index]) == key]


def stacked(arrays: Iterable[np.ndarray], count: int, axis: int = 0) -> np.ndarray:
    """As `np.stack` of vectors, without holding them all at once."""
    whole = np.empty(0, bool)
    for place, array in enumerate(arrays):
        whole = whole if place else np.empty((count, len(array)), array.dtype, "F" if axis else "C")
        whole = whole.astype(np.result_type(whole, array), copy=False)
        whole[place] = array
    return whole.T if axis else whole


def coded(labels: Iterable[str]) -> Labels:
    seen: dict[str, int] = {}
    codes = np.fromiter((seen.setdefault(label, len(seen)) for label in labels), np.int32)
    return Labels(list(seen), codes)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", plain(name)).casefold().split())


def _unitless(name: str) -> str:
    return _UNIT.sub("", folded(name)) if len(name) < 200 else folded(name)


def _spellings(name: str) -> set[str]:
    name = folded(as_text(name))
    return {name, _unitless(name)} - {""}


def _is_key(item: object) -> bool:
    return isinstance(item, str | int)
