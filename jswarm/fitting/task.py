"""A call of `curve_fit` once its arguments have been read, and its search."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.api.endings import Finish
from jswarm.api.solve import solve
from jswarm.api.sweeping import solve_each
from jswarm.assembly.arguments import Arguments
from jswarm.core.box import parse_bounds
from jswarm.core.each import Each
from jswarm.core.layout import Layout
from jswarm.core.least_squares import LeastSquares
from jswarm.core.result import Result
from jswarm.core.space import Space, parse_starts
from jswarm.evaluation.evaluator import Evaluator
from jswarm.fitting.alternatives import Symmetries, Witness
from jswarm.fitting.covariance import Conventions, Solutions
from jswarm.fitting.curves import HostCurves, TracedCurves
from jswarm.fitting.data import Observations, rows_of
from jswarm.fitting.misfit import Misfit
from jswarm.fitting.model import Model, PoissonDeviance, residual_jacobian, residuals
from jswarm.fitting.refits import Ranges
from jswarm.methods.local import Local
from jswarm.runtime.tracers import namespace


class Fitting(NamedTuple):
    """A call of `curve_fit` apart from its data."""

    model: Model
    conventions: Conventions
    scale: float
    dtype: np.dtype
    level: float | None = None  # of the intervals


@dataclasses.dataclass(frozen=True)
class FitProblem:
    """Every `Each` in it has one axis for all the fits, and `batch` is their shape."""

    fitting: Fitting
    data: Observations
    bounds: Any
    options: dict[str, Any]
    space: Space  # of the first fit
    batch: tuple[int, ...]
    rank: np.ndarray  # each parameter's place as the user wrote them

    @property
    def is_local(self) -> bool:
        return isinstance(self.options.get("method"), Local)

    def some(self, fits: np.ndarray) -> "FitProblem":
        def rows(leaf: Any) -> Any:
            return Each(leaf.values[fits]) if isinstance(leaf, Each) else leaf

        data, bounds, options = jax.tree.map(rows, (self.data, self.bounds, self.options))
        if dataclasses.is_dataclass(method := options.get("method")):
            fields = {name: rows(value) for name, value in vars(method).items()}
            options["method"] = dataclasses.replace(method, **fields)  # type: ignore[type-var]
        return FitProblem(self.fitting, data, bounds, options, self.space, (len(fits),), self.rank)

    def search(self, finish: Finish, witness: Witness | None = None) -> Result:
        model = self.fitting.model
        kind, loss = (
            (PoissonDeviance, "linear") if model.loss == "poisson" else (LeastSquares, model.loss)
        )
        objective = kind(residuals, loss=loss, scale=self.fitting.scale)
        options: dict = dict(self.options, args=(model, self.data), dtype=self.fitting.dtype)
        if model.jac is not None:
            options["jac"] = residual_jacobian
        if self.batch:
            refuse(options, ("callback", "max_time"), "several fits")
            return solve_each(finish, witness, objective, self.bounds, in_axes=None, **options)
        refuse(options, ("chunk_size", "memories"), "one fit")
        return solve(Arguments(objective, self.bounds, 1, **options), finish)

    def curves(self, evaluator: Evaluator) -> HostCurves | TracedCurves:
        model = self.fitting.model
        if evaluator.traced is None:
            return HostCurves(model, self.data, evaluator, self.options.get("catch", ()))
        return TracedCurves.of(model, self.data, evaluator)

    def flat(self, result: Result) -> tuple[Any, Any]:
        """Its x and its values, with a row for each fit, even if there is one."""
        layout = self.space.layout
        x = layout.flatten("x", result.x, result.fun.shape)
        return x.reshape(-1, layout.size), result.fun.reshape(-1)

    def solutions(self, x: Any, fun: Any) -> Solutions:
        xp, x0 = namespace(x, fun, rows_of(self.bounds, ...)), rows_of(self.options.get("x0"), 0)
        sides = _for_each(lambda bounds: parse_bounds(bounds, x0)[1:3], self.bounds)
        lower, upper = (xp.broadcast_to(xp.asarray(side, x.dtype), x.shape) for side in sides)
        discrete = np.isin(np.arange(x.shape[1]), self.space.integers)
        return Solutions(x, fun, lower, upper, np.broadcast_to(discrete, x.shape))

    def misfit(self, curves: HostCurves | TracedCurves, solutions: Solutions) -> Misfit:
        layout, fitting = self.space.layout, self.fitting
        bounds = Ranges(solutions.lower, solutions.upper, layout.log_mask, np.zeros(layout.size))
        return Misfit(
            curves, self.data, fitting.conventions, fitting.scale, bounds, solutions.discrete[0]
        )

    def starts(self) -> np.ndarray | None:
        """Each fit's first x0."""
        if not self.space.starts.shape[1]:
            return None
        layout, shape = self.space.layout, (math.prod(self.batch), self.space.layout.size)
        first = _for_each(lambda x0: parse_starts(layout, x0)[0], self.options["x0"])
        return np.broadcast_to(np.asarray(first, self.fitting.dtype), shape)

    def symmetries(self, misfit: Misfit, solved: np.ndarray, shared: np.ndarray) -> Symmetries:
        """None are looked for where the model may hang, or where only a descent was asked for."""
        if self.options.get("max_eval_time") or (self.is_local and not self.fitting.level):
            return Symmetries(misfit, self.rank, None, shared)
        known = Symmetries(misfit, self.rank, self.starts(), shared)
        return known.probed(solved, angles_only=self.is_local)


def refuse(options: dict, names: tuple[str, ...], case: str) -> None:
    for name in names:
        if options.get(name) is not None:
            raise TypeError(f"curve_fit() cannot honour {name}= for {case}; leave it out")


def _for_each(function: Callable, tree: Any) -> Any:
    """The function of each fit's part of the tree, or of the tree if it holds no `Each`."""
    leaves, structure = jax.tree.flatten(tree)
    own = {i: leaf.values for i, leaf in enumerate(leaves) if isinstance(leaf, Each)}

    def of_row(row: dict[int, Any]) -> Any:
        return function(
            jax.tree.unflatten(structure, [row.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.vmap(of_row)(own) if own else function(tree)


def rank_in(bounds: Any, layout: Layout) -> np.ndarray:
    """Each parameter's place in the order in which these bounds were written."""
    written = list(enumerate(_written(bounds)))
    places = [next((i for i, stem in written if path.startswith(stem)), 0) for path in layout.paths]
    flat = np.repeat(places, [math.prod(shape) for shape in layout.shapes])
    return np.argsort(np.argsort(flat, kind="stable")).astype(np.int32)


def _written(bounds: Any, path: str = "") -> list[str]:
    """The paths of a dict's entries, in its own order."""
    bounds = getattr(bounds, "lower", bounds)
    if not isinstance(bounds, Mapping):
        return [path]
    return [each for key, entry in bounds.items() for each in _written(entry, f"{path}[{key!r}]")]
