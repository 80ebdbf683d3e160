"""Projected BFGS with backtracking, for lanes whose every trial comes with its gradient.

It keeps the inverse Hessian in units of each variable's scale. The BFGS of `quasi_newton` spends
fewer evaluations, above all on differences, but each of its steps costs several of these.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jswarm.evaluation.objective import Slopes
from jswarm.local.lock_step.interface import Goal, Verdict
from jswarm.runtime.batches import Batch, may_hold, space_of

_FIRST_STEP = 0.1  # share of the scale
_LONGEST_STEP = 0.5  # share of the span
_SUFFICIENT_DECREASE = 1e-4
_MOST_GROWTH, _CONCAVE_GROWTH = 1e3, 4.0  # of the model, in one step
_FUTILE_STEPS_TO_STOP = 2
_SHARE_OF_EXCESS = 1e-9  # over the rival, to which a worse minimum is refined


class State(NamedTuple):
    x: Batch  # the last accepted point
    fun: Batch  # +inf before the first
    gradient: Batch  # times the scale
    inverse: Batch  # (d, d)
    scale: Batch
    length: Batch  # the trial's multiple of the full step
    informed: Batch  # whether the model has met a curvature
    futile_steps: Batch


@dataclasses.dataclass(frozen=True)
class ProjectedBFGS:
    order = 1

    def init(self, x: Batch, scale: Batch, goal: Goal) -> State:
        xp, (d, count) = space_of(x), x.shape
        return State(
            x=x,
            fun=xp.full(count, np.inf, x.dtype),
            gradient=xp.zeros_like(x),
            inverse=xp.zeros((d, d, count), x.dtype),
            scale=scale,
            length=xp.ones(count, x.dtype),
            informed=xp.zeros(count, bool),
            futile_steps=xp.zeros(count, np.int32),
        )

    def update(
        self, state: State, goal: Goal, trial: Batch, found: Slopes
    ) -> tuple[State, Verdict]:
        xp, eps = space_of(trial), float(np.finfo(trial.dtype).eps)
        first = state.fun == np.inf
        if may_hold(first):
            state = _begun(state, goal, found.gradient, first)
        gradient = _usable(found.gradient * state.scale, goal)
        move = trial - state.x
        step = move / state.scale
        slope = (state.gradient * step).sum(axis=0)
        rise, noise = found.fun - state.fun, 2 * eps * abs(state.fun)
        # Where values cannot tell, trust the gradient: the step still measures curvature.
        accepted = rise <= xp.where(-slope <= noise, noise, _SUFFICIENT_DECREASE * slope)
        inverse, growth, learned = _learned(state, step, gradient, slope, accepted & ~first)

        x, fun = xp.where(accepted, trial, state.x), xp.where(accepted, found.fun, state.fun)
        least = 2 * eps * abs(fun) + goal.floor + _SHARE_OF_EXCESS * xp.maximum(fun - goal.rival, 0)
        futile = (-slope <= least) & ~(accepted & ((-rise > least) | (growth > 2)))
        futile |= (abs(move) <= 4 * eps * abs(x)).all(axis=0) & ~(growth > 2)
        # The vertex of the parabola through both values, with the slope at the first.
        retreat = xp.minimum(xp.fmax(0.5 * slope / (slope - rise), 0.1), 0.5)
        state = State(
            x=x,
            fun=fun,
            gradient=xp.where(accepted, gradient, state.gradient),
            inverse=inverse,
            scale=state.scale,
            length=xp.where(accepted, 1, retreat * state.length),
            informed=state.informed | learned,
            futile_steps=(state.futile_steps + 1) * (futile & ~first),
        )
        state, trial, gain = _aimed(state, goal, accepted)
        done = (state.futile_steps >= _FUTILE_STEPS_TO_STOP) | ~(gain > 0) | (fun == np.inf)
        return state, Verdict(trial, done, xp.where(accepted & learned, gain, np.inf))


def _usable(gradient: Batch, goal: Goal) -> Batch:
    """A variable whose slope is NaN sits out a step. An infinite one is the steepest of all."""
    xp = space_of(gradient)
    finite = xp.isfinite(gradient)
    if not may_hold(~finite):
        return gradient
    steepest = xp.where(finite, abs(gradient), 0).max(axis=0)
    steepest = xp.where(steepest > 0, steepest, 1)
    return xp.where(xp.isnan(gradient), 0, xp.clip(gradient, -steepest, steepest))


def _begun(state: State, goal: Goal, gradient: Batch, first: Batch) -> State:
    """Widen each variable's scale until it moves f as much as any other does."""
    xp = space_of(gradient)
    slope = abs(_usable(xp.where(goal.lower < goal.upper, gradient, 0), goal))
    steepest = (slope * state.scale).max(axis=0)
    scale = xp.maximum(xp.fmin(steepest / slope, goal.span), state.scale)
    size = xp.where(steepest > 0, _FIRST_STEP / steepest, 0)
    identity = xp.eye(len(gradient), dtype=gradient.dtype)[:, :, None]
    return state._replace(
        scale=xp.where(first, scale, state.scale),
        inverse=state.inverse + identity * xp.where(first, size, 0),
    )


def _learned(
    state: State, step: Batch, gradient: Batch, slope: Batch, moved: Batch
) -> tuple[Batch, Batch, Batch]:
    """The model after a step, the factor by which all of it grew, and where it saw a curvature."""
    xp = space_of(step)
    change = xp.where(step != 0, gradient - state.gradient, 0)
    image = _times(state.inverse, change)
    product, modelled = (step * change).sum(axis=0), (image * change).sum(axis=0)
    ratio = product / modelled
    learns = moved & (product > 0) & (ratio > 0) & (ratio < np.inf)
    # BFGS soon corrects steps that are too long, but only slowly those that are too short. So all
    # grow when both of Oren and Luenberger's ratios say so (Al-Baali, 1998).
    both = xp.minimum(ratio, -state.length * slope / product)
    growth = xp.minimum(xp.where(state.informed, xp.maximum(both, 1), ratio), _MOST_GROWTH)
    growth = xp.where(learns, growth, xp.where(moved, step.dtype.type(_CONCAVE_GROWTH), 1))
    # Nocedal and Wright, eq. 6.17, as one symmetric pair of outer products.
    other = xp.where(learns, (0.5 * (1 + growth / ratio) * step - growth * image) / product, 0)
    outer = step[:, None] * other
    return state.inverse * growth + outer + outer.swapaxes(0, 1), growth, learns


def _aimed(state: State, goal: Goal, accepted: Batch) -> tuple[State, Batch, Batch]:
    """The next trial, on the projected path, and the fall that the gradient predicts there."""
    xp, x, gradient = space_of(accepted), state.x, state.gradient
    at_lower, at_upper = x <= goal.lower, x >= goal.upper
    free = ~((at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0)))
    direction = _times(state.inverse, gradient * free) * (free * -state.scale)
    reach = (abs(direction) / xp.maximum(goal.span, abs(x))).max(axis=0)
    length = xp.minimum(state.length, _LONGEST_STEP / reach)

    def along(direction: Batch) -> tuple[Batch, Batch]:
        trial = xp.minimum(xp.maximum(x + length * direction, goal.lower), goal.upper)
        return trial, (gradient * (x - trial) / state.scale).sum(axis=0)

    trial, gain = along(direction)
    uphill = ~(gain > 0)
    if may_hold(uphill):
        # A bound can turn the path uphill. The model's diagonal alone never leads there.
        diagonal = abs(xp.diagonal(state.inverse).T)
        other, other_gain = along(-diagonal * gradient * state.scale)
        usable = other_gain < np.inf
        trial = xp.where(uphill, xp.where(usable, other, x), trial)
        gain = xp.where(uphill, xp.where(usable, other_gain, 0), gain)
    return state._replace(length=length), trial, gain


def _times(matrix: Batch, vector: Batch) -> Batch:
    return (matrix * vector[:, None]).sum(axis=0)
