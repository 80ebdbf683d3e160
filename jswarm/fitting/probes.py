"""Questions to the model alone, at fixed points of the box, so that no fit's data decide them."""

import numpy as np

from jswarm.fitting.data import rows_of
from jswarm.fitting.misfit import Misfit

_REACH = 10  # of a range that lacks a bound, in units of its other end
_TURNS = (2 * np.pi, 360.0, np.pi, 180.0, 1.0)
_MOST_TURNS = 8  # in a finite range that is taken for an angle's
_LOOKED_AT = 256  # fits, of which the one with most to show is probed


class Probes:
    """The model with one fit's predictors and bounds.

    Attributes:
        shares: (2, d), two unremarkable places in each range, away from its ends.
    """

    def __init__(self, misfit: Misfit, solved: np.ndarray) -> None:
        some = solved[:_LOOKED_AT]
        lower, upper = misfit.ranges(some)[:2]
        alike = (lower[:, None] == lower[..., None]) & (upper[:, None] == upper[..., None])
        self.fit = some[np.lexsort([-misfit.counts(some), -alike.sum(axis=(1, 2))])[0]]
        self.misfit, self.tolerance = misfit, misfit.eps**0.6
        self.lower, self.upper = (side[self.fit].astype(float) for side in misfit.bounds[:2])
        self.shares = np.random.RandomState(0).uniform(0.2, 0.8, (len(self.lower), 2)).T

    @property
    def predictors(self) -> object:
        return rows_of(self.misfit.data.x, self.fit)

    def points(self, shares: np.ndarray, *box: np.ndarray) -> np.ndarray:
        """Those at these shares of the bounds, or of a box within them."""
        lower, upper = box or (self.lower, self.upper)
        anchor = np.where(lower > -np.inf, lower, np.where(upper < np.inf, upper, 0))
        reach = _REACH * np.maximum(abs(anchor), 1)
        low, high = (np.where(np.isinf(s), anchor + np.sign(s) * reach, s) for s in (lower, upper))
        even = self.misfit.bounds.logarithms & (low > 0)
        x = np.where(even, low * (high / low) ** shares, low + (high - low) * shares)
        whole = np.clip(np.round(x), np.ceil(low), np.floor(high))
        return np.where(self.misfit.discrete, whole, x)

    def curves(self, points: np.ndarray) -> np.ndarray:
        """At points with any leading axes."""
        found = self.expanded(points.reshape(-1, points.shape[-1]), slopes=False)[0]
        return found.reshape(*points.shape[:-1], self.misfit.data.n)

    def expanded(self, points: np.ndarray, slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        misfit, fits = self.misfit, np.full(len(points), self.fit)
        x = np.clip(points, self.lower, self.upper).astype(misfit.bounds.lower.dtype)
        failed = np.full((len(x), misfit.data.n), np.nan)
        try:
            if slopes and len(x):
                return misfit.expanded(fits, x)
            return misfit.in_chunks(misfit.curves.values, fits, x) if len(x) else failed, failed
        except Exception:
            # The search did not need these points, so a model that raises there keeps its fits.
            return failed, np.zeros((*x.shape, misfit.data.n))

    def same(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whether curves agree to rounding, wherever both have a value. They must have some."""
        known = np.isfinite(first) & np.isfinite(second)
        gap, size = (np.where(known, abs(a), 0).max(axis=-1) for a in (first - second, first))
        return known.any(axis=-1) & (gap <= self.tolerance * size)

    def periods(self) -> np.ndarray:
        """The turn of each parameter that is an angle with room for one, or else 0."""
        width, period = self.upper - self.lower, np.zeros(len(self.lower))
        plain = ~self.misfit.bounds.logarithms & ~self.misfit.discrete
        room = width[:, None] / _TURNS
        fitting = (room > 1 - 1e-6) & ((room <= _MOST_TURNS) | (room == np.inf))
        index, turn = np.nonzero(plain[:, None] & fitting)
        shifts = np.eye(len(width))[index] * np.array(_TURNS)[turn, None]
        for shares in self.shares:
            x = self.points(shares, self.lower, np.maximum(self.upper - shifts, self.lower))
            before, after = self.curves(np.stack([x, x + shifts]))
            kept = self.same(before, after)
            # A parameter that has no effect here is no angle.
            kept[kept] = ~self.same(before[kept], self.curves((x + 0.37 * shifts)[kept]))
            shifts = shifts[kept]
        for shift in sorted(shifts, key=np.sum, reverse=True):
            period = np.where(shift > 0, shift, period)
        return period
