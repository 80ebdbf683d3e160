"""Bounds in every form that users write them."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jswarm.core import checks
from jswarm.core.layout import Layout, is_array_like, named_leaves
from jswarm.core.ranges import Choice, Log, Shared, check_logarithmic
from jswarm.runtime.arrays import A, EitherArray
from jswarm.runtime.tracers import is_traced, namespace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """Bounds as two arrays, or two pytrees of arrays; x then has their structure.

    Use it when x is a matrix, a nested structure or a long vector, for which a list of `(low,
    high)` pairs is awkward.

    Scalars broadcast, against the other side or against `x0`. None is infinite, and equal
    bounds fix a variable.

    >>> import numpy as np
    >>> box = jswarm.Box({"gain": 0.0, "matrix": -np.ones((2, 2))}, 1.0)
    """

    lower: Any
    upper: Any


def parse_bounds(bounds: object, x0: Any) -> tuple[Layout, Any, Any]:
    """The layout of x and its flat lower and upper bounds, checked unless they are traced."""
    if isinstance(bounds, Iterator):
        bounds = list(bounds)
    box = _as_box(bounds)
    sides = (box.lower, box.upper)
    template = next((side for side in sides if not is_array_like(side)), None)
    if x0 is not None and _is_scipy(bounds) and np.size(box.lower) == np.size(box.upper) == 1:
        # SciPy stores scalar bounds as arrays of one, and broadcasts them against x0.
        like = [np.shape(x0)[-1:]]
    elif x0 is not None and all(map(_is_one_number, sides)):
        template = x0
        like = [np.shape(leaf) for leaf in named_leaves(x0).values()]
    else:
        like = [()] * len(named_leaves(template))
    paths = tuple(named_leaves(template))
    layout = Layout(jax.tree.structure(template, is_leaf=is_array_like), paths, ())
    lows = _side(layout, "lower", box.lower, -np.inf)
    highs = _side(layout, "upper", box.upper, np.inf)
    shapes = tuple(map(_common_shape, paths, lows, highs, like))
    layout = dataclasses.replace(layout, shapes=shapes).marked(_marks(bounds))
    if layout.size == 0:
        raise ValueError(f"bounds={bounds!r} holds no variable; give at least one (low, high)")
    xp = namespace(lows, highs)
    lower, upper = (
        xp.concatenate([xp.broadcast_to(*pair).ravel() for pair in zip(side, shapes, strict=True)])
        for side in (lows, highs)
    )
    if not is_traced(lower, upper):
        check_intervals(lower, upper, lambda index: f"the bounds of {layout.label(index)}")
        for index in layout.logarithms:
            check_logarithmic(
                np.array([lower[index], upper[index]]), f"the Log of {layout.label(index)}"
            )
    return layout, lower, upper


def is_interval(lower: A, upper: A) -> A:
    """Where a finite number lies between two limits, traced or not. NaN is no limit."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def check_intervals(lower: np.ndarray, upper: np.ndarray, describe: Callable[[int], str]) -> None:
    """Refuse the first interval that holds no finite number; `describe` names its index."""
    for index in np.flatnonzero(~is_interval(lower, upper)):
        low, high = lower[index], upper[index]
        if np.isnan(low) or np.isnan(high):
            remedy = "NaN is not a limit; write None or inf for none"
        elif low > high:
            remedy = "the lower must not exceed the upper"
        else:
            remedy = "no finite value lies between them"
        raise ValueError(f"{describe(int(index))} are ({low}, {high}): {remedy}")


def limit_array(name: str, value: object, infinity: float) -> EitherArray:
    """One side's limits as floats, with None made infinite."""

    def fill(item: object) -> object:
        if isinstance(item, np.ndarray) and item.dtype == object:
            item = item.tolist()
        if isinstance(item, list | tuple):
            return [fill(entry) for entry in item]
        return infinity if item is None else item

    array = checks.real_array(name, fill(value))
    return array.astype(float)


def _as_box(bounds: Any) -> Box:
    if isinstance(bounds, Box):
        return bounds
    if _is_scipy(bounds):
        return Box(bounds.lb, bounds.ub)
    if isinstance(bounds, Mapping):
        boxes = {name: _named_box(name, entry) for name, entry in bounds.items()}
        return Box(
            {name: box.lower for name, box in boxes.items()},
            {name: box.upper for name, box in boxes.items()},
        )
    if isinstance(bounds, np.ndarray | jax.Array) and bounds.ndim == 2 and bounds.shape[1] == 2:
        return Box(bounds[:, 0], bounds[:, 1])
    if isinstance(bounds, tuple) and len(bounds) == 2 and all(map(_is_vector, bounds)):
        raise ValueError(
            "bounds is a tuple of two arrays, which could be two (low, high) pairs or "
            "(lower, upper); write [(low0, high0), (low1, high1)] or jswarm.Box(lower, upper)"
        )
    if isinstance(bounds, str) or not np.iterable(bounds):
        raise TypeError(
            f"bounds={bounds!r} must be a list of (low, high) pairs, a dict of them, "
            "scipy.optimize.Bounds or jswarm.Box(lower, upper)"
        )
    pairs = [_pair(f"bounds[{index}]", entry) for index, entry in enumerate(bounds)]
    for index, pair in enumerate(pairs):
        if any(np.ndim(limit) for limit in pair):
            raise ValueError(
                f"bounds[{index}]={pair!r} must be two numbers; for arrays write "
                "jswarm.Box(lower, upper)"
            )
    return Box([low for low, _ in pairs], [high for _, high in pairs])


def _marks(bounds: object, path: str = "") -> dict[str | int, object]:
    """Each `Log` and `Choice`, by its path in a dict or its position in a list."""
    if isinstance(bounds, Mapping):
        inner = [_marks(entry, f"{path}[{name!r}]") for name, entry in bounds.items()]
        return {place: mark for marks in inner for place, mark in marks.items()}
    if path:
        return {path: bounds} if isinstance(bounds, Log | Choice) else {}
    entries = enumerate(
        bounds if isinstance(bounds, Iterable) and not hasattr(bounds, "shape") else ()
    )
    return {index: entry for index, entry in entries if isinstance(entry, Log | Choice)}


def _is_scipy(bounds: object) -> bool:
    return hasattr(bounds, "lb") and hasattr(bounds, "ub")


def _named_box(name: object, entry: object) -> Box:
    if isinstance(entry, Box | Mapping):
        return _as_box(entry)
    return Box(*_pair(f"bounds[{name!r}]", entry))


def _pair(name: str, entry: Any) -> tuple:
    if isinstance(entry, Shared):
        raise TypeError(f"{name} is Shared, which only curve_fit takes; pass its range")
    if isinstance(entry, Choice):
        return 0, len(entry.values) - 1
    if isinstance(entry, Log):
        entry = entry.low, entry.high
    if not (isinstance(entry, tuple) or _is_vector(entry)) or len(entry) != 2:
        raise ValueError(
            f"{name}={entry!r} is not a (low, high) pair; write bounds as [(low, high), ...] "
            "or jswarm.Box(lower, upper)"
        )
    for limit in entry:
        if limit is not None and not isinstance(limit, int | float):
            limit_array(name, limit, 0.0)
    return entry[0], entry[1]


def _is_vector(item: object) -> bool:
    return isinstance(item, list) or getattr(item, "ndim", 0) > 0


def _is_one_number(side: Any) -> bool:
    return is_array_like(side) and not isinstance(side, list | tuple) and np.ndim(side) == 0


def _side(layout: Layout, name: str, side: object, infinity: float) -> list[EitherArray]:
    name = f"bounds.{name}"
    leaves = [side] * len(layout.paths) if _is_one_number(side) else layout.leaves(name, side)
    return [
        limit_array(name + path, leaf, infinity)
        for path, leaf in zip(layout.paths, leaves, strict=True)
    ]


def _common_shape(
    path: str, low: EitherArray, high: EitherArray, like: tuple[int, ...]
) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(low.shape, high.shape, like)
    except ValueError:
        raise ValueError(
            f"bounds.lower{path} has shape {low.shape} and bounds.upper{path} has shape "
            f"{high.shape}; give them one shape, or make one a scalar"
        ) from None
