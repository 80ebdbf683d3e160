"""jswarm as a `method=` of `scipy.optimize.minimize`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

import jswarm
from jswarm.algorithm.method import Method
from jswarm.assembly.arguments import DEFAULT_METHOD, METHODS
from jswarm.compat.scipy import arguments
from jswarm.compat.tracing import can_trace
from jswarm.core import checks
from jswarm.runtime.tracers import precision

_OF_THE_CALL = inspect.signature(jswarm.minimize).parameters
# SciPy's general options, each with the names that it may have here.
_SCIPYS = {
    "maxfev": ("max_evals",),
    "disp": ("progress",),
    "maxiter": ("max_iterations",),
    "tol": ("spread_tolerance", "local_tolerance", "gradient_tolerance"),
}
_STOPPED_BY_CALLBACK = 99


def global_search(
    fun: Callable,
    x0: ArrayLike,
    args: tuple = (),
    *,
    jac: object = None,
    hess: object = None,
    hessp: object = None,
    bounds: arguments.Bounds | None = None,
    constraints: object = (),
    callback: Callable | None = None,
    method: str | Method = DEFAULT_METHOD,
    **options: Any,
) -> OptimizeResult:
    """A global search, to pass as `method=`.

    SciPy's `options` may hold `method`, the other keywords of `jswarm.minimize`, the method's own
    options, and `maxfev`, `maxiter` and `disp`.

    The result has SciPy's `x`, `fun`, `success`, `status`, `message`, `nfev`, `njev`, `nit` and
    `maxcv`, and our `seed`, `info` and `history`. `status` is 0 for success, 99 if the callback
    stopped the run, and otherwise a `jswarm.Status`.

    >>> from scipy.optimize import minimize, rosen
    >>> found = minimize(rosen, [3, 3], method=global_search, bounds=[(-5, 5)] * 2)
    >>> found.x.round(3).tolist()
    [1.0, 1.0]
    """
    method, options = _sorted_out(method, options)
    box = jswarm.Box(*arguments.sides(bounds, np.size(x0)))
    start = np.clip(x0, box.lower, box.upper)
    if np.any(start != x0):
        checks.warn("x0 is outside the bounds, and is moved onto them", OptimizeWarning)
    order = method._derivative_order()
    for name, function, needed in (("jac", jac, 1), ("hess", hess, 2), ("hessp", hessp, 2)):
        # As in SciPy, hess comes before hessp.
        if callable(function) and order >= needed and "hess" not in options:
            options[name] = function
        elif function is not None:
            checks.warn(f"{type(method).__name__} does not use this {name}", RuntimeWarning)
    if "host" not in options and not can_trace(fun, len(start), args):
        options["host"] = True
    options.setdefault("dtype", "float64")
    with precision(np.dtype(options["dtype"])):
        result = jswarm.minimize(
            fun,
            box,
            args=args,
            constraints=constraints,
            method=method,
            x0=start,
            callback=None if callback is None else arguments.relayed(callback, _converted),
            **options,
        )
    return _converted(result)


def _sorted_out(method: Any, options: dict[str, Any]) -> tuple[Method, dict[str, Any]]:
    """The method with its own options, and the options of the call."""
    if not dataclasses.is_dataclass(method):
        method = METHODS[checks.choice("method", method, METHODS)]()
    fields = [field.name for field in dataclasses.fields(method)]
    own: dict[str, Any] = {}
    call: dict[str, Any] = {}
    for given, value in options.items():
        names = [name for name in _SCIPYS.get(given, [given]) if name in (*fields, *_OF_THE_CALL)]
        if names:
            owner = own if names[0] in fields else call
            owner[names[0]] = bool(value) if given == "disp" else value
        elif given in _SCIPYS:
            checks.warn(f"{given} has no effect on {type(method).__name__}", OptimizeWarning)
        else:
            hint = checks.suggestion(given, [*fields, *_OF_THE_CALL, *_SCIPYS])
            checks.warn(f"the unknown option {given!r} has no effect; {hint}", OptimizeWarning)
    return dataclasses.replace(method, **own), call


def _converted(result: jswarm.Result) -> OptimizeResult:
    stopped = result.status == jswarm.Status.STOPPED
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        success=bool(result.success) and not stopped,
        status=_STOPPED_BY_CALLBACK if stopped else 0 if result.success else result.status,
        message=result.message,
        nfev=int(result.nfev),
        njev=int(result.njev),
        nit=int(result.nit),
        maxcv=float(result.violation),
        seed=int(result.seed),
        info=result.info,
        **({} if result.history is None else {"history": result.history}),
    )
