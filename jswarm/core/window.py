"""A finite region to draw points from, for a box that may be infinite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.core.evaluation import clip
from jswarm.core.problem import Task


class Window(NamedTuple):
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


def window_around(task: Task, anchor: Array, turn: Array) -> Window:
    """The box, where a variable that lacks a bound gets a multiple of its size at `anchor`."""
    zoom = (2 << 2 * (turn % 3)).astype(anchor.dtype)  # 2, 8 and 32 in turn
    huge = jnp.finfo(anchor.dtype).max / 8
    anchor = clip(clip(anchor, -huge, huge), task.lower, task.upper)
    radius = jnp.minimum(zoom * jnp.maximum(jnp.abs(anchor), 1), huge)
    bounded = task.upper - task.lower < jnp.inf
    lower = jnp.where(bounded, task.lower, jnp.maximum(task.lower, anchor - radius))
    upper = jnp.where(bounded, task.upper, jnp.minimum(task.upper, anchor + radius))
    return Window(lower, upper - lower)
