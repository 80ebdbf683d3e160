"""Local searches that begin and end one by one, and take a single kind of step.

In a step, a lane may ask for its trial, the trial's differences and other step lengths together.
`Search`, in contrast, starts all its lanes at once and has a stage for each kind of point.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.algorithm import ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.request import Request
from jswarm.core.problem import ProblemData, ProblemSpec, typical_range
from jswarm.evaluation.record import Evaluation
from jswarm.local import differences
from jswarm.local.interface import LocalProblem, Minimizer
from jswarm.local.needs import Needs, each_lane
from jswarm.local.quasi_newton import line_search
from jswarm.local.quasi_newton.bfgs import BFGS
from jswarm.local.quasi_newton.iteration import QuasiNewton, QuasiNewtonState

# The multiples of a step that a lane tries, as far as it has room.
LENGTHS = (1.0, 0.35, 2.5, 0.1)
# What a lane asks for next.
_TRIAL, _BOTH, _STENCIL, _MIRROR = map(np.int32, range(4))


class LaneState(NamedTuple):
    """One search. Several are stacked along the first axis."""

    minimizer: Any
    done: Array
    best: Ranked
    improved: Array  # on its start
    scale: Array  # (d,)
    balances: Array  # whether the next gradient may widen the scale
    central: Array | None  # whether each stencil is followed by its mirror image
    wants: Array | None
    held: Evaluation | None  # the trial's values, while its differences are taken


@dataclasses.dataclass(frozen=True)
class StaggeredSearch:
    """The steps of `count` lanes.

    Attributes:
        lengths: How many of `LENGTHS` a lane tries at once.
        stencils: How many of those come with their differences, if the minimizer needs any.
        eager: Whether to ask for differences before it is known that the trial is accepted.
    """

    spec: ProblemSpec
    minimizer: Minimizer
    count: int = 1
    lengths: int = 1
    stencils: int = 1
    eager: bool = False

    @property
    def needs(self) -> Needs:
        return Needs(self.spec, self.minimizer)

    @property
    def points(self) -> int:
        """The most that one lane asks for."""
        return self.lengths + self.needs.differences * self.stencils * self.spec.size

    @property
    def max_iterations(self) -> int:
        return 200 + 20 * self.spec.size

    @property
    def biased(self) -> bool:
        """Whether it takes forward differences whose error limits its accuracy."""
        return self.needs.differences and not isinstance(self.minimizer, BFGS)

    @property
    def apart(self) -> bool:
        """Whether stencils go in steps of their own, as only trials need the exact derivatives."""
        exact, needs = self.spec.exact, self.needs
        some_exact = not needs.objective_differences or (self.minimizer.order > 1 and exact.hessian)
        some_exact |= self.minimizer.constrained and any(exact.jacobian)
        return self.needs.differences and some_exact and not self.eager

    def wants_trial(self, lanes: LaneState) -> Array:
        return jnp.ones(self.count, bool) if lanes.wants is None else lanes.wants <= _BOTH

    def begin(
        self, problem: ProblemData, start: Ranked, scale: Array, balances: Array, central: Array
    ) -> LaneState:
        """One lane at a point that has been evaluated."""
        local = self._goal(problem, start.x, scale, jnp.zeros((), self.spec.dtype))
        differenced = self.needs.differences
        state = self.minimizer.init(start.x, local)
        first = jnp.where((start.fun < jnp.inf) & (not self.apart), _BOTH, _TRIAL)
        return LaneState(
            minimizer=state,
            done=state.done,
            best=start,
            improved=jnp.asarray(False),
            scale=scale,
            balances=balances,
            central=central if self.biased else None,
            wants=first if differenced else None,
            held=self.needs.blank() if differenced else None,
        )

    def ask(self, problem: ProblemData, lanes: LaneState, active: Array) -> Request:
        points, mask = each_lane(self.count, lambda lane: self._ask(problem, lane), lanes)
        columns = jnp.moveaxis(points, 0, 1).reshape(self.spec.size, -1)
        return Request(columns, (mask & active[:, None]).ravel())

    def tell(
        self,
        problem: ProblemData,
        lanes: LaneState,
        active: Array,
        tolerance: Array,
        ranked: Ranked,
        values: Evaluation,
    ) -> LaneState:
        """The lanes after the values at the points asked for, which `ranked` holds."""

        def tell(
            lane: LaneState, active: Array, tolerance: Array, rows: Ranked, values: Evaluation
        ) -> LaneState:
            ranked = rows._replace(x=rows.x.T)
            local = self._goal(problem, lane.minimizer.trial, lane.scale, tolerance)
            best = ranking.better_of(ranking.take(ranked, ranking.best_index(ranked)), lane.best)
            improved = lane.improved | ranking.precedes(best, lane.best)
            after = lane._replace(best=best, improved=improved)
            after = self._tell(problem, after, local, ranked.x, values)
            # A lone lane that shares no batch is only told while it is active.
            alone = self.count == 1 and not self.eager
            return after if alone else ranking.choose(active, after, lane)

        rows = ranked._replace(x=ranked.x.T), values.replace(violations=None)
        rows = jax.tree.map(
            lambda leaf: leaf.reshape(self.count, self.points, *leaf.shape[1:]), rows
        )
        return each_lane(self.count, tell, lanes, active, tolerance, *rows)

    def _goal(self, problem: ProblemData, x: Array, scale: Array, tolerance: Array) -> LocalProblem:
        bounds, whole = (problem.lower, problem.upper), self.spec.integer_mask
        lower, upper = (jnp.where(whole, x, bound) if whole.any() else bound for bound in bounds)
        return self.needs.problem(
            lower, upper, scale, problem.limits, self.max_iterations, tolerance
        )

    def _stretched(
        self, state: QuasiNewtonState, local: LocalProblem, index: Array
    ) -> QuasiNewtonState:
        assert isinstance(self.minimizer, QuasiNewton)
        factors = jnp.asarray(LENGTHS[: self.lengths], self.spec.dtype)
        return self.minimizer.stretched(
            state, local, factors[index], factors[index] == factors.max()
        )

    def _ask(self, problem: ProblemData, lane: LaneState) -> tuple[Array, Array]:
        """The trials, and then a stencil for each of the first few."""
        state = lane.minimizer
        local = self._goal(problem, state.trial, lane.scale, jnp.zeros((), self.spec.dtype))
        trials, wanted = state.trial[None], jnp.ones(1, bool)
        if self.lengths > 1:
            others = jax.vmap(lambda i: self._stretched(state, local, i).trial)
            trials = jnp.concatenate([trials, others(jnp.arange(1, self.lengths))])
            known = jnp.stack([state.trial, state.x])
            novel = (trials[1:, None] != known[None]).any(axis=2).all(axis=1)
            wanted = jnp.concatenate([wanted, novel])
        if lane.wants is None:
            return trials.T, wanted

        centres = trials[: self.stencils]
        stencils = each_lane(
            self.stencils, lambda x: self._stencil(problem, lane, local, x), centres
        )
        wanted &= lane.wants <= _BOTH
        differenced = wanted[: self.stencils] & (lane.wants == _BOTH)
        differenced = differenced.at[0].set(lane.wants >= _BOTH)
        moved = (stencils != centres[:, :, None]).any(axis=1) & differenced[:, None]
        return jnp.hstack([trials.T, *stencils]), jnp.concatenate([wanted, moved.ravel()])

    def _stencil(
        self, problem: ProblemData, lane: LaneState, local: LocalProblem, x: Array
    ) -> Array:
        eps, bounds = differences.precision_of(lane.best.fun), (problem.lower, problem.upper)
        precision = eps if lane.central is None else jnp.where(lane.central, eps**0.9, eps)
        # A variable that is tiny where a search begins may yet need to be large.
        scale = jnp.maximum(local.scale, lane.balances * 1e-3 * typical_range(problem, x))
        moved = differences.neighbours(x, local._replace(scale=scale), *bounds, precision)
        if isinstance(self.minimizer, BFGS):
            steps = self.minimizer.difference_steps(lane.minimizer, local, eps)
            return differences.triangular_stencil(x, steps, moved, local)
        mirrored = differences.opposite(x, moved, *bounds)
        return differences.stencil(x, jnp.where(lane.wants == _MIRROR, mirrored, moved))

    def _tell(
        self,
        problem: ProblemData,
        lane: LaneState,
        local: LocalProblem,
        points: Array,
        values: Evaluation,
    ) -> LaneState:
        state, index, d = lane.minimizer, jnp.int32(0), self.spec.size
        wants = jnp.asarray(_TRIAL) if lane.wants is None else lane.wants
        tried = wants <= _BOTH
        if self.lengths > 1:
            complete = self.lengths if lane.wants is None else self.stencils
            funs, factors = values.fun[: self.lengths], LENGTHS[: self.lengths]
            index = line_search.best_length(state.search, state.fun, funs, factors, complete)
            index = jnp.where(values.mask[index], index, 0)
            chosen = self._stretched(state, local, index)._replace(trial=points[:, index])
            state = ranking.choose(tried & values.mask[1 : self.lengths].any(), chosen, state)
        sample = self.needs.sample(values.rows(index))
        if lane.held is None:
            return self._update(problem, lane._replace(minimizer=state), local, sample)

        sample = ranking.choose(tried, sample, lane.held)
        start = self.lengths + d * jnp.minimum(index, self.stencils - 1)
        stencil = lax.dynamic_slice_in_dim(points, start, d, axis=1)
        around = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, d), values)
        differenced = (wants >= _BOTH) & (index < self.stencils)
        sample = self._with_slopes(lane._replace(minimizer=state), local, sample, stencil, around)

        needed = ~tried | self.minimizer.wants_derivatives(
            state, local, sample.fun, sample.constraints
        )
        mirrors = False if lane.central is None else lane.central & (wants != _MIRROR)
        lane = lane._replace(minimizer=state, held=sample)
        # A trial that follows one accepted at the first attempt is nearly always accepted too.
        steady = needed & tried & (not self.apart)
        following = jnp.where(self.eager | steady, _BOTH, _TRIAL)
        return lax.cond(
            needed & (~differenced | mirrors),
            lambda: lane._replace(wants=jnp.where(differenced, _MIRROR, _STENCIL)),
            lambda: self._update(problem, lane._replace(wants=following), local, sample),
        )

    def _with_slopes(
        self,
        lane: LaneState,
        local: LocalProblem,
        sample: Evaluation,
        stencil: Array,
        around: Evaluation,
    ) -> Evaluation:
        state, x = lane.minimizer, lane.minimizer.trial
        if isinstance(self.minimizer, BFGS):
            steps = stencil - x[:, None]
            rises = (
                around.fun - sample.fun - self.minimizer.curvature_along(state, local, steps) / 2
            )
            return sample.replace(gradient=differences.triangular_slopes(steps, rises))
        mirrored = jnp.asarray(lane.wants == _MIRROR)
        return self.needs.with_slopes(sample, x, jnp.diagonal(stencil), around, mirrored)

    def _update(
        self, problem: ProblemData, lane: LaneState, local: LocalProblem, sample: Evaluation
    ) -> LaneState:
        scale = lane.scale
        if sample.gradient is not None:
            widest = typical_range(problem, lane.minimizer.trial)
            scale = jnp.where(lane.balances, _balanced(scale, widest, sample.gradient), scale)
        state = self.minimizer.update(lane.minimizer, local._replace(scale=scale), sample)
        return lane._replace(
            minimizer=state,
            done=state.done | ~(lane.best.fun < jnp.inf),
            scale=scale,
            balances=jnp.zeros_like(lane.balances),
        )


def _balanced(scale: Array, widest: Array, gradient: Array) -> Array:
    """Widen each variable's scale until it moves f as much as any other does."""
    slope = jnp.abs(gradient)
    balanced = jnp.where(slope < jnp.inf, slope * scale, 0).max() / slope
    return jnp.where(balanced > scale, jnp.minimum(balanced, widest), scale)
