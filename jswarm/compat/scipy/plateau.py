"""The `tol` and `atol` of `differential_evolution`, for a search that keeps no one population."""

from collections.abc import Callable

import numpy as np

import jswarm
from jswarm.compat.scipy.problem import ScipyProblem
from jswarm.core import checks

_DEFAULT_TOL = 0.01
_PATIENCE = 5  # generations without a gain beyond the tolerance
_RADIUS = 0.01  # of the population that is tested, as a share of the box


class Plateau:
    """Once the best value stalls, a population around it is put to SciPy's test of convergence.

    Searches that agree are better evidence, so the default `tol` serves only for a noisy function,
    on which they never do.
    """

    def __init__(
        self, problem: ScipyProblem, members: int, tol: float, atol: float, seed: int
    ) -> None:
        checks.number("tol", tol)
        checks.number("atol", atol)
        self._problem, self._members, self._tol, self._atol = problem, members, tol, atol
        self._applies = True if tol > _DEFAULT_TOL or atol > 0 else None
        self._rng = np.random.default_rng(seed)
        self._level, self._since, self._patience = np.inf, 0, _PATIENCE * members
        self.nfev, self.reached = 0, False

    @property
    def callback(self) -> Callable[[jswarm.Result], bool] | None:
        """For `minimize`, which is faster without one."""
        is_exact = self._tol <= 0 or self._problem.compiles()
        return None if is_exact and not self._applies else self._watch

    def _watch(self, result: jswarm.Result) -> bool:
        fun, nfev = float(result.fun), int(result.nfev)
        if self._applies is False or not (result.feasible and np.isfinite(fun)):
            return False
        if fun < self._level - self._tolerance(fun):
            self._level, self._since = fun, nfev
        if nfev - self._since < self._patience:
            return False
        self._patience *= 2
        if self._applies is None:
            self._applies = not np.isclose(self._values([result.x])[0], fun, 1e-12, 0)
        if self._applies:
            values = self._values(self._population(result.x))
            self.reached = len(values) > 1 and values.std() <= self._tolerance(values.mean())
        return bool(self.reached)

    def _tolerance(self, value: float) -> float:
        return self._atol + self._tol * abs(value)

    def _population(self, x: np.ndarray) -> list[np.ndarray]:
        problem = self._problem
        offsets = self._rng.uniform(-_RADIUS, _RADIUS, (self._members, len(x)))
        points = np.clip(
            x + offsets * (problem.upper - problem.lower), problem.lower, problem.upper
        )
        if problem.integers is not None:
            points = np.where(problem.integers, x, points)
        return list(filter(problem.admits, points))

    def _values(self, points: list[np.ndarray]) -> np.ndarray:
        self.nfev += len(points)
        return np.array([self._problem.value(x) for x in points])
