"""Checking the user's own derivatives against differences, before a minimizer relies on them.

One probe takes three points on a line, near a point of the first batch. The cheap check probes
along a random direction. The full one, which also follows a failed cheap one, probes along each
variable and so can name the entry.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.algorithm import random, ranking
from jswarm.algorithm.request import Request
from jswarm.algorithm.steps import RunState, Stage
from jswarm.core.problem import ProblemData, ProblemSpec, typical_range
from jswarm.core.status import Status
from jswarm.evaluation.record import Evaluation

# Counters below zero are not used by methods.
_KEY_COUNTER = -1
_FINER = 0.03


class Entry(NamedTuple):
    """A derivative found wrong."""

    row: Array  # among the checked outputs, or -1 for none
    variable: Array
    supplied: Array
    estimate: Array


class Verification(NamedTuple):
    variable: Array  # the one to probe next: -1 for the random direction, d at the end
    finer: Array  # whether that probe is the second along it
    entry: Entry


@dataclasses.dataclass(frozen=True)
class Verifier:
    spec: ProblemSpec
    full: bool
    gradient: bool
    constraints: tuple[int, ...]
    hessian: bool

    @classmethod
    def for_level(cls, spec: ProblemSpec, level: str) -> "Verifier | None":
        """The verifier for a `verify_gradients` level, if there is anything for it to check."""
        objective, supplied = level in ("on", "objective", "full"), spec.supplied
        rows = supplied.jacobian if level in ("on", "constraints", "full") else ()
        verifier = cls(
            spec,
            full=level != "on",
            gradient=objective and supplied.gradient and not spec.noisy,
            constraints=tuple(np.flatnonzero(rows).tolist()),
            hessian=objective and supplied.hessian and not spec.noisy,
        )
        return verifier if verifier.gradient or verifier.constraints or verifier.hessian else None

    def init(self) -> Verification:
        zero: Any = np.zeros((), self.spec.dtype)
        whole: Any = np.int32
        none = Entry(whole(-1), whole(0), zero, zero)
        return Verification(whole(0 if self.full else -1), zero != 0, none)

    def stage(self) -> Stage:
        return Stage(
            due=lambda problem, run: (
                (run.verification.variable < self.spec.size) & (run.stats.nfev > 0)
            ),
            ask=self._ask,
            tell=self._tell,
            order=1,
            products=self.hessian,
        )

    def complaint(self, found: Any, sign: float) -> str:
        """The message for a run that ended as WRONG_DERIVATIVE."""
        label, row = self.spec.layout.label, int(found.row) - self.gradient
        variable = label(int(found.variable))
        if row < 0:
            entry = f"jac is wrong for {variable}"
        elif row < len(self.constraints):
            entry = f"the jac of constraint value {self.constraints[row]} is wrong for {variable}"
            sign = 1
        else:
            entry = f"the Hessian is wrong for ({label(row - len(self.constraints))}, {variable})"
        return (
            f"{entry}: it gives {sign * found.supplied:.6g} where finite differences give "
            f"{sign * found.estimate:.6g}; correct it, leave it out, or set verify_gradients='off'"
        )

    def _ask(self, problem: ProblemData, run: RunState) -> Request:
        d, dtype = self.spec.size, self.spec.dtype
        # An early point is of no special kind, while the best one may sit on a kink.
        x = jnp.where(jnp.isfinite(run.fingerprint.fun), run.fingerprint.x, run.stats.best.x)
        free = (problem.lower < problem.upper) & ~self.spec.integer_mask
        step = jnp.where(free, max(1e-4, np.finfo(dtype).eps ** (1 / 3)), 0).astype(dtype)
        step *= typical_range(problem, x)
        x = jnp.clip(x, problem.lower + step, problem.upper - step)
        share = random.uniform(random.fold(problem.key, _KEY_COUNTER), 0, (d,), dtype)
        anywhere = jnp.where(share < 0.5, share - 1, share)
        variable = run.verification.variable
        step = jnp.where(run.verification.finer, step * _FINER, step)
        step *= jnp.where(variable < 0, anywhere, jnp.arange(d) == variable)
        points = jnp.stack([x - step, x, x + step], axis=1)
        directions = jnp.stack([step] * 3, axis=1) if self.hessian else None
        return Request(points, jnp.full(3, (step != 0).any()), directions=directions)

    def _tell(
        self, problem: ProblemData, run: RunState, request: Request, values: Evaluation
    ) -> RunState:
        step = (request.points[:, 2] - request.points[:, 0]) / 2
        outputs, slopes = self._checked(values, step)
        # Simpson's rule: right slopes integrate to the change in value, to fifth order.
        supplied = (slopes[0] + 4 * slopes[1] + slopes[2]) / 6
        estimate = (outputs[2] - outputs[0]) / 2
        doubt = (
            1e-3 * jnp.maximum(jnp.abs(supplied), jnp.abs(estimate))
            + 2 * jnp.abs(outputs[0] - 2 * outputs[1] + outputs[2])
            + jnp.abs(slopes[0] - 2 * slopes[1] + slopes[2])
            + 100 * jnp.finfo(step.dtype).eps * jnp.abs(outputs).max(axis=0)
        )
        wrong = (jnp.abs(supplied - estimate) > doubt) & values.mask.all()
        return self._judge(run, wrong, supplied, estimate, step)

    def _judge(
        self, run: RunState, wrong: Array, supplied: Array, estimate: Array, step: Array
    ) -> RunState:
        before: Verification = run.verification
        variable, row = before.variable, jnp.argmax(wrong).astype(jnp.int32)
        # The function may only be rough at this scale, so a second, finer probe decides.
        again = wrong.any() & (variable >= 0) & ~before.finer
        confirmed = wrong.any() & before.finer
        # A wrong gradient makes the Hessian look wrong too, so the Hessian is blamed last.
        decisive = confirmed & (row < self.gradient + len(self.constraints))
        entry = Entry(row, variable, supplied[row] / step[variable], estimate[row] / step[variable])
        entry = ranking.choose(decisive | (confirmed & (before.entry.row < 0)), entry, before.entry)
        following = jnp.where((variable < 0) & ~wrong.any(), self.spec.size, variable + ~again)
        guilty = decisive | ((following == self.spec.size) & (entry.row >= 0))
        halt = jnp.where(guilty, jnp.int32(Status.WRONG_DERIVATIVE), run.stats.halt)
        return run._replace(
            verification=Verification(following, again, entry), stats=run.stats._replace(halt=halt)
        )

    def _checked(self, values: Evaluation[Array], step: Array) -> tuple[Array, Array]:
        """The (3, k) outputs whose derivatives the user supplied, and those along `step`."""

        def along(derivatives: Array) -> Array:
            # An entry that is not finite does no harm, and only counts where the probe moves.
            return jnp.where(step[None, None] != 0, derivatives * step[None, None], 0).sum(axis=2)

        pairs = []
        if self.gradient:
            pairs.append((values.fun[:, None], along(values.gradient[:, None])))
        if self.constraints:
            rows = np.array(self.constraints)
            pairs.append((values.constraints[:, rows], along(values.jacobian[:, rows])))
        if self.hessian:
            pairs.append((values.gradient, values.product))
        outputs, slopes = (jnp.concatenate(part, axis=1) for part in zip(*pairs, strict=True))
        return outputs, slopes
