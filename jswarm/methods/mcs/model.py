"""A quadratic model from values alone: the paper's triple and coordinate searches (§5.1, §5.2)."""

import math

import numpy as np

from jswarm.methods.mcs import line_search, parabola
from jswarm.methods.mcs.domain import replaced
from jswarm.methods.mcs.line import Line, along_axis
from jswarm.methods.mcs.objective import Asking, CachedObjective, Point, lowest

_AXIS_CAP = 6


class QuadraticModel:
    """The gradient and Hessian at `centre`, which moves to each lower point that they meet.

    They are built one variable at a time, and stay exact on all the points used so far. A variable
    without two finite values beside the centre has zero derivatives, and so is held still.
    """

    def __init__(self, objective: CachedObjective, centre: Point) -> None:
        self._objective, self._domain = objective, objective.domain
        self.centre = centre
        self.gradient = np.zeros(len(centre.x))
        self.hessian = np.zeros((len(centre.x),) * 2)
        # For each variable fitted so far, its two abscissae other than the centre's.
        self._abscissae: dict[int, list[float]] = {}

    def change(self, step: np.ndarray) -> float:
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def coordinate_search(self) -> Asking[None]:
        """Fit the model to points from a line search along each axis."""
        self._abscissae = {}
        for i in range(len(self.gradient)):
            line = yield from self.search_axis(i)
            if not self._abscissae:
                self.centre = line.points[line.best]
            pair = self._pair_from(line, i) or (yield from self._pair_nearby(i))
            yield from self._fit(i, pair, full=True)

    def triple_search(self, full: bool) -> Asking[None]:
        """Fit it to close points, off the bounds. Unless `full`, mixed derivatives are kept."""
        self._abscissae = {}
        for i, on_bound in enumerate(self._domain.on_bound(self.centre.x)):
            pair = [] if on_bound else (yield from self._pair_nearby(i))
            yield from self._fit(i, pair, full)

    def search_axis(self, i: int) -> Asking[Line]:
        """A line search from the centre. On a bound, it is made only if a small step descends."""
        line = along_axis(self._objective, self.centre, i)
        if 0 in (line.low, line.high):
            step = self._domain.difference_step(i, self.centre.x[i])
            yield from line.add(step if line.low == 0 else -step)
            if line.steps[line.best] == 0:
                return line
        yield from line_search.search(line, _AXIS_CAP)
        return line

    def _pair_from(self, line: Line, i: int) -> list[Point]:
        """The line's best point and a neighbour, or two neighbours if the centre is the best."""
        centre, best = self.centre.x[i], line.points[line.best]
        close = self._domain.difference_step(i, best.x[i]) / 2
        usable = [p for p in line.points if p.fun < math.inf and abs(p.x[i] - centre) > close]
        left = [p for p in usable if p.x[i] < best.x[i] - close][::-1]
        right = [p for p in usable if p.x[i] > best.x[i] + close]
        if abs(best.x[i] - centre) <= close:
            pair = [left[0], right[0]] if left and right else (left or right)[:2]
        else:
            beyond, before = (right, left) if best.x[i] > centre else (left, right)
            pair = [best, *(beyond or before)[:1]]
        return pair if len(pair) == 2 else []

    def _pair_nearby(self, i: int) -> Asking[list[Point]]:
        """A point on each side, or two on one side if a bound or a failure is on the other."""
        domain, x = self._domain, self.centre.x
        t, step = float(x[i]), domain.difference_step(i, x[i])
        abscissae = dict.fromkeys(domain.rounded(t + k * step) for k in (-1, 1, -2, 2))
        waiting = [a for a in abscissae if a != t and domain.lower[i] <= a <= domain.upper[i]]
        pair: list[Point] = []
        while waiting and (missing := 2 - len(pair)):
            points, waiting = [replaced(x, i, a) for a in waiting[:missing]], waiting[missing:]
            values = yield from self._objective.values(points)
            pair += [p for p in map(Point, points, values) if p.fun < math.inf]
        return pair

    def _fit(self, i: int, pair: list[Point], full: bool) -> Asking[None]:
        centre = self.centre
        abscissae = [float(point.x[i]) for point in pair]
        fit = None
        if len(pair) == 2:
            values = [point.fun for point in (centre, *pair)]
            fit = parabola.through([float(centre.x[i]), *abscissae], values)
        if fit is None or not math.isfinite(fit.slope + fit.bend):
            self.gradient[i] = self.hessian[i] = self.hessian[:, i] = 0
            self._recentre(lowest(centre, *pair))
            return
        self.gradient[i], self.hessian[i, i] = fit.slope, 2 * fit.bend
        corners = (yield from self._fit_mixed(i, lowest(*pair))) if full else []
        self._abscissae[i] = abscissae
        self._recentre(lowest(centre, *pair, *corners))

    def _fit_mixed(self, i: int, side: Point) -> Asking[list[Point]]:
        """One value for each earlier variable, moved from `side` the way that promises more."""
        x = self.centre.x
        sections = {
            k: parabola.Parabola(x[k], self.gradient[k], self.hessian[k, k] / 2)
            for k in self._abscissae
        }
        points = [
            replaced(side.x, k, min(self._abscissae[k], key=section.change))
            for k, section in sections.items()
        ]
        corners = list(map(Point, points, (yield from self._objective.values(points))))
        for (k, section), corner in zip(sections.items(), corners, strict=True):
            excess = corner.fun - side.fun - section.change(corner.x[k])
            mixed = excess / (corner.x[i] - x[i]) / (corner.x[k] - x[k])
            self.hessian[i, k] = self.hessian[k, i] = mixed if math.isfinite(mixed) else 0
        return corners

    def _recentre(self, point: Point) -> None:
        if point is self.centre:
            return
        self.gradient += self.hessian @ (point.x - self.centre.x)
        for k, abscissae in self._abscissae.items():
            if point.x[k] in abscissae:
                abscissae[abscissae.index(point.x[k])] = float(self.centre.x[k])
        self.centre = point
