"""What is known of the objective along a line."""

import bisect
import math

import numpy as np

from jswarm.methods.mcs import parabola
from jswarm.methods.mcs.objective import Asking, CachedObjective, Point


class Line:
    """Points `start.x + step * direction` in the box, sorted by their steps, of either sign.

    `heights` are their values, but with failures a finite way above the rest, to interpolate.
    """

    def __init__(self, objective: CachedObjective, start: Point, direction: np.ndarray) -> None:
        self._objective, self._origin, self._direction = objective, start.x, direction
        self.steps, self.points, self.heights = [0.0], [start], [start.fun]
        self.best = 0
        domain, moving = objective.domain, direction != 0
        x, p = start.x[moving], direction[moving]
        ends = (domain.lower[moving] - x) / p, (domain.upper[moving] - x) / p
        self.low, self.high = float(np.minimum(*ends).max()), float(np.maximum(*ends).min())
        # A step that changes some variable by its own size, unless that is as good as zero.
        unit = np.minimum((domain.upper - domain.lower)[moving], 1)
        self.scale = float((np.where(np.abs(x) > 1e-6 * unit, np.abs(x), 1) / np.abs(p)).min())

    def __len__(self) -> int:
        return len(self.steps)

    def add(self, step: float) -> Asking[bool]:
        """Evaluate a step, if it leads to a new point."""
        step = self.feasible(step)
        if not math.isfinite(step):
            return False
        place = bisect.bisect_left(self.steps, step)
        x = self._objective.domain.moved(self._origin, step * self._direction)
        beside = self.points[max(place - 1, 0) : place + 1]
        if step in self.steps or any(x.tolist() == point.x.tolist() for point in beside):
            return False
        point = yield from self._objective.at(x)
        improves = point.fun < self.points[self.best].fun
        self.best = place if improves else self.best + (place <= self.best)
        self.steps.insert(place, step)
        self.points.insert(place, point)
        self.heights = _heights([point.fun for point in self.points])
        return True

    def feasible(self, step: float) -> float:
        return min(max(step, self.low), self.high)

    def distance(self, step: float) -> float:
        """To the nearest known step."""
        return min(abs(step - known) for known in self.steps)

    def parabola_around(self, index: int) -> parabola.Parabola:
        triple = parabola.triple_around(index, len(self))
        return parabola.through(self.steps[triple], self.heights[triple])

    def width_around(self, index: int) -> float:
        first, _, last = self.steps[parabola.triple_around(index, len(self))]
        return last - first

    def minima(self) -> list[int]:
        """The discrete local minima, lowest first. A level stretch counts once."""
        padded = [math.inf, *self.heights, math.inf]
        found = [i for i in range(len(self)) if padded[i] > padded[i + 1] <= padded[i + 2]]
        return sorted(found, key=self.heights.__getitem__)

    def falls_to_a_bound(self) -> bool:
        ordered = sorted(self.heights)
        monotone = self.heights in (ordered, ordered[::-1])
        return monotone and self.steps[self.best] in (self.low, self.high)

    def is_convex(self) -> bool:
        return all(self.parabola_around(i).bend >= 0 for i in range(1, len(self) - 1))


def along_axis(objective: CachedObjective, start: Point, i: int) -> Line:
    direction = np.zeros(len(start.x))
    direction[i] = 1
    return Line(objective, start, direction)


def _heights(values: list[float]) -> list[float]:
    if math.inf not in values:
        return values
    finite = [value for value in values if value < math.inf] or [0.0]
    worst = max(finite)
    wall = worst + (worst - min(finite) or abs(worst) or 1.0)
    return [min(value, wall) for value in values]
