"""`galahad.bgo`, on `jswarm.Multistart`. Like GALAHAD's, it holds one problem at a time."""

import os
from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jswarm
from jswarm import Status
from jswarm.compat.galahad import package, specfile, storage
from jswarm.compat.galahad.options import as_given, as_options, settings_of
from jswarm.compat.galahad.package import ALLOCATED, CODES, Callbacks, Entries, Package, vector
from jswarm.compat.keywords import text_of
from jswarm.compat.settings import Settings
from jswarm.core import checks
from jswarm.runtime.tracers import precision

__all__ = ["information", "initialize", "load", "read_specfile", "solve", "terminate"]


class _Problem(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    pattern: storage.Pattern | None
    settings: Settings


_package: Package[_Problem] = Package("bgo")


def initialize() -> Entries:
    """Start afresh, and return the default options."""
    _package.initialize(_inform(0))
    return as_options({})


def read_specfile(file: str | os.PathLike | IO) -> Entries:
    """The options for `load`, from a spec file's path or an open file."""
    return as_options(specfile.read_specfile(*text_of(file)))


def load(
    n: int,
    x_l: ArrayLike,
    x_u: ArrayLike,
    H_type: str,
    H_ne: int,
    H_row: ArrayLike | None,
    H_col: ArrayLike | None,
    H_ptr: ArrayLike | None,
    options: Entries | None = None,
) -> None:
    """Give the bounds, the options, and the storage of the Hessian's lower triangle.

    `H_type` is "coordinate", "sparse_by_rows", "dense", "diagonal" or "absent". Indices start at
    0, and arrays that the scheme does not use may be None.
    """
    n = checks.size("n", n, 1)
    pattern = storage.pattern(n, H_type, H_ne, H_row, H_col, H_ptr)
    given = as_given({} if options is None else options)
    base = {"variables": n, "absent": pattern is None, "verify_gradients": "off"}
    if n > 1 or given["BGO"].get("random-multistart"):
        base["parallel_attempts"] = 1
    lower, upper = vector("x_l", x_l, n), vector("x_u", x_u, n)
    _package.load(_Problem(lower, upper, pattern, settings_of(given, base)))


def solve(
    n: int, H_ne: int, x: ArrayLike, eval_f: Callable, eval_g: Callable, eval_h: Callable | None
) -> tuple[np.ndarray, np.ndarray]:
    """Search from `x`, which is overwritten, and return it with the gradient there.

    `eval_h(x)` returns the Hessian's values in the order given to `load`. The objective's value
    is `information()["obj"]`.
    """
    lower, upper, pattern, settings = _package.loaded()
    package.require_size(n, len(lower))
    start, callbacks = vector("x", x, n), Callbacks(n, eval_f, eval_g)
    if pattern is not None and settings.method.use_hessian:
        callbacks.add_hessian(pattern, H_ne, eval_h)
    if complaint := package.disorder(lower, upper):
        _package.end(_inform(package.INCONSISTENT_BOUNDS), complaint)
        return package.overwritten(x, start), np.full(n, np.nan)

    with precision(np.dtype(float)):
        box, start = jswarm.Box(lower, upper), np.clip(start, lower, upper)
        result = settings.solve(bounds=box, x0=start, seed=0, host=True, **callbacks.functions)
        gradient = callbacks.gradient_at(result)
    inform: Entries = _inform(CODES.get(result.status, 0), result) | callbacks.counts
    inform["ugo_inform"]["h_eval"] = inform["ugo_inform"]["f_eval"] * bool(inform["h_eval"])
    inform["obj"] = float(result.fun)
    inform["norm_pg"] = package.norm_pg(result.x, gradient, lower, upper)
    x = package.overwritten(x, result.x)
    _package.end(inform, result.message)
    return x, gradient


def information() -> Entries:
    """How the last `solve` went."""
    return _package.information()


def terminate() -> None:
    """Forget the problem."""
    _package.load(None)


def _inform(status: int, result: jswarm.Result | None = None) -> Entries:
    ugo = {
        "status": status if status == CODES[Status.MAX_ITERATIONS] else 0,
        **dict.fromkeys(
            ("iter", "f_eval", "g_eval"), int(result.info["line_evals"]) if result else 0
        ),
        "h_eval": 0,
        "time": package.times(result, total="lines"),
    }
    return {
        "status": status,
        **ALLOCATED,
        **dict.fromkeys(("f_eval", "g_eval", "h_eval"), 0),
        "obj": np.inf,
        "norm_pg": np.inf,
        "time": package.times(
            result, total="total", univariate_global="lines", multivariate_local="local"
        ),
        "trb_inform": {"iter": int(result.info["local_iterations"]) if result else 0},
        "ugo_inform": ugo | ALLOCATED,
        "lhs_inform": {"status": 0} | ALLOCATED,
    }
