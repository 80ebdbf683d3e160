"""Between the user's units and those of the search, in which a `Log` variable is its logarithm.

Points run along the last axis here. Where no variable is a `Log`, nothing is computed.
"""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.core.space import Space
from jswarm.runtime.tracers import is_traced

A = TypeVar("A", jax.Array, np.ndarray)


def search_space(space: Space) -> tuple[Space, jax.Array | np.ndarray | None]:
    """The space as methods see it, and `ProblemData.user_box`.

    An integer `Log` variable is continuous to them, and is rounded on the way out.
    """
    layout = space.layout
    if not layout.logarithms:
        return space, None
    xp = jnp if is_traced(space.lower, space.upper) else np
    whole = np.isin(np.arange(layout.size), space.integers)
    box = xp.stack(
        [
            xp.where(whole, xp.ceil(space.lower), space.lower),
            xp.where(whole, xp.floor(space.upper), space.upper),
        ]
    )
    lower, upper, starts = (_logarithm(layout.log_mask, a) for a in (*space[2:4], space.starts.T))
    integers = tuple(index for index in space.integers if index not in layout.logarithms)
    # Traced limits that are not positive become NaN, and so INVALID_INPUT.
    lower = xp.where(layout.log_mask & ~(space.lower > 0), np.nan, lower)
    return Space(layout, integers, lower, upper, starts.T), box


def outward(spec: ProblemSpec, problem: ProblemData, points: A) -> A:
    """Points of the search in the user's units. Rounding takes none out of the user's box."""
    if not spec.layout.logarithms:
        return points
    xp = jnp if isinstance(points, jax.Array) else np

    def row(vector: object) -> A:
        return xp.broadcast_to(xp.asarray(vector), points.shape)

    logged, lower, upper = row(spec.log_mask), row(problem.lower), row(problem.upper)
    low, high = map(row, problem.user_box)  # type: ignore[arg-type]
    values = xp.exp(xp.where(logged, points, 0))
    if spec.rounded:
        values = xp.where(
            row(np.isin(np.arange(spec.size), spec.rounded)), xp.round(values), values
        )
    inside = xp.where(points == lower, low, xp.where(points == upper, high, values.clip(low, high)))
    values = xp.where((lower <= points) & (points <= upper), inside, values)
    return xp.where(logged, values, points).astype(points.dtype)


def inward(spec: ProblemSpec, problem: ProblemData, points: A) -> A:
    """The inverse of `outward`. A point in the user's box stays in that of the search."""
    if not spec.layout.logarithms:
        return points
    xp = jnp if is_traced(points, problem) else np
    lower, upper, low, high = (
        xp.broadcast_to(xp.asarray(side), points.shape)
        for side in (problem.lower, problem.upper, *problem.user_box)  # type: ignore[misc]
    )
    found = _logarithm(spec.log_mask, xp.asarray(points))
    found = xp.where((low <= points) & (points <= high), xp.clip(found, lower, upper), found)
    return found.astype(points.dtype)


def stretch(spec: ProblemSpec, x: A) -> A:
    """The slope of `outward` in each variable, at points in the user's units."""
    xp = jnp if isinstance(x, jax.Array) else np
    rounded = np.broadcast_to(np.isin(np.arange(spec.size), spec.rounded), x.shape)
    return xp.where(rounded, 0, xp.where(np.broadcast_to(spec.log_mask, x.shape), x, 1))


def user_slopes(
    spec: ProblemSpec, problem: ProblemData, point: jax.Array, slopes: jax.Array
) -> jax.Array:
    """Derivatives in the search's variables at its `point`, as those in the user's."""
    if not spec.layout.logarithms:
        return slopes
    return slopes / jnp.where(spec.log_mask, outward(spec, problem, point), 1)


def user_view(spec: ProblemSpec, problem: ProblemData) -> tuple[ProblemSpec, ProblemData]:
    """The problem with its bounds in the user's units, for what lies outside the search."""
    if problem.user_box is None:
        return spec, problem
    layout = dataclasses.replace(spec.layout, logarithms=())
    integers = tuple(sorted(spec.integers + spec.rounded))
    plain = dataclasses.replace(spec, layout=layout, integers=integers, rounded=())
    return plain, problem._replace(
        lower=problem.user_box[0], upper=problem.user_box[1], user_box=None
    )


def _logarithm(mask: np.ndarray, points: A) -> A:
    xp = jnp if isinstance(points, jax.Array) else np
    mask = np.broadcast_to(mask, points.shape)
    with np.errstate(all="ignore"):
        return xp.where(mask, xp.log(xp.where(mask, points, 1)), points)
