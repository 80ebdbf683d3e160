"""A fit's data, in every form that users hold it, as arrays that are shared or differ by fit.

Large arrays are neither copied nor converted here, as they may be memory maps.
"""

import functools
import math
import operator
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.core import checks
from jswarm.core.each import Each
from jswarm.fitting.quantities import magnitude
from jswarm.runtime.arrays import EitherArray
from jswarm.runtime.tracers import is_traced, namespace

Array = EitherArray

_LARGEST_WHITENERS = 2**27  # numbers, in all


class Observations(NamedTuple):
    """One fit's data. For several fits, whatever differs is an `Each` with a row for each."""

    x: Any  # as the model takes it
    y: Any  # (n,), NaN where a point is left out
    sigma: Any = None  # (n,) or (1,)
    omitted: Any = None  # (n,), the points whose predictors are missing
    whitener: Any = None  # (n, n), the inverse Cholesky factor of a covariance matrix

    @property
    def n(self) -> int:
        return rows_of(self.y, ...).shape[-1]

    def used(self) -> Array:
        """The points that count. Leading axes are kept."""
        xp = namespace(self)
        used = ~xp.isnan(self.y)
        if self.sigma is not None:
            used &= ~(xp.isnan(self.sigma) | (self.sigma == np.inf)).reshape(self._aligned("sigma"))
        if self.omitted is not None:
            used &= ~self.omitted.reshape(self._aligned("omitted"))
        return used

    def _aligned(self, name: str) -> tuple[int, ...]:
        shape = getattr(self, name).shape
        return (1,) * (self.y.ndim - len(shape)) + shape


def rows_of(tree: Any, index: object) -> Any:
    """The tree with these rows of every `Each`."""
    return jax.tree.map(lambda leaf: leaf.values[index] if isinstance(leaf, Each) else leaf, tree)


def leading_rows(data: Observations, rows: Any) -> Observations:
    """The data without predictors, and with a leading axis, of length 1 where fits share it."""

    def taken(leaf: Any) -> Array:
        return leaf.values[rows] if isinstance(leaf, Each) else leaf[None]

    return jax.tree.map(taken, data._replace(x=None))


def by_fit(name: str, array: Array, batch: tuple[int, ...]) -> Each | Array:
    """An array whose leading axes are those of the fits, with a row for each."""
    if array.shape[: len(batch)] != batch:
        raise ValueError(
            f"{name} has shape {array.shape}, but to differ by fit it must begin with ydata's "
            f"leading axes {batch}"
        )
    return Each(array.reshape(math.prod(batch), *array.shape[len(batch) :])) if batch else array


def is_pandas(value: object, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def numbers(name: str, value: Any) -> Array:
    """An array that JAX can take, with NaN for whatever was masked or missing."""
    if is_traced(value):
        return jnp.asarray(value)
    value = magnitude(value)
    if hasattr(type(value), "unmasked"):  # astropy's masked arrays are not NumPy's
        value = np.ma.array(value.unmasked, mask=value.mask)
    if is_pandas(value, "Series", "DataFrame", "Index") and np.asarray(value).dtype == object:
        value = value.to_numpy(object, na_value=np.nan)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = [numbers(name, row) for row in value]
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths; pad the short ones with NaN"
        ) from None
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds dates or durations; convert them to numbers, such as days")
    if array.dtype == object:
        try:
            array = np.array(np.where(np.equal(array, None), np.nan, array).tolist())  # type: ignore[call-overload]
        except ValueError:
            raise ValueError(f"{name} has entries of different shapes") from None
    if not (checks.is_real(array.dtype) or array.dtype.kind in "bc"):
        raise TypeError(f"{name} must hold numbers, not values of type {array.dtype}")
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    if array.dtype in (np.longdouble, np.clongdouble):
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def observations(ydata: object) -> Array:
    y = numbers("ydata", ydata)
    if not y.ndim or not y.shape[-1]:
        raise ValueError(f"ydata has shape {y.shape}; its last axis must hold a fit's points")
    if y.ndim > 1 and y.shape[-1] == 1 and y.size > 1:
        raise ValueError(
            f"ydata has shape {y.shape}, which would be {y.size} fits to one point each, as the "
            "last axis holds a fit's points; for a column of one fit's points, pass ydata.ravel()"
        )
    return y


def predictors(xdata: Any, name: str = "xdata") -> Any:
    """`xdata` with its arrays as `numbers`. Objects of other kinds go to the model untouched."""
    if isinstance(xdata, Each):
        return Each(numbers(name, xdata.values))
    if is_pandas(xdata, "DataFrame"):
        xdata = dict(xdata.items())
    if isinstance(xdata, Mapping):
        return {key: _predictor(f"{name}[{key!r}]", item) for key, item in xdata.items()}
    if isinstance(xdata, list | tuple) and _holds_several(xdata):
        items = [_predictor(f"{name}[{index}]", item) for index, item in enumerate(xdata)]
        return type(xdata)(*items) if hasattr(xdata, "_fields") else tuple(items)
    if isinstance(xdata, list | tuple | range) or hasattr(xdata, "__array__"):
        return numbers(name, xdata)
    return xdata


def _predictor(name: str, item: Any) -> Any:
    return item if isinstance(item, np.generic) else predictors(item, name)


def _holds_several(items: list | tuple) -> bool:
    """Whether a sequence is one of predictors, as opposed to an array written out."""
    if hasattr(items, "_fields") or any(isinstance(item, Each | Mapping | str) for item in items):
        return True
    shapes = {np.shape(item) if not isinstance(item, list) else (len(item),) for item in items}
    return len(shapes) > 1 or (isinstance(items, tuple) and any(shapes))


def assemble(x: object, y: Array, sigma: object) -> Observations:
    """The data, given a reading of the predictors."""
    batch, n = y.shape[:-1], y.shape[-1]
    x, omitted = _without_gaps(x, n)
    data = Observations(x, by_fit("ydata", y, batch), omitted=omitted)
    if sigma is None:
        return data
    sigma = numbers("sigma", sigma.values if isinstance(sigma, Each) else sigma)
    if sigma.dtype.kind in "bc":
        raise TypeError(f"sigma must hold real numbers, not values of type {sigma.dtype}")
    if not broadcasts(sigma.shape, y.shape):
        if sigma.shape == (n, n):
            return data._replace(whitener=_whitener(sigma, data))
        raise ValueError(
            f"sigma has shape {sigma.shape}, which does not broadcast to ydata's {y.shape}, and is "
            f"no covariance matrix of shape {(n, n)}"
            + (f"; for one value a fit, give it shape {(*batch, 1)}" if batch else "")
        )
    if math.prod(sigma.shape[:-1]) == 1:
        return data._replace(sigma=sigma.reshape(-1))
    sigma = namespace(sigma).broadcast_to(sigma, (*batch, sigma.shape[-1]))
    return data._replace(sigma=by_fit("sigma", sigma, batch))


def check_values(data: Observations, batch: tuple[int, ...], counts: bool) -> None:
    """Name values that no fit can take. Among several fits they spoil only their own."""
    if is_traced(rows_of(data, ...)):
        return
    y, sigma = rows_of((data.y, data.sigma), ...)
    # These reductions skip NaN, and need no array of the data's size.
    parts = (y.real, y.imag) if y.dtype.kind == "c" else (y,)
    lowest = np.fmin.reduce([np.fmin.reduce(part, axis=-1) for part in parts])
    highest = np.fmax.reduce([np.fmax.reduce(part, axis=-1) for part in parts])
    faults = {"ydata holds an infinity; write NaN": np.isinf(lowest) | np.isinf(highest)}
    if counts:
        faults["ydata holds a negative count, which loss='poisson' rules out; write NaN"] = (
            lowest < 0
        )
    if sigma is not None and (np.fmin.reduce(sigma, axis=-1) <= 0).any():
        wrong = (sigma <= 0) & data._replace(x=None, **_whole(data)).used()
        faults["sigma is zero or negative; write NaN or inf"] = wrong.any(axis=-1)
    for cause, wrong in faults.items():
        shared = cause.startswith("sigma") and not isinstance(data.sigma, Each)
        if wrong.any() and (shared or not batch):
            raise ValueError(f"{cause} to leave a point out")
        if wrong.any():
            first = ", ".join(map(str, np.unravel_index(wrong.argmax(), batch)))
            checks.warn(
                f"{wrong.sum():,} of {wrong.size:,} fits must fail, the first at [{first}], as "
                f"{cause} to leave a point out"
            )
    if not batch and not data.used().any():
        raise ValueError("every point is NaN or masked in ydata, xdata or sigma")


def _whole(data: Observations) -> dict[str, Any]:
    return {name: rows_of(getattr(data, name), ...) for name in ("y", "sigma", "omitted")}


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(length in (1, other) for length, other in pairs)


def _without_gaps(x: Any, n: int) -> tuple[Any, Any]:
    """The predictors with a neighbour's value for each NaN, and the points that had one.

    The model then sees no NaN, which would spread through its derivatives or a running sum.
    """
    gaps: list[Any] = []
    owners: list[bool] = []

    def filled(leaf: Any) -> Any:
        own = isinstance(leaf, Each)
        array = leaf.values if own else leaf
        if not isinstance(array, Array) or array.dtype.kind != "f" or n not in array.shape[own:]:
            return leaf
        if not (is_traced(array) or (array.size and np.isnan(array.min()))):
            return leaf
        xp = namespace(array)
        axis = array.ndim - 1 - array.shape[::-1].index(n)
        points = xp.moveaxis(array, axis, -1)
        missing = xp.isnan(points)
        first = xp.argmin(missing, axis=-1, keepdims=True)
        places = xp.broadcast_to(xp.arange(n), points.shape)
        source = xp.maximum.accumulate(xp.where(missing, first, places), axis=-1)
        array = xp.moveaxis(xp.take_along_axis(points, source, axis=-1), -1, axis)
        gaps.append(missing.any(axis=tuple(range(own, missing.ndim - 1))).reshape(-1, n))
        owners.append(own)
        return Each(array) if own else array

    x = jax.tree.map(filled, x)
    if not gaps:
        return x, None
    omitted = functools.reduce(operator.or_, gaps)
    return x, Each(omitted) if any(owners) else omitted[0]


def _whitener(covariance: Array, data: Observations) -> Each | Array:
    """The matrix that makes the errors of the points in use independent, with unit variance."""
    used = Observations(None, **_whole(data)).used()
    xp, n = namespace(covariance, used), len(covariance)
    if xp is np and not np.allclose(covariance, covariance.T, 1e-6, 0, equal_nan=True):
        raise ValueError(f"sigma has the shape {(n, n)} of a covariance matrix, but is asymmetric")
    if used.ndim > 1 and not is_traced(used) and (used == used[:1]).all():
        used = used[0]
    if used.ndim > 1 and used.size * n > _LARGEST_WHITENERS:
        raise ValueError(
            "a covariance matrix needs a factor for each fit where fits lack different points; "
            f"fit at most {max(_LARGEST_WHITENERS // n**2, 1):,} at a time"
        )
    pairs = used[..., None] & used[..., None, :]
    matrices = [xp.broadcast_to(matrix, pairs.shape) for matrix in (covariance, xp.eye(n))]
    try:
        whitener = xp.linalg.inv(xp.linalg.cholesky(xp.where(pairs, *matrices)))
    except np.linalg.LinAlgError:
        whitener = np.full((n, n), np.nan)
    if xp is np and not np.isfinite(whitener).all():
        raise ValueError("sigma is a covariance matrix that is not finite and positive definite")
    return Each(whitener) if used.ndim > 1 else whitener
