"""Data sets that share parameters, as one small problem in those alone.

At each value of the shared parameters, every data set's own ones descend to their best. Eliminating
them from its normal equations leaves a Schur complement, and the sum of those gives the next step.
So time and memory are linear in the number of data sets.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jswarm.fitting import intervals, refits, uncertainty
from jswarm.fitting.alternatives import Candidates
from jswarm.fitting.covariance import Joint, Solutions, weighted_columns
from jswarm.fitting.data import leading_rows
from jswarm.fitting.misfit import Misfit
from jswarm.fitting.model import prepared
from jswarm.fitting.refits import Found, Ranges, inverse_of

# A profile of one data set's own parameter refits all the others, up to so many. Beyond that the
# work would grow with their square, and each has little pull on the shared ones.
_MOST_REFITTED = 32
_OWN_STEPS = 60


class Minimum(NamedTuple):
    x: np.ndarray  # (m, d)
    fun: np.ndarray  # (m,)
    gram: np.ndarray  # (s + 1, s + 1), in the shared parameters


@dataclasses.dataclass(frozen=True)
class Together:
    misfit: Misfit
    fits: np.ndarray  # (m,), the data sets that take part
    shared: np.ndarray  # (d,)

    @property
    def counts(self) -> tuple[int, int]:
        """Of the residuals, and of the degrees of freedom."""
        residuals, varied = int(self.misfit.counts(self.fits).sum()), self.misfit.varied(self.fits)
        return residuals, residuals - int(
            varied[:, ~self.shared].sum() + varied[0, self.shared].sum()
        )

    def variance(self, fun: np.ndarray) -> float:
        dof = self.counts[1]
        return 1.0 if self.misfit.conventions.absolute else fun.sum() / dof if dof > 0 else np.inf

    def slack(self, fun: np.ndarray) -> float:
        return self.misfit.slack(self.fits, fun).sum()

    def with_own(self, x: np.ndarray, held: np.ndarray | bool, steps: int) -> Minimum:
        """From (k, m, d) starts, with the shared parameters held. The result has a row for each."""
        fits, d = np.tile(self.fits, len(x)), x.shape[2]
        held = np.broadcast_to(held | self.shared, x.shape).reshape(-1, d)
        found, ranges = (
            self.misfit.descended(fits, x.reshape(-1, d), held, steps),
            self.misfit.ranges(fits),
        )
        inside = ((ranges.lower < found.x) & (found.x < ranges.upper)) | (ranges.period > 0)
        gram = eliminated(found.gram, inside & ~held, np.append(self.shared, True))
        gram[:, -1, -1] = found.fun
        total = gram.reshape(*x.shape[:2], *gram.shape[1:]).sum(axis=1).astype(x.dtype)
        return Minimum(found.x.reshape(x.shape), found.fun.reshape(x.shape[:2]), total)

    def descended(self, x: np.ndarray, held: np.ndarray | bool = False) -> list[Minimum]:
        """The minima near (k, m, d) starts, whose first data sets give the shared values."""
        held, values = np.broadcast_to(held, x.shape), x[:, 0, self.shared]
        x, fun = x.copy(), np.full(x.shape[:2], np.inf, x.dtype)

        def measure(lanes: np.ndarray, values: np.ndarray) -> np.ndarray:
            starts = x[lanes]
            starts[..., self.shared] = values[:, None]
            found = self.with_own(starts, held[lanes], _OWN_STEPS)
            better = found.fun.sum(axis=1, dtype=float) < fun[lanes].sum(axis=1, dtype=float)
            x[lanes[better]], fun[lanes[better]] = found.x[better], found.fun[better]
            return found.gram

        ranges = Ranges(
            *(part[..., self.shared] for part in self.misfit.ranges(self.fits[[0] * len(x)]))
        )
        found = refits.descend(measure, values, ranges.holding(held[:, 0, self.shared], values))
        return list(map(Minimum, x, fun, found.gram))

    def others(self, solutions: Solutions) -> Joint:
        """For the errors of each row of the solutions, among which are the `fits`."""
        misfit, count = self.misfit, len(solutions.x)

        def information(fits: np.ndarray) -> np.ndarray:
            own, data = (
                Solutions(*(part[fits] for part in solutions)),
                leading_rows(misfit.data, fits),
            )
            model = uncertainty.linearized(misfit.curves, own, data, fits)
            rows = weighted_columns(
                misfit.conventions, misfit.scale, model, *prepared(data, own.x.dtype)
            )[0]
            rows = np.where(own.varied[..., None], rows, 0).astype(float)
            return eliminated(rows @ rows.mT, misfit.varied(fits) & ~self.shared, self.shared)

        each = misfit.in_chunks(information, self.fits)
        unit = np.sqrt(np.diagonal(each.sum(axis=0)).clip(min=np.finfo(float).tiny))
        rest = (each.sum(axis=0) - each) / unit / unit[:, None]
        columns = np.zeros((count, len(self.shared), len(unit)))
        if np.isfinite(rest).all():
            values, vectors = np.linalg.eigh(rest)
            root = unit[:, None] * vectors * np.sqrt(values.clip(min=0))[:, None]
        else:
            root = np.full_like(rest, np.nan)
        columns[self.fits[:, None], np.flatnonzero(self.shared)] = root
        fun = np.where(np.isfinite(solutions.fun), solutions.fun[self.fits].sum(), solutions.fun)
        return Joint(columns, fun, *(np.full(count, n, np.int32) for n in self.counts))

    def profiled(self, best: Minimum, level: float) -> tuple[np.ndarray, np.ndarray | None]:
        """The (2, m, d) ends of the intervals, and a start for a better fit if one was met."""
        misfit, (m, d), total = self.misfit, best.x.shape, best.fun.sum()
        varied, ranges = misfit.varied(self.fits), misfit.ranges(self.fits)
        rise = intervals.rise_for(misfit, level, total[None], np.array([self.counts[1]]))[0]
        rise, ends, start = max(rise, self.slack(best.fun)), np.stack(ranges[:2]), None
        if rise == np.inf:
            return ends, None
        anchored, bar = self._anchored(best), total - intervals.BETTER * rise - self.slack(best.fun)
        if m > _MOST_REFITTED:
            alone = Candidates(self.fits, best.x, np.full(m, total))
            ends, better = intervals.profiled(anchored, alone, np.full(m, rise), ~self.shared)
            if len(better.fits):
                start = best.x.copy()
                start[np.searchsorted(self.fits, better.fits)] = better.x
        wanted = varied & np.where(self.shared, np.arange(m)[:, None] == 0, m <= _MOST_REFITTED)
        side, row, index = np.nonzero(np.stack([wanted] * 2))
        place, lanes = row * d + index, np.arange(len(row))
        covariances, held = np.zeros((len(row), m * d)), np.arange(m * d) == place[:, None]
        inverse = inverse_of(anchored.gram(self.fits[row], best.x[row])[:, :-1, :-1], varied[row])
        covariances[lanes, place] = inverse[lanes, index, index]

        def refit(some: np.ndarray, starts: np.ndarray) -> Found:
            found = self.descended(starts.reshape(-1, m, d), held[some].reshape(-1, m, d))
            x = np.reshape([each.x for each in found], starts.shape)
            return Found(x, np.array([each.fun.sum() for each in found]), np.zeros(len(some)))

        walk = intervals.Walk(
            np.tile(best.x.ravel(), (len(row), 1)),
            np.full(len(row), total),
            np.full(len(row), rise),
            place,
            np.stack(ranges[:2])[side, row, index],
            covariances,
            (ranges.upper - ranges.lower)[row, index],
        )
        ends[side, row, index], lowest = walk.ends(refit)
        ends[:, :, self.shared] = ends[:, :1, self.shared]
        if (lowest.fun < bar).any():
            start = lowest.x[lowest.fun.argmin()].reshape(m, d)
        return ends, start

    def _anchored(self, best: Minimum) -> "_Anchored":
        own = self.misfit.varied(self.fits) & ~self.shared
        kept = np.append(self.shared, True)
        each = eliminated(self.misfit.gram(self.fits, best.x), own, kept)
        each[:, -1, -1] = best.fun
        rest = np.zeros((len(self.misfit.bounds.lower), len(kept), len(kept)))
        rest[np.ix_(self.fits, kept, kept)] = each.sum(axis=0) - each
        return _Anchored(**vars(self.misfit), rest=rest, centre=best.x[0])


@dataclasses.dataclass(frozen=True)
class _Anchored(Misfit):
    """Each data set's objective plus that of all the others, as a parabola in the shared ones."""

    rest: np.ndarray  # (fits, d + 1, d + 1), their Gram matrix
    centre: np.ndarray  # (d,), at which it was taken

    def gram(self, fits: np.ndarray, x: np.ndarray) -> np.ndarray:
        shift = np.tile(np.eye(x.shape[1] + 1), (len(x), 1, 1))
        shift[:, -1, :-1] = x - self.centre
        return (super().gram(fits, x) + shift @ self.rest[fits] @ shift.mT).astype(x.dtype)


def eliminated(gram: np.ndarray, free: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Schur complements: the `kept` part of each matrix, with its (k, d) `free` variables gone."""
    d = free.shape[1]
    across = np.where(free[..., None], gram[:, :d][:, :, kept], 0)
    return gram[:, kept][:, :, kept] - across.mT @ inverse_of(gram[:, :d, :d], free) @ across
