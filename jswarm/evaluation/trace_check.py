"""Comparing compiled functions with the functions as Python runs them, in doubles.

A difference counts only if it is more than the compiled functions change by in a small step. So
rounding raises no alarm, even where chaos or a jump makes much of it.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.core.layout import Layout
from jswarm.core.space import Space, into_box, round_inward
from jswarm.evaluation import failures
from jswarm.evaluation.cost import cost_of
from jswarm.evaluation.functions import Functions
from jswarm.evaluation.precision import NeedsDoublesError
from jswarm.evaluation.traced import DRAWS, TracedEvaluator, UntraceableError, trace_functions
from jswarm.runtime import cpu, placement
from jswarm.runtime.caches import code_cache
from jswarm.runtime.tracers import precision
from jswarm.tracing.program import Data, data_key
from jswarm.tracing.trace_key import TraceHandlingError, equations

_DOUBLE, _SINGLE = np.dtype(np.float64), np.finfo(np.float32)
_PROBES, _NEIGHBOURS, _PROVOKING = 3, 16, 1024
_MOST_REMEMBERED = 4096  # numbers, beyond which their digest costs more than the probes
_MOST_UNOPTIMIZED = 1e5  # operations, of which the few calls here take less than optimizing would
# Python would compile these anew at each call, which may cost more than the search.
_CONTROL_FLOW = {"scan", "while", "cond", "custom_linear_solve", "shard_map", "pure_callback"}


class Case(NamedTuple):
    """One problem: the functions with their `args`, and the space in doubles."""

    functions: Functions
    space: Space


class TraceCheck:
    """The checks of one problem.

    They raise `UntraceableError` if compiled code is not the user's function, unless that is
    `trusted`, and `NeedsDoublesError` if it would be in float64.
    """

    def __init__(
        self, case: Case, evaluator: TracedEvaluator, dynamic_args: Data, trusted: bool
    ) -> None:
        self._case, self._evaluator, self._trusted = case, evaluator, trusted
        self._dtype, self._data = evaluator.dtype, dynamic_args
        self._probed: list[np.ndarray] = []
        jaxprs = [function.values.jaxpr for function in evaluator.functions]
        self._loops = any(e.primitive.name in _CONTROL_FLOW for j in jaxprs for e in j.eqns)
        # An ODE solver has a `jit` of its own, which a new closure misses.
        self._loops |= cost_of(evaluator).uneven
        self._draws = _traits(evaluator)[0]

    def at_probes(self) -> None:
        if self._trusted and self._dtype == _DOUBLE:
            return
        points = self._points(_PROBES)
        passed = self._earlier_probes(points)
        self._probed = list(passed) or [self._compiled(x) for x in points]
        if passed:
            return
        if not self._trusted:
            self._refuse_random(points[0])
        for x, found in zip(points, self._probed, strict=True):
            self._compare(x, found, is_answer=False)
        passed[:] = self._probed

    def _earlier_probes(self, points: np.ndarray) -> list[np.ndarray]:
        """The values with which these very functions and data have passed here, or room for them.

        That saves a tenth of a short run. The answer is checked every time.
        """
        if sum(map(np.size, self._data)) > _MOST_REMEMBERED:
            return []
        functions = tuple(id(function.fun) for function in self._case.functions.listed)
        return _passed((functions, self._evaluator, self._trusted, data_key([points, *self._data])))

    def at_answer(self, x: np.ndarray) -> None:
        if not self._probed or not np.isfinite(x).all():
            return
        found = self._compiled(x)
        self._compare(x, found, is_answer=True)
        if self._dtype == _DOUBLE or self._draws:
            return
        # Only now is the depth of the minimum known.
        lost = _unresolved(np.array([*self._probed, found]))
        if lost.any() and (doubles := self._doubles):
            exact = np.array([doubles(point) for point in (*self._points(_PROBES), x)])
            with np.errstate(invalid="ignore"):
                if (lost & _unresolved(exact) & (np.ptp(exact, axis=0) > 0)).any():
                    raise NeedsDoublesError("the small differences between the function's values")

    def lacks_derivatives(self) -> list[int]:
        """The functions whose exact first derivatives are NaN nearly everywhere."""
        if not any(function.modes.first for function in self._evaluator.functions):
            return []
        free = self._case.space.lower < self._case.space.upper
        free[list(self._case.space.integers)] = False
        bad = good = np.zeros(len(self._evaluator.functions), int)
        for x in self._points(_NEIGHBOURS):
            finite, nan = self._compiled.slopes(x)
            nan = (nan & free).any(axis=1)
            bad, good = bad + (finite & nan), good + (finite & ~nan)
            if good.all() and not bad.any():
                break
        return np.flatnonzero(bad > 7 * good).tolist()

    def provoke(self, sign: float, deadline: float) -> None:
        """Meet again an error that a compiled search met, at one point, which it then names.

        Functions mostly fail far out in the box. Failing that, the search is followed downhill.
        """
        space, rng = self._case.space, np.random.default_rng(0)
        spread = self._points(_PROVOKING)
        low, high = (
            np.where(np.isfinite(a), a, b)
            for a, b in ((space.lower, spread.min(axis=0)), (space.upper, spread.max(axis=0)))
        )
        corners = np.unique(np.where(rng.random((64, len(low))) < 0.5, low, high), axis=0)
        points = np.concatenate([space.starts.T, spread[:64], corners, spread[64:]])
        centre, least = spread[0], np.inf
        for reach in 0.8 ** np.arange(60):
            for x in _admitted(space, self._dtype, points):
                if time.monotonic() > deadline:
                    return
                if (value := sign * self._compiled(x)[0]) < least:
                    centre, least = x, value
            points = centre + reach * (spread[rng.choice(_PROVOKING, 32)] - centre)

    def seconds_a_point(self) -> float:
        x, started = self._points(_PROBES)[0], time.perf_counter()
        self._compiled(x)
        return time.perf_counter() - started

    def _points(self, count: int) -> np.ndarray:
        return probe_points(self._case.space, self._dtype, count)

    def _compare(self, x: np.ndarray, found: np.ndarray, is_answer: bool) -> None:
        reference = self._doubles if self._trusted or self._loops else self._python
        expected = reference(x) if reference else None
        if expected is None:
            return
        if not is_answer and self._dtype != _DOUBLE:
            # A value that is merely too bad for float32 loses nothing by being infinite.
            too_bad = np.isinf(found) & (np.abs(expected) > _SINGLE.max)
            found = np.where(too_bad & np.isfinite(self._probed).any(axis=0), expected, found)
        # Away from a minimum, values are large beside their rounding, so a smaller step will do.
        eps = _traits(self._evaluator)[1]
        step = 3 * eps**0.5 if is_answer or self._dtype == _DOUBLE else 200 * eps
        if self._agree(self._compiled, x, found, expected, step):
            with np.errstate(invalid="ignore"):
                large = np.abs(found - expected) > 0.01 * np.abs(self._probed).max(axis=0)
            # What hid so large a difference may have been float32's own noise.
            if self._dtype == _DOUBLE or not large.any() or not (doubles := self._doubles):
                return
            if self._agree(doubles, x, doubles(x), found, step):
                return
        doubles = self._doubles
        python = None if self._trusted else self._python(x) if self._loops else expected
        if (
            python is not None
            and doubles
            and not self._agree(
                doubles, x, doubles(x), python, 3 * _traits(doubles.evaluator)[1] ** 0.5
            )
        ):
            entry = int(np.nan_to_num(np.abs(doubles(x) - python), nan=np.inf).argmax())
            name = "fun" if entry == 0 and self._evaluator.objective else "a constraint"
            raise UntraceableError(
                "JAX's trace differs from the functions, as when a handler catches a tracing "
                f"error (at x = {np.array2string(x, threshold=8)}, {name} gives "
                f"{python[entry]:.9g} in Python and {doubles(x)[entry]:.9g} traced)"
            )
        if self._dtype != _DOUBLE:
            raise NeedsDoublesError("the function's data or values, which differ in 32 and 64 bits")

    def _agree(
        self,
        values: "_Pointwise",
        x: np.ndarray,
        found: np.ndarray,
        other: np.ndarray,
        share: float,
    ) -> bool:
        """Whether `other` is as near to `found` as the values a relative step of `share` away."""
        eps = _traits(values.evaluator)[1]
        with np.errstate(all="ignore"):
            # What is not finite in either is a failed point in both.
            same = (found == other) | ~(np.isfinite(found) | np.isfinite(other))
            typical = np.fmin.reduce(np.abs([*self._probed, np.ones_like(found)]))
            slack = (
                max(1e3 * eps, 1e-9) * np.fmin(np.abs(found), np.abs(other)) + 16 * eps * typical
            )
            gap = np.where(same, 0, np.abs(found - other))
        if (same | (gap <= slack)).all():
            return True
        space = self._case.space
        step = share * np.minimum(np.maximum(np.abs(x), 1), space.upper - space.lower)
        step = np.where(space.layout.log_mask, share * x, step)
        step = np.maximum(step, 4 * np.spacing(np.abs(x)))
        around = _admitted(space, self._dtype, x + step * (4 * _shares(_NEIGHBOURS, len(x)) - 2))
        near = np.array([values(point) for point in around])
        with np.errstate(all="ignore"):
            at_an_edge = (np.isfinite(near) != np.isfinite(found)).any(axis=0)
            change = 2 * np.fmax.reduce(np.abs(near - found))
            return bool((same | at_an_edge | (gap <= slack + np.nan_to_num(change))).all())

    def _refuse_random(self, x: np.ndarray) -> None:
        if not self._loops:
            first, second = self._python(x), self._python(x)
            if (
                first is not None
                and second is not None
                and np.array_equal(first, second, equal_nan=True)
            ):
                return
        # Sums on several threads may differ between calls too, but they trace the same.
        first_trace = _values_key(self._evaluator, self._data)
        if not (repeated := _passed(first_trace)):
            if _values_key(*self._trace(self._dtype)) != first_trace:
                raise UntraceableError(DRAWS)
            repeated.append(True)

    def _trace(self, dtype: np.dtype) -> tuple[TracedEvaluator, Data]:
        with precision(dtype):
            # A mere check must not make everything compile again.
            functions, space = self._case
            return trace_functions(functions, space.layout, dtype, may_clear=False)

    @functools.cached_property
    def _compiled(self) -> "_Pointwise":
        return _Pointwise(self._case.space.layout, self._evaluator, self._data)

    @functools.cached_property
    def _doubles(self) -> "_Pointwise | None":
        """The compiled functions in float64, unless they work in float32 alone."""
        if self._dtype == _DOUBLE:
            return self._compiled
        # JAX's random numbers are other ones in doubles.
        if not self._draws:
            # The types clash if JAX has kept a loop's data in float32.
            with contextlib.suppress(UntraceableError, TraceHandlingError, TypeError):
                doubles = _Pointwise(self._case.space.layout, *self._trace(_DOUBLE))
                doubles(self._points(_PROBES)[0])
                return doubles
        return None

    def _python(self, x: np.ndarray) -> np.ndarray | None:
        """The plain call, on NumPy's arrays or else on JAX's. None if it only runs when traced."""
        widths = [self._dtype] if self._draws else dict.fromkeys([_DOUBLE, self._dtype])
        for dtype in widths:
            for jax_arrays in (False, True):
                with precision(dtype), _only_index_errors():
                    return call_plainly(self._case, x.astype(dtype), jax_arrays)
        return None


def _values_key(evaluator: TracedEvaluator, data: Data) -> Hashable:
    pairs = zip(evaluator.functions, evaluator.inputs(data), strict=True)
    return tuple((function.values, data_key(own["values"])) for function, (_, own) in pairs)


@code_cache()
def _passed(check: Hashable) -> list:
    """Empty until this check has been passed. A later call need not then make it again."""
    return []


def probe_points(space: Space, dtype: np.dtype, count: int) -> np.ndarray:
    """Points spread over the box, the same in every call."""
    lower, upper = space.lower, space.upper
    centre = np.clip(space.starts[:, 0] if space.starts.size else 0.0, lower, upper)
    reach = np.where(np.isfinite(upper - lower), np.inf, 2 * np.maximum(np.abs(centre), 1))
    low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
    shares, logged = _shares(count, len(low)), space.layout.log_mask
    points = low + (high - low) * shares
    points[:, logged] = low[logged] * (high[logged] / low[logged]) ** shares[:, logged]
    return _admitted(space, dtype, points)


def _admitted(space: Space, dtype: np.dtype, points: np.ndarray) -> np.ndarray:
    whole = np.zeros(points.shape[1], bool)
    whole[list(space.integers)] = True
    box = round_inward(space.lower, space.upper, dtype)
    with np.errstate(over="ignore"):
        return into_box(points.T.astype(dtype), *box, whole, xp=np).T


def call_plainly(case: Case, x: np.ndarray, jax_arrays: bool) -> np.ndarray:
    # The functions get copies, as a traced `y -= 1` leaves the caller's array alone.
    args = tuple(a.copy() if isinstance(a, np.ndarray) else a for a in case.functions.args)
    values = []
    with np.errstate(all="ignore"):
        for function in case.functions.listed:
            point = x[None] if function.vectorized else x
            outputs = function._replace(jax_arrays=jax_arrays).outputs(
                case.space.layout, point, args
            )
            outputs = np.asarray(outputs, float).ravel()
            values.append((outputs**2).sum(keepdims=True) if function.sums_squares else outputs)
    return np.concatenate(values)


@contextlib.contextmanager
def _only_index_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, IndexError) and "out of bounds" in str(error):
            error.add_note("Compiled, JAX would have used the nearest index in silence.")
            raise


class _Pointwise:
    """An evaluator at single points, which gives the objective and then the constraints."""

    def __init__(self, layout: Layout, evaluator: TracedEvaluator, dynamic_args: Data) -> None:
        self._layout, self.evaluator, self._program = layout, evaluator, _point_program(evaluator)
        with precision(evaluator.dtype):
            self._data = placement.put(dynamic_args)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._run(x)[0]

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each function: whether it is finite, and along which variables its slope is NaN."""
        ends = np.cumsum([1 if f.is_objective else f.rows for f in self.evaluator.functions])[:-1]
        values, slopes = (np.split(part, ends) for part in self._run(x))
        finite = [np.isfinite(part).all() for part in values]
        return np.array(finite), np.array([np.isnan(part).any(axis=0) for part in slopes])

    def _run(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and a row of slopes for each."""
        try:
            with precision(self.evaluator.dtype):
                found = self._program(self._data, x.astype(self.evaluator.dtype)[:, None])
                fun, constraints, gradient, jacobian = jax.tree.map(np.asarray, found)
        except (RuntimeError, ValueError) as error:
            if short := failures.at_point(error, self._layout.unflatten(x)):
                raise short from None
            raise
        values = np.concatenate([fun, constraints[0]], dtype=float)
        slopes = np.zeros((len(values), len(x)))
        slopes[:1] = 0 if gradient is None else gradient
        slopes[1:] = 0 if jacobian is None else jacobian[0]
        first = 0 if self.evaluator.objective else 1
        return values[first:], slopes[first:]


@code_cache()
def _point_program(evaluator: TracedEvaluator) -> Callable:
    def at_point(dynamic_args: Data, x: Array) -> tuple:
        fits = bool(evaluator.objective and evaluator.objective.modes.residuals)
        found = evaluator.evaluate(dynamic_args, x, 1, residuals=fits)
        return found.fun, found.constraints, found.gradient, found.jacobian

    cost = cost_of(evaluator)
    is_cheap = cost.operations < _MOST_UNOPTIMIZED and not (cost.loops or evaluator.calls_back)
    return (cpu.jit_unoptimized if is_cheap else cpu.jit_quickly)(at_point)


@code_cache()
def _traits(evaluator: TracedEvaluator) -> tuple[bool, float]:
    """Whether the functions use JAX's random numbers, and the rounding of their coarsest step."""
    steps = [step for function in evaluator.functions for step in equations(function.values.jaxpr)]
    dtypes = {getattr(v.aval, "dtype", bool) for step in steps for v in step.outvars}
    inexact = [t for t in (*dtypes, evaluator.dtype) if jax.dtypes.issubdtype(t, jnp.inexact)]
    draws = any(step.primitive.name.startswith(("random_", "threefry")) for step in steps)
    return draws, max(float(jnp.finfo(dtype).eps) for dtype in inexact)


@functools.lru_cache(maxsize=16)
def _shares(count: int, size: int) -> np.ndarray:
    """A fixed Latin hypercube."""
    rng = np.random.default_rng(count)
    strata = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return (strata + rng.uniform(0.1, 0.9, (count, size))) / count


def _unresolved(values: np.ndarray) -> np.ndarray:
    """Which columns underflow in float32, or vary by too few of its numbers."""
    with np.errstate(invalid="ignore"):
        size, spread = np.abs(values).max(axis=0), np.ptp(values, axis=0)
        return (size < _SINGLE.tiny / _SINGLE.eps**2) | (spread < 1e4 * _SINGLE.eps * size)
