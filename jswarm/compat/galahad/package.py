"""What GALAHAD's packages share: one problem at a time, counted callbacks, and `inform`."""

import copy
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

import jswarm
from jswarm import Status
from jswarm.compat.galahad.storage import Pattern
from jswarm.core import checks
from jswarm.evaluation.functions import BadReturnError, checked_array

# GALAHAD's nested dicts of options and of information.
Entries = dict[str, Any]
Problem = TypeVar("Problem")

# Every other end is a success, the budget's too.
CODES = {
    Status.UNBOUNDED: -7,
    Status.NO_FINITE_VALUE: -16,
    Status.MAX_ITERATIONS: -18,
    Status.MAX_TIME: -19,
    Status.MAX_CPU_TIME: -19,
    Status.STOP_FILE_REMOVED: -82,
}
INCONSISTENT_BOUNDS = -4
ALLOCATED = {"alloc_status": 0, "bad_alloc": ""}


class Package(Generic[Problem]):
    """The state behind one module's functions."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._problem: Problem | None = None
        self._inform: Entries | None = None

    def initialize(self, inform: Entries) -> None:
        self._problem, self._inform = None, inform

    def load(self, problem: Problem | None) -> None:
        self.information()
        self._problem = problem

    def loaded(self) -> Problem:
        self.information()
        if self._problem is None:
            raise RuntimeError(f"there is no problem to solve; call {self._name}.load() first")
        return self._problem

    def information(self) -> Entries:
        if self._inform is None:
            raise RuntimeError(
                f"the package has not been initialized; call {self._name}.initialize() first"
            )
        return copy.deepcopy(self._inform)

    def end(self, inform: Entries, message: str) -> None:
        self._inform = inform
        if status := inform["status"]:
            checks.warn(f"{self._name.upper()}'s status is {status}: {message}", RuntimeWarning)


class Callbacks:
    """`eval_f`, `eval_g` and `eval_h` for `size` variables, checked and counted.

    With `remember`, a call at the same point as the last one is answered from memory.
    """

    def __init__(self, size: int, eval_f: Callable, eval_g: Callable, remember: bool = False):
        self.counts = dict.fromkeys(("f_eval", "g_eval", "h_eval"), 0)
        self._size, self._remember = size, remember
        self.functions = {
            "fun": self._counted("f", eval_f, 1),
            "jac": self._counted("g", eval_g, size),
        }

    def add_hessian(self, pattern: Pattern, H_ne: int, eval_h: Callable | None) -> None:
        if H_ne != len(pattern.rows):
            raise ValueError(
                f"H_ne={H_ne} differs from the {len(pattern.rows)} values that are stored"
            )
        values = self._counted("h", eval_h, H_ne)
        self.functions["hess"] = lambda x: pattern.matrix(values(x))

    def gradient_at(self, result: jswarm.Result) -> np.ndarray:
        """The run's, unless it was cut short before it had one."""
        gradient = result.info["gradient"]
        if np.isnan(gradient).any() and np.isfinite(result.fun):
            gradient = self.functions["jac"](result.x.copy())
        return gradient[: self._size]

    def _counted(self, letter: str, given: Callable | None, size: int) -> Callable:
        name = f"eval_{letter}"
        function = checks.function(name, given)
        last: dict[bytes, np.ndarray] = {}

        def call(x: np.ndarray) -> np.ndarray:
            # Any further variables are fixed ones, of which the user knows nothing.
            key, padding = x.tobytes(), (len(x) - self._size) * (letter == "g")
            if not (self._remember and key in last):
                self.counts[f"{letter}_eval"] += 1
                values = checked_array(name, function(x[: self._size]))
                if values.size != size:
                    raise BadReturnError(
                        f"{name} returned {values.size} values; it must return {size}"
                    )
                last.clear()
                last[key] = np.append(values.astype(float), np.zeros(padding))
            return last[key].copy()

        return call


def vector(name: str, value: ArrayLike, n: int) -> np.ndarray:
    values = np.array(checks.real_array(name, value), float)
    if values.shape != (n,):
        raise ValueError(f"{name} has shape {values.shape}; it must have n={n} entries")
    return values


def require_size(n: int, loaded: int) -> None:
    if n != loaded:
        raise ValueError(f"n={n} differs from the {loaded} given to load")


def disorder(lower: np.ndarray, upper: np.ndarray) -> str | None:
    """What is wrong with bounds that are out of order."""
    for i in np.flatnonzero(lower > upper):
        return f"x_l[{i}]={lower[i]} is above x_u[{i}]={upper[i]}."
    return None


def overwritten(x: ArrayLike, solution: np.ndarray) -> np.ndarray:
    """The caller's own array with the solution in it, if it can hold that."""
    if not (isinstance(x, np.ndarray) and x.dtype == float and x.flags.writeable):
        return solution
    x[:] = solution
    return x


def norm_pg(x: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    return float(np.linalg.norm(x - np.clip(x - gradient, lower, upper)))


def times(result: jswarm.Result | None, **parts: str) -> dict[str, float]:
    """CPU and clock seconds by GALAHAD's names, given our name for each of the `parts`."""
    return {
        prefix + name: float(result.info["times"][clock][part]) if result else 0.0
        for prefix, clock in (("", "cpu"), ("clock_", "clock"))
        for name, part in parts.items()
    }
