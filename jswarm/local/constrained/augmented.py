"""An augmented Lagrangian method, for constrained problems too large for SQP.

A bounded minimizer descends on the objective plus shifted quadratic penalties, and between its
descents the multipliers are updated (Nocedal and Wright, Numerical Optimization, section 17.4).
A step costs no more than reading the Jacobian. Every function is measured in units of its slope
at the start, so the user's units do not matter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm.ranking import choose
from jswarm.evaluation.record import Evaluation
from jswarm.local.interface import LocalProblem
from jswarm.local.quasi_newton.iteration import QuasiNewton, QuasiNewtonState
from jswarm.local.scaled_box import finite_or_zero

_FIRST_PENALTY = 100.0
_PENALTY_GROWTH = 10.0
# The penalty grows unless a descent has cut the shortfall to this share.
_ENOUGH_PROGRESS = 0.25
_MAX_DESCENTS = 25


class Merit(NamedTuple):
    fun_unit: Array
    units: Array  # (m,)
    shifts: Array  # (m,), the multipliers over the penalty, in `units`
    penalty: Array
    shortfall: Array  # how far the last descent ended from feasibility and complementarity


class AugmentedState(NamedTuple):
    trial: Array
    done: Array
    iterations: Array
    descents: Array  # begun so far
    between: Array  # whether the trial starts a descent
    merit: Merit
    inner: QuasiNewtonState


@dataclass(frozen=True)
class AugmentedLagrangian:
    inner: QuasiNewton

    order = 1
    constrained = True

    def init(self, x: Array, problem: LocalProblem) -> AugmentedState:
        one, zero = jnp.ones((), x.dtype), jnp.int32(0)
        shifts = jnp.zeros_like(problem.constraint_tol)
        merit = Merit(one, shifts + 1, shifts, _FIRST_PENALTY * one, jnp.inf * one)
        inner = self.inner.init(x, problem)
        return AugmentedState(x, jnp.asarray(False), zero, zero, jnp.asarray(True), merit, inner)

    def wants_derivatives(
        self, state: AugmentedState, problem: LocalProblem, fun: Array, constraints: Array
    ) -> Array:
        value = _value(state.merit, problem, fun, constraints)
        wanted = self.inner.wants_derivatives(state.inner, problem, value, constraints)
        return jnp.where(state.between, value < jnp.inf, wanted)

    def update(
        self, state: AugmentedState, problem: LocalProblem, sample: Evaluation
    ) -> AugmentedState:
        revised, solved = _revise(state.merit, problem, sample.constraints)
        merit = choose(state.descents == 0, _in_units(state.merit, problem, sample), revised)
        merit = choose(state.between, merit, state.merit)
        value = _value(merit, problem, sample.fun, sample.constraints)
        pull = merit.penalty * _excess(merit, problem, sample.constraints) / merit.units
        gradient = sample.gradient / merit.fun_unit + pull @ finite_or_zero(sample.jacobian)
        inner = self.inner.update(
            state.inner,
            problem,
            Evaluation(fun=value, constraints=sample.constraints, gradient=gradient),
        )

        iterations = state.iterations + inner.iterations - state.inner.iterations
        ended = ~jnp.isfinite(value) | (state.descents >= _MAX_DESCENTS)
        ended |= solved & (state.descents > 0)
        following = choose(inner.done, self.inner.init(inner.x, problem), inner)
        return AugmentedState(
            trial=following.trial,
            done=(state.between & ended) | (iterations >= problem.max_iterations),
            iterations=iterations,
            descents=state.descents + state.between,
            between=inner.done,
            merit=merit,
            inner=following,
        )


def _excess(merit: Merit, problem: LocalProblem, constraints: Array) -> Array:
    """How far each shifted constraint lies beyond its limits, with a sign and in its unit."""
    shifted = constraints + merit.shifts * merit.units
    return (
        shifted - jnp.clip(shifted, problem.constraint_lower, problem.constraint_upper)
    ) / merit.units


def _value(merit: Merit, problem: LocalProblem, fun: Array, constraints: Array) -> Array:
    excess = _excess(merit, problem, constraints)
    value = fun / merit.fun_unit + merit.penalty / 2 * (excess @ excess)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def _in_units(merit: Merit, problem: LocalProblem, sample: Evaluation) -> Merit:
    slopes = finite_or_zero(jnp.vstack([sample.gradient, sample.jacobian]) * problem.scale[None])
    units = jnp.linalg.norm(slopes, axis=1)
    units = jnp.where((units > 0) & (units < jnp.inf), units, 1)
    return merit._replace(fun_unit=units[0], units=units[1:])


def _revise(merit: Merit, problem: LocalProblem, constraints: Array) -> tuple[Merit, Array]:
    """The merit for the next descent (eq. 17.39), and whether none is needed."""
    shifts = _excess(merit, problem, constraints)
    change = jnp.abs(shifts - merit.shifts)
    shortfall = change.max()
    growth = jnp.where(shortfall > _ENOUGH_PROGRESS * merit.shortfall, _PENALTY_GROWTH, 1)
    revised = merit._replace(
        shifts=shifts / growth, penalty=merit.penalty * growth, shortfall=shortfall
    )
    return revised, jnp.all(change * merit.units <= problem.constraint_tol)
