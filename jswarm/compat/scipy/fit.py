"""`scipy.optimize.curve_fit`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

import jswarm
from jswarm.algorithm.method import Method
from jswarm.compat.scipy import arguments
from jswarm.compat.scipy.problem import summary
from jswarm.core import checks
from jswarm.core.status import Status
from jswarm.core.tracing import precision
from jswarm.evaluation.functions import checked_array
from jswarm.fitting.covariance import Conventions, Linearized, Solutions, errors_of
from jswarm.fitting.data import Data
from jswarm.fitting.derivatives import differenced_columns
from jswarm.fitting.local import LocalFit

_HONOURED = ("maxfev", "max_nfev", "loss", "f_scale", "col_deriv", "callback", "workers")
_TUNING = (
    *("ftol", "xtol", "gtol", "epsfcn", "factor", "diag", "x_scale", "diff_step"),
    *("tr_solver", "tr_options", "jac_sparsity", "verbose"),
)
# A global search must beat the fit from p0 by this share. Of equal fits, such as two peaks in
# either order, the user expects the one near p0.
_CLEARLY = 1e-6
_AGREEMENT = 3


def curve_fit(
    f: Callable,
    xdata: object,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: optimize.Bounds | tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple:
    """SciPy's interface: a fit from `p0`, and then, if there are bounds, a search within them.

    It returns `popt, pcov`, and with `full_output` also `infodict, mesg, ier`. `method`, a named
    `jac`, and the tolerances and step controls among `kwargs` have no effect, and warn.

    >>> popt, pcov = curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
    >>> popt.round(2).tolist()
    [1.96, 1.06]
    """
    for name in kwargs.keys() - {*_HONOURED, *_TUNING}:
        hint = checks.suggestion(name, _HONOURED + _TUNING)
        error = ValueError if name == "args" else TypeError
        raise error(f"curve_fit() takes no argument {name!r}; {hint}")
    start, lower, upper = _start_and_bounds(checks.function("f", f), p0, bounds)
    bounded = bool(np.isfinite([lower, upper]).any())
    if (
        method is not None
        and checks.choice("method", method, ("lm", "trf", "dogbox")) == "lm"
        and bounded
    ):
        raise ValueError("method='lm' takes no bounds; leave method out")
    like_lm = method in (None, "lm") and not bounded
    model = _Model(f, jac, *_data(xdata, ydata, sigma, check_finite, nan_policy))
    model.transposed = bool(kwargs.get("col_deriv"))
    if like_lm and 1 < model.y.size < len(start):
        raise TypeError(f"{len(start)} parameters cannot be fitted to {model.y.size} points")
    unused = ["method"] * (method is not None) + ["jac"] * isinstance(jac, str)
    arguments.warn_unused(curve_fit, unused + [name for name in kwargs if name in _TUNING])

    misfit = jswarm.LeastSquares(
        model.residuals, loss=kwargs.get("loss", "linear"), scale=kwargs.get("f_scale", 1.0)
    )
    budget = kwargs.get("max_nfev") or kwargs.get("maxfev") or None
    if budget is not None:
        # SciPy's other methods leave the differences out of their count.
        each = 1 if like_lm or callable(jac) else len(start) + 1
        budget = min(arguments.limit("maxfev", budget, 1) * each, checks.MAX_COUNT)
    callback, workers = kwargs.get("callback"), kwargs.get("workers")
    solve = functools.partial(
        jswarm.minimize,
        misfit,
        jswarm.Box(lower, upper),
        jac=model.jacobian if callable(jac) else None,
        callback=None if callback is None else arguments.relayed(callback, summary),
        workers=None if workers == 1 else workers,
        host=True,
        seed=0,
    )
    with precision(np.dtype(float)):
        best, nfev = _best_fit(solve, start, bounded, budget, model.weighted_y)
        linearized = model.linearized(best.x, lower, upper)
        pcov = _covariance(model, misfit, best, linearized, bool(absolute_sigma))
    if not full_output:
        return best.x, pcov
    fvec = linearized.curve - model.weighted_y
    infodict = {"nfev": nfev, "fvec": fvec}
    if like_lm:
        q, r, order = linalg.qr(
            linearized.columns.T, mode="economic", pivoting=True, check_finite=False
        )
        fjac = np.pad(r.T, ((0, 0), (0, len(fvec) - len(r))))
        infodict |= {"fjac": fjac, "ipvt": order, "qtf": q.T @ fvec}
    return best.x, pcov, infodict, best.message, 1


class _Model:
    """The user's model and data, in units of the errors."""

    def __init__(
        self, f: Callable, jac: object, x: object, y: np.ndarray, sigma: np.ndarray | None
    ) -> None:
        self._f, self._jac, self._x, self.y = f, jac, x, y
        self._sigma, self._factor = sigma, None
        self.transposed = False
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
        self.weighted_y = self._weighted(y.ravel())

    def curve(self, p: np.ndarray) -> np.ndarray:
        # A search tries parameters that no user would, and a value that overflows just fails.
        with np.errstate(all="ignore"):
            values = checked_array("f", self._f(self._x, *p))
            shape = np.broadcast_shapes(values.shape, self.y.shape)
            if self.y.size > 1 and shape != self.y.shape:
                raise ValueError(f"f returned shape {values.shape}, but ydata has {self.y.shape}")
            return self._weighted(np.broadcast_to(values, shape).ravel())

    def residuals(self, p: np.ndarray) -> np.ndarray:
        return self.curve(p) - self.weighted_y

    def jacobian(self, p: np.ndarray) -> np.ndarray:
        assert callable(self._jac)
        with np.errstate(all="ignore"):
            matrix = checked_array("jac", self._jac(self._x, *p))
            return self._weighted((matrix.T if self.transposed else matrix).reshape(-1, len(p)))

    def linearized(self, p: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Any:
        if callable(self._jac):
            columns, errors = self.jacobian(p).T, np.zeros(len(p))
        else:
            columns, errors = differenced_columns(self.curve, p, lower, upper)
        return Linearized(self.curve(p), columns, errors)  # type: ignore[arg-type]

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        if self._factor is not None:
            return linalg.solve_triangular(self._factor, rows, lower=True, check_finite=False)
        return rows.astype(float) if self._sigma is None else (rows.T / self._sigma.ravel()).T


def _start_and_bounds(
    f: Callable, p0: ArrayLike | None, bounds: optimize.Bounds | tuple[ArrayLike, ArrayLike]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    start = None if p0 is None else arguments.point("p0", np.ravel(p0))
    if start is None:
        parameters = inspect.signature(f).parameters.values()
        size = sum(each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters) - 1
        if size < 1:
            raise ValueError("f does not name its parameters, so their number is unknown; pass p0")
    else:
        size = len(start)
    try:
        given = (bounds.lb, bounds.ub) if isinstance(bounds, optimize.Bounds) else bounds
        lower, upper = (np.broadcast_to(np.asarray(side, float), size) for side in given)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds={bounds!r} must be a Bounds or (lower, upper), each a number or {size} of them"
        ) from None
    if start is None:
        # SciPy's choice: the middle, or one unit from the only bound, or 1.
        has_lower, has_upper = np.isfinite([lower, upper])
        low, high = np.where([has_lower, has_upper], [lower, upper], 0)
        cases = [has_lower & has_upper, has_lower, has_upper]
        start = np.select(cases, [(low + high) / 2, low + 1, high - 1], 1.0)
    if not np.all((lower <= start) & (start <= upper)):
        raise ValueError(f"p0={start} must lie between the bounds {lower} and {upper}")
    return start, lower, upper


def _data(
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


def _best_fit(
    solve: Callable[..., jswarm.Result],
    start: np.ndarray,
    bounded: bool,
    budget: int | None,
    y: np.ndarray,
) -> tuple[jswarm.Result, int]:
    """The fit, and the evaluations spent. One that has not converged is an error, as in SciPy."""
    spent = 0

    def run(method: Method, x0: np.ndarray) -> jswarm.Result:
        nonlocal spent
        result = solve(method=method, x0=x0, max_evals=budget and budget - spent)
        spent += int(result.nfev)
        return result

    best = run(LocalFit(), start)
    converged = bool(best.success) and best.status in (Status.CONVERGED, Status.ALL_FIXED)
    if bounded and spent != budget and best.status != Status.STOPPED:
        found = run(jswarm.Auto(agreement=_AGREEMENT, verify_gradients="off"), best.x)
        to_beat = best.fun * (1 - _CLEARLY) - np.finfo(float).eps * (y @ y)
        if found.success and (found.fun < to_beat or not converged):
            best = found if spent == budget else run(LocalFit(), found.x)
            converged = converged or best.status == Status.CONVERGED
    if not np.isfinite(best.fun):
        raise ValueError(f"the residuals are not finite at p0={start}; check the data and p0")
    if not converged:
        raise RuntimeError(f"Optimal parameters not found: {best.message}")
    return best, spent


def _covariance(
    model: _Model, misfit: jswarm.LeastSquares, fit: jswarm.Result, at: Linearized, absolute: bool
) -> np.ndarray:
    """It ignores the bounds, as SciPy gives a parameter on one an error like any other."""
    endless = np.full(len(fit.x), np.inf)
    solution = fit.x, fit.fun, -endless, endless, endless < 0
    solutions, at = (
        kind(*(a[None] for a in one)) for kind, one in ((Solutions, solution), (Linearized, at))
    )
    data = Data(None, np.broadcast_to(model.weighted_y, at.curve.shape))
    covariance = errors_of(
        Conventions(misfit.loss, absolute), misfit.scale, solutions, at, data
    ).covariance[0]
    if not np.isfinite(covariance).all():
        checks.warn("Covariance of the parameters could not be estimated", optimize.OptimizeWarning)
        covariance[:] = np.inf
    return covariance
