"""A last look around the leader before agreement may end a run.

Rays lead from it along each variable, both ways, with points at geometrically growing distances.
At a lone, well determined minimum the values rise along all of them.
"""

import numpy as np

from jswarm.methods.auto.descents import minima
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.methods.auto.descents.state import MOST_PROBED, RAY
from jswarm.runtime.batches import Batch, pick, space_of

# Shares of a variable's size: the nearest point, and how far a level one must be to show a flat.
_NEAREST, _FAR = 3e-3, 0.1
_DECADES = 10  # along a ray towards zero


def ray_count(d: int) -> int:
    return 2 * min(d, MOST_PROBED)


def rays(box: LaneBox, x: Batch, ray: Batch, shift: Batch) -> Batch:
    """The points of the rays with these (n, lanes) numbers, given (n, 1, lanes) uniform draws."""
    xp, d, moves = space_of(x), len(x), _moves(len(x), ray)
    lower, upper = box.region(x, 32)
    room = xp.where(ray % 2 == 1, (upper - x)[:, None], (lower - x)[:, None])
    ratio = xp.fmin(_NEAREST * box.size(x)[:, None] / abs(room), 0.1)
    powers = (np.arange(RAY, 0, -1, dtype=x.dtype)[:, None] - shift) / RAY
    offsets = (room * moves).sum(axis=0)[:, None] * (ratio * moves).sum(axis=0)[:, None] ** powers
    return x[:, None] + (moves[:, :, None] * offsets).reshape(d, RAY * len(ray), -1)


def rays_to_zero(x: Batch, ray: Batch, shift: Batch) -> Batch:
    """The same for rays on which a variable shrinks by decades.

    A variable often has no effect because it is far too large, as the rate of a decay that is over
    before the first sample. The other rays take long strides where it would matter.
    """
    factors = 10 ** (-_DECADES * (np.arange(RAY, dtype=x.dtype)[:, None] + shift) / RAY)
    factors = space_of(x).where(_moves(len(x), ray)[:, :, None], factors, 1)
    return x[:, None] * factors.reshape(len(x), RAY * len(ray), -1)


def _moves(d: int, ray: Batch) -> Batch:
    """Whether each variable moves along each ray."""
    total = ray_count(d)
    return (np.arange(d)[:, None, None] == ray // 2 * (2 * d // total)) & (ray < total)


def findings(
    box: LaneBox,
    x: Batch,
    least: Batch,
    level: Batch,
    found: tuple[Batch, Batch, Batch],
    length: int,
) -> tuple[Batch, Batch, Batch]:
    """The best point that is lower than the one before it on its ray, its value, and whether the
    leader's value comes again far from it.

    The leader is `x`, whose value `least` is good to `level`. `found` holds the points of rays of
    this `length`, their values or +inf, and which of them were evaluated.
    """
    xp, (points, fun, mask) = space_of(x), found
    along = xp.where(mask, fun, least).reshape(-1, length, len(least))
    origin = xp.broadcast_to(least, along[:, :1].shape)
    before = xp.concatenate([origin, along[:, :-1]], axis=1).reshape(fun.shape)
    rounding = level + float(np.finfo(fun.dtype).eps) ** 0.85 * abs(fun)
    dips = xp.where(mask & (fun < before - rounding), fun, np.inf)
    reach = xp.maximum(_FAR * box.size(x), minima.NEAR * box.span(x))
    far = (abs(points - x[:, None]) > reach[:, None]).any(axis=0)
    flat = (far & (abs(fun - least) <= level)).any(axis=0)
    return *pick((points, dips), dips.argmin(axis=0)), flat
