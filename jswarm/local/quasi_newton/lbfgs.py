"""Limited-memory BFGS within bounds, in time and memory linear in the variables.

A two-metric projection method (Bertsekas, 1982): variables about to meet a bound follow the
gradient, and the rest follow optax's two-loop recursion, restricted to them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from jswarm.local.limited_memory import PAIRS, no_rows, pushed
from jswarm.local.quasi_newton.iteration import QuasiNewton
from jswarm.local.scaled_box import Slope


class Pairs(NamedTuple):
    steps: Array  # (PAIRS, d)
    changes: Array  # (PAIRS, d), of the gradient


@dataclass(frozen=True)
class LBFGS(QuasiNewton[Pairs]):
    """L-BFGS with ten pairs, for thousands of variables."""

    def identity(self, movable: Array, dtype: DTypeLike) -> Pairs:
        empty = no_rows(movable.size, dtype)
        return Pairs(empty, empty)

    def learn(self, model: Pairs, step: Array, change: Array) -> tuple[Pairs, Array]:
        # The newest pair sets the size of the identity (Nocedal and Wright, eq. 7.20).
        along = jnp.where(step != 0, change, 0)
        factor = (along @ along) / (step @ along)
        return Pairs(pushed(model.steps, step), pushed(model.changes, change) / factor), factor

    def direction(self, model: Pairs, slope: Slope) -> tuple[Pairs, Array]:
        downhill = -slope.gradient
        free = (slope.lower < downhill) & (downhill < slope.upper)
        inner = _two_loop(model, free, jnp.where(free, downhill, 0))
        return model, jnp.where(free, inner, jnp.clip(downhill, slope.lower, slope.upper))


def _two_loop(history: Pairs, free: Array, vector: Array) -> Array:
    """Multiply by the inverse Hessian that the free parts of the pairs imply.

    The free set changes, so optax cannot keep the pairs itself. It gets them in a new state,
    whose last row it overwrites with the empty pair of a first iteration.
    """
    steps, changes = (
        jnp.pad(jnp.where(free[None, :], rows, 0), ((0, 1), (0, 0))) for rows in history
    )
    products = jnp.sum(steps * changes, axis=1)
    convex = products > jnp.finfo(vector.dtype).eps * jnp.sum(changes * changes, axis=1)
    recursion = optax.scale_by_lbfgs(PAIRS + 1, scale_init_precond=False)
    state = recursion.init(vector)._replace(
        diff_params_memory=steps,
        diff_updates_memory=changes,
        weights_memory=jnp.where(convex, 1 / products, 0),
    )
    return recursion.update(vector, state, jnp.zeros_like(vector))[0]
