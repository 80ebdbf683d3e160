"""`scipy.optimize.differential_evolution`."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

import jswarm
from jswarm.compat.scipy import arguments, objective
from jswarm.compat.scipy.arguments import Bounds, Seed, limit
from jswarm.compat.scipy.iterations import Iterations
from jswarm.compat.scipy.objective import Bound
from jswarm.compat.scipy.plateau import Plateau
from jswarm.compat.scipy.problem import ScipyProblem, is_confirmed, summary
from jswarm.core import checks
from jswarm.core.status import MESSAGES, Status
from jswarm.evaluation.constraints import as_tuple

_AGREEMENT = 3
_LEAST_POPULATION = 5


def differential_evolution(
    func: Callable,
    bounds: Bounds,
    args: tuple = (),
    strategy: str | Callable = "best1bin",
    maxiter: int = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: Seed = None,
    callback: Callable | None = None,
    disp: bool = False,
    polish: bool | Callable = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int | Callable = 1,
    constraints: object = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: Seed = None,
) -> OptimizeResult:
    """SciPy's interface to `jswarm.Auto`, which stops when three of its searches agree.

    `maxiter` and `popsize` set the budget, as in SciPy. A loose `tol` or `atol` ends the search
    sooner. `strategy`, `mutation`, `recombination`, `updating` and a named `init` have no effect,
    and warn.

    >>> from scipy.optimize import rosen
    >>> differential_evolution(rosen, [(-2, 3)] * 2, rng=0).x.round(3).tolist()
    [1.0, 1.0]
    """
    args = as_tuple(args, func)
    problem = ScipyProblem.of(func, args, arguments.finite_sides(bounds), constraints)
    size = len(problem.lower)
    # No sample meets an equality, so SciPy keeps to the feasible points only if there is none.
    if problem.constraints and all(np.all(c.lower < c.upper) for c in problem.constraints):
        problem = dataclasses.replace(problem, guarded=True)
    if integrality is not None and np.any(integrality):
        integers = np.broadcast_to(np.asarray(integrality, bool), size)
        problem = dataclasses.replace(problem, integers=integers)
    if vectorized and workers == 1:
        problem = dataclasses.replace(problem, fun=Bound(func, args, True), vectorized=True)
    starts = _starts(problem, init, x0)
    free = max(1, int(np.sum(problem.lower < problem.upper)))
    members = max(_LEAST_POPULATION, limit("popsize", popsize) * free)
    if not isinstance(init, str):
        members = len(np.asarray(init))

    tuning = {"strategy": strategy, "mutation": mutation}
    tuning |= {"recombination": recombination} | ({"init": init} if isinstance(init, str) else {})
    if workers == 1 and not vectorized:  # Otherwise SciPy asks for "deferred".
        tuning["updating"] = updating
    arguments.warn_unused(differential_evolution, arguments.changed(differential_evolution, tuning))

    def report(result: jswarm.Result, nit: int) -> object:
        if disp:
            print(f"differential_evolution step {nit}: f(x)= {result.fun}")
        if callback is None:
            return False
        so_far = _converted(problem, result, summary(result), members, nit)
        so_far.convergence = float(result.info["agreement"]) / _AGREEMENT
        if arguments.wants_result(callback):
            return callback(intermediate_result=so_far)
        return callback(so_far.x, so_far.convergence)

    reports = report if disp or callback is not None else None
    generations = Iterations(limit("maxiter", maxiter), members, members, reports)
    seed = arguments.drawn_seed(rng, seed)
    plateau = Plateau(problem, members, tol, atol, seed)
    watchers = [each for each in (generations.callback, plateau.callback) if each is not None]
    result = problem.search(
        generations.budget,
        _AGREEMENT,
        workers=workers,
        x0=starts,
        seed=seed,
        callback=(lambda so_far: any(each(so_far) for each in watchers)) if watchers else None,
    )
    nit, found = generations.finish(result), summary(result)
    found.nfev += plateau.nfev
    if polish:
        end = problem.polished(found, minimizer=polish if callable(polish) else None)
        found.update({key: end[key] for key in ("x", "fun", "jac") if key in end})
        found.nfev += end.nfev
    found = _converted(problem, result, found, members, nit)
    if plateau.reached:
        found.update(success=True, message="The values near the best point agree within tol.")
    if generations.stopped:
        found.update(success=False, message=MESSAGES[Status.STOPPED])
    return found


def _starts(
    problem: ScipyProblem, init: str | ArrayLike, x0: ArrayLike | None
) -> np.ndarray | None:
    size, starts = len(problem.lower), []
    if not isinstance(init, str):
        population = np.array(checks.real_array("init", init), float)
        if population.ndim != 2 or population.shape[1] != size:
            raise ValueError(f"init has shape {population.shape}; it must be (members, {size})")
        starts = list(np.clip(population, problem.lower, problem.upper))
    if x0 is not None:
        start = arguments.point("x0", x0)
        if len(start) != size or not np.all((problem.lower <= start) & (start <= problem.upper)):
            raise ValueError(f"x0={start} must have {size} entries, each within its bounds")
        starts[:1] = [start]
    if not starts or problem.integers is None:
        return np.array(starts) if starts else None
    whole = np.clip(np.round(starts), np.ceil(problem.lower), np.floor(problem.upper))
    return np.where(problem.integers, whole, starts)


def _converted(
    problem: ScipyProblem, result: jswarm.Result, found: OptimizeResult, members: int, nit: int
) -> OptimizeResult:
    """The population is the best point and then the minima found, repeated to fill it."""
    minima, count = result.info["minima"], int(result.info["n_minima"])
    others = np.flatnonzero(minima["fun"][:count] >= found.fun)
    points = np.concatenate([found.x[None], minima["x"][others]])
    found.update(
        nit=nit,
        success=is_confirmed(result),
        message=result.message,
        population=np.resize(points, (members, len(found.x))),
        population_energies=np.resize([found.fun, *minima["fun"][others]], members),
    )
    if problem.constraints:
        found.constr = [objective.violations(each, found.x) for each in problem.constraints]
        found.constr_violation = found.maxcv = float(np.concatenate(found.constr).max())
    return found
