"""Local fits that follow a search: the swarm's Levenberg-Marquardt steps, for any Gram matrices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jswarm.evaluation.objective import Slopes
from jswarm.local.lock_step.interface import Goal
from jswarm.local.lock_step.marquardt import Marquardt
from jswarm.methods.auto.descents.box import LaneBox, Logarithms
from jswarm.runtime import batches

# From k lanes and their (k, d) points to the (k, d + 1, d + 1) Gram matrices of the derivatives and
# the residuals there.
ResidualFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]

MOST_STEPS = 200


class Ranges(NamedTuple):
    lower: np.ndarray  # (k, d)
    upper: np.ndarray
    logarithms: np.ndarray  # (d,)
    period: np.ndarray  # (d,), of an angle whose range holds a whole turn, or else 0

    def holding(self, held: np.ndarray, x: np.ndarray) -> "Ranges":
        return self._replace(
            lower=np.where(held, x, self.lower), upper=np.where(held, x, self.upper)
        )

    def box(self) -> LaneBox:
        mask, low, high = self.logarithms[:, None] & (self.lower.T > 0), self.lower.T, self.upper.T
        lower, upper = (np.where(mask, np.log(side), side) for side in (low, high))
        period = np.where(low < high, self.period[:, None], 0).astype(low.dtype)
        return LaneBox(lower, upper, period, Logarithms(mask, low, high))

    def turned(self, x: np.ndarray, near: np.ndarray) -> np.ndarray:
        """The points with each angle in the turn within its bounds that is nearest to `near`."""
        angle = (self.period > 0) & (self.lower < self.upper)
        turn = np.where(angle, self.period, 1)
        least, most = np.ceil((self.lower - x) / turn), np.floor((self.upper - x) / turn)
        turns = np.clip(np.round((near - x) / turn), least, most)
        moved = np.clip(x + turns * turn, self.lower, self.upper)
        return np.where(angle & (turns != 0), moved, x).astype(x.dtype)


class Found(NamedTuple):
    x: np.ndarray  # (k, d)
    fun: np.ndarray  # +inf if no point had a value
    gram: np.ndarray


@np.errstate(all="ignore")
def descend(
    measure: ResidualFunction, x: np.ndarray, ranges: Ranges, steps: int = MOST_STEPS
) -> Found:
    """The best point of a descent from each row of `x`."""
    (count, d), stepper, box = x.shape, Marquardt(), ranges.box()
    x = np.clip(x, ranges.lower, ranges.upper).astype(x.dtype)
    trial, wraps, nothing = box.inward(x.T), box.period > 0, np.zeros(count, x.dtype)
    goal = Goal(
        lower=np.where(wraps, -np.inf, box.lower),
        upper=np.where(wraps, np.inf, box.upper),
        span=box.span(trial),
        rival=nothing + np.inf,
        floor=nothing,
        linear=None,
        limits=None,
    )
    best = Found(x.copy(), nothing + np.inf, np.zeros((count, d + 1, d + 1), x.dtype))
    lanes, state = np.arange(count), stepper.init(trial, goal.span, goal)
    for _ in range(steps if count else 0):
        gram = measure(lanes, x)
        fun = np.where(np.isfinite(gram).all(axis=(1, 2)), gram[:, -1, -1], np.inf)
        better = fun < best.fun[lanes]
        for kept, part in zip(best, (x, fun, gram), strict=True):
            kept[lanes[better]] = part[better]
        stretch = np.ones((d + 1, len(lanes)), x.dtype)
        stretch[:d] = np.where(ranges.logarithms[:, None] & (x.T > 0), x.T, 1)
        found = Slopes(fun, x.T[:0], gram=gram.transpose(1, 2, 0) * stretch * stretch[:, None])
        state, verdict = stepper.update(state, goal, trial, found)
        going = np.flatnonzero(~verdict.done & np.isfinite(verdict.trial).all(axis=0))
        if not len(going):
            break
        trial = verdict.trial.astype(x.dtype)
        if len(going) < len(lanes):
            lanes, state, goal, box, trial = batches.take((lanes, state, goal, box, trial), going)
        x = np.ascontiguousarray(box.outward(box.wrapped(trial)).T)
    return best


def inverse_of(normal: np.ndarray, varied: np.ndarray) -> np.ndarray:
    """Of (k, d, d) matrices J'J, in these parameters. It is huge where J determines nothing."""
    squares = np.diagonal(normal, axis1=1, axis2=2).astype(float)
    unit = np.where(varied & (squares > 1e-300) & (squares < np.inf), squares**-0.5, 0)
    scaled = np.nan_to_num(normal * unit[:, :, None] * unit[:, None])
    d = scaled.shape[1]
    scaled[:, range(d), range(d)] = 1 + 16 * d * float(np.finfo(normal.dtype).eps)
    return np.linalg.inv(scaled) * unit[:, :, None] * unit[:, None]
