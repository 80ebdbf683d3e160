"""The two steps behind each of SciPy's optimizers: a global search, and a local polish."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np
from scipy import optimize
from scipy.optimize import OptimizeResult

import jswarm
from jswarm.compat.scipy import objective
from jswarm.compat.scipy.objective import Bound
from jswarm.compat.tracing import can_trace
from jswarm.core import checks
from jswarm.evaluation.constraints import as_tuple
from jswarm.runtime.tracers import precision

# The entries of `minimizer_kwargs` that state the problem, and not how to solve it.
_OF_THE_PROBLEM = ("args", "jac", "constraints")
_HOSTED = {"jac", "workers"}


class CutShortError(Exception):
    """Ends one of SciPy's routines from inside its objective."""


@dataclasses.dataclass(frozen=True)
class ScipyProblem:
    """Its functions take x alone. `local` holds the arguments of the polish."""

    fun: Callable
    jac: Callable | None
    lower: np.ndarray
    upper: np.ndarray
    constraints: list[jswarm.Constraint]
    local: Mapping[str, object]
    integers: np.ndarray | None = None
    vectorized: bool = False
    guarded: bool = False  # the objective is called only where the constraints hold

    @classmethod
    def of(
        cls,
        func: Callable,
        args: object,
        bounds: tuple[np.ndarray, np.ndarray],
        constraints: object = None,
        minimizer_kwargs: Mapping[str, object] | None = None,
    ) -> Self:
        given, args = minimizer_kwargs or {}, as_tuple(args, func)
        fun, jac = objective.with_gradient(func, args, given.get("jac"))
        local = {name: value for name, value in given.items() if name not in _OF_THE_PROBLEM}
        for name in ("hess", "hessp"):
            if callable(derivative := local.get(name)):
                local[name] = Bound(derivative, args)
        stated = [constraints]
        if given.get("constraints") is not constraints:
            stated.append(given.get("constraints"))
        size = len(bounds[0])
        ours = [each for part in stated for each in objective.constraints_of(part, size)]
        return cls(fun, jac, *bounds, ours, local)

    def search(
        self,
        budget: int,
        agreement: int | None = None,
        descends: bool = True,
        workers: object = 1,
        **options: Any,
    ) -> jswarm.Result:
        """A run of the default method. `options` are those of `minimize`."""
        method = jswarm.Auto(
            agreement=agreement, local="auto" if descends else None, verify_gradients="off"
        )
        if workers not in (1, None):
            options["workers"] = workers
        if self.jac is not None and descends:
            options["jac"] = _Excused(self, self.jac, self.lower.shape)
        if self.guarded:
            options["skip_infeasible"] = True
        compiles = self.compiles() and not options.keys() & _HOSTED
        constraints: list = self.constraints
        if self.vectorized:
            constraints = [
                dataclasses.replace(each, fun=_ByRow(each.fun), jac=each.jac and _ByRow(each.jac))
                for each in constraints
            ]
        with precision(np.dtype(float)):
            return jswarm.minimize(
                self.fun if compiles or self.vectorized else _Excused(self, self.fun),
                jswarm.Box(self.lower, self.upper),
                constraints=constraints,
                method=method,
                integrality=self.integers,
                max_evals=max(1, min(budget, checks.MAX_COUNT)),
                dtype="float64",
                host=None if compiles else True,
                vectorized=self.vectorized,
                **options,
            )

    def polished(
        self,
        found: OptimizeResult,
        budget: int | None = None,
        minimizer: Callable | None = None,
        may_raise: bool = False,
    ) -> OptimizeResult:
        """A descent from `found.x`, by SciPy's `minimize`. It has `nfev`, even if it was cut short.

        Its `x` and `fun` are those found unless it ended feasible, and no higher. Unless it
        `may_raise`, a function that fails only ends the descent.
        """
        calls = 0

        def tried(function: Callable, x: np.ndarray) -> Any:
            try:
                return function(x)
            except Exception as error:
                if may_raise:
                    raise
                raise CutShortError(f"A function raised {error!r}.") from error

        def counted(x: np.ndarray) -> float:
            nonlocal calls
            if calls == budget:
                raise CutShortError("The evaluation budget was spent.")
            if self.guarded and minimizer is None and not self.admits(x):
                raise CutShortError("The descent left the feasible region.")
            calls += 1
            return np.asarray(tried(self.fun, x), float).item()

        lower, upper = self.lower, self.upper
        if self.integers is not None:
            lower, upper = np.where(self.integers, found.x, [lower, upper])
        end = OptimizeResult(x=found.x, fun=np.inf, success=False, message="No descent was made.")
        if not np.isnan(found.fun) and found.fun < np.inf and np.any(lower < upper):
            arguments = self._local_arguments(lower, upper, minimizer is not None, tried)
            try:
                with precision(np.dtype(float)):
                    end = (minimizer or optimize.minimize)(counted, found.x.copy(), **arguments)
                    if not isinstance(end, OptimizeResult):
                        raise ValueError(
                            f"the local minimizer returned {end!r}, not an OptimizeResult"
                        )
                    if np.isfinite(end.x).all() and not self.admits(np.asarray(end.x, float)):
                        back = functools.partial(
                            objective.restored, self.constraints, lower=lower, upper=upper
                        )
                        x = tried(back, np.asarray(end.x, float))
                        end.update(x=x, fun=counted(x.copy()))
            except CutShortError as reason:
                end.update(success=False, message=str(reason))
        x, fun = np.asarray(end.x, float), np.asarray(end.fun, float).item()
        if not (self.admits(x) and (fun <= found.fun or not self.admits(found.x))):
            kept = ("success", "message", "njev", "nhev")
            end = OptimizeResult({"success": False} | {key: end[key] for key in kept if key in end})
            x, fun = found.x, found.fun
        njev = calls if self.paired else end.get("njev", 0)
        end.update(x=x, fun=fun, nfev=calls, njev=njev, nhev=end.get("nhev", 0))
        return end

    @property
    def paired(self) -> bool:
        """Whether every call gives a gradient too, as with `jac=True`."""
        return isinstance(getattr(self.fun, "__self__", None), objective.ValueAndGradient)

    def value(self, x: np.ndarray) -> float:
        with precision(np.dtype(float)):
            return np.asarray(_Excused(self, self.fun)(x.copy()), float).item()

    def admits(self, x: np.ndarray) -> bool:
        inside = bool(np.all((self.lower <= x) & (x <= self.upper)))
        with precision(np.dtype(float)):
            return inside and all(objective.is_met(each, x) for each in self.constraints)

    def _local_arguments(
        self, lower: np.ndarray, upper: np.ndarray, own: bool, tried: Callable
    ) -> dict:
        """Bounds and constraints go to a method that the user has named only if it takes them."""
        method = str(self.local.get("method") or "").lower()
        arguments: dict[str, object] = (
            {} if self.jac is None else {"jac": functools.partial(tried, self.jac)}
        )
        takes_constraints = method in ("", "slsqp", "cobyla", "cobyqa", "trust-constr")
        takes_bounds = takes_constraints or method in ("l-bfgs-b", "tnc", "powell", "nelder-mead")
        if own or (takes_bounds and np.isfinite([lower, upper]).any()):
            arguments["bounds"] = optimize.Bounds(lower, upper)
        if own or (takes_constraints and self.constraints):
            arguments["constraints"] = [
                optimize.NonlinearConstraint(
                    functools.partial(tried, each.fun),
                    *(np.squeeze(side) for side in (each.lower, each.upper)),
                )
                for each in self.constraints
            ]
        return arguments | dict(self.local)

    def compiles(self) -> bool:
        """SciPy's users may count on side effects, so only `jax.jit` promises a pure function."""
        fun = self.fun
        return (
            isinstance(fun, Bound)
            and isinstance(fun.function, jax.stages.Wrapped)
            and not (self.constraints or self.vectorized)
            and can_trace(fun, len(self.lower), ())
        )


@dataclasses.dataclass(frozen=True)
class _Excused:
    """A function that may fail where SciPy would not sample it, as `math.log` does on a bound."""

    problem: ScipyProblem
    function: Callable
    shape: tuple[int, ...] = ()

    def __call__(self, x: np.ndarray) -> object:
        try:
            return self.function(x)
        except Exception:
            lower, upper = self.problem.lower, self.problem.upper
            special = (x == lower) | (x == upper) | (2 * x - lower == upper)
            if (special & (lower < upper)).any() or not self.problem.admits(x):
                return np.full(self.shape, np.nan)
            raise


@dataclasses.dataclass(frozen=True)
class _ByRow:
    function: Any

    def __call__(self, points: np.ndarray) -> np.ndarray:
        rows = map(self.function, points)
        return np.stack([row.toarray() if hasattr(row, "toarray") else row for row in rows])


def summary(result: jswarm.Result) -> OptimizeResult:
    return OptimizeResult(x=result.x.copy(), fun=float(result.fun), nfev=int(result.nfev))


def is_confirmed(result: jswarm.Result) -> bool:
    """Whether a search that ended by itself or by its budget has converged on its best point.

    One converged population suffices, as it does for SciPy, or as many descents as count for one.
    """
    converged = result.status in (jswarm.Status.CONVERGED, jswarm.Status.ALL_FIXED)
    return bool(result.success and (converged or result.info["agreement"] >= 1))
