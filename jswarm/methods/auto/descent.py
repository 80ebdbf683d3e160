"""The descents that finish every search: where they begin, and what is made of their outcomes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.algorithm import ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.request import Request, admit
from jswarm.algorithm.stats import RunStats
from jswarm.algorithm.steps import RunState, usual_rank
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.evaluation.record import Evaluation
from jswarm.local.interface import LocalProblem
from jswarm.local.needs import each_lane
from jswarm.local.staggered import LaneState, StaggeredSearch
from jswarm.methods.auto import consensus, stopping
from jswarm.methods.auto.codes import SAMPLES, Origin, Step, is_any
from jswarm.methods.auto.consensus import POPULATION_VOTES
from jswarm.methods.auto.descents import minima
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.methods.auto.state import State, Waiting

# Descents are the quickest way to agreement while one in so many finds the best value. BBOB
# with no budget, d = 5: 14,500 evaluations and 21,000.
_SEARCHES_PER_VOTE = 3
# The points that a lane samples for its start, where searches share batches. Rounds, 16 workers:
# a gain of 0.011 ± 0.007.
_SHARED_SAMPLE = 16
# A record gets a second descent if it ends where a variable's size is off its scale by this factor.
# Careless: 836 and 868.
_OFF_SCALE = 100
# The tolerance of a descent that does not lead, and so only has to tell minima apart. BBOB: a gain
# over 1e-6 of 0.009 ± 0.003 for 1e-3, and none from going on to 1e-2.
_COARSE = 1e-4
_STRETCH = 10  # iterations, over which a descent's pace is judged

_MOST_SCALED_LOCALLY = 100
# The minima in a centroid, and the scale of its descent as a share of the range.
_IN_CENTROID, _CENTROID_SCALE = 4, 0.01


class _Unmoved(NamedTuple):
    trial: Array
    done: Array
    iterations: Array


@dataclasses.dataclass(frozen=True)
class NoMinimizer:
    """Stands in for the minimizer of a run without descents: it is done from the start."""

    order = 0
    constrained = False

    def init(self, x: Array, problem: LocalProblem) -> _Unmoved:
        return _Unmoved(x, jnp.asarray(True), jnp.int32(0))

    def wants_derivatives(
        self, state: _Unmoved, problem: LocalProblem, fun: Array, constraints: Array
    ) -> Array:
        return jnp.asarray(False)

    def update(self, state: _Unmoved, problem: LocalProblem, sample: Evaluation) -> _Unmoved:
        return state


@dataclasses.dataclass(frozen=True)
class LocalDescents:
    spec: ProblemSpec
    lanes: StaggeredSearch

    def ask(self, problem: ProblemData, run: RunState[State]) -> Request:
        return self.lanes.ask(problem, run.state.lanes, self.active(run.state))

    def tell(
        self, problem: ProblemData, run: RunState[State], request: Request, values: Evaluation
    ) -> State:
        state, eps = run.state, float(jnp.finfo(self.spec.dtype).eps)
        leads = ranking.precedes(_bests(state), state.consensus.leader)
        leads |= state.origins == Origin.POLISH
        tolerance = jnp.where(leads, eps**0.75, _COARSE).astype(self.spec.dtype)
        ranked = usual_rank(problem, run, request.points, values)
        lanes = self.lanes.tell(problem, state.lanes, self.active(state), tolerance, ranked, values)
        arrived = self._arrived(problem, state, lanes)
        return self._without_crawling(state, lanes._replace(done=lanes.done | arrived))

    def busy(self, state: State) -> Array:
        return state.origins != Origin.NONE

    def active(self, state: State) -> Array:
        return self.busy(state) & ~state.lanes.done

    def finished(self, state: State) -> Array:
        return self.busy(state) & state.lanes.done

    def next_step(self, state: State) -> Array:
        """That of a lone lane, which is busy."""
        lanes = state.lanes
        differences = self.lanes.apart and ~self.lanes.wants_trial(lanes)[0]
        step = jnp.where(differences, Step.DIFFERENCE.code, Step.DESCEND.code)
        return jnp.where(lanes.done[0], Step.ADVANCE.code, step)

    def blank(self, problem: ProblemData, nowhere: Ranked) -> LaneState:
        """Lanes of the right shapes."""
        no = jnp.asarray(False)
        lane = self.lanes.begin(problem, nowhere, jnp.ones_like(nowhere.x), no, no)
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (self.lanes.count, *jnp.shape(leaf))), lane
        )

    def launch(self, problem: ProblemData, stats: RunStats, state: State, polishes: Array) -> State:
        """Start free lanes: from the best point, the start that is waiting, or their samples."""
        samples, waiting, count = state.samples, state.waiting, self.lanes.count
        free = ~self.busy(state) & ~polishes
        takes = free & (np.arange(count) == jnp.argmax(free)) & (waiting.origin != Origin.NONE)
        sampled = free & ~takes & (samples.missing <= 0)
        best, given = jax.tree.map(lambda leaf: leaf[..., None], (stats.best, waiting.point))
        points = ranking.choose(polishes, best, ranking.choose(takes, given, samples.best))
        origins = jnp.where(takes, waiting.origin, samples.origin)
        origins = jnp.where(polishes, Origin.POLISH.code, origins)
        chosen = polishes | takes | sampled

        def begin(point: Ranked, origin: Array, old: LaneState, chosen: Array) -> LaneState:
            return ranking.choose(chosen, self._begin(problem, point, origin), old)

        spent = ranking.unranked(samples.best.x, self.spec.n_constraints > 0)
        least = _SHARED_SAMPLE if self.lanes.eager else 1
        rows = points._replace(x=points.x.T)
        return state._replace(
            lanes=each_lane(count, begin, rows, origins, state.lanes, chosen),
            origins=jnp.where(chosen, origins, state.origins),
            earlier=jnp.where(chosen, jnp.inf, state.earlier),
            waiting=waiting._replace(
                origin=jnp.where(takes.any(), Origin.NONE.code, waiting.origin)
            ),
            samples=samples._replace(
                best=ranking.choose(sampled, spent, samples.best),
                missing=jnp.where(sampled, least, samples.missing),
                number=samples.number + sampled * jnp.int32(count | 1),
            ),
        )

    def conclude(self, problem: ProblemData, stats: RunStats, state: State) -> tuple[State, Array]:
        """Count and free the first lane that has finished. Also say which lane is to polish."""
        box, before = LaneBox.of(self.spec, problem), state.consensus
        finished = self.finished(state)
        index = jnp.argmax(finished) if self.lanes.count > 1 else 0
        this = (np.arange(self.lanes.count) == index) & finished
        lane, origin = jax.tree.map(lambda leaf: leaf[index], (state.lanes, state.origins))
        outcome, feasible = lane.best, consensus.is_feasible(lane.best)
        converged = lane.minimizer.iterations < self.lanes.max_iterations
        descended = lane.improved & converged
        sampled, polished = is_any(origin, *SAMPLES), origin == Origin.POLISH

        twins = minima.same(box, outcome.x, outcome.fun, before.level(outcome), state.minima)
        # Samples alone agree on any plateau, and give up on feasibility too easily.
        descent = is_any(origin, Origin.UNIFORM, Origin.SMALL) & descended & feasible
        population = POPULATION_VOTES * (origin == Origin.POPULATION).astype(jnp.int32)
        # Rugged: a gain over a whole population's votes of 0.007 ± 0.004.
        population += POPULATION_VOTES // 2 * (origin == Origin.NEARBY).astype(jnp.int32)
        after, record = consensus.vote(
            before, box, outcome, descent, population, twins.any(), origin != Origin.GIVEN
        )
        hit = ~polished & (origin != Origin.LOCAL)
        is_minimum = feasible & (
            descended | is_any(origin, Origin.POPULATION, Origin.NEARBY, Origin.LOCAL)
        )
        listed = minima.add(state.minima, outcome.x, outcome.fun, twins, is_minimum)
        listed = listed._replace(hits=jnp.where(twins & ~hit, state.minima.hits, listed.hits))
        after = after._replace(rivals=consensus.rivals(listed))
        searches = state.searches + ~polished

        near_agreement = _SEARCHES_PER_VOTE * after.votes >= searches
        near_agreement &= stopping.agreement_needed(problem) > 0
        idle = jnp.where(descended, 0, state.schedule.idle + 1)
        state = state._replace(
            schedule=state.schedule._replace(
                idle=jnp.where(sampled, idle, state.schedule.idle),
                improved=state.schedule.improved | record,
                descents_pay=near_agreement | consensus.few_basins(listed, after),
            ),
            searches=searches,
            origins=jnp.where(this, jnp.int32(Origin.NONE), state.origins),
            consensus=after,
            minima=listed,
        )

        if not isinstance(self.lanes.minimizer, NoMinimizer):
            surveys = is_any(origin, Origin.POPULATION, Origin.NEARBY, Origin.CENTROID)
            state = self._with_centroid(
                problem, state, outcome, surveys & is_minimum & ~twins.any()
            )

        ratio = box.size(outcome.x) / lane.scale
        off_scale = ((ratio > _OFF_SCALE) | (ratio < 1 / _OFF_SCALE)).any()
        rough = record & ((~polished & (off_scale | self.lanes.biased)) | ~converged)
        best = stats.best
        # A best point that no search accounts for was placed by the user, or is a population's.
        stray = ~polished & consensus.is_beaten(after, box, best)
        held = self.busy(state) & ~ranking.precedes(best, _bests(state))
        return state, this & (rough | stray) & ~held.any()

    def is_sure(self, problem: ProblemData, best: Ranked, state: State) -> Array:
        """Whether no descent in hand is likely to beat the leader."""
        sure = is_any(state.origins, Origin.NONE, *SAMPLES).all()
        sure &= state.waiting.origin == Origin.NONE
        if self.lanes.count == 1 and not self.lanes.eager:
            return sure & (state.origins[0] == Origin.NONE)
        # The first to finish are those with the least to do, as on a plateau.
        sure &= 4 * state.searches >= 3 * self.lanes.count
        return sure & ~consensus.is_beaten(state.consensus, LaneBox.of(self.spec, problem), best)

    def _with_centroid(
        self, problem: ProblemData, state: State, outcome: Ranked, is_new: Array
    ) -> State:
        """If a new minimum is among the best few, their centroid gets a descent.

        In a rippled funnel each of them misses the bottom in another direction. BBOB, d = 10:
        a gain of 0.011 ± 0.004 from functions 4, 15, 19, 20 and 24; the others were not run.
        """
        listed, waiting = state.minima, state.waiting
        chosen = (listed.fun[:, None] >= listed.fun[None]).sum(axis=1) <= _IN_CENTROID
        chosen &= listed.hits > 0
        count = chosen.sum().astype(self.spec.dtype)
        x = admit(
            self.spec, problem, jnp.where(chosen[None], listed.x, 0).sum(1, keepdims=True) / count
        )
        start = Waiting(
            ranking.unranked(x[:, 0], outcome.excess is not None), jnp.int32(Origin.CENTROID)
        )
        due = is_new & (chosen & (listed.fun == outcome.fun)).any() & (count > 2)
        due &= waiting.origin == Origin.NONE
        return state._replace(waiting=ranking.choose(due, start, waiting))

    def _begin(self, problem: ProblemData, point: Ranked, origin: Array) -> LaneState:
        """A lane whose steps are in proportion to the box, or else to the point's own values."""
        box, x = LaneBox.of(self.spec, problem), point.x
        local = is_any(origin, Origin.SMALL, Origin.ZOOMED, Origin.POLISH)
        local |= (origin == Origin.GIVEN) & box.is_too_wide(x)
        # Sizes that differ by chance condition so many variables too badly to learn.
        local &= len(x) <= _MOST_SCALED_LOCALLY
        scale = jnp.where(local, box.size(x), box.span(x))
        scale *= jnp.where(origin == Origin.CENTROID, _CENTROID_SCALE, 1).astype(x.dtype)
        # Careless: 836 and 941.
        balances = local & (origin != Origin.POLISH)
        return self.lanes.begin(problem, point, scale, balances, origin == Origin.POLISH)

    def _without_crawling(self, state: State, lanes: LaneState) -> State:
        """With these lanes, of which a long descent ends if its pace cannot take it to the leader.

        On a rough function one such descent could take a third of the budget. BBOB, d = 10:
        a gain of 0.011 ± 0.002.
        """
        if self.spec.n_constraints or not self.lanes.minimizer.order:
            return state._replace(lanes=lanes)
        steps, fun = lanes.minimizer.iterations, lanes.best.fun
        due = (steps // _STRETCH > state.lanes.minimizer.iterations // _STRETCH) & ~lanes.done
        prospect = (state.earlier - fun) * (self.lanes.max_iterations - steps) / _STRETCH
        crawls = due & (steps > 20 + 2 * self.spec.size)
        crawls &= fun - prospect > state.consensus.leader.fun
        lanes = lanes._replace(done=lanes.done | crawls, improved=lanes.improved & ~crawls)
        return state._replace(lanes=lanes, earlier=jnp.where(due, fun, state.earlier))

    def _arrived(self, problem: ProblemData, state: State, lanes: LaneState) -> Array:
        """Which lanes have reached the leader, and so need not go on.

        BBOB, d = 10: a gain of 0.004 ± 0.003.
        """
        leader, bests = state.consensus.leader, lanes.best._replace(x=lanes.best.x.T)
        reach = minima.resolution(LaneBox.of(self.spec, problem), leader.x)
        near = (jnp.abs(bests.x - leader.x[:, None]) <= reach[:, None]).all(axis=0)
        near &= consensus.is_feasible(bests) & (state.origins != Origin.POLISH)
        return near & ~ranking.precedes(bests, leader)


def _bests(state: State) -> Ranked:
    """Each lane's best point, with the lanes last."""
    return state.lanes.best._replace(x=state.lanes.best.x.T)
