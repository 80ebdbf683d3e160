"""The best point and the counts of any set of evaluations, for each problem or lane."""

from typing import NamedTuple

import jax
import numpy as np

from jswarm.algorithm.ranking import Ranked, precedes
from jswarm.core.constraints import Limits
from jswarm.evaluation.objective import Slopes
from jswarm.runtime import batches
from jswarm.runtime.batches import Batch, space_of


class Tally(NamedTuple):
    best: Ranked
    reported: Batch  # the best point's value as the user returned it, even NaN
    violations: Batch  # (m,), at the best point
    nfev: Batch
    njev: Batch
    n_failed: Batch

    @property
    def feasible(self) -> Batch:
        return self.nfev >= 0 if self.best.excess is None else self.best.excess == 0

    @property
    def usable(self) -> Batch:
        return self.feasible & (self.best.fun < np.inf)


def empty(x: Batch, n_constraints: int) -> Tally:
    xp, shape = space_of(x), x.shape[1:]

    def full(value: float, *leading: int) -> Batch:
        return xp.full((*leading, *shape), value, x.dtype)

    best = Ranked(full(np.nan, len(x)), full(np.inf), full(np.inf) if n_constraints else None)
    counts = (xp.zeros(shape, np.int32) for _ in range(3))
    return Tally(best, full(np.nan), full(np.nan, n_constraints), *counts)


def of_each(points: Batch, found: Slopes, mask: Batch, sign: Batch, limits: Limits | None) -> Tally:
    """A tally for each point. One that failed, or that the mask leaves out, ranks last."""
    xp, fun, values = space_of(mask), sign * found.fun, found.constraints
    failed, excess = ~(fun < np.inf), None
    if limits is not None:
        lower, upper, tol = (a[:, None] if values.ndim > a.ndim else a for a in limits[:3])
        failed |= xp.isnan(values).any(axis=0)
        above = xp.where(values > upper, values - upper, xp.where(xp.isnan(values), np.inf, 0))
        values = xp.where(values < lower, lower - values, above).astype(fun.dtype)
        sizes = np.finfo(fun.dtype)
        excess = xp.clip(values.max(axis=0), sizes.tiny, sizes.max)
        excess = xp.where((values <= tol).all(axis=0), 0, excess)
        excess = xp.where(mask & ~failed, excess, np.inf)
    best = Ranked(points, xp.where(mask & ~failed, fun, np.inf), excess)
    return Tally(best, found.fun, values, mask, None, mask & failed)


def best_index(points: Ranked) -> Batch:
    """Along the axis before the last; the first among equals."""
    if points.excess is None:
        return points.fun.argmin(axis=0)
    xp, largest = space_of(points.fun), np.finfo(points.fun.dtype).max
    least = points.excess == points.excess.min(axis=0)
    return xp.where(least, xp.minimum(points.fun, largest), np.inf).argmin(axis=0)


def total(several: Tally) -> Tally:
    """The tallies along the axis before the last, as one."""
    xp, index = space_of(several.nfev), best_index(several.best)
    # Where all failed, a point that was evaluated must stand for them.
    index = xp.where(
        batches.pick(several.nfev, index) > 0, index, (several.nfev > 0).argmax(axis=0)
    )
    x = xp.broadcast_to(several.best.x, (len(several.best.x), *several.nfev.shape))
    best = several.best._replace(x=x), several.reported, several.violations
    nfev, n_failed = (
        count.sum(axis=0, dtype=np.int32) for count in (several.nfev, several.n_failed)
    )
    njev = 0 * nfev if several.njev is None else several.njev.sum(axis=0, dtype=np.int32)
    return Tally(*batches.pick(best, index), nfev, njev, n_failed)


def added(old: Tally, new: Tally) -> Tally:
    """The first point is kept even if it failed, so that x always matches its value."""
    takes = (new.nfev > 0) & (precedes(new.best, old.best) | (old.nfev == 0))
    njev = old.njev if new.njev is None else old.njev + new.njev
    counts = old.nfev + new.nfev, njev, old.n_failed + new.n_failed
    return Tally(*batches.choose(takes, new[:3], old[:3]), *counts)


def masked(tally: Tally, mask: Batch) -> Tally:
    xp, (x, *ranks) = space_of(mask), tally.best
    fun, excess = jax.tree.map(lambda rank: xp.where(mask, rank, np.inf), ranks)
    return Tally(Ranked(x, fun, excess), *tally[1:3], *(count * mask for count in tally[3:]))
