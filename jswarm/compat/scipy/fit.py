"""`scipy.optimize.curve_fit`: SciPy's own fit from `p0`, and a search that can only improve it."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

import jswarm
from jswarm.compat.scipy import arguments
from jswarm.compat.scipy.misfit import Residuals, checked_data
from jswarm.compat.scipy.problem import summary
from jswarm.core import checks
from jswarm.core.status import Status
from jswarm.runtime.tracers import precision

_FOR_ANY = ("maxfev", "max_nfev", "col_deriv", "workers", "ftol", "xtol", "gtol")
_FOR_LM = ("epsfcn", "factor", "diag")
_FOR_OTHERS = (
    *("loss", "f_scale", "callback", "x_scale", "diff_step"),
    *("tr_solver", "tr_options", "jac_sparsity", "verbose"),
)
# A global search must beat the fit from p0 by this share. Of equal fits, such as two peaks in
# either order, the user expects the one near p0.
_CLEARLY = 1e-6
_AGREEMENT = 3
_STEPS_PER_PARAMETER = 1000


class _FullOutput(NamedTuple):
    popt: np.ndarray
    pcov: np.ndarray
    infodict: dict[str, Any]
    mesg: str
    ier: int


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
    """SciPy's own fit from `p0`, and then, if there are bounds, a search within them.

    It returns `popt, pcov`, and with `full_output` also `infodict, mesg, ier`.

    >>> popt, pcov = curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
    >>> popt.round(2).tolist()
    [1.96, 1.06]
    """
    known = _FOR_ANY + _FOR_LM + _FOR_OTHERS
    for name in kwargs.keys() - set(known):
        error = ValueError if name == "args" else TypeError
        raise error(f"curve_fit() takes no argument {name!r}; {checks.suggestion(name, known)}")
    start, lower, upper = _start_and_bounds(checks.function("f", f), p0, bounds)
    bounded = bool(np.isfinite([lower, upper]).any())
    method = _method(method, bounded, isinstance(jac, str) or bool(kwargs.keys() & _FOR_OTHERS))
    misfit = Residuals(f, jac, *checked_data(xdata, ydata, sigma, check_finite, nan_policy), kwargs)
    if method == "lm" and 1 < misfit.y.size < len(start):
        raise TypeError(f"{len(start)} parameters cannot be fitted to {misfit.y.size} points")
    unused = _FOR_LM * (method != "lm") + ("workers",) * (not bounded)
    arguments.warn_unused(curve_fit, [name for name in kwargs if name in unused])
    fitter = _Fitter(misfit, lower, upper, method, bool(absolute_sigma), kwargs)
    with precision(np.dtype(float)):
        fit = fitter.best(start) if bounded else fitter.local(start)
        if np.isfinite(fit.pcov).all() and misfit.is_singular(fit.popt, lower, upper):
            message = "Covariance of the parameters could not be estimated"
            checks.warn(message, optimize.OptimizeWarning)
            fit.pcov[:] = np.inf
    return tuple(fit) if full_output else fit[:2]


def _method(method: str | None, bounded: bool, needs_trust_region: bool) -> str:
    if method is None:
        return "trf" if bounded or needs_trust_region else "lm"
    method = checks.choice("method", method, ("lm", "trf", "dogbox"))
    if method == "lm" and bounded:
        raise ValueError("method='lm' takes no bounds; leave method out")
    return "trf" if method == "lm" and needs_trust_region else method


class _Fitter:
    """Fits that share one budget, which is in SciPy's count of evaluations."""

    def __init__(
        self,
        misfit: Residuals,
        lower: np.ndarray,
        upper: np.ndarray,
        method: str,
        absolute_sigma: bool,
        kwargs: dict[str, Any],
    ) -> None:
        self._misfit, self._lower, self._upper, self._kwargs = misfit, lower, upper, kwargs
        own = ("ftol", "xtol", "gtol", *(_FOR_LM if method == "lm" else _FOR_OTHERS))
        self._options = {name: value for name, value in kwargs.items() if name in own}
        self._options |= {"method": method, "absolute_sigma": absolute_sigma}
        budget = kwargs.get("max_nfev") or kwargs.get("maxfev")
        self._budget = arguments.limit("maxfev", budget, 1) if budget else None
        self._spent = 0

    def local(self, start: np.ndarray) -> _FullOutput:
        """SciPy's fit, which raises if it does not converge. Equal bounds fix a parameter."""
        misfit, free, d = self._misfit, self._lower < self._upper, len(start)

        def whole(p: tuple) -> np.ndarray:
            full = start.astype(np.result_type(*p, float))
            full[free] = p
            return full

        if not free.any():
            infodict = {"nfev": 1, "fvec": misfit.residuals(start)}
            return _FullOutput(
                start, np.zeros((d, d)), infodict, "The bounds fix every parameter.", 1
            )
        most = _STEPS_PER_PARAMETER * d * (d + 1 if self._options["method"] == "lm" else 1)
        most = most if self._budget is None else max(self._budget - self._spent, 1)
        before, self._spent = self._spent, self._spent + most
        popt, pcov, infodict, *rest = optimize.curve_fit(
            lambda _, *p: misfit.residuals(whole(p)),
            None,
            np.zeros(misfit.y.size),
            start[free],
            bounds=(self._lower[free], self._upper[free]),
            jac=(lambda _, *p: misfit.jacobian(whole(p))[:, free])
            if callable(misfit.jac)
            else misfit.jac,
            full_output=True,
            maxfev=most,
            **self._options,
        )
        self._spent = before + infodict["nfev"]
        covariance = np.zeros((d, d))
        covariance[np.ix_(free, free)] = pcov
        return _FullOutput(whole(popt), covariance, infodict, *rest)

    def best(self, start: np.ndarray) -> _FullOutput:
        """The fit from `start`, unless a search leads to one that is clearly better."""
        fit, failure, misfit = None, None, self._misfit
        try:
            fit = self.local(start)
        except (RuntimeError, ValueError) as error:
            if "Residuals are not finite" in str(error):
                self._spent = 1
            elif "Optimal parameters not found" not in str(error) or "callback" in str(error):
                raise
            failure = error
        to_beat = np.inf
        if fit is not None:
            to_beat = misfit.cost(fit.infodict["fvec"]) * (1 - _CLEARLY) - misfit.rounding
        found = self._search(start if fit is None else fit.popt)
        if found is not None and found.fun < to_beat:
            with contextlib.suppress(Exception):
                other = self.local(found.x)
                fit = other if misfit.cost(other.infodict["fvec"]) < to_beat else fit
        if fit is None:
            assert failure is not None
            raise failure
        fit.infodict["nfev"] = min(self._spent, self._budget or self._spent)
        return fit

    def _search(self, start: np.ndarray) -> jswarm.Result | None:
        misfit, callback = self._misfit, self._kwargs.get("callback")
        # With bounds, SciPy leaves the differences out of its count.
        each = 1 if callable(misfit.jac) else len(start) + 1
        # A quarter of what is left is kept for a last fit.
        left = self._budget and min((self._budget - self._spent) * each * 3 // 4, checks.MAX_COUNT)
        if left is not None and left < 1:
            return None
        workers = self._kwargs.get("workers")
        found = jswarm.minimize(
            misfit.objective(start),
            jswarm.Box(self._lower, self._upper),
            method=jswarm.Auto(agreement=_AGREEMENT, verify_gradients="off"),
            jac=misfit.jacobian if callable(misfit.jac) and not callable(misfit.loss) else None,
            x0=start,
            max_evals=left,
            callback=None if callback is None else arguments.relayed(callback, summary),
            workers=None if workers == 1 else workers,
            catch=Exception,  # It goes where the model was never meant to.
            seed=0,
        )
        self._spent += int(found.nfev) // each
        return None if found.status == Status.STOPPED else found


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
