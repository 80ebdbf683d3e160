"""Lower bounds between the points of a line, where the slope has a Lipschitz constant.

Lera and Sergeyev, SIAM J. Optim. 23 (2013) 508-529. Every function works on one gap or on many.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Knot(NamedTuple):
    x: Array
    fun: Array
    slope: Array  # NaN where it, or the value, is not finite or not yet known
    curvature: Array  # 0 where it is not known


class Gap(NamedTuple):
    left: Knot
    right: Knot
    # The least Lipschitz constants that explain the gap on the left, this one, and the next.
    seen_before: Array
    seen: Array
    seen_after: Array

    @property
    def width(self) -> Array:
        return self.right.x - self.left.x

    @property
    def blind(self) -> Array:
        """Whether an end tells nothing, so that there is no bound."""
        return jnp.isnan(self.left.slope + self.right.slope)

    @property
    def end_curvature(self) -> Array:
        return jnp.maximum(jnp.abs(self.left.curvature), jnp.abs(self.right.curvature))


class Support(NamedTuple):
    """The vertex of the smooth function that lies below the objective in a gap."""

    x: Array
    fun: Array
    dips: Array  # whether that is a minimum inside the gap


def curvature_seen(left: Knot, right: Knot, span: Array) -> Array:
    """The least Lipschitz constant of the slope that explains both ends, or else 0."""
    width, eps = right.x - left.x, jnp.finfo(span.dtype).eps
    misfit = jnp.abs(2 * (left.fun - right.fun) + (left.slope + right.slope) * width)
    # Rounding, divided by a small width squared, would pass for curvature and open every gap.
    misfit = jnp.maximum(misfit - 4 * eps * (jnp.abs(left.fun) + jnp.abs(right.fun)), 0) / width
    seen = (misfit + jnp.hypot(misfit, right.slope - left.slope)) / width
    return jnp.where(jnp.isfinite(seen) & (width > eps**0.5 * span), seen, 0)


def _parabola(end: Knot, offset: Array, constant: Array) -> Array:
    """The least that the objective can be at `offset` from an end."""
    return end.fun + offset * (end.slope - constant * offset / 2)


def room(gap: Gap, constant: Array) -> Array:
    """How much further the slope could have turned across the gap."""
    return constant * gap.width + gap.right.slope - gap.left.slope


def support(gap: Gap, constant: Array) -> Support:
    """A convex parabola joins the concave ones from both ends. Places are offsets from the left."""
    left, right, width = gap.left, gap.right, gap.width
    turn, inverse = room(gap, constant), 1 / constant
    crossing = (left.fun - right.fun + width * (right.slope + constant * width / 2)) / turn
    half = turn * inverse / 4
    joint = crossing + half
    vertex = 2 * joint - width - right.slope * inverse
    fun = _parabola(right, joint - width, constant) - constant * (joint - vertex) ** 2 / 2
    dips = _parabola(left, crossing, constant) < jnp.minimum(left.fun, right.fun)
    x = left.x + vertex
    dips &= (crossing - half < vertex) & (vertex < joint) & (left.x < x) & (x < right.x)
    return Support(x, fun, dips)


def one_sided_bound(gap: Gap, constant: Array) -> Array:
    """The least value that the good end of a blind gap allows at the other; NaN if neither is."""
    return jnp.fmin(
        _parabola(gap.left, gap.width, constant), _parabola(gap.right, -gap.width, constant)
    )
