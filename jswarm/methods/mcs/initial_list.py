"""The initialization list: where each variable is first split, and the point to begin with."""

import bisect
from typing import NamedTuple

import numpy as np

from jswarm.methods.mcs import line_search
from jswarm.methods.mcs.domain import Domain, subint
from jswarm.methods.mcs.line import along_axis
from jswarm.methods.mcs.objective import Asking, CachedObjective, Point

_LINE_CAP, _LINE_MINIMA = 25, 5


class InitialList(NamedTuple):
    places: list[list[float]]  # for each free variable, ascending and distinct
    start: list[int]  # the initial point, as an index into each row

    def point(self) -> np.ndarray:
        return np.array([row[j] for row, j in zip(self.places, self.start, strict=True)])

    def is_finite(self, domain: Domain) -> bool:
        return all(max(-row[0], row[-1]) < domain.infinity for row in self.places)

    def including(self, x: np.ndarray, domain: Domain) -> "InitialList":
        """With `x` as the initial point. Its values join the list, or displace close ones."""
        places, index = [], []
        for i, (row, t) in enumerate(zip(self.places, x.tolist(), strict=True)):
            row, distances = list(row), [abs(place - t) for place in row]
            if min(distances) <= domain.difference_step(i, t):
                row[distances.index(min(distances))] = t
            else:
                bisect.insort(row, t)
            places.append(row)
            index.append(row.index(t))
        return InitialList(places, index)


def from_rows(rows: list[np.ndarray], domain: Domain) -> InitialList:
    """The rows as the dtype has them, beginning at their middle values."""
    places = [
        sorted({domain.rounded(t) for t in np.clip(row, low, high).tolist()})
        for row, low, high in zip(rows, domain.lower, domain.upper, strict=True)
    ]
    return InitialList(places, [(len(row) - 1) // 2 for row in places])


def simple(domain: Domain, on_boundary: bool) -> InitialList:
    rows = []
    for low, high in zip(domain.lower.tolist(), domain.upper.tolist(), strict=True):
        if max(-low, high) >= domain.infinity:
            rows.append(_safeguarded(low, high))
        elif on_boundary:
            rows.append((low, (low + high) / 2, high))
        else:
            rows.append(((5 * low + high) / 6, (low + high) / 2, (low + 5 * high) / 6))
    return from_rows(list(np.array(rows)), domain)


def random_points(domain: Domain, key: np.ndarray, largest: int) -> np.ndarray:
    """From three to `largest` rows, uniform in the box or in its safeguarded part."""
    generator = np.random.default_rng(key)
    low, high = np.array([(row[0], row[-1]) for row in simple(domain, True).places]).T
    count = generator.integers(3, largest, endpoint=True)
    return domain.admit(generator.uniform(low, high, (count, domain.size)))


def by_line_searches(objective: CachedObjective, start: Point) -> Asking[InitialList]:
    """The minima along each axis in turn, the start, and their neighbours to make up three."""
    places, index = [], []
    for i in range(objective.domain.size):
        line = along_axis(objective, start, i)
        best = yield from line_search.search(line, _LINE_CAP, _LINE_MINIMA)
        kept = {line.steps.index(0), line.best, *line.minima()}
        spare = sorted(set(range(len(line))) - kept, key=lambda j: abs(j - line.best))
        kept.update(spare[: max(3 - len(kept), 0)])
        places.append([float(line.points[j].x[i]) for j in sorted(kept)])
        index.append(places[-1].index(start.x[i]))
        start = best
    return InitialList(places, index)


def _safeguarded(low: float, high: float) -> tuple[float, float, float]:
    if low < 0 < high:
        return subint(0, low), 0, subint(0, high)
    low, high = (low, subint(low, high)) if low >= 0 else (subint(high, low), high)
    return low, (low + high) / 2, high
