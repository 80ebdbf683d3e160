"""`scipy.optimize.basinhopping`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

import jswarm
from jswarm.compat.scipy import arguments
from jswarm.compat.scipy.arguments import Seed, limit
from jswarm.compat.scipy.iterations import Iterations, stops
from jswarm.compat.scipy.problem import ScipyProblem
from jswarm.core import checks
from jswarm.core.status import MESSAGES, Status
from jswarm.evaluation.constraints import as_tuple
from jswarm.evaluation.functions import checked_array
from jswarm.runtime.tracers import precision

# An iteration is worth at least so many gradients, as the first descent may be a short one.
_GRADIENTS_PER_HOP = 20
# Where the search starts, in steps. Auto would take a minimum at zero for a sign of a tiny scale.
_START = 1.0
_NO_VERDICT = "accept_test returned None; return True, False or 'force accept'"


def basinhopping(
    func: Callable,
    x0: ArrayLike,
    niter: int = 100,
    T: float = 1.0,
    stepsize: float = 0.5,
    minimizer_kwargs: Mapping[str, Any] | None = None,
    take_step: Callable | None = None,
    accept_test: Callable | None = None,
    callback: Callable | None = None,
    interval: int = 50,
    disp: bool = False,
    niter_success: int | None = None,
    rng: Seed = None,
    *,
    target_accept_rate: float = 0.5,
    stepwise_factor: float = 0.9,
    seed: Seed = None,
) -> OptimizeResult:
    """SciPy's interface to `jswarm.Auto`, with a descent from `x0` before it and another after.

    An iteration is as many evaluations as the first descent took, and `stepsize` is the unit of
    the search. A point that `accept_test` rejects is never the result. `T`, `take_step`,
    `interval`, `target_accept_rate` and `stepwise_factor` have no effect, and warn.

    >>> import numpy as np
    >>> found = basinhopping(lambda x: np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0], 1, rng=0)
    >>> found.x.round(3).tolist()
    [-0.195]
    """
    local, start = minimizer_kwargs or {}, arguments.point("x0", x0)
    bounds = arguments.sides(local.get("bounds"), len(start))
    problem = ScipyProblem.of(
        func, as_tuple(local.get("args"), func, unpacked=False), bounds, None, local
    )
    tuning = {"T": T, "take_step": take_step, "interval": interval}
    tuning |= {"target_accept_rate": target_accept_rate, "stepwise_factor": stepwise_factor}
    arguments.warn_unused(basinhopping, arguments.changed(basinhopping, tuning))
    patience = np.inf if niter_success is None else limit("niter_success", niter_success)
    seed, niter = arguments.drawn_seed(rng, seed), limit("niter", niter)

    checks.number("stepsize", stepsize, 0, above=True)
    walk = _Hops(problem, np.clip(start, *bounds), accept_test)
    walk.descend(may_raise=True)
    # Where it has no bounds, Auto samples within a few units of its best point.
    origin = walk.best.x

    def place(steps: np.ndarray) -> np.ndarray:
        return np.clip(origin + stepsize * (steps - _START), *bounds)

    best_value, best_since = np.inf, 0

    def report(so_far: jswarm.Result | OptimizeResult, nit: int) -> bool:
        nonlocal best_value, best_since
        if so_far.fun < best_value:
            best_value, best_since = so_far.fun, nit
        if disp:
            print(f"basinhopping step {nit}: lowest_f {so_far.fun:g}")
        stop = callback is not None and callback(place(so_far.x), float(so_far.fun), True)
        return bool(stop) or nit - best_since > patience

    watched = disp or callback is not None or niter_success is not None
    cost = _GRADIENTS_PER_HOP * (2 if problem.jac else len(start) + 1)
    hops = Iterations(niter, max(cost, walk.counts["nfev"]), report=report if watched else None)
    # As in SciPy, the callback sees the first minimum but cannot yet stop the run.
    stops(report, OptimizeResult(x=np.full_like(origin, _START), fun=walk.best.fun), 0)
    if niter:
        hops.finish(walk.search(hops, seed, place, stepsize))
        walk.descend()
    best = walk.best
    if problem.paired:
        walk.counts["njev"] = walk.counts["nfev"]
    success = bool(np.isfinite(best.fun)) and problem.admits(best.x)
    reason = Status.STOPPED if hops.stopped else Status.MAX_ITERATIONS
    if hops.stopped and hops.done - best_since > patience:
        reason = Status.NO_IMPROVEMENT
    if not success:
        reason = Status.INFEASIBLE if np.isfinite(best.fun) else Status.NO_FINITE_VALUE
    return OptimizeResult(
        **{"x": best.x, "fun": best.fun, "lowest_optimization_result": best},
        **{"success": success, "message": [MESSAGES[reason]], "nit": hops.done},
        **walk.counts,
    )


class _Hops:
    """The best point that `accept_test` has passed, or else the start, and the work so far."""

    def __init__(
        self, problem: ScipyProblem, start: np.ndarray, accept_test: Callable | None
    ) -> None:
        self._problem, self._accept_test = problem, accept_test
        with precision(np.dtype(float)):
            fun = np.asarray(problem.fun(start.copy()), float).item()
        self._lacks_verdict = False
        self.best = OptimizeResult(x=start, fun=fun, success=False)
        self.counts = {"nfev": 1, "njev": 0, "nhev": 0, "minimization_failures": 0}

    def descend(self, may_raise: bool = False) -> None:
        end = self._problem.polished(self.best, may_raise=may_raise)
        for name in ("nfev", "njev", "nhev"):
            self.counts[name] += end[name]
        self.counts["minimization_failures"] += not end.get("success", True)
        if np.array_equal(end.x, self.best.x) or self._accepts(end.x, end.fun):
            self.best = end

    def search(self, hops: Iterations, seed: int, place: Callable, unit: float) -> jswarm.Result:
        """In steps of `unit` from the best point, which `place` turns into points."""

        def value(steps: np.ndarray) -> float:
            x = place(steps)
            fun = np.asarray(problem.fun(x.copy()), float).item()
            return fun if (steps == _START).all() or self._accepts(x, fun) else np.inf

        def slope(jac: Callable | None) -> Callable | None:
            return jac and (lambda steps: unit * checked_array("jac", jac(place(steps))))

        def stepped(constraint: jswarm.Constraint) -> jswarm.Constraint:
            fun = checks.function("a constraint", constraint.fun)
            return dataclasses.replace(
                constraint, fun=lambda steps: fun(place(steps)), jac=slope(constraint.jac)
            )

        problem, origin = self._problem, self.best.x
        lower, upper = ((side - origin) / unit + _START for side in (problem.lower, problem.upper))
        constraints = list(map(stepped, problem.constraints))
        result = ScipyProblem(value, slope(problem.jac), lower, upper, constraints, {}).search(
            hops.budget,
            x0=np.full_like(origin, _START),
            seed=seed,
            callback=hops.callback,
            catch=Exception,  # It goes further than SciPy's hops, where the functions may fail.
        )
        if self._lacks_verdict:
            raise ValueError(_NO_VERDICT)
        self.counts["nfev"] += int(result.nfev)
        self.counts["njev"] += int(result.njev)
        # The search starts at the best point, but may have found it a little infeasible.
        if np.isfinite(result.fun) and (result.feasible or not problem.admits(origin)):
            self.best = OptimizeResult(x=place(result.x), fun=float(result.fun))
        return result

    def _accepts(self, x: np.ndarray, fun: float) -> bool:
        if self._accept_test is None:
            return True
        old = self.best
        verdict = self._accept_test(f_new=fun, x_new=x.copy(), f_old=old.fun, x_old=old.x.copy())
        if verdict is None:
            self._lacks_verdict = True
            raise ValueError(_NO_VERDICT)
        return bool(verdict)
