"""The swarm's options, as users write them, and what they become for a problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jswarm.algorithm.method import VERIFICATIONS, Method
from jswarm.algorithm.option_rules import OptionRules, changed
from jswarm.core import checks
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.local import registry
from jswarm.local.search import LocalLimits, Search
from jswarm.methods.swarm.algorithm import SwarmAlgorithm
from jswarm.methods.swarm.state import (
    ISLAND_MINIMUM,
    LocalSettings,
    Memory,
    Settings,
    Structure,
    WeightRange,
)
from jswarm.methods.swarm.warm_start import memories
from jswarm.runtime.tracers import is_traced
from jswarm.tracing.trace_key import Identity

_WEIGHT_DRAWS = ("maximum", "initial", "randomized")
_CHOICES = {
    "boundary": ("floating", "fixed", "reset", "hyperspherical", "ignore"),
    "constraint_scaling": ("initial", "adaptive", "off"),
    "objective_scaling": ("maximum", "mean", "user"),
    "weight_decrease": ("interest", "linear", "off"),
    "weight_start": _WEIGHT_DRAWS,
    "weight_reset": _WEIGHT_DRAWS,
    "verify_gradients": VERIFICATIONS,
}
_FLAGS = ("distance_scaling", "constraint_warning", "target_warning")
_LEAST_SIZE = {"islands": 1, "particles": ISLAND_MINIMUM, "subswarms": 0, "exterior_starts": 1}
_LEAST_COUNT = {
    "max_iterations": 1,
    "max_static_iterations": 1,
    "static_particles": 0,
    "max_converged": 1,
    "max_resets": 1,
    "repulsion_start": 2,
    "repulsion_length": 2,
    "repulsion_particles": 0,
    "merge_interval": 1,
    "interior_iterations": 0,
    "interior_minor_iterations": 0,
    "exterior_iterations": 0,
    "exterior_minor_iterations": 0,
}
_POSITIVE: dict[str, float] = {"low": 0, "above": True}
_FRACTION: dict[str, float] = {"low": 0, "high": 1}
_RANGES: dict[str, dict[str, float]] = {
    "cognitive": {},
    "social": {},
    "max_velocity": _POSITIVE,
    "spread_tolerance": {"low": 0},
    "distance_tolerance": _POSITIVE,
    "function_precision": {"low": 0, "high": 1, "above": True},
    "constraint_tolerance": {"low": 0},
    "constraint_superiority": _POSITIVE,
    "max_constraint_scale": {"low": 1, "above": True},
    "objective_scale": _POSITIVE,
    "target_tolerance": {"low": 0},
    "target_safeguard": {"low": 2.0**-52},
    "weight_max": _FRACTION,
    "weight_min": _FRACTION,
    "weight_initial": _FRACTION,
    "weight_rate": {"low": 0, "high": 1 / 3},
    "local_restriction": _FRACTION,
    "interior_tolerance": _POSITIVE,
    "exterior_tolerance": _POSITIVE,
}
_NEEDS = {
    "repulsion_start": ("repulsion_length", "repulsion_particles"),
    "local": (
        "local_restriction",
        "interior_iterations",
        "interior_minor_iterations",
        "interior_tolerance",
        "exterior_iterations",
        "exterior_minor_iterations",
        "exterior_tolerance",
        "exterior_starts",
    ),
}


def _checked_norm(norm: object) -> str:
    norm = checks.choice("constraint_norm", norm, ("l1", "l2", "l2sq", "lmax", "euclidean"))
    return "l2" if norm == "euclidean" else norm


_RULES = OptionRules(
    choices=_CHOICES,
    counts=_LEAST_COUNT,
    ranges=_RANGES,
    sizes=_LEAST_SIZE,
    flags=_FLAGS,
    others={
        "constraint_norm": _checked_norm,
        "hook": functools.partial(checks.function, "hook"),
        "local": registry.checked,
        "warm_start": lambda memories: memories,  # checked against the problem
    },
    also_none=("max_static_iterations", "local_restriction"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Swarm(Method):
    """The particle swarm of NAG's e05saf, e05sbf and e05sbc, with their defaults.

    Use it when you want NAG's algorithm, or to steer the particles yourself. It needs finite bounds
    and no derivatives, and takes constraints and integers.

    docs/swarm.md explains each option and gives its name in the manuals. With d variables, None
    stands for 10 d `particles`, 1000 d `max_iterations`, the local minimizer's own limits, or
    no limit. Numbers that set no shape may be traced.

    >>> method = jswarm.Swarm(particles=40, boundary="fixed", local="sqp")
    """

    particles: int | None = None
    cognitive: float = 2.0
    social: float = 2.0
    max_velocity: float = 0.25
    boundary: str = "floating"
    warm_start: Any = None
    hook: Callable | None = None

    max_iterations: int | None = None
    max_static_iterations: int | None = 100
    static_particles: int = 0
    max_converged: int | None = None
    spread_tolerance: float = 0.1
    target_tolerance: float = 0.0
    target_safeguard: float | None = None
    target_warning: bool = False
    function_precision: float | None = None

    distance_tolerance: float = 1e-4
    distance_scaling: bool = True
    max_resets: int | None = None

    weight_decrease: str = "interest"
    weight_rate: float = 0.01
    weight_max: float = 1.0
    weight_min: float = 0.1
    weight_initial: float | None = None
    weight_start: str | None = None
    weight_reset: str = "maximum"

    repulsion_start: int | None = None
    repulsion_length: int | None = None
    repulsion_particles: int = 0

    constraint_norm: str = "l1"
    constraint_tolerance: float = 1e-4
    constraint_superiority: float = 0.01
    constraint_scaling: str = "initial"
    max_constraint_scale: float = 1e6
    constraint_warning: bool = True
    objective_scaling: str = "maximum"
    objective_scale: float = 1.0

    islands: int = 1
    merge_interval: int | None = None
    subswarms: int | None = None

    local: Any = None
    local_restriction: float | None = 0.5
    interior_iterations: int | None = None
    interior_minor_iterations: int | None = None
    interior_tolerance: float = 1e-4
    exterior_iterations: int | None = None
    exterior_minor_iterations: int | None = None
    exterior_tolerance: float = 1e-4
    exterior_starts: int | None = None
    verify_gradients: str = "on"

    _STOPS = (
        "max_iterations",
        "max_static_iterations",
        "static_particles",
        "max_converged",
        "spread_tolerance",
        "target_tolerance",
        "target_safeguard",
    )

    def __post_init__(self) -> None:
        _RULES.apply(self)
        self._check_relations()
        self._check_nothing_is_idle()

    def _check_relations(self) -> None:
        cognitive, social = checks.values(self.cognitive), checks.values(self.social)
        if checks.known(cognitive, social) and np.any((cognitive == 0) & (social == 0)):
            raise ValueError("cognitive=0 and social=0 leave nothing to steer by; set one of them")
        names = ("weight_min", "weight_initial", "weight_max")
        weights = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        checks.ordered(**weights)
        if self.particles is not None and self.particles < ISLAND_MINIMUM * self.islands:
            raise ValueError(
                f"particles={self.particles} is too few for islands={self.islands}; each island "
                f"needs {ISLAND_MINIMUM}"
            )

    def _check_nothing_is_idle(self) -> None:
        for switch, dependants in _NEEDS.items():
            for name in changed(self, dependants) if getattr(self, switch) is None else ():
                raise ValueError(
                    f"{name}={getattr(self, name)} has no effect without {switch}; set that too"
                )
        if self.merge_interval is not None and self.islands == 1:
            raise ValueError(
                f"merge_interval={self.merge_interval} has no effect with islands=1; add islands"
            )
        for name in ("interior_minor_iterations", "exterior_minor_iterations"):
            if getattr(self, name) is not None and self.local not in registry.WITH_SUBPROBLEM:
                raise ValueError(
                    f"{name} has no effect with local={self.local!r}; only "
                    f"{' and '.join(registry.WITH_SUBPROBLEM)} have minor iterations"
                )

    def _derivative_order(self) -> int:
        return 0 if self.local is None else registry.minimizer(self.local, True).order

    def _uses_jacobian(self) -> bool:
        return self.local is not None and registry.minimizer(self.local, True).constrained

    def _verification(self) -> str:
        return self.verify_gradients

    def _fit(self, spec: ProblemSpec, problem: ProblemData) -> tuple[SwarmAlgorithm, Settings]:
        return _build(self, spec, problem)


def _build(
    options: Swarm, spec: ProblemSpec, problem: ProblemData
) -> tuple[SwarmAlgorithm, Settings]:
    _require_finite_bounds(spec, problem)
    warm_start = None if options.warm_start is None else _warm_memory(options, spec, problem)
    particles = options.particles or max(10 * spec.size, ISLAND_MINIMUM * options.islands)
    subswarms = int(options.islands > 1) if options.subswarms is None else options.subswarms
    structure = Structure(
        spec=spec,
        particles=particles if warm_start is None else len(warm_start.fun),
        islands=options.islands,
        subswarms=min(subswarms, options.islands),
        boundary=options.boundary,
        norm=options.constraint_norm,
        adaptive=options.constraint_scaling == "adaptive",
        repels=options.repulsion_start is not None,
        caps_resets=options.max_resets is not None,
        warm=warm_start is not None,
    )
    search = None
    if options.local is not None:
        lanes = max(options.islands, options.exterior_starts or 1)
        roams = options.boundary == "ignore" and options.local_restriction is None
        search = Search(registry.minimizer_for(options.local, spec), spec, lanes, not roams)
    hook = None if options.hook is None else Identity(options.hook)
    return SwarmAlgorithm(spec, structure, search, hook), _settings(options, spec, warm_start)


def _require_finite_bounds(spec: ProblemSpec, problem: ProblemData) -> None:
    if is_traced(problem.lower, problem.upper):
        return
    unbounded = np.isinf(problem.lower) | np.isinf(problem.upper)
    if unbounded.any():
        index = int(unbounded.argmax())
        raise ValueError(
            f"the bounds of {spec.layout.label(index)} are ({problem.lower[index]}, "
            f"{problem.upper[index]}), but the swarm needs finite bounds; give it a finite range"
        )


def _settings(options: Swarm, spec: ProblemSpec, warm_start: Memory | None) -> Settings:
    def real(value: ArrayLike) -> Array:
        return checks.as_real(value, spec.dtype)

    def weights(draw: str) -> WeightRange:
        initial = options.weight_initial
        if draw == "randomized":
            return WeightRange(real(_given(initial, options.weight_min)), real(options.weight_max))
        value = _given(initial, options.weight_max) if draw == "initial" else options.weight_max
        return WeightRange(real(value), real(value))

    # The manuals' machine precision is the unit roundoff, half of NumPy's eps.
    roundoff = float(np.finfo(spec.dtype).eps) / 2
    max_iterations = checks.as_count(_given(options.max_iterations, 1000 * spec.size))
    linear_step = (options.weight_max - options.weight_min) / real(max_iterations)
    default_start = "maximum" if options.weight_initial is None else "initial"
    scaled = options.constraint_scaling != "off"
    derived = {
        "max_iterations": max_iterations,
        "target_safeguard": real(_given(options.target_safeguard, 10 * roundoff)),
        "function_precision": real(_given(options.function_precision, roundoff**0.9)),
        "weight_factor": real(1 - options.weight_rate * (options.weight_decrease == "interest")),
        "weight_step": real(linear_step * (options.weight_decrease == "linear")),
        "weight_start": weights(options.weight_start or default_start),
        "weight_reset": weights(options.weight_reset),
        "scales_constraints": np.bool_(scaled),
        "scales_objective": np.bool_(scaled and options.objective_scaling != "user"),
        "scales_by_mean": np.bool_(options.objective_scaling == "mean"),
        "warm_start": warm_start,
        "local": None if options.local is None else _local_settings(options, spec, real),
    }
    convert = {float: real, bool: np.bool_}
    declared = type(options).__annotations__
    copied = {
        name: convert.get(declared[name], checks.as_count)(getattr(options, name))  # type: ignore[operator]
        for name in Settings._fields
        if name not in derived
    }
    return Settings(**derived, **copied)


def _local_settings(
    options: Swarm, spec: ProblemSpec, real: Callable[[float], Array]
) -> LocalSettings:
    def local_limits(phase: str, default: int, default_minor: int) -> LocalLimits:
        return LocalLimits(
            checks.as_count(_given(getattr(options, f"{phase}_iterations"), default)),
            checks.as_count(_given(getattr(options, f"{phase}_minor_iterations"), default_minor)),
            real(getattr(options, f"{phase}_tolerance")),
        )

    d = spec.size
    subproblem = (max(10, 2 * d), max(30, 3 * d))
    interior, exterior = {
        "nelder-mead": (d + 10, 2 * d + 15),
        # The manual allows these two 400 d and 50 d evaluations; a difference gradient takes d.
        "bfgs": (400, 400),
        "newton": (50 * d, 50 * d),
        "sqp": subproblem,
    }.get(options.local if isinstance(options.local, str) else "", (max(30, 3 * d), max(50, 5 * d)))
    return LocalSettings(
        interior=local_limits("interior", interior, subproblem[0]),
        exterior=local_limits("exterior", exterior, subproblem[1]),
        exterior_starts=checks.as_count(options.exterior_starts or options.islands),
        restriction=real(_given(options.local_restriction, np.inf)),
    )


def _given(value: float | None, default: float) -> float:
    return default if value is None else value


def _warm_memory(options: Swarm, spec: ProblemSpec, problem: ProblemData) -> Memory:
    confined = options.boundary != "ignore"
    memory = memories(options.warm_start, options.particles, confined, spec, problem)
    if (count := len(memory.fun)) < ISLAND_MINIMUM * options.islands:
        raise ValueError(f"warm_start has {count} particles; each island needs {ISLAND_MINIMUM}")
    return memory
