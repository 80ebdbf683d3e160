"""Levenberg-Marquardt within bounds, on the normal equations, with variable projection.

A step needs only the Gram matrix of the Jacobian and the residuals. Where the residuals are linear
in some variables, that matrix also gives their best values at the trial, and the sum of squares
there. Trials are judged by that sum, and those variables go undamped, which is the method of Golub
and Pereyra (1973) with Kaufman's Jacobian (1975), at no further evaluation. A sinusoid's phase
is solved for too, as it and its amplitude are two linear variables in polar form.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jswarm.evaluation.objective import Slopes
from jswarm.local.lock_step.interface import Goal, Verdict
from jswarm.runtime import batches
from jswarm.runtime.batches import Batch, may_hold, space_of

_FIRST_DAMPING = 1e-2
_FASTEST_FALL = 0.1  # of the damping, after a step that went as predicted
_FUTILE_STEPS_TO_STOP = 3
_LARGEST_UNIT = 1e8  # of a variable's damping, as a multiple of its present curvature
# Shares of the value to which a minimum is refined if it ties with the rival or is worse.
_COARSE = 1e-6
_STALE_ANGLE = 0.3  # by which a phase may turn before the derivatives must be taken again


class State(NamedTuple):
    x: Batch  # the last accepted point, with its linear variables at their best
    fun: Batch  # +inf before the first
    normal: Batch  # (d, d), J'J
    slope: Batch  # (d,), J'r
    units: Batch  # (d,), of the damping, as shares of the value
    damping: Batch
    growth: Batch  # the damping's factor if the trial is rejected
    predicted: Batch  # the fall in value at the trial
    hidden: Batch  # four times the part of that which damping takes
    futile_steps: Batch
    stale: Batch  # whether the trial is x itself, for the sake of its derivatives


@dataclasses.dataclass(frozen=True)
class Marquardt:
    order = 1

    def init(self, x: Batch, scale: Batch, goal: Goal) -> State:
        xp, (d, count) = space_of(x), x.shape
        return State(
            x=x,
            fun=xp.full(count, np.inf, x.dtype),
            normal=xp.zeros((d, d, count), x.dtype),
            slope=xp.zeros_like(x),
            units=xp.zeros_like(x),
            damping=xp.full(count, _FIRST_DAMPING, x.dtype),
            growth=xp.full(count, 2, x.dtype),
            predicted=xp.zeros(count, x.dtype),
            hidden=xp.zeros(count, x.dtype),
            futile_steps=xp.zeros(count, np.int32),
            stale=xp.zeros(count, bool),
        )

    def update(
        self, state: State, goal: Goal, trial: Batch, found: Slopes
    ) -> tuple[State, Verdict]:
        xp, eps = space_of(trial), float(np.finfo(trial.dtype).eps)
        first = (state.fun == np.inf) | state.stale
        x, fun, normal, slope, stale = _projected(goal, trial, found)
        accepted, fall = fun < xp.where(first, np.inf, state.fun), state.fun - fun
        stale &= accepted
        # Nielsen (1999) varies the damping smoothly with the ratio of gain to prediction.
        excess = 2 * fall / state.predicted - 1
        factor = xp.minimum(xp.fmax(1 - excess * excess * excess, _FASTEST_FALL), 2)
        # After a rejection, damping rises to the curvature along the step, which about halves it
        # (Fletcher, 1971). Doubling alone took a tenth more steps on sums of peaks.
        growth = 4 * state.predicted / state.hidden
        growth = xp.where(growth < np.inf, xp.maximum(growth, state.growth), state.growth)
        factor = xp.where(accepted, xp.where(first, 1, factor), growth)
        # A variable with a vanishing derivative would go undamped, and run off. So its unit falls
        # no faster than the value does, and lets no step that removes the value cross the span.
        curvature = xp.diagonal(normal).T / fun
        units = xp.maximum(state.units, 1 / (goal.span * goal.span))
        units = xp.maximum(xp.minimum(units, _LARGEST_UNIT * curvature), curvature)
        short = _is_short(state, trial)
        kept = state.x, state.fun, state.normal, state.slope, state.units
        x, fun, normal, slope, units = batches.choose(
            accepted, (x, fun, normal, slope, units), kept
        )
        least = fun * xp.where(fun < goal.rival * (1 - _COARSE), x.dtype.type(32 * eps), _COARSE)
        least = xp.maximum(least, 4 * eps * fun)
        futile = ~first & (short | (xp.where(accepted, fall, state.predicted) <= least))
        # A step that is short for its damping alone says nothing of the minimum.
        factor = xp.where(futile & accepted, _FASTEST_FALL**3, factor)
        state = State(
            x=x,
            fun=fun,
            normal=normal,
            slope=slope,
            units=units,
            damping=xp.maximum(state.damping * factor, eps),
            growth=xp.where(accepted, 2, 2 * state.growth),
            predicted=state.predicted,
            hidden=state.hidden,
            futile_steps=(state.futile_steps + 1) * futile,
            stale=stale,
        )
        following, predicted, hidden = _stepped(state, goal)
        pending = xp.where(accepted, found.fun - fun, 0)
        gain = predicted + pending
        settled = (gain + hidden <= least) & (state.damping <= _FIRST_DAMPING)
        done = (state.futile_steps >= _FUTILE_STEPS_TO_STOP) | (settled & (hidden <= predicted))
        done |= ~(found.fun > 0) | (fun == np.inf) | ~(abs(gain) > 0)
        trusted = accepted & ~first & ~stale & (hidden <= predicted)
        following, done = xp.where(stale, x, following), done & ~stale
        return state._replace(predicted=predicted, hidden=hidden), Verdict(
            following, done, xp.where(trusted, gain, np.inf)
        )


def _is_short(state: State, trial: Batch) -> Batch:
    """Whether the step to the trial changes the residuals by no more than their rounding."""
    xp, eps = space_of(trial), float(np.finfo(trial.dtype).eps)
    effect = xp.sqrt(xp.diagonal(state.normal).T)
    rounding = 4 * eps * (effect * abs(state.x)).max(axis=0)
    return (effect * abs(trial - state.x)).max(axis=0) <= rounding


def _projected(goal: Goal, trial: Batch, found: Slopes) -> tuple[Batch, ...]:
    """The trial with its linear variables solved for; the value, J'J and J'r; and staleness."""
    xp, fun = space_of(trial), found.fun
    normal, slope = found.gram[:-1, :-1], found.gram[:-1, -1]
    overflows = ~xp.isfinite(xp.diagonal(normal).T)
    if may_hold(overflows):
        normal = xp.where(overflows | overflows[:, None], 0, normal)
        slope = xp.where(overflows, 0, slope)
    if goal.linear is None:
        return trial, fun, normal, slope, fun < 0
    # Lanes seldom differ in which variables are linear, so the others are left out of the system.
    mask, rate, partner = goal.linear
    some = np.flatnonzero(mask.any(axis=1)) if xp is np else np.arange(len(trial))
    lower, upper, has_phases = goal.lower, goal.upper, may_hold(rate > 0)
    if has_phases:
        turning, largest = xp.take_along_axis(rate, partner, 0), xp.maximum(abs(lower), abs(upper))
        lower, upper = batches.choose(turning > 0, (-largest, largest), (lower, upper))
    x, lower, upper, mask = (a[some] for a in (trial, lower, upper, mask))
    best = _within_bounds(normal[some][:, some], slope[some], 0, x, lower, upper, ~mask)
    change = (normal[some] * (best - x)[:, None]).sum(axis=0)
    fall = -((best - x) * (2 * slope[some] + change[some])).sum(axis=0)
    moved, useful, stale = (
        batches.put(trial.T + 0, some, best.T).T,
        (fall > 0) & (fun < np.inf),
        fun < 0,
    )
    if has_phases:
        across = trial * turning * xp.take_along_axis(moved - trial, partner, 0)
        sign = xp.where((goal.upper > 0) & ((goal.lower >= 0) | (moved >= 0)), 1, -1).astype(
            x.dtype
        )
        angle = xp.take_along_axis(xp.arctan2(sign * across, sign * moved), partner, 0)
        moved = xp.where(turning > 0, sign * xp.hypot(moved, across), moved)
        moved = xp.where(rate > 0, trial + angle / rate, moved)
        useful &= ((goal.lower <= moved) & (moved <= goal.upper)).all(axis=0)
        stale = useful & ((rate > 0) & (abs(angle) > _STALE_ANGLE)).any(axis=0)
    # A fall that takes nearly all of the value leaves only rounding.
    left = xp.maximum(fun - fall, float(np.finfo(fun.dtype).eps) ** 0.75 * fun)
    moved, left, slope = batches.choose(useful, (moved, left, slope + change), (trial, fun, slope))
    return moved, left, normal, slope, stale


def _stepped(state: State, goal: Goal) -> tuple[Batch, Batch, Batch]:
    """The damped step's end, the fall that it should bring, and the part that is damping's."""
    xp, x = space_of(state.x), state.x
    damping = state.units * (state.damping * state.fun)
    if goal.linear is not None:
        damping = xp.where(goal.linear.mask, 0, damping)
    trial = _within_bounds(state.normal, state.slope, damping, x, goal.lower, goal.upper, False)
    step = trial - x
    change = (state.normal * step[:, None]).sum(axis=0)
    predicted = -(step * (2 * state.slope + change)).sum(axis=0)
    return trial, predicted, 4 * (damping * step * step).sum(axis=0)


def _within_bounds(
    normal: Batch, slope: Batch, damping: Batch, x: Batch, lower: Batch, upper: Batch, held: Batch
) -> Batch:
    """The minimum of the damped model over the variables that no bound holds.

    Those that it carries past a bound stop there, and the others are solved for again, since in a
    narrow valley their moves were made to match.
    """
    xp, limits = space_of(x), np.finfo(x.dtype)
    diagonal = xp.diagonal(normal).T + damping
    held = held | ((x <= lower) & (slope >= 0)) | ((x >= upper) & (slope <= 0))
    held |= ~(diagonal > limits.tiny) | (diagonal == np.inf)

    def solved(normal: Batch, slope: Batch, diagonal: Batch, held: Batch) -> Batch:
        unit = xp.where(held, 0, 1 / xp.sqrt(diagonal))
        on_diagonal = xp.eye(len(unit), dtype=bool)[:, :, None]
        matrix = xp.where(on_diagonal, 1 + 16 * limits.eps, normal * unit * unit[:, None])
        step = -unit * batches.solve(matrix, slope * unit)
        return xp.where(xp.isfinite(step), step, 0)

    wanted = x + solved(normal, slope, diagonal, held)
    trial = xp.minimum(xp.maximum(wanted, lower), upper)
    stopped = trial != wanted

    def again(*lanes: Batch) -> Batch:
        normal, slope, diagonal, held, stopped, x, trial, lower, upper = lanes
        slope = slope + (normal * ((trial - x) * stopped)[:, None]).sum(axis=0)
        rest = x + solved(normal, slope, diagonal, held | stopped)
        return xp.where(stopped, trial, xp.minimum(xp.maximum(rest, lower), upper))

    lanes = normal, slope, diagonal, held, stopped, x, trial, lower, upper
    return batches.replace_where(stopped.any(axis=0), trial, again, *lanes)
