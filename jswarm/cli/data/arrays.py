"""NumPy's .npy and .npz files."""

import contextlib
import functools
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from jswarm.cli.data.source import Source
from jswarm.formats import files

_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, RuntimeError, ValueError)


class _ObjectsError(ValueError):
    """An array holds Python objects, which only unpickling could read."""


class NamedArrays(Source):
    """Arrays by name, each with a function that reads it."""

    def __init__(self, name: str, readers: Mapping[str, Callable[[], np.ndarray]]) -> None:
        super().__init__(name, list(readers), "array")
        self._readers = [functools.cache(read) for read in readers.values()]

    def values(self, index: int) -> np.ndarray:
        return _native(self._readers[index]())

    def is_numeric(self, index: int) -> bool:
        try:
            return self.values(index).dtype.kind in "iufc" and self.values(index).ndim > 0
        except _ObjectsError:
            return False

    def whole(self) -> np.ndarray:
        if len(self.names) != 1:
            raise ValueError(f"{self.name} holds {len(self.names)} arrays, where one is needed")
        return self.values(0)


class Files(NamedArrays):
    """A file for each array."""

    def __init__(self, sources: Mapping[str, Source]) -> None:
        super().__init__("data", {name: source.whole for name, source in sources.items()})
        self._sources = list(sources.values())
        self.part = " and ".join(source.part for source in self._sources)

    def is_time(self, index: int) -> bool:
        return self._is_column(index) and self._sources[index].is_time(0)

    def elapsed(self, index: int, groups: np.ndarray | None = None) -> tuple[np.ndarray, str]:
        return self._sources[index].elapsed(0, groups)

    def _is_column(self, index: int) -> bool:
        source = self._sources[index]
        is_image = isinstance(source, PlainArray) and source.whole().ndim != 1
        return len(source.names) == 1 and not is_image


class PlainArray(Source):
    """One array with no names. As a table, its second axis runs over the columns."""

    def __init__(self, name: str, array: np.ndarray) -> None:
        super().__init__(name, [""] * (array.shape[1] if array.ndim > 1 else 1), "column")
        self._array = _native(array)

    def values(self, index: int) -> np.ndarray:
        if self._array.ndim not in (1, 2):
            raise ValueError(
                f"{self.name} has shape {self._array.shape}, so it is no table of columns; give "
                'each array a file, as in data = { x = "times.npy", y = "image.npy" }'
            )
        return self._array[:, index] if self._array.ndim == 2 else self._array

    def is_numeric(self, index: int) -> bool:
        return self._array.dtype.kind in "iufc"

    def whole(self) -> np.ndarray:
        return self._array


def read_npy(path: Path) -> Source:
    """The array is mapped, so it may be larger than memory."""
    with _reading(path, ".npy"):
        with open(path, "rb") as file:
            files.check_npy(file, path.stat().st_size, "its header")
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.names:
        fields = {name: functools.partial(array.__getitem__, name) for name in array.dtype.names}
        return NamedArrays(str(path), fields)
    return PlainArray(str(path), array)


def read_npz(path: Path) -> Source:
    def member(name: str) -> np.ndarray:
        with _reading(path, ".npz", name), np.load(path, allow_pickle=False) as archive:
            return np.asarray(archive[name])

    with _reading(path, ".npz"), open(path, "rb") as file, files.open_npz(file) as archive:
        names = archive.files
    if names == ["arr_0"]:
        return PlainArray(str(path), member("arr_0"))
    return NamedArrays(str(path), {name: functools.partial(member, name) for name in names})


@contextlib.contextmanager
def _reading(path: Path, suffix: str, name: str = "") -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if re.search("Object arrays|Python objects", str(error)):
            raise _ObjectsError(
                f"{path}{f', array {name!r}' if name else ''} holds Python objects, which are not "
                "read, as that could run code; save it with .astype(float) or .astype(str)"
            ) from None
        raise ValueError(
            f"{path} is damaged, or not a readable {suffix} file of numbers ({error})"
        ) from None


def _native(array: np.ndarray) -> np.ndarray:
    """Machines differ in byte order, and JAX takes only their own."""
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
