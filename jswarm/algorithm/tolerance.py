"""Default constraint tolerances that are small beside each constraint's own scale."""

import numpy as np

from jswarm.core.constraints import Limits
from jswarm.runtime.batches import Batch, space_of

_SAMPLE = 64


def scaled(limits: Limits, constraints: Batch, mask: Batch) -> Batch:
    """The (m,) tolerances, given the (n, m) values of a run's first batch.

    A constraint's scale is its smallest limit other than 0, or else the typical size of its values.
    The default shrinks in step with a scale below 1, by powers of ten. Several problems may lie
    along a further axis.
    """
    xp = space_of(constraints)
    sizes = xp.abs(constraints[:_SAMPLE])
    usable = mask[:_SAMPLE, None] & (sizes > 0) & (sizes < np.inf)
    logarithms = xp.log(xp.where(usable, sizes, 1))
    typical = xp.exp(logarithms.sum(axis=0) / xp.maximum(usable.sum(axis=0), 1).astype(sizes.dtype))
    ends = xp.abs(xp.stack([limits.lower, limits.upper]))
    limit = xp.where(ends > 0, ends, np.inf).min(axis=0)
    scale = xp.where(limit < np.inf, limit, typical)
    tol = limits.tol * 10 ** xp.minimum(xp.ceil(xp.log10(scale) - 1e-3), 0)
    # A tiny limit beside large values cannot be met more closely than they are rounded.
    eps, band = np.finfo(tol.dtype).eps, limits.upper - limits.lower
    rounding = xp.where(band > 0, xp.minimum(eps * typical, 0.02 * scale), 16 * eps * typical)
    tol = xp.where(band > 0, xp.minimum(tol, 0.01 * band), tol)
    return xp.where(limits.has_tol, limits.tol, xp.minimum(xp.maximum(tol, rounding), limits.tol))
