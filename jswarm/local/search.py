"""A batch of local searches, as stages that any method can put in its cycle.

The method keeps a `SearchState` in its state's `search` field. Each search is a lane, along the
first axis; `best` has its lanes last, like all ranked points.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.algorithm import ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.request import Request, admit
from jswarm.algorithm.steps import Cycle, RunState, Stage, Transition, usual_rank
from jswarm.core.problem import ProblemData, ProblemSpec, typical_range
from jswarm.evaluation.record import Evaluation
from jswarm.local import differences
from jswarm.local.interface import LocalProblem, Minimizer
from jswarm.local.needs import Needs, Output, each_lane
from jswarm.local.trust_region.controls import Controls

Rank = Callable[[ProblemData, RunState, Array, Evaluation], Ranked]
Due = Callable[[ProblemData, RunState], Array]
Apply = Callable[[ProblemData, RunState], RunState]
Observe = Callable[[RunState, Request, Evaluation], RunState]

# With finite differences, a trial takes up to three steps. Products lead to the next.
_TRIAL, _STENCIL, _UPDATE, _PRODUCT = map(np.int32, range(4))


class LocalLimits(NamedTuple):
    iterations: Array
    minor_iterations: Array
    tolerance: Array
    controls: Controls | None = None

    @classmethod
    def controlled(cls, spec: ProblemSpec, iterations: Any, controls: Controls) -> "LocalLimits":
        """For a trust region that stops by its controls, and not by a tolerance."""
        minor_iterations: Any = np.int32(max(10, 3 * spec.size))
        return cls(iterations, minor_iterations, spec.dtype.type(0), controls)


class DerivativeCounts(NamedTuple):
    """The derivatives that each lane has had evaluated, or differenced, since it began."""

    gradients: Array
    hessians: Array
    products: Array


class Multipliers(NamedTuple):
    constraints: Array
    bounds: Array


class SearchState(NamedTuple):
    goals: LocalProblem
    minimizers: Any
    active: Array
    best: Ranked
    precision: Array  # the objective's, which sets the difference step
    step: Array
    samples: Evaluation | None  # held while their differences are taken
    differencing: Array  # the lanes that want them
    central: Array  # whether each stencil is followed by its mirror image
    mirrored: Array  # whether that comes next
    counts: DerivativeCounts | None = None  # kept only with controls


@dataclasses.dataclass(frozen=True)
class Search:
    minimizer: Minimizer
    spec: ProblemSpec
    lanes: int
    confined: bool = True  # false if the searches may leave the bounds

    def idle(self, problem: ProblemData, controls: Controls | None = None) -> SearchState:
        """A state of the right shapes, with no lane active."""
        real, whole = jnp.zeros((), self.spec.dtype), jnp.int32(0)
        starts = jnp.zeros((self.spec.size, self.lanes), self.spec.dtype)
        inactive = jnp.zeros(self.lanes, bool)
        local_limits = LocalLimits(whole, whole, real, controls)
        shapes = jax.eval_shape(self.begin, problem, starts, inactive, real, local_limits, real)
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def begin(
        self,
        problem: ProblemData,
        starts: Array,
        active: Array,
        reach: Array,
        local_limits: LocalLimits,
        precision: Array,
        central: Array | bool = False,
    ) -> SearchState:
        """Start the `active` lanes at the columns of `starts`, each kept within `reach` of it.

        `central` differences cost twice as much, and are not biased by curvature.
        """
        starts, bounds = admit(self.spec, problem, starts, self.confined), self._bounds(problem)
        reach = jnp.where(self.spec.integer_mask[:, None], 0, reach)
        lower = jnp.maximum(bounds[0][:, None], starts - reach)
        upper = jnp.minimum(bounds[1][:, None], starts + reach)

        def local(x: Array, lower: Array, upper: Array) -> LocalProblem:
            limits = problem.limits
            scale = typical_range(problem, x)
            return LocalProblem(
                lower, upper, scale, limits.lower, limits.upper, limits.tol, *local_limits
            )

        goals = self._each(local, starts.T, lower.T, upper.T)
        none = jnp.zeros(self.lanes, jnp.int32)
        return SearchState(
            goals=goals,
            minimizers=self._each(self.minimizer.init, starts.T, goals),
            active=active,
            best=ranking.unranked(starts, self.spec.n_constraints > 0),
            precision=precision,
            step=jnp.asarray(_TRIAL),
            samples=self._each(lambda _: self._needs.blank(), none)
            if self._needs.differences
            else None,
            differencing=jnp.zeros_like(active),
            central=jnp.asarray(central),
            mirrored=jnp.asarray(False),
            counts=None if local_limits.controls is None else DerivativeCounts(none, none, none),
        )

    def running(self, search: SearchState) -> Array:
        return search.active.any()

    def multipliers(self, search: SearchState, lane: Array) -> Multipliers | None:
        if not self.minimizer.constrained:
            return None
        states = search.minimizers
        return Multipliers(states.multipliers[lane], states.bound_multipliers[lane])

    def footprint(self) -> int:
        """About how many numbers the searches hold at once."""
        return self._needs.footprint(self.lanes)

    def cycle(
        self,
        *,
        due: Due,
        begin: Apply,
        allowed: Due,
        conclude: Apply,
        rank: Rank = usual_rank,
        iterates: bool = False,
        observe: Observe | None = None,
    ) -> Cycle:
        """`begin` when `due`, search while `allowed`, and `conclude` once no lane is active.

        `iterates` says that concluding may complete an iteration of the method. If there is an
        `observe`, it follows each evaluation of the objective, which is then an iteration.
        """

        def ended(problem: ProblemData, run: RunState) -> Array:
            return allowed(problem, run) & ~self.running(run.state.search)

        steps = self.steps(allowed, rank)
        if observe is not None:
            steps = tuple(_observed(step, observe) for step in steps)
        return Transition(due, begin), steps, Transition(ended, conclude, iterates=iterates)

    def steps(
        self, allowed: Callable[[ProblemData, RunState], Array], rank: Rank = usual_rank
    ) -> tuple[Stage | Transition, ...]:
        """The cycle that runs the active lanes while `allowed`, and ranks points by `rank`."""

        def due(step: np.int32) -> Callable[[ProblemData, RunState], Array]:
            return lambda problem, run: (
                allowed(problem, run)
                & run.state.search.active.any()
                & (run.state.search.step == step)
            )

        def telling(
            absorb: Callable, ranked: bool
        ) -> Callable[[ProblemData, RunState, Request, Evaluation], RunState]:
            def tell(
                problem: ProblemData, run: RunState, request: Request, values: Evaluation
            ) -> RunState:
                search = run.state.search
                if ranked:
                    search = self._keep_best(search, rank(problem, run, request.points, values))
                return _with_search(run, absorb(search, request, values))

            return tell

        trial = Stage(
            due(_TRIAL),
            lambda problem, run: Request(
                run.state.search.minimizers.trial.T, run.state.search.active
            ),
            telling(self._absorb_trial, True),
            order=self.minimizer.order,
            residuals=self._needs.residuals,
            confined=self.confined,
        )
        product = Stage(
            due(_PRODUCT),
            _ask_product,
            telling(self._absorb_product, False),
            objective=False,
            products=True,
            confined=self.confined,
        )
        products = (product,) if self._uses_products else ()
        if not self._needs.differences:
            return trial, *products
        stencil = Stage(
            due(_STENCIL),
            self._ask_stencil,
            telling(self._absorb_stencil, self._needs.objective_differences),
            objective=self._needs.objective_differences,
            residuals=self._needs.residuals,
            confined=self.confined,
        )
        update = Transition(
            due(_UPDATE),
            lambda problem, run: _with_search(
                run, self._update(run.state.search, run.state.search.samples)
            ),
        )
        return trial, stencil, update, *products

    @property
    def _uses_products(self) -> bool:
        return getattr(self.minimizer, "uses_products", False)

    @property
    def _needs(self) -> Needs:
        return Needs(self.spec, self.minimizer)

    def _bounds(self, problem: ProblemData) -> tuple[Array, Array]:
        if self.confined:
            return problem.lower, problem.upper
        endless = jnp.full_like(problem.lower, jnp.inf)
        return -endless, endless

    def _each(self, function: Callable[..., Output], *lanes: object) -> Output:
        return each_lane(self.lanes, function, *lanes)

    def _keep_best(self, search: SearchState, points: Ranked) -> SearchState:
        grouped = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], self.lanes, -1), points)
        return search._replace(best=ranking.better_of(ranking.best_of_groups(grouped), search.best))

    def _absorb_trial(
        self, search: SearchState, request: Request, values: Evaluation
    ) -> SearchState:
        samples = self._each(self._needs.sample, values.replace(violations=None))
        if not self._needs.objective_differences:
            search = _counted(search, "gradients", values.mask)
        if self.minimizer.order == 2:
            search = _counted(search, "hessians", values.mask)
        if not self._needs.differences:
            return self._update(search, samples)
        wants = self._each(
            self.minimizer.wants_derivatives,
            search.minimizers,
            search.goals,
            samples.fun,
            samples.constraints,
        )
        wants &= search.active
        step = jnp.where(wants.any(), _STENCIL, _UPDATE)
        return search._replace(samples=samples, differencing=wants, step=step)

    def _ask_stencil(self, problem: ProblemData, run: RunState) -> Request:
        search: SearchState = run.state.search
        x, (lower, upper) = search.minimizers.trial, self._bounds(problem)
        moved = self._each(
            lambda x, local, eps: differences.neighbours(x, local, lower, upper, eps),
            x,
            search.goals,
            _precision(search),
        )
        opposite = differences.opposite(x, moved, lower[None], upper[None])
        moved = jnp.where(search.mirrored, opposite, moved)
        points = jnp.moveaxis(self._each(differences.stencil, x, moved), 0, 1)
        mask = search.differencing[:, None] & (moved != x)
        return Request(points.reshape(self.spec.size, -1), mask.ravel(), memo=moved)

    def _absorb_stencil(
        self, search: SearchState, request: Request, values: Evaluation
    ) -> SearchState:
        around = jax.tree.map(
            lambda leaf: leaf.reshape(self.lanes, self.spec.size, *leaf.shape[1:]),
            values.replace(violations=None),
        )
        with_slopes = functools.partial(self._needs.with_slopes, mirrored=search.mirrored)
        samples = self._each(
            with_slopes, search.samples, search.minimizers.trial, request.memo, around
        )
        if self._needs.objective_differences and not self._needs.residuals:
            search = _counted(search, "gradients", search.differencing & ~search.mirrored)
        # Forward differences of a function that works in float32 are too biased.
        coarse = (search.differencing & (_precision(search) > search.precision)).any()
        mirrored = (search.central | coarse) & ~search.mirrored
        step = jnp.where(mirrored, _STENCIL, _UPDATE)
        return search._replace(samples=samples, mirrored=mirrored, step=step)

    def _absorb_product(
        self, search: SearchState, request: Request, values: Evaluation
    ) -> SearchState:
        minimizer: Any = self.minimizer
        search = _counted(search, "products", values.mask)
        return self._advance(search, minimizer.take_product, values.product, values.mask)

    def _update(self, search: SearchState, samples: Evaluation) -> SearchState:
        return self._advance(search, self.minimizer.update, samples, search.active)

    def _advance(
        self, search: SearchState, take: Callable, found: object, mask: Array
    ) -> SearchState:
        """Let the lanes in `mask` `take` what was found. Trials wait for every lane's products."""

        def advance(state: object, local: LocalProblem, found: object, wanted: Array) -> object:
            taken = take(state, local, found)
            return taken if self.lanes == 1 else ranking.choose(wanted, taken, state)

        states: Any = self._each(advance, search.minimizers, search.goals, found, mask)
        active, step = search.active & ~states.done, jnp.asarray(_TRIAL)
        if self._uses_products:
            step = jnp.where((active & states.wants_product).any(), _PRODUCT, step)
        return search._replace(minimizers=states, active=active, step=step)


def _observed(step: Stage | Transition, observe: Observe) -> Stage | Transition:
    if not (isinstance(step, Stage) and step.objective):
        return step

    def tell(problem: ProblemData, run: RunState, request: Request, values: Evaluation) -> RunState:
        return observe(step.tell(problem, run, request, values), request, values)

    return dataclasses.replace(step, tell=tell, iterates=True)


def _precision(search: SearchState) -> Array:
    assert search.samples is not None
    return jnp.maximum(search.precision, differences.precision_of(search.samples.fun))


def _ask_product(problem: ProblemData, run: RunState) -> Request:
    states, active = run.state.search.minimizers, run.state.search.active
    return Request(states.x.T, active & states.wants_product, directions=states.direction.T)


def _counted(search: SearchState, kind: str, mask: Array) -> SearchState:
    if search.counts is None:
        return search
    total = getattr(search.counts, kind) + mask
    return search._replace(counts=search.counts._replace(**{kind: total}))


def _with_search(run: RunState, search: SearchState) -> RunState:
    return run._replace(state=run.state._replace(search=search))
