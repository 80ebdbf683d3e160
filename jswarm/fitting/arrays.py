"""Reading a fit's plain arrays, bounds and options."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jswarm.core import checks
from jswarm.core.box import parse_bounds
from jswarm.core.each import Each
from jswarm.core.result import Result
from jswarm.core.space import Space, parse_space
from jswarm.fitting import data as datasets
from jswarm.fitting import shared
from jswarm.fitting.conclusion import fit_separately
from jswarm.fitting.data import by_fit, rows_of
from jswarm.fitting.readings import reading_for
from jswarm.fitting.task import FitProblem, Fitting, rank_in
from jswarm.methods.local import Local
from jswarm.runtime.tracers import is_traced, namespace, precision


def fit_arrays(
    fitting: Fitting, xdata: object, ydata: object, sigma: object, given: object, options: dict
) -> Result:
    y, model, dtype = datasets.observations(ydata), fitting.model, fitting.dtype
    if not math.prod(y.shape[:-1]):
        raise ValueError(f"ydata has shape {y.shape}, and so holds no fit")
    bounds, common = shared.unwrapped(given)
    bounds = with_pairs(bounds)
    batch = y.shape[:-1] or _values_in((bounds, options.get("x0")))
    if batch and isinstance(options.get("method"), Local):
        options = options | {"x0": _own_starts(options.get("x0"), bounds, batch)}
    bounds = _with_rows("bounds", bounds, batch)
    options = {name: _with_rows(name, value, batch) for name, value in options.items()}
    with precision(dtype):
        x0, integrality = rows_of(options.get("x0"), 0), options.get("integrality")
        space = parse_space(rows_of(bounds, 0), x0, integrality, dtype)
        if fitting.level and space.integers:
            raise ValueError(
                f"intervals need a profile through continuous values, but "
                f"{space.layout.label(space.integers[0])} is an integer or a Choice; fix it at its "
                "best value"
            )
        model.check_signature(space.layout)
        x = reading_for(model, datasets.predictors(xdata), y.shape, space, dtype)
        _warn_if_transposed(y.shape, space, bool(common))
        data = datasets.assemble(x, y, sigma)
        datasets.check_values(data, y.shape[:-1], model.loss == "poisson")
        if y.ndim == 1 and batch:
            data = data._replace(y=Each(namespace(y).broadcast_to(y, batch + y.shape)))
        task = FitProblem(
            fitting, data, bounds, options, space, batch, rank_in(given, space.layout)
        )
        return shared.fit_together(task, common) if common and batch else fit_separately(task)


def _values_in(tree: object) -> tuple[int, ...]:
    """The shape of the fits that the tree's `Each`s make of one data set."""
    counts = {len(leaf.values) for leaf in jax.tree.leaves(tree) if isinstance(leaf, Each)}
    if len(counts) > 1 or 0 in counts:
        raise ValueError(
            f"the Each values in bounds and x0 have {' and '.join(map(str, sorted(counts)))} "
            "rows; with one data set they need one row for each fit, and so the same number"
        )
    return tuple(counts)


def _own_starts(x0: Any, bounds: Any, batch: tuple[int, ...]) -> Any:
    """A local fit has one start, so an x0 with the fits' axes, like their `x`, differs by fit."""
    if x0 is None or any(isinstance(leaf, Each) for leaf in jax.tree.leaves(x0)):
        return x0
    first = jax.tree.map(
        lambda a: a.values[(0,) * len(batch)] if isinstance(a, Each) else a, bounds
    )
    # Scalar bounds take their shape from x0, which can then show nothing.
    if (layout := parse_bounds(first, None)[0]).choices or (
        layout.is_array and (layout.shapes == ((),) or hasattr(first, "lb"))
    ):
        return x0
    leaves = zip(layout.leaves("x0", x0), layout.shapes, strict=True)
    return layout.treedef.unflatten(
        Each(leaf) if np.shape(leaf) == batch + shape else leaf for leaf, shape in leaves
    )


def _warn_if_transposed(shape: tuple[int, ...], space: Space, shares: bool) -> None:
    if shares or is_traced(space.lower, space.upper) or shape[-1] >= max(shape):
        return
    if shape[-1] <= np.sum(space.lower < space.upper):
        checks.warn(
            f"ydata has shape {shape}, so each fit has only {shape[-1]} points, and no more than "
            "parameters; the last axis holds a fit's points, so you may need to transpose the data"
        )


def with_pairs(bounds: Any) -> Any:
    """The bounds with equal limits wherever a value stands in place of a pair."""

    def is_value(entry: object) -> bool:
        return isinstance(entry, Each | int | float) or getattr(entry, "shape", None) == ()

    if isinstance(bounds, Mapping):
        return {
            name: (entry, entry) if is_value(entry) else entry for name, entry in bounds.items()
        }
    if not isinstance(bounds, list | tuple) or not any(map(is_value, bounds)):
        return bounds
    if all(map(is_value, bounds)):
        raise ValueError(
            f"bounds={bounds!r} holds no (low, high) pair; give one for each parameter, as in "
            "[(0, 10), (-1, 1)]. No starting guess is needed"
        )
    return [(entry, entry) if is_value(entry) else entry for entry in bounds]


def _with_rows(name: str, value: Any, batch: tuple[int, ...]) -> Any:
    """An argument in which every `Each` has one axis for all the fits."""

    def rows(leaf: Any) -> Any:
        if isinstance(leaf, Each) and not batch:
            raise TypeError(f"{name} holds an Each, but there is one fit; pass one value")
        return by_fit(f"an Each in {name}", leaf.values, batch) if isinstance(leaf, Each) else leaf

    if name in ("seed", "max_evals", "target") and batch and getattr(value, "shape", ()) == batch:
        value = Each(value)
    has_each = any(isinstance(leaf, Each) for leaf in jax.tree.leaves(value))
    return jax.tree.map(rows, value) if has_each else value
