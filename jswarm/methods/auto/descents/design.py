"""Samples of the box. The first is the same for every problem and seed, so a sweep shares it."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from jswarm.algorithm import tolerance
from jswarm.evaluation.objective import Objective
from jswarm.methods.auto.descents import tally
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.methods.auto.descents.state import MOST_PROBED, Settings, State
from jswarm.runtime import batches
from jswarm.runtime.batches import Batch, space_of

# Bounds are often far wider than need be, so one group in so many is spread over magnitudes.
_SMALL_GROUPS = 4
_LEAST_DECADES, _MOST_DECADES = 1, 10
# For a variable that lacks a bound, as multiples of its size: most groups' reach, and those ones'.
_NEAR, _FAR = 8, 1e4
_ZOOM = 0.4  # the half-width of a sample near a leader that is small for its box, in its sizes
_LARGEST_HALTON = 64
_SEAM_POINTS, _SEAM_STEP = 6, 0.01  # for each variable, and as a share of the period


class Shares(NamedTuple):
    """The design in a unit box, with a row for each point of a group."""

    places: np.ndarray  # (d, rows, groups)
    decades: np.ndarray  # (d, rows, groups), or 0 for a uniform place


def sampled(settings: Settings, state: State, objective: Objective) -> State:
    """The state after x0, and unless a fit's structure takes their place, the design and the test
    for periods."""
    spec, posed, xp = settings.spec, state.posed, space_of(state.halt)
    alive, given = state.halt == 0, spec.n_starts
    unguided = alive & (posed.components == 0)
    scored = not settings.local and batches.may_hold(unguided)
    unbounded = posed.box.upper - posed.box.lower == np.inf
    anchor = xp.where(unbounded, posed.starts[:, 0], 0) if given else 0 * posed.box.period
    box, anchor = _one_if_alike((posed.box, anchor))
    places, decades = shares(spec.size, settings.design, settings.groups, spec.dtype)
    points = spread(
        box, anchor, places[:, : scored * len(places[0])], decades[:, : scored * len(places[0])]
    )
    count, seams = points.shape[1], points[:, :0]
    if scored and spec.size <= MOST_PROBED and not spec.n_constraints:
        seams = seam_points(box, points[:, 1])
    points = xp.concatenate([points, seams], axis=1)

    # Most of a small budget is for the descents, and a large one needs no haste.
    left = posed.budget - given
    allowed = xp.maximum(xp.minimum(left // 3, 256), left // 12)
    allowed = xp.where(left > 0, xp.maximum(allowed, 1), 0) * unguided
    mask = np.arange(points.shape[1])[:, None] < xp.minimum(allowed, count)
    tests = (allowed >= 2 * seams.shape[1]) & (np.arange(points.shape[1])[:, None] >= count)
    mask |= tests
    starts = posed.box.confined(posed.starts)
    if given:
        own = alive & (np.arange(given)[:, None] < posed.budget)
        first = objective.values(posed.box.outward(starts), own)
    if points.shape[1]:
        found = objective.values(box.outward(points), mask)
    elif not given:
        return state
    if posed.limits is not None:
        tol = tolerance.scaled(posed.limits, found.constraints.swapaxes(0, 1), mask)
        posed = posed._replace(limits=posed.limits._replace(tol=tol.astype(spec.dtype)))

    total = state.tally
    if given:
        total = tally.total(tally.of_each(starts, first, own, posed.sign, posed.limits))
        state = state._replace(unclaimed=alive, fingerprint=_first(starts, first))
        posed = posed._replace(starts=xp.broadcast_to(total.best.x[:, None], starts.shape) + 0)
    if not points.shape[1]:
        return state._replace(posed=posed, tally=total)
    each = tally.of_each(points, found, mask, posed.sign, posed.limits)
    if seams.shape[1]:
        period = periods(posed.box, each.best.fun[count:])
        posed = posed._replace(box=posed.box._replace(period=period))
    state = state._replace(
        posed=posed,
        tally=tally.added(total, tally.total(each)),
        fingerprint=state.fingerprint if given else _first(points, found),
    )
    return _with_queue(settings, state, points[:, :count], each, count)


@functools.lru_cache(maxsize=16)
def shares(d: int, count: int, groups: int, dtype: np.dtype) -> Shares:
    """Each group is evenly spread by itself, and so are any first few rows."""
    random, shape = np.random.RandomState(0), (d, groups, count // groups)
    places = _halton(d, count) if d <= _LARGEST_HALTON else random.random_sample((d, count))
    places = places.reshape(shape).swapaxes(1, 2).copy()
    # With many variables the centre is nearer to most points than any random one is.
    places[:, 0, 0] = 0.5
    decades = decades_at(random.random_sample((d + 1, shape[2], groups)))
    decades *= np.arange(groups) % _SMALL_GROUPS == _SMALL_GROUPS - 1
    # A row takes points at a stride that is a power of two, which all have nearly the same first
    # coordinate. So each group but the centre's begins at a random row of its own.
    first = random.randint(shape[2], size=groups) * (np.arange(groups) > 0)
    order = np.s_[:, (np.arange(shape[2])[:, None] + first) % shape[2], np.arange(groups)]
    return Shares(places[order].astype(dtype), decades[order].astype(dtype))


def decades_at(draws: Batch) -> Batch:
    """From (d + 1, n, ...) uniform draws. Every other point leaves half of its variables alone."""
    depth = _LEAST_DECADES + (_MOST_DECADES - _LEAST_DECADES) * draws[-1] ** 2
    return depth * ((draws[:-1] < 0.5) | (np.arange(draws.shape[1])[:, None] % 2 == 0))


def spread(box: LaneBox, anchor: Batch, places: np.ndarray, decades: np.ndarray) -> Batch:
    """The (d, n, problems) points at these shares."""
    xp = space_of(anchor)
    places, decades = (part.reshape(len(part), part[0].size, 1) for part in (places, decades))
    small = decades.any(axis=0)
    (near, high), (far, highest) = box.region(anchor, _NEAR), box.region(anchor, _FAR)
    lower, upper = (
        xp.where(small, b[:, None], a[:, None]) for a, b in ((near, far), (high, highest))
    )
    return box.confined(box.towards_zero(lower, upper, lower + (upper - lower) * places, decades))


def turn_of(number: Batch, too_wide: Batch, flat: Batch) -> tuple[Batch, Batch]:
    """Whether a later sample is of small magnitudes, and whether it is zoomed in on the leader."""
    turn = number % _SMALL_GROUPS
    return (turn == 1) | ((too_wide | flat) & (turn == 3)), too_wide & (turn == 2)


def region_of(
    box: LaneBox, anchor: Batch, leader: Batch, number: Batch, small: Batch, zoomed: Batch
) -> tuple[Batch, Batch]:
    """Its finite bounds. Those that a variable lacks are 2, 8 and 32 sizes away in turn."""
    xp, size = space_of(anchor), box.size(leader)
    radius = xp.where(small, _FAR, 2.0 * 4.0 ** (number % 3)).astype(anchor.dtype)
    lower, upper = box.region(anchor, radius)
    reach = xp.where(zoomed & (size < box.span(leader)), _ZOOM * size, np.inf)
    return xp.maximum(lower, -reach), xp.minimum(upper, reach)


def drawn(box: LaneBox, lower: Batch, upper: Batch, small: Batch, draws: Batch) -> Batch:
    """Its (d, n, lanes) points, from (2 d + 1, n, lanes) uniform draws."""
    points = lower[:, None] + (upper - lower)[:, None] * draws[: len(lower)]

    def shrunk(box: LaneBox, lower: Batch, upper: Batch, points: Batch, draws: Batch) -> Batch:
        return box.towards_zero(lower, upper, points, decades_at(draws))

    return batches.replace_where(
        small, points, shrunk, box, lower, upper, points, draws[len(lower) :]
    )


def _one_if_alike(tree: tuple[LaneBox, Batch]) -> tuple[LaneBox, Batch]:
    leaves = jax.tree.leaves(tree)
    if all(isinstance(leaf, np.ndarray) and (leaf == leaf[..., :1]).all() for leaf in leaves):
        return jax.tree.map(lambda leaf: leaf[..., :1], tree)
    return tree


def _first(points: Batch, found: Batch) -> tuple[Batch, Batch, Batch]:
    x = points[:, 0] + space_of(points).zeros_like(found.fun[0])
    return x, found.fun[0] + 0, found.constraints[:, 0] + 0


def _with_queue(
    settings: Settings, state: State, points: Batch, each: tally.Tally, count: int
) -> State:
    """The best of separate groups are independent starts."""
    xp, groups, problems = space_of(state.halt), settings.groups, len(state.halt)
    fun, excess = jax.tree.map(
        lambda rank: rank[:count].reshape(-1, groups, problems), each.best[1:]
    )
    rows = tally.best_index(each.best._replace(fun=fun, excess=excess))
    index, columns = rows * groups + np.arange(groups)[:, None], xp.arange(problems)
    keys = [rank[index, columns] for rank in each.best[1:] if rank is not None]
    order = xp.lexsort(keys, axis=0)
    values = xp.sort(keys[0], axis=0)
    middle = xp.maximum((values < np.inf).sum(axis=0) - 1, 0) // 2
    queue = points[:, index[order, columns], columns % points.shape[2]]
    particles = state.particles
    if particles is not None:
        particles = points[:, np.arange(settings.n_particles) % count] + 0 * queue[:, :1]
    return state._replace(
        queue=queue,
        reference=xp.fmin(batches.pick(values, middle), state.reference),
        particles=particles,
    )


def _candidates(box: LaneBox) -> Batch:
    """(2, d, problems) periods: the range, and a turn in radians or degrees if that is less."""
    xp, width = space_of(box.lower), box.upper - box.lower
    width = xp.where(width < np.inf, width, 0)
    turn = xp.where(width > 360, width.dtype.type(360), width.dtype.type(2 * np.pi))
    return xp.stack([width, xp.minimum(turn, width)])


def seam_points(box: LaneBox, base: Batch) -> Batch:
    """For each variable: its lower bound and a step up, then for each period a step down from its
    end, and that end."""
    xp, d = space_of(base), len(base)
    candidates = _candidates(box)
    step = _SEAM_STEP * candidates[1]
    offsets = [0 * step, step, *(end - back for end in candidates for back in (step, 0))]
    moved = xp.where(candidates[0] > 0, box.lower + xp.stack(offsets), base).swapaxes(0, 1)
    own = np.eye(d, dtype=bool)[:, :, None, None]
    points = xp.where(own, moved[None], base[:, None, None])
    return box.confined(points.reshape(d, d * _SEAM_POINTS, -1))


def periods(box: LaneBox, values: Batch) -> Batch:
    """A variable wraps if the value and the slope at its lower bound come again a period on."""
    xp, period = space_of(values), box.period
    start, above, *ends = values.reshape(len(period), _SEAM_POINTS, -1).swapaxes(0, 1)
    rise = above - start
    for candidate, below, end in zip(_candidates(box), ends[::2], ends[1::2], strict=True):
        wraps = (abs(end - start) < 1e-2 * abs(rise)) & (abs((end - below) / rise - 1) < 0.9)
        period = xp.where(wraps, candidate, period)
    return period


def _halton(d: int, count: int) -> np.ndarray:
    """Halton's sequence with its digits permuted, which parts the large bases (Owen, 2017)."""
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, int(n**0.5) + 1)))
    random, places = np.random.RandomState(0), np.zeros((d, count))
    for row, base in zip(places, primes, strict=False):
        rest, unit = np.arange(count), 1.0
        while unit > 1e-9:
            rest, digit = np.divmod(rest, base)
            unit /= base
            row += unit * random.permutation(base)[digit]
    return places
