"""The table of a problem's minima, and what makes two of them the same."""

import numpy as np

from jswarm.methods.auto.descents.box import LaneBox
from jswarm.methods.auto.descents.state import Minima
from jswarm.runtime.batches import Batch, space_of

NEAR = 1e-2  # points of one value are the same minimum within this share of the range


def empty(x: Batch, count: int) -> Minima:
    xp, (d, *problems) = space_of(x), x.shape
    return Minima(
        xp.full((d, count, *problems), np.nan, x.dtype),
        xp.full((count, *problems), np.inf, x.dtype),
        xp.zeros((count, *problems), np.int32),
    )


def depth(fun: Batch, reference: Batch) -> Batch:
    difference = abs(reference - fun)
    return space_of(fun).where(difference < np.inf, difference, 0)


def level(fun: Batch, reference: Batch, constrained: bool) -> Batch:
    """Values are the same only if rounding, of f or of x, explains their difference.

    The depth below the reference gives the effect of rounding x, and nothing more. Any larger share
    of it would make all minima alike between tall walls.
    """
    xp, eps = space_of(fun), float(np.finfo(fun.dtype).eps)
    size, below = xp.where(abs(fun) < np.inf, abs(fun), 0), depth(fun, reference)
    # Values also differ by what the constraints' tolerances allow.
    allowed = max(1e-6, eps**0.6) * xp.minimum(size, below) if constrained else 0
    return eps**0.75 * size + eps**1.5 * below + allowed


def resolution(box: LaneBox, x: Batch) -> Batch:
    """The least differences that tell other points from a minimum at `x`, whatever their values."""
    eps = float(np.finfo(x.dtype).eps)
    least = 0.02 * max(1e-6, eps**0.6) * box.span(x)
    return space_of(x).maximum(max(1e-4, eps**0.45) * box.size(x), least)


def same(box: LaneBox, x: Batch, fun: Batch, slack: Batch, others: Minima) -> Batch:
    """Which of the (n, problems) others are the minimum at `x`, whose value is good to `slack`."""
    distance, span, close = abs(others.x - x[:, None]), box.span(x), resolution(box, x)
    near = (distance <= NEAR * span[:, None]).all(axis=0) & (abs(others.fun - fun) <= slack)
    return near | (distance <= close[:, None]).all(axis=0)


def add(listed: Minima, x: Batch, fun: Batch, twins: Batch, wanted: Batch) -> Minima:
    """Merge a minimum with one of its twins, or else let it replace the worst if it is better."""
    xp, known = space_of(x), twins.any(axis=0)
    place = xp.where(known, twins.argmax(axis=0), listed.fun.argmax(axis=0))
    slot = wanted & (np.arange(len(twins)).reshape(-1, *[1] * place.ndim) == place)
    better = slot & (fun < listed.fun)
    return Minima(
        xp.where(better[None], x[:, None], listed.x),
        xp.where(better, fun, listed.fun),
        xp.where(known, listed.hits + slot, xp.where(better, 1, listed.hits)),
    )
