"""The covariances of fits, by SciPy's conventions, and the parameters for which they mean nothing.

Every array has a leading axis of fits. The code runs in NumPy, or in `jax.numpy` on traced input.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jswarm.core.least_squares import real_parts
from jswarm.fitting.data import Array, Observations
from jswarm.fitting.model import positive, prepared, weighted
from jswarm.runtime.tracers import namespace

# A parameter this many standard errors from a bound is on it, as far as a search can tell.
_ON_BOUND = 1e-5
# A derivative with a larger relative error, as at a cusp, gives a direction but no error.
_ROUGH = 1e-2
# Up to this variance inflation, the normal equations keep nine digits.
_MILD_INFLATION = 1e6

# The curvature rho'(z) + 2 z rho''(z) of each robust loss (Triggs and others, 2000).
_CURVATURES: dict[str, Callable] = {
    "soft_l1": lambda z: (1 + z) ** -1.5,
    "huber": lambda z: (z <= 1).astype(z.dtype),
    "cauchy": lambda z: (1 - z) / (1 + z) ** 2,
    "arctan": lambda z: (4 / (1 + z * z) - 3) / (1 + z * z),
}


class Conventions(NamedTuple):
    loss: str  # "poisson" or one of `LOSSES`
    absolute_sigma: bool

    @property
    def absolute(self) -> bool:
        """Whether the errors of the data are known, and not estimated from the residuals."""
        return self.absolute_sigma or self.loss == "poisson"


class Solutions(NamedTuple):
    """The fits' parameters, in flat order."""

    x: Any
    fun: Any
    lower: Any
    upper: Any
    discrete: Any  # the parameters that have no derivative

    @property
    def varied(self) -> Array:
        return (self.lower < self.upper) & ~self.discrete


class Linearized(NamedTuple):
    """The model at the solutions."""

    curve: Any  # (m, n)
    columns: Any  # (m, d, n), its derivatives, which are 0 at points left out
    error: Any  # (m, d), their relative error, beyond rounding


class Joint(NamedTuple):
    """What the other data sets add to each, where they share parameters."""

    columns: Any  # (m, d, s), a square root of their information on the shared ones
    fun: Any  # (m,), of all together, like the next two
    residuals: Any
    dof: Any


class Errors(NamedTuple):
    """The entries of `info`, in flat order."""

    stderr: Any
    covariance: Any
    at_bound: Any
    undetermined: Any
    fixed: Any
    reduced_chi_square: Any
    dof: Any
    n_points: Any
    aic: Any
    bic: Any


@np.errstate(all="ignore")
def errors_of(
    conventions: Conventions,
    scale: Any,
    solutions: Solutions,
    model: Linearized,
    data: Observations,
    joint: Joint | None = None,
) -> Errors:
    """`data` has no predictors, and a leading axis of length 1 wherever the fits share it."""
    xp = namespace(scale, solutions, model, data)
    x, fun, lower, upper, discrete = solutions
    fixed, solved = lower == upper, xp.isfinite(fun)[:, None]
    data, used = prepared(data, x.dtype)
    columns, size = weighted_columns(conventions, scale, model, data, used)
    n_points = used.sum(axis=1, dtype=np.int32)
    residuals = n_points * (columns.shape[2] // used.shape[1])
    dof = residuals - (~fixed).sum(axis=1, dtype=np.int32)
    if joint is not None:
        columns = xp.concatenate([columns, joint.columns.astype(columns.dtype)], axis=2)
        fun, residuals, dof = joint[1:]
    reduced_chi_square = xp.where(dof > 0, fun / xp.maximum(dof, 1).astype(fun.dtype), np.nan)
    variance = xp.ones_like(fun) if conventions.absolute else reduced_chi_square
    first = xp.take_along_axis(data.y, used.argmax(axis=1)[:, None], axis=1)
    flat = ((data.y == first) | ~used).all(axis=1)
    covariance, stderr, singular, rough, blur = _spread(
        solutions, columns, model.error, size[:, None], variance[:, None], flat[:, None]
    )

    vague = singular | (solutions.varied & (stderr > upper - lower))
    near = xp.where(vague, 0, xp.maximum(_ON_BOUND * stderr, blur))
    near = xp.maximum(near, 8 * float(np.finfo(x.dtype).eps) * abs(x))
    at_bound = solutions.varied & solved & (xp.minimum(x - lower, upper - x) <= near)
    # Later cases take precedence, in a parameter's error and in its row and column.
    cases = (singular, np.inf), (at_bound | discrete, np.nan), (fixed, 0), (~solved, np.nan)
    for case, filler in cases:
        if xp is not np or case.any():
            stderr = xp.where(case, filler, stderr)
            covariance = xp.where(case[:, :, None] | case[:, None], filler, covariance)
    undetermined = xp.where(solved, vague & ~(rough & at_bound), ~fixed)
    quality = reduced_chi_square, dof, n_points, *_criteria(conventions, fun, residuals, dof)
    return Errors(stderr, covariance, at_bound, undetermined, fixed, *quality)


def _criteria(conventions: Conventions, fun: Any, residuals: Any, dof: Any) -> tuple[Array, Array]:
    """Akaike's and Schwarz's, without the terms that are the same for every model of the data."""
    xp = namespace(fun, residuals, dof)
    n, k = residuals.astype(fun.dtype), (residuals - dof).astype(fun.dtype)
    deviance = fun if conventions.absolute else n * xp.log(fun / n)
    # A robust sum is no likelihood.
    deviance = xp.where(xp.isfinite(fun) & (conventions.loss not in _CURVATURES), deviance, np.nan)
    return deviance + 2 * k, deviance + k * xp.log(n)


def weighted_columns(
    conventions: Conventions, scale: Any, model: Linearized, data: Observations, used: Array
) -> tuple[Array, Array]:
    """A square root of the information matrix, and the length of the data in its units."""
    xp = namespace(scale, model, data)

    def in_errors(rows: Any) -> Any:
        if conventions.loss == "poisson":
            rows = rows / xp.sqrt(xp.where(used, positive(model.curve), 1))[:, None]
        if data.sigma is not None or data.whitener is not None:
            rows = weighted(rows, data, used)
        return real_parts(rows.astype(xp.result_type(rows, model.curve, data.y), copy=False), 2)

    columns = in_errors(model.columns)
    size = xp.linalg.norm(in_errors(xp.where(used, data.y, 0)[:, None])[:, 0], axis=1)
    if conventions.loss not in _CURVATURES:
        return columns, size
    residuals = in_errors(xp.where(used, model.curve - data.y, 0)[:, None])
    curvature = _CURVATURES[conventions.loss]((residuals / scale) ** 2).astype(columns.dtype)
    return columns * xp.sqrt(xp.fmax(curvature, np.finfo(columns.dtype).eps)), size


def _spread(
    solutions: Solutions, columns: Any, error: Any, size: Any, variance: Any, flat: Any
) -> tuple[Array, Array, Array, Array, Array]:
    """The covariance and errors; which have none, and a rough derivative; and their rounding."""
    xp, x, varied = namespace(solutions, columns, size), solutions.x, solutions.varied
    eps, width = float(np.finfo(x.dtype).eps), solutions.upper - solutions.lower
    span = xp.where(width < np.inf, width, xp.maximum(abs(x), 1))
    largest = xp.where(varied, abs(columns).max(axis=2), 0)
    # One derivative that cannot be had leaves every error unknown, as they all depend on it.
    known = xp.isfinite(largest).all(axis=1, keepdims=True)
    # Data that are all 0 have no size to round at, so that of the model's range stands in.
    size = xp.where(size > 0, size, (largest * span).max(axis=1, keepdims=True))
    rounding = 4 * eps * size
    effective = known & (largest * xp.where(width < np.inf, span, span / eps**0.5) > rounding)
    rough, unit = effective & (error > _ROUGH), xp.where(effective, largest, 1)
    columns = columns / unit[:, :, None]
    if xp is not np or not effective.all():
        columns = xp.where(effective[:, :, None], columns, 0)
    tolerance = xp.clip(10 * xp.where(effective & ~rough, error, 0).max(axis=1), eps**0.75, 1e-3)
    inverse, dependent = _inverse_of_gram(columns, effective, tolerance[:, None])
    root = xp.sqrt(xp.diagonal(inverse, axis1=1, axis2=2))
    deviation = xp.sqrt(variance) / unit
    stderr = root * deviation

    # An exact fit has errors of 0, even for a parameter that acts only through a rounding error.
    exact = xp.sqrt(solutions.fun)[:, None] <= eps ** (2 / 3) * size
    least = root * xp.maximum(xp.sqrt(solutions.fun)[:, None], rounding) / unit
    lost = exact & (least > xp.maximum(0.01 * abs(x), eps ** (1 / 3) * span))
    # Terms that cancel to fit constant data could as well be absent, with any shape.
    lost |= exact & flat & dependent.any(axis=1, keepdims=True)
    singular = varied & ~(effective & ~rough & ~dependent & ~lost & (stderr < np.inf))
    covariance = inverse * deviation[:, :, None] * deviation[:, None]
    return covariance, stderr, singular, rough, rounding / unit


def _inverse_of_gram(columns: Any, effective: Any, tolerance: Any) -> tuple[Array, Array]:
    """The pseudoinverse of A'A, and the columns of A that others can stand in for."""
    if namespace(columns, tolerance) is not np:
        return _inverse_by_factors(columns, effective, tolerance)
    # The normal equations take a fifth of the time, and serve all but ill-conditioned fits.
    wide, d = columns.astype(float, copy=False), columns.shape[1]
    gram = wide @ wide.transpose(0, 2, 1)
    squares = np.where(effective, np.diagonal(gram, axis1=1, axis2=2), 1)
    gram[:, range(d), range(d)] = squares * (1 + 4 * d * np.finfo(float).eps)
    try:
        inverse = np.linalg.inv(gram)
    except np.linalg.LinAlgError:
        return _inverse_by_factors(columns, effective, tolerance)
    inflation = abs(np.diagonal(inverse, axis1=1, axis2=2) * squares).sum(axis=1)
    hard = ~(inflation < np.minimum(_MILD_INFLATION, tolerance[:, 0] ** -2))
    inverse, dependent = (inverse + inverse.transpose(0, 2, 1)) / 2, np.zeros_like(effective)
    if hard.any():
        found = _inverse_by_factors(columns[hard], effective[hard], tolerance[hard])
        inverse[hard], dependent[hard] = found
    return inverse.astype(columns.dtype, copy=False), dependent


def _inverse_by_factors(columns: Any, effective: Any, tolerance: Any) -> tuple[Array, Array]:
    xp, d = namespace(columns, tolerance), columns.shape[1]
    # An idle column gets a row of its own. Equal singular values would have no derivative.
    idle = xp.where(effective[:, None], 0, np.diag(np.linspace(1, 2, d, dtype=columns.dtype))[None])
    lengths = xp.sqrt(xp.where(effective, (columns**2).sum(axis=2), 1))[:, :, None]
    triangle = xp.linalg.qr(xp.concatenate([columns / lengths, idle], axis=2).mT, mode="r")
    vectors, values, _ = xp.linalg.svd(triangle.mT, full_matrices=False)
    null = (values <= tolerance)[:, None]
    factor = xp.where(null, 0, vectors / xp.where(null, 1, values[:, None])) / lengths
    return factor @ factor.mT, xp.where(null, vectors**2, 0).sum(axis=2) > tolerance
