"""Neumaier's line search, GLS, which needs no derivatives and looks beyond the nearest minimum."""

import itertools
import math
import statistics

import numpy as np

from jswarm.methods.mcs import parabola
from jswarm.methods.mcs.domain import GOLDEN
from jswarm.methods.mcs.line import Line
from jswarm.methods.mcs.objective import Asking, Point

# Steps count as close within this fraction of their surroundings. Its inverse limits extrapolation.
_CLOSE = 0.1


def search(line: Line, cap: int, minima: int = 1) -> Asking[Point]:
    """Add steps until the lowest `minima` are located, or the line has about `cap` points."""
    yield from _LineExplorer(line, minima).run(cap)
    return line.points[line.best]


class _LineExplorer:
    def __init__(self, line: Line, minima: int) -> None:
        self._line, self._minima = line, minima
        self._from_one_point = len(line) == 1

    def run(self, cap: int) -> Asking[None]:
        line = self._line
        yield from self._reach_scale()
        if not (yield from self._grow()):
            return
        saturated = False
        if len(line.minima()) == 1:
            if line.falls_to_a_bound():
                return
            step = _quartic_minimizer(line)
            if step is None:
                saturated = yield from self._refine()
            else:
                yield from line.add(_guarded(line, step))
            yield from self._probe_descent()
            if line.is_convex():
                return
        before = 0
        while True:
            yield from self._probe_descent()
            if (saturated and _parabola_agrees(line)) or len(line) == before or len(line) >= cap:
                return
            before, known_minima = len(line), len(line.minima())
            if self._minima > 1:
                yield from self._separate()
            saturated = (yield from self._refine()) and len(line.minima()) <= known_minima

    def _reach_scale(self) -> Asking[None]:
        line = self._line
        first, last = line.steps[0], line.steps[-1]
        left, right = line.feasible(-line.scale), line.feasible(line.scale)
        if last - first <= line.scale and (left < first or right > last):
            yield from line.add(left if first - left > right - last else right)

    def _grow(self) -> Asking[bool]:
        """Collect five points. False if the search is over before that."""
        line = self._line
        while 1 < len(line) < 5:
            local = self._minima == 1
            added = local and (yield from line.add(_parabolic_step(line)))
            if not added and not (yield from self._explore()):
                break
            if local and len(line) > 3 and line.falls_to_a_bound():
                return False
        return len(line) >= 5

    def _explore(self) -> Asking[bool]:
        """Extend a promising end of the list, or else cut the gap that is least known."""
        line = self._line
        steps, heights = line.steps, line.heights
        median = statistics.median(heights)
        ends = [
            (end, inner)
            for end, inner, limit in ((-1, -2, line.high), (0, 1, line.low))
            if steps[end] != limit
            and (
                self._from_one_point
                or self._minima > 1
                or heights[end] < max(median, heights[inner])
            )
        ]
        if ends:
            end, inner = min(ends, key=lambda pair: heights[pair[0]])
            reach = steps[end] - steps[-1 - end if self._from_one_point else inner]
            if (yield from line.add(steps[end] + reach / _CLOSE)):
                return True
        return (yield from line.add(_cut_of_widest_gap(line)))

    def _probe_descent(self) -> Asking[None]:
        """Look nearer to the start, where a descent direction must descend."""
        steps, best = self._line.steps, self._line.best
        step = steps[best]
        if step == 0:
            yield from self._line.add(max(steps[max(best - 1, 0) : best + 2], key=abs) / 3)
        elif 4 * abs(steps[best - 1 if step > 0 else best + 1]) <= abs(step):
            yield from self._line.add(step / 3)

    def _refine(self) -> Asking[bool]:
        """Close in on the lowest minima. True if they are all as good as located."""
        line = self._line
        saturated, proposals = True, []
        for index in line.minima()[: self._minima]:
            step = _refined_step(line, index)
            if step is not None:
                close = line.distance(step) <= _CLOSE * line.width_around(index)
                saturated &= close
                if saturated or not close:
                    proposals.append(step)
        for step in proposals:
            yield from line.add(step)
        return saturated

    def _separate(self) -> Asking[None]:
        """Bisect gaps that may hide a minimum, and explore with the effort that is left."""
        line = self._line
        steps, heights = line.steps, line.heights
        rises = [a < b for a, b in itertools.pairwise(heights)]
        padded = [None, *rises, None]
        gaps = [i for i, rise in enumerate(rises) if padded[i] != rise != padded[i + 2]]
        gaps = sorted(gaps, key=lambda i: min(heights[i : i + 2]))[: self._minima]
        spare = len(line.minima()) - len(gaps)
        for step in [(steps[i] + steps[i + 1]) / 2 for i in gaps]:
            yield from line.add(step)
        for _ in range(spare):
            yield from self._explore()


def _guarded(line: Line, step: float) -> float:
    """A step that is neither far outside the list nor next to one of its ends."""
    steps = line.steps
    reach = (steps[-1] - steps[0]) / _CLOSE
    step = line.feasible(min(max(step, steps[0] - reach), steps[-1] + reach))
    for end, inner in ((steps[0], steps[1]), (steps[-1], steps[-2])):
        if abs(step - end) < _CLOSE * abs(inner - end):
            step = (2 * end + inner) / 3
    return step


def _parabolic_step(line: Line) -> float:
    """The vertex near the best step, or NaN if there is none."""
    if len(line) < 3 or not (fit := line.parabola_around(line.best)).convex:
        return math.nan
    step = _guarded(line, fit.vertex)
    if line.distance(step) > _CLOSE * line.width_around(line.best):
        return step
    best = line.steps[line.best]
    beside = line.steps[max(line.best - 1, 0) : line.best + 2]
    return (best + max(beside, key=lambda other: abs(other - best))) / 2


def _cut_of_widest_gap(line: Line) -> float:
    """Gaps count for less the further they are from the best step."""
    steps, heights = line.steps, line.heights
    best = steps[line.best]
    others = [abs(steps[i] - best) for i in line.minima() if i != line.best]
    unit = min(others, default=max(best - steps[0], steps[-1] - best))
    widths = [(b - a) / max(b - best, best - a, unit) for a, b in itertools.pairwise(steps)]
    i = widths.index(max(widths))
    if heights[i] == heights[i + 1]:
        return (steps[i] + steps[i + 1]) / 2
    return steps[i] + (GOLDEN**2 if heights[i] < heights[i + 1] else GOLDEN) * (
        steps[i + 1] - steps[i]
    )


def _quartic_minimizer(line: Line) -> float | None:
    """That of the interpolant through the five points, if it has one."""
    centre, span = line.steps[2], line.steps[-1] - line.steps[0]
    nodes = [(step - centre) / span for step in line.steps]
    if len(set(nodes)) < 5:
        return None
    newton = list(line.heights)
    for order in range(1, 5):
        for i in range(4, order - 1, -1):
            newton[i] = (newton[i] - newton[i - 1]) / (nodes[i] - nodes[i - order])
    if not newton[4] > 0:
        return None
    powers = [1.0]
    for node, coefficient in zip(nodes[3::-1], newton[3::-1], strict=True):
        powers = [a - node * b for a, b in zip([*powers, 0], [0, *powers], strict=True)]
        powers[-1] += coefficient / newton[4]
    _, a, b, c, _ = powers
    companion = np.array([[-0.75 * a, -0.5 * b, -0.25 * c], [1, 0, 0], [0, 1, 0]])
    if not np.isfinite(companion).all():
        return None
    stationary = np.linalg.eigvals(companion).real.tolist()
    return centre + span * min(stationary, key=lambda t: t * (c + t * (b + t * (a + t))))


def _refined_step(line: Line, index: int) -> float | None:
    """A better estimate of the minimum at `index`. None if that is a bound, or unknown."""
    steps, heights = line.steps, line.heights
    fit = line.parabola_around(index)
    if index in (0, len(line) - 1):
        outward = -math.inf if index == 0 else math.inf
        step = fit.vertex if fit.convex else outward
        return None if line.feasible(step) == steps[index] else _guarded(line, step)
    if not fit.convex:
        return None
    # Four points, with the minimum and its better neighbour in the middle, give a higher order.
    better = index - 1 if heights[index - 1] < heights[index + 1] else index + 1
    b, c = sorted((index, better))
    if b > 0 and c < len(line) - 1 and line.parabola_around(better).convex:
        outer = (b - 1, better, c + 1)
        wide = parabola.through([steps[i] for i in outer], [heights[i] for i in outer])
        bend = fit.bend + line.parabola_around(better).bend - wide.bend
        if bend > 0:
            slope = (heights[c] - heights[b]) / (steps[c] - steps[b])
            step = (steps[b] + steps[c] - slope / bend) / 2
            if steps[max(index - 2, 0)] < step < steps[min(index + 2, len(line) - 1)]:
                return step
    return _guarded(line, fit.vertex)


def _parabola_agrees(line: Line) -> bool:
    """Whether the vertex through the best step and its neighbours is close to that step."""
    if line.best in (0, len(line) - 1):
        return True
    fit = line.parabola_around(line.best)
    tolerance = _CLOSE * line.width_around(line.best)
    return fit.convex and abs(fit.vertex - line.steps[line.best]) <= tolerance
