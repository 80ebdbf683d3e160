"""The errors of all the fits of a call: in NumPy by chunks, or traced under a transformation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.fitting import derivatives
from jswarm.fitting.covariance import Conventions, Errors, Joint, Linearized, Solutions, errors_of
from jswarm.fitting.curves import HostCurves, TracedCurves
from jswarm.fitting.data import Array, Observations, leading_rows
from jswarm.runtime.caches import code_cache
from jswarm.runtime.tracers import is_traced, namespace

# So that a chunk's derivatives stay in the processor's cache.
_NUMBERS_IN_CHUNK = 2**17


def errors(
    conventions: Conventions,
    scale: float,
    curves: HostCurves | TracedCurves,
    solutions: Solutions,
    data: Observations,
    joint: Joint | None = None,
) -> Errors:
    """For solutions with a row for each fit, of which there is at least one."""
    count, d = solutions.x.shape
    if is_traced(solutions):
        return _traced(conventions)(
            scale, curves, solutions, leading_rows(data, ...), np.arange(count)
        )
    size = max(1, _NUMBERS_IN_CHUNK // (data.n * (d + 1)))
    if isinstance(curves, TracedCurves):
        size = max(1, size // curves.width) * curves.width
    found = []
    for start in range(0, count, size):
        rows = slice(start, min(start + size, count))
        chunk = Solutions(*(part[rows] for part in solutions)), leading_rows(data, rows)
        others = joint and Joint(*(part[rows] for part in joint))
        fits = np.arange(rows.start, rows.stop)
        found.append(_of_chunk(conventions, scale, curves, *chunk, fits, others))
    return Errors(*map(np.concatenate, zip(*found, strict=True)))


@code_cache()
def _traced(conventions: Conventions) -> Callable:
    return jax.jit(functools.partial(_of_chunk, conventions))


def _of_chunk(
    conventions: Conventions,
    scale: Any,
    curves: Any,
    solutions: Solutions,
    data: Observations,
    fits: Any,
    joint: Joint | None = None,
) -> Errors:
    model = linearized(curves, solutions, data, fits)
    return errors_of(conventions, scale, solutions, model, data, joint)


@np.errstate(all="ignore")
def linearized(curves: Any, solutions: Solutions, data: Observations, fits: Any) -> Linearized:
    """The model at the solutions of these fits, whose `leading_rows` the data are."""
    xp, used = namespace(solutions), data.used()
    solved = xp.isfinite(solutions.fun)
    if xp is np and not solved.all():
        curve, columns = _where_solved(curves, fits, solutions.x, solved, data.n)
    else:
        curve, columns = curves.expanded(fits, solutions.x)
    if xp is not np or not used.all():
        curve, columns = xp.where(used, curve, 0), xp.where(used[:, None], columns, 0)
    steady = curves if xp is np else jax.lax.stop_gradient(curves)

    def values(rows: Any, x: Any) -> Array:
        return xp.where(used[rows], steady.values(fits[rows], x), 0)

    return derivatives.completed(values, solutions, curve, columns)


def _where_solved(curves: Any, fits: Any, x: Any, solved: Any, n: int) -> tuple[Array, Array]:
    """The model never sees the parameters of a fit that failed or has not ended."""
    found = curves.expanded(fits[solved], x[solved]) if solved.any() else (x.dtype.type(0),) * 2
    curve, columns = (np.zeros((*shape, n), found[0].dtype) for shape in (x.shape[:1], x.shape))
    curve[solved], columns[solved] = found
    return curve, columns
