"""Each problem's box: its units, its scales, and where in it to draw points."""

from typing import NamedTuple

import numpy as np

from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.runtime.batches import Batch, may_hold, space_of

# A range that leaves out zero spans decades if its ends differ by this factor.
_DECADES = 100
_SIZE = 10  # times a variable's magnitude


class Logarithms(NamedTuple):
    """The variables that are searched as their logarithms, and all bounds in the user's units."""

    mask: Batch
    low: Batch
    high: Batch


class LaneBox(NamedTuple):
    """Each array is (d, lanes), or (d,) for one problem."""

    lower: Batch
    upper: Batch
    period: Batch  # of a variable that wraps through its bounds, or else 0
    logarithms: Logarithms | None
    few_valued: Batch = None  # the integers whose ranges span no decades, if there are integers

    @classmethod
    def of(cls, spec: ProblemSpec, problem: ProblemData) -> "LaneBox":
        """That of one problem, in which no variable wraps."""
        lower, upper = problem.lower, problem.upper
        logarithms = None
        if problem.user_box is not None:
            logarithms = Logarithms(spec.log_mask, *problem.user_box)
        few_valued = spec.integer_mask & (upper - lower < _DECADES) if spec.integers else None
        return cls(lower, upper, space_of(lower).zeros_like(lower), logarithms, few_valued)

    @property
    def user_bounds(self) -> tuple[Batch, Batch]:
        return (self.lower, self.upper) if self.logarithms is None else self.logarithms[1:]

    def span(self, x: Batch) -> Batch:
        """A positive, finite scale for each variable: its range, or else its size at `x`."""
        xp, width = space_of(x), self.upper - self.lower
        return xp.where((width > 0) & (width < np.inf), width, xp.maximum(abs(x), 1))

    def size(self, x: Batch) -> Batch:
        """The same, but no more than a few times a variable's magnitude, if it has one."""
        xp, span = space_of(x), self.span(x)
        least = np.finfo(x.dtype).eps ** (0.8 if x.dtype == np.float64 else 1.25)
        has_magnitude = self.plain & (abs(x) > least * span)
        return xp.where(has_magnitude, xp.minimum(_SIZE * abs(x), span), span)

    def is_too_wide(self, x: Batch) -> Batch:
        """Whether one variable is within a thousandth of its range of zero, or most a fiftieth."""
        share = self.size(x) / (_SIZE * self.span(x))
        return (share < 1e-3).any(axis=0) | (2 * (share < 2e-2).sum(axis=0) > len(x))

    def is_on_bound(self, x: Batch) -> Batch:
        free = (self.lower < self.upper) & (self.period == 0)
        return (free & ((x <= self.lower) | (x >= self.upper))).any(axis=0)

    def confined(self, x: Batch) -> Batch:
        """The nearest finite points in the box. `x` may have an axis for each lane's points."""
        xp, huge = space_of(x), np.finfo(x.dtype).max
        lower, upper = (_for(x, side) for side in (self.lower, self.upper))
        return xp.fmin(xp.fmax(x, xp.maximum(lower, -huge)), xp.minimum(upper, huge))

    def wrapped(self, x: Batch) -> Batch:
        """The points in the box, where those past a bound that wraps have come in at the other."""
        xp, outside = space_of(x), (x < self.lower) | (x > self.upper)
        if not may_hold(outside):
            return x
        inside = self.lower + (x - self.lower) % self.period
        return self.confined(xp.where(outside & (self.period > 0), inside, x))

    def outward(self, x: Batch) -> Batch:
        """Points in the user's units. Rounding takes none out of the user's box."""
        if self.logarithms is None:
            return x
        xp = space_of(x)
        mask, low, high, lower, upper = (
            _for(x, part) for part in (*self.logarithms, self.lower, self.upper)
        )
        values = xp.minimum(xp.maximum(xp.exp(xp.where(mask, x, 0)), low), high)
        return xp.where(mask, xp.where(x <= lower, low, xp.where(x >= upper, high, values)), x)

    def inward(self, x: Batch) -> Batch:
        if self.logarithms is None:
            return x
        xp, mask = space_of(x), _for(x, self.logarithms.mask)
        return xp.where(mask, self.confined(xp.log(xp.where(mask, x, 1))), x)

    def region(self, anchor: Batch, radius: Batch) -> tuple[Batch, Batch]:
        """Finite bounds. A variable that lacks one gets `radius` times its size at `anchor`."""
        xp, huge = space_of(anchor), np.finfo(anchor.dtype).max / 8
        anchor = self.confined(xp.clip(xp.where(xp.isnan(anchor), 0, anchor), -huge, huge))
        reach = xp.minimum(radius * xp.maximum(abs(anchor), 1), huge)
        reach = xp.where(self.upper - self.lower < np.inf, np.inf, reach)
        return xp.maximum(self.lower, anchor - reach), xp.minimum(self.upper, anchor + reach)

    def towards_zero(self, lower: Batch, upper: Batch, points: Batch, decades: Batch) -> Batch:
        """Uniform (d, n, lanes) points, with magnitudes made log-uniform over so many decades."""
        xp, lower, upper = space_of(points), _for(points, lower), _for(points, upper)
        nearest = xp.maximum(xp.maximum(lower, -upper), 0)
        farthest = xp.where(points > 0, upper, -lower)
        share = (abs(points) - nearest) / (farthest - nearest)
        depth = xp.maximum(-np.log(10).item() * decades, xp.log(nearest / farthest))
        magnitude = farthest * xp.exp(depth * (1 - share))
        moves = (upper - lower > _DECADES * nearest) & (decades > 0) & (farthest > nearest)
        return xp.where(moves & _for(points, self.plain), xp.sign(points) * magnitude, points)

    @property
    def plain(self) -> Batch:
        """The variables whose magnitude means something: no angle, logarithm or small integer."""
        plain = self.period == 0
        plain = plain if self.few_valued is None else plain & ~self.few_valued
        return plain if self.logarithms is None else plain & ~self.logarithms.mask


def _for(points: Batch, array: Batch) -> Batch:
    return array[:, None] if points.ndim > array.ndim else array
