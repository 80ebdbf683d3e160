"""What tracing does to the state of a function that draws random numbers, or keeps its values.

Tracers that stayed in a log or a running best would break it, and the host run that follows.
"""

import collections
import contextlib
import functools
import gc
import pickle
import random
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jswarm.runtime.tracers import is_traced
from jswarm.tracing import closures
from jswarm.tracing.caught_errors import INSTALLED

# The walk is for state near the function, and must cost little beside a trace.
_MOST_OBJECTS, _LONGEST_SEARCHED = 2000, 64
_LIBRARIES = sys.stdlib_module_names | {"jax", "jaxlib", "numpy", "scipy", "pandas"}
_PLAIN = (int, float, str, bytes, type(None), jax.Array)
_MISSING = object()


class SavedState:
    """The lists, dicts, attributes and variables that some objects reach, as they are now."""

    def __init__(self, *roots: object) -> None:
        self._sequences: list[tuple[list | collections.deque, int, list]] = []
        self._mappings: list[tuple[dict, dict]] = []
        self._attributes: list[tuple[object, str, object]] = []
        self._names: set[str] = set()
        self.has_handlers = False  # whether a function of the user's has a `try` or a `with`
        self._caches: list[functools._lru_cache_wrapper] = []
        self._generators: list[object] = []
        seen: dict[int, object] = {}
        waiting = collections.deque(roots)
        while waiting and len(seen) < _MOST_OBJECTS:
            item = waiting.popleft()
            if not isinstance(item, _PLAIN) and id(item) not in seen:
                seen[id(item)] = item
                waiting.extend(self._save(item))
        if self._names & {"random", "rvs"}:
            self._generators += [random, np.random]
        self._drawn = self._random_states()

    def has_drawn(self) -> bool:
        """Whether a generator of random numbers has moved on since."""
        return self._random_states() != self._drawn

    def _random_states(self) -> bytes:
        def state(source: Any) -> object:
            if isinstance(source, np.random.Generator):
                return source.bit_generator.state
            return source.getstate() if hasattr(source, "getstate") else source.get_state(False)

        return pickle.dumps(list(map(state, self._generators)))

    def remove_tracers(self) -> bool:
        """Put back whatever has been given a tracer since, and say whether anything had."""
        found = False
        for sequence, length, start in self._sequences:
            for index in reversed(
                [*range(min(len(start), len(sequence))), *range(length, len(sequence))]
            ):
                old = start[index] if index < len(start) else _MISSING
                if _leaked(sequence[index], old):
                    found = True
                    if old is _MISSING:
                        del sequence[index]
                    else:
                        sequence[index] = old
        for mapping, before in self._mappings:
            for key in [k for k, v in mapping.items() if _leaked(v, before.get(k, _MISSING))]:
                found = True
                if key in before:
                    mapping[key] = before[key]
                else:
                    del mapping[key]
        for holder, name, old in self._attributes:
            if _leaked(_attribute(holder, name), old):
                found = True
                setattr(holder, name, None if old is _MISSING else old)
        for cache in self._caches:
            if any(_leaked(held, _MISSING) for held in gc.get_referents(cache)):
                found = True
                cache.cache_clear()
        return found

    def _save(self, item: object) -> Iterator[object]:
        """Note what `item` holds, and yield what it leads to."""
        if isinstance(item, list | collections.deque):
            short = len(item) <= _LONGEST_SEARCHED or getattr(item, "maxlen", None)
            self._sequences.append((item, len(item), list(item) if short else []))
            yield from self._sequences[-1][2]
        elif isinstance(item, dict):
            self._mappings.append((item, dict(item)))
            yield from item.values() if len(item) <= _MOST_OBJECTS else ()
        elif isinstance(item, tuple):
            yield from item[:_LONGEST_SEARCHED]
        elif type(item) in (np.random.Generator, np.random.RandomState, random.Random):
            self._generators.append(item)
        elif isinstance(item, functools._lru_cache_wrapper):
            self._caches.append(item)
            yield item.__wrapped__
        elif isinstance(item, functools.partial | types.MethodType):
            yield from self._save_closure(item)
        elif isinstance(item, types.BuiltinMethodType):
            yield item.__self__
        elif isinstance(item, types.SimpleNamespace):
            yield vars(item)
        elif isinstance(item, types.ModuleType):
            if item.__name__.partition(".")[0] not in _LIBRARIES:
                self._save_globals(variables := vars(item))
                yield from [variables[name] for name in self._names if name in variables]
        elif (
            package := str(getattr(item, "__module__", "builtins")).partition(".")[0]
        ) == "jswarm":
            # Our wrappers lead to the user's functions, and keep nothing themselves.
            if getattr(item, "__closure__", None):
                yield from self._save_closure(item, with_globals=False)
            elif not isinstance(item, type):
                yield getattr(item, "__dict__", None)
        elif package not in _LIBRARIES:
            yield from self._save_users(item)

    def _save_users(self, item: object) -> Iterator[object]:
        if isinstance(item, type):
            yield from (self._save_attribute(item, name) for name in list(vars(item)))
            yield from item.__bases__
            return
        if isinstance(item, types.FunctionType):
            self._names.update(closures.names(item))
            is_users = not item.__code__.co_filename.startswith(INSTALLED)
            self.has_handlers |= is_users and closures.has_handlers(item)
            self._save_globals(item.__globals__)
            yield from self._save_closure(item)
        yield from (getattr(item, "__dict__", None), type(item))
        yield from (self._save_attribute(item, n) for n in getattr(type(item), "__slots__", ()))

    def _save_closure(self, item: object, with_globals: bool = True) -> Iterator[object]:
        for _, value, cell in closures.references(item, with_globals) or ():
            yield value if cell is None else self._save_attribute(cell, "cell_contents")

    def _save_globals(self, variables: dict) -> None:
        if not any(mapping is variables for mapping, _ in self._mappings):
            self._mappings.append((variables, dict(variables)))

    def _save_attribute(self, holder: object, name: str) -> object:
        self._attributes.append((holder, name, _attribute(holder, name)))
        return self._attributes[-1][2]


def _attribute(holder: object, name: str) -> object:
    with contextlib.suppress(AttributeError, ValueError):
        return vars(holder).get(name) if isinstance(holder, type) else getattr(holder, name)
    return _MISSING


def _leaked(value: object, old: object) -> bool:
    if value is old or isinstance(value, int | float | str):
        return False
    with contextlib.suppress(Exception):  # a dict whose keys cannot be sorted is no pytree
        leaves = jax.tree.leaves(value)
        return is_traced(leaves, [list(getattr(leaf, "__dict__", {}).values()) for leaf in leaves])
    return False
