"""Profile-likelihood intervals. Each end is a root, and each step to it a batch of local fits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jswarm.fitting.alternatives import Candidates
from jswarm.fitting.misfit import LANES_AT_ONCE, Misfit
from jswarm.fitting.refits import Found, inverse_of

# From some profiles and their starts to local fits, in which each holds its own parameter.
Refit = Callable[[np.ndarray, np.ndarray], Found]

_MOST_STEPS = 80
_ACCURACY = 3e-4  # of an end's distance from the solution, before a last interpolation
_GROWTH = 3  # the most by which that distance grows in a step
# A profile's point is a better fit if it is lower by this share of the rise that ends an interval.
BETTER = 1e-3
# The first step's share of the range: at most, and for a parameter that has no effect.
_LONGEST_FIRST, _BLIND_FIRST = 0.1, 1e-3


def rise_for(misfit: Misfit, level: float, fun: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """That ends an interval: by the normal law if sigma is known, and else by Student's."""
    from scipy import special

    tail = (1 - level) / 2
    if misfit.conventions.absolute:
        return np.full(len(fun), special.ndtri(tail) ** 2)
    return np.where(dof > 0, special.stdtrit(np.maximum(dof, 1), tail) ** 2 * fun / dof, np.inf)


def profiled(
    misfit: Misfit, best: Candidates, rise: np.ndarray, wanted: np.ndarray | bool = True
) -> tuple[np.ndarray, Candidates]:
    """The (2, k, d) ends, and the lowest point of each fit whose profiles found a better one."""
    size = max(LANES_AT_ONCE // (2 * best.x.shape[1]), 1)
    parts = (slice(start, start + size) for start in range(0, len(rise), size))
    ends, better = zip(
        *(_of_some(misfit, Candidates(*(a[p] for a in best)), rise[p], wanted) for p in parts),
        strict=True,
    )
    return np.concatenate(ends, axis=1), Candidates(*map(np.concatenate, zip(*better, strict=True)))


def _of_some(
    misfit: Misfit, best: Candidates, rise: np.ndarray, wanted: np.ndarray | bool
) -> tuple[np.ndarray, Candidates]:
    fits, x, fun = best
    varied, ranges, slack = misfit.varied(fits), misfit.ranges(fits), misfit.slack(fits, fun)
    rise = np.maximum(rise, slack)
    inverse = inverse_of(misfit.gram(fits, x)[:, :-1, :-1], varied)
    side, row, index = np.nonzero(np.stack([varied & wanted & (rise < np.inf)[:, None]] * 2))
    ends, eye = np.stack(ranges[:2]), np.eye(x.shape[1], dtype=bool)

    def refit(lanes: np.ndarray, starts: np.ndarray) -> Found:
        return misfit.descended(fits[row[lanes]], starts, eye[index[lanes]])

    width = (ranges.upper - ranges.lower)[row, index]
    walk = Walk(
        x[row], fun[row], rise[row], index, ends[side, row, index], inverse[row, index], width
    )
    ends[side, row, index], lowest = walk.ends(refit)
    some = np.flatnonzero(lowest.fun < (fun - np.maximum(BETTER * rise, slack))[row])
    some = some[np.argsort(lowest.fun[some], kind="stable")]
    some = some[np.unique(row[some], return_index=True)[1]]
    return ends, Candidates(fits[row[some]], lowest.x[some], lowest.fun[some])


class Walk(NamedTuple):
    """Profiles, each of one parameter from a solution towards one of its bounds."""

    x: np.ndarray  # (k, d)
    fun: np.ndarray
    rise: np.ndarray  # at which it ends
    parameter: np.ndarray
    bound: np.ndarray
    covariances: np.ndarray  # (k, d), of all parameters with that one, for a variance of 1
    width: np.ndarray  # of its range

    def ends(self, refit: Refit) -> tuple[np.ndarray, Candidates]:
        """Where each has risen enough, or else its bound; and the lowest point of each.

        The root of the rise is nearly linear in the distance, so secants find it in a few steps.
        """
        lanes = np.arange(len(self.x))
        origin, own = self.x[lanes, self.parameter], self.covariances[lanes, self.parameter]
        room, direction = abs(self.bound - origin).astype(float), np.sign(self.bound - origin)
        span = np.where(self.width < np.inf, self.width, np.maximum(abs(origin), 1))
        trial = np.where(own > 0, np.sqrt(own * self.rise), _BLIND_FIRST * span)
        resolution = 4 * np.spacing(abs(origin))
        trial = np.minimum(np.maximum(np.minimum(trial, _LONGEST_FIRST * span), resolution), room)
        slope = np.where(own[:, None] > 0, self.covariances / own[:, None], 0) * direction[:, None]
        # The distances that are known to lie inside and outside, and their roots of the rise.
        (inner, low), (outer, high) = np.zeros((2, len(lanes))), np.full((2, len(lanes)), np.inf)
        path, ends = self.x.copy(), self.bound.copy()
        lowest = Candidates(lanes, self.x.copy(), self.fun.copy())
        lanes = lanes[room > 0]
        for step in range(_MOST_STEPS):
            if not len(lanes):
                break
            at, column = trial[lanes], self.parameter[lanes]
            place = np.where(
                at < room[lanes], origin[lanes] + direction[lanes] * at, self.bound[lanes]
            )
            ahead = slope[lanes] * (at - inner[lanes])[:, None]
            found = _from_either(
                refit, lanes, path[lanes], ahead, column, place, self.fun + 2 * self.rise
            )
            lower = found.fun < lowest.fun[lanes]
            lowest.x[lanes[lower]], lowest.fun[lanes[lower]] = found.x[lower], found.fun[lower]
            root = np.sqrt(np.maximum(found.fun - self.fun[lanes], 0) / self.rise[lanes])
            inside = root < 1
            near, far = lanes[inside], lanes[~inside]
            slope[near] = (found.x[inside] - path[near]) / (at[inside] - inner[near])[:, None]
            inner[near], low[near], path[near] = at[inside], root[inside], found.x[inside]
            outer[far], high[far] = at[~inside], root[~inside]

            gap, closed = (outer - inner)[lanes], outer[lanes] < np.inf
            share = (1 - low[lanes]) / (high[lanes] - low[lanes])
            guess = np.where(closed, inner[lanes] + share * gap, at / np.maximum(root, 1 / _GROWTH))
            met = (abs(root - 1) <= _ACCURACY) | (gap <= 1e-6 * at + resolution[lanes])
            done = lanes[met]
            ends[done] = origin[done] + direction[done] * np.minimum(guess[met], room[done])
            # Secants creep along a profile that bends sharply, so later ones alternate with halves.
            halves = closed & ((share == 0) | (step > 3 and step % 2 == 0))
            guess = np.where(closed, guess, np.maximum(guess, at * (1 + 0.05 * max(step - 2, 0))))
            trial[lanes] = np.minimum(np.where(halves, inner[lanes] + gap / 2, guess), room[lanes])
            lanes = lanes[~met & (inner[lanes] < room[lanes])]
        lanes = lanes[outer[lanes] < np.inf]
        ends[lanes] = origin[lanes] + direction[lanes] * outer[lanes]
        return ends, lowest


def _from_either(
    refit: Refit,
    lanes: np.ndarray,
    last: np.ndarray,
    ahead: np.ndarray,
    column: np.ndarray,
    place: np.ndarray,
    doubtful: np.ndarray,
) -> Found:
    """The fits from where the path points, or from its last point if that start led astray."""
    starts = np.stack([last + np.nan_to_num(ahead), last]).astype(last.dtype)
    starts[:, range(len(lanes)), column] = place
    found = refit(lanes, starts[0])
    some = np.flatnonzero(~(found.fun < doubtful[lanes]))
    if not len(some):
        return found
    again = refit(lanes[some], starts[1, some])
    better = again.fun < found.fun[some]
    for part, other in zip(found, again, strict=True):
        part[some[better]] = other[better]
    return found
