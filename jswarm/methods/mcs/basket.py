"""The shopping basket (§5.4): minima found, and tests that spare a valley a second search."""

import math
from collections.abc import Callable

import numpy as np

from jswarm.methods.mcs.objective import Asking, CachedObjective, Point, lowest

LocalSearch = Callable[[Point], Asking[Point]]


class Basket:
    def __init__(self, objective: CachedObjective) -> None:
        self._objective = objective
        self._seen: set[bytes] = set()
        # Rows of x and then the value, with room to spare, so that adding one copies nothing.
        self._rows = np.empty((16, objective.domain.size + 1))
        self._count = 0
        self._search_began: int | None = None
        self._finished_evals = 0
        self.starts = 0

    @property
    def local_evals(self) -> int:
        if self._search_began is None:
            return self._finished_evals
        return self._finished_evals + self._objective.evaluations - self._search_began

    def contents(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and their values."""
        return self._rows[: self._count, :-1], self._rows[: self._count, -1]

    def offer(self, candidates: list[Point], search: LocalSearch | None) -> Asking[None]:
        """Take the base points of boxes at the top level, or the minima that they lead to."""
        for candidate in sorted(candidates, key=lambda point: point.fun):
            key = (candidate.x + 0.0).tobytes()
            if key in self._seen or candidate.fun == math.inf:
                continue
            self._seen.add(key)
            if search is None:
                self._append(candidate)
                continue
            self.starts += 1
            start = yield from self._screen(candidate)
            if start is not None:
                self._search_began = self._objective.evaluations
                minimum = yield from search(start)
                self._finished_evals, self._search_began = self.local_evals, None
                yield from self._merge(minimum)

    def _screen(self, point: Point) -> Asking[Point | None]:
        """Where to start a search, or None if the way to a known minimum is all downhill."""
        for index in self._nearest_first(point):
            known = self._point(index)
            if known.fun > point.fun:
                continue
            near = yield from self._between(point, known, 1)
            if near.fun > point.fun:
                continue
            far = yield from self._between(point, known, 2)
            if far.fun > max(near.fun, known.fun):
                point = lowest(point, near)
            elif min(near.fun, far.fun) < known.fun:
                point = lowest(near, far)
            else:
                return None
        return point

    def _merge(self, minimum: Point) -> Asking[None]:
        """Add a minimum, unless no hill parts it from a known one."""
        for index in self._nearest_first(minimum):
            known = self._point(index)
            near = yield from self._between(minimum, known, 1)
            if near.fun > max(minimum.fun, known.fun):
                continue
            far = yield from self._between(minimum, known, 2)
            if far.fun <= max(near.fun, known.fun):
                best = lowest(known, minimum, near, far)
                self._rows[index] = [*best.x, best.fun]
                return
        self._append(minimum)

    def _between(self, start: Point, end: Point, thirds: int) -> Asking[Point]:
        x = self._objective.domain.admit(start.x + thirds / 3 * (end.x - start.x))
        return self._objective.at(x)

    def _nearest_first(self, point: Point) -> list[int]:
        distances = np.square(self._rows[: self._count, :-1] - point.x).sum(axis=1)
        return distances.argsort(kind="stable").tolist()

    def _point(self, index: int) -> Point:
        return Point(self._rows[index, :-1].copy(), float(self._rows[index, -1]))

    def _append(self, point: Point) -> None:
        if self._count == len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)])
        self._rows[self._count] = [*point.x, point.fun]
        self._count += 1
