"""Derivatives of a model's curve by differences, as accurately as they can be had."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.fitting import data
from jswarm.fitting.covariance import Linearized, Solutions
from jswarm.fitting.data import Array
from jswarm.fitting.model import Model, in_precision
from jswarm.formats import table
from jswarm.runtime.tracers import namespace, precision

# The (k, n) curves of k fits, given by their indices, at (k, d) parameters.
Curves = Callable[[Array, Array], Array]

_ADAPTED_STEPS = 8
_GOOD_ENOUGH = 100  # times the least error that differences can have
# Noise in a model passes for curvature, and drives the step down. So longer ones are tried too.
_LADDER = np.array([1e-1, 1e-2, 1e-3, 1e-4])


class _StepSearch(NamedTuple):
    """The search for k derivatives, each of one fit's curve in one parameter."""

    fit: Any
    moves: Any  # (k, d), which marks the parameter
    lower: Any
    upper: Any
    step: Any
    best: Any  # (k, n)
    error: Any  # relative; 0 for a derivative that is not wanted


@np.errstate(all="ignore")
def completed(curves: Curves, solutions: Solutions, curve: Any, columns: Any) -> Linearized:
    """The (m, d, n) derivatives, with differences in place of any that are not finite."""
    xp, x = namespace(solutions, curve, columns), solutions.x
    if xp is np and np.isfinite(columns.sum()):
        return Linearized(curve, columns, np.zeros_like(x))
    lacking = ~xp.isfinite(columns)
    wanted = lacking.any(axis=2) & solutions.varied & xp.isfinite(solutions.fun)[:, None]
    found, error = _differences(curves, x, curve, solutions.lower, solutions.upper, wanted)
    columns = xp.where(lacking, found, columns)
    share = abs(xp.where(lacking, found, 0)).max(axis=2) / abs(columns).max(axis=2)
    return Linearized(curve, columns, xp.where(share > 0, error * share, 0))


@np.errstate(all="ignore")
def differenced_columns(
    curve: Callable[[np.ndarray], np.ndarray], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One curve's (d, n) derivatives from points within the bounds, and their relative errors."""

    def curves(fits: Any, points: Any) -> np.ndarray:
        return np.array([curve(point) for point in points])

    rows = (row[None] for row in (x, curve(x), lower, upper, lower < upper))
    columns, errors = _differences(curves, *rows)
    return columns[0], errors[0]


def _differences(
    curves: Curves, x: Any, centre: Any, lower: Any, upper: Any, wanted: Any
) -> tuple[Any, Any]:
    """A derivative is NaN if the model is not finite on either side, and 0 if it is not wanted."""
    xp, (m, d) = namespace(x, centre, lower, upper, wanted), x.shape
    if xp is not np:
        x, centre, lower, upper = jax.lax.stop_gradient((x, centre, lower, upper))
    eps, wanted = float(np.finfo(x.dtype).eps), wanted.ravel()
    slopes = _StepSearch(
        fit=xp.repeat(xp.arange(m), d),
        moves=xp.tile(xp.eye(d, dtype=bool), (m, 1)),
        lower=lower.flatten(),
        upper=upper.flatten(),
        step=(eps ** (1 / 3) * _scale(x, lower, upper)).ravel(),
        best=xp.where(wanted[:, None], np.nan, xp.zeros((m * d, centre.shape[1]), centre.dtype)),
        error=xp.where(wanted, np.inf, xp.zeros(m * d, x.dtype)),
    )
    refined = functools.partial(_refined, curves, x, centre)

    def unsettled(attempt: Any, slopes: _StepSearch) -> Array:
        enough = _GOOD_ENOUGH * eps ** (2 / 3)
        enough = xp.where(attempt < _ADAPTED_STEPS, enough, max(enough, 1e-6))
        return (slopes.error > enough) & (attempt < _ADAPTED_STEPS + len(_LADDER))

    if xp is np:
        attempt = 0
        while (rows := unsettled(attempt, slopes)).any():
            better = refined(attempt, _StepSearch(*(part[rows] for part in slopes)))
            for part, values in zip(slopes, better, strict=True):
                part[rows] = values
            attempt += 1
    else:
        _, slopes = jax.lax.while_loop(
            lambda state: unsettled(*state).any(),
            lambda state: (state[0] + 1, refined(*state)),
            (0, slopes),
        )
    return slopes.best.reshape(m, d, -1), slopes.error.reshape(m, d)


def _scale(x: Any, lower: Any, upper: Any) -> Any:
    xp = namespace(x, lower, upper)
    return xp.where(x == 0, xp.minimum(upper - lower, 1), abs(x))


def _refined(
    curves: Curves, points: Any, centre: Any, attempt: Any, slopes: _StepSearch
) -> _StepSearch:
    """The slope of a parabola through three points, and a spacing that suits the function better.

    Neither the size of x nor its bounds tell how fast the function bends. The second difference
    does, and the step balances that against rounding (Gill, Murray, Saunders and Wright, 1983).
    """
    fit, moves, lower, upper, step, best, error = slopes
    xp, points, centre = namespace(slopes), points[fit], centre[fit]
    x, eps = xp.where(moves, points, 0).sum(axis=1), float(np.finfo(points.dtype).eps)
    rung = xp.asarray(_LADDER, x.dtype)[xp.maximum(attempt - _ADAPTED_STEPS, 0)]
    step = xp.where(attempt < _ADAPTED_STEPS, step, rung * _scale(x, lower, upper))
    longest = xp.minimum(xp.maximum(x - lower, upper - x) / 2, 1e6 * xp.maximum(abs(x), 1))
    step = xp.minimum(xp.maximum(step, 4 * eps * abs(x)), longest)
    central = (lower <= x - step) & (x + step <= upper)
    signed = xp.where(central | (upper - x >= x - lower), step, -step)
    near, far = x + signed, xp.where(central, x - step, xp.clip(x + 2 * signed, lower, upper))
    first, second = (
        (curves(fit, xp.where(moves, to[:, None], points)) - centre) / (to - x)[:, None]
        for to in (near, far)
    )
    slope = first + (first - second) * ((near - x) / (far - near))[:, None]

    length = functools.partial(xp.linalg.norm, axis=1)
    above, below = length(first), length(second)
    size = xp.maximum(above, below)
    noise = xp.where(size == 0, np.inf, eps * length(centre) / (size * step))
    truncation = xp.where(size == 0, 0, (length(first - second) / size) ** 2)
    unseen = noise >= 0.1
    better = ~unseen & (noise + truncation < error)
    best = xp.where((unseen & (error == np.inf))[:, None], 0, best)
    best, error = (
        xp.where(better[:, None], slope, best),
        xp.where(better, noise + truncation, error),
    )
    factor = xp.clip(xp.nan_to_num(xp.cbrt(noise / truncation), nan=0), 1e-3, 1e4)
    # Where the model's domain ends on one side, the other side serves.
    edge = central & (xp.isfinite(above) != xp.isfinite(below))
    lower = xp.where(edge & xp.isfinite(above), x, lower)
    upper = xp.where(edge & xp.isfinite(below), x, upper)
    return _StepSearch(fit, moves, lower, upper, step * xp.where(unseen, 1e6, factor), best, error)


def curve_and_error(
    function: Callable, xdata: object, x: Any, stderr: Any, covariance: Any
) -> tuple[np.ndarray, np.ndarray]:
    """One fit's curve at `xdata`, and its standard error. Parameters that have none are held."""
    errors, structure = jax.tree.flatten(table.like_x(x, stderr))
    leaves = structure.flatten_up_to(x)  # type: ignore[attr-defined]
    varies = [np.any(error > 0) for error in errors]
    parts = [np.ravel(leaf if v else e) for leaf, e, v in zip(leaves, errors, varies, strict=True)]
    flat, ends = np.concatenate(parts, dtype=float), np.cumsum(list(map(len, parts)))[:-1]
    points = in_precision(data.predictors(xdata), flat.dtype)

    def curve(flat: np.ndarray) -> np.ndarray:
        triples = zip(leaves, np.split(flat, ends), varies, strict=True)
        moved = [part.reshape(np.shape(leaf))[()] if v else leaf for leaf, part, v in triples]
        return np.asarray(Model(function)(points, jax.tree.unflatten(structure, moved)))

    covariance = np.asarray(covariance, float)
    variance = np.diagonal(covariance)
    reach = np.where(variance > 0, np.inf, 0)
    with precision(flat.dtype), np.errstate(all="ignore"):
        values, box = curve(flat), (flat - reach, flat + reach)
        used = np.isfinite(values)
        columns, _ = differenced_columns(lambda x: np.where(used, curve(x), 0).ravel(), flat, *box)
    known = np.where(np.isfinite(covariance), covariance, 0)
    error = np.sqrt(np.maximum(np.einsum("in,ij,jn->n", columns.conj(), known, columns).real, 0))
    error[columns[variance == np.inf].any(axis=0)] = np.inf
    return values, np.where(used, error.reshape(values.shape), np.nan)
