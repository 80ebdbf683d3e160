"""A trust region's model, put in a form free of units, and the step that minimizes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.core.layout import Layout
from jswarm.local.interface import LocalProblem
from jswarm.local.scaled_box import Slope, finite_or_zero, largest, slope_at
from jswarm.local.trust_region import projected_cg
from jswarm.local.trust_region.direct import subspace_step
from jswarm.local.trust_region.projected_cg import ProjectedCG, Rules
from jswarm.tracing.program import Keyed


@dataclass(frozen=True)
class Preconditioner:
    """The user's (x, v) -> about the inverse Hessian at x times v, on flat vectors."""

    keyed: Keyed
    layout: Layout

    def __call__(self, x: Array, vector: Array) -> Array:
        layout, logged = self.layout.plain, self.layout.log_mask
        # It is written in the user's units.
        stretch = jnp.where(logged, jnp.exp(x), 1) if logged.any() else 1
        point = self.layout.unflatten(jnp.where(logged, stretch, x))
        solved = self.keyed.function(point, layout.unflatten(vector / stretch))
        return jnp.asarray(layout.flatten("preconditioner(x, v)", solved), x.dtype) / stretch


class Subproblem(NamedTuple):
    """The region as the unit ball, with coefficients near one whatever the size of f."""

    slope: Slope
    unit: Array  # (d,), the change in each variable that has length one
    radius: Array
    size: Array  # of the coefficients, before they were divided by it

    def curvature(self, values: Array) -> Array:
        """A Hessian or a product with it, from units of `unit` to those of the subproblem."""
        return finite_or_zero(self.radius * values / self.size)


def pose(
    x: Array,
    gradient: Array,
    problem: LocalProblem,
    unit: Array,
    radius: Array,
    hessian: Array | None = None,
) -> Subproblem:
    """Sized by the projected gradient, or by all coefficients if `hessian` is to be factorized."""
    slope = slope_at(x, gradient * unit, problem._replace(scale=unit))
    if hessian is None:
        size = largest(slope.projected)
    else:
        size = jnp.maximum(largest(slope.gradient), radius * largest(hessian))
    size = jnp.where(size > 0, size, 1)
    steepest = 1 / jnp.finfo(x.dtype).eps  # reached only by variables pressed on a bound
    gradient = jnp.clip(slope.gradient / size, -steepest, steepest)
    slope = Slope(gradient, slope.lower / radius, slope.upper / radius)
    return Subproblem(slope, unit, radius, size)


def solve_iteratively(
    slope: Slope, hessian_times: Callable[[Array], Array], rules: Rules | None, leaps: bool = False
) -> ProjectedCG:
    """A whole walk. Without `rules` it gives the generalized Cauchy point."""
    return jax.lax.while_loop(
        lambda now: ~now.done,
        lambda now: projected_cg.proceed(now, hessian_times(now.direction), slope, rules, leaps),
        projected_cg.start(slope),
    )


def solve_directly(slope: Slope, hessian: Array, max_faces: Array) -> tuple[Array, Array]:
    """The step, and the model's gradient there."""
    cauchy = solve_iteratively(slope, lambda vector: hessian @ vector, None).step
    step = subspace_step(cauchy, slope, hessian, max_faces)
    return step, slope.gradient + hessian @ step
