"""The user's functions on a grid, called just as a search would call them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jswarm.algorithm.request import into_box
from jswarm.assembly.arguments import Arguments
from jswarm.assembly.modes import assemble, evaluator_for
from jswarm.assembly.problem import Hosted, Traced
from jswarm.core import checks, units
from jswarm.core.box import Box, parse_bounds
from jswarm.core.layout import Layout
from jswarm.methods.auto import Auto
from jswarm.runtime.tracers import precision
from jswarm.sweeps.rows import refuse_each
from jswarm.tracing.program import Data
from jswarm.workers.dispatch import PendingRows, dispatcher_for

_OPTIONS = (
    *("args", "constraints", "integrality", "dtype", "host", "vectorized", "batch_size"),
    *("workers", "skip_infeasible", "catch", "max_eval_time"),
)
_TRACED_RESOLUTION, _HOST_RESOLUTION = 200, 50


class Grid(NamedTuple):
    """Values in rows along the second variable, as matplotlib takes them."""

    places: list[np.ndarray]  # along each of the two variables
    fun: np.ndarray  # (rows, columns)
    constraints: np.ndarray  # (m, rows, columns)


class Landscape:
    """A problem as `minimize` reads it. `like` is a point, against which scalar bounds spread."""

    def __init__(
        self, fun: Callable, bounds: object, like: object, options: dict[str, Any]
    ) -> None:
        for name in options.keys() - set(_OPTIONS):
            hint = checks.suggestion(name, _OPTIONS)
            raise TypeError(f"landscape() got an unexpected keyword argument {name!r}; {hint}")
        self.layout, self.lower, self.upper = parse_bounds(bounds, like)
        box = bounds
        if self.layout == Layout(self.layout.treedef, self.layout.paths, self.layout.shapes):
            box = Box(self.layout.unflatten(self.lower), self.layout.unflatten(self.upper))
        # Without descents, no derivative is traced.
        self._arguments = arguments = Arguments(fun, box, 1, method=Auto(local=None), **options)
        refuse_each(arguments)
        evaluator = evaluator_for(arguments)
        self._notice = evaluator.notice
        self._problem = problem = assemble(arguments, evaluator)
        spec = (problem.loop if isinstance(problem, Traced) else problem).driver.spec
        self._spec, self._box = units.user_view(spec, problem.problem)
        self.limits = problem.problem.limits

    def admitted(self, points: np.ndarray) -> np.ndarray:
        """(n, d) points in the box and in the run's dtype, with whole integers."""
        problem, whole = self._box, self._spec.integer_mask
        columns = points.T.astype(self._spec.dtype)
        return into_box(columns, problem.lower, problem.upper, whole, xp=np).T

    def grid(
        self, at: np.ndarray, indices: list[int], window: np.ndarray, size: int | None
    ) -> Grid:
        """The functions over `window` in two variables, with the others as in `at`."""
        problem = self._problem
        if size is None:
            size = _TRACED_RESOLUTION if isinstance(problem, Traced) else _HOST_RESOLUTION
        places = np.linspace(window[:, 0], window[:, 1], checks.size("resolution", size, 2))
        for axis, index in enumerate(indices):
            if index in self.layout.logarithms:
                places[:, axis] = np.geomspace(window[axis, 0], window[axis, 1], len(places))
            elif index in dict(self.layout.choices):
                # Each value gets a strip of one width, the first and the last included.
                places[:, axis] = np.linspace(-0.5, window[axis, 1] + 0.5, len(places))
        line = np.tile(at, (len(places), 1))
        line[:, indices] = places
        line = self.admitted(line)
        # Rounded integers repeat, and are evaluated once.
        (across, columns), (up, rows) = (
            np.unique(line[:, i], return_inverse=True) for i in indices
        )
        points = np.tile(line[0], (len(up), len(across), 1))
        points[..., indices[0]], points[..., indices[1]] = np.meshgrid(across, up)
        if isinstance(problem, Traced):
            values = self._traced(problem, points)
        else:
            values = self._hosted(problem, points)
        values = values.astype(float)[:, rows][:, :, columns]
        return Grid(list(places.T), values[0], values[1:])

    def _traced(self, problem: Traced, points: np.ndarray) -> np.ndarray:
        """A row of the grid at a time, which keeps memory near that of a search."""
        loop = problem.loop

        def at_point(x: Array, dynamic_args: Data) -> Array:
            measured = loop.evaluator.evaluate(dynamic_args, x[:, None])
            return jax.numpy.append(measured.fun, measured.constraints)

        @jax.jit
        def along(row: Array, dynamic_args: Data) -> Array:
            batch = loop.batch_size or len(row)
            return jax.lax.map(lambda x: at_point(x, dynamic_args), row, batch_size=batch)

        with precision(self._spec.dtype):
            dynamic_args = jax.device_put(problem.dynamic_args)
            return np.stack([np.asarray(along(row, dynamic_args)).T for row in points], axis=1)

    def _hosted(self, problem: Hosted, points: np.ndarray) -> np.ndarray:
        table = problem.functions.table(points.reshape(-1, points.shape[-1]), 0)
        job = PendingRows(
            table, np.ones(len(table.fun), bool), np.zeros(len(table.fun), bool), True
        )
        with dispatcher_for(problem.functions, self._arguments.workers) as dispatcher:
            dispatcher.finish(job)
        if self._notice:
            checks.warn(self._notice)
        return np.vstack([table.fun, table.constraints.T]).reshape(-1, *points.shape[:2])
