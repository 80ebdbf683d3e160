"""The one path by which points are evaluated, in every mode.

A method's `Request` is made safe by `admit`. A driver has the user's functions `Measured` there,
`clean` turns that into `Values`, and a `Tally` counts them and keeps the best point. Points are
columns, so that loops over them are contiguous.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.core import ranking
from jswarm.core.problem import Shape, Task


class Request(NamedTuple):
    points: Array  # (d, n)
    mask: Any  # (n,), false for the points that only fill the batch; NumPy if it is constant
    memo: Any = None  # anything that the stage wants back with the values
    directions: Any = None  # (d, n), for a stage of Hessian products


class Measured(NamedTuple):
    """What the user's functions returned, in the user's sign."""

    fun: Any  # (n,)
    constraints: Any  # (m, n)
    gradient: Any = None  # (n, d)
    jacobian: Any = None  # (n, m, d)
    hessian: Any = None  # (n, d, d)
    skipped: Any = None  # (n,), where a constraint ruled out calling the objective
    product: Any = None  # (n, d), the Hessian times the request's direction


class Values(NamedTuple):
    """What a method learns. Derivatives that are not exact (see `Shape.exact`) are None or 0."""

    mask: Array  # (n,), the points evaluated: those wanted, as far as the budget went
    fun: Array  # (n,), to minimize; +inf where masked, skipped or failed
    constraints: Array  # (m, n)
    violations: Array  # (m, n), in the user's units; +inf for NaN
    failed: Array  # (n,), a NaN or infinitely bad objective, or a NaN constraint
    skipped: Array  # (n,)
    gradient: Array | None
    jacobian: Array | None
    hessian: Array | None
    product: Array | None = None

    def excess(self, feasible: Array, measure: Array) -> Array:
        """The rank of `ranking`, given which points are feasible and how bad the rest are."""
        info = jnp.finfo(self.fun.dtype)
        excess = jnp.where(feasible & ~self.skipped, 0, jnp.clip(measure, info.tiny, info.max))
        return jnp.where(self.mask & ~self.failed, excess, jnp.inf)

    def ranked(self, points: Array, feasible: Array) -> ranking.Ranked:
        """The order of results: feasible points by value, and the rest by largest violation."""
        if not len(self.violations):
            return ranking.Ranked(points, self.fun, None)
        return ranking.Ranked(points, self.fun, self.excess(feasible, self.violations.max(axis=0)))


class Tally(NamedTuple):
    """The driver's record of a run."""

    best: ranking.Ranked
    reported_fun: Array  # the best point's value as the user returned it, even NaN
    violations: Array  # (m,), at the best point
    nfev: Array
    njev: Array
    n_failed: Array
    n_skipped: Array
    halt: Array  # a Status imposed from outside the method, or RUNNING

    @property
    def feasible(self) -> Array:
        return jnp.asarray(True) if self.best.excess is None else self.best.excess == 0

    @property
    def all_failed(self) -> Array:
        return (self.best.fun if self.best.excess is None else self.best.excess) == jnp.inf

    @property
    def violation(self) -> Array:
        return self.violations.max(initial=0)


def clip(x: Array, lower: Array, upper: Array, xp: Any = jnp) -> Array:
    """Like `jnp.clip`, but NaN becomes `lower`, and each side is one CPU instruction."""
    x = xp.where(x > lower, x, lower)
    return xp.where(x < upper, x, upper)


def sums(terms: list[Array]) -> list[Array]:
    """Several sums over the first axis, in one pass."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))


def count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def first(mask: Any, limit: Array) -> Array:
    """`mask` with only its first `limit` true entries."""
    if isinstance(mask, np.ndarray):
        return (limit >= np.cumsum(mask, dtype=np.int32)) & mask
    return lax.cond(
        count(mask) <= limit,
        lambda: mask,
        lambda: mask & (jnp.cumsum(mask, dtype=jnp.int32) <= limit),
    )


def admit(shape: Shape, task: Task, points: Array, confine: bool = True) -> Array:
    """The points as the user's functions will see them: in the box, with whole integers."""
    return into_box(points, task.lower, task.upper, shape.integer_mask, confine)


def into_box(
    points: Any, lower: Any, upper: Any, integer: np.ndarray, confine: bool = True, xp: Any = jnp
) -> Any:
    """`admit`, given the box itself. With `xp=np` it compiles nothing."""
    lower, upper, integer = lower[:, None], upper[:, None], integer[:, None]
    if integer.any():
        points = xp.where(integer, xp.round(points), points)
        lower = xp.where(integer, xp.ceil(lower), lower)
        upper = xp.where(integer, xp.floor(upper), upper)
    if not confine:
        return points
    largest = np.finfo(lower.dtype).max
    return clip(points, xp.maximum(lower, -largest), xp.minimum(upper, largest), xp)


def violations_of(task: Task, constraints: Array) -> Array:
    lower, upper = task.limits.lower[:, None], task.limits.upper[:, None]
    above = jnp.where(constraints > upper, constraints - upper, 0)
    violations = jnp.where(constraints < lower, lower - constraints, above)
    return jnp.where(jnp.isnan(constraints), jnp.inf, violations)


def within_tolerance(task: Task, violations: Array) -> Array:
    return jnp.all(violations <= task.limits.tol[:, None], axis=0)


def clean(task: Task, measured: Measured, mask: Array) -> Values:
    """Apply the sign, and make every failure rank last."""
    fun = task.sign * measured.fun
    skipped = jnp.zeros_like(mask) if measured.skipped is None else measured.skipped & mask
    failed = ~(fun < jnp.inf) & ~skipped
    if len(measured.constraints):
        failed |= jnp.isnan(measured.constraints).any(axis=0)
    return Values(
        mask=mask,
        fun=jnp.where(mask & ~failed & ~skipped, fun, jnp.inf),
        constraints=measured.constraints,
        violations=violations_of(task, measured.constraints),
        failed=failed & mask,
        skipped=skipped,
        gradient=None if measured.gradient is None else task.sign * measured.gradient,
        jacobian=measured.jacobian,
        hessian=None if measured.hessian is None else task.sign * measured.hessian,
        product=None if measured.product is None else task.sign * measured.product,
    )


def empty_tally(shape: Shape, x: Array, halt: Array) -> Tally:
    zero = jnp.int32(0)
    return Tally(
        best=ranking.unranked(x, shape.n_constraints > 0),
        reported_fun=jnp.asarray(jnp.nan, shape.dtype),
        violations=jnp.full(shape.n_constraints, jnp.nan, shape.dtype),
        nfev=zero,
        njev=zero,
        n_failed=zero,
        n_skipped=zero,
        halt=halt,
    )


def count_in(tally: Tally, values: Values) -> Tally:
    masks = (values.mask & ~values.skipped, values.failed, values.skipped)
    evaluated, failed, skipped = sums([mask.astype(jnp.int32) for mask in masks])
    differentiated = values.gradient is not None or values.jacobian is not None
    return tally._replace(
        nfev=tally.nfev + evaluated,
        njev=tally.njev + evaluated if differentiated else tally.njev,
        n_failed=tally.n_failed + failed,
        n_skipped=tally.n_skipped + skipped,
    )


def keep_best(tally: Tally, points: ranking.Ranked, measured: Measured, values: Values) -> Tally:
    """Keep a batch's best point if it is the best so far. Call it before `count_in`."""
    candidates = (points, measured.fun, values.violations)
    best = ranking.take(candidates, ranking.best_index(points))
    # The first point evaluated is kept even if it failed, so that x always matches fun.
    keep = ranking.precedes(best[0], tally.best) | (tally.nfev + tally.n_skipped == 0)
    best = ranking.choose(keep, best, (tally.best, tally.reported_fun, tally.violations))
    return tally._replace(best=best[0], reported_fun=best[1], violations=best[2])
