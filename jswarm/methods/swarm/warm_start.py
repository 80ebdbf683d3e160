"""The particles' first memories, from an earlier run."""

from collections.abc import Mapping

import numpy as np

from jswarm.core import checks, units
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.methods.swarm.state import Memory
from jswarm.runtime.tracers import is_traced, namespace


def memories(
    given: object, particles: int | None, confined: bool, spec: ProblemSpec, problem: ProblemData
) -> Memory:
    """The option `warm_start`, checked. If `confined`, its points must lie within the bounds."""
    if hasattr(given, "info"):
        given = given.info.get("memory")
    if not isinstance(given, Mapping) or not {"x", "fun"} <= set(given):
        raise TypeError(
            "warm_start must be the Result of one swarm run, or a dict like its info['memory'], "
            "with x, fun and, under constraints, violations"
        )
    x = checks.real_array("warm_start['x']", given["x"])
    count = particles or (len(x) if x.ndim else 0)
    given = {"violations": np.zeros((count, 0)), **given}
    wanted = {"x": (count, spec.size), "fun": (count,), "violations": (count, spec.n_constraints)}
    arrays = {name: checks.real_array(f"warm_start[{name!r}]", given[name]) for name in wanted}
    for name, array in arrays.items():
        if array.shape != wanted[name]:
            raise ValueError(
                f"warm_start[{name!r}] has shape {array.shape}; {count} particles on this problem "
                f"need {wanted[name]}"
            )
    xp = namespace(arrays, problem)
    x, fun, violations = (array.astype(spec.dtype) for array in arrays.values())
    given_x, x = x, units.inward(spec, problem, x)
    usable = xp.isfinite(x)
    if confined:
        usable &= (problem.lower[None] <= x) & (x <= problem.upper[None])
    if not is_traced(usable) and not usable.all():
        row, index = np.argwhere(~usable)[0]
        raise ValueError(
            f"warm_start['x'][{row}] sets {spec.layout.label(index)} to {given_x[row, index]}, "
            "outside its bounds; move it inside or drop that particle"
        )
    failed = xp.isnan(fun) | xp.isnan(violations).any(axis=1)
    return Memory(
        x.T,
        xp.where(failed, np.inf, problem.sign * fun),
        xp.where(failed[None], np.inf, xp.abs(violations.T)),
    )
