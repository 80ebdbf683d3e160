"""Second solutions: which of a fit's minima is returned, and whether another is about as good."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jswarm.core.layout import Layout
from jswarm.fitting import components, twins
from jswarm.fitting.components import Family
from jswarm.fitting.misfit import Misfit
from jswarm.fitting.probes import Probes
from jswarm.fitting.refits import Found, Ranges, inverse_of
from jswarm.fitting.twins import Symmetry

# Another minimum is about as good within so many variances, which is three standard errors' worth.
MARGIN = 9.0
# It is another solution if a parameter differs by so many of its errors: beyond that margin.
_APART = 4.0
_KEPT = 5  # of a fit's table of minima
_TWIN_STEPS, _POLISHING_STEPS = 40, 10
_ROUNDS = 6  # of twins of twins


class Candidates(NamedTuple):
    """Minima of some fits, each of which may have several."""

    fits: np.ndarray
    x: np.ndarray
    fun: np.ndarray


class Witness:
    """Keeps the best few minima of the fits that have met several, from any thread."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.seen: list[Candidates] = []

    def __call__(self, fits: np.ndarray, info: dict[str, Any]) -> None:
        if not isinstance(minima := info.get("minima"), dict):
            return
        fun = np.asarray(minima["fun"]).reshape(len(fits), -1)
        met = np.isfinite(fun[:, :_KEPT])
        rows, places = np.nonzero(met & met[:, 1:].any(axis=1, keepdims=True))
        if len(rows):
            x = self._layout.flatten("x", minima["x"], minima["fun"].shape).reshape(*fun.shape, -1)
            self.seen.append(Candidates(fits[rows], x[rows, places], fun[rows, places]))


@dataclasses.dataclass(frozen=True)
class Symmetries:
    """What is known of the model's equal solutions, and how to choose among them.

    Attributes:
        rank: Each parameter's place as the user wrote them.
        x0: (fits, d), if it was given.
        shared: The parameters that have one value for all fits.
    """

    misfit: Misfit
    rank: np.ndarray
    x0: np.ndarray | None
    shared: np.ndarray
    families: list[Family] = dataclasses.field(default_factory=list)
    moves: list[Symmetry] = dataclasses.field(default_factory=list)

    def probed(self, solved: np.ndarray, angles_only: bool = False) -> "Symmetries":
        probes = Probes(self.misfit, solved)
        bounds = self.misfit.bounds._replace(period=probes.periods())
        probes.misfit = misfit = dataclasses.replace(self.misfit, bounds=bounds)
        if angles_only:
            return dataclasses.replace(self, misfit=misfit)
        families = components.families_of(probes, self.rank, self.shared)
        moves = twins.moves_of(probes, families)
        return dataclasses.replace(self, misfit=misfit, families=families, moves=moves)

    def relabelled(self, found: Candidates) -> Candidates:
        x0 = None if self.x0 is None else self.x0[found.fits]
        new = components.relabelled(self.misfit, self.families, *found, x0, self.shared)
        return Candidates(found.fits, *new)

    def differences(
        self, fits: np.ndarray, x: np.ndarray, stderr: np.ndarray, other: np.ndarray
    ) -> np.ndarray:
        """The parameters in which `other` lies well outside the errors, but for turns and swaps."""
        ranges = self.misfit.ranges(fits)
        width = ranges.upper - ranges.lower
        span = np.where(width < np.inf, width, np.maximum(abs(x), 1))
        least = self.misfit.eps**0.3 * np.clip(abs(x), 1e-3 * span * ~ranges.logarithms, span)
        reach = np.fmax(_APART * stderr, least)
        # A range such as (-3.14, 3.14) is meant for a turn too.
        turn = np.where(
            ranges.period > 0, ranges.period, 2 * np.pi * (abs(width - 2 * np.pi) < 0.1)
        )
        near = _gaps(other[:, :, None] - x[:, None], turn[:, None]) <= reach[:, None]
        outside = ~np.diagonal(near, axis1=1, axis2=2)
        unexplained = outside & ~(near & near.mT).any(axis=2)
        return outside & unexplained.any(axis=1, keepdims=True)

    def prefers(
        self, fits: np.ndarray, x: np.ndarray, other: np.ndarray, differs: np.ndarray
    ) -> np.ndarray:
        """Whether `other` is returned in place of `x`, with which it ties."""
        ranges = self.misfit.ranges(fits)
        if self.x0 is not None:
            return _distance(ranges, other, self.x0[fits]) < _distance(ranges, x, self.x0[fits])
        # What a move changes tells the branches apart. The others may only follow.
        moved = np.any([np.zeros_like(self.shared), *(move.moved for move in self.moves)], axis=0)
        order = np.lexsort([self.rank, ~moved, ranges.period > 0])
        first = order[differs[:, order].argmax(axis=1)]
        old, new = (rows[np.arange(len(fits)), first] for rows in (x, other))
        traded = [i for move in self.moves for i, j in enumerate(move.source) if i != j]
        smaller = np.where((old < 0) != (new < 0), old < 0, abs(new) < abs(old))
        return np.where(np.isin(first, traded), new > old, smaller)


def _gaps(difference: np.ndarray, turn: np.ndarray) -> np.ndarray:
    return abs(np.where(turn > 0, (difference + turn / 2) % turn - turn / 2, difference))


def _distance(ranges: Ranges, x: np.ndarray, x0: np.ndarray) -> np.ndarray:
    box = ranges.box()
    start = box.inward(x0.T)
    return ((_gaps(box.inward(x.T) - start, box.period) / box.span(start)) ** 2).sum(axis=0)


def resolved(
    symmetries: Symmetries, best: Candidates, met: list[Candidates]
) -> tuple[Candidates, Candidates]:
    """The solutions of these fits, whose indices ascend, and any alternatives to them."""
    contest = _Contest(symmetries, best)
    for rows, x in contest.worth_a_look(met):
        contest.follow(rows, x)
    rows = np.arange(len(best.fits))
    for _ in range(_ROUNDS):
        before = contest.best.x[rows]
        for move in symmetries.moves:
            for some, x in twins.starts_from(symmetries.misfit, move, best.fits[rows], before):
                contest.follow(rows[some], x, move.moved)
        rows = rows[(contest.best.x[rows] != before).any(axis=1)]
        if not len(rows):
            break
    return contest.best, contest.alternatives()


class _Contest:
    """The best minimum of each fit so far, and those that lost to it. `rows` index the fits."""

    def __init__(self, symmetries: Symmetries, best: Candidates) -> None:
        self._symmetries, self._misfit = symmetries, symmetries.misfit
        self.best = Candidates(best.fits, best.x.copy(), best.fun.copy())
        self._stderr = np.full(best.x.shape, np.nan)
        self._losers: list[Candidates] = []

    def follow(self, rows: np.ndarray, x: np.ndarray, held: np.ndarray | None = None) -> None:
        """Enter the minima near these points. Any `held` parameters wait for the others first."""
        fits = self.best.fits[rows]
        if held is not None and len(rows):
            found = self._misfit.descended(fits, x, held, steps=_TWIN_STEPS)
            close = found.fun <= self._limit(rows)
            rows, fits, x = rows[close], fits[close], found.x[close]
        if len(rows):
            self._enter(rows, self._misfit.descended(fits, x, steps=_POLISHING_STEPS))

    def worth_a_look(self, met: list[Candidates]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The minima that are low enough and elsewhere, at most one of each fit at a time."""
        if not met:
            return
        fits, x, fun = map(np.concatenate, zip(*met, strict=True))
        rows = np.searchsorted(self.best.fits, fits).clip(max=len(self.best.fits) - 1)
        some = np.flatnonzero(self.best.fits[rows] == fits)
        some = some[fun[some] <= self._limit(rows[some])]
        rows, x = (
            rows[some],
            self._symmetries.relabelled(Candidates(fits[some], x[some], fun[some])).x,
        )
        left = np.flatnonzero(self._differences(rows, x).any(axis=1))
        while len(left):
            firsts = np.unique(rows[left], return_index=True)[1]
            yield rows[left[firsts]], x[left[firsts]]
            left = np.delete(left, firsts)

    def alternatives(self) -> Candidates:
        if not self._losers:
            return Candidates(*(part[:0] for part in self.best))
        rows, x, fun = map(np.concatenate, zip(*self._losers, strict=True))
        some = np.flatnonzero((fun <= self._limit(rows)) & self._differences(rows, x).any(axis=1))
        some = some[np.argsort(fun[some], kind="stable")]
        some = some[np.unique(rows[some], return_index=True)[1]]
        return Candidates(self.best.fits[rows[some]], x[some], fun[some])

    def _enter(self, rows: np.ndarray, found: Found) -> None:
        fits, old, value = (part[rows] for part in self.best)
        _, x, fun = self._symmetries.relabelled(Candidates(fits, found.x, found.fun))
        slack, differs = self._misfit.slack(fits, value), self._differences(rows, x)
        ties = (fun <= value + slack) & differs.any(axis=1)
        wins = (fun < value - slack) | (ties & self._symmetries.prefers(fits, old, x, differs))
        self._losers.append(
            Candidates(rows, np.where(wins[:, None], old, x), np.where(wins, value, fun))
        )
        won = rows[wins]
        self.best.x[won], self.best.fun[won], self._stderr[won] = x[wins], fun[wins], np.nan

    def _limit(self, rows: np.ndarray) -> np.ndarray:
        fits, fun = self.best.fits[rows], self.best.fun[rows]
        return fun + MARGIN * self._misfit.variance(fits, fun) + self._misfit.slack(fits, fun)

    def _differences(self, rows: np.ndarray, other: np.ndarray) -> np.ndarray:
        lacking = np.unique(rows[np.isnan(self._stderr[rows, 0])])
        if len(lacking):
            fits, x, fun = (part[lacking] for part in self.best)
            gram, variance = self._misfit.gram(fits, x), self._misfit.variance(fits, fun)
            self._stderr[lacking] = rough_errors(gram, self._misfit.varied(fits), variance)
        fits, x = self.best.fits[rows], self.best.x[rows]
        return self._symmetries.differences(fits, x, self._stderr[rows], other)


def rough_errors(gram: np.ndarray, varied: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Standard errors that are infinite for a parameter without effect, and never NaN."""
    squares = np.diagonal(inverse_of(gram[:, :-1, :-1], varied), axis1=1, axis2=2)
    return np.where(squares > 0, np.sqrt(squares * variance[:, None]), np.where(varied, np.inf, 0))
