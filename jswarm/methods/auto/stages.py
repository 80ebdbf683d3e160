"""The default method's kinds of step.

Samples, descents and global searches are parts that ask for points. At a width of 1 each has a
stage to itself, and one transition says which comes next. At a greater width one stage packs them
into the same batch, and ends with that transition's work.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.algorithm import ranking
from jswarm.algorithm.request import Request
from jswarm.algorithm.stats import RunStats, count_in
from jswarm.algorithm.steps import Cycle, RunState, Stage, Transition, usual_rank
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.core.status import Status
from jswarm.evaluation.record import Evaluation
from jswarm.methods.auto import cmaes, lshade, scan, stopping
from jswarm.methods.auto.batching import Batching, columns_of
from jswarm.methods.auto.codes import Origin, Step, is_any
from jswarm.methods.auto.descent import LocalDescents
from jswarm.methods.auto.draws import SAMPLE_SIZE, widened
from jswarm.methods.auto.exploration import Exploration, Part
from jswarm.methods.auto.sampling import Sampling
from jswarm.methods.auto.schedule import Rounds
from jswarm.methods.auto.state import State, Waiting, either
from jswarm.methods.auto.transition import Control

Run = RunState[State]

_EXPLORING = Step.SCAN, Step.EVOLVE, Step.ADAPT
# Under constraints, so many spread points go with x0, to show how large the constraints are.
_COMPANIONS = 8
# On the host a step is dear and a masked point free, so a batch holds most generations whole.
_ROOM_ON_HOST = 4


@dataclasses.dataclass(frozen=True)
class Stages:
    spec: ProblemSpec
    batching: Batching
    descends: bool
    hosted: bool = False

    @functools.cached_property
    def rounds(self) -> Rounds:
        lanes, shared = self.batching.lanes, self.batching.shared
        # Descents with exact derivatives need few points, and settle most problems by themselves.
        # Others need the populations beside them. Rounds: a gain of 0.04 to 0.09.
        alone = not shared or (
            self.descends and lanes.minimizer.order > 0 and not lanes.needs.differences
        )
        return Rounds(self.spec, shared * self.batching.batch, alone)

    @functools.cached_property
    def sampling(self) -> Sampling:
        return Sampling(self.spec, self.batching, self.rounds)

    @functools.cached_property
    def descents(self) -> LocalDescents:
        return LocalDescents(self.spec, self.batching.lanes)

    @functools.cached_property
    def exploration(self) -> Exploration:
        spec, shared = self.spec, self.batching.shared
        usual = lshade.usual_size(spec.size), cmaes.usual_size(spec.size), scan.POINTS
        trials, offspring, line = [self.batching.offered] * 3 if shared else usual
        room = _ROOM_ON_HOST if self.hosted and not shared else 1
        evolution = lshade.LSHADE(spec, room * trials, trials)
        adaptation = cmaes.CMAES(spec, room * offspring, shared)
        return Exploration(spec, self.rounds, evolution, adaptation, line, room > 1)

    @functools.cached_property
    def control(self) -> Control:
        return Control(self.sampling, self.descents, self.exploration)

    def phases(self) -> tuple[Cycle, ...]:
        samples = Stage(
            self._due(Step.SAMPLE), self._ask_samples, self._tell_samples, iterates=True
        )
        if not self.batching.shared:
            return (samples,), self._descending(), *((self._alone(step),) for step in _EXPLORING)
        parts = [Part(self.descents.ask, self.descents.tell)] * self.descends
        parts.append(Part(self.sampling.ask, self.sampling.tell))
        everything = [*parts, self.exploration.part(*_EXPLORING)]
        if not self.rounds.samples_alone:
            return (samples,), (self._shared(everything, Step.DESCEND, *_EXPLORING),)
        descending = self._shared(parts, Step.DESCEND)
        return (samples,), (descending,), (self._shared(everything, *_EXPLORING),)

    def stop(self, problem: ProblemData, run: Run) -> Array:
        cap, batch = self.rounds.cap, max(self.batching.batch, self.batching.lanes.points)
        return stopping.reason(self.spec, cap, batch, problem, run.stats, run.state.support)

    @property
    def n_particles(self) -> int:
        return max(SAMPLE_SIZE, self.spec.n_starts)

    def _due(self, *steps: Step) -> Callable[[ProblemData, Run], Array]:
        def due(problem: ProblemData, run: Run) -> Array:
            # Particles that the user has placed go before all else.
            step = jnp.where(run.state.any_placed, Step.SAMPLE.code, run.state.step)
            return is_any(step, *steps) & (self.stop(problem, run) == Status.RUNNING)

        return due

    def _ask_samples(self, problem: ProblemData, run: Run) -> Request:
        """A sample, or else the points that the user has placed, x0 first of all."""
        state, sample = run.state, self.sampling.ask(problem, run)
        size = max(self.sampling.size, self.n_particles)
        column, points = np.arange(size), widened(sample.points, size)
        wanted = jnp.pad(sample.mask, (0, size - self.sampling.size))
        wanted &= column < (self.batching.batch if self.batching.shared else size)
        placed = jnp.pad(state.placed, (0, size - self.n_particles))
        points = jnp.where(placed[None], widened(state.particles, size), points)
        company = (column < self.spec.n_starts + _COMPANIONS) & (self.spec.n_constraints > 0)
        company &= self.rounds.clock(run.stats) == 0
        return Request(points, jnp.where(state.any_placed, placed | company, wanted))

    def _tell_samples(
        self, problem: ProblemData, run: Run, request: Request, values: Evaluation
    ) -> Run:
        state, size = run.state, self.sampling.size
        own = columns_of(values, slice(size))
        sampled = self.sampling.tell(problem, run, Request(request.points[:, :size], own.mask), own)
        sampled = self._after_batch(sampled, request)

        # Placed particles leave the searches alone, but the best of x0 gets the first descent.
        given = state._replace(placed=jnp.zeros_like(state.placed), any_placed=jnp.asarray(False))
        if self.spec.n_starts:
            ranked = usual_rank(problem, run, request.points, values)
            starts = jax.tree.map(lambda leaf: leaf[..., : self.spec.n_starts], ranked)
            start = Waiting(
                ranking.take(starts, ranking.best_index(starts)), jnp.int32(Origin.GIVEN)
            )
            first = self.rounds.clock(run.stats) == 0
            given = given._replace(waiting=ranking.choose(first, start, state.waiting))
        state = either(state.any_placed, given, sampled)._replace(step=jnp.int32(Step.ADVANCE))
        if self.batching.shared:
            stats = _with_batch(problem, run, request, values)
            state = self.control.advance(problem, stats, state, concludes=False)
        return run._replace(state=state)

    def _after_batch(self, state: State, request: Request) -> State:
        return state._replace(
            batches=state.batches + 1,
            iterations=state.iterations + 1,
            particles=widened(request.points, self.n_particles),
        )

    def _alone(self, step: Step) -> Stage:
        part = self.exploration.part(step)

        def tell(problem: ProblemData, run: Run, request: Request, values: Evaluation) -> Run:
            state = self._after_batch(part.tell(problem, run, request, values), request)
            following = jnp.where(state.ended, Step.ADVANCE.code, step.code)
            return run._replace(state=state._replace(step=following))

        return Stage(self._due(step), part.ask, tell, iterates=True)

    def _descending(self) -> Cycle:
        descents, lanes = self.descents, self.batching.lanes

        def advance(problem: ProblemData, run: Run) -> Run:
            return run._replace(state=self.control.advance(problem, run.stats, run.state))

        def stage(step: Step, order: int, objective: bool) -> Stage:
            def tell(problem: ProblemData, run: Run, request: Request, values: Evaluation) -> Run:
                if not objective:
                    values = values.replace(fun=values.fun + jnp.inf, failed=values.mask)
                state = descents.tell(problem, run, request, values)
                steps = state.lanes.minimizer.iterations - run.state.lanes.minimizer.iterations
                state = state._replace(iterations=state.iterations + steps[0])
                return run._replace(state=state._replace(step=descents.next_step(state)))

            due, residuals = self._due(step), lanes.needs.residuals
            return Stage(due, descents.ask, tell, order, objective=objective, residuals=residuals)

        stages = [stage(Step.DESCEND, lanes.minimizer.order, True)] * self.descends
        if lanes.apart:
            stages.append(stage(Step.DIFFERENCE, 0, lanes.needs.objective_differences))
        return Transition(self._due(Step.ADVANCE), advance), *stages

    def _shared(self, parts: list[Part], *steps: Step) -> Stage:
        lanes = self.batching.lanes

        def ask(problem: ProblemData, run: Run) -> Request:
            return self.batching.pack([part.ask(problem, run) for part in parts])

        def tell(problem: ProblemData, run: Run, request: Request, values: Evaluation) -> Run:
            for part, own in zip(parts, self.batching.unpack(request, values), strict=True):
                run = run._replace(state=part.tell(problem, run, *own))
            stats = _with_batch(problem, run, request, values)
            state = self.control.advance(problem, stats, self._after_batch(run.state, request))
            return run._replace(state=state)

        order = lanes.minimizer.order
        return Stage(
            self._due(*steps), ask, tell, order, iterates=True, residuals=lanes.needs.residuals
        )


def _with_batch(problem: ProblemData, run: Run, request: Request, values: Evaluation) -> RunStats:
    """The run's counts and best point as they will be once the driver has added a batch."""
    ranked = usual_rank(problem, run, request.points, values)
    best = ranking.take(ranked, ranking.best_index(ranked))
    best = ranking.choose(ranking.precedes(run.stats.best, best), run.stats.best, best)
    return count_in(run.stats, values)._replace(best=best)
