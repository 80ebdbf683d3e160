"""Caches of traced and compiled code, which are bounded and can all be emptied at once."""

import collections
import dataclasses
import functools
import gc
import itertools
import math
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_MAPPINGS, _MAPPING_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


@dataclasses.dataclass(slots=True)
class _Entry:
    value: Any
    last_use: int = 0


_caches: list[dict[Hashable, _Entry]] = []
_uses = itertools.count()
# When each of the latest calls began. A script may take a few in turn.
_calls_began = collections.deque([0], maxlen=4)
_mappings_after_clearing = 0


def code_cache(size: int = 64) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Like `functools.lru_cache`, for a function whose keys or results hold programs."""

    def cached(function: Callable[P, T]) -> Callable[P, T]:
        entries: dict[Hashable, _Entry] = {}
        _caches.append(entries)

        @functools.wraps(function, updated=())
        def look_up(*args: P.args, **kwargs: P.kwargs) -> T:
            key = args, *kwargs.items()
            if (entry := entries.get(key)) is None:
                value = function(*args, **kwargs)
                if len(entries) >= size:
                    _drop_before(sorted(e.last_use for e in entries.copy().values())[1], entries)
                entry = entries.setdefault(key, _Entry(value))
            entry.last_use = next(_uses)
            return entry.value

        return look_up

    return cached


def begin_call() -> None:
    """What the latest calls have used is kept if room has to be made."""
    _calls_began.append(next(_uses))


def clear_code_caches(before: float = math.inf) -> None:
    for entries in _caches:
        _drop_before(before, entries)
    gc.collect()


def make_room_for_code() -> None:
    """Drop the code of old calls, once half of the spare memory mappings are taken.

    Linux allows about 65,000, and XLA crashes when they run out. Each of its kernels takes a few,
    and the default method takes thousands for each shape of problem.
    """
    global _mappings_after_clearing
    try:
        limit = int(_MAPPING_LIMIT.read_text())
        if 2 * _count_mappings() > limit + _mappings_after_clearing:
            clear_code_caches(before=_calls_began[0])
            _mappings_after_clearing = _count_mappings()
    except OSError:
        pass


def _drop_before(use: float, entries: dict[Hashable, _Entry]) -> None:
    # A copy, as another thread may add an entry meanwhile.
    for key, entry in entries.copy().items():
        if entry.last_use < use:
            entries.pop(key, None)


def _count_mappings() -> int:
    return _MAPPINGS.read_bytes().count(b"\n")
