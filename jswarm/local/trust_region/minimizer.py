"""Trust-region Newton within bounds, after Gould, Orban and Toint's TRB.

This file keeps the model and accepts steps. `subproblem` finds them, `controls` sizes the region
and `stops` ends the search.
"""

from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm.ranking import choose
from jswarm.evaluation.record import Evaluation
from jswarm.local.interface import LocalProblem
from jswarm.local.limited_memory import PAIRS, LimitedMemory
from jswarm.local.scaled_box import finite_or_zero, largest, move
from jswarm.local.trust_region import controls, projected_cg, stops, subproblem
from jswarm.local.trust_region.controls import Controls, Ending, PredictedReduction
from jswarm.local.trust_region.projected_cg import ProjectedCG, Rules
from jswarm.local.trust_region.secant import sr1_update
from jswarm.local.trust_region.state import TrustRegionState
from jswarm.local.trust_region.subproblem import Preconditioner, Subproblem

# A model that is right to this many roundings, in value and gradient, gets the largest region.
_EXACT = 1e4


@dataclass(frozen=True)
class TrustRegion:
    """A second-order method, which follows negative curvature.

    Given `LocalProblem.controls` it stops by the projected gradient. Without them it stops by
    `LocalProblem.tolerance`, and so a direct one leaves saddle points.

    Attributes:
        model: The exact Hessian, its products alone, or one learned from gradients.
        direct: Whether to factorize the model, which must be "hessian" or "sr1", instead of using
            conjugate gradients.
        norm: The region is a ball in units of the variables' ranges, in their own units, or in
            those that give the exact Hessian a unit diagonal.
        preconditioner: For conjugate gradients.
    """

    model: Literal["hessian", "products", "sr1", "lbfgs"] = "hessian"
    direct: bool = True
    norm: Literal["range", "identity", "diagonal"] = "range"
    preconditioner: Preconditioner | None = None

    constrained = False

    @property
    def order(self) -> int:
        return 2 if self.model == "hessian" else 1

    @property
    def uses_products(self) -> bool:
        return self.model == "products"

    def init(self, x: Array, problem: LocalProblem) -> TrustRegionState:
        zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        rules = _controls(problem)
        state = TrustRegionState(
            trial=x,
            ending=count,
            iterations=count,
            x=x,
            fun=zero + jnp.inf,
            gradient=jnp.zeros_like(x),
            model=None,
            radius=zero + jnp.minimum(rules.initial_radius, rules.max_radius),
            forecast=PredictedReduction(zero, zero, zero, zero),
            accept_below=zero + jnp.inf,
            short_steps=count,
        )
        if problem.controls is not None:
            state = state._replace(
                projected_gradient=zero + jnp.nan,
                small_gradient=zero,
                expected_gradient=state.gradient,
            )
        if self.uses_products:
            return self._plan(state, problem)
        if self.model == "lbfgs":
            return state._replace(model=LimitedMemory.empty(x.size, x.dtype))
        return state._replace(model=jnp.zeros((x.size, x.size), x.dtype))

    def wants_derivatives(
        self, state: TrustRegionState, problem: LocalProblem, fun: Array, constraints: Array
    ) -> Array:
        reported = (problem.controls is not None) & (fun < state.accept_below)
        ends = stops.after_value(state, problem, fun, self._learns).done
        return reported | (self._informs(state, fun) & ~ends)

    def update(
        self, state: TrustRegionState, problem: LocalProblem, sample: Evaluation
    ) -> TrustRegionState:
        accepted = sample.fun < state.accept_below
        model = choose(
            self._informs(state, sample.fun), self._new_model(state, problem, sample), state.model
        )
        state = stops.after_value(state, problem, sample.fun, self._learns)._replace(
            x=jnp.where(accepted, state.trial, state.x),
            fun=jnp.where(accepted, sample.fun, state.fun),
            gradient=jnp.where(accepted, sample.gradient, state.gradient),
            model=model,
            radius=_new_radius(state, problem, sample),
        )
        if problem.controls is not None:
            state = stops.after_gradient(state, problem, model if self.order == 2 else None)
        return self._plan(state, problem)

    def take_product(
        self, state: TrustRegionState, problem: LocalProblem, product: Array
    ) -> TrustRegionState:
        """The next state, given the Hessian at `state.x` times `state.direction`."""
        posed: Subproblem = state.subproblem
        product = posed.curvature(product * posed.unit)
        rules = self._rules(state, problem, posed)
        walked: ProjectedCG = projected_cg.proceed(
            state.walk, product, posed.slope, rules, leaps=True
        )
        aimed = _aim(state, problem, posed, walked.step, walked.residual)
        return choose(walked.done, aimed, state)._replace(walk=walked)

    @property
    def _learns(self) -> bool:
        return self.model in ("sr1", "lbfgs")

    def _informs(self, state: TrustRegionState, fun: Array) -> Array:
        """Whether the derivatives at the trial go into the model."""
        if not self._learns:
            return fun < state.accept_below
        # A failed step shows the model where it is wrong, unless it ran up a cliff. The factor is
        # a power of two, so that the sum rounds alike with and without a fused multiply-add.
        return fun < state.accept_below - 16 * state.forecast.change

    def _unit(self, state: TrustRegionState, problem: LocalProblem) -> Array:
        if self.norm == "diagonal":
            least = jnp.finfo(state.x.dtype).eps ** (1 / 3)
            diagonal = jnp.where(jnp.eye(state.x.size, dtype=bool), state.model, 0).sum(axis=0)
            return 1 / jnp.sqrt(jnp.maximum(jnp.abs(diagonal), least))
        return problem.scale if self.norm == "range" else jnp.ones_like(problem.scale)

    def _new_model(self, state: TrustRegionState, problem: LocalProblem, sample: Evaluation) -> Any:
        if self.uses_products:
            return None
        movable = problem.lower < problem.upper
        if self.model == "hessian":
            return jnp.where(movable[:, None] & movable[None], finite_or_zero(sample.hessian), 0)
        unit = self._unit(state, problem)
        step = (state.trial - state.x) / unit
        change = finite_or_zero(jnp.where(movable, (sample.gradient - state.gradient) * unit, 0))
        if self.model == "sr1":
            return finite_or_zero(sr1_update(state.model, step, change))
        return state.model.learn(step, change)

    def _rules(self, state: TrustRegionState, problem: LocalProblem, posed: Subproblem) -> Rules:
        tolerance = _controls(problem).cg_accuracy
        if problem.controls is not None:
            # Asking for more as the gradient falls makes convergence superlinear.
            slack = controls.projected_step(state.x, state.gradient, problem.lower, problem.upper)
            tolerance = jnp.minimum(tolerance, largest(finite_or_zero(slack)))
        if self._learns:
            # Rough steps avoid the flat directions, and then the model never learns them.
            tolerance = tolerance**4
        turns = problem.max_minor_iterations
        if self.model == "lbfgs":
            # It has at most 2 PAIRS + 1 distinct eigenvalues, and is too rough to be worth more.
            turns = jnp.minimum(turns, 3 * PAIRS)
        rules = Rules(jnp.maximum(tolerance, jnp.finfo(state.x.dtype).eps ** 2), turns)
        if (solve := self.preconditioner) is None:
            return rules
        return rules._replace(precondition=lambda v: solve(state.x, v / posed.unit) / posed.unit)

    def _plan(self, state: TrustRegionState, problem: LocalProblem) -> TrustRegionState:
        """Find the next trial, or with products set out for it."""
        unit, model = self._unit(state, problem), state.model
        if self.model == "hessian":
            model = finite_or_zero(model * unit[:, None] * unit[None, :])
        posed = subproblem.pose(
            state.x, state.gradient, problem, unit, state.radius, model if self.direct else None
        )
        if self.uses_products:
            first = projected_cg.start(posed.slope)
            stuck = first.done & ~state.done & (state.fun < jnp.inf)
            ending = jnp.where(stuck, jnp.int32(Ending.SMALL_STEP), state.ending)
            return state._replace(subproblem=posed, walk=first, ending=ending)
        if self.direct:
            faces = problem.max_minor_iterations
            solution = subproblem.solve_directly(posed.slope, posed.curvature(model), faces)
            return _aim(state, problem, posed, *solution)
        limited = self.model == "lbfgs"
        times = model.times if limited else lambda vector: jnp.sum(model * vector[None], axis=1)
        walked = subproblem.solve_iteratively(
            posed.slope,
            lambda vector: posed.curvature(times(vector)),
            self._rules(state, problem, posed),
            leaps=limited,
        )
        return _aim(state, problem, posed, walked.step, walked.residual)


def _controls(problem: LocalProblem) -> Controls:
    if problem.controls is not None:
        return problem.controls
    return controls.scale_free(jnp.sum(problem.lower < problem.upper, dtype=problem.scale.dtype))


def _new_radius(state: TrustRegionState, problem: LocalProblem, sample: Evaluation) -> Array:
    rules, decrease = _controls(problem), state.fun - sample.fun
    accepted = sample.fun < state.accept_below
    radius = controls.new_radius(rules, state.radius, state.forecast, decrease, accepted)
    if problem.controls is not None:
        close = _EXACT * jnp.finfo(radius.dtype).eps
        gradient = jnp.where(problem.lower < problem.upper, sample.gradient, 0)
        exact = largest(gradient - state.expected_gradient) <= close * largest(gradient)
        exact &= jnp.abs(state.forecast.ratio(decrease) - 1) <= close
        radius = jnp.where(accepted & exact, rules.max_radius, radius)
    return jnp.where(jnp.isfinite(state.fun), radius, state.radius)


def _aim(
    state: TrustRegionState, problem: LocalProblem, posed: Subproblem, step: Array, residual: Array
) -> TrustRegionState:
    """Make the subproblem's `step`, where its gradient is `residual`, the next trial."""
    radius, gradient = posed.radius, posed.slope.gradient
    forecast = PredictedReduction(
        length=radius * jnp.minimum(jnp.sqrt(step @ step), 1),
        slope=(step @ gradient) * posed.size * radius,
        change=(step @ (gradient + residual) / 2) * posed.size * radius,
        noise=max(step.size, 2) * jnp.finfo(step.dtype).eps * jnp.abs(state.fun),
    )
    required = _controls(problem).successful * (forecast.noise - forecast.change)
    state = state._replace(
        trial=move(state.x, step, posed.slope, problem._replace(scale=radius * posed.unit)),
        forecast=forecast,
        accept_below=state.fun + (forecast.noise - required),
    )
    if problem.controls is not None:
        state = state._replace(expected_gradient=residual * posed.size / posed.unit)
    return stops.before_trial(state, problem)
