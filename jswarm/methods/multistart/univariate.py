"""Global minimization along one line (GALAHAD's UGO), as pure steps.

A closed gap never reopens and never changes, so only the open ones need a place. They sit
unsorted in a table of fixed size, and a step costs the same however many points there are.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jswarm.algorithm import ranking
from jswarm.core.status import Status, first_of
from jswarm.methods.multistart import gaps
from jswarm.methods.multistart.gaps import Gap, Knot

# Where the objective fails, the line is halved down to this share of its length.
_BLIND_RESOLUTION = 1 / 16


class LineSettings(NamedTuple):
    max_evals: Array
    tolerance: Array
    lipschitz: Array  # the constant if it is given, and otherwise the least estimate
    reliability: Array
    newton_slope: Array
    slope_tolerance: Array
    polish_steps: Array


class Course(NamedTuple):
    """What is reset for each new line."""

    trial: Array
    ending: Array  # a Status
    evals: Array
    ends: tuple[Array, Array]
    tolerance: Array  # the width of a gap that is not worth splitting
    has_extra: Array  # whether a given point came before the even ones


class OpenGaps(NamedTuple):
    """The open gaps. What an earlier line has left here is ignored."""

    gaps: Gap  # of (capacity,) arrays
    open: Array
    slots: tuple[Array, Array]  # of the gap that holds the trial, and for its second half
    retired: tuple[Array, Array]  # the largest curvature and width among the closed gaps


class Incumbent(NamedTuple):
    """Kept only by a search that is to find the minimum itself."""

    best: Knot
    polishes: Array
    crowded: Array  # whether an open gap has been dropped for lack of room


class LineState(NamedTuple):
    course: Course
    table: OpenGaps
    outcome: Incumbent | None


def begin(lower: Array, upper: Array, extra: Array, tolerance: Array) -> Course:
    """The course of a search of an interval, which tries `extra` first if that is inside."""
    has_extra = (lower < extra) & (extra < upper)
    trial, evals = jnp.where(has_extra, extra, lower), jnp.zeros(lower.shape, jnp.int32)
    return Course(trial, evals + Status.RUNNING, evals, (lower, upper), tolerance, has_extra)


@dataclasses.dataclass(frozen=True)
class Univariate:
    estimate: str  # of the Lipschitz constant: given, global or local
    points: int  # evenly spaced, to begin with
    capacity: int
    has_curvature: bool
    minimizes: bool  # false if any value below the ceiling will do

    def blank(self, dtype: np.dtype) -> LineState:
        """A state of the right shapes, which needs a course."""
        zero, count, row = jnp.zeros((), dtype), jnp.int32(0), jnp.zeros(self.capacity, dtype)
        ends = Knot(row, row, row, row)
        table = OpenGaps(Gap(ends, ends, row, row, row), row != 0, (count, count), (zero, zero))
        outcome = Incumbent(Knot(zero, zero, zero, zero), count, zero != 0)
        return LineState(begin(zero, zero, zero, zero), table, outcome if self.minimizes else None)

    def update(
        self, line: LineState, settings: LineSettings, found: Knot, ceiling: ArrayLike
    ) -> LineState:
        """The next state, given what was found at the trial. Only values below `ceiling` matter."""
        course, table, outcome = line
        usable = jnp.isfinite(found.fun) & jnp.isfinite(found.slope)
        found = found._replace(
            slope=jnp.where(usable, found.slope, jnp.nan),
            curvature=jnp.where(usable & jnp.isfinite(found.curvature), found.curvature, 0),
        )
        if outcome is not None:
            first = Incumbent(found, jnp.int32(0), jnp.asarray(False))
            outcome = ranking.choose(course.evals == 0, first, outcome)
            ceiling = jnp.minimum(ceiling, jnp.minimum(found.fun, outcome.best.fun))
        table = self._split(course, table, found)
        course = course._replace(evals=course.evals + 1)
        table, trial, searched, crowded = self._choose(course, table, settings, ceiling)
        spent = course.evals >= settings.max_evals
        if outcome is not None:
            searched |= outcome.polishes > 0
            outcome, newton, polishes = _polish(course, outcome, settings, found, searched & ~spent)
            trial, searched = jnp.where(polishes, newton, trial), searched & ~polishes
            crowded |= outcome.crowded
            outcome = outcome._replace(crowded=crowded)
        ending = first_of(
            (searched & crowded, Status.NO_IMPROVEMENT),
            (searched, Status.CONVERGED),
            (spent, Status.MAX_ITERATIONS),
        )
        return LineState(course._replace(trial=trial, ending=ending), table, outcome)

    def _split(self, course: Course, table: OpenGaps, found: Knot) -> OpenGaps:
        """Put the halves of the trial's gap in the table. At an end, one half is empty."""
        (lower, upper), fresh, held = course.ends, course.evals == 0, table.gaps
        zero = jnp.zeros_like(lower)
        unknown = Knot(lower, zero, zero * jnp.nan, zero)
        whole = Gap(unknown, unknown._replace(x=upper), zero, zero, zero)
        gap = ranking.choose(fresh, whole, ranking.take(held, table.slots[0]))
        first = gaps.curvature_seen(gap.left, found, upper - lower)
        second = gaps.curvature_seen(found, gap.right, upper - lower)
        halves = (
            Gap(gap.left, found, gap.seen_before, first, second),
            Gap(found, gap.right, first, second, gap.seen_after),
        )
        held = held._replace(
            seen_before=jnp.where(held.left.x == gap.right.x, second, held.seen_before),
            seen_after=jnp.where(held.right.x == gap.left.x, first, held.seen_after),
        )
        is_open = table.open & ~fresh
        slots = ranking.choose(fresh, (jnp.int32(0), jnp.int32(1)), table.slots)
        for slot, half in zip(slots, halves, strict=True):
            here = jnp.arange(self.capacity, dtype=jnp.int32) == slot
            held = jax.tree.map(functools.partial(jnp.where, here), half, held)
            is_open = jnp.where(here, half.width > 0, is_open)
        return OpenGaps(held, is_open, slots, ranking.choose(fresh, (zero, zero), table.retired))

    def _choose(
        self, course: Course, table: OpenGaps, settings: LineSettings, ceiling: ArrayLike
    ) -> tuple[OpenGaps, Array, Array, Array]:
        """Close the gaps that hold nothing, and name the next trial.

        Also says whether the search is over, and whether the table is full.
        """
        held, (lower, upper) = table.gaps, course.ends
        constant = self._constant(table, settings)
        support = gaps.support(held, constant(held))
        reach = gaps.one_sided_bound(held, constant(held))
        unexplored = held.width > _BLIND_RESOLUTION * (upper - lower)
        promising = jnp.where(
            held.blind,
            unexplored | ((reach < ceiling) & (held.width > course.tolerance)),
            support.dips & (support.fun < ceiling),
        )
        largest = jnp.finfo(lower.dtype).max
        bound = jnp.where(held.blind, jnp.fmin(reach, ceiling), support.fun).clip(-largest, largest)

        index = course.evals - course.has_extra
        on_grid = index < self.points
        share = index.astype(lower.dtype) / (self.points - 1)
        even = jnp.where(share < 1, lower + share * (upper - lower), upper)
        holds = (held.left.x <= even) & (even <= held.right.x)
        bound = jnp.where(on_grid, jnp.where(holds, -largest, largest), bound)
        bound = jnp.where(table.open & (promising | on_grid), bound, jnp.inf)

        least, chosen, greatest, spare = _extremes(bound)
        gap, is_open = ranking.take(held, chosen), bound < jnp.inf
        searched = ~on_grid & ((least == jnp.inf) | (gap.width <= course.tolerance))
        trial = jnp.where(on_grid, even, self._trial(gap, constant(gap), settings))
        table = OpenGaps(held, is_open, (chosen, spare), _largest(table, table.open & ~is_open))
        return table, trial, searched, greatest < jnp.inf

    def _constant(self, table: OpenGaps, settings: LineSettings) -> Callable[[Gap], Array]:
        """The function that gives the Lipschitz constants of gaps."""
        held, reliability = table.gaps, settings.reliability
        if self.estimate == "given":
            return lambda gap: settings.lipschitz
        if self.estimate == "global":
            overall = jnp.where(table.open, jnp.maximum(held.seen, held.end_curvature), 0).max()
        else:
            per_width = jnp.divide(*_largest(table, table.open))

        def constant(gap: Gap) -> Array:
            if self.estimate == "global":
                estimate = overall
            else:
                nearby = jnp.maximum(jnp.maximum(gap.seen_before, gap.seen), gap.seen_after)
                estimate = jnp.maximum(nearby, per_width * gap.width)
                estimate = jnp.maximum(estimate, gap.end_curvature)
            estimate = reliability * jnp.maximum(estimate, settings.lipschitz)
            tight = gaps.room(gap, estimate) < 10 * jnp.finfo(estimate.dtype).eps
            return jnp.where(tight, reliability * estimate, estimate)

        return constant

    def _trial(self, gap: Gap, constant: Array, settings: LineSettings) -> Array:
        trial = gaps.support(gap, constant).x
        if self.has_curvature:
            left_is_flatter = jnp.abs(gap.left.slope) <= jnp.abs(gap.right.slope)
            end = ranking.choose(left_is_flatter, gap.left, gap.right)
            newton, helps = _newton_point(end, settings, gap.left.x, gap.right.x)
            trial = jnp.where(helps & (jnp.abs(end.slope) <= settings.newton_slope), newton, trial)
        return jnp.where(gap.blind, gap.left.x + gap.width / 2, trial)


def _largest(table: OpenGaps, among: Array) -> tuple[Array, Array]:
    """The largest curvature and width of the retired gaps, and of those `among` the table's."""
    rows = [jnp.where(among, row, 0) for row in (table.gaps.seen, table.gaps.width)]
    zeros = [np.zeros((), row.dtype) for row in rows]
    found = lax.reduce(rows, zeros, lambda a, b: list(map(lax.max, a, b)), (0,))
    curvature, width = map(jnp.maximum, table.retired, found)
    return curvature, width


def _extremes(bound: Array) -> list[Array]:
    """The least entry and its place, and the greatest and its. The places differ even in a tie."""
    index = jnp.arange(len(bound), dtype=jnp.int32)

    def both(a: list[Array], b: list[Array]) -> list[Array]:
        lower = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        higher = (a[2] > b[2]) | ((a[2] == b[2]) & (a[3] > b[3]))
        return list(map(lax.select, (lower, lower, higher, higher), a, b))

    inf = np.array(np.inf, bound.dtype)
    neutral = [inf, np.int32(len(bound)), -inf, np.int32(-1)]
    return lax.reduce([bound, index] * 2, neutral, both, (0,))


def _newton_point(
    point: Knot, settings: LineSettings, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Newton's step from a point, and whether it leads to a new minimum between the limits."""
    x = point.x - point.slope / point.curvature
    helps = (point.curvature > 0) & (jnp.abs(point.slope) > settings.slope_tolerance)
    return x, helps & (lower < x) & (x < upper) & (x != point.x)


def _polish(
    course: Course, outcome: Incumbent, settings: LineSettings, found: Knot, allowed: Array
) -> tuple[Incumbent, Array, Array]:
    """Keep the best point, and step from it by Newton while both value and slope fall."""
    earlier, polishes = outcome.best, outcome.polishes
    best = ranking.choose(found.fun < earlier.fun, found, earlier)
    x, helps = _newton_point(best, settings, *course.ends)
    helps &= (polishes == 0) | (jnp.abs(best.slope) < jnp.abs(earlier.slope))
    helps &= allowed & (polishes < settings.polish_steps)
    return outcome._replace(best=best, polishes=polishes + helps), x, helps
