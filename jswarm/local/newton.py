"""Trust-region Newton within bounds, on the exact Hessian or an SR1 model of it.

This file accepts steps, sizes the region and stops; `trust_region` finds the steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.local.interface import Goal, Sample
from jswarm.local.scaled_box import (
    Slope,
    finite_or_zero,
    largest,
    move,
    rounding_error,
    slope_at,
    within,
)
from jswarm.local.trust_region import cauchy_point, model_change, subspace_step

FIRST_RADIUS = 0.1  # share of the scale, for each variable
# Shares of the predicted decrease: to accept a step, to keep the radius, and to enlarge it.
SUCCESSFUL, FAIR, VERY_SUCCESSFUL = 1e-4, 0.25, 0.75


class NewtonState(NamedTuple):
    trial: Array
    done: Array
    iterations: Array  # trials after the first, accepted or not
    x: Array  # the last accepted point
    fun: Array  # +inf before the first sample
    gradient: Array  # in units of the scale; may hold NaN and infinities
    hessian: Array  # in units of the scale; finite
    radius: Array
    predicted: Array  # the change in value that the model predicts at the trial
    accept_below: Array  # stored, so that `wants_derivatives` and `update` cannot disagree
    short_steps: Array  # int32, since the last step that made progress


@dataclass(frozen=True)
class Newton:
    """A second-order method that follows negative curvature, and so leaves saddle points.

    With `exact_hessian=False` it needs only gradients, from which it builds an SR1 model.
    """

    exact_hessian: bool = True

    @property
    def order(self) -> int:
        return 2 if self.exact_hessian else 1

    @property
    def constrained(self) -> bool:
        return False

    def init(self, x: Array, goal: Goal) -> NewtonState:
        inf, count = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
        movable = jnp.sum(goal.lower < goal.upper, dtype=x.dtype)
        return NewtonState(
            trial=x,
            done=jnp.asarray(False),
            iterations=count,
            x=x,
            fun=inf,
            gradient=jnp.zeros_like(x),
            hessian=jnp.zeros((x.size, x.size), x.dtype),
            radius=FIRST_RADIUS * jnp.sqrt(jnp.maximum(movable, 1)),
            predicted=jnp.zeros((), x.dtype),
            accept_below=inf,
            short_steps=count,
        )

    def wants_derivatives(
        self, state: NewtonState, goal: Goal, fun: Array, constraints: Array
    ) -> Array:
        return self._informs(state, fun) & ~self._count(state, goal, fun).done

    def update(self, state: NewtonState, goal: Goal, sample: Sample) -> NewtonState:
        accepted = sample.fun < state.accept_below
        started = jnp.isfinite(state.fun)
        step = (state.trial - state.x) / goal.scale
        gradient = sample.gradient * goal.scale
        if self.exact_hessian:
            hessian = sample.hessian * goal.scale[:, None] * goal.scale[None, :]
        else:
            change = jnp.where(goal.lower < goal.upper, gradient - state.gradient, 0)
            hessian = _sr1_update(state.hessian, step, finite_or_zero(change))
        hessian = jnp.where(self._informs(state, sample.fun), hessian, state.hessian)
        state = self._count(state, goal, sample.fun)._replace(
            x=jnp.where(accepted, state.trial, state.x),
            fun=jnp.where(accepted, sample.fun, state.fun),
            gradient=jnp.where(accepted, gradient, state.gradient),
            hessian=finite_or_zero(hessian),
            radius=jnp.where(started, _new_radius(state, step, sample.fun), state.radius),
        )
        return _next_trial(state, goal)

    def _informs(self, state: NewtonState, fun: Array) -> Array:
        """Whether the derivatives at the trial go into the model."""
        if self.exact_hessian:
            return fun < state.accept_below
        # A failed step shows SR1 where it is wrong, unless it ran up a cliff. The factor is a
        # power of two, so that the sum rounds alike with and without a fused multiply-add.
        return fun < state.accept_below - 16 * state.predicted

    def _count(self, state: NewtonState, goal: Goal, fun: Array) -> NewtonState:
        """Count the trial, and apply the stopping rules that need no derivatives."""
        started = jnp.isfinite(state.fun)
        accepted = fun < state.accept_below
        blind = -state.predicted <= rounding_error(state.fun)
        # SR1 takes short steps until it has met the flattest direction, so it needs more proof.
        margin, enough = (1.0, 2) if self.exact_hessian else (0.01, 3)
        short = within(margin * goal.tolerance, state.x, state.trial, goal)
        level = state.fun - fun <= rounding_error(state.fun)
        # Any other step that fails says that the model is poor, not that the minimum is near.
        counts = started & (blind | (accepted & (short | level)))
        progress = accepted & ~counts
        if not self.exact_hessian:
            # Errors in differenced gradients can hold the radius at a size where it only creeps.
            tiny = state.radius <= 0.1 * jnp.sqrt(jnp.finfo(fun.dtype).eps)
            counts |= accepted & tiny & (state.fun - fun < -VERY_SUCCESSFUL * state.predicted)
            progress &= ~tiny
        short_steps = jnp.where(progress, 0, state.short_steps + counts)
        iterations = state.iterations + started
        converged = short_steps >= enough
        collapsed = state.radius <= jnp.finfo(fun.dtype).eps * goal.tolerance
        hopeless = (fun == -jnp.inf) | ~(started | accepted)
        return state._replace(
            iterations=iterations,
            short_steps=short_steps,
            done=converged | collapsed | hopeless | (iterations >= goal.max_iterations),
        )


def _sr1_update(hessian: Array, step: Array, change: Array) -> Array:
    """Nocedal and Wright, eq. 6.24, skipped by their rule 6.26 where it would blow up."""
    size = largest(step)
    step, change = step / size, change / size
    # The first pair sizes the model, which is zero until then (their eq. 6.20).
    unit = change / largest(change)
    first = finite_or_zero(largest(change) * (unit @ unit) / jnp.abs(step @ unit))
    hessian = jnp.where(largest(hessian) > 0, hessian, first * jnp.eye(step.size, dtype=step.dtype))
    error = change - hessian @ step
    unit = error / largest(error)
    product = unit @ step
    safe = jnp.abs(product) > jnp.sqrt(jnp.finfo(step.dtype).eps * (unit @ unit) * (step @ step))
    return jnp.where(safe, hessian + jnp.outer(unit, unit) * (largest(error) / product), hessian)


def _new_radius(state: NewtonState, step: Array, fun: Array) -> Array:
    length = jnp.minimum(jnp.linalg.norm(step), state.radius)  # rounding may lengthen a step
    # The allowance keeps rounding from shrinking the region (Conn, Gould and Toint, 17.4.2).
    noise = rounding_error(state.fun)
    ratio = (state.fun - fun + noise) / (noise - state.predicted)
    accepted = fun < state.accept_below
    shrunk = jnp.where(accepted, 0.5 * length, 0.25 * length)
    grown = jnp.where(ratio > VERY_SUCCESSFUL, jnp.maximum(state.radius, 2 * length), state.radius)
    limit = jnp.sqrt(jnp.finfo(step.dtype).max) / 4
    return jnp.minimum(jnp.where(accepted & (ratio >= FAIR), grown, shrunk), limit)


def _next_trial(state: NewtonState, goal: Goal) -> NewtonState:
    slope, radius = slope_at(state.x, state.gradient, goal), state.radius
    movable = slope.lower < slope.upper
    hessian = jnp.where(movable[:, None] & movable[None, :], state.hessian, 0)
    # A unit ball and coefficients up to one keep the size of f out of the subproblem.
    size = jnp.maximum(largest(slope.gradient), radius * largest(hessian))
    unit_slope = Slope(
        finite_or_zero(slope.gradient / size), slope.lower / radius, slope.upper / radius
    )
    unit_hessian = finite_or_zero(radius * hessian / size)
    step = cauchy_point(unit_slope, lambda vector: unit_hessian @ vector)
    step = subspace_step(step, unit_slope, unit_hessian, goal.max_minor_iterations)
    trial = move(state.x, step, unit_slope, goal._replace(scale=radius * goal.scale))

    predicted = model_change(step, unit_slope.gradient, unit_hessian) * size * radius
    noise = rounding_error(state.fun)
    return state._replace(
        trial=trial,
        done=state.done | jnp.all(trial == state.x) | ~(predicted < 0),
        predicted=predicted,
        accept_below=state.fun + jnp.where(-predicted <= noise, noise, SUCCESSFUL * predicted),
    )
