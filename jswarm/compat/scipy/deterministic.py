"""`scipy.optimize.shgo` and `direct`, which take no seed and so always use the same one."""

import copy
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

import jswarm
from jswarm.compat.scipy import arguments, minima
from jswarm.compat.scipy.arguments import Bounds, limit
from jswarm.compat.scipy.iterations import Improvements, Iterations
from jswarm.compat.scipy.problem import ScipyProblem, is_confirmed, summary
from jswarm.core import checks
from jswarm.core.status import Status
from jswarm.evaluation.constraints import as_tuple

# SciPy's `n` counts only samples. Each brings this many values with differenced gradients here.
_GRADIENTS_PER_SAMPLE = 5
# With a known minimum SciPy iterates until it is found, and we for at most so many iterations.
_ITERATIONS_FOR_TARGET = 100
_SHGO_LIMITS = ("maxfev", "maxev", "maxiter", "maxtime", "f_min", "f_tol", "disp")
_SHGO_TUNING = ("minhgrd", "symmetry", "minimize_every_iter", "local_iter", "infty_constraints")
_DERIVATIVES = ("jac", "hess", "hessp")

# About what an iteration of DIRECT evaluates, for each variable.
_DIRECT_ITERATION = 5
_MAXFUN, _MAXITER, _F_MIN, _VOL_TOL, _LEN_TOL, _NO_FINITE_VALUE = 1, 2, 3, 4, 5, -5
_AGREEMENT = 3


def shgo(
    func: Callable,
    bounds: Bounds,
    args: tuple = (),
    constraints: object = None,
    n: int | None = 100,
    iters: int | None = 1,
    callback: Callable | None = None,
    minimizer_kwargs: Mapping[str, object] | None = None,
    options: Mapping[str, Any] | None = None,
    sampling_method: str | Callable = "simplicial",
    *,
    workers: int | Callable = 1,
) -> OptimizeResult:
    """SciPy's interface to `jswarm.Auto`, which spends 5 (d + 1) `n` `iters` evaluations.

    It also descends from the minima that SciPy's own `shgo` finds, and so is never worse. Beyond
    six variables the best of `n` `iters` samples stand in for those; then `sampling_method` has no
    effect, and warns, as do the `options` other than limits, `f_min`, `f_tol`, derivatives and
    `disp`.

    >>> found = shgo(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 10, [(-2, 3)])
    >>> found.xl.round(1).tolist()
    [[-1.0], [1.0]]
    """
    given = {name: value for name, value in (options or {}).items() if value is not None}
    local = {name: given[name] for name in _DERIVATIVES if name in given} | dict(
        minimizer_kwargs or {}
    )
    args = as_tuple(args, func) or as_tuple(local.get("args"), func, unpacked=False)
    problem = ScipyProblem.of(func, args, arguments.sides(bounds), constraints, local)
    triangulates = minima.can_triangulate(problem)
    known = _SHGO_LIMITS + _DERIVATIVES + _SHGO_TUNING * triangulates
    unused = [f"options[{name!r}]" for name in given if name not in known]
    if not callable(sampling_method):
        checks.choice("sampling_method", sampling_method, ("simplicial", "halton", "sobol"))
    if not triangulates:
        unused += arguments.changed(shgo, {"sampling_method": sampling_method})
    arguments.warn_unused(shgo, unused)
    deadline = time.monotonic() + given.get("maxtime", np.inf)

    samples = limit("n", n or 100, 1)
    cost = _GRADIENTS_PER_SAMPLE * (len(problem.lower) + 1) * samples
    count = _ITERATIONS_FOR_TARGET if "f_min" in given else limit("iters", iters or 1, 1)
    steps = Iterations(limit("maxiter", given.get("maxiter", count), 1), cost)
    cap = min(limit(name, given.get(name, np.inf), 1) for name in ("maxfev", "maxev"))
    watcher = None if callback is None else Improvements(lambda result: _told(callback, result))
    result = problem.search(
        min(steps.budget, cap),
        workers=workers,
        seed=0,
        target=_target(given.get("f_min", -np.inf), given.get("f_tol", 1e-4)),
        max_time=given.get("maxtime"),
        callback=watcher,
    )
    stopped = watcher is not None and watcher(result)
    nfev = int(result.nfev)
    descents = [problem.polished(summary(result), 0 if stopped else cap - nfev)]
    nfev += descents[0].nfev
    nit = steps.finish(result)
    if result.status == Status.MAX_EVALS and not stopped:
        floors: list[OptimizeResult] = []
        spent = 0
        if triangulates:
            # Without its own count of iterations, SciPy may look for `f_min` for ever.
            theirs = {name: value for name, value in given.items() if name not in ("disp", "f_min")}
            floors, spent = minima.scipys(
                func,
                problem,
                cap - nfev,
                deadline,
                **{"args": args, "constraints": constraints, "n": n, "iters": iters or 1},
                minimizer_kwargs=copy.copy(minimizer_kwargs),
                options=theirs or None,
                sampling_method=sampling_method,
            )
        if not floors:
            count = min(samples * nit, (cap - nfev - spent) // 2)
            floors, sampled = minima.valley_floors(problem, count)
            spent += sampled
        nfev += spent
        for floor in floors:
            descents.append(problem.polished(floor, cap - nfev))
            nfev += descents[-1].nfev
    listed = result.info["minima"]
    found = [
        OptimizeResult(x=x, fun=fun) for x, fun in zip(listed["x"], listed["fun"], strict=True)
    ]
    found = found[: result.info["n_minima"]] + [end for end in descents[1:] if end.success]
    # An infeasible point may have any value, and stands only if there is no other.
    lowest = min(descents, key=lambda end: (not problem.admits(end.x), end.fun))
    found += [lowest] * (problem.admits(lowest.x) or not found)
    found = minima.distinct(problem, found)
    best = found[0]
    if given.get("disp"):
        print(f"shgo: f(x) = {best.fun}. {result.message}")
    return OptimizeResult(
        x=best.x,
        fun=float(best.fun),
        xl=np.array([minimum.x for minimum in found]),
        funl=np.array([minimum.fun for minimum in found]),
        success=bool(np.isfinite(best.fun)) and problem.admits(best.x) and not stopped,
        message=result.message,
        nit=nit,
        nfev=nfev,
        **{f"nl{name}": sum(end[f"n{name}"] for end in descents) for name in ("fev", "jev", "hev")},
    )


def direct(
    func: Callable,
    bounds: Bounds,
    *,
    args: tuple = (),
    eps: float = 1e-4,
    maxfun: int | None = None,
    maxiter: int = 1000,
    locally_biased: bool = True,
    f_min: float = -np.inf,
    f_min_rtol: float = 1e-4,
    vol_tol: float = 1e-16,
    len_tol: float = 1e-6,
    callback: Callable | None = None,
) -> OptimizeResult:
    """SciPy's interface to `jswarm.Auto`, which spends `maxfun` evaluations, or reaches `f_min`.

    An iteration is 5 d evaluations in d variables. With a looser `vol_tol` or `len_tol` than the
    default, it stops when three searches agree. `eps` and `locally_biased` have no effect, and
    warn.

    >>> from scipy.optimize import rosen
    >>> direct(rosen, [(-2, 3)] * 2).x.round(3).tolist()
    [1.0, 1.0]
    """
    problem = ScipyProblem.of(func, args, arguments.finite_sides(bounds))
    tuning = {"eps": eps, "locally_biased": locally_biased}
    arguments.warn_unused(direct, arguments.changed(direct, tuning))
    for name, share in (("f_min_rtol", f_min_rtol), ("vol_tol", vol_tol), ("len_tol", len_tol)):
        checks.number(name, share, 0, 1)
    agreement = _AGREEMENT if vol_tol > 1e-16 or len_tol > 1e-6 else None
    size = len(problem.lower)
    cap = 1000 * size if maxfun is None else limit("maxfun", maxfun)
    report = None if callback is None else lambda result, nit: _told(callback, result)
    steps = Iterations(limit("maxiter", maxiter), _DIRECT_ITERATION * size, report=report)
    target = _target(f_min, f_min_rtol)
    result = problem.search(
        min(steps.budget, cap), agreement, seed=0, target=target, callback=steps.callback
    )
    found = summary(result)
    found.update(nit=steps.finish(result), message=result.message)
    if result.status == Status.TARGET_REACHED:
        found.status = _F_MIN
    elif not np.isfinite(result.fun):
        found.status = _NO_FINITE_VALUE
    elif is_confirmed(result) and not steps.stopped:
        found.status = _VOL_TOL if vol_tol > max(len_tol**size, 1e-16) else _LEN_TOL
    else:
        found.status = _MAXFUN if cap <= steps.budget else _MAXITER
    found.success = found.status in (_F_MIN, _VOL_TOL, _LEN_TOL)
    return found


def _told(callback: Callable, result: jswarm.Result) -> None:
    """What these callbacks return is ignored."""
    callback(result.x)


def _target(f_min: float, tolerance: float) -> float | None:
    """The tolerance is relative, unless the minimum is 0."""
    return None if f_min == -np.inf else f_min + tolerance * (abs(f_min) or 1)
