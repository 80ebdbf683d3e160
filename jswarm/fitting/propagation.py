"""The errors of quantities that are derived from a fit's parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.core import checks
from jswarm.core.result import Result
from jswarm.fitting.derivatives import differenced_columns
from jswarm.formats import labels, table
from jswarm.runtime.tracers import namespace, precision

_NUMBERS_AT_ONCE = 2**22
_NOT_TRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def propagate(fun: Callable, fit: Result) -> tuple[Any, Any]:
    """The value of `fun(x)` at a fit's parameters, and its standard error.

    Use it for a quantity that is derived from the parameters, or for a band around the curve. It
    allows for their correlations, and knows them by name. Like the parameters' own errors, it
    assumes that `fun` is nearly linear within them.

    Args:
        fun: Gets one fit's x, shaped as the bounds, and returns a number or an array. It is
            differentiated by JAX, or by differences if it cannot be traced.
        fit: What `curve_fit` returned, for one fit or many.

    Returns:
        The value and the error, which begin with the axes of the fits. The error is NaN if the
        value depends on a parameter that lies on a bound, and infinite if on one whose error is.

    >>> import jax.numpy as jnp
    >>> def decay(t, height, rate):
    ...     return height * jnp.exp(-rate * t)
    >>> t, y = [0, 1, 2, 3, 4], [5.1, 3.0, 1.9, 1.1, 0.7]
    >>> fit = jswarm.curve_fit(decay, t, y, {"height": (0, 100), "rate": (0, 10)}, seed=0)
    >>> area, error = jswarm.propagate(lambda p: p["height"] / p["rate"], fit)
    >>> print(f"{area:.1f} ± {error:.1f}")
    10.1 ± 0.2
    """
    checks.function("fun", fun)
    if not (isinstance(fit, Result) and "covariance" in fit.info):
        raise TypeError("fit has no info['covariance']; pass what curve_fit returned")
    plain = labels.unlabelled(fit)
    batch, covariance = np.shape(plain.status), plain.info["covariance"]
    covariance = covariance.reshape(-1, *covariance.shape[-2:])
    with precision(covariance.dtype), np.errstate(all="ignore"):
        derived = _Derived(fun, plain)
        found = derived.with_errors(covariance)
    value, error = (part.reshape(batch + part.shape[1:])[()] for part in found)
    if not labels.is_labelled(like := fit.status):
        return value, error
    dims = [*like.dims, *(f"value_{axis}" for axis in range(np.ndim(value) - like.ndim))]
    return type(like)(value, like.coords, dims), type(like)(error, like.coords, dims)


def _structure_of(tree: object) -> Any:
    return jax.tree.structure(table.in_given_order(tree))


class _Derived:
    """The user's function of a flat vector, in which integers and choices are held."""

    def __init__(self, fun: Callable, fit: Result) -> None:
        count, leading, self._fun = int(np.size(fit.status)), np.ndim(fit.status), fun
        xp = self._xp = namespace(fit)

        def leaves(tree: object) -> list[Any]:
            return jax.tree.leaves(table.in_given_order(table.like_x(fit.x, tree)))

        def rows(leaf: Any) -> Any:
            return xp.reshape(xp.asarray(leaf), (count, *np.shape(leaf)[leading:]))

        def flat(parts: list[Any]) -> Any:
            return xp.concatenate([part.reshape(count, -1) for part in parts], axis=1)

        stderr, at_bound = (list(map(rows, leaves(fit.info[n]))) for n in ("stderr", "at_bound"))
        self._structure = _structure_of(table.like_x(fit.x, fit.info["stderr"]))
        self._leaves = list(map(rows, self._structure.flatten_up_to(table.in_given_order(fit.x))))
        pairs = list(zip(self._leaves, stderr, strict=True))
        self._real = [leaf.dtype.kind == "f" and leaf.shape == error.shape for leaf, error in pairs]
        self._ends = np.cumsum([error[0].size for error in stderr])[:-1]
        self._x = flat([pair[not real] for pair, real in zip(pairs, self._real, strict=True)])
        self._solved = xp.isfinite(xp.reshape(fit.fun, count))
        errors = flat(stderr)
        self._varied = (errors != 0) & (~xp.isnan(errors) | flat(at_bound))

    def with_errors(self, covariance: Any) -> tuple[Any, Any]:
        if self._xp is not np:
            value, columns = self._by_autodiff(slice(None))
            return value, self._errors(value, columns, covariance, slice(None))
        solved = np.flatnonzero(self._solved)
        example = self._at(self._x[first := np.append(solved, 0)[0]], self._own(first))
        value = np.full((len(self._x), *example.shape), np.nan, np.result_type(example, self._x))
        error = np.full(value.shape, np.nan, self._x.dtype)
        size = max(_NUMBERS_AT_ONCE // max(example.size * self._x.shape[1], 1), 1)
        for start in range(0, len(solved), size):
            rows = solved[start : start + size]
            value[rows], columns = self._expanded(rows, value[rows])
            error[rows] = self._errors(value[rows], columns, covariance[rows], rows)
        return value, error

    def _own(self, rows: Any) -> list[Any]:
        return [leaf[rows] for leaf in self._leaves]

    def _at(self, x: Any, leaves: list[Any]) -> Any:
        triples = zip(namespace(x).split(x, self._ends), leaves, self._real, strict=True)
        parts = [part.reshape(leaf.shape)[()] if real else leaf for part, leaf, real in triples]
        returned = self._fun(self._structure.unflatten(parts))
        try:
            return namespace(x, returned).asarray(returned) * 1.0
        except (TypeError, ValueError):
            raise TypeError(
                f"fun returned {returned!r}; it must return a number or an array"
            ) from None

    def _by_autodiff(self, rows: Any) -> tuple[Any, Any]:
        """The (k, ...) values, and their (k, d, n) derivatives."""

        def expanded(x: Any, leaves: list[Any]) -> tuple[Any, Any]:
            columns, value = jax.jacfwd(lambda x: (self._at(x, leaves),) * 2, has_aux=True)(x)
            return value, jnp.reshape(columns, (-1, len(x))).T

        return jax.vmap(expanded)(self._x[rows], self._own(rows))

    def _expanded(self, rows: np.ndarray, blank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By differences where autodiff fails, as it does for a power at 0."""
        value, varied = blank, self._varied[rows]
        columns = np.full((*varied.shape, blank[0].size), np.nan, blank.dtype)
        lacking = np.ones(len(rows), bool)
        if all(leaf.dtype.kind in "biufc" for leaf in self._leaves):
            try:
                value, columns = map(np.array, self._by_autodiff(rows))
                defined = np.isfinite(value).reshape(len(rows), 1, -1)
                lacking = (~np.isfinite(columns) & defined & varied[..., None]).any(axis=(1, 2))
            except _NOT_TRACEABLE:
                pass
        for place in np.flatnonzero(lacking):
            x, own, reach = (
                self._x[rows[place]],
                self._own(rows[place]),
                np.where(varied[place], np.inf, 0),
            )
            value[place] = self._at(x, own)
            defined = np.isfinite(value[place])

            def curve(x: np.ndarray, own: list = own, defined: np.ndarray = defined) -> np.ndarray:
                return np.where(defined, self._at(x, own), 0).ravel()

            x = np.nan_to_num(x)
            columns[place] = differenced_columns(curve, x, x - reach, x + reach)[0]
        return value, columns

    def _errors(self, value: Any, columns: Any, covariance: Any, rows: Any) -> Any:
        xp = self._xp
        columns = xp.where(self._varied[rows][..., None], columns, 0)
        known = xp.where(xp.isfinite(covariance), covariance, 0)
        error = xp.sqrt(xp.maximum((columns.conj() * (known @ columns)).real.sum(axis=1), 0))
        variance = xp.diagonal(covariance, axis1=1, axis2=2)[..., None]
        for unknown, filler in ((variance == np.inf, np.inf), (xp.isnan(variance), np.nan)):
            error = xp.where((unknown & (columns != 0)).any(axis=1), filler, error)
        return xp.where(xp.isfinite(value), error.reshape(value.shape), np.nan)
