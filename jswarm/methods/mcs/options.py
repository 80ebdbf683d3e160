"""The options of MCS, as users write them, and what they become for a problem."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jswarm.algorithm.method import VERIFICATIONS, Method
from jswarm.algorithm.option_rules import OptionRules
from jswarm.core import checks, units
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.local import registry
from jswarm.methods.mcs.algorithm import MCSAlgorithm
from jswarm.methods.mcs.settings import Settings, list_fault
from jswarm.runtime.tracers import is_traced, namespace

_INITIALIZATIONS = ("boundary", "off-boundary", "line-search", "random")
_LEAST_COUNT = {"max_list_size": 3, "max_level": 4, "max_static_sweeps": 1, "local_iterations": 1}
_RANGES: dict[str, dict[str, float]] = {
    "local_tolerance": {"low": 0},
    "target_tolerance": {"low": 0},
    "target_safeguard": {"low": 0},
    "infinite_bound": {"low": 1000, "above": True},
}


def _checked_local(local: object) -> object:
    if isinstance(local, str):
        return checks.choice("local", local, ("quadratic", *registry.NAMES))
    return registry.checked(local)


def _checked_initialization(given: object) -> str | tuple[tuple[float, ...], ...]:
    if isinstance(given, str):
        return checks.choice("initialization", given, _INITIALIZATIONS)
    if is_traced(given) or not np.iterable(given):
        raise TypeError(
            f"initialization={given!r} must be one of {', '.join(_INITIALIZATIONS)}, or a list of "
            "values for each variable, which cannot be traced or swept"
        )
    rows = [checks.real_array(f"initialization[{i}]", row) for i, row in enumerate(given)]
    for index, row in enumerate(rows):
        if row.ndim != 1:
            raise ValueError(
                f"initialization[{index}]={row.tolist()} must be a list of values for one variable"
            )
        if np.isnan(row[: np.count_nonzero(~np.isnan(row))]).any():
            raise ValueError(
                f"initialization[{index}]={row.tolist()} holds NaN, which may only pad its end"
            )
    return tuple(tuple(row[~np.isnan(row)].astype(float).tolist()) for row in rows)


_RULES = OptionRules(
    choices={"verify_gradients": VERIFICATIONS},
    counts=_LEAST_COUNT,
    ranges=_RANGES,
    others={"initialization": _checked_initialization, "local": _checked_local},
    also_none=("local",),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MCS(Method):
    """Huyer and Neumaier's multilevel coordinate search, with the defaults of NAG's e05jbf.

    Use it for a costly, smooth function of up to about ten variables, with bounds only. It needs no
    derivatives and is deterministic by default. It cannot run inside `jit` or `vmap`.

    Below, n counts the variables that are not fixed, and u is the unit roundoff of the dtype.
    `max_evals` defaults to 100 n². `x0`, or the best of several, is the initial point.

    Args:
        initialization: How to choose the values at which each variable is first split: "boundary",
            "off-boundary", "line-search" or "random". Or the values themselves: for each variable
            at least three, ascending. The row of a fixed variable is not read.
        max_list_size: A random list has from 3 to this many values a variable; 10 by default.
        max_level: The level at which a box is split no more: at least n + 3, by default 5 n + 10.
        max_static_sweeps: Stop after this many sweeps through the levels without a better value.
            The default is 3 n, or no limit if there is a target.
        local: "quadratic" for the paper's derivative-free local search, None for none, or "bfgs",
            "lbfgs", "newton", "nelder-mead", "sqp" or an optax transformation.
        local_iterations: The limit for one local search; 50 by default for "quadratic".
        local_tolerance: When a local search has converged; 2 u by default for "quadratic".
        target_tolerance: The relative error within which the target is reached; u^(1/4) by default.
        target_safeguard: The absolute error that is always enough; u^(1/2) by default.
        infinite_bound: Bounds of this size count as infinite, and no point lies beyond it. The
            default is 1.2e77, or 1.8e19 in float32.
        verify_gradients: How to check derivatives that the user supplies: "on" along one
            direction, "objective" or "full" along every variable, or "off".

    `Result.info` holds, with points as flat rows of all d variables except in the basket:

    - the counters `boxes`, `local_evals`, `local_starts`, `sweeps`, `list_splits`, `lowest_level`;
    - `basket`: the candidate minima, as `x`, shaped as the result's with a leading axis, and `fun`;
    - `box`: the `lower` and `upper` bounds of the box last considered for splitting;
    - `initial_list` (d, longest), padded with NaN, its `list_sizes` (d,), and the initial point's
      `initial_index` (d,) in it, from 0. A fixed variable has one value;
    - `leaves`, but not for callbacks: the boxes that were not split, as `lower`, `upper`, their
      base points `x`, `fun` and `level`.

    >>> method = jswarm.MCS(initialization="off-boundary", local="bfgs")
    """

    initialization: Any = "boundary"
    max_list_size: int | None = None
    max_level: int | None = None
    max_static_sweeps: int | None = None
    local: Any = "quadratic"
    local_iterations: int | None = None
    local_tolerance: float | None = None
    target_tolerance: float | None = None
    target_safeguard: float | None = None
    infinite_bound: float | None = None
    verify_gradients: str = "on"

    _STOPS = ("max_static_sweeps", "target_tolerance", "target_safeguard")
    _TRACEABLE = False

    def __post_init__(self) -> None:
        _RULES.apply(self)
        self._check_nothing_is_idle()

    def _check_nothing_is_idle(self) -> None:
        if self.max_list_size is not None and self.initialization != "random":
            raise ValueError(
                f"max_list_size={self.max_list_size} has no effect without "
                "initialization='random'; set that too"
            )
        for name in ("local_iterations", "local_tolerance"):
            if self.local is None and getattr(self, name) is not None:
                raise ValueError(
                    f"{name}={getattr(self, name)} has no effect with local=None; leave it out"
                )

    def _derivative_order(self) -> int:
        if self.local in ("quadratic", None):
            return 0
        return registry.minimizer(self.local, True).order

    def _uses_jacobian(self) -> bool:
        return False

    def _verification(self) -> str:
        return self.verify_gradients

    def _default_budget(self, spec: ProblemSpec, problem: ProblemData) -> Array:
        return _default_budget(problem)

    def _fit(self, spec: ProblemSpec, problem: ProblemData) -> tuple[MCSAlgorithm, Settings]:
        return _build(self, spec, problem)


def _default_budget(problem: ProblemData) -> Array:
    free = _free_count(problem)
    # The square of more variables would overflow 32 bits.
    return (100 * namespace(free).clip(free, 1, 4634) ** 2).astype(np.int32)


def _build(options: MCS, spec: ProblemSpec, problem: ProblemData) -> tuple[MCSAlgorithm, Settings]:
    _refuse_other_problems(options, spec)
    _check_limits(options, spec, problem)
    own = options.local in ("quadratic", None)
    algorithm = MCSAlgorithm(
        spec=spec,
        minimizer=None if own else registry.minimizer_for(options.local, spec),
        initialization=options.initialization if isinstance(options.initialization, str) else None,
        local=options.local if own else "minimizer",
    )
    return algorithm, _settings(options, spec, problem)


def _free_count(problem: ProblemData) -> Array:
    return (problem.lower < problem.upper).sum(dtype=np.int32)


def _refuse_other_problems(options: MCS, spec: ProblemSpec) -> None:
    for present, what in (
        (not spec.has_objective, "needs an objective, so it cannot serve find_feasible"),
        (spec.n_constraints, "takes bounds, but no other constraints"),
        (spec.integers, "takes no integer variables, so no integrality"),
    ):
        if present:
            raise ValueError(f"method='mcs' {what}; use method='auto' or 'swarm'")
    if spec.noisy and options.local == "quadratic":
        raise ValueError(
            "local='quadratic' would take finite differences of a noisy objective; with "
            "noisy=True use MCS(local=None), MCS(local='nelder-mead') or method='auto'"
        )


def _check_limits(options: MCS, spec: ProblemSpec, problem: ProblemData) -> None:
    free, level, size = _free_count(problem), options.max_level, options.infinite_bound
    if level is not None and not is_traced(level, free) and level < free + 3:
        raise ValueError(
            f"max_level={level} is too small for {free} free variables; it must be at least "
            f"{free + 3}"
        )
    largest = float(np.finfo(spec.dtype).max) ** 0.5
    if size is not None and not is_traced(size) and float(size) > largest:
        raise ValueError(
            f"infinite_bound={size} is too large for {spec.dtype}; it must be at most {largest:g}"
        )


def _settings(options: MCS, spec: ProblemSpec, problem: ProblemData) -> Settings:
    def real(name: str, default: float) -> Array:
        return checks.as_real(getattr(options, name), spec.dtype, default)

    def count(name: str, default: ArrayLike) -> Array:
        value = getattr(options, name)
        return checks.as_count(default if value is None else value)

    precision = np.finfo(spec.dtype)
    # The manual's machine precision is the unit roundoff, half of NumPy's eps.
    roundoff = float(precision.eps) / 2
    quadratic = options.local == "quadratic"
    named = isinstance(options.initialization, str)
    return Settings(
        given_list=None if named else _given_list(options.initialization, spec, problem),
        max_list_size=count("max_list_size", 10),
        max_level=count("max_level", 5 * _free_count(problem) + 10),
        max_static_sweeps=count("max_static_sweeps", 0),
        local_iterations=count("local_iterations", 50 if quadratic else 200 + 10 * spec.size),
        local_tolerance=real("local_tolerance", 2 * roundoff if quadratic else roundoff**0.5),
        target_tolerance=real("target_tolerance", roundoff**0.25),
        target_safeguard=real("target_safeguard", roundoff**0.5),
        # The manual's fourth root of the largest number would be only 4e9 in float32.
        infinite_bound=real("infinite_bound", min(2.0**256, float(precision.max) ** 0.5)),
    )


def _given_list(
    rows: tuple[tuple[float, ...], ...], spec: ProblemSpec, problem: ProblemData
) -> np.ndarray:
    if len(rows) != spec.size:
        raise ValueError(
            f"initialization has {len(rows)} rows for {spec.size} variables; give one for each"
        )
    table = np.full((spec.size, max(1, *map(len, rows))), np.nan, spec.dtype)
    for index, row in enumerate(rows):
        with np.errstate(over="ignore", under="ignore"):
            table[index, : len(row)] = row
    table = units.inward(spec, problem, table.T).T
    for index, row in enumerate(rows):
        if is_traced(problem.lower, problem.upper) or problem.lower[index] == problem.upper[index]:
            continue
        fault = list_fault(table[index, : len(row)], problem.lower[index], problem.upper[index])
        if fault:
            raise ValueError(
                f"initialization[{index}]={list(row)}, for {spec.layout.label(index)}, {fault}"
            )
    return table
