"""Measuring ordinary Python functions on NumPy arrays."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.core.constraints import Limits
from jswarm.core.layout import Layout
from jswarm.core.problem import ProblemSpec
from jswarm.evaluation import failures, hessians
from jswarm.evaluation.functions import BadReturnError, Functions, UserFunction, call_at
from jswarm.evaluation.record import Evaluation

# Points and what is known at them. What a failed call left out stays NaN.
Table = Evaluation[np.ndarray]
Rows = int | np.ndarray  # one of its rows, or several


def put_rows(table: Table, index: np.ndarray, rows: Table) -> None:
    for column, values in zip(jax.tree.leaves(table), jax.tree.leaves(rows), strict=True):
        column[index] = values


def put_residuals(
    table: Table, rows: Rows | slice, residuals: np.ndarray, jacobian: np.ndarray | None
) -> None:
    """Enter the residuals of a `LeastSquares`, and the value and gradient that follow."""
    if table.residuals is not None:
        if residuals.shape[-1] != table.residuals.shape[1]:
            raise BadReturnError(
                f"residuals returned {residuals.shape[-1]} values for a point; it must always "
                f"return {table.residuals.shape[1]}, as it did at first"
            )
        table.residuals[rows] = residuals
    if table.residual_jacobian is not None:
        table.residual_jacobian[rows] = jacobian
    with np.errstate(all="ignore"):
        table.fun[rows] = (residuals**2).sum(axis=-1)
        if jacobian is not None:
            table.gradient[rows] = 2 * (residuals[..., None] * jacobian).sum(axis=-2)


def as_measured(table: Table, dtype: np.dtype) -> Table:
    """A copy of the values alone, in the run's dtype."""
    with np.errstate(over="ignore"):
        columns = {
            name: column.astype(bool if name == "skipped" else dtype)
            for name, column in vars(table).items()
            if column is not None and name not in ("points", "directions")
        }
    return Evaluation(**columns)


@dataclasses.dataclass(frozen=True)
class HostEvaluator:
    """The user's functions and how to call them. A function that is None is told, not called."""

    functions: Functions
    layout: Layout  # with any objects of a `Choice`, which the spec's lacks
    spec: ProblemSpec
    sizes: tuple[int, ...]  # of each constraint
    gate: Limits | None  # to test before the objective is called
    catch: tuple[type[Exception], ...]
    batch_size: int | None
    time_limit: float | None = None  # for one call, in seconds
    # The latest values of `hess`, by point, as many products in a row need the same one.
    _hessians: dict[bytes, Any] = dataclasses.field(default_factory=dict)

    @property
    def vectorized(self) -> bool:
        lead = self.functions.objective
        return lead.vectorized if lead else any(c.vectorized for c in self.functions.constraints)

    @property
    def columns(self) -> list[slice]:
        """Where each constraint's values lie among all m."""
        ends = itertools.accumulate(self.sizes)
        return [slice(end - size, end) for size, end in zip(self.sizes, ends, strict=True)]

    def table(
        self,
        points: np.ndarray,
        order: int,
        directions: np.ndarray | None = None,
        residuals: bool = False,
    ) -> Table:
        """An empty table for (n, d) points, with room for the exact derivatives up to `order`."""
        (n, d), m, exact = points.shape, self.spec.n_constraints, self.spec.exact
        r = self.spec.n_residuals
        unknown = np.nan if self.spec.has_objective else 0.0
        return Evaluation[Any](
            points=points,
            fun=np.full(n, unknown),
            constraints=np.full((n, m), np.nan),
            skipped=np.zeros(n, bool),
            gradient=np.full((n, d), unknown) if order and exact.gradient else None,
            jacobian=np.full((n, m, d), np.nan) if order and any(exact.jacobian) else None,
            hessian=np.full((n, d, d), np.nan) if order > 1 and exact.hessian else None,
            residuals=np.full((n, r), np.nan) if residuals else None,
            residual_jacobian=np.full((n, r, d), np.nan)
            if residuals and order and exact.residual_jacobian
            else None,
            directions=directions,
            product=None if directions is None else np.full((n, d), np.nan),
        )

    def filler(self, table: Table, objective: bool) -> Callable[..., None]:
        """`fill` for one table. For an objective's value alone it skips a dozen Python calls."""
        function, args = self.functions.objective, self.functions.args
        general = functools.partial(self.fill, table, objective=objective)
        if not (objective and function and function.fun) or self.sizes or self.vectorized:
            return general
        more = table.gradient is not None or table.product is not None
        if more or function.sums_squares or function.jax_arrays:
            return general
        fun, unflatten, points, values = (
            function.fun,
            self.layout.unflatten,
            table.points,
            table.fun,
        )

        def fill(row: int) -> None:
            try:
                value = call_at(fun, unflatten(points[row].copy()), args)
            except Exception as error:
                self._raise_unless_caught(error, points[row])
                value = np.nan
            values[row] = (
                value if isinstance(value, float) else function.checked(value, points[row])
            )

        return fill

    def fill(self, table: Table, rows: Rows, objective: bool) -> None:
        """Evaluate one row, or an array of rows as one batch."""
        try:
            self._fill(table, rows, objective)
        except BadReturnError:
            raise
        except Exception as error:
            self._raise_unless_caught(error, table.points[rows])
            # Only the points that raise may fail, or results would depend on the batching.
            for row in rows if isinstance(rows, np.ndarray) and rows.size > 1 else ():
                self.fill(table, np.array([row]), objective)
            if np.size(rows) == 1:
                table.fun[rows] = np.nan

    def _raise_unless_caught(self, error: Exception, points: np.ndarray) -> None:
        if failures.is_caught(error, self.catch):
            return
        if points.size == self.layout.size:
            failures.note_point(error, self.layout.unflatten(points.ravel()))
        raise error

    def _fill(self, table: Table, rows: Rows, objective: bool) -> None:
        function = self.functions.objective
        if table.product is not None and function is not None and function.fun is not None:
            _call(function, self._fill_product, table, rows)
        if self.sizes and (objective or table.product is None):
            for constraint, columns in zip(self.functions.constraints, self.columns, strict=True):
                if constraint.fun is not None:
                    _call(constraint, self._fill_constraint, table, rows, columns)
        if not objective or function is None or function.fun is None:
            return
        if self.gate is not None:
            rows = np.atleast_1d(rows)
            table.skipped[rows] = ~_passes(self.gate, table.constraints[rows])
            rows = rows[~table.skipped[rows]]
            if not len(rows):
                return
        _call(function, self._fill_objective, table, rows)

    def _fill_objective(self, function: UserFunction, table: Table, rows: Rows) -> None:
        layout, x, args = self.layout, table.points[rows], self.functions.args
        outputs, differentiated = function.outputs(layout, x, args), table.gradient is not None
        if function.sums_squares:
            count = outputs.shape[-1]
            jacobian = function.jacobian(layout, x, args, count) if differentiated else None
            put_residuals(table, rows, outputs, jacobian)
        else:
            table.fun[rows] = outputs
            if differentiated:
                table.gradient[rows] = function.jacobian(layout, x, args, 1)[..., 0, :]
        if table.hessian is None:
            return
        if function.hess is not None:
            table.hessian[rows] = function.hessian(layout, x, args)
            return
        for index, unit in enumerate(np.eye(layout.size, dtype=x.dtype)):
            direction = np.broadcast_to(unit, x.shape)
            table.hessian[rows, index] = function.hessian_product(layout, x, direction, args)

    def _fill_product(self, function: UserFunction, table: Table, rows: Rows) -> None:
        layout, x, args = self.layout, table.points[rows], self.functions.args
        if function.hess is None:
            table.product[rows] = function.hessian_product(layout, x, table.directions[rows], args)
            return
        hessian = self._hessians.pop(x.tobytes(), None)
        if hessian is None:
            hessian = function.stored_hessian(layout, x, args)
        self._hessians[x.tobytes()] = hessian
        for stale in list(self._hessians)[: -len(table.points)]:
            self._hessians.pop(stale, None)
        table.product[rows] = hessians.times(hessian, table.directions[rows])

    def _fill_constraint(
        self, function: UserFunction, table: Table, rows: Rows, columns: slice
    ) -> None:
        layout, x, args = self.layout, table.points[rows], self.functions.args
        size = columns.stop - columns.start
        values = function.outputs(layout, x, args).reshape(*x.shape[:-1], -1)
        if values.shape[-1] != size:
            raise BadReturnError(
                f"{function.name} returned {values.shape[-1]} values for a point; it must always "
                f"return {size}, one for each limit"
            )
        table.constraints[rows, columns] = values
        if table.jacobian is not None and function.jac is not None:
            table.jacobian[rows, columns] = function.jacobian(layout, x, args, size)


def _call(function: UserFunction, fill: Callable, table: Table, rows: Rows, *extra: slice) -> None:
    """Hand `rows` over together or one by one, as the function wants them."""
    if function.vectorized or isinstance(rows, int):
        fill(function, table, rows, *extra)
    else:
        for row in rows:
            fill(function, table, row, *extra)


def _passes(limits: Limits, values: np.ndarray) -> np.ndarray:
    # A default tolerance must not let a simulator see a point just past an inequality.
    slack = np.where(limits.has_tol | (limits.lower == limits.upper), limits.tol, 0)
    return ((limits.lower - slack <= values) & (values <= limits.upper + slack)).all(axis=1)
