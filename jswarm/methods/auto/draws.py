"""The random numbers that the searches draw."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jswarm.algorithm import random

SAMPLE_SIZE = 64


class Stream(enum.IntEnum):
    """The independent draws that may share a key."""

    JITTER = 1
    POSITION = 2
    NORMAL = 3
    CHOICE = 4
    CROSSOVER = 5
    RESTART = 6


def widened(points: Array, count: int) -> Array:
    """The columns of `points`, repeated or cut so that there are `count`."""
    return jnp.tile(points, (1, -(-count // points.shape[1])))[:, :count]


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal numbers. Single precision is ample for them, and several times cheaper."""
    share = random.uniform(key, Stream.NORMAL, shape, np.float32)
    return (2**0.5 * lax.erf_inv(2 * share - 1)).astype(dtype)
