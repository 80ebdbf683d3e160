"""The iteration that BFGS and L-BFGS share: direction, line search, update, stop.

The Hessian is modelled as a number, `curvature`, times a matrix that starts as the identity.
Subclasses see gradients divided by that number, so the size of f never reaches them.
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jswarm.algorithm.ranking import choose
from jswarm.evaluation.record import Evaluation
from jswarm.local.interface import LocalProblem
from jswarm.local.quasi_newton import line_search
from jswarm.local.quasi_newton.line_search import LineSearch
from jswarm.local.scaled_box import (
    Slope,
    finite_or_zero,
    largest,
    rounding_error,
    slope_at,
    within,
)

Model = TypeVar("Model")

FIRST_STEP = 0.1  # share of the scale
# Steps in a narrow valley stay short until the model has met its flat direction, so those that
# end a search must be well within the tolerance. Superlinear convergence makes that cheap.
MARGIN = 0.01
SHORT_STEPS_TO_STOP = 2
FUTILE_STEPS_TO_STOP = 3
LONG_RETREAT = 0.01  # share of the step that the model proposed


class QuasiNewtonState(NamedTuple):
    trial: Array
    done: Array
    iterations: Array
    x: Array  # the last accepted point
    fun: Array  # +inf before the first sample
    gradient: Array  # times the scale; may hold NaN and infinities
    curvature: Array
    model: Any
    informed: Array  # whether the model has learned anything since it was last reset
    may_reset: Array  # whether a failed line search earns another try
    short_steps: Array  # int32, accepted in a row
    futile_steps: Array  # int32, since the last step that clearly made progress
    search: LineSearch


class QuasiNewton(ABC, Generic[Model]):
    """A bounded line-search minimizer, lacking only a model of the Hessian."""

    order = 1
    constrained = False

    @abstractmethod
    def identity(self, movable: Array, dtype: DTypeLike) -> Model:
        """The model that knows nothing, given which variables can go downhill."""

    @abstractmethod
    def learn(self, model: Model, step: Array, change: Array) -> tuple[Model, Array]:
        """Take in a step and the change in gradient over it, whose product is positive.

        Returns the new model, and a factor for `curvature`.
        """

    @abstractmethod
    def direction(self, model: Model, slope: Slope) -> tuple[Model, Array]:
        """The model, adjusted to the bounds that matter now, and the step that it proposes."""

    def init(self, x: Array, problem: LocalProblem) -> QuasiNewtonState:
        no, count = jnp.asarray(False), jnp.zeros((), jnp.int32)
        return QuasiNewtonState(
            trial=x,
            done=no,
            iterations=count,
            x=x,
            fun=jnp.full((), jnp.inf, x.dtype),
            gradient=jnp.zeros_like(x),
            curvature=jnp.ones((), x.dtype),
            model=self.identity(problem.lower < problem.upper, x.dtype),
            informed=no,
            may_reset=no,
            short_steps=count,
            futile_steps=count,
            search=line_search.before_start(x),
        )

    def wants_derivatives(
        self, state: QuasiNewtonState, problem: LocalProblem, fun: Array, constraints: Array
    ) -> Array:
        return line_search.accepts(state.search, fun) & ~_accept(state, problem, fun).done

    def update(
        self, state: QuasiNewtonState, problem: LocalProblem, sample: Evaluation
    ) -> QuasiNewtonState:
        accepted = line_search.accepts(state.search, sample.fun)
        stuck = ~accepted & line_search.exhausted(
            state.search, state.x, state.fun, state.trial, problem
        )
        slope = slope_at(state.x, state.gradient, problem)
        rejected = state._replace(
            search=line_search.retry(state.search, state.fun, sample.fun, slope),
            done=(stuck & ~state.may_reset) | (sample.fun == -jnp.inf),
            may_reset=state.may_reset & ~stuck,
        )
        gradient = jnp.where(accepted, sample.gradient * problem.scale, state.gradient)
        moved = _accept(self._learn_from(state, problem, gradient), problem, sample.fun)
        state = choose(accepted, moved, rejected)._replace(gradient=gradient)
        return self._next_trial(state, problem, accepted, stuck)

    def stretched(
        self, state: QuasiNewtonState, problem: LocalProblem, factor: Array, longest: Array
    ) -> QuasiNewtonState:
        """The state with its trial `factor` times as far. Only the `longest` may go further."""
        search = state.search._replace(length=factor * state.search.length)
        slope = slope_at(state.x, state.gradient, problem)
        search, trial = line_search.aim(search, state.x, state.fun, slope, problem)
        search = search._replace(extend_below=jnp.where(longest, search.extend_below, -jnp.inf))
        return state._replace(search=search, trial=trial)

    def _learn_from(
        self, state: QuasiNewtonState, problem: LocalProblem, gradient: Array
    ) -> QuasiNewtonState:
        """Update the model with the step to the trial, if that shows positive curvature."""
        step = (state.trial - state.x) / problem.scale
        change = finite_or_zero(
            jnp.where(problem.lower < problem.upper, gradient - state.gradient, 0)
        )
        # Normalized, so that no product below overflows or underflows.
        along = jnp.where(step != 0, change, 0)
        step_size, change_size = largest(step), largest(along)
        step, change, along = step / step_size, change / change_size, along / change_size
        product, square = step @ along, along @ along
        ratio = change_size / step_size
        # The first pair sets the size of the identity (Nocedal and Wright, eq. 6.20).
        curvature = jnp.where(state.informed, state.curvature, ratio * (square / product))
        model, factor = self.learn(state.model, step, change * (ratio / curvature))
        curvature = curvature * factor
        convex = product > jnp.finfo(step.dtype).eps * square
        usable = convex & (curvature > 0) & (curvature < jnp.inf)
        learned = state._replace(model=model, curvature=curvature, informed=usable)
        return choose(usable, learned, state)

    def _next_trial(
        self, state: QuasiNewtonState, problem: LocalProblem, accepted: Array, stuck: Array
    ) -> QuasiNewtonState:
        """Start a line search if the last one has ended, and place its trial.

        When the model is new or has failed, the search follows the gradient.
        """
        slope = slope_at(state.x, state.gradient, problem)
        steepness = largest(slope.projected)
        curvature = jnp.where(state.informed, state.curvature, steepness / FIRST_STEP)
        # A zero gradient leaves the model nothing to do while a line search goes on.
        relative = jnp.where(accepted & state.informed, slope.gradient / curvature, 0)
        model, direction = self.direction(state.model, slope._replace(gradient=relative))
        descends = (relative @ direction < 0) & (largest(direction) < jnp.inf)
        reset = stuck | (accepted & ~descends)
        direction = jnp.where(reset, -slope.projected / curvature, direction)
        search = choose(accepted | stuck, line_search.start(state.search, direction), state.search)
        search, trial = line_search.aim(search, state.x, state.fun, slope, problem)
        return state._replace(
            trial=trial,
            done=state.done | (steepness == 0) | (accepted & jnp.all(trial == state.x)),
            model=choose(reset, self.identity(slope.projected != 0, trial.dtype), model),
            informed=state.informed & ~reset,
            search=search,
        )


def _accept(state: QuasiNewtonState, problem: LocalProblem, fun: Array) -> QuasiNewtonState:
    """Move to the trial, and apply the stopping rules that need no gradient."""
    started, search = jnp.isfinite(state.fun), state.search
    short = started & within(MARGIN * problem.tolerance, state.x, state.trial, problem)
    # Near the minimum, rounding hides the decrease, or errors in the gradient send the line
    # search into long retreats. Only a step beyond the reach of both clears that suspicion.
    fine = within(jnp.sqrt(jnp.finfo(fun.dtype).eps), state.x, state.trial, problem)
    level = state.fun - fun <= rounding_error(fun)
    retreated = state.informed & (search.length < LONG_RETREAT)
    futile = level | (fine & retreated)
    short_steps = jnp.where(short, state.short_steps + 1, 0)
    futile_steps = jnp.where(fine | level, state.futile_steps + futile, 0)
    iterations = state.iterations + started
    return state._replace(
        x=state.trial,
        fun=fun,
        iterations=iterations,
        short_steps=short_steps,
        futile_steps=futile_steps,
        may_reset=state.informed & ~(fine | level),
        done=(short_steps >= SHORT_STEPS_TO_STOP)
        | (futile_steps >= FUTILE_STEPS_TO_STOP)
        | (iterations >= problem.max_iterations)
        | (fun == -jnp.inf),
    )
