"""Batches of trust-region descents, and what is made of their outcome."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm import ranking
from jswarm.algorithm.request import Request
from jswarm.algorithm.steps import Cycle, RunState
from jswarm.core.problem import ProblemData
from jswarm.core.status import Status, first_of
from jswarm.evaluation.record import Evaluation
from jswarm.local.search import Apply, Due, Search, SearchState
from jswarm.local.trust_region.controls import Ending
from jswarm.methods.multistart.state import (
    Settings,
    SlopedPoint,
    State,
    Totals,
    below,
    changed,
    may_go_on,
    threshold,
    with_slope,
)
from jswarm.runtime import arrays


@dataclasses.dataclass(frozen=True)
class LocalSearches:
    search: Search

    def cycle(
        self, due: Due, begin: Apply, conclude: Callable[[ProblemData, RunState, Array], RunState]
    ) -> Cycle:
        """Descents that `begin(problem, run)` when `due`, and `conclude(problem, run, gained)`."""

        return self.search.cycle(
            due=lambda problem, run: (
                due(problem, run) & ~run.state.descending & may_go_on(problem, run)
            ),
            begin=begin,
            allowed=lambda problem, run: run.state.descending & may_go_on(problem, run),
            conclude=lambda problem, run: conclude(problem, *self._conclude(problem, run)),
            observe=noted,
        )

    def idle(self, problem: ProblemData[Settings]) -> SearchState:
        assert problem.options.local_limits is not None
        return self.search.idle(problem, problem.options.local_limits.controls)

    def begin(
        self, problem: ProblemData[Settings], run: RunState[State], starts: Array
    ) -> RunState[State]:
        state = run.state
        lanes, dtype, local_limits = (
            self.search.lanes,
            self.search.spec.dtype,
            problem.options.local_limits,
        )
        assert local_limits is not None and local_limits.controls is not None
        search = self.search.begin(
            problem,
            starts,
            active=jnp.ones(lanes, bool),
            reach=jnp.asarray(jnp.inf, dtype),
            local_limits=local_limits._replace(
                controls=local_limits.controls._replace(unbounded=threshold(problem))
            ),
            precision=jnp.asarray(jnp.finfo(dtype).eps, dtype),
        )
        return changed(
            run,
            starts=state.starts.at[:, :lanes].set(starts),
            descending=jnp.asarray(True),
            settled=below(run.stats.best.fun, 0),
            totals=totals(state).plus(searches=lanes),
            search=search,
        )

    def slope(self, state: State) -> SlopedPoint:
        """The state's, brought up to date with any gradients that the descents differenced."""
        search = state.search
        assert search is not None and search.counts is not None
        if self.search.spec.exact.gradient:
            return state.slope
        ends = search.minimizers
        fun = jnp.where(search.counts.gradients > 0, ends.fun, jnp.inf)
        return with_slope(state.slope, ends.x.T, fun, ends.gradient)

    def _conclude(
        self, problem: ProblemData[Settings], run: RunState[State]
    ) -> tuple[RunState, Array]:
        state = run.state
        search = state.search
        assert search is not None and search.counts is not None
        found, ending = ranking.take(
            (search.best.fun, search.minimizers.ending), ranking.best_index(search.best)
        )
        status = first_of(
            (ending == Ending.SMALL_GRADIENT, Status.CONVERGED),
            (ending == Ending.MAX_ITERATIONS, Status.MAX_ITERATIONS),
            (True, Status.NO_PROGRESS),
        )
        gained = found < state.goal
        is_best = below(found, 0) <= run.stats.best.fun
        return changed(
            run,
            descending=jnp.asarray(False),
            settled=jnp.minimum(state.settled, below(found, 0)),
            goal=jnp.where(gained, below(found, problem.options.min_gain), state.goal),
            attempts=jnp.where(gained, 0, state.attempts),
            local_status=jnp.where(is_best & (found < jnp.inf), status, state.local_status),
            slope=self.slope(state),
            stock=state.stock.discarded(gained),
        ), gained


def totals(state: State) -> Totals:
    """With those of the latest descents."""
    search = state.search
    if search is None:
        return state.totals
    assert search.counts is not None
    counts = (search.minimizers.iterations, search.counts.hessians, search.counts.products)
    iterations, hessians, products = arrays.sums(list(counts))
    return state.totals.plus(local_iterations=iterations, n_hessians=hessians, n_products=products)


def noted(run: RunState[State], request: Request, values: Evaluation) -> RunState[State]:
    """Count a batch of evaluations as a step, and keep its best gradient."""
    state = run.state
    slope = with_slope(state.slope, request.points, values.fun, values.gradient)
    return changed(run, slope=slope, totals=state.totals.plus(steps=1))
