"""The objectives of a call's fits at any parameters, in NumPy, from the curves that the errors use.

So what follows a search compiles nothing of its own. `fits` are indices, and may repeat.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jswarm.core import least_squares
from jswarm.core.least_squares import LeastSquares, real_parts
from jswarm.fitting import refits
from jswarm.fitting.covariance import Conventions, Solutions
from jswarm.fitting.curves import HostCurves, TracedCurves
from jswarm.fitting.data import Observations, leading_rows
from jswarm.fitting.model import positive, prepared, root_deviance_slope, weighted
from jswarm.fitting.refits import Found, Ranges

_NUMBERS_IN_CHUNK = 2**17
LANES_AT_ONCE = 2**13


@dataclasses.dataclass(frozen=True)
class Misfit:
    curves: HostCurves | TracedCurves
    data: Observations
    conventions: Conventions
    scale: float
    bounds: Ranges  # with a row for each fit
    discrete: np.ndarray  # (d,)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.bounds.lower.dtype).eps)

    def ranges(self, fits: np.ndarray) -> Ranges:
        return self.bounds._replace(lower=self.bounds.lower[fits], upper=self.bounds.upper[fits])

    def varied(self, fits: np.ndarray) -> np.ndarray:
        return (self.bounds.lower[fits] < self.bounds.upper[fits]) & ~self.discrete

    def solutions(self, x: np.ndarray, fun: np.ndarray) -> Solutions:
        return Solutions(x, fun, *self.bounds[:2], np.broadcast_to(self.discrete, x.shape))

    def values(self, fits: np.ndarray, x: np.ndarray) -> np.ndarray:
        def of_chunk(fits: np.ndarray, x: np.ndarray) -> np.ndarray:
            curve = np.asarray(self.curves.values(fits, x))
            return (self._rows(fits, curve, curve[:, None][:, :0])[:, 0] ** 2).sum(axis=1)

        return self.in_chunks(of_chunk, fits, x)

    def gram(self, fits: np.ndarray, x: np.ndarray) -> np.ndarray:
        def of_chunk(fits: np.ndarray, x: np.ndarray) -> np.ndarray:
            rows = self._rows(fits, *self.expanded(fits, x))
            return rows @ rows.mT

        return self.in_chunks(of_chunk, fits, x)

    def descended(
        self,
        fits: np.ndarray,
        x: np.ndarray,
        held: np.ndarray | bool = False,
        steps: int = refits.MOST_STEPS,
    ) -> Found:
        """Local fits from `x`, which leave the `held` parameters as they are there."""
        held, found = np.broadcast_to(held | self.discrete, x.shape), []
        for start in range(0, max(len(fits), 1), LANES_AT_ONCE):
            part = slice(start, start + LANES_AT_ONCE)
            ranges = self.ranges(fits[part]).holding(held[part], x[part])
            measure = lambda lanes, x, own=fits[part]: self.gram(own[lanes], x)  # noqa: E731
            found.append(refits.descend(measure, x[part], ranges, steps))
        return Found(*map(np.concatenate, zip(*found, strict=True)))

    def expanded(self, fits: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curves and their derivatives, with forward differences for those that are lacking."""
        curve, columns = map(np.asarray, self.curves.expanded(fits, x))
        if np.isfinite(columns.sum()):
            return curve, columns
        lacking = ~np.isfinite(columns)
        wanted = (lacking & np.isfinite(curve)[:, None]).any(axis=2) & self.varied(fits)
        lane, index = np.nonzero(wanted)
        slopes = np.zeros(columns.shape, np.result_type(columns, curve))
        if len(lane):
            at, moved = x[lane, index], x[lane]
            lower, upper = (side[fits[lane], index] for side in self.bounds[:2])
            span = np.where(upper - lower < np.inf, upper - lower, np.maximum(abs(at), 1))
            size = np.where(self.bounds.logarithms[index], at, np.clip(abs(at), 0.01 * span, span))
            step = np.maximum(self.eps**0.5 * size, 16 * self.eps * abs(at))
            to = np.where(at + step <= upper, at + step, np.maximum(at - step, lower))
            moved[range(len(lane)), index] = to
            rise = self.curves.values(fits[lane], moved) - curve[lane]
            slopes[lane, index] = rise / (to - at)[:, None]
        return curve, np.where(lacking, np.where(np.isfinite(slopes), slopes, 0), columns)

    def counts(self, fits: np.ndarray) -> np.ndarray:
        """The residuals in use, of which a complex point has two."""

        def of_chunk(fits: np.ndarray) -> np.ndarray:
            data = leading_rows(self.data, fits)
            return np.broadcast_to(data.used().sum(axis=1), len(fits)) * (
                1 + np.iscomplexobj(data.y)
            )

        return self.in_chunks(of_chunk, fits)

    def variance(self, fits: np.ndarray, fun: np.ndarray) -> np.ndarray:
        """The rise in value that one standard error makes. It is infinite if it is not known."""
        if self.conventions.absolute:
            return np.ones_like(fun)
        dof = self.counts(fits) - (self.bounds.lower[fits] < self.bounds.upper[fits]).sum(axis=1)
        return np.where(dof > 0, fun / dof, np.inf)

    def slack(self, fits: np.ndarray, fun: np.ndarray) -> np.ndarray:
        """By how much values may differ and still tie, for rounding and the descents' tolerance."""

        def of_chunk(fits: np.ndarray) -> np.ndarray:
            data, used = prepared(leading_rows(self.data, fits), fun.dtype)
            y = np.abs(weighted(np.where(used, data.y, 0)[:, None], data, used)[:, 0])
            power = y if self.conventions.loss == "poisson" else y * y
            return np.broadcast_to(power.sum(axis=1), len(fits))

        size = self.in_chunks(of_chunk, fits)
        rounding = 4 * self.eps * np.sqrt(size * fun) + self.eps**1.5 * size
        return max(1e-7, 100 * self.eps) * fun + rounding

    def in_chunks(self, function: Callable, *rows: np.ndarray) -> np.ndarray:
        """So that memory does not grow with the number of fits times their points."""
        size = max(1, _NUMBERS_IN_CHUNK // (self.data.n * (len(self.discrete) + 1)))
        if isinstance(self.curves, TracedCurves):
            size = max(1, size // self.curves.width) * self.curves.width
        starts = range(0, len(rows[0]), size)
        found = [function(*(part[start : start + size] for part in rows)) for start in starts]
        return np.concatenate(found) if found else np.zeros(0, self.bounds.lower.dtype)

    def _rows(self, fits: np.ndarray, curve: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(k, d + 1, r): the derivatives of the objective's residuals, and below them those."""
        dtype, loss = self.bounds.lower.dtype, self.conventions.loss
        data, used = prepared(leading_rows(self.data, fits), dtype)
        difference = curve - data.y
        if loss == "poisson":
            slope = root_deviance_slope(curve, data.y)
            difference, columns = difference * slope, columns / (positive(curve) * slope)[:, None]
        rows = np.concatenate([columns, difference[:, None]], axis=1)
        if not used.all():
            rows = np.where(used[:, None], rows, 0)
        if data.sigma is not None or data.whitener is not None:
            rows = np.asarray(weighted(rows, data, used))
        rows = real_parts(rows, 2).astype(dtype, copy=False)
        if loss not in ("linear", "poisson"):
            robust = LeastSquares(np.asarray, loss=loss, scale=self.scale)
            rows[:, -1], slopes = least_squares.weighted(robust, rows[:, -1])
            rows[:, :-1] *= np.asarray(slopes)[:, None]
        return rows
