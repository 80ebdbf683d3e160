"""The list of local minima that `shgo` returns."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize
from scipy.optimize import OptimizeResult
from scipy.spatial import KDTree
from scipy.stats import qmc

from jswarm.compat.scipy.problem import CutShortError, ScipyProblem
from jswarm.runtime.tracers import precision

# Minima this close, as a share of the box, are the same one.
_SAME = 1e-3
# SciPy's triangulation takes time that grows exponentially with the variables.
_MOST_TRIANGULATED = 6


def can_triangulate(problem: ScipyProblem) -> bool:
    width = problem.upper - problem.lower
    return len(width) <= _MOST_TRIANGULATED and bool(np.isfinite(width).all())


def scipys(
    func: Callable, problem: ScipyProblem, budget: int, deadline: float, **arguments: Any
) -> tuple[list[OptimizeResult], int]:
    """The minima that SciPy's own `shgo` finds, best first, and the evaluations spent."""
    calls, minima = 0, []

    def counted(*inputs: object) -> object:
        nonlocal calls
        if calls >= budget or time.monotonic() > deadline:
            raise CutShortError
        calls += 1
        return func(*inputs)

    # Where SciPy fails, the search has its own result.
    with contextlib.suppress(Exception), precision(np.dtype(float)):
        found = optimize.shgo(counted, np.transpose([problem.lower, problem.upper]), **arguments)
        pairs = zip(found.get("xl", [found.x]), found.get("funl", [found.fun]), strict=True)
        minima = [OptimizeResult(x=np.array(x, float), fun=float(fun)) for x, fun in pairs]
    return minima, calls


def valley_floors(problem: ScipyProblem, count: int) -> tuple[list[OptimizeResult], int]:
    """The samples that beat their neighbours, best first, and the evaluations spent.

    A global search neglects shallow minima, and these lead to them (Torn and Viitanen, 1992).
    """
    size, width = len(problem.lower), problem.upper - problem.lower
    if not np.isfinite(width).all():
        return [], 0
    shares = qmc.Halton(size, scramble=False).random(count)
    shares = shares[[problem.admits(problem.lower + row * width) for row in shares]]
    if len(shares) <= 3 * size:
        return [], 0
    points = problem.lower + shares * width
    values = np.array([problem.value(x) for x in points])
    neighbours = KDTree(shares).query(shares, 3 * size + 1)[1][:, 1:]
    lowest = np.isfinite(values) & ~(values[neighbours] <= values[:, None]).any(axis=1)
    floors = [OptimizeResult(x=points[i], fun=values[i]) for i in values.argsort() if lowest[i]]
    return floors, len(points)


def distinct(problem: ScipyProblem, minima: list[OptimizeResult]) -> list[OptimizeResult]:
    """Each minimum once, best first."""
    width = problem.upper - problem.lower
    kept: list[OptimizeResult] = []
    for minimum in sorted(minima, key=lambda each: each.fun):
        near = _SAME * np.where(np.isfinite(width), width, np.maximum(np.abs(minimum.x), 1))
        if all((np.abs(minimum.x - other.x) > near).any() for other in kept):
            kept.append(minimum)
    return kept
