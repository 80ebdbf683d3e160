"""The objective as the search sees it: a function of the free variables, with a memory."""

import math
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jswarm.algorithm.coroutine import CoroutineRequest, Descend, DescentEnd
from jswarm.methods.mcs.domain import Domain

_Result = TypeVar("_Result")
# A part of the search that may need values. It is called with `yield from`.
Asking = Generator[CoroutineRequest, Any, _Result]


class Point(NamedTuple):
    x: np.ndarray
    fun: float


def lowest(*points: Point) -> Point:
    """The first of those with the least value."""
    return min(points, key=lambda point: point.fun)


class CachedObjective:
    """Boxes that share a base point are often split at the same places, so values are kept."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.evaluations = 0
        self.best = Point(domain.nearest_origin, math.inf)
        self._known: dict[bytes, float] = {}

    def values(self, points: Sequence[np.ndarray], afresh: bool = False) -> Asking[list[float]]:
        # Adding zero gives -0.0 the bytes of 0.0.
        keys = [(x + 0.0).tobytes() for x in points]
        new = {
            key: x for key, x in zip(keys, points, strict=True) if afresh or key not in self._known
        }
        if new:
            replies = yield self.domain.embed(list(new.values()))
            self.evaluations += len(new)
            for (key, x), fun in zip(new.items(), replies.tolist(), strict=True):
                self._known[key] = fun
                if fun < self.best.fun:
                    self.best = Point(x, fun)
        return [self._known[key] for key in keys]

    def at(self, x: np.ndarray) -> Asking[Point]:
        (fun,) = yield from self.values([x])
        return Point(x, fun)

    def descend(self, start: Point) -> Asking[Point]:
        """The end of a search by the driver's minimizer."""
        descent: DescentEnd = yield Descend(self.domain.embed([start.x])[0])
        self.evaluations += int(descent.evaluations)
        x = np.asarray(descent.x, float)[self.domain.free]
        end = lowest(start, Point(x, float(descent.fun)))
        self.best = lowest(self.best, end)
        return end
