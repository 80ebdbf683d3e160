"""What another library's options become."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

import jswarm
from jswarm.compat.keywords import Keyword, Ours, Value
from jswarm.core import checks
from jswarm.runtime.tracers import is_traced

_OF_THE_CALL = ("goal", "seed", "max_evals", "max_time", "target")
_OF_THE_RUN = (*_OF_THE_CALL, "infinity")


@dataclasses.dataclass(frozen=True)
class Settings:
    """A method, and the settings of its run. Each is None if the options do not give it.

    Attributes:
        method: An ordinary `Swarm`, `MCS` or `Multistart`.
        goal: "minimize", "maximize" or "feasible".
        seed: As for `jswarm.minimize`, like `max_evals`, `max_time` and `target`.
        infinity: Bounds of this size stand for infinite ones.
    """

    method: Any
    goal: str | None = None
    seed: int | None = None
    max_evals: int | None = None
    max_time: float | None = None
    target: float | None = None
    infinity: float | None = None

    def solve(self, fun: Callable | None, bounds: Any, **options: object) -> jswarm.Result:
        """Run with these settings, in doubles. `options` are `minimize`'s, and come first."""
        options = {"dtype": "float64", "method": self.method, **run_settings(self), **options}
        goal, bounds = options.pop("goal", "minimize"), opened(bounds, self.infinity)
        if goal == "feasible":
            return jswarm.find_feasible(options.pop("constraints", ()), bounds, **options)
        solve: Callable[..., jswarm.Result] = (
            jswarm.maximize if goal == "maximize" else jswarm.minimize
        )
        return solve(fun, bounds, **options)


def run_settings(settings: Settings) -> dict[str, object]:
    """Those that are given."""
    values = {name: getattr(settings, name) for name in _OF_THE_CALL}
    return {name: value for name, value in values.items() if value is not None}


def opened(bounds: Any, infinity: float | None) -> Any:
    """Bounds in any form, with each of that size made infinite."""
    if infinity is None or is_traced(bounds):
        return bounds
    if isinstance(bounds, jswarm.Box):
        return jswarm.Box(opened(bounds.lower, infinity), opened(bounds.upper, infinity))
    if hasattr(bounds, "lb"):
        return type(bounds)(opened(bounds.lb, infinity), opened(bounds.ub, infinity))
    if isinstance(bounds, dict):
        return {name: opened(part, infinity) for name, part in bounds.items()}
    if type(bounds) in (list, tuple):
        return type(bounds)(opened(part, infinity) for part in bounds)
    array = np.asarray(bounds)
    if not (checks.is_real(array.dtype) and np.any(np.abs(array) >= infinity)):
        return bounds
    return np.where(np.abs(array) >= infinity, np.copysign(np.inf, array), array)[()]


def settings_for(kind: type, options: Mapping[str, Any]) -> Settings:
    """From our names for the options of the method and of the run."""
    known = [*(field.name for field in dataclasses.fields(kind)), *_OF_THE_RUN]
    for name in options.keys() - set(known):
        raise ValueError(
            f"{kind.__name__} has no option {name!r}; {checks.suggestion(name, known)}"
        )
    method = kind(**{name: value for name, value in options.items() if name not in _OF_THE_RUN})
    return Settings(method, **{name: options[name] for name in _OF_THE_RUN if name in options})


def translated(given: Iterable[tuple[Keyword, Value]], base: Ours) -> dict[str, Any]:
    """`base` with our options for the `given` ones. Any that other options leave idle warn."""
    acting = [(keyword, value) for keyword, value in given if keyword.ours]

    def merged(pairs: list[tuple[Keyword, Value]]) -> dict[str, Any]:
        return dict(base) | {str(keyword.ours): keyword.meaning(value) for keyword, value in pairs}

    everything, kept = merged(acting), []
    for keyword, value in acting:
        unmet = keyword.need.unmet(everything) if keyword.need else []
        if unmet and value != keyword.default:
            checks.warn(f"{keyword.name} has no effect {unmet[0].otherwise}")
        if all(need.kept for need in unmet):
            kept.append((keyword, value))
    return merged(kept)
