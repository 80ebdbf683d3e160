"""The data that a problem's functions read, and whether it has changed since a checkpoint."""

import dataclasses
import functools
import importlib.metadata
import sys
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax

from jswarm.core.each import Each
from jswarm.formats.archive import Content
from jswarm.runtime.tracers import x64_is_on
from jswarm.storage.digest import Digest, as_array, digest
from jswarm.tracing import closures

# Limits on the search for captured data, which may lead anywhere in a program.
_MOST_NAMES, _MOST_KEYS, _MOST_NUMBERS, _DEPTH = 1000, 100, 2**22, 6
_LIBRARIES = (f"{sys.base_prefix}/lib".lower(), "<frozen")


class Changes(NamedTuple):
    """The names of what differs."""

    certain: list[str]  # part of the problem for sure
    likely: list[str]  # floats and arrays that a function can reach, and strings in args
    possible: list[str]  # counts, flags and strings that a function can reach


class Inputs:
    """Digests by name, as they were when the run began."""

    def __init__(
        self,
        args: Sequence[object],
        functions: Mapping[str, object],
        dynamic_args: Sequence[object] | None,
        swept: Mapping[str, object] | None = None,
    ) -> None:
        """`dynamic_args` is None in host mode. `swept` holds a sweep's rows outside `args`."""
        given = {f"args[{index}]": value for index, value in enumerate(args)}
        given |= {"the number of args": len(args), **(swept or {})}
        self._roots = given, functions
        self._given = _digests(given, captured=False)
        self._captured = _digests({**given, **functions}, captured=True)
        self._traced = None if dynamic_args is None else _in_order(map(digest, dynamic_args))
        # Which numbers a trace takes out of a function depends on all of these.
        self._tracer = f"{_release()} {jax.__version__} {x64_is_on()}"

    def forget_changed(self) -> None:
        """Leave out what the run itself has changed, such as counters, logs and work arrays."""
        given, functions = self._roots
        if self._traced is None:
            self._given = dict(self._given.items() & _digests(given, captured=False).items())
        now = _digests({**given, **functions}, captured=True)
        self._captured = dict(self._captured.items() & now.items())

    def content(self) -> Content:
        return {
            "given": {name: list(entry) for name, entry in self._given.items()},
            "captured": {name: list(entry) for name, entry in self._captured.items()},
            "traced": self._traced and [list(entry) for entry in self._traced],
            "tracer": self._tracer,
        }

    def changes(self, saved: Content | None) -> Changes:
        found = Changes([], [], [])
        if saved is None:
            return found
        for name, then, now in _pairs(saved["given"], self._given):
            if not then.same_numbers(now):
                found.certain.append(name)
            elif then.text != now.text:
                found.likely.append(name)
        for name, then, now in _pairs(saved["captured"], self._captured):
            if not then.same_numbers(now) and then.measured and now.measured:
                found.likely.append(name)
            elif not then.same_numbers(now) or then.text != now.text:
                found.possible.append(name)
        if self._traced and saved["traced"] and saved["tracer"] == self._tracer:
            before = [Digest(*entry) for entry in saved["traced"]]
            if len(before) != len(self._traced) or not all(
                map(Digest.same_numbers, before, self._traced)
            ):
                found.certain.append([*found.likely, "a number that the functions use"][0])
        return found


@functools.cache
def _release() -> str:
    try:
        return importlib.metadata.version("jswarm")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def _pairs(saved: Content, current: dict[str, Digest]) -> list[tuple[str, Digest, Digest]]:
    return [(name, Digest(*saved[name]), now) for name, now in current.items() if name in saved]


def _in_order(digests: Iterator[Digest]) -> list[Digest]:
    return sorted(digests, key=lambda entry: (entry.form, entry.blocks().tolist()))


def _digests(roots: Mapping[str, object], captured: bool) -> dict[str, Digest]:
    """Of the data in containers and dataclasses, or else of that behind functions and objects."""
    found: dict[str, Digest] = {}
    seen: dict[int, object] = {}
    waiting = [(name, value, False, 0) for name, value in roots.items()]
    for name, value, hidden, depth in waiting:
        value = value.values if isinstance(value, Each) else value
        parts, attributes = _parts(value), {}
        if parts is None and captured and id(value) not in seen:
            seen[id(value)], attributes = value, _attributes(value)
        if parts is None and not attributes and hidden == captured:
            array = as_array(value) if captured else None
            if array is not None and array.size > _MOST_NUMBERS:
                value = array.flat[:: array.size // _MOST_NUMBERS + 1]
            found[name] = digest(value)
        if depth < _DEPTH and len(waiting) < _MOST_NAMES:
            waiting += [(name + key, v, hidden, depth + 1) for key, v in (parts or {}).items()]
            waiting += [(name + key, v, True, depth + 1) for key, v in attributes.items()]
    return found


def _parts(value: object) -> dict[str, object] | None:
    """The entries of a small container. A list of data stays whole, as its length may matter."""
    if isinstance(value, Mapping) and len(value) <= _MOST_KEYS:
        return {f"[{key!r}]": item for key, item in value.items()}
    if dataclasses.is_dataclass(value) and not callable(value):
        return {f".{f.name}": getattr(value, f.name, None) for f in dataclasses.fields(value)}
    is_short = isinstance(value, list | tuple) and len(value) <= _MOST_KEYS
    if is_short and isinstance(value, Sequence) and any(map(_is_object, value)):
        return {f"[{index}]": item for index, item in enumerate(value)}
    return None


def _is_object(value: object) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "__dict__")


def _attributes(value: object) -> dict[str, object]:
    """What a function or an object can read, as far as Python shows it."""
    if isinstance(value, types.ModuleType | type) or as_array(value) is not None:
        return {}
    own = getattr(value, "__dict__", {})
    if "__wrapped__" in own and not isinstance(value, types.MethodType | functools.partial):
        return {"": own["__wrapped__"]}
    held = closures.references(value, with_globals=not _is_from_library(value))
    if held is not None:
        return {name: item for name, item, cell in held if cell is None or item is not None}
    call = {"": type(value).__call__} if callable(value) else {}
    return call | {f".{name}": item for name, item in own.items()}


def _is_from_library(value: object) -> bool:
    if not isinstance(value, types.FunctionType):
        return False
    source = value.__code__.co_filename.replace("\\", "/").lower()
    return "/site-packages/" in source or source.startswith(_LIBRARIES)
