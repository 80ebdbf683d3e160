"""Where each lane of a generation starts: at a known point, or at the best of a small sample."""

from typing import NamedTuple, Protocol

import numpy as np

from jswarm.algorithm import random
from jswarm.evaluation.objective import Objective
from jswarm.methods.auto.descents import design, minima, probe, tally
from jswarm.methods.auto.descents.state import (
    CHAINS,
    RAY,
    Leader,
    Minima,
    Posed,
    Role,
    Settings,
    State,
)
from jswarm.runtime import batches
from jswarm.runtime.batches import Batch, space_of

_JITTER = 1e-3  # of a start from the design, as a share of its size, so that seeds differ
# After the first generation, one fresh start in so many is sampled anew, so that no fixed design
# decides a run alone.
_SAMPLED_TURN = 4
# Where a fit's leader is flat, one in so many is that point with a variable shrunk. Without these,
# a third or more of the fits of a decay ended wrong if its rate was a billionth of its range.
_SHRINKING_TURN = 8


class Guide(Protocol):
    """What finds the starts of a fit from its model's structure."""

    def select(self, index: Batch) -> "Guide":
        """That of some of its problems."""

    def posed(self, state: State) -> State:
        """With what is known of each problem's structure."""

    def starts(self, order: "Order", owner: Batch) -> tuple[Batch, Batch, Batch]:
        """A start for each fresh lane or move, with `Start.found` and `Start.doubts`."""


class Order(NamedTuple):
    """What one lane is to do, and what it is told."""

    posed: Posed
    role: Batch
    number: Batch  # among all of its problem's lanes of that role since they last began to count
    key: Batch
    centre: Batch  # its start, or the point that it samples around
    from_point: Batch
    leader: Leader
    reference: Batch
    disputed: Batch
    share: Batch


class Start(NamedTuple):
    x: Batch
    found: Batch  # false if a probe shows nothing to descend from
    local: Batch  # whether the first steps should be in proportion to x, and not to the box
    doubts: Batch
    sampled: tally.Tally


def from_queue(generation: Batch, count: Batch) -> Batch:
    """How many of a generation's first `count` fresh lanes take their starts from the design."""
    return count - (generation > 0) * ((count + _SAMPLED_TURN - 2) // _SAMPLED_TURN)


def placing_cost(settings: Settings, order: Order) -> Batch:
    """The most evaluations that a guide takes for a lane's start, where they are counted."""
    return settings.thrifty * settings.step_cost * (order.posed.components + 1)


def order_of(settings: Settings, state: State, lane: Batch, owner: Batch) -> Order:
    xp = space_of(lane)
    role, place = xp.asarray(settings.roles)[lane], xp.asarray(settings.places)[lane]
    posed, leader, generation, queued, tries, best, *rest = batches.take(
        (
            *(state.posed, state.leader, state.generation, state.queued, state.tries),
            *(state.tally.best.x, state.reference, state.disputed, state.share),
        ),
        owner,
    )
    fresh, position = role == Role.FRESH, queued + from_queue(generation, place)
    queues = fresh & (position < settings.groups) & (posed.components == 0)
    queues &= state.share[owner] >= settings.step_cost
    queues &= from_queue(generation, place + 1) > from_queue(generation, place)
    best = xp.where(xp.isnan(best), 0, best)
    centre = xp.where((role == Role.GIVEN) | fresh, best, leader.x)
    if settings.spec.n_starts:
        centre = xp.where((role == Role.GIVEN) & (generation == 0), posed.starts[:, 0], centre)
    centre = xp.where(queues, state.queue[:, position * queues, owner], centre)
    centre = xp.where(role == Role.HOP, state.chains.x[:, place % CHAINS, owner], centre)
    number = place + xp.where(fresh, tries, (role == Role.MOVE) * leader.moves)
    key = random.folded(posed.key, generation * len(settings.roles) + lane)
    return Order(posed, role, number, key, centre, queues | (role == Role.GIVEN), leader, *rest)


def start_of(
    settings: Settings,
    state: State,
    order: Order,
    owner: Batch,
    objective: Objective,
    guide: Guide | None,
) -> Start:
    xp, box, centre = space_of(owner), order.posed.box, order.centre
    draws = random.uniform_for_each(order.key, 0, (len(centre),), centre.dtype)
    jitter = _JITTER * (order.role == Role.FRESH) * (draws - 0.5) * box.size(centre)
    x, samples = box.confined(centre + jitter.astype(centre.dtype)), ~order.from_point
    samples |= _shrinks(order) & settings.fits
    worth, doubts = xp.ones(len(owner), bool), xp.zeros(len(owner), bool)
    if guide is not None:
        guided = (order.posed.components > 0) & xp.isin(order.role, (Role.FRESH, Role.MOVE))
        # A curve of any size can be scaled to the data, and may lead where plain descents never go.
        plain = order.leader.is_suspect(settings, box) & (order.number > 1) & (order.number % 4 > 0)
        guided &= ~(plain & (order.posed.components == 1))
        guided &= order.share > placing_cost(settings, order) + settings.step_cost
        samples &= ~guided
        x, worth, doubts = batches.replace_where(
            guided, (x, worth, doubts), guide.starts, order, owner
        )
    nothing = tally.empty(x, settings.spec.n_constraints)
    start = Start(x, worth, box.is_too_wide(x), doubts, nothing)

    def sample(order: Order, owner: Batch, lanes: Batch) -> Start:
        listed = batches.take(state.minima, owner)
        return _best_of_sample(settings, order, listed, objective.select(lanes))

    return batches.replace_where(samples, start, sample, order, owner, xp.arange(len(owner)))


def _best_of_sample(
    settings: Settings, order: Order, listed: Minima, objective: Objective
) -> Start:
    xp, posed, role, count = space_of(order.role), order.posed, order.role, settings.sample
    box, leader, (d, lanes) = posed.box, order.leader, order.centre.shape
    points = xp.zeros((d, count, lanes), order.centre.dtype)
    probes, lines = role == Role.PROBE, (role == Role.MOVE) & (order.number % 2 == 1)
    points = batches.replace_where(role == Role.FRESH, points, lambda o: _anywhere(o, count), order)
    points = batches.replace_where(
        (role == Role.HOP) | ((role == Role.MOVE) & ~lines),
        points,
        lambda o, m: _nearby(o, m, count),
        *(order, listed),
    )
    points = batches.replace_where(lines, points, lambda o: _line(o, count), order)
    if settings.fits:
        points = batches.replace_where(_shrinks(order), points, lambda o: _shrunk(o, count), order)
    else:
        points = batches.replace_where(probes, points, lambda o: _rays(o, count), order)
    points = box.confined(points)
    # A third of a small share is for the sample. What cannot pay for a step goes to it too.
    allowed = xp.where(order.share > settings.step_cost, (order.share + 2) // 3, order.share)
    # The best of many points lies on the plateau that has been found already.
    allowed = xp.where(leader.flat & (role == Role.FRESH) & (order.number % 2 == 1), 1, allowed)
    mask = np.arange(count)[:, None] < xp.where(probes, order.share, allowed)
    mask &= (role == Role.FRESH) | (points != order.centre[:, None]).any(axis=0)
    each = tally.of_each(
        points, objective.values(box.outward(points), mask), mask, posed.sign, posed.limits
    )
    sampled = tally.total(each)
    x, found, flat = sampled.best.x, sampled.nfev > sampled.n_failed, probes & False
    if batches.may_hold(lines):
        dip, depth, _ = _findings(order, each, count)
        x, found = xp.where(lines, dip, x), xp.where(lines, depth < np.inf, found)
    if not settings.fits and batches.may_hold(probes):
        dip, depth, flat = _findings(order, each, RAY)
        # A dip shows a second basin. Once that is known, only one below the leader is news.
        x = xp.where(probes, dip, x)
        found = xp.where(probes, depth < xp.where(order.disputed, leader.fun, np.inf), found)
    x = xp.where(found, x, box.confined(order.centre))
    local = box.is_too_wide(x) | (role != Role.FRESH)
    return Start(x, found, local, flat & probes, sampled)


def _anywhere(order: Order, count: int) -> Batch:
    box, leader = order.posed.box, order.leader
    draws = random.uniform_for_each(order.key, 1, (2 * len(leader.x) + 1, count), leader.x.dtype)
    too_wide = (leader.fun < np.inf) & box.is_too_wide(leader.x)
    small, zoomed = design.turn_of(order.key[0] >> 8, too_wide, leader.flat)
    region = design.region_of(box, order.centre, leader.x, order.number, small, zoomed)
    return design.drawn(box, *region, small, draws)


def _nearby(order: Order, listed: Minima, count: int) -> Batch:
    """Points as far from the centre as known minima are from each other.

    A lane takes those very differences, which follow a lattice or a valley of minima; or steps of
    their length along one variable; or in any direction. A move takes the differences, or else
    means of the minima, which lie near the bottom of a funnel.
    """
    xp, centre, d = space_of(order.role), order.centre, len(order.centre)
    draws = random.uniform_for_each(order.key, 1, (d + 3, count), centre.dtype)
    known = xp.maximum((listed.hits > 0).sum(axis=0), 2)
    first = (draws[d] * known).astype(np.int32)
    second = (first + 1 + (draws[d + 1] * (known - 1)).astype(np.int32)) % known
    lanes, span = xp.arange(len(known)), order.posed.box.span(centre)[:, None]
    steps = listed.x[:, first, lanes] - listed.x[:, second, lanes]
    lengths = (abs(steps) / span).max(axis=0)
    # The same for all of a lane's points, or the shortest would always be the best.
    length = xp.where(lengths[0] > 0, xp.fmin(lengths[0], lengths[1]), 0.3) * (0.4 + draws[-1, 0])
    direction = 2 * draws[:d] - 1
    direction /= abs(direction).max(axis=0)
    kind = (order.key[0] >> 8) % 4 * (order.role == Role.HOP)
    along_one = direction * (abs(direction) == 1) * (0.5 + draws[-1])
    others = length * span * xp.where(kind == 1, along_one, direction)
    points = centre[:, None] + xp.where((kind % 2 == 0) & (lengths > 0), steps, others)

    def means(key: Batch, listed: Minima) -> Batch:
        weights = random.uniform_for_each(key, 2, (len(listed.fun), count), centre.dtype)
        weights = weights * (listed.hits > 0)[:, None]
        places = xp.where(listed.hits > 0, listed.x, 0)
        return xp.einsum("dml,mnl->dnl", places, weights) / weights.sum(axis=0)

    blends = (order.role == Role.MOVE) & (order.number % 4 == 0)
    return batches.replace_where(blends, points, means, order.key, listed)


def _line(order: Order, count: int) -> Batch:
    """Points from the leader to one bound of one variable, closer together near the leader."""
    xp, x, turn = space_of(order.role), order.centre, order.number // 2
    lower, upper = order.posed.box.region(x, 32)
    room = (xp.where(turn % 2 == 1, upper, lower) - x) * (
        np.arange(len(x))[:, None] == turn // 2 % len(x)
    )
    shift = random.uniform_for_each(order.key, 1, (1,), x.dtype)
    return (
        x[:, None]
        + room[:, None] * ((np.arange(1, count + 1, dtype=x.dtype)[:, None] - shift) / count) ** 2
    )


def _rays(order: Order, count: int) -> Batch:
    rays = count // RAY
    shift = random.uniform_for_each(order.key, 1, (rays, 1), order.centre.dtype)
    numbers = order.number * rays + np.arange(rays)[:, None]
    return probe.rays(order.posed.box, order.centre, numbers, shift)


def _shrinks(order: Order) -> Batch:
    return order.leader.flat & (order.role == Role.FRESH) & (order.number % _SHRINKING_TURN == 2)


def _shrunk(order: Order, count: int) -> Batch:
    """Rays from the leader towards zero, one for each variable in turn."""
    x, rays = order.leader.x, count // RAY
    shift = random.uniform_for_each(order.key, 1, (rays, 1), x.dtype)
    numbers = order.number // _SHRINKING_TURN * rays + np.arange(rays)[:, None]
    return probe.rays_to_zero(x, 2 * numbers % probe.ray_count(len(x)), shift)


def _findings(order: Order, each: tally.Tally, length: int) -> tuple[Batch, Batch, Batch]:
    leader, fun = order.leader, space_of(order.role).where(each.usable, each.best.fun, np.inf)
    level = minima.level(leader.fun, order.reference, order.posed.limits is not None)
    found = each.best.x, fun, each.nfev
    return probe.findings(order.posed.box, leader.x, leader.fun, level, found, length)
