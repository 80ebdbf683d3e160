"""The multistart method's options, as users write them, and what they become for a problem."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jax import Array

from jswarm.algorithm.method import Method
from jswarm.algorithm.monitor import Monitor
from jswarm.algorithm.option_rules import OptionRules, changed
from jswarm.core import checks
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.formats import archive
from jswarm.local import registry
from jswarm.local.search import LocalLimits, Search
from jswarm.local.trust_region import controls
from jswarm.methods.multistart.algorithm import MultistartAlgorithm
from jswarm.methods.multistart.descents import LocalSearches
from jswarm.methods.multistart.lines import LineSearches
from jswarm.methods.multistart.modes import Interval, Mode, Probing, Restarting
from jswarm.methods.multistart.monitor import Timekeeper
from jswarm.methods.multistart.sampling import Sampler
from jswarm.methods.multistart.state import Settings
from jswarm.methods.multistart.univariate import LineSettings, Univariate

_DEFAULT_BUDGET = 10_000

# The open gaps that a line keeps. A probe can spare its least promising ones. The search of an
# interval has room for half as many as it has evaluations, within these limits; it could not
# close more.
_PROBE_GAPS, _LEAST_GAPS, _MOST_GAPS = 16, 64, 4096
_PROBE_GAIN = 1e-4

_CONTROLS = {
    "absolute_gradient": "gradient_tolerance",
    "relative_gradient": "gradient_reduction",
    "min_step": "step_tolerance",
    "initial_radius": "initial_radius",
    "max_radius": "max_radius",
    "successful": "accept_ratio",
    "very_successful": "expand_ratio",
    "too_successful": "max_expand_ratio",
    "increase": "expand_factor",
    "decrease": "shrink_factor",
    "max_decrease": "min_shrink_factor",
    "cg_accuracy": "cg_tolerance",
}


_CHOICES = {
    "mode": ("probe", "restart"),
    "sampling": ("uniform", "midpoints", "hypercube"),
    "verify_gradients": ("on", "off", "full"),
}
_FLAGS = ("use_hessian", "matrix_free", "direct")
_LEAST_SIZE = {
    "parallel_attempts": 1,
    "divisions": 1,
    "duplication": 1,
    "line_points": 2,
    "print_level": 0,
}
_LEAST_COUNT = {"max_attempts": 0, "local_iterations": 0, "line_evals": 2, "polish_steps": 0}
_AT_LEAST_ZERO: dict[str, float] = {"low": 0}
_POSITIVE: dict[str, float] = {"low": 0, "above": True}
_SHARE: dict[str, float] = {"low": 0, "high": 1, "above": True}
_RANGES: dict[str, dict[str, float]] = {
    "min_gain": _AT_LEAST_ZERO,
    "unbounded_value": {},
    "gradient_tolerance": _AT_LEAST_ZERO,
    "gradient_reduction": _AT_LEAST_ZERO,
    "step_tolerance": _AT_LEAST_ZERO,
    "cg_tolerance": _AT_LEAST_ZERO,
    "initial_radius": _POSITIVE,
    "max_radius": _POSITIVE,
    "accept_ratio": {"low": 0, "high": 1},
    "expand_ratio": _POSITIVE,
    "max_expand_ratio": _POSITIVE,
    "expand_factor": {"low": 1},
    "shrink_factor": _SHARE,
    "min_shrink_factor": _SHARE,
    "line_tolerance": _AT_LEAST_ZERO,
    "min_lipschitz": _POSITIVE,
    "reliability": {"low": 1},
    "newton_slope": _AT_LEAST_ZERO,
    "slope_tolerance": _AT_LEAST_ZERO,
    "max_cpu_time": _POSITIVE,
}
_ORDERED = (
    ("accept_ratio", "expand_ratio", "max_expand_ratio"),
    ("min_shrink_factor", "shrink_factor"),
    ("initial_radius", "max_radius"),
    ("line_points", "line_evals"),
)

_HYPERCUBE = ("divisions", "duplication")
_ESTIMATE = ("min_lipschitz", "reliability")
_LINES = (
    *("line_evals", "line_points", "line_tolerance", "lipschitz", *_ESTIMATE),
    *("newton_slope", "slope_tolerance", "polish_steps"),
)
_DESCENTS = (
    *("local_iterations", "gradient_tolerance", "gradient_reduction", "step_tolerance"),
    *("matrix_free", "direct", "preconditioner", "cg_tolerance", "initial_radius", "max_radius"),
    *("accept_ratio", "expand_ratio", "max_expand_ratio"),
    *("expand_factor", "shrink_factor", "min_shrink_factor"),
)
_PYTHON = ("max_cpu_time", "stop_file", "print_level")


def _checked_lipschitz(lipschitz: object) -> object:
    if isinstance(lipschitz, str):
        return checks.choice("lipschitz", lipschitz, ("local", "global"))
    checks.number("lipschitz", lipschitz, 0, above=True)
    return lipschitz


def _checked_preconditioner(preconditioner: object) -> object:
    if callable(preconditioner):
        return preconditioner
    return checks.choice("preconditioner", preconditioner, registry.PRECONDITIONERS)


def _checked_prefix(prefix: object) -> str:
    if not isinstance(prefix, str):
        raise TypeError(f"prefix={prefix!r} must be a string")
    return prefix


_RULES = OptionRules(
    choices=_CHOICES,
    counts=_LEAST_COUNT,
    ranges=_RANGES,
    sizes=_LEAST_SIZE,
    flags=_FLAGS,
    others={
        "lipschitz": _checked_lipschitz,
        "preconditioner": _checked_preconditioner,
        "prefix": _checked_prefix,
        "stop_file": functools.partial(archive.as_path, "stop_file"),
    },
    also_none=("max_attempts",),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Multistart(Method):
    """The multistart trust-region method of GALAHAD's BGO, with its defaults.

    Use it for a smooth function with cheap derivatives and bounds only, even in very many
    variables.

    A descent finds a local minimum. `mode="probe"` then searches random lines through it for a
    lower point, and `mode="restart"` descends from random points. With one variable, probing is
    one global search of the interval. docs/multistart.md explains each option and gives its name
    in the manuals. `max_evals` is 10,000 unless given. Numbers that set no shape may be traced.

    `Result.info` holds:

    - `gradient`, at `x`, which is also the dual variables of the bounds, and its
      `projected_gradient_norm`; both are NaN if the run was cut short before it was known;
    - `local_status`: how the descent to `x` ended, as CONVERGED, NO_PROGRESS or MAX_ITERATIONS,
      or RUNNING if none has ended there;
    - `attempts`, the failures since the last gain; `searches` and `lines`, those begun in all;
    - `local_iterations`, `line_evals`, `n_hessians` and `n_products` (of a Hessian and a vector);
    - `particles`, where the latest descents began;
    - `times`, for a single untraced run: the `cpu` and `clock` seconds of the `total`, the
      descents (`local`) and the `lines`, as in `info["times"]["cpu"]["total"]`.

    >>> method = jswarm.Multistart(mode="restart", max_attempts=100)
    """

    mode: str = "probe"
    max_attempts: int | None = 10
    parallel_attempts: int = 4
    min_gain: float | None = None
    unbounded_value: float | None = None
    use_hessian: bool = True
    verify_gradients: str = "on"

    sampling: str = "uniform"
    divisions: int = 2
    duplication: int = 5

    local_iterations: int = 100
    gradient_tolerance: float = 1e-5
    gradient_reduction: float = 1e-9
    step_tolerance: float | None = None
    matrix_free: bool | None = None
    direct: bool = False
    preconditioner: str | Callable | None = None
    cg_tolerance: float = 0.01
    initial_radius: float = 100.0
    max_radius: float = 1e8
    accept_ratio: float = 1e-8
    expand_ratio: float = 0.9
    max_expand_ratio: float = 2.0
    expand_factor: float = 2.0
    shrink_factor: float = 0.5
    min_shrink_factor: float = 0.0625

    line_evals: int = 100
    line_points: int = 2
    line_tolerance: float = 1e-5
    lipschitz: str | float = "local"
    min_lipschitz: float = 1e-8
    reliability: float | None = None
    newton_slope: float = 1e-3
    slope_tolerance: float = 1e-6
    polish_steps: int = 5

    max_cpu_time: float | None = None
    stop_file: str | os.PathLike | None = None
    print_level: int = 0
    prefix: str = ""

    _STOPS = ("max_attempts", "unbounded_value", *_PYTHON, "prefix")

    def __post_init__(self) -> None:
        _RULES.apply(self)
        for names in _ORDERED:
            checks.ordered(**{name: getattr(self, name) for name in names})
        if self.mode == "restart":
            self._refuse(_LINES, "with mode='restart', which searches no lines")
        if self.sampling == "uniform":
            self._refuse(_HYPERCUBE, "with sampling='uniform'")
        if not isinstance(self.lipschitz, str):
            self._refuse(_ESTIMATE, "when lipschitz is a number")
        if not self.print_level:
            self._refuse(("prefix",), "with print_level=0")

    def _refuse(self, names: tuple[str, ...], reason: str) -> None:
        for name in changed(self, names):
            raise ValueError(f"{name}={getattr(self, name)!r} has no effect {reason}; leave it out")

    def _derivative_order(self) -> int:
        return 2 if self.use_hessian else 1

    def _uses_jacobian(self) -> bool:
        # So that constraints are refused as such, and not for their derivatives.
        return True

    def _verification(self) -> str:
        return self.verify_gradients

    def _default_budget(self, spec: ProblemSpec, problem: ProblemData) -> int:
        return _DEFAULT_BUDGET

    def _python_options(self) -> list[str]:
        return changed(self, _PYTHON)

    def _monitor(self) -> Monitor:
        stop_file = None if self.stop_file is None else Path(self.stop_file)
        return Timekeeper(self.max_cpu_time, stop_file, self.print_level, self.prefix)

    def _fit(self, spec: ProblemSpec, problem: ProblemData) -> tuple[MultistartAlgorithm, Settings]:
        _refuse_unsuited(spec)
        if self.mode == "probe" and spec.size == 1:
            idle = ("parallel_attempts", "sampling", *_DESCENTS)
            self._refuse(idle, "with one variable, unless mode='restart'")
        else:
            self._refuse(("polish_steps",), "with several variables, as a descent polishes")
        if not (self.use_hessian and spec.exact.hessian):
            newton = ("newton_slope", "slope_tolerance", "polish_steps")
            self._refuse(newton, "without second derivatives")
        return _build(self, spec)


def _build(options: Multistart, spec: ProblemSpec) -> tuple[MultistartAlgorithm, Settings]:
    def real(value: float | None, default: float | None = None) -> Array:
        return checks.as_real(value, spec.dtype, default)

    mode = _mode(options, spec)
    settings = Settings(
        max_attempts=checks.as_count(options.max_attempts),
        min_gain=real(options.min_gain, _PROBE_GAIN if isinstance(mode, Probing) else 0),
        unbounded=real(options.unbounded_value, np.nan),
        local_limits=_local_limits(options, spec, real) if mode.descents else None,
        line=_line_settings(options, mode.lines.univariate, real) if mode.lines else None,
    )
    return MultistartAlgorithm(spec, mode), settings


def _refuse_unsuited(spec: ProblemSpec) -> None:
    if spec.n_constraints or not spec.has_objective:
        raise ValueError(
            "constraints cannot be honoured by Multistart, which takes bounds only; use "
            "method='auto' or 'swarm'"
        )
    if spec.integers:
        raise ValueError(
            f"integrality makes {spec.layout.label(spec.integers[0])} an integer, but "
            "Multistart needs derivatives in every variable; use method='auto' or 'swarm'"
        )
    if spec.noisy and not spec.exact.gradient:
        raise ValueError(
            "noisy=True would make Multistart take finite differences of noise; pass jac, or use "
            "method='auto'"
        )


def _mode(options: Multistart, spec: ProblemSpec) -> Mode:
    sampler = Sampler(spec, options.sampling, options.divisions, options.duplication)

    def descents(lanes: int) -> LocalSearches:
        minimizer = registry.trust_region_for(
            spec, options.matrix_free, options.direct, options.preconditioner
        )
        return LocalSearches(Search(minimizer, spec, lanes))

    def lines(lanes: int, gaps: int) -> LineSearches:
        univariate = Univariate(
            estimate=options.lipschitz if isinstance(options.lipschitz, str) else "given",
            points=options.line_points,
            capacity=gaps + options.line_points - 2,
            has_curvature=spec.exact.hessian,
            minimizes=spec.size == 1,
        )
        return LineSearches(spec, univariate, lanes)

    if options.mode == "restart":
        return Restarting(sampler, descents(max(options.parallel_attempts, spec.n_starts)), None)
    if spec.size > 1:
        return Probing(sampler, descents(1), lines(options.parallel_attempts, _PROBE_GAPS))
    evals = int(options.line_evals) if checks.known(options.line_evals) else _LEAST_GAPS
    gaps = min(max(2 ** (evals - 1).bit_length() // 2, _LEAST_GAPS), _MOST_GAPS)
    return Interval(sampler, None, lines(1, gaps))


def _local_limits(options: Multistart, spec: ProblemSpec, real: Callable) -> LocalLimits:
    defaults = controls.defaults(spec.dtype)
    given = {
        control: real(getattr(options, name), getattr(defaults, control))
        for control, name in _CONTROLS.items()
    }
    iterations = checks.as_count(options.local_iterations)
    return LocalLimits.controlled(spec, iterations, defaults._replace(**given))


def _line_settings(options: Multistart, univariate: Univariate, real: Callable) -> LineSettings:
    given = univariate.estimate == "given"
    return LineSettings(
        max_evals=checks.as_count(options.line_evals),
        tolerance=real(options.line_tolerance),
        lipschitz=real(options.lipschitz if given else options.min_lipschitz),
        # Second derivatives make the estimates safer.
        reliability=real(options.reliability, 1.2 if univariate.has_curvature else 2),
        newton_slope=real(options.newton_slope),
        slope_tolerance=real(options.slope_tolerance),
        polish_steps=checks.as_count(options.polish_steps),
    )
