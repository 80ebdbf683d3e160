"""Any optax transformation as a local minimizer, projected on the box."""

from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jswarm.evaluation.record import Evaluation
from jswarm.local.interface import LocalProblem
from jswarm.local.scaled_box import confine, finite_or_zero, largest, slope_at, within


class GradientStepsState(NamedTuple):
    trial: Array
    done: Array
    iterations: Array  # trials after the first
    started: Array  # whether the first sample has come
    x: Array  # the last point with a finite value
    steepest: Array  # the largest projected gradient so far
    optimizer: optax.OptState  # the transformation's own state


@dataclass(frozen=True)
class GradientSteps:
    """Steps of an optax transformation, such as `optax.adam(1e-2)`, in the user's units of x.

    It stops once the step is within the tolerance of the scale and the projected gradient within
    the tolerance of its largest size. The step alone would mistake a small learning rate for
    convergence.

    A transformation keeps its numbers in closures, so each new one is compiled again.
    """

    transformation: optax.GradientTransformation

    def __post_init__(self) -> None:
        # Trace one step, so that a line search is refused before the search starts.
        def step(x: Array) -> object:
            return self._step(self.transformation.init(x), x, x[0], x)

        jax.eval_shape(step, jax.ShapeDtypeStruct((1,), jnp.float32))

    order = 1
    constrained = False

    def init(self, x: Array, problem: LocalProblem) -> GradientStepsState:
        def settle(leaf: Any) -> Array:
            # optax leaves some types weak, and makes some floats of JAX's default width.
            dtype = jnp.asarray(leaf).dtype
            return jnp.asarray(leaf, x.dtype if dtype == jnp.result_type(float) else dtype)

        return GradientStepsState(
            trial=x,
            done=jnp.asarray(False),
            iterations=jnp.zeros((), jnp.int32),
            started=jnp.asarray(False),
            x=x,
            steepest=jnp.zeros((), x.dtype),
            optimizer=jax.tree.map(settle, self.transformation.init(x)),
        )

    def wants_derivatives(
        self, state: GradientStepsState, problem: LocalProblem, fun: Array, constraints: Array
    ) -> Array:
        return jnp.isfinite(fun) & (state.iterations + state.started < problem.max_iterations)

    def update(
        self, state: GradientStepsState, problem: LocalProblem, sample: Evaluation
    ) -> GradientStepsState:
        x, iterations = state.trial, state.iterations + state.started
        wanted = self.wants_derivatives(state, problem, sample.fun, sample.constraints)
        # An infinite entry would stay in the optimizer's moments for good.
        gradient = jnp.where(wanted, sample.gradient, 0)
        steep = jnp.maximum(largest(finite_or_zero(gradient)), 1)
        slope = slope_at(x, jnp.clip(gradient, -steep, steep), problem)
        step, optimizer = self._step(state.optimizer, x, sample.fun, slope.gradient)
        step = finite_or_zero(step).astype(x.dtype)
        forward = confine(x + step, problem)

        steepness = largest(slope.projected * problem.scale)
        steepest = jnp.maximum(state.steepest, steepness)
        level = (steepness <= problem.tolerance * steepest) & within(
            problem.tolerance, x, forward, problem
        )
        # A step of exactly zero may be a warm-up, but one lost to rounding is the end.
        stalled = jnp.all((slope.projected == 0) | ((step != 0) & (x + step == x)))
        stalled = stalled & jnp.all(forward == x)
        cornered = within(problem.tolerance, state.x, x, problem)
        return GradientStepsState(
            trial=jnp.where(wanted, forward, confine(0.5 * state.x + 0.5 * x, problem)),
            done=jnp.where(wanted, level | stalled, cornered)
            | (iterations >= problem.max_iterations)
            | (sample.fun == -jnp.inf),
            iterations=iterations,
            started=jnp.asarray(True),
            x=jnp.where(wanted, x, state.x),
            steepest=steepest,
            optimizer=jax.tree.map(
                lambda new, old: jnp.where(wanted, jnp.asarray(new, old.dtype), old),
                optimizer,
                state.optimizer,
            ),
        )

    def _step(
        self, optimizer: optax.OptState, x: Array, fun: Array, gradient: Array
    ) -> tuple[Array, optax.OptState]:
        update = optax.with_extra_args_support(self.transformation).update
        return update(gradient, optimizer, x, value=fun, grad=gradient, value_fn=_refuse)


def _refuse(*args: object, **kwargs: object) -> NoReturn:
    raise ValueError(
        "local: this optax transformation calls the objective itself through value_fn, as a line "
        "search does, so its evaluations could be neither counted nor kept within the bounds. "
        'Use local="lbfgs", or a transformation without a line search, such as optax.adam(1e-2).'
    )
