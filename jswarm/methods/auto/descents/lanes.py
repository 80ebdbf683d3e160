"""One descent in each lane. A lane needs nothing of any other, so they run in any company."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jswarm.evaluation.objective import Objective, Slopes
from jswarm.local.lock_step.interface import Goal, Verdict
from jswarm.methods.auto.descents import minima, tally
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.methods.auto.descents.judge import RIVAL_VARIANCES
from jswarm.methods.auto.descents.starts import Order, Start, placing_cost
from jswarm.methods.auto.descents.state import LaneEnding, Outcome, Role, Settings
from jswarm.runtime import batches
from jswarm.runtime.batches import Batch, may_hold, space_of

# A descent has arrived at the leader within this share of its size, if it is heading there.
_REACH = 1e-3
# One is abandoned when it has so many times more to fall than it expects to: a move of a fit,
# another of its descents, or any other.
_MOVE_PROSPECT, _FIT_PROSPECT, _PROSPECT = 10, 20, 30
# A move that is still going after so many steps converges only linearly. It ends when it expects to
# gain this share of its value, within about 1e-4 standard errors of its minimum.
_SLOW_STEPS, _SLOW_GAIN = 20, 1e-11
_ARRIVAL_VARIANCES = 0.05  # of one residual, within which a move has the leader's value
# Residuals are like noise if there are enough to tell, and if their serial correlation is within
# so many of its standard errors (von Neumann, 1941).
_LARGEST_CORRELATION = 2.5


class Lane(NamedTuple):
    box: LaneBox
    goal: Goal
    sign: Batch
    target: Batch
    allowance: Batch  # of evaluations
    known: Batch  # (d,), a minimum at which to end early
    reach: Batch  # (d,), or NaN if it must go to the end
    ceiling: Batch  # the value that it must have a prospect of, or +inf
    state: Any
    trial: Batch
    outcome: Outcome


def begun(settings: Settings, order: Order, start: Start, ceiling: Batch) -> Lane:
    """Its outcome leaves out the sample, which would only travel with it."""
    xp, posed, leader, x = space_of(start.x), order.posed, order.leader, start.x
    box, eps, no = posed.box, float(np.finfo(x.dtype).eps), start.found & False
    wraps, span = box.period > 0, box.span(x)
    linear, solved = posed.linear, start.sampled.nfev == 0
    if linear:
        # A start from a sample is there to take a plain descent.
        linear = linear._replace(mask=linear.mask & solved, rate=linear.rate * solved)
    goal = Goal(
        lower=xp.where(wraps, -np.inf, box.lower),
        upper=xp.where(wraps, np.inf, box.upper),
        span=span,
        rival=leader.fun,
        floor=eps**1.75
        * minima.depth(xp.where(leader.fun < np.inf, leader.fun, 0), order.reference),
        linear=linear,
        limits=posed.limits,
    )
    # Sizes that differ by chance condition many variables too badly to learn.
    scale = xp.where(start.local & (len(x) <= 100), box.size(x), span)
    allowance = order.share - start.sampled.nfev
    if settings.thrifty:
        allowance -= solved * (posed.components > 0) * placing_cost(settings, order)
    runs = start.found & (allowance >= settings.step_cost)
    ending = xp.where(runs, LaneEnding.RUNNING, LaneEnding.CUT)
    descended = tally.empty(x, settings.spec.n_constraints)
    outcome = Outcome(None, descended, ending, 0 * ending, no, start.doubts, no, no, no)  # type: ignore[arg-type]
    may_arrive = (order.role == Role.MOVE) if settings.fits else (order.role != Role.GIVEN)
    reach = xp.where(~may_arrive, np.nan, _REACH * box.size(leader.x))
    state = settings.stepper.init(x, scale, goal)
    return Lane(
        box, goal, posed.sign, posed.target, allowance, leader.x, reach, ceiling, state, x, outcome
    )


def step(settings: Settings, lane: Lane, objective: Objective) -> Lane:
    xp, before = space_of(lane.trial), lane.outcome
    active, x = before.ending == LaneEnding.RUNNING, lane.box.wrapped(lane.trial)
    if settings.fits:
        found = _gram(settings, lane, x, active, objective)
    else:
        found = derivatives(lane.box, x, active, settings.stepper.order, objective)
    this = tally.of_each(x, found, active, lane.sign, lane.goal.limits)
    exact = settings.stepper.order > 0 and found.stencil is None
    descended = tally.added(before.descended, this._replace(njev=active if exact else None))
    if found.stencil is not None:
        points, fun, mask = found.stencil
        values = Slopes(fun, found.constraints[:, None] + fun)
        around = tally.of_each(lane.box.inward(points), values, mask, lane.sign, None)
        descended = tally.added(descended, tally.total(around))

    signed = {
        name: lane.sign * part
        for name in ("gradient", "hessian")
        if (part := getattr(found, name)) is not None
    }
    # A lane that has ended goes on with its own values, and nothing of that is kept.
    fun = xp.where(active, this.best.fun, lane.sign * found.fun)
    found = found._replace(fun=fun, stencil=None, **signed)
    state, verdict = settings.stepper.update(lane.state, lane.goal, lane.trial, found)
    improved = tally.precedes(descended.best, before.descended.best)
    outcome = before._replace(
        descended=descended,
        steps=before.steps + active,
        moved=before.moved | (improved & (before.steps > 0)),
    )
    ending = _ending(settings, lane, outcome, x, fun, verdict)
    outcome = outcome._replace(ending=xp.where(active, ending, before.ending))
    if settings.fits:
        flat, patterned, exact = batches.replace_where(
            active & (ending != LaneEnding.RUNNING),
            tuple(sign.copy() for sign in outcome[-3:]),
            functools.partial(_signs, settings),
            *(lane.box, x, found, descended.best.fun),
        )
        outcome = outcome._replace(flat=flat, patterned=patterned, exact=exact)
    trial = xp.where(xp.isfinite(verdict.trial), verdict.trial, lane.trial)
    changed = batches.conformed((state, trial, outcome), (lane.state, lane.trial, before))
    return Lane(*lane[:-3], *changed)


def _gram(settings: Settings, lane: Lane, x: Batch, active: Batch, objective: Objective) -> Slopes:
    """The Gram matrix at `x`, in the search's variables."""
    xp, box, span = space_of(x), lane.box, lane.goal.span
    # Gill, Murray and Wright, Practical Optimization, section 8.6.
    share, longer = (x.dtype.type(np.finfo(kind).eps ** 0.5) for kind in (x.dtype, np.float32))
    if settings.may_stall:
        share = xp.where(lane.goal.rival < np.inf, longer, share)
    if box.logarithms is None:
        return objective.gram(x, active, share, span, box.lower, box.upper)
    (mask, low, high), x = box.logarithms, box.outward(x)
    found = objective.gram(x, active, share, xp.where(mask, x, span), low, high)
    stretch = xp.concatenate([xp.where(mask, x, 1), xp.ones_like(x[:1])])
    return found._replace(gram=found.gram * stretch * stretch[:, None])


def derivatives(box: LaneBox, x: Batch, active: Batch, order: int, objective: Objective) -> Slopes:
    """The functions at `x`, with derivatives in the search's variables."""
    xp, logarithms, x = space_of(x), box.logarithms, box.outward(x)
    found = objective.derivatives(x, active, order)
    if logarithms is None:
        return found
    stretch = xp.where(logarithms.mask, x, 1)
    gradient, jacobian, hessian = (None if a is None else a * stretch for a in found[2:5])
    if hessian is not None:
        bend = xp.eye(len(x), dtype=x.dtype)[:, :, None] * (gradient * logarithms.mask)
        hessian = hessian * stretch[:, None] + bend
    return found._replace(gradient=gradient, jacobian=jacobian, hessian=hessian)


def _ending(
    settings: Settings, lane: Lane, outcome: Outcome, x: Batch, fun: Batch, verdict: Verdict
) -> Batch:
    xp, d, descended = space_of(x), len(x), outcome.descended
    best, gain, steps = descended.best.fun, verdict.gain, outcome.steps
    cut = (descended.nfev + settings.step_cost > lane.allowance) | (steps >= 200 + 20 * d)
    cut |= descended.feasible & (best <= lane.target)
    above, done = best - lane.ceiling, verdict.done
    if settings.fits:
        spare = max(settings.spec.n_residuals - d, 1)
        is_move = ~xp.isnan(lane.reach[0])
        prospect = xp.where(is_move, _MOVE_PROSPECT, _FIT_PROSPECT)
        hopeless = above > prospect * gain + RIVAL_VARIANCES / spare * lane.ceiling
        hopeless |= (above > 0) & (steps > 20 + xp.where(is_move, d // 2, 2 * d))
        # Components that have changed places leave only the value to show where a move has led.
        arrived = (abs(above) + gain < _ARRIVAL_VARIANCES / spare * lane.ceiling) & (above >= 0)
        arrived &= is_move
        done = done | (is_move & (steps > _SLOW_STEPS) & (gain < _SLOW_GAIN * best))
    else:
        hopeless = (above > _PROSPECT * gain) & (steps > d + 3)
        hopeless |= (best > lane.goal.rival) & (steps > 60 + 10 * d)
        distance = (abs(x - lane.known) / lane.reach).max(axis=0)
        arrived = (distance <= 1) & (best >= lane.goal.rival) & descended.feasible
        if may_hold(arrived):
            following = (abs(lane.box.wrapped(verdict.trial) - lane.known) / lane.reach).max(axis=0)
            arrived &= (following <= 0.3 * distance) & (fun - lane.goal.rival <= gain)
    ending = xp.where(hopeless, LaneEnding.ABANDONED, LaneEnding.CUT * cut)
    return xp.where(done, LaneEnding.CONVERGED, xp.where(arrived, LaneEnding.ARRIVED, ending))


def _signs(
    settings: Settings, box: LaneBox, x: Batch, found: Slopes, least: Batch
) -> tuple[Batch, Batch, Batch]:
    """Whether some direction has no effect, the residuals are unlike noise, and they vanish."""
    xp, count, fun = space_of(x), settings.spec.n_residuals, found.fun
    effects = xp.diagonal(found.gram).T[:-1]
    inside = ((x > box.lower) & (x < box.upper)) | (box.period > 0)
    flat = (inside & ~(effects * box.size(x) ** 2 > fun / count)).any(axis=0)
    eps, unit = float(np.finfo(x.dtype).eps), xp.where(inside & (effects > 0), effects**-0.5, 0)
    correlations = xp.where(
        np.eye(len(x), dtype=bool)[..., None],
        1 + 64 * eps,
        found.gram[:-1, :-1] * unit * unit[:, None],
    )
    uneven = xp.ones_like(x) * np.cos(np.arange(len(x), dtype=x.dtype))[:, None]
    singular = ~(abs(batches.solve(correlations, uneven)).max(axis=0) < eps**-0.5)
    patterned = ~(found.serial < _LARGEST_CORRELATION / count**0.5 * fun)
    patterned |= settings.has_few_residuals
    rounding = 16 * eps * (xp.sqrt(effects) * abs(x)).max(axis=0)
    return flat | singular, patterned, (least == 0) | (~flat & (xp.sqrt(fun) <= rounding))
