"""Checks on arguments and options, whose messages give the name, the value and the remedy."""

import difflib
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jswarm.core.each import Each
from jswarm.runtime.tracers import is_traced, namespace

# Counters are 32-bit, so that they work with JAX's default precision.
MAX_COUNT = 2**31 - 1


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jswarm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(word: object, known: Iterable[str]) -> str:
    """The nearest known name, or the list of them all."""
    names = list(known)
    nearest = difflib.get_close_matches(str(word).lower(), names, n=1, cutoff=0.5)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"


def choice(name: str, value: object, choices: Iterable[str]) -> str:
    """One of `choices`, given in any letter case."""
    if isinstance(value, str) and value.strip().lower() in choices:
        return value.strip().lower()
    word = str(value).strip().lower()
    nearest = difflib.get_close_matches(word, choices, n=1, cutoff=0.7)
    nearest += sorted((each for each in choices if word and each.startswith(word)), key=len)
    hint = f"did you mean {nearest[0]!r}? Otherwise " if nearest else ""
    raise ValueError(f"{name}={value!r} is not known; {hint}choose from {', '.join(choices)}")


def flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={value!r} must be True or False")


def function(name: str, value: object) -> Callable:
    if not callable(value):
        raise TypeError(f"{name}={value!r} must be a function")
    return value


def is_real(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)


def real_array(name: str, value: object) -> Any:
    """`value` as an array of real numbers, traced only if it was."""
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or not is_real(array.dtype):
        raise TypeError(f"{name}={value!r} must hold real numbers only")
    return array


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> None:
    """One finite number from `low` (or `above` it) to `high`. A traced one passes unseen."""
    if isinstance(value, Each):
        for extreme in _extremes(name, value):
            number(name, extreme, low, high, above=above)
        return
    if real_array(name, value).ndim:
        raise TypeError(f"{name}={value!r} must be a single number")
    if is_traced(value):
        return
    if not (math.isfinite(value) and (value > low if above else value >= low) and value <= high):
        limits = ["finite"]
        if low > -math.inf:
            limits.append(f"{'above' if above else 'at least'} {low:g}")
        if high < math.inf:
            limits.append(f"at most {high:g}")
        raise ValueError(f"{name}={value!r} is out of range; it must be {' and '.join(limits)}")


def count(name: str, value: Any, low: int = 0) -> None:
    """A whole number of at least `low`; 1e5 counts as one."""
    number(name, min(value, MAX_COUNT) if type(value) is int else value, low)
    if type(value) is not int and known(value) and np.any(values(value) % 1 != 0):
        raise ValueError(f"{name}={value!r} must be a whole number")


def size(name: str, value: Any, low: int) -> int:
    """A count that sets an array's shape."""
    if is_traced(value) or isinstance(value, Each):
        raise TypeError(f"{name} sets a shape, so it cannot be traced or swept; pass one integer")
    count(name, value, low)
    return int(value)


def values(value: Any) -> Any:
    """A number, or all those of a swept one."""
    return value.values if isinstance(value, Each) else value


def known(*numbers: object) -> bool:
    """Whether these numbers, swept or not, can be looked at now."""
    return not is_traced([values(number) for number in numbers])


def ordered(**numbers: object) -> None:
    """Checked numbers, each at most the next. Traced ones pass unseen."""
    pairs = itertools.pairwise(map(values, numbers.values()))
    if known(*numbers.values()) and any(np.any(low > high) for low, high in pairs):
        shown = ", ".join(f"{name}={value}" for name, value in numbers.items())
        raise ValueError(f"{shown} are out of order; each must be at most the next")


def _extremes(name: str, swept: Each) -> list[float]:
    array = real_array(name, swept.values)
    if array.ndim != 1:
        raise TypeError(f"{name} has rows of shape {array.shape[1:]}; each must be one number")
    return [array.min().item(), array.max().item()] if known(array) and array.size else []


def as_count(value: Any) -> Any:
    """A checked count as int32. None, like anything larger, is the largest."""
    if is_traced(value):
        return jnp.minimum(value, MAX_COUNT).astype(jnp.int32)
    return np.int32(MAX_COUNT if value is None else min(int(value), MAX_COUNT))


def as_real(value: Any, dtype: np.dtype, default: Any = None) -> Any:
    """A checked number in the run's dtype. None is the `default`."""
    value = default if value is None else value
    return value.astype(dtype) if is_traced(value) else dtype.type(value)
