"""The model and data of SciPy's `curve_fit`, as residuals in units of the errors."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

import jswarm
from jswarm.core import checks
from jswarm.evaluation.functions import checked_array
from jswarm.fitting.covariance import Conventions, Linearized, Solutions, errors_of
from jswarm.fitting.data import Observations
from jswarm.fitting.derivatives import differenced_columns

# The relative error of derivatives from which a covariance can be judged.
_ACCURATE = 1e-6


class Residuals:
    """`options` are the further keywords of the call."""

    def __init__(
        self,
        f: Callable,
        jac: Any,
        x: object,
        y: np.ndarray,
        sigma: np.ndarray | None,
        options: Mapping[str, Any],
    ) -> None:
        self._f, self.jac, self._x, self.y = f, jac, x, y
        self.loss, self._scale = options.get("loss", "linear"), options.get("f_scale", 1.0)
        self._sigma, self._factor, self._transposed = sigma, None, bool(options.get("col_deriv"))
        if sigma is not None and sigma.size > 1 and sigma.shape == (y.size, y.size):
            try:
                self._factor = linalg.cholesky(sigma, lower=True)
            except linalg.LinAlgError:
                raise ValueError("sigma is a matrix, so it must be positive definite") from None
        elif sigma is not None and sigma.size != 1 and sigma.shape not in ((y.size,), y.shape):
            raise ValueError(
                f"sigma has shape {sigma.shape}; it must be a number, or have shape "
                f"{(y.size,)} or {(y.size, y.size)}"
            )
        self._weighted_y = self._weighted(y.ravel())
        self.rounding = np.finfo(float).eps * (self._weighted_y @ self._weighted_y)

    def residuals(self, p: np.ndarray, most_masked: float = np.inf) -> np.ndarray:
        """A point that the model masks is left out, but a search must not gain by masking more."""
        # A search tries parameters that no user would, and a value that overflows just fails.
        with np.errstate(all="ignore"):
            returned = self._f(self._x, *p)
            values = checked_array("f", returned, may_be_complex=np.iscomplexobj(p))
            if self.y.size > 1 and np.broadcast_shapes(values.shape, self.y.shape) != self.y.shape:
                raise ValueError(f"f returned shape {values.shape}, but ydata has {self.y.shape}")
            differences = values - self.y
            if np.ma.is_masked(returned) and np.ma.count_masked(returned) <= most_masked:
                differences = np.where(returned.mask, 0, differences)
            return self._weighted(differences.ravel())

    def jacobian(self, p: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            returned = self.jac(self._x, *p)
            matrix = checked_array(
                "jac", returned.filled(0) if np.ma.isMaskedArray(returned) else returned
            )
            return self._weighted((matrix.T if self._transposed else matrix).reshape(-1, len(p)))

    def objective(self, start: np.ndarray) -> jswarm.LeastSquares:
        with np.errstate(all="ignore"):
            masked = np.ma.count_masked(self._f(self._x, *start))
        return self._with_loss(functools.partial(self.residuals, most_masked=masked))

    def cost(self, residuals: np.ndarray) -> float:
        return float(self._with_loss(np.asarray)(residuals))

    def is_singular(self, p: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Whether some parameters cannot be told apart, to which SciPy may give small errors."""
        try:
            if callable(self.jac):
                columns, errors = self.jacobian(p).T, np.zeros(len(p))
            else:
                columns, errors = differenced_columns(
                    lambda p: self.residuals(p) + self._weighted_y, p, lower, upper
                )
        except Exception:
            # The model need not work at any point but those that SciPy's fit tried.
            return False
        if not np.isfinite(columns).all() or errors[columns.any(axis=1)].max(initial=0) > _ACCURATE:
            return False
        # The bounds are ignored, as SciPy gives a parameter on one an error like any other.
        reach, y = (
            np.where(lower < upper, np.inf, 0)[None],
            np.resize(self._weighted_y, columns.shape[1])[None],
        )
        solutions = Solutions(p[None], 1 + (y**2).sum(axis=1), p - reach, p + reach, reach < 0)
        model = Linearized(y, columns[None], errors[None])
        found = errors_of(Conventions("linear", True), 1.0, solutions, model, Observations(None, y))
        return bool(found.undetermined.any())

    def _with_loss(self, residuals: Callable) -> jswarm.LeastSquares:
        if not callable(self.loss):
            return jswarm.LeastSquares(residuals, loss=self.loss, scale=self._scale)

        def roots(p: np.ndarray) -> np.ndarray:
            plain = residuals(p)
            with np.errstate(all="ignore"):
                losses = np.asarray(self.loss((plain / self._scale) ** 2))[0]
                return np.copysign(self._scale * np.sqrt(losses), plain)

        return jswarm.LeastSquares(roots)

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        if self._factor is not None:
            return linalg.solve_triangular(self._factor, rows, lower=True, check_finite=False)
        return rows if self._sigma is None else (rows.T * (1 / self._sigma.ravel())).T


def checked_data(
    xdata: object, ydata: ArrayLike, sigma: ArrayLike | None, check: bool | None, policy: str | None
) -> tuple[object, np.ndarray, np.ndarray | None]:
    """Sequences become arrays of doubles, and any other `xdata` goes to the model as it is."""
    if policy is not None:
        checks.choice("nan_policy", policy, ("raise", "omit"))
    y, errors = np.asarray(ydata, float), None if sigma is None else np.asarray(sigma, float)
    x = np.asarray(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else None
    if policy == "omit" and not check:
        x = np.asarray(xdata, float)
        kept = ~(np.isnan(y) | np.isnan(x).any(axis=tuple(range(x.ndim - 1))))
        x, y = x[..., kept], y[kept]
        if errors is not None and errors.size > 1:
            errors = errors[np.ix_(*[kept] * errors.ndim)]
    if not y.size:
        raise ValueError("ydata is empty; there is nothing to fit")
    strict = policy is None if check is None else check
    for name, values in (("xdata", x), ("ydata", y)):
        if values is None:
            continue
        if (strict and not np.isfinite(values).all()) or (policy and np.isnan(values).any()):
            raise ValueError(
                f"{name} must not contain infs or NaNs; nan_policy='omit' leaves NaNs out"
            )
    return xdata if x is None else x, y, errors
