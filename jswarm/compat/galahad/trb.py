"""`galahad.trb`: one trust-region descent within bounds, that of `jswarm.Multistart`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jswarm
from jswarm import Status
from jswarm.compat.galahad import package, storage
from jswarm.compat.galahad.options import own_options, own_settings
from jswarm.compat.galahad.package import ALLOCATED, CODES, Callbacks, Entries, Package, vector
from jswarm.compat.settings import Settings
from jswarm.core import checks
from jswarm.runtime.tracers import precision

__all__ = ["information", "initialize", "load", "solve", "terminate"]

_LOCAL_CODES = {
    Status.NO_PROGRESS: (-17, "The step is too small to make further progress."),
    Status.MAX_ITERATIONS: (-18, "The iteration limit was reached."),
}
_NOT_RECORDED = (
    *("cg_iter", "cg_maxit", "factorization_max", "max_entries_factors"),
    *("factorization_integer", "factorization_real"),
)
_UNTIMED = ("preprocess", "analyse", "factorize", "solve")


class _Problem(NamedTuple):
    size: int
    pattern: storage.Pattern | None
    settings: Settings


_package: Package[_Problem] = Package("trb")


def initialize() -> Entries:
    """Start afresh, and return the default options."""
    _package.initialize(_inform(0))
    return own_options("TRB")


def load(
    n: int,
    H_type: str,
    H_ne: int,
    H_row: ArrayLike | None,
    H_col: ArrayLike | None,
    H_ptr: ArrayLike | None,
    options: Entries | None = None,
) -> None:
    """Give the options, and the storage of the Hessian's lower triangle, as for `bgo.load`."""
    n = checks.size("n", n, 1)
    pattern = storage.pattern(n, H_type, H_ne, H_row, H_col, H_ptr)
    base = {"absent": pattern is None, "verify_gradients": "off", "parallel_attempts": 1}
    base |= {"max_attempts": 0, "max_evals": checks.MAX_COUNT}
    _package.load(_Problem(n, pattern, own_settings("TRB", options, base)))


def solve(
    n: int,
    H_ne: int,
    x_l: ArrayLike,
    x_u: ArrayLike,
    x: ArrayLike,
    eval_f: Callable,
    eval_g: Callable,
    eval_h: Callable | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Descend from `x`, which is overwritten, and return it with the gradient there."""
    size, pattern, settings = _package.loaded()
    package.require_size(n, size)
    lower, upper, start = vector("x_l", x_l, n), vector("x_u", x_u, n), vector("x", x, n)
    # With one variable Multistart would search the whole interval, so it gets a second, fixed.
    padding = (0, int(n == 1))
    callbacks = Callbacks(n, eval_f, eval_g, remember=True)
    if pattern is not None and settings.method.use_hessian:
        callbacks.add_hessian(pattern._replace(size=max(n, 2)), H_ne, eval_h)
    if complaint := package.disorder(lower, upper):
        _package.end(_inform(package.INCONSISTENT_BOUNDS), complaint)
        return package.overwritten(x, start), np.full(n, np.nan)

    with precision(np.dtype(float)):
        box = jswarm.Box(np.pad(lower, padding), np.pad(upper, padding))
        start = np.pad(np.clip(start, lower, upper), padding)
        result = settings.solve(bounds=box, x0=start, seed=0, host=True, **callbacks.functions)
        gradient = callbacks.gradient_at(result)
    status, message = CODES.get(result.status, 0), result.message
    if not status:
        status, message = _LOCAL_CODES.get(Status(result.info["local_status"]), (0, message))
    x = package.overwritten(x, result.x[:n])
    found = {
        "iter": int(result.info["local_iterations"]),
        "n_free": int(np.sum((lower < x) & (x < upper))),
        "obj": float(result.fun),
        "norm_pg": package.norm_pg(x, gradient, lower, upper),
    }
    _package.end(_inform(status, result) | callbacks.counts | found, message)
    return x, gradient


def information() -> Entries:
    """How the last `solve` went."""
    return _package.information()


def terminate() -> None:
    """Forget the problem."""
    _package.load(None)


def _inform(status: int, result: jswarm.Result | None = None) -> Entries:
    untimed = {prefix + name: np.nan for prefix in ("", "clock_") for name in _UNTIMED}
    return {
        "status": status,
        **ALLOCATED,
        **dict.fromkeys(("iter", "f_eval", "g_eval", "h_eval", "factorization_status"), 0),
        **dict.fromkeys(("n_free", *_NOT_RECORDED), -1),
        "obj": np.inf,
        "norm_pg": np.inf,
        "radius": np.nan,
        "time": package.times(result, total="total") | untimed,
    }
