"""Line scans through the best point, one variable at a time.

They cross the barriers that stop a descent, at a cost linear in the variables. That settles
problems whose variables interact weakly, and moves integers, which descents hold still.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.algorithm import random
from jswarm.algorithm.sampling_box import SamplingBox
from jswarm.methods.auto.draws import Stream

POINTS = 32
# Each variable is scanned over its whole range, then over these shares of it around the best.
# Rastrigin's function, d = 30: 20 of 20 runs in 20,000 evaluations, and 17 in 61,000 without those.
SPANS = (1.0, 1 / 5, 1 / 25)


def cost(size: int) -> int:
    return size * len(SPANS) * POINTS


def line(key: Array, sampling_box: SamplingBox, x: Array, scanned: Array, count: int) -> Array:
    """The next points of a pass through `x`. However many are taken, they are evenly spread."""
    index, first = jnp.divmod(scanned, POINTS)
    variable, level = jnp.divmod(index, len(SPANS))
    span = jnp.asarray(SPANS, x.dtype)[level] * sampling_box.width
    start = jnp.clip(
        x - span / 2, sampling_box.lower, sampling_box.lower + sampling_box.width - span
    )
    shift = random.uniform(random.fold(key, index), Stream.JITTER, (1,), x.dtype)
    sequence = jnp.asarray(_van_der_corput(POINTS + count), x.dtype)
    shares = (lax.dynamic_slice(sequence, (first,), (count,)) + shift) % 1
    moves = (jnp.arange(len(x)) == variable)[:, None]
    return jnp.where(moves, SamplingBox(start, span).at(shares[None]), x[:, None])


def advanced(scanned: Array, count: Array) -> Array:
    """The place in a pass after so many more points, of which a line takes any number."""
    return jnp.minimum(scanned + count, (scanned // POINTS + 1) * POINTS)


def novel(points: Array, x: Array) -> Array:
    """Which points of a line are worth evaluating. Integers and fixed variables give repeats."""
    offsets = (points - x[:, None]).sum(axis=0)
    earlier = np.arange(len(offsets))[:, None] > np.arange(min(len(offsets), POINTS))[None]
    return (offsets != 0) & ~(earlier & (offsets[:, None] == offsets[None, :POINTS])).any(axis=1)


def _van_der_corput(count: int) -> np.ndarray:
    bits = np.arange(count.bit_length())
    return ((np.arange(count)[:, None] >> bits[None]) & 1) @ 0.5 ** (bits + 1)
