"""What a minimizer needs at a trial, and which of it must come from differences."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.core.problem import ProblemSpec
from jswarm.evaluation.record import Evaluation
from jswarm.local import differences
from jswarm.local.interface import LocalProblem, Minimizer

Output = TypeVar("Output")


@dataclasses.dataclass(frozen=True)
class Needs:
    spec: ProblemSpec
    minimizer: Minimizer

    @property
    def residuals(self) -> bool:
        return getattr(self.minimizer, "uses_residuals", False)

    @property
    def objective_differences(self) -> bool:
        if self.residuals:
            return not self.spec.exact.residual_jacobian
        return self.minimizer.order > 0 and not self.spec.exact.gradient

    @property
    def differences(self) -> bool:
        lacks_jacobian = self.minimizer.constrained and not all(self.spec.exact.jacobian)
        return self.objective_differences or lacks_jacobian

    def problem(
        self, lower: Array, upper: Array, scale: Array, limits: Any, steps: int, tolerance: Array
    ) -> LocalProblem:
        """That of one of `Auto`'s descents. `limits` begin with the lower, upper and tolerances."""
        minor_steps = max(30, 3 * (self.spec.size + self.spec.n_constraints))
        low, high, tol, *_ = limits
        return LocalProblem(
            lower, upper, scale, low, high, tol, jnp.int32(steps), jnp.int32(minor_steps), tolerance
        )

    def state_types(self) -> Any:
        spec = self.spec

        def init() -> object:
            x, limit = (jnp.zeros(n, spec.dtype) for n in (spec.size, spec.n_constraints))
            return self.minimizer.init(x, self.problem(x, x, x, [limit] * 3, 0, x[0]))

        return jax.eval_shape(init)

    def footprint(self, lanes: int) -> int:
        """About how many numbers so many searches hold at once."""
        d, m = self.spec.size, self.spec.n_constraints
        held = sum(leaf.size for leaf in jax.tree.leaves(self.state_types()))
        held += self.differences * d * (d + m) + self.residuals * d * self.spec.n_residuals
        return 4 * lanes * held

    def blank(self) -> Evaluation:
        """A sample of zeros, with just the fields that the minimizer reads."""
        d, m, order = self.spec.size, self.spec.n_constraints, self.minimizer.order

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, self.spec.dtype)

        if self.residuals:
            r = self.spec.n_residuals
            return Evaluation(
                fun=zeros(), constraints=zeros(m), residuals=zeros(r), residual_jacobian=zeros(r, d)
            )
        return Evaluation(
            fun=zeros(),
            constraints=zeros(m),
            gradient=zeros(d) if order > 0 else None,
            jacobian=zeros(m, d) if self.minimizer.constrained else None,
            hessian=zeros(d, d) if order > 1 else None,
        )

    def sample(self, values: Evaluation) -> Evaluation:
        """Those fields of one point's values, with zeros for the derivatives that are not exact."""
        blank = self.blank()
        used = [name for name, part in vars(blank).items() if part is not None]
        return blank.replace(
            **{name: part for name in used if (part := getattr(values, name)) is not None}
        )

    def with_slopes(
        self, sample: Evaluation, x: Array, moved: Array, around: Evaluation, mirrored: Array
    ) -> Evaluation:
        """The sample with the derivatives that it lacks, from the values `around` it.

        If that stencil is `mirrored`, the sample holds the forward differences already.
        """

        def slopes(centre: Array, around: Array, earlier: Array) -> Array:
            found = differences.slopes(x, moved, centre, around)
            return jnp.where(
                mirrored, differences.central(earlier, found, (moved != x)[None]), found
            )

        if self.residuals and self.objective_differences:
            estimate = slopes(sample.residuals, around.residuals.T, sample.residual_jacobian)
            sample = sample.replace(residual_jacobian=estimate)
        elif self.objective_differences:
            gradient = slopes(sample.fun[None], around.fun[None], sample.gradient[None])
            sample = sample.replace(gradient=gradient[0])
        if self.minimizer.constrained:
            exact = np.array(self.spec.exact.jacobian, bool)[:, None]
            estimate = slopes(sample.constraints, around.constraints.T, sample.jacobian)
            sample = sample.replace(jacobian=jnp.where(exact, sample.jacobian, estimate))
        return sample


def each_lane(count: int, function: Callable[..., Output], *lanes: object) -> Output:
    """`function` on every lane. One lane avoids `vmap`, which makes branches and loops dear."""
    if count > 1:
        return jax.vmap(function)(*lanes)
    alone = function(*jax.tree.map(lambda leaf: leaf[0], lanes))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], alone)
