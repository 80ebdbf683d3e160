"""Changes of a few parameters that the others can undo, so that every solution has an exact twin.

Two rates may trade places, a sign may flip, or a frequency may have an alias. A search that ends
after a descent or two would meet such a twin only by luck.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jswarm.fitting.components import Family
from jswarm.fitting.misfit import Misfit
from jswarm.fitting.probes import Probes
from jswarm.fitting.refits import inverse_of

_MOST_MOVES = 48
_MOST_ALIASES = 16  # in a range that is taken for a frequency's
_NUMBERS_AT_ONCE = 2**20


class Symmetry(NamedTuple):
    """The map from x to sign * x[source] + offset."""

    source: np.ndarray
    sign: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, d: int, *changes: tuple[int, int, float, float]) -> "Symmetry":
        """From a target, its source, a sign and an offset for each parameter that changes."""
        move = cls(np.arange(d), np.ones(d), np.zeros(d))
        for target, *change in changes:
            for part, value in zip(move, change, strict=True):
                part[target] = value
        return move

    @property
    def moved(self) -> np.ndarray:
        return (self.source != np.arange(len(self.sign))) | (self.sign != 1) | (self.offset != 0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (self.sign * x[..., self.source] + self.offset).astype(x.dtype)


def moves_of(probes: Probes, families: list[Family]) -> list[Symmetry]:
    rooms = ((move, _room(probes, move)) for move in _candidates(probes, families))
    possible = list(itertools.islice((pair for pair in rooms if pair[1] is not None), _MOST_MOVES))
    at_once = max(_NUMBERS_AT_ONCE // (len(probes.lower) * probes.misfit.data.n), 1)
    # Broad curves can nearly stand in for anything, so the low end of the ranges is tried first.
    for shares in (0.4 * probes.shares[0] ** 3, *probes.shares):
        parts = (possible[start : start + at_once] for start in range(0, len(possible), at_once))
        possible = [
            pair
            for part in parts
            for pair in itertools.compress(part, _undone(probes, shares, part))
        ]
    return [move for move, _ in possible]


def starts_from(
    misfit: Misfit, move: Symmetry, fits: np.ndarray, x: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows whose moved points lie within their bounds, and those points.

    A descent does not get far round a circle, so each angle also starts from its other side.
    """
    ranges, d = misfit.ranges(fits), x.shape[1]
    halves = np.diag(ranges.period / 2)[(ranges.period > 0) & ~move.moved]
    for shift in (np.zeros(d), *halves):
        moved = ranges.turned((move(x) + shift).astype(x.dtype), x)
        rows = np.flatnonzero(((ranges.lower <= moved) & (moved <= ranges.upper)).all(axis=1))
        yield rows, moved[rows]


def _candidates(probes: Probes, families: list[Family]) -> Iterator[Symmetry]:
    lower, upper, period = probes.lower, probes.upper, probes.misfit.bounds.period
    d, varied = len(lower), (lower < upper) & ~probes.misfit.discrete
    plain = np.flatnonzero(varied & (period == 0)).tolist()
    signed = [i for i in plain if lower[i] < 0 < upper[i]]
    # Exchanging like parameters of components that can be swapped is that swap.
    labelled = {i for family in families for i in family.members.flat}
    pairs = list(itertools.combinations([i for i in plain if i not in labelled], 2))
    unlike = {(i, j) for i, j in pairs if (lower[i], upper[i]) != (lower[j], upper[j])}
    yield from (Symmetry.of(d, (i, i, -1, 0)) for i in signed)
    yield from (
        Symmetry.of(d, (i, j, 1, 0), (j, i, 1, 0)) for i, j in pairs if (i, j) not in unlike
    )
    for i, j in itertools.product(signed, np.flatnonzero(period).tolist()):
        yield Symmetry.of(d, (i, i, -1, 0), (j, j, 1, period[j] / 2))
    for rate, i in itertools.product(_sampling_rates(probes), plain):
        if upper[i] <= _MOST_ALIASES * rate:
            yield from (Symmetry.of(d, (i, i, -1, rate)), Symmetry.of(d, (i, i, 1, -rate)))
    yield from (Symmetry.of(d, (i, j, 1, 0), (j, i, 1, 0)) for i, j in sorted(unlike))


def _sampling_rates(probes: Probes) -> list[float]:
    """In cycles and in radians, if a predictor's values lie on an even grid."""
    for leaf in jax.tree.leaves(probes.predictors):
        if getattr(leaf, "shape", ()) == (probes.misfit.data.n,) and leaf.dtype.kind in "fiu":
            gaps = np.diff(np.unique(np.asarray(leaf, float)))
            if len(gaps) > 1 and abs((steps := gaps / gaps.min()) - steps.round()).max() < 1e-6:
                return [1 / gaps.min(), 2 * np.pi / gaps.min()]
    return []


def _room(probes: Probes, move: Symmetry) -> tuple[np.ndarray, np.ndarray] | None:
    """The box of the points that the move keeps within the bounds, if there are any."""
    ends = (np.stack([probes.lower, probes.upper]) - move.offset) * move.sign
    lower = np.maximum(probes.lower, ends.min(axis=0)[move.source])
    upper = np.minimum(probes.upper, ends.max(axis=0)[move.source])
    return (lower, upper) if (lower < upper)[move.moved].all() else None


def _undone(probes: Probes, shares: np.ndarray, possible: list) -> np.ndarray:
    """Whether the change of the curve lies in the span of the other parameters' derivatives.

    That is exact for those that scale or shift a term, in whatever way, and for a phase.
    """
    points = np.array([probes.points(shares, *room) for _, room in possible])
    moves = [move for move, _ in possible]
    before = probes.curves(points)
    after, columns = probes.expanded(np.array([m(x) for m, x in zip(moves, points, strict=True)]))
    known = np.isfinite(before) & np.isfinite(after)
    change, columns = np.where(known, before - after, 0), np.where(known[:, None], columns, 0)
    free = probes.misfit.varied(probes.fit) & ~np.array([move.moved for move in moves])
    inverse, left = inverse_of((columns.conj() @ columns.mT).real, free), change
    # The second pass removes what the normal equations lost.
    for _ in range(2):
        left = left - ((inverse @ (columns.conj() @ left[..., None]).real) * columns).sum(axis=1)
    left, change, size = (
        np.linalg.norm(a, axis=1) for a in (left, change, np.where(known, after, 0))
    )
    return known.any(axis=1) & (left <= probes.misfit.eps**0.37 * change + probes.tolerance * size)
