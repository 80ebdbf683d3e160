"""Variables that may be far smaller than their ranges: where to look, and how to measure them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.algorithm.sampling_box import SamplingBox, sampling_box_around
from jswarm.core.problem import ProblemData, ProblemSpec, typical_range

# A range that leaves out zero spans decades if its ends differ by this factor.
_DECADES = 100
# Shares of the range. A small point has one variable below the first, or most below the second.
_TINY, _SMALL = 1e-3, 2e-2
# Multiples of a variable's magnitude: its size, and the half-width of a box zoomed in on it.
_SIZE, _ZOOM = 10, 4


def size_at(spec: ProblemSpec, problem: ProblemData, x: Array) -> Array:
    """A positive scale for each variable: a few times its magnitude, and at most its range."""
    widest = typical_range(problem, x)
    return jnp.where(
        _has_magnitude(spec, problem, x), jnp.minimum(_SIZE * jnp.abs(x), widest), widest
    )


def is_small(spec: ProblemSpec, problem: ProblemData, x: Array) -> Array:
    """Whether the box is far too wide for a point."""
    share = jnp.where(_has_magnitude(spec, problem, x), jnp.abs(x) / typical_range(problem, x), 1)
    return (share < _TINY).any() | (2 * (share < _SMALL).sum() > spec.size)


def box_around(
    spec: ProblemSpec, problem: ProblemData, x: Array, turn: Array, zoomed: Array
) -> SamplingBox:
    """The sampling box, which if `zoomed` holds only the magnitudes up to a few times x's."""
    box = sampling_box_around(problem, x, turn)
    radius = jnp.where(zoomed & _has_magnitude(spec, problem, x), _ZOOM * jnp.abs(x), jnp.inf)
    lower = jnp.maximum(box.lower, -radius)
    width = jnp.where(
        radius < jnp.inf, jnp.minimum(box.lower + box.width, radius) - lower, box.width
    )
    return SamplingBox(lower, width)


def shrunk(spec: ProblemSpec, box: SamplingBox, points: Array, decades: Array) -> Array:
    """Uniform (d, n) points with their magnitudes made log-uniform over so many `decades`."""
    lower, upper = box.lower[:, None], (box.lower + box.width)[:, None]
    nearest = jnp.maximum(jnp.maximum(lower, -upper), 0)
    room = jnp.where(points > 0, upper, -lower) - nearest
    share = (jnp.abs(points) - nearest) / room
    deepest = jnp.log(nearest / jnp.maximum(upper, -lower))
    depth = jnp.maximum(-math.log(10) * decades, deepest)
    magnitude = jnp.exp(depth * (1 - share)) * (nearest + room)
    least = jnp.maximum(nearest, np.where(spec.integer_mask, 1, 0)[:, None])
    moves = (upper - lower > _DECADES * least) & ~spec.log_mask[:, None] & (room > 0)
    return jnp.where(moves, jnp.where(points > 0, magnitude, -magnitude), points)


def _has_magnitude(spec: ProblemSpec, problem: ProblemData, x: Array) -> Array:
    """False for a variable that is as good as zero, a logarithm already, or a small integer."""
    widest = typical_range(problem, x)
    least = jnp.finfo(x.dtype).eps ** (0.8 if x.dtype == np.float64 else 1.25)
    excluded = spec.log_mask | (spec.integer_mask & (widest < _DECADES))
    return (jnp.abs(x) > least * widest) & ~excluded
