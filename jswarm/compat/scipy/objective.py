"""SciPy's conventions for calling an objective, and for stating constraints."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

import jswarm
from jswarm.core import checks
from jswarm.evaluation.constraints import ParsedConstraint, parse_constraints
from jswarm.fitting.derivatives import differenced_columns

# Inequalities are tightened by this share, and given as much tolerance, so that results meet them.
_MARGIN = 1e-9
_EQUALITY_TOLERANCE = 1e-6
_RESTORING_STEPS = 8


@dataclasses.dataclass(frozen=True)
class Bound:
    """A function with its `args`. Unlike a closure, any pool of processes can pickle it."""

    function: Callable
    args: tuple
    in_columns: bool = False  # it takes (d, n) points, where we pass rows

    def __call__(self, x: np.ndarray, *vectors: np.ndarray) -> ArrayLike:
        return self.function(np.atleast_2d(x).T if self.in_columns else x, *vectors, *self.args)


class ValueAndGradient:
    """The two halves of a function that returns both, as under `jac=True`, from one call."""

    def __init__(self, function: Callable) -> None:
        self._function = function
        self._last: tuple[bytes, Sequence[ArrayLike]] = (b"", ())

    def value(self, x: np.ndarray) -> ArrayLike:
        key = x.tobytes()
        self._last = key, self._function(x)
        return self._last[1][0]

    def gradient(self, x: np.ndarray) -> ArrayLike:
        key, pair = self._last
        return pair[1] if key == x.tobytes() else self._function(x)[1]


def with_gradient(func: Callable, args: tuple, jac: object) -> tuple[Callable, Callable | None]:
    """The objective and its gradient as functions of x alone. `jac` may name a scheme instead."""
    function = Bound(checks.function("func", func), args)
    if jac is True:
        both = ValueAndGradient(function)
        return both.value, both.gradient
    return function, Bound(jac, args) if callable(jac) else None


def constraints_of(given: object, size: int) -> list[jswarm.Constraint]:
    """SciPy's constraints of any form, among them `Bounds`."""
    items: list[Any] = list(given) if isinstance(given, list | tuple | set) else [given]
    items = [
        optimize.LinearConstraint(np.eye(size), item.lb, item.ub)
        if isinstance(item, optimize.Bounds)
        else item
        for item in items
        if item is not None
    ]
    return [_tightened(parsed) for parsed in parse_constraints(items, size, vectorized=False)]


def violations(constraint: jswarm.Constraint, x: np.ndarray) -> np.ndarray:
    """By how much x misses the user's own limits."""
    margin = np.where(constraint.lower < constraint.upper, constraint.tol, 0)
    return np.maximum(_excess(constraint, x) - margin, 0)


def is_met(constraint: jswarm.Constraint, x: np.ndarray) -> bool:
    return bool(np.all(_excess(constraint, x) <= constraint.tol))


def restored(
    constraints: list[jswarm.Constraint], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """A point near x that meets the constraints, by Newton's steps of least length.

    SciPy's minimizers count a point as feasible a little outside its limits.
    """

    def values(x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(each.fun(x.copy())) for each in constraints if each.fun])

    x, pressed = np.clip(x, lower, upper), np.zeros(1, bool)
    for _ in range(_RESTORING_STEPS):
        if all(is_met(each, x) for each in constraints):
            break
        parts = [np.ravel(each.fun(x.copy())) for each in constraints if each.fun]
        pairs = zip(constraints, parts, strict=True)
        gaps = np.concatenate([np.clip(v, each.lower, each.upper) - v for each, v in pairs])
        pressed = pressed | (gaps != 0)
        slopes = differenced_columns(values, x, lower, upper)[0].T[pressed]
        if not (np.isfinite(slopes).all() and np.isfinite(gaps).all()):
            break
        step = np.linalg.lstsq(slopes, gaps[pressed])[0]
        free = (lower <= x + step) & (x + step <= upper)
        x = np.clip(x + np.linalg.lstsq(slopes * free, gaps[pressed])[0], lower, upper)
    return x


def _excess(constraint: jswarm.Constraint, x: np.ndarray) -> np.ndarray:
    assert constraint.fun is not None
    values = np.ravel(constraint.fun(x.copy()))
    return np.maximum(constraint.lower - values, values - constraint.upper)


def _tightened(parsed: ParsedConstraint) -> jswarm.Constraint:
    lower, upper = np.broadcast_arrays(np.ravel(parsed.lower), np.ravel(parsed.upper))
    finite = np.where(np.isfinite([lower, upper]), [lower, upper], 0)
    # A power of two moves a whole limit exactly, so that integers can still lie on it.
    margin = 2 ** np.ceil(np.log2(_MARGIN * np.maximum(np.abs(finite).max(axis=0), 1)))
    roomy = lower + 4 * margin < upper
    tol = np.where(roomy, margin, _EQUALITY_TOLERANCE)
    function, args = parsed.function, parsed.function.own_args or ()
    return jswarm.Constraint(
        _Flat(Bound(checks.function(function.name, function.fun), args)),
        np.where(roomy, lower + margin, lower),
        np.where(roomy, upper - margin, upper),
        tol,
        None if function.jac is None else Bound(function.jac, args),
    )


@dataclasses.dataclass(frozen=True)
class _Flat:
    function: Callable

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(self.function(x))
