"""The settings of a run as plain values, to compare with those in a checkpoint."""

import enum
import os
from typing import NamedTuple

import jax
import numpy as np

from jswarm.algorithm.method import Method
from jswarm.core.each import Each
from jswarm.core.layout import Layout
from jswarm.core.problem import ProblemData
from jswarm.drivers.driver import Driver
from jswarm.formats.archive import Content
from jswarm.storage.digest import as_array

_LIMITS, _HAS_TOL = "constraint limits", "tolerances given"


class Description(NamedTuple):
    problem: Content  # what must stay the same when a run is resumed
    stops: Content  # what may change
    derivatives: list[bool]  # which are exact: they change the method's state, not the problem


def describe(method: Method, driver: Driver, problem: ProblemData, layout: Layout) -> Description:
    """`layout` has the objects of any `Choice`, which the driver's lacks."""
    spec, limits = driver.spec, problem.limits
    options = {name: _option(value) for name, value in vars(method).items() if name[0] != "_"}
    stops = {name: options.pop(name) for name in method._STOPS}
    goal = "maximize" if problem.sign < 0 else "minimize"
    settings = {
        "method": type(method).__name__,
        "variables": [
            f"x{p}{list(s)}" for p, s in zip(spec.layout.paths, spec.layout.shapes, strict=True)
        ],
        "dtype": spec.dtype.name,
        "integrality": spec.integer_mask,
        "Log variables": spec.log_mask,
        "Choice values": str([[i, *map(_choice, c.values)] for i, c in layout.choices]),
        "bounds": np.stack([problem.lower, problem.upper], axis=1),
        "x0": problem.starts.T,
        _LIMITS: np.stack([limits.lower, limits.upper, limits.tol], 1),
        _HAS_TOL: np.asarray(limits.has_tol),
        "goal": goal if spec.has_objective else "feasible",
        "seed": np.asarray(problem.key),
        "noisy": spec.noisy,
        "history": driver.recorder and ("particles" if driver.recorder.keeps_particles else True),
    }
    return Description(
        settings | {f"option {name}": value for name, value in options.items()},
        stops | {"max_evals": problem.max_evals + problem.reserve, "target": problem.target},
        [spec.exact.gradient, spec.exact.hessian, *spec.exact.jacobian],
    )


def _option(value: object) -> str | float | None:
    """An option as a plain value. Of a hook or other object, only its presence can be kept."""
    if isinstance(value, Each):
        return "swept"
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.item() if value.size == 1 else str(value.tolist())
    if isinstance(value, tuple | list) and not hasattr(value, "_fields"):
        return str([_option(entry) for entry in value])
    return value if value is None or isinstance(value, str | int | float) else "given"


def _choice(value: object) -> object:
    """A value of a `Choice`, or whatever names it in every process."""
    if (array := as_array(value)) is not None:
        return array.tolist()
    if isinstance(value, tuple | list):
        return [_choice(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _choice(item) for key, item in value.items()}
    if value is None or isinstance(value, str | enum.Enum | os.PathLike):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)


def first_difference(saved: Content, current: Content) -> str | None:
    if _LIMITS in current and np.shape(saved[_LIMITS]) == current[_LIMITS].shape:
        # A default tolerance belongs to the release, and not to the problem.
        limits = saved[_LIMITS].copy()
        limits[:, 2] = np.where(current[_HAS_TOL], limits[:, 2], current[_LIMITS][:, 2])
        saved = saved | {_LIMITS: limits}
    for name, now in current.items():
        # An entry that the file lacks was added by a later release, and cannot have mattered then.
        if name in saved and not np.array_equal(saved[name], now):
            with np.printoptions(threshold=8):
                return " ".join(f"its {name} was {saved[name]} and is now {now}".split())
    return None
