"""The boxes that have not been split, by level."""

import heapq
import itertools
from collections.abc import Iterator

from jswarm.methods.mcs.boxes import SubBox
from jswarm.methods.mcs.objective import Point


class Levels:
    """A heap for each level below `top`, and beside it the boxes that arrived in this sweep.

    Boxes that share a base point tie, so the order among equals decides the path. It is the
    authors': the oldest box of those that were there when the sweep began, and then the arrivals.
    If it `renumbers`, a box counts as new at each level.
    """

    def __init__(self, top: int, renumbers: bool = False) -> None:
        self.top, self._renumbers = top, renumbers
        self._heaps: list[list[tuple[float, int, SubBox]]] = []
        self._arrivals: list[list[SubBox]] = []
        self._numbers = itertools.count(1)
        self._finished: list[SubBox] = []
        self._offered = 0

    def add(self, box: SubBox) -> None:
        if box.level >= self.top:
            box.level = self.top
            self._finished.append(box)
            return
        while len(self._heaps) <= box.level:
            self._heaps.append([])
            self._arrivals.append([])
        if self._renumbers or not box.number:
            box.number = next(self._numbers)
        self._arrivals[box.level].append(box)

    def best(self, level: int) -> SubBox:
        earlier = [box for _, _, box in self._heaps[level][:1]]
        return min(earlier + self._arrivals[level], key=lambda box: box.fun)

    def remove_best(self, level: int) -> None:
        """This ends the sweep's visit to the level."""
        best, heap, arrivals = self.best(level), self._heaps[level], self._arrivals[level]
        if best in arrivals:
            arrivals.remove(best)
        else:
            heapq.heappop(heap)
        while arrivals:
            box = arrivals.pop()
            heapq.heappush(heap, (box.fun, box.number, box))

    def next_above(self, level: int) -> int:
        """The next level that holds a box, or else the top."""
        for higher in range(level + 1, len(self._heaps)):
            if self._heaps[higher] or self._arrivals[higher]:
                return higher
        return self.top

    def take_candidates(self) -> list[Point]:
        """The base points of the boxes that have reached the top since the last call."""
        new, self._offered = self._finished[self._offered :], len(self._finished)
        return [Point(box.base(), box.fun) for box in new]

    def __iter__(self) -> Iterator[SubBox]:
        for heap, arrivals in zip(self._heaps, self._arrivals, strict=True):
            yield from (box for _, _, box in heap)
            yield from arrivals
        yield from self._finished
