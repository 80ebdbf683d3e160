"""Caches of traced and compiled code, which are bounded and can all be emptied at once."""

import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_MAPPINGS, _MAPPING_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")

_caches: list["functools._lru_cache_wrapper"] = []
_mappings_when_empty = 0


def code_cache(size: int = 64) -> Callable[[Callable[..., T]], "functools._lru_cache_wrapper[T]"]:
    """`functools.lru_cache`, for a function whose keys or results hold programs."""

    def cached(function: Callable[..., T]) -> "functools._lru_cache_wrapper[T]":
        wrapper = functools.lru_cache(maxsize=size)(function)
        _caches.append(wrapper)
        return wrapper

    return cached


def clear_code_caches() -> None:
    for cache in _caches:
        cache.cache_clear()
    gc.collect()


def make_room_for_code() -> None:
    """Empty the caches once half of the process's spare memory mappings are taken.

    Linux allows about 65,000, and XLA crashes when they run out. Each of its kernels takes a few,
    and the default method takes thousands for each shape of problem.
    """
    global _mappings_when_empty
    try:
        limit = int(_MAPPING_LIMIT.read_text())
        if 2 * _count_mappings() > limit + _mappings_when_empty:
            clear_code_caches()
            _mappings_when_empty = _count_mappings()
    except OSError:
        pass


def _count_mappings() -> int:
    return _MAPPINGS.read_bytes().count(b"\n")
