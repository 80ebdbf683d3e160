"""Sequential quadratic programming: the line search, and when to restart or stop.

The outline is Han's and Powell's (Nocedal and Wright, Numerical Optimization, chapter 18): a
quasi-Newton subproblem, then a search on an l1 merit function with second-order corrections.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm.evaluation.record import Evaluation
from jswarm.local.constrained.sqp_model import (
    Direction,
    Iterate,
    LagrangianModel,
    bfgs_update,
    epsilon,
    limits,
    next_iterate,
    plan_step,
    violations,
)
from jswarm.local.interface import LocalProblem

_ARMIJO = 1e-4
_RADIUS_GROWTH = 4
_MAX_CORRECTIONS = 2
_MAX_CLOSING_CORRECTIONS = 8
_MAX_STALLS = 3
_MAX_RESTARTS = 4
# A slope is negligible if the objective rises this many times faster along the first step.
_NEGLIGIBLE_SLOPE = 100


class ArcSearch(NamedTuple):
    """A line search along the whitened arc `length * step + length**2 * bend`."""

    length: Array
    bend: Array  # (d,)
    corrections: Array  # int32
    last_correction: Array  # its norm; infinite if the trial is not a corrected one
    converged: Array  # whether a feasible trial ends the run


class SQPState(NamedTuple):
    """The multipliers are those of the subproblem at the last accepted point, `iterate.x`.

    At a solution, gradient = jacobian.T @ multipliers + bound_multipliers, so they are positive
    at a lower limit and negative at an upper one.
    """

    trial: Array
    done: Array
    iterations: Array
    multipliers: Array  # (m,)
    bound_multipliers: Array  # (d,)
    started: Array  # whether the first sample is in
    iterate: Iterate
    model: LagrangianModel
    direction: Direction
    search: ArcSearch
    radius: Array  # the longest next step, per `problem.scale`
    stalls: Array  # int32, iterations in a row that gained nothing
    restarts: Array  # int32


class _Verdict(NamedTuple):
    finished: Array
    accepted: Array
    corrected: Array
    correction: Array
    merit_change: Array


@dataclass(frozen=True)
class SQP:
    """Minimizes subject to bounds, equalities and inequalities, with first derivatives.

    An iteration is one accepted step, and takes one gradient and Jacobian. A minor iteration
    brings into the subproblem one constraint or bound that has slack and did not bind the
    previous step. The search ends at a feasible point after two shrinking steps in a row below
    `problem.tolerance * problem.scale`, or when the gain in prospect is lost in rounding. Where the
    constraints cannot be met, it ends at a local minimum of the sum of their violations, each
    relative to its constraint's slope.
    """

    order = 1
    constrained = True

    def init(self, x: Array, problem: LocalProblem) -> SQPState:
        d, m = len(x), len(problem.constraint_lower)
        zero, per_x, per_row, jacobian = (jnp.zeros(n, x.dtype) for n in [(), d, m, (m, d)])
        no, count = jnp.bool_(False), jnp.int32(0)
        factor, binding = jnp.zeros((d, d), x.dtype), jnp.zeros(m + d, bool)
        return SQPState(
            trial=x,
            done=no,
            iterations=count,
            multipliers=per_row,
            bound_multipliers=per_x,
            started=no,
            iterate=Iterate(x, zero, per_row, per_x, jacobian),
            model=LagrangianModel(factor, no, no, zero, per_row, per_row, per_row, no, binding),
            direction=Direction(per_x, zero, no, zero, zero, per_row, per_row, jacobian),
            search=ArcSearch(zero, per_x, count, zero, no),
            radius=jnp.ones((), x.dtype),
            stalls=count,
            restarts=count,
        )

    def wants_derivatives(
        self, state: SQPState, problem: LocalProblem, fun: Array, constraints: Array
    ) -> Array:
        return _judge(state, problem, fun, constraints).accepted

    def update(self, state: SQPState, problem: LocalProblem, sample: Evaluation) -> SQPState:
        model, direction = state.model, state.direction
        eps = epsilon(state.trial)
        verdict = _judge(state, problem, sample.fun, sample.constraints)
        advanced = verdict.accepted & state.started
        rejected = ~verdict.accepted & ~verdict.corrected
        search, exhausted = _retry(state, problem, verdict)
        iterate = jax.tree.map(
            lambda new, old: jnp.where(verdict.accepted, new, old),
            next_iterate(state.iterate, problem, state.trial, sample),
            state.iterate,
        )
        feasible = _feasible(problem, iterate.constraints)

        # Tiny shortened steps are what errors in the derivatives look like.
        moved = jnp.max(jnp.abs(state.trial - state.iterate.x) / problem.scale)
        shortened = state.search.length < 1
        stalled = verdict.merit_change >= -direction.merit_noise
        stalled |= shortened & (moved <= jnp.maximum(problem.tolerance, eps**0.5))
        stalls = jnp.where(advanced, (state.stalls + 1) * stalled, state.stalls)
        stuck = (rejected & exhausted) | (stalls >= _MAX_STALLS)
        stuck |= advanced & state.search.converged & model.elastic

        # Far from a solution, the blame for being stuck may lie with the Hessian or the penalties.
        far = ~model.fresh & (direction.size > jnp.maximum(problem.tolerance, eps ** (1 / 3)))
        restart = stuck & (far | ~feasible) & state.started & (state.restarts < _MAX_RESTARTS)
        iterations = state.iterations + advanced
        done = state.done | verdict.finished | (stuck & ~restart)
        restart &= ~done
        done |= iterations >= problem.max_iterations

        # Near a minimum of the objective alone the multipliers vanish, and weights that follow them
        # cannot enforce the constraints. Then hide the objective for one step.
        rise = sample.fun - iterate.fun
        outweighed = rejected & model.fresh & jnp.isfinite(rise)
        outweighed &= rise > _NEGLIGIBLE_SLOPE * model.steepest * moved
        restore = (
            (outweighed | (restart & ~model.elastic)) & ~feasible & (model.steepest > 0) & ~done
        )

        radius = _RADIUS_GROWTH * moved
        radius = jnp.where(shortened, radius, jnp.maximum(radius, state.radius))
        new = state._replace(
            iterations=iterations,
            started=jnp.bool_(True),
            iterate=iterate._replace(gradient=jnp.where(restore, 0, iterate.gradient)),
            model=model._replace(steepest=jnp.where(restore, 0, model.steepest)),
            search=search,
            radius=jnp.where(restart, 1, jnp.where(advanced, radius, state.radius)),
            stalls=jnp.where(restart, 0, stalls),
            restarts=state.restarts + restart,
        )
        new = lax.cond(
            verdict.accepted | restart | restore,
            lambda: _start_search(state, new, problem, sample, moved, ~advanced | restart),
            lambda: new,
        )
        trial = _trial(new, problem)
        done |= feasible & new.search.converged & jnp.all(trial == iterate.x)
        return new._replace(trial=jnp.where(done, state.trial, trial), done=done)


def _feasible(problem: LocalProblem, constraints: Array) -> Array:
    excess = violations(constraints, problem.constraint_lower, problem.constraint_upper)
    return jnp.all(excess <= problem.constraint_tol)


def _judge(state: SQPState, problem: LocalProblem, fun: Array, constraints: Array) -> _Verdict:
    """Whether the trial ends the run, is accepted, is worth correcting, or none of these."""
    iterate, model, direction, search = state.iterate, state.model, state.direction, state.search
    valid = jnp.isfinite(fun) & jnp.all(jnp.isfinite(constraints)) & ~state.done
    feasible = _feasible(problem, constraints)
    finished = valid & feasible & search.converged

    lower, upper = limits(problem, direction.margin)
    before = violations(iterate.constraints, lower, upper)
    after = violations(constraints, lower, upper)
    # Without a slope the weights are in no particular units, so the objective has no say.
    counts = model.steepest > 0
    fun_change = jnp.where(counts, fun - iterate.fun, 0)
    merit_change = jnp.where(valid, fun_change + model.weights @ (after - before), jnp.inf)
    required = _ARMIJO * search.length * jnp.minimum(direction.merit_change, 0)
    required += direction.merit_noise
    sufficient = merit_change <= required

    # A second-order correction puts the active constraints where the linear model had them. The
    # last step of a run is of no use unless feasible, so there it aims a little way inside.
    last = search.converged | (state.iterations >= problem.max_iterations - 1)
    closing = last & ~feasible & ~model.elastic
    target = iterate.constraints + search.length * direction.constraint_change
    inside = jnp.clip(target, *limits(problem, direction.margin + after / 4))
    active = jnp.any(direction.corrector != 0, axis=1)
    shift = jnp.where(active, jnp.where(closing, inside, target) - constraints, 0)
    correction = shift @ direction.corrector
    size = jnp.linalg.norm(correction)

    # Against the Maratos effect, spend an evaluation on it only if it promises to be accepted.
    remaining = violations(constraints + shift, lower, upper)
    promised = fun_change + jnp.where(counts, state.multipliers @ shift, 0)
    promised += model.weights @ (remaining - before)
    promising = ~sufficient & (promised <= required) & (search.corrections < _MAX_CORRECTIONS)
    promising &= size <= search.length * jnp.linalg.norm(direction.step)
    corrected = promising | (closing & (search.corrections < _MAX_CLOSING_CORRECTIONS))
    corrected &= valid & ~finished & (size > 0) & (size < search.last_correction / 2)

    accepted = valid & (~state.started | (sufficient & ~finished & ~corrected))
    return _Verdict(finished, accepted, corrected, correction, merit_change)


def _retry(state: SQPState, problem: LocalProblem, verdict: _Verdict) -> tuple[ArcSearch, Array]:
    """The search corrected or shortened, and whether it has become too short to matter."""
    search, direction = state.search, state.direction
    predicted = search.length * direction.merit_change
    parabola_minimum = jnp.clip(predicted / (predicted - verdict.merit_change) / 2, 0.1, 0.5)
    informed = jnp.isfinite(verdict.merit_change + parabola_minimum)
    shrink = jnp.where(verdict.corrected, 1, jnp.where(informed, parabola_minimum, 0.25))
    search = search._replace(
        length=shrink * search.length,
        bend=search.bend + jnp.where(verdict.corrected, verdict.correction / search.length**2, 0),
        corrections=search.corrections + verdict.corrected,
        last_correction=jnp.where(verdict.corrected, jnp.linalg.norm(verdict.correction), jnp.inf),
    )
    shortest = jnp.maximum(problem.tolerance / 100, epsilon(shrink))
    matters = search.length * direction.size > shortest
    matters &= -shrink * predicted > direction.merit_noise
    return search, ~matters


def _start_search(
    old: SQPState,
    new: SQPState,
    problem: LocalProblem,
    sample: Evaluation,
    moved: Array,
    restart: Array,
) -> SQPState:
    """Learn from the step just taken, and plan the next."""
    change = new.iterate.gradient - old.iterate.gradient
    change -= old.multipliers @ (new.iterate.jacobian - old.iterate.jacobian)
    measured = jnp.isfinite(sample.gradient) & jnp.all(jnp.isfinite(sample.jacobian), axis=0)
    scale = jnp.where(problem.lower < problem.upper, problem.scale, 0)
    slope = jnp.max(jnp.abs(new.iterate.gradient * scale))
    factor = bfgs_update(old.model, _arc(old), jnp.where(measured, change * scale, 0), slope)
    model, direction, multipliers, bound_multipliers = plan_step(
        new.iterate, new.model._replace(factor=factor), problem, new.radius, restart, new.restarts
    )

    # One small step may only mean too much assumed curvature; a smaller second one confirms it.
    size = direction.size
    converged = (moved <= problem.tolerance) & (size <= moved / 2) & ~restart
    converged |= (size <= epsilon(size)) | (
        jnp.abs(direction.merit_change) <= direction.merit_noise
    )
    # A second subproblem at one point, with the objective hidden, says nothing of the multipliers.
    hidden = old.started & (new.iterations == old.iterations) & (model.steepest == 0)
    return new._replace(
        multipliers=jnp.where(hidden, old.multipliers, multipliers),
        bound_multipliers=jnp.where(hidden, old.bound_multipliers, bound_multipliers),
        model=model,
        direction=direction,
        search=ArcSearch(
            length=jnp.ones_like(size),
            bend=jnp.zeros_like(direction.step),
            corrections=jnp.int32(0),
            last_correction=jnp.full_like(size, jnp.inf),
            converged=converged & direction.complete,
        ),
    )


def _arc(state: SQPState) -> Array:
    length = state.search.length
    return length * (state.direction.step + length * state.search.bend)


def _trial(state: SQPState, problem: LocalProblem) -> Array:
    """The point on the arc, put exactly on any bound that it passes or meets within rounding."""
    x, factor, step = state.iterate.x, state.model.factor, _arc(state)
    trial = x + problem.scale * (factor @ step)
    rounding = 8 * epsilon(x) * problem.scale * (jnp.abs(factor) @ jnp.abs(step))
    trial = jnp.where(trial >= problem.upper - rounding, problem.upper, trial)
    trial = jnp.where(trial <= problem.lower + rounding, problem.lower, trial)
    return jnp.where(jnp.isfinite(trial), trial, x)
