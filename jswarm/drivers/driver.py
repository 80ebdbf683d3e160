"""A whole run as pure functions: the method's steps, with the budget and the best point.

The compiled loop, the host loop and sweeps all call these, and differ only in how they have the
points measured.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.algorithm import noise, ranking, tolerance
from jswarm.algorithm.coroutine import CoroutineAlgorithm
from jswarm.algorithm.history import Recorder
from jswarm.algorithm.request import Request, admit
from jswarm.algorithm.stats import count_in, empty_stats, keep_best
from jswarm.algorithm.steps import (
    Algorithm,
    Cycle,
    Fingerprint,
    Resume,
    RunState,
    Stage,
    Transition,
    as_seen,
    on_target,
)
from jswarm.algorithm.verification import Verifier
from jswarm.core import units
from jswarm.core.box import is_interval
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.core.result import Result
from jswarm.core.status import Status
from jswarm.drivers import outcome, steering
from jswarm.evaluation.record import Evaluation, chained, clean
from jswarm.runtime import arrays

Step = Stage | Transition | Resume

_FINGERPRINTS = 3


class Earlier(NamedTuple):
    """What a run goes on from: its record with no state and in the user's units, and its result."""

    run: RunState
    result: Result


class LoopStatus(NamedTuple):
    """What a driver needs to know between steps."""

    next_step: int  # an index into `Driver.steps`; their number once the run is over
    iterations: int
    at_limit: int  # whether a stop or the budget has touched the run
    nfev: int


def flatten(cycle: Cycle | Step) -> list[Step]:
    if isinstance(cycle, tuple):
        return [step for member in cycle for step in flatten(member)]
    return [cycle]


@dataclasses.dataclass(frozen=True)
class Driver:
    algorithm: Algorithm
    verifier: Verifier | None = None
    recorder: Recorder | None = None
    hook_key: Hashable = None  # what the algorithm's hook traces to, as that is compiled in

    @property
    def spec(self) -> ProblemSpec:
        return self.algorithm.spec

    @property
    def coroutine_algorithm(self) -> CoroutineAlgorithm | None:
        """The algorithm, if it has a coroutine."""
        return self.algorithm if isinstance(self.algorithm, CoroutineAlgorithm) else None

    @functools.cached_property
    def phases(self) -> tuple[Cycle, ...]:
        first, *rest = self.algorithm.phases()
        verify = [(self.verifier.stage(),)] if self.verifier else []
        confirm = [(noise.confirming(self.spec, self._rank),)] if self.spec.noisy else []
        return (first, *verify, *rest, *confirm)

    @functools.cached_property
    def steps(self) -> list[Step]:
        return flatten(self.phases)

    @functools.cached_property
    def phase_of_step(self) -> list[int]:
        return [index for index, phase in enumerate(self.phases) for _ in flatten(phase)]

    @property
    def usual_phases(self) -> int:
        """How many of the first phases nearly every run needs."""
        return min(self.algorithm.usual_phases + (self.verifier is not None), len(self.phases))

    @property
    def is_uneven(self) -> bool:
        """Whether those hold local searches, whose lengths differ: in step, most would wait."""
        return len(flatten(self.phases[: self.usual_phases])) > self.usual_phases

    def prepare(self, problem: ProblemData) -> tuple[ProblemData, Array]:
        """The problem as steps see it, and whether it is valid. Only traced input can fail here."""
        valid = is_interval(problem.lower, problem.upper)
        if self.algorithm.needs_finite_bounds:
            valid &= jnp.isfinite(problem.upper - problem.lower)
        valid = valid.all() & jnp.isfinite(problem.starts).all() & (problem.max_evals > 0)
        lower, upper = jnp.where(valid, problem.lower, 0), jnp.where(valid, problem.upper, 0)
        return problem._replace(
            lower=lower,
            upper=upper,
            target=self.algorithm.target(problem),
            max_evals=jnp.where((lower == upper).all(), 1, problem.max_evals),
        ), valid

    def begin(self, problem: ProblemData, valid: Array) -> RunState:
        spec = self.spec
        halt = jnp.where(valid, jnp.int32(Status.RUNNING), jnp.int32(Status.INVALID_INPUT))
        x = jnp.full(spec.size, jnp.nan, spec.dtype)
        stats = empty_stats(spec, x, halt)
        state = self.algorithm.init(problem)
        run = RunState(
            state=state,
            stats=stats,
            fingerprint=Fingerprint(x, stats.reported_fun, stats.violations),
            verification=self.verifier.init() if self.verifier else None,
            shortlist=noise.init(spec) if spec.noisy else None,
            history=self.recorder.init(spec, self.algorithm.particles(state))
            if self.recorder
            else None,
            tolerance=problem.limits.tol if spec.n_constraints else None,
        )
        # A weakly typed leaf would change its type in the first step, and compile everything twice.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), run)

    def resume(self, problem: ProblemData, earlier: Earlier) -> RunState:
        """The run that goes on from what the descents have found."""
        fresh = self.begin(problem, jnp.asarray(True))
        run = self.in_search_units(problem, earlier.run)._replace(state=fresh.state)
        run = run._replace(state=self.algorithm.inherit(as_seen(problem, run), run, earlier.result))
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), run, fresh)

    def in_search_units(self, problem: ProblemData, run: RunState) -> RunState:
        best, early = (
            point._replace(x=units.inward(self.spec, problem, point.x))
            for point in (run.stats.best, run.fingerprint)
        )
        return run._replace(stats=run.stats._replace(best=best), fingerprint=early)

    def due(self, member: Cycle | Step, problem: ProblemData, run: RunState) -> Array:
        """Whether a step, or any step of a cycle, is to run next."""
        problem, stats = as_seen(problem, run), run.stats
        alive = (stats.halt == Status.RUNNING) & ~outcome.is_unbounded(run)
        searching = alive & (stats.nfev < problem.max_evals)
        if not self.algorithm.outlasts_target:
            searching &= ~on_target(self.spec, problem, stats)
        due = jnp.asarray(False)
        for step in flatten(member):
            reserved = isinstance(step, Stage) and step.uses_reserve
            due |= (alive if reserved else searching) & step.due(problem, run)
        return due

    @functools.cached_property
    def loop_status(self) -> Callable[[ProblemData, RunState], Array]:
        """Gives a `LoopStatus` as one array, which is cheaper to fetch than four.

        Every program of a run ends with it, so it is jitted, to be traced only once.
        """
        return jax.jit(self._loop_status, inline=True)

    def _loop_status(self, problem: ProblemData, run: RunState) -> Array:
        due = [self.due(step, problem, run) for step in self.steps]
        at_limit = outcome.stop_reason(self.algorithm, problem, run) != Status.RUNNING
        parts = (
            jnp.argmax(jnp.array([*due, True])),
            self.algorithm.iterations(run.state),
            at_limit,
            run.stats.nfev,
        )
        return jnp.stack([part.astype(jnp.int32) for part in parts])

    def propose(self, stage: Stage, problem: ProblemData, run: RunState) -> Request:
        """The stage's request, in the box and within the budget."""
        request = stage.ask(as_seen(problem, run), run)
        points = admit(self.spec, problem, request.points, stage.confined)
        mask = jnp.asarray(request.mask)
        # A stage is due only while the budget has room for one point.
        if stage.objective and not stage.uses_reserve and len(mask) > 1:
            mask = arrays.first(request.mask, problem.max_evals - run.stats.nfev)
        return request._replace(points=points, mask=mask)

    def query(self, problem: ProblemData, request: Request) -> tuple[Array, Array | None]:
        """The request's (d, n) points and directions, in the user's units."""
        if not self.spec.layout.logarithms:
            return request.points, request.directions
        x = units.outward(self.spec, problem, request.points.T)
        if request.directions is None:
            return x.T, None
        return x.T, request.directions * units.stretch(self.spec, x).T

    def absorb(
        self,
        stage: Stage,
        problem: ProblemData,
        before: RunState,
        request: Request,
        measured: Evaluation,
    ) -> RunState:
        if self.spec.layout.logarithms:
            directions = None if request.directions is None else request.directions.T
            measured = chained(self.spec, self.query(problem, request)[0].T, directions, measured)
        values = clean(problem, measured, jnp.asarray(request.mask))
        if stage is self.steps[0] and self.spec.n_constraints:
            first = before.stats.nfev + before.stats.n_skipped == 0
            scaled = tolerance.scaled(problem.limits, values.constraints, values.mask)
            before = before._replace(tolerance=ranking.choose(first, scaled, before.tolerance))
        problem = as_seen(problem, before)
        run = stage.tell(problem, before, request, values)
        if not stage.objective:
            return run
        ranked = self._rank(problem, run, request.points, values)
        stats = run.stats
        if not stage.uses_reserve:
            stats = keep_best(stats, ranked, measured, values)
            if self.spec.noisy:
                run = run._replace(shortlist=noise.nominate(run.shortlist, ranked))
        stats = count_in(stats, values)
        run = run._replace(stats=stats)
        if stage is self.steps[0]:
            last = jnp.where(request.mask, jnp.arange(len(request.mask)), 0).max()
            fingerprint = Fingerprint(request.points, measured.fun, measured.constraints.T)
            # Later points near a minimum, where rounding may be all there is to compare.
            early = before.stats.nfev < _FINGERPRINTS
            run = run._replace(
                fingerprint=ranking.choose(early, ranking.take(fingerprint, last), run.fingerprint)
            )
        if self.recorder:
            particles = self.algorithm.particles(run.state)
            run = run._replace(history=self.recorder.record(run.history, stats, particles))
        return self._hooked(stage, problem, before, run)

    def transit(self, transition: Transition, problem: ProblemData, before: RunState) -> RunState:
        problem = as_seen(problem, before)
        return self._hooked(transition, problem, before, transition.apply(problem, before))

    def place(self, problem: ProblemData, run: RunState, particles: Array) -> RunState:
        """Move the particles to the user's (n, d) positions."""
        positions = units.inward(self.spec, problem, particles.astype(self.spec.dtype)).T
        return run._replace(state=self.algorithm.place(as_seen(problem, run), run.state, positions))

    def report(self, problem: ProblemData, run: RunState, brief: bool = False) -> Result:
        """The result so far. A `brief` one leaves out what grows with the population."""
        return outcome.report(self.algorithm, self.recorder, problem, run, brief)

    def blank(self, problem: ProblemData, brief: bool = False) -> tuple[RunState, Result]:
        """A run that has yet to take a step, and its report, for the sake of their types."""
        problem, valid = self.prepare(problem)
        run = self.begin(problem, valid)
        return run, self.report(problem, run, brief)

    def _rank(
        self, problem: ProblemData, run: RunState, points: Array, values: Evaluation
    ) -> ranking.Ranked:
        """The order of results: the method says what is feasible, and the user's units the rest."""
        if not self.spec.n_constraints:
            return ranking.Ranked(points, values.fun, None)
        feasible = self.algorithm.feasible(problem, run.state, values.violations)
        return ranking.ranked(values, points, feasible)

    def _hooked(
        self, step: Stage | Transition, problem: ProblemData, before: RunState, run: RunState
    ) -> RunState:
        hook = self.algorithm.jax_hook
        if hook is None or not step.iterates:
            return run

        def steer() -> RunState:
            seen = self.report(problem, run)
            particles, stop = steering.interpret("hook", hook(seen), seen)
            moved = run if particles is None else self.place(problem, run, particles)
            halt = jnp.where(stop, jnp.int32(Status.STOPPED), run.stats.halt)
            return moved._replace(stats=run.stats._replace(halt=halt))

        completed = self.algorithm.iterations(run.state) > self.algorithm.iterations(before.state)
        return jax.lax.cond(completed, steer, lambda: run)
