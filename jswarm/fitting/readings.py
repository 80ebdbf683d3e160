"""Telling which predictors the fits share, and which differ by fit."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from jswarm.core.each import Each
from jswarm.core.space import Space
from jswarm.evaluation.functions import BadReturnError
from jswarm.fitting.data import Array, broadcasts, by_fit, rows_of
from jswarm.fitting.model import Model, in_precision
from jswarm.runtime.tracers import namespace


def reading_for(
    model: Model, x: object, shape: tuple[int, ...], space: Space, dtype: np.dtype
) -> Any:
    """The way to share the predictors under which the model gives a value for each point."""
    first, *others = readings(x, shape)
    if not others:
        return first
    found = []
    for reading in (first, *others):
        found.append(_curve_shape(model, in_precision(rows_of(reading, 0), dtype), space))
        if found[-1] == shape[-1:]:
            return reading
    # A single value would be repeated for every point, and so would hide the mistake.
    is_column = shape[:-1] in map(np.shape, jax.tree.leaves(x))
    if is_column and found[0] in ((), None) and found[1] in (shape[:-1], None):
        raise ValueError(
            f"ydata has shape {shape}, which would be fits to {shape[-1]} points each, as the last "
            f"axis holds a fit's points, but xdata has shape {shape[:-1]}; "
            + ("for a fit to each column, pass ydata.T" if len(shape) == 2 else "move that axis")
        )
    return first


def _curve_shape(model: Model, x: object, space: Space) -> tuple[int, ...] | None:
    """From a plain call, as only the evaluator knows whether the model may be traced."""
    xp = namespace(space.lower, space.upper)
    with np.errstate(all="ignore"):
        middle = xp.nan_to_num((space.lower + space.upper) / 2, nan=1, posinf=1, neginf=1)
        middle = xp.clip(middle, space.lower, space.upper)
        for copy in (namespace(x, middle).array, jnp.array):
            own = jax.tree.map(lambda a, copy=copy: copy(a) if isinstance(a, Array) else a, x)
            try:
                return model(own, space.layout.unflatten(copy(middle))).shape
            except BadReturnError:
                raise
            except Exception:
                # A model may fail in any way on predictors of a shape that it was not written for.
                continue
    return None


def readings(x: object, shape: tuple[int, ...]) -> Iterator[Any]:
    """The ways to share the predictors among the fits of a ydata of this shape, likeliest first.

    With three fits, a (3, n) array may be one predictor for each, or three for all.
    """
    batch = shape[:-1]

    def leading(array: Array) -> Array | None:
        is_own = array.shape[: len(batch)] == batch and array.shape != shape[-1:]
        return array if is_own else None

    def broadcast(array: Array) -> Array | None:
        fits = array.ndim > 1 and array.shape[-1] == shape[-1] and broadcasts(array.shape, shape)
        return namespace(array).broadcast_to(array, shape) if fits else None

    def read(own: Callable[[Array], Array | None]) -> Any:
        def leaf(path: KeyPath, item: Any) -> Any:
            rows = own(item) if batch and isinstance(item, Array) else None
            rows = item.values if isinstance(item, Each) else rows
            name = "xdata" + jax.tree_util.keystr(path)
            return item if rows is None else by_fit(name, rows, batch)

        return jax.tree.map_with_path(leaf, x)

    seen = []
    for own in (leading, lambda array: None, broadcast):
        reading = read(own)
        marks = [isinstance(leaf, Each) for leaf in jax.tree.leaves(reading)]
        if marks not in seen:
            seen.append(marks)
            yield reading
