"""The global searches. Each ends by leaving its best point for a descent."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.algorithm import random, ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.request import Request, admit
from jswarm.algorithm.sampling_box import SamplingBox
from jswarm.algorithm.steps import RunState, usual_rank
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.evaluation.record import Evaluation
from jswarm.methods.auto import consensus, epsilon_ranking, scan
from jswarm.methods.auto.cmaes import CMAES, CMAState
from jswarm.methods.auto.codes import Origin, SearchKind, Step, is_any
from jswarm.methods.auto.descents import design
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.methods.auto.draws import Stream
from jswarm.methods.auto.lshade import LSHADE, Trials
from jswarm.methods.auto.schedule import Rounds
from jswarm.methods.auto.state import Explorers, State, Waiting
from jswarm.runtime import arrays

# Adaptations start anywhere and near the best point in turn, much as in BIPOP (Hansen, 2009).
# These are their first step sizes, as shares of the box, and their multiples of the usual size.
# BBOB, d = 10, with smaller near generations: 0.833, and 0.825 if all start anywhere.
_WIDE_STEP, _WIDE_SIZE = 0.2, 4
_NEAR_STEP, _NEAR_SIZE = 0.09, 3
# A near step is smaller by up to this factor. Beside 3, it gains 0.2 on BBOB's function 23.
_NEAR_RANGE = 10
_REFINING_SIZE = 2  # BBOB, d = 5: a gain over 3 of 0.012 ± 0.008
_GROWTH = 1.25  # of the generation, with each restart. BBOB, d = 10: a gain of 0.007 ± 0.003


class Part(NamedTuple):
    """One search's share of a batch."""

    ask: Callable[[ProblemData, RunState[State]], Request]
    tell: Callable[[ProblemData, RunState[State], Request, Evaluation], State]


@dataclasses.dataclass(frozen=True)
class Exploration:
    spec: ProblemSpec
    rounds: Rounds
    evolution: LSHADE
    adaptation: CMAES
    line_size: int
    roomy: bool  # whether a batch may have room for more than the rest of a generation

    def part(self, *steps: Step) -> Part:
        """The search of one step; or whichever of several is under way, if any, in one shape."""
        searches = {
            Step.SCAN: (self._ask_line, self._tell_line),
            Step.EVOLVE: (self._ask_trials, self._tell_trials),
            Step.ADAPT: (self._ask_offspring, self._tell_offspring),
        }
        asks, tells = zip(*(searches[step] for step in steps), strict=True)

        def index(state: State) -> Array:
            return jnp.argmax(state.step == np.array(steps, np.int32))

        def ask(problem: ProblemData, run: RunState[State]) -> Request:
            def alike(ask: Callable[..., Request]) -> Request:
                request = ask(problem, run)
                blank = Trials(request.points, jnp.zeros((2, self.line_size), self.spec.dtype))
                mask = jnp.asarray(request.mask) & is_any(run.state.step, *steps)
                return request._replace(mask=mask, memo=request.memo or blank)

            if len(steps) == 1:
                return asks[0](problem, run)
            return lax.switch(index(run.state), [functools.partial(alike, ask) for ask in asks])

        def tell(
            problem: ProblemData, run: RunState[State], request: Request, values: Evaluation
        ) -> State:
            branches = [functools.partial(tell, problem, run, request, values) for tell in tells]
            if len(steps) == 1:
                explorers, ended = branches[0]()
            else:
                # A line of repeats has nothing to evaluate, and must still be passed.
                idle = ~values.mask.any() & (run.state.step != Step.SCAN)
                explorers, ended = lax.switch(
                    jnp.where(idle, len(steps), index(run.state)),
                    [*branches, lambda: (run.state.explorers, jnp.asarray(False))],
                )
            return self._noted(problem, run, request, values, ended)._replace(explorers=explorers)

        return Part(ask, tell)

    def begin(self, problem: ProblemData, best: Ranked, state: State) -> State:
        """Set every search at its start, as that is cheaper than to choose the schedule's."""
        schedule, old, box = state.schedule, state.explorers, LaneBox.of(self.spec, problem)
        # Careless, until a run stops by itself: 10,800 and 13,000.
        zoomed = state.consensus.is_too_wide(box) & ((schedule.repeats + schedule.round) % 3 != 2)
        # A constraint can hold a variable near zero, and evolution never regains a range it lacks.
        zoomed &= not self.spec.n_constraints
        lower, upper = design.region_of(box, best.x, best.x, state.searches, False, zoomed)
        state = state._replace(sampling_box=SamplingBox(lower, upper - lower))
        # The first generation overwrites the large arrays, so they need not be touched.
        population = self.evolution.begin(schedule.length)._replace(members=old.population.members)
        strategy = self._strategy(problem, best, state)._replace(
            offspring=old.strategy.offspring, places=old.strategy.places
        )
        nowhere = ranking.unranked(best.x, best.excess is not None)
        return state._replace(
            explorers=Explorers(old.scanned, population, strategy),
            found=ranking.choose(schedule.kind == SearchKind.SCAN, best, nowhere),
        )

    def _strategy(self, problem: ProblemData, best: Ranked, state: State) -> CMAState:
        """Starts avoid the walls, and near steps vary in size. BBOB, d = 5: 0.882 and 0.863."""
        dtype, schedule, key = self.spec.dtype, state.schedule, _key(problem, state)
        shares = random.uniform(key, Stream.RESTART, (self.spec.size + 1, 1), dtype)
        anywhere = state.sampling_box.at(0.1 + 0.8 * shares[1:])[:, 0]
        refines = schedule.kind == SearchKind.REFINE
        near = refines | (schedule.repeats % 2 == 1)
        growth = _GROWTH ** jnp.minimum(schedule.repeats + schedule.round, 16).astype(dtype)
        multiple = growth * jnp.where(near, _NEAR_SIZE, _WIDE_SIZE)
        multiple = jnp.where(refines, _REFINING_SIZE, multiple)
        near_step = jnp.where(refines, _NEAR_STEP, _NEAR_STEP * _NEAR_RANGE ** -shares[0, 0])
        return self.adaptation.begin(
            random.fold(key, 0),
            mean=jnp.where(near, best.x, anywhere),
            step_size=jnp.where(near, near_step, _WIDE_STEP),
            size=self.adaptation.affordable(multiple, schedule.length),
        )

    def _ask_line(self, problem: ProblemData, run: RunState[State]) -> Request:
        state, x = run.state, run.stats.best.x
        key = random.fold(problem.key, state.schedule.start.astype(jnp.int32))
        points = scan.line(key, state.sampling_box, x, state.explorers.scanned, self.line_size)
        return Request(points, scan.novel(admit(self.spec, problem, points), x))

    def _tell_line(
        self, problem: ProblemData, run: RunState[State], request: Request, values: Evaluation
    ) -> tuple[Explorers, Array]:
        # Points that were left out of a shared batch come after the last that was not.
        passed = jnp.where(values.mask, np.arange(1, self.line_size + 1, dtype=np.int32), 0).max()
        passed = jnp.where((self.rounds.shared_batch > 0) & (passed > 0), passed, scan.POINTS)
        scanned = scan.advanced(run.state.explorers.scanned, passed) % scan.cost(self.spec.size)
        return run.state.explorers._replace(scanned=scanned), scanned == 0

    def _ask_trials(self, problem: ProblemData, run: RunState[State]) -> Request:
        state = run.state
        key = _key(problem, state)
        trials = self.evolution.ask(problem, key, state.sampling_box, state.explorers.population)
        population = state.explorers.population
        wanted = self._wanted(self.evolution.batch, population.size - population.cursor)
        # The population keeps integers unrounded, or their differences would soon all be zero.
        return Request(trials.points, wanted, memo=trials)

    def _tell_trials(
        self, problem: ProblemData, run: RunState[State], request: Request, values: Evaluation
    ) -> tuple[Explorers, Array]:
        state, progress = run.state, self._progress(run, values)
        scores = epsilon_ranking.score(problem, state.typical_violations, values)
        population = self.evolution.tell(
            state.explorers.population,
            request.memo,
            scores,
            arrays.count(values.mask),
            progress,
        )
        ended = (progress >= 1) | self.evolution.collapsed(state.sampling_box, population)
        return state.explorers._replace(population=population), ended

    def _ask_offspring(self, problem: ProblemData, run: RunState[State]) -> Request:
        strategy = run.state.explorers.strategy
        points = self.adaptation.ask(problem, run.state.sampling_box, strategy)
        return Request(points, self._wanted(self.adaptation.batch, strategy.size - strategy.drawn))

    def _tell_offspring(
        self, problem: ProblemData, run: RunState[State], request: Request, values: Evaluation
    ) -> tuple[Explorers, Array]:
        state = run.state
        scores = epsilon_ranking.score(problem, state.typical_violations, values)
        count = arrays.count(values.mask)
        strategy = self.adaptation.tell(state.sampling_box, state.explorers.strategy, scores, count)
        leader = state.consensus.leader
        rival = jnp.where(consensus.is_feasible(leader), leader.fun, jnp.inf)
        ended = self.adaptation.finished(strategy, rival)
        ended |= self._progress(run, values) >= 1
        return state.explorers._replace(strategy=strategy), ended

    def _wanted(self, batch: int, rest: Array) -> Array | np.ndarray:
        return np.arange(batch) < rest if self.roomy else np.ones(batch, bool)

    def _progress(self, run: RunState[State], values: Evaluation) -> Array:
        """The share of its allowance that the search has spent, with this batch."""
        now, schedule = (
            self.rounds.clock(run.stats) + arrays.count(values.mask),
            run.state.schedule,
        )
        return (now - schedule.start) / schedule.length

    def _noted(
        self,
        problem: ProblemData,
        run: RunState[State],
        request: Request,
        values: Evaluation,
        ended: Array,
    ) -> State:
        """The state after any batch, which may have `ended` its search."""
        state, schedule = run.state, run.state.schedule
        ranked = usual_rank(problem, run, request.points, values)
        best = ranking.take(ranked, ranking.best_index(ranked))
        found = ranking.choose(ranking.precedes(state.found, best), state.found, best)
        nearby = (schedule.kind == SearchKind.RESTART) & (schedule.repeats % 2 == 1)
        origin = jnp.where(nearby, Origin.NEARBY.code, Origin.POPULATION.code)
        origin = jnp.where(
            is_any(schedule.kind, SearchKind.SCAN, SearchKind.REFINE), Origin.LOCAL.code, origin
        )
        if self.rounds.shared_batch:
            # The next search is chosen before this one's descent can tell.
            schedule = schedule._replace(
                improved=schedule.improved | ranking.precedes(best, run.stats.best)
            )
        return state._replace(
            ended=state.ended | ended,
            schedule=schedule,
            found=found,
            waiting=ranking.choose(ended, Waiting(found, origin), state.waiting),
        )


def _key(problem: ProblemData, state: State) -> Array:
    return random.fold(problem.key, state.batches)
