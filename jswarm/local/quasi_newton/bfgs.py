"""Dense BFGS within bounds.

Each step minimizes the quadratic model over the box by an active-set method. Beside the model
Hessian it keeps the inverse of the block of free variables, so an update costs O(d^2), as does
each variable that joins or leaves a bound, and nothing is ever factorized.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jswarm.local.interface import LocalProblem
from jswarm.local.quasi_newton.iteration import QuasiNewton, QuasiNewtonState
from jswarm.local.scaled_box import Slope, advance, distances_to_bounds

LEAST_FACTOR = 1e-3  # by which one pair may scale the whole model
# A difference raises f by so many times its noise, and this share of the gain expected of the step.
_CLEAR, _SHARE_OF_GAIN = 16, 1e-8
_LEAST_ULPS = 64  # by which it moves x


class DenseModel(NamedTuple):
    hessian: Array  # (d, d)
    inverse: Array  # (d, d), of the free block of the Hessian; zero elsewhere
    free: Array  # (d,), bool


class _Subproblem(NamedTuple):
    inverse: Array
    free: Array
    step: Array
    residual: Array  # the model's gradient at the step
    solved: Array
    pivots: Array


@dataclass(frozen=True)
class BFGS(QuasiNewton[DenseModel]):
    """Self-scaling BFGS with a dense Hessian model, for up to a few hundred variables.

    With a number of `pivots`, a step has no loop: after so many, it follows the projected path.
    """

    pivots: int | None = None

    def identity(self, movable: Array, dtype: DTypeLike) -> DenseModel:
        eye = jnp.eye(movable.size, dtype=dtype)
        return DenseModel(eye, jnp.where(movable[:, None], eye, 0), movable)

    def learn(self, model: DenseModel, step: Array, change: Array) -> tuple[DenseModel, Array]:
        hessian, inverse, free = model
        expected = _times(hessian, step)
        modelled, product = step @ expected, step @ change
        # BFGS soon corrects curvature that is too low, but only slowly curvature that is too high.
        # So lower all of it when both of Oren and Luenberger's ratios say so (Al-Baali, 1998).
        ratio = jnp.maximum(product / modelled, change @ _times(inverse, change) / product)
        factor = jnp.clip(ratio, LEAST_FACTOR, 1)
        change, product = change / factor, product / factor
        updated = hessian + _square(change) / product - _square(expected) / modelled

        # Woodbury's formula for the same update of the free block. If only free variables moved
        # then u = step and c = 0, and it is the usual inverse BFGS formula.
        held_step = jnp.where(free, 0, step)
        push = _times(hessian, held_step)
        response = _times(inverse, push)
        u = step - held_step + response
        c = jnp.maximum(push @ (held_step - response), 0)
        v = _times(inverse, change)
        a, b = product + change @ v, change @ u
        cross = jnp.outer(u, v) + jnp.outer(v, u)
        inverse = inverse + (a * _square(u) - b * cross - c * _square(v)) / (a * c + b * b)
        return DenseModel(updated, inverse, free), factor

    def direction(self, model: DenseModel, slope: Slope) -> tuple[DenseModel, Array]:
        # Only rounding can make the method cycle, and every step on the way is a descent step.
        max_pivots = 4 * slope.gradient.size
        zero = jnp.zeros_like(slope.gradient)
        start = _Subproblem(
            model.inverse,
            model.free,
            zero,
            slope.gradient,
            jnp.all(slope.gradient == 0),
            jnp.int32(0),
        )
        if self.pivots is None:
            end = jax.lax.while_loop(
                lambda problem: ~problem.solved & (problem.pivots <= max_pivots),
                lambda problem: _pivot(problem, model.hessian, slope),
                start,
            )
            return model._replace(inverse=end.inverse, free=end.free), end.step
        end = start
        for _ in range(self.pivots):
            end = _pivot(end, model.hessian, slope)
        rest = jnp.where(end.solved, 0, -_times(end.inverse, end.residual))
        projected = jnp.clip(end.step + rest, slope.lower, slope.upper)
        step = jnp.where(slope.gradient @ projected < 0, projected, end.step)
        return model._replace(inverse=end.inverse, free=end.free), step

    def difference_steps(self, state: QuasiNewtonState, problem: LocalProblem, eps: Array) -> Array:
        """Columns that are conjugate under the model, in a lower triangle; NaN if it has none.

        Along them every curvature is alike, so forward differences stay accurate in a narrow
        valley (Brodlie, 1975; Coope, 1987). Each is long enough to raise f clear of its rounding.
        """
        hessian, inverse, free = state.model
        curvatures = jnp.diagonal(hessian)
        root = jnp.linalg.cholesky(inverse + jnp.diag(jnp.where(free, 0, 1 / curvatures)))
        size, place = jnp.abs(state.fun) / state.curvature, jnp.abs(state.x) / problem.scale
        # The second term is the rounding of the residuals, if f is a sum of their squares.
        noise = eps * (size + jnp.sqrt(size * (curvatures @ place**2)))
        rise = jnp.maximum(
            _CLEAR * noise, _SHARE_OF_GAIN * jnp.abs(state.search.predicted) / state.curvature
        )
        extents = jnp.abs(root)
        least = (
            _LEAST_ULPS * eps * (place[:, None] * extents).max(axis=0) / extents.max(axis=0) ** 2
        )
        lengths = jnp.minimum(jnp.maximum(jnp.sqrt(rise), least), eps**0.25 / extents.max(axis=0))
        return jnp.where(state.informed, problem.scale[:, None] * root * lengths[None], jnp.nan)

    def curvature_along(
        self, state: QuasiNewtonState, problem: LocalProblem, steps: Array
    ) -> Array:
        """The model's second derivative along each column."""
        steps = steps / problem.scale[:, None]
        along = (steps * (state.model.hessian @ steps)).sum(axis=0)
        return jnp.where(state.informed, state.curvature * along, 0)


def _pivot(problem: _Subproblem, hessian: Array, slope: Slope) -> _Subproblem:
    """Head for the minimum in the free variables. Hold one that is stopped, or else free one."""
    inverse, free = problem.inverse, problem.free
    direction = -_times(inverse, problem.residual)
    distances = distances_to_bounds(problem.step, direction, slope)
    length = jnp.minimum(jnp.min(distances), 1)
    blocked = length < 1
    step, _ = advance(problem.step, direction, length, slope)
    residual = slope.gradient + _times(hessian, step)

    can_descend = jnp.where(residual > 0, step > slope.lower, step < slope.upper)
    pull = jnp.where(~free & can_descend, jnp.abs(residual), 0)
    solved = ~blocked & ~(jnp.max(pull) > 0)
    chosen = ~solved & (jnp.arange(step.size) == jnp.argmax(jnp.where(blocked, -distances, pull)))
    unit = chosen.astype(step.dtype)

    # Holding takes a Schur complement of the inverse, and freeing borders it. Both are rank one.
    column = jnp.where(blocked, unit, _times(hessian, unit))
    image = _times(inverse, column)
    vector = jnp.where(blocked, image, unit - image)
    floor = jnp.finfo(step.dtype).eps * (unit @ column)
    pivot = jnp.where(blocked, -(unit @ image), jnp.maximum(column @ vector, floor))
    free = free ^ chosen
    inverse = inverse + _square(vector) / jnp.where(solved, 1, pivot)
    inverse = jnp.where(free[:, None] & free[None, :], inverse, 0)
    return _Subproblem(inverse, free, step, residual, solved, problem.pivots + 1)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _square(vector: Array) -> Array:
    return jnp.outer(vector, vector)
