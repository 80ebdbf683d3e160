"""Where to look, and the random points that the searches start from."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.core import random
from jswarm.core.evaluation import clip
from jswarm.core.problem import Task

SAMPLE_BITS = 6
SAMPLE_SIZE = 2**SAMPLE_BITS


class Stream(enum.IntEnum):
    """The independent draws that may share a key."""

    SHUFFLE = 0
    JITTER = 1
    POSITION = 2
    NORMAL = 3
    CHOICE = 4
    CROSSOVER = 5
    RESTART = 6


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


def latin_hypercube(key: Array, size: int, dtype: Any) -> Array:
    """(size, SAMPLE_SIZE) shares, with one in each of a variable's equal strata.

    Each variable shuffles the strata by a random bijection of their bits, which needs no sort.
    """
    words = random.bits(key, Stream.SHUFFLE, (size, 1))
    strata = lax.broadcasted_iota(np.uint32, (size, SAMPLE_SIZE), 1)
    for shift in (0, 10, 20):
        odd, offset = (words >> shift) | 1, words >> (shift + SAMPLE_BITS)
        strata = (strata * odd + offset) & (SAMPLE_SIZE - 1)
        strata ^= strata >> SAMPLE_BITS // 2
    jitter = random.uniform(key, Stream.JITTER, strata.shape, dtype)
    return (strata.astype(np.int32).astype(dtype) + jitter) / SAMPLE_SIZE


def normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normal numbers. Single precision is ample for them, and several times cheaper."""
    share = random.uniform(key, Stream.NORMAL, shape, np.float32)
    return (2**0.5 * lax.erf_inv(2 * share - 1)).astype(dtype)
