"""`scipy.optimize.dual_annealing`."""

from collections.abc import Callable, Mapping

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from jswarm.compat.scipy import arguments
from jswarm.compat.scipy.arguments import Bounds, Seed, limit
from jswarm.compat.scipy.iterations import Improvements, Iterations
from jswarm.compat.scipy.problem import ScipyProblem, summary
from jswarm.core.status import MESSAGES, Status

# SciPy's `context` for a minimum found by the global search.
_GLOBAL = 0


def dual_annealing(
    func: Callable,
    bounds: Bounds,
    args: tuple = (),
    maxiter: int = 1000,
    minimizer_kwargs: Mapping[str, object] | None = None,
    initial_temp: float = 5230.0,
    restart_temp_ratio: float = 2e-05,
    visit: float = 2.62,
    accept: float = -5.0,
    maxfun: float = 1e7,
    rng: Seed = None,
    no_local_search: bool = False,
    callback: Callable | None = None,
    x0: ArrayLike | None = None,
    *,
    seed: Seed = None,
) -> OptimizeResult:
    """SciPy's interface to `jswarm.Auto`, which spends 2 d `maxiter` evaluations in d variables.

    `maxfun` is a firm cap, and `minimizer_kwargs` are for a final descent. `initial_temp`,
    `restart_temp_ratio`, `visit` and `accept` have no effect, and warn.

    >>> from scipy.optimize import rosen
    >>> dual_annealing(rosen, [(-2, 3)] * 2, maxiter=200, rng=0).x.round(3).tolist()
    [1.0, 1.0]
    """
    problem = ScipyProblem.of(func, args, arguments.finite_sides(bounds), None, minimizer_kwargs)
    tuning = {"initial_temp": initial_temp, "restart_temp_ratio": restart_temp_ratio}
    tuning |= {"visit": visit, "accept": accept}
    arguments.warn_unused(dual_annealing, arguments.changed(dual_annealing, tuning))
    steps, cap = (
        Iterations(limit("maxiter", maxiter), 2 * len(problem.lower), 1),
        limit("maxfun", maxfun, 1),
    )
    watcher = None
    if callback is not None:
        watcher = Improvements(lambda result: callback(result.x, float(result.fun), _GLOBAL))
    result = problem.search(
        min(steps.budget, cap),
        descends=not no_local_search,
        x0=None if x0 is None else arguments.point("x0", x0),
        seed=arguments.drawn_seed(rng, seed),
        callback=watcher,
    )
    stopped = watcher is not None and watcher(result)
    found = summary(result)
    found.update(nit=steps.finish(result), njev=int(result.njev), nhev=0, status=0)
    if not (no_local_search or stopped):
        end = problem.polished(found, cap - found.nfev)
        found.update({key: found[key] + end[key] for key in ("nfev", "njev", "nhev")})
        found.update(x=end.x, fun=end.fun)
    found.success = bool(result.success) and not stopped and cap >= steps.budget
    reason = Status.STOPPED if stopped else result.status
    found.message = [MESSAGES[Status.MAX_ITERATIONS if found.success else reason]]
    return found
