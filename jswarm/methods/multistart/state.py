"""The multistart method's numbers and state, and what all its steps do to the state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jswarm.algorithm import ranking
from jswarm.algorithm.steps import RunState
from jswarm.core.problem import ProblemData
from jswarm.local.search import LocalLimits, SearchState
from jswarm.methods.multistart.sampling import Stock
from jswarm.methods.multistart.univariate import LineSettings, LineState


class Settings(NamedTuple):
    max_attempts: Array
    min_gain: ArrayLike
    unbounded: Array  # in the user's sign; NaN for the default
    local_limits: LocalLimits | None
    line: LineSettings | None


class SlopedPoint(NamedTuple):
    """The best point whose gradient is known."""

    x: Array
    fun: Array
    gradient: Array


class LineBatch(NamedTuple):
    """A batch of lines, one to a lane. Vectors are columns, and `lines` has its lanes first."""

    origins: Array
    directions: Array
    lines: LineState
    busy: Array
    tickets: Array  # each line's number among those since the last gain
    issued: Array


class Totals(NamedTuple):
    """Those of the latest descents are still in their search."""

    steps: Array
    searches: Array
    lines: Array
    line_evals: Array
    local_iterations: Array
    n_hessians: Array
    n_products: Array

    def plus(self, **amounts: ArrayLike) -> "Totals":
        return self._replace(**{name: getattr(self, name) + n for name, n in amounts.items()})


class State(NamedTuple):
    starts: Array  # (d, n), of the latest descents, or as the user has moved them
    placed: Array  # (n,), the starts that have yet to be evaluated
    waiting: Array  # (n,), those that have yet to be descended from, when restarting
    descending: Array
    fresh: Array  # how many of the running descents are attempts
    settled: Array  # a value below this is worth a descent
    goal: Array  # and one below this is a gain
    attempts: Array  # that have failed since the last gain
    local_status: Array
    slope: SlopedPoint
    totals: Totals
    stock: Stock
    search: SearchState | None
    probes: LineBatch | None

    @property
    def probing(self) -> LineBatch:
        """The `probes`, in a mode that searches lines."""
        assert self.probes is not None
        return self.probes


def changed(run: RunState[State], **fields: Any) -> RunState[State]:
    return run._replace(state=run.state._replace(**fields))


def below(value: Array, gain: ArrayLike) -> Array:
    """What a value must be under to beat `value` by `gain`, and by more than rounding."""
    rounding = 10 * jnp.finfo(value.dtype).eps * jnp.maximum(jnp.abs(value), 1)
    return jnp.where(jnp.isfinite(value), value - jnp.maximum(gain, rounding), value)


def threshold(problem: ProblemData[Settings]) -> Array:
    """The value below which the objective counts as unbounded."""
    given = problem.sign * problem.options.unbounded
    return jnp.where(jnp.isnan(given), -(jnp.finfo(given.dtype).eps ** -2), given)


def may_go_on(problem: ProblemData[Settings], run: RunState[State]) -> Array:
    """Whether no start awaits its value, and the objective still seems bounded."""
    return ~run.state.placed.any() & (run.stats.best.fun >= threshold(problem))


def with_slope(
    slope: SlopedPoint, points: Array, fun: Array, gradient: Array | None
) -> SlopedPoint:
    """The better of `slope` and a batch's best, given (d, n) points and (n, d) gradients."""
    if gradient is None:
        return slope

    def best() -> SlopedPoint:
        index = ranking.best_index(ranking.Ranked(points, fun, None))
        return ranking.take(SlopedPoint(points, fun, gradient.T), index)

    return lax.cond(fun.min() < slope.fun, best, lambda: slope)
