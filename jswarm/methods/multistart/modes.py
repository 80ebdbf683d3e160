"""The three ways to look for a better minimum: probes, restarts, and a search of one interval."""

import abc
import dataclasses

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm.steps import Cycle, RunState, Transition
from jswarm.core.problem import ProblemData
from jswarm.core.status import Status, first_of
from jswarm.methods.multistart.descents import LocalSearches
from jswarm.methods.multistart.lines import LineSearches
from jswarm.methods.multistart.sampling import Sampler, region
from jswarm.methods.multistart.state import Settings, State, below, changed, may_go_on
from jswarm.runtime import arrays

# The sampling boxes that stand in for infinite bounds come in this many sizes.
_WINDOWS = 3


@dataclasses.dataclass(frozen=True)
class Mode(abc.ABC):
    sampler: Sampler
    descents: LocalSearches | None
    lines: LineSearches | None

    @abc.abstractmethod
    def phases(self) -> tuple[Cycle, ...]:
        """The descents and then the lines, which follow the evaluation of the starts."""

    @abc.abstractmethod
    def stop(self, problem: ProblemData[Settings], run: RunState[State]) -> Array:
        """Why there is nothing left to do, or RUNNING."""


@dataclasses.dataclass(frozen=True)
class Probing(Mode):
    """Descend from the best point, and search lines through the minimum until one is lower.

    A lane gets a new line as soon as it is idle, whatever `max_attempts` is, so that batches stay
    full and a higher limit leads through the same points.
    """

    descents: LocalSearches
    lines: LineSearches

    def phases(self) -> tuple[Cycle, ...]:
        aim = Transition(
            lambda problem, run: self._probing(problem, run) & ~run.state.probing.busy.all(),
            self._aim,
        )
        return (
            self.descents.cycle(_improved, self._descend, self._conclude),
            (aim, self.lines.stage(self._probing, lambda state: state.goal, self._count)),
        )

    def stop(self, problem: ProblemData[Settings], run: RunState[State]) -> Array:
        busy = run.state.descending | _improved(problem, run)
        return first_of((~busy & _out_of_attempts(problem, run), Status.MAX_ATTEMPTS))

    def _probing(self, problem: ProblemData[Settings], run: RunState[State]) -> Array:
        busy = run.state.descending | _improved(problem, run)
        return may_go_on(problem, run) & ~busy & ~_out_of_attempts(problem, run)

    def _descend(self, problem: ProblemData[Settings], run: RunState[State]) -> RunState[State]:
        run = changed(run, local_status=jnp.int32(Status.RUNNING))
        return self.descents.begin(problem, run, run.stats.best.x[:, None])

    def _conclude(
        self, problem: ProblemData[Settings], run: RunState[State], gained: Array
    ) -> RunState[State]:
        probes = run.state.probing
        issued = jnp.where(gained, 0, probes.issued)
        return changed(run, probes=probes._replace(busy=probes.busy & ~gained, issued=issued))

    def _aim(self, problem: ProblemData[Settings], run: RunState[State]) -> RunState[State]:
        state, origin = run.state, run.stats.best.x
        lower, upper = region(problem, origin, state.stock.draws)
        stock, directions = self.sampler.directions(
            problem, state.stock, origin, ~state.probing.busy
        )
        steps = (jnp.stack([lower, upper]) - origin[None])[:, :, None] / directions[None]
        moves = directions != 0
        ends = (
            jnp.where(moves, steps.min(axis=0), -jnp.inf).max(axis=0),
            jnp.where(moves, steps.max(axis=0), jnp.inf).min(axis=0),
        )
        run = changed(run, stock=stock)
        return self.lines.launch(problem, run, origin, directions, ends, jnp.zeros_like(ends[0]))

    def _count(self, problem: ProblemData[Settings], run: RunState[State]) -> RunState[State]:
        """Failures count in the order of their launch, or short lines would stand for all."""
        probes = run.state.probing
        return changed(run, attempts=jnp.where(probes.busy, probes.tickets, probes.issued).min())


@dataclasses.dataclass(frozen=True)
class Restarting(Mode):
    """Descend from batches of samples. A gain is descended from once more, in the next batch."""

    descents: LocalSearches
    lines: None

    def phases(self) -> tuple[Cycle, ...]:
        def due(problem: ProblemData[Settings], run: RunState[State]) -> Array:
            return self.stop(problem, run) == Status.RUNNING

        return (self.descents.cycle(due, self._descend, self._conclude),)

    def stop(self, problem: ProblemData[Settings], run: RunState[State]) -> Array:
        busy = run.state.descending | run.state.waiting.any()
        return first_of((~busy & _out_of_attempts(problem, run), Status.MAX_ATTEMPTS))

    def _descend(self, problem: ProblemData[Settings], run: RunState[State]) -> RunState[State]:
        state = run.state
        stock, samples = self.sampler.points(problem, state.stock, run.stats.best.x, ~state.waiting)
        run = changed(
            run,
            stock=stock,
            waiting=jnp.zeros_like(state.waiting),
            fresh=arrays.count(~state.waiting),
        )
        return self.descents.begin(
            problem, run, jnp.where(state.waiting[None], state.starts, samples)
        )

    def _conclude(
        self, problem: ProblemData[Settings], run: RunState[State], gained: Array
    ) -> RunState[State]:
        state = run.state
        # The first lane that the user has not claimed meanwhile.
        again = gained & (jnp.arange(len(state.waiting)) == jnp.argmin(state.waiting))
        again &= ~state.waiting
        return changed(
            run,
            starts=jnp.where(again[None], run.stats.best.x[:, None], state.starts),
            waiting=state.waiting | again,
            attempts=state.attempts + jnp.where(gained, 0, state.fresh),
        )


@dataclasses.dataclass(frozen=True)
class Interval(Mode):
    """With one variable the line is the whole box. Without bounds, it is finite parts in turn."""

    descents: None
    lines: LineSearches

    def phases(self) -> tuple[Cycle, ...]:
        def going(problem: ProblemData[Settings], run: RunState[State]) -> Array:
            return may_go_on(problem, run) & (self.stop(problem, run) == Status.RUNNING)

        aim = Transition(
            lambda problem, run: going(problem, run) & ~run.state.probing.busy[0], self._aim
        )
        return (), (aim, self.lines.stage(going, lambda state: jnp.inf, self._count))

    def stop(self, problem: ProblemData[Settings], run: RunState[State]) -> Array:
        state = run.state
        bounded = jnp.isfinite(problem.upper - problem.lower)[0]
        # A lane that has never run counts as RUNNING too.
        ending = state.probing.lines.course.ending[0]
        return first_of(
            (bounded | (state.attempts >= _WINDOWS), ending),
            ((ending != Status.RUNNING) & _out_of_attempts(problem, run), Status.MAX_ATTEMPTS),
        )

    def _aim(self, problem: ProblemData[Settings], run: RunState[State]) -> RunState[State]:
        best = run.stats.best.x
        ends = region(problem, best, run.state.totals.lines)
        return self.lines.launch(problem, run, 0 * best, jnp.ones((1, 1), best.dtype), ends, best)

    def _count(self, problem: ProblemData[Settings], run: RunState[State]) -> RunState[State]:
        state = run.state
        outcome = state.probing.lines.outcome
        assert outcome is not None
        ended, found = ~state.probing.busy[0], outcome.best.fun[0]
        gained = ended & (found < state.goal)
        return changed(
            run,
            goal=jnp.where(gained, below(found, problem.options.min_gain), state.goal),
            attempts=jnp.where(gained, 0, state.attempts + ended),
        )


def _improved(problem: ProblemData[Settings], run: RunState[State]) -> Array:
    return run.stats.best.fun < run.state.settled


def _out_of_attempts(problem: ProblemData[Settings], run: RunState[State]) -> Array:
    return run.state.attempts >= problem.options.max_attempts
