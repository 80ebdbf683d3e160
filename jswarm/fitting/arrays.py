"""Fitting plain arrays: one search or a sweep, and then the errors."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.api.endings import Finish
from jswarm.api.solve import solve
from jswarm.api.sweeping import solve_each
from jswarm.assembly.arguments import Arguments
from jswarm.core import checks
from jswarm.core.box import parse_bounds
from jswarm.core.each import Each
from jswarm.core.layout import Layout
from jswarm.core.least_squares import LeastSquares
from jswarm.core.result import Result
from jswarm.core.space import Space, parse_space
from jswarm.core.tracing import is_traced, namespace, precision
from jswarm.evaluation.evaluator import Evaluator
from jswarm.fitting import data as datasets
from jswarm.fitting import uncertainty
from jswarm.fitting.covariance import Conventions, Errors, Solutions
from jswarm.fitting.curves import HostCurves, TracedCurves
from jswarm.fitting.data import Data, by_fit, rows_of
from jswarm.fitting.model import Counts, Model, residual_jacobian, residuals
from jswarm.fitting.readings import reading_for


class Fitting(NamedTuple):
    """A call of `curve_fit` apart from its data."""

    model: Model
    conventions: Conventions
    scale: float
    dtype: np.dtype

    def run(
        self, xdata: object, ydata: object, sigma: object, bounds: object, options: dict
    ) -> Result:
        y = datasets.observations(ydata)
        batch, count = y.shape[:-1], math.prod(y.shape[:-1])
        if not count:
            raise ValueError(f"ydata has shape {y.shape}, and so holds no fit")
        bounds = _with_rows("bounds", with_pairs(bounds), batch)
        options = {name: _with_rows(name, value, batch) for name, value in options.items()}
        with precision(self.dtype):
            x0, integrality = rows_of(options.get("x0"), 0), options.get("integrality")
            space = parse_space(rows_of(bounds, 0), x0, integrality, self.dtype)
            self.model.check_signature(space.layout)
            x = reading_for(self.model, datasets.predictors(xdata), y.shape, space, self.dtype)
            _warn_if_transposed(y.shape, space)
            data = datasets.assemble(x, y, sigma)
            datasets.check_values(data, batch, self.model.loss == "poisson")

            def with_errors(evaluator: Evaluator, result: Result) -> Result:
                solutions = _solutions(result, space, bounds, x0)
                curves = (
                    HostCurves(self.model, data, evaluator, options.get("catch", ()))
                    if evaluator.traced is None
                    else TracedCurves.of(self.model, data, evaluator)
                )
                errors = uncertainty.errors(self.conventions, self.scale, curves, solutions, data)
                return _report(result, solutions, errors, space.layout, batch)

            return self._search(data, bounds, options, with_errors)

    def _search(self, data: Data, bounds: object, options: dict, finish: Finish) -> Result:
        kind, loss = (
            (Counts, "linear") if self.model.loss == "poisson" else (LeastSquares, self.model.loss)
        )
        objective = kind(residuals, loss=loss, scale=self.scale)
        options = options | {"args": (self.model, data), "dtype": self.dtype}
        if self.model.jac is not None:
            options["jac"] = residual_jacobian
        if isinstance(data.y, Each):
            _refuse(options, ("callback", "max_time"), "several fits")
            return solve_each(finish, objective, bounds, in_axes=None, **options)
        _refuse(options, ("chunk_size", "memories"), "one fit")
        return solve(Arguments(objective, bounds, 1, **options), finish)


def _warn_if_transposed(shape: tuple[int, ...], space: Space) -> None:
    if is_traced(space.lower, space.upper) or shape[-1] >= max(shape):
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


def _refuse(options: dict, names: tuple[str, ...], case: str) -> None:
    for name in options.keys() & names:
        raise TypeError(f"curve_fit() cannot honour {name}= for {case}; leave it out")


def _with_rows(name: str, value: Any, batch: tuple[int, ...]) -> Any:
    """An argument in which every `Each` has one axis for all the fits."""

    def rows(leaf: Any) -> Any:
        if isinstance(leaf, Each) and not batch:
            raise TypeError(f"{name} holds an Each, but ydata holds one fit; pass one value")
        return by_fit(f"an Each in {name}", leaf.values, batch) if isinstance(leaf, Each) else leaf

    if name in ("seed", "max_evals", "target") and batch and getattr(value, "shape", ()) == batch:
        value = Each(value)
    has_each = any(isinstance(leaf, Each) for leaf in jax.tree.leaves(value))
    return jax.tree.map(rows, value) if has_each else value


def _solutions(result: Result, space: Space, bounds: object, x0: object) -> Solutions:
    """With a row for each fit, even if there is one."""
    xp, layout, fun = namespace(result), space.layout, result.fun.reshape(-1)
    flat = layout.flatten("x", result.x, result.fun.shape).reshape(-1, layout.size)
    leaves, structure = jax.tree.flatten(bounds)
    own = {i: leaf.values for i, leaf in enumerate(leaves) if isinstance(leaf, Each)}

    def limits(row: dict[int, Any]) -> tuple[Any, ...]:
        one = jax.tree.unflatten(structure, [row.get(i, leaf) for i, leaf in enumerate(leaves)])
        return tuple(side.astype(flat.dtype) for side in parse_bounds(one, x0)[1:3])

    sides = jax.vmap(limits)(own) if own else parse_bounds(bounds, x0)[1:3]
    lower, upper = (xp.broadcast_to(xp.asarray(side, flat.dtype), flat.shape) for side in sides)
    discrete = np.broadcast_to(np.isin(np.arange(layout.size), space.integers), flat.shape)
    return Solutions(flat, fun, lower, upper, discrete)


def _report(
    result: Result, solutions: Solutions, errors: Errors, layout: Layout, batch: tuple[int, ...]
) -> Result:
    """The result with the errors in its `info`, and with the leading axes of ydata."""

    def shaped(rows: Any) -> Any:
        array = rows.reshape(batch + rows.shape[1:])
        return array if is_traced(array) else array[()]

    if batch:
        result = jax.tree.map(shaped, result)
    info = {name: shaped(rows) for name, rows in errors._asdict().items()}
    for name in ("stderr", "at_bound", "undetermined", "fixed"):
        info[name] = layout.plain.unflatten(info[name])
    if layout.choices:
        return dataclasses.replace(result, info=result.info | info)
    xp = namespace(solutions)
    x = xp.where(xp.isfinite(solutions.fun)[:, None], solutions.x, np.nan)
    return dataclasses.replace(result, x=layout.unflatten(shaped(x)), info=result.info | info)
