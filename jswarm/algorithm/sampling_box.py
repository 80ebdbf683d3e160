"""A finite region to draw points from, for a box that may be infinite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.core.problem import ProblemData
from jswarm.runtime.arrays import clip


class SamplingBox(NamedTuple):
    """The finite part of the box in which searches start. They may leave it later."""

    lower: Array  # (d,)
    width: Array  # (d,), zero for a fixed variable

    def at(self, shares: Array) -> Array:
        """The points at (d, n) shares of the width."""
        return self.lower[:, None] + self.width[:, None] * shares

    def distance(self, x: Array, others: Array) -> Array:
        """How far (d, n) points are from `x`, as the largest share of a variable's width."""
        unit = jnp.where(self.width > 0, self.width, 1)
        return jnp.max(jnp.abs(others - x[:, None]) / unit[:, None], axis=0)


def sampling_box_around(problem: ProblemData, anchor: Array, turn: Array) -> SamplingBox:
    """The box, where a variable that lacks a bound gets a multiple of its size at `anchor`."""
    zoom = (2 << 2 * (turn % 3)).astype(anchor.dtype)  # 2, 8 and 32 in turn
    huge = jnp.finfo(anchor.dtype).max / 8
    anchor = clip(clip(anchor, -huge, huge), problem.lower, problem.upper)
    radius = jnp.minimum(zoom * jnp.maximum(jnp.abs(anchor), 1), huge)
    bounded = problem.upper - problem.lower < jnp.inf
    lower = jnp.where(bounded, problem.lower, jnp.maximum(problem.lower, anchor - radius))
    upper = jnp.where(bounded, problem.upper, jnp.minimum(problem.upper, anchor + radius))
    return SamplingBox(lower, upper - lower)
