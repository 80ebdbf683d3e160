"""Forward and central differences that stay in the box, for a batch of points."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jswarm.local.interface import LocalProblem
from jswarm.runtime import batches
from jswarm.runtime.tracers import namespace

Vector = TypeVar("Vector", Array, np.ndarray)

# A call of LAPACK costs more than so small a system, and keeps a step from being one kernel.
_LARGEST_WITHOUT_LAPACK = 32


def precision_of(value: Array) -> Array:
    """That of the function which gave it: a float32 number that is not round is no accident."""
    is_single = lax.reduce_precision(value, 11, 23) == value
    is_single &= lax.reduce_precision(value, 11, 7) != value
    return jnp.where(is_single, np.finfo(np.float32).eps, np.finfo(value.dtype).eps)


def neighbours(
    x: Array, problem: LocalProblem, lower: Array, upper: Array, precision: Array
) -> Array:
    """Where each variable of `x` goes for its difference; a variable held still stays put."""
    moved = stepped(x, step_size(x, problem.scale, precision), lower, upper)
    return jnp.where(problem.lower < problem.upper, moved, x)


def step_size(x: Vector, scale: Vector, precision: ArrayLike) -> Vector:
    """A step of sqrt(precision), which balances truncation against rounding.

    See Gill, Murray and Wright, Practical Optimization, section 8.6. It is relative to x, within
    the variable's range `scale`, so that it depends on no unit.
    """
    xp, eps = namespace(x, scale, precision), jnp.finfo(x.dtype).eps
    size = xp.clip(xp.abs(x), 0.01 * scale, scale)
    return xp.maximum(xp.sqrt(xp.maximum(precision, eps)) * size, 16 * eps * xp.abs(x))


def stepped(x: Vector, step: Vector, lower: Vector, upper: Vector) -> Vector:
    """`x + step`, or `x - step` where the box has more room for that."""
    xp = namespace(x, step, lower, upper)
    forward = (x + step <= upper) | (upper - x >= x - lower)
    return xp.clip(xp.where(forward, x + step, x - step), lower, upper)


def opposite(x: Array, moved: Array, lower: Array, upper: Array) -> Array:
    """The same steps the other way; a variable with no room for that stays put."""
    mirrored = x - (moved - x)
    return jnp.where((lower <= mirrored) & (mirrored <= upper), mirrored, x)


def stencil(x: Array, moved: Array) -> Array:
    """The (d, d) points whose column i is `x` with variable i moved."""
    return jnp.where(jnp.eye(len(x), dtype=bool), moved[:, None], x[:, None])


def slopes(x: Array, moved: Array, centre: Array, around: Array) -> Array:
    """The (k, d) differences of k functions, from their values at `x` and on the stencil."""
    step = (moved - x)[None]
    return jnp.where(step != 0, (around - centre[:, None]) / jnp.where(step != 0, step, 1), 0)


def central(forward: Array, backward: Array, has_backward: Array) -> Array:
    """The mean of the slopes on the two sides, or the only one that is usable."""
    mean = jnp.where(jnp.isfinite(forward), (forward + backward) / 2, backward)
    return jnp.where(has_backward & jnp.isfinite(backward), mean, forward)


def triangular_stencil(x: Array, steps: Array, moved: Array, problem: LocalProblem) -> Array:
    """The points `x` plus or minus each column of the lower triangular `steps`, within the box.

    Column i moves variable i alone, to `moved`, if its own step is NaN or lost in rounding.
    """
    own = jnp.diagonal(steps)
    forward = (x + own <= problem.upper) | (problem.upper - x >= x - problem.lower)
    points = x[:, None] + jnp.where(forward[None], steps, -steps)
    points = jnp.clip(points, problem.lower[:, None], problem.upper[:, None])
    usable = (jnp.diagonal(points) != x) & jnp.isfinite(points).all(axis=0)
    return jnp.where(usable[None], points, stencil(x, moved))


def triangular_slopes(steps: Array, rises: Array) -> Array:
    """The gradient, from the changes in value along the columns of a lower triangular matrix."""
    own = jnp.diagonal(steps)
    usable = (own != 0) & jnp.isfinite(rises)
    system = jnp.where(usable[None], steps, jnp.eye(len(own), dtype=own.dtype))
    known = jnp.where(usable, rises, 0)
    if len(own) <= _LARGEST_WITHOUT_LAPACK:
        gradient = batches.solve(system.T, known)
    else:
        gradient = solve_triangular(system, known, trans="T", lower=True)
    return jnp.where(usable | (own == 0), gradient, rises * own)
