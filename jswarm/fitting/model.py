"""The user's model, and its residuals against one fit's data, traced or in NumPy."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.core import checks
from jswarm.core.layout import Layout
from jswarm.core.least_squares import LeastSquares
from jswarm.evaluation.functions import BadReturnError
from jswarm.fitting.data import Array, Observations
from jswarm.runtime.tracers import namespace


class Model(NamedTuple):
    """It travels in the objective's `args`, so that equal models share compiled code."""

    function: Callable
    jac: Callable | None = None
    names: tuple[str, ...] = ()  # of a dict's parameters, in the order of the user's `jac`
    loss: str = "linear"

    def __call__(self, x: object, parameters: object, n: int | None = None) -> Array:
        """The curve at `n` points."""
        curve = _array("model", _apply(self.function, x, parameters))
        if n is None or curve.shape == (n,):
            return curve
        if curve.ndim and not (curve.size == n and n in curve.shape):
            raise BadReturnError(
                f"model returned shape {curve.shape} for xdata of shape {shapes(x)}, but a fit has "
                f"{n} points, the length of ydata's last axis"
            )
        return namespace(curve).broadcast_to(curve.ravel(), (n,))

    def jacobian(self, x: object, parameters: object, n: int) -> Array:
        """The user's (n, d) derivatives, with columns in flat order."""
        assert self.jac is not None
        returned = _apply(self.jac, x, parameters)
        sizes = jax.tree.map(np.size, parameters)
        d = sum(jax.tree.leaves(sizes))
        if isinstance(returned, Mapping) and set(returned) == set(self.names):
            blocks = [_block(name, returned[name], n, sizes[name]) for name in sorted(self.names)]
            return namespace(blocks).concatenate(blocks, axis=1)
        matrix = _array("jac", returned)
        if matrix.shape != (n, d) and (d > 1 or matrix.shape != (n,)):
            raise BadReturnError(
                f"jac returned shape {matrix.shape}; it must return {(n, d)}, a row for each point "
                "and a column for each parameter"
            )
        owners = [name for name in self.names for _ in range(sum(jax.tree.leaves(sizes[name])))]
        return matrix.reshape(n, d)[:, np.argsort(owners or range(d), kind="stable")]

    def check_signature(self, layout: Layout) -> None:
        parameters = layout.unflatten(np.zeros(layout.size))
        for name, function in (("model", self.function), ("jac", self.jac)):
            try:
                signature = inspect.signature(function, follow_wrapped=False)  # type: ignore[arg-type]
            except (TypeError, ValueError):
                continue
            try:
                _apply(signature.bind, None, parameters)
            except TypeError as error:
                given = ", ".join(map(str, self.names)) or f"{layout.size} parameters"
                raise TypeError(
                    f"{name}{signature} cannot take xdata and what bounds lists, {given}: {error}"
                ) from None


def shapes(x: object) -> object:
    return jax.tree.map(lambda leaf: getattr(leaf, "shape", ()), x)


def residuals(parameters: object, model: Model, data: Observations) -> Array:
    """The weighted residuals, which are 0 at points left out, and NaN if the fit cannot be made."""
    data, used = prepared(data, _dtype_of(parameters))
    with np.errstate(all="ignore"):
        return residuals_of(model(data.x, parameters, len(used)), data, used, model.loss)


class PoissonDeviance(LeastSquares):
    """The Poisson deviance, which hides a model's structure as a robust loss does."""

    @property
    def _plain(self) -> Callable:
        return _differences


def _differences(parameters: object, model: Model, data: Observations) -> Array:
    data, used = prepared(data, _dtype_of(parameters))
    return residuals_of(model(data.x, parameters, len(used)), data, used, "linear")


def residuals_of(curve: Array, data: Observations, used: Array, loss: str) -> Array:
    xp = namespace(curve, data)
    if loss == "linear" and data.whitener is None:
        # Fits that share a curve then differ by plain arithmetic, which XLA sums ten times faster
        # than a selection. The largest number fails too, by overflow, unless its weight is 0.
        curve = xp.where(xp.isfinite(curve), curve, np.finfo(data.y.dtype).max)
        return (curve - data.y) * xp.where(used | ~used.any(), _weights(data, used), 0)
    difference = xp.where(used, curve - data.y, 0)
    if loss == "poisson":
        difference = difference * root_deviance_slope(xp.where(used, curve, 1), data.y)
    return weighted(difference, data, used)


def residual_jacobian(parameters: object, model: Model, data: Observations) -> Array:
    """The derivatives of `residuals`, from the user's derivatives of the model."""
    data, used = prepared(data, _dtype_of(parameters))
    with np.errstate(all="ignore"):
        columns = model.jacobian(data.x, parameters, len(used)).T
        if model.loss == "poisson":
            mean = positive(model(data.x, parameters, len(used)))
            columns = columns / (mean * root_deviance_slope(mean, data.y))[None]
        return weighted(namespace(columns, data).where(used[None], columns, 0), data, used).T


def prepared(data: Observations, dtype: np.dtype) -> tuple[Observations, Array]:
    """The data in the run's precision with harmless values where unused, and the points used."""
    used, xp = data.used(), namespace(data)
    data = in_precision(data, dtype)
    y = xp.where(used, data.y.astype(dtype) if data.y.dtype == bool else data.y, 1)
    sigma = None if data.sigma is None else xp.where(used, data.sigma, 1)
    return data._replace(y=y, sigma=sigma), used


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    """Integers become floats too, as their powers would overflow."""

    def cast(leaf: Any) -> object:
        if not isinstance(leaf, Array) or leaf.dtype == bool:
            return leaf
        wanted = np.promote_types(dtype, np.complex64) if leaf.dtype.kind == "c" else dtype
        return leaf if leaf.dtype == wanted else leaf.astype(wanted)

    return jax.tree.map(cast, tree)


def weighted(values: Array, data: Observations, used: Array) -> Array:
    """Values in units of the errors, along their last axis. Axes of fits lead those of both."""
    xp = namespace(values, data)
    if data.whitener is not None:
        product = np.matmul if xp is np else lambda a, b: jnp.matmul(a, b, precision="highest")
        values = product(values, data.whitener.mT)
    between = (1,) * (values.ndim - used.ndim)
    return values * _weights(data, used).reshape(*used.shape[:-1], *between, -1)


def _weights(data: Observations, used: Array) -> Array:
    xp = namespace(data)
    sigma = xp.ones((1,) * used.ndim, data.y.real.dtype) if data.sigma is None else data.sigma
    return xp.where((sigma > 0) & used.any(axis=-1, keepdims=True), 1 / sigma, np.nan)


def positive(mean: Array) -> Array:
    """A Poisson mean kept far enough from 0 for its derivatives to stay finite."""
    least = float(np.finfo(mean.dtype).tiny) ** 0.4
    return namespace(mean).where((mean >= 0) & (mean < least), least, mean)


def root_deviance_slope(mean: Array, count: Array) -> Array:
    """The q for which (q (m - y))^2 is the deviance 2 (m - y - y log(m / y)); NaN if m < 0."""
    if np.iscomplexobj(mean) or np.iscomplexobj(count):
        raise BadReturnError("loss='poisson' needs real counts and a real model, not complex ones")
    xp, mean = namespace(mean, count), positive(mean)
    excess, safe_count = mean - count, xp.where(count > 0, count, 1)
    u = excess / safe_count
    # Near m = y the deviance is a difference of nearly equal terms, so its series is summed.
    near = (count > 0) & (abs(u) < float(np.finfo(mean.dtype).eps) ** (1 / 7))
    u, excess = xp.where(near, u, 0), xp.where(near, 1, excess)
    series = 1 + u * (-2 / 3 + u * (1 / 2 + u * (-2 / 5 + u * (1 / 3 - u * 2 / 7))))
    logarithm = xp.log1p(abs(excess) / xp.minimum(mean, safe_count))
    direct = 2 * (1 - count * logarithm / abs(excess)) / excess
    slope = xp.sqrt(xp.where(near, series / safe_count, direct))
    return xp.where((mean > 0) & (count >= 0), slope, np.nan)


def _dtype_of(parameters: object) -> np.dtype:
    floats = [leaf.dtype for leaf in jax.tree.leaves(parameters) if hasattr(leaf, "dtype")]
    return np.dtype(np.float32 if np.dtype(np.float32) in floats else np.float64)


def _apply(function: Callable, x: object, parameters: Any) -> Any:
    if isinstance(parameters, Mapping):
        return function(x, **parameters)
    several = type(parameters) in (list, tuple) or getattr(parameters, "shape", ()) != ()
    return function(x, *parameters) if several else function(x, parameters)


def _array(name: str, returned: Any) -> Array:
    try:
        array = namespace(returned).asarray(returned)
    except (TypeError, ValueError):
        array = None
    if array is None or not (checks.is_real(array.dtype) or array.dtype.kind in "bc"):
        raise BadReturnError(f"{name} returned {returned!r}; it must return an array of numbers")
    return array if array.dtype.kind in "fc" else array.astype(float)


def _block(name: str, returned: Any, n: int, size: int) -> Array:
    array = _array(f"jac, for {name!r},", returned)
    if array.ndim and (len(array) != n or array.size != n * size):
        raise BadReturnError(
            f"jac returned shape {array.shape} for {name!r}; it must have a row for each of the "
            f"{n} points"
        )
    return namespace(array).broadcast_to(array.reshape(-1, size if array.ndim else 1), (n, size))
