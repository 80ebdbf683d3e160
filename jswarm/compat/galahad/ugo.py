"""`galahad.ugo`: the global minimum in an interval, by `jswarm.Multistart` in one variable."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jswarm
from jswarm.compat.galahad import package
from jswarm.compat.galahad.options import own_options, own_settings
from jswarm.compat.galahad.package import ALLOCATED, CODES, Entries, Package, vector
from jswarm.compat.settings import Settings
from jswarm.core import checks
from jswarm.evaluation.functions import BadReturnError, checked_array
from jswarm.runtime.tracers import precision

__all__ = ["information", "initialize", "load", "solve", "terminate"]


class _Problem(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    settings: Settings


_package: Package[_Problem] = Package("ugo")


def initialize() -> Entries:
    """Start afresh, and return the default options."""
    _package.initialize(_inform(0))
    return own_options("UGO")


def load(x_l: float, x_u: float, options: Entries | None = None) -> None:
    """Give the ends of the interval, and the options."""
    lower, upper = vector("x_l", np.ravel(x_l), 1), vector("x_u", np.ravel(x_u), 1)
    base = {"variables": 1, "verify_gradients": "off", "max_evals": checks.MAX_COUNT}
    _package.load(_Problem(lower, upper, own_settings("UGO", options, base)))


def solve(eval_fgh: Callable) -> tuple[float, float, float, float]:
    """The minimizer x, with the value and the two derivatives that `eval_fgh(x)` returned."""
    lower, upper, settings = _package.loaded()
    checks.function("eval_fgh", eval_fgh)
    if complaint := package.disorder(lower, upper):
        _package.end(_inform(package.INCONSISTENT_BOUNDS), complaint)
        return np.nan, np.nan, np.nan, np.nan
    known: dict[float, np.ndarray] = {}

    def at(point: np.ndarray) -> np.ndarray:
        x = float(point[0])
        if x not in known:
            known[x] = _triple(eval_fgh(x))
        return known[x]

    functions = {"fun": lambda x: at(x)[0], "jac": lambda x: at(x)[1:2].copy()}
    if settings.method.use_hessian:
        functions["hess"] = lambda x: at(x)[None, 2:].copy()
    with precision(np.dtype(float)):
        result = settings.solve(bounds=jswarm.Box(lower, upper), seed=0, host=True, **functions)
        f, g, h = at(result.x).tolist()
    _package.end(_inform(CODES.get(result.status, 0), result, len(known)), result.message)
    return float(result.x[0]), f, g, h


def information() -> Entries:
    """How the last `solve` went."""
    return _package.information()


def terminate() -> None:
    """Forget the problem."""
    _package.load(None)


def _triple(returned: object) -> np.ndarray:
    values = checked_array("eval_fgh", returned).astype(float).ravel()
    if len(values) != 3:
        raise BadReturnError(f"eval_fgh returned {returned!r}; it must return (f, g, h)")
    return values


def _inform(status: int, result: jswarm.Result | None = None, calls: int = 0) -> Entries:
    return {
        "status": status,
        **ALLOCATED,
        **dict.fromkeys(("iter", "f_eval", "g_eval", "h_eval"), calls),
        "time": package.times(result, total="total"),
    }
