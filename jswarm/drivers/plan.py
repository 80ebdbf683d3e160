"""A whole run as pure functions: the method's steps, with the budget, best point and report.

The compiled loop, the host loop and sweeps all call these, and differ only in how they have the
points measured.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.core import evaluation, ranking
from jswarm.core.algorithm import (
    Algorithm,
    Consultation,
    Cycle,
    GuidedAlgorithm,
    Run,
    Stage,
    Transition,
    on_target,
)
from jswarm.core.evaluation import Measured, Request, Values
from jswarm.core.problem import Shape, Task
from jswarm.core.result import Result
from jswarm.core.status import Status, first_of, ran_its_course
from jswarm.drivers import noise, steering
from jswarm.drivers.history import Recorder
from jswarm.drivers.verification import Verifier

Step = Stage | Transition | Consultation

_WITNESSES = 3


class Witness(NamedTuple):
    """An early point and its values, by which a checkpoint recognises the user's functions."""

    x: Array
    fun: Array
    constraints: Array


class Outlook(NamedTuple):
    """What a driver needs to know between steps."""

    next_step: Array  # an index into `Plan.steps`; their number once the run is over
    iterations: Array
    at_limit: Array  # whether a stop or the budget has touched the run


def flatten(cycle: Cycle | Step) -> list[Step]:
    if isinstance(cycle, tuple):
        return [step for member in cycle for step in flatten(member)]
    return [cycle]


@dataclasses.dataclass(frozen=True)
class Plan:
    algorithm: Algorithm
    verifier: Verifier | None = None
    recorder: Recorder | None = None

    @property
    def shape(self) -> Shape:
        return self.algorithm.shape

    @property
    def guided(self) -> GuidedAlgorithm | None:
        """The algorithm, if it has a guide."""
        return self.algorithm if isinstance(self.algorithm, GuidedAlgorithm) else None

    @functools.cached_property
    def phases(self) -> tuple[Cycle, ...]:
        opening, *rest = self.algorithm.phases()
        verify = [(self.verifier.stage(),)] if self.verifier else []
        confirm = [(noise.confirming(self.shape, self._rank),)] if self.shape.noisy else []
        return (opening, *verify, *rest, *confirm)

    @functools.cached_property
    def steps(self) -> list[Step]:
        return flatten(self.phases)

    @functools.cached_property
    def phase_of_step(self) -> list[int]:
        return [index for index, phase in enumerate(self.phases) for _ in flatten(phase)]

    def own_phase(self, step: int) -> int:
        """A step's place among the algorithm's phases. Those added here count as the first."""
        phase = max(self.phase_of_step[step] - (self.verifier is not None), 0)
        is_confirmation = self.shape.noisy and step == len(self.steps) - 1
        return 0 if is_confirmation else phase

    def prepare(self, task: Task) -> tuple[Task, Array]:
        """The task as steps see it, and whether it is valid. Only traced input can fail here."""
        valid = (task.lower <= task.upper) & (task.lower < jnp.inf) & (task.upper > -jnp.inf)
        if self.algorithm.needs_finite_bounds:
            valid &= jnp.isfinite(task.upper - task.lower)
        valid = valid.all() & jnp.isfinite(task.starts).all() & (task.max_evals > 0)
        lower, upper = jnp.where(valid, task.lower, 0), jnp.where(valid, task.upper, 0)
        return task._replace(
            lower=lower,
            upper=upper,
            target=self.algorithm.target(task),
            max_evals=jnp.where((lower == upper).all(), 1, task.max_evals),
        ), valid

    def begin(self, task: Task, valid: Array) -> Run:
        shape = self.shape
        halt = jnp.where(valid, jnp.int32(Status.RUNNING), jnp.int32(Status.INVALID_INPUT))
        x = jnp.full(shape.size, jnp.nan, shape.dtype)
        tally = evaluation.empty_tally(shape, x, halt)
        state = self.algorithm.init(task)
        run = Run(
            state=state,
            tally=tally,
            witness=Witness(x, tally.reported_fun, tally.violations),
            verification=self.verifier.init() if self.verifier else None,
            shortlist=noise.init(shape) if shape.noisy else None,
            history=self.recorder.init(shape, self.algorithm.particles(state))
            if self.recorder
            else None,
        )
        # A weakly typed leaf would change its type in the first step, and compile everything twice.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), run)

    def due(self, member: Cycle | Step, task: Task, run: Run) -> Array:
        """Whether a step, or any step of a cycle, is to run next."""
        tally = run.tally
        alive = (tally.halt == Status.RUNNING) & ~self._unbounded(run)
        searching = alive & (tally.nfev < task.max_evals)
        if not self.algorithm.outlasts_target:
            searching &= ~on_target(self.shape, task, tally)
        due = jnp.asarray(False)
        for step in flatten(member):
            reserved = isinstance(step, Stage) and step.uses_reserve
            due |= (alive if reserved else searching) & step.due(task, run)
        return due

    @functools.cached_property
    def outlook(self) -> Callable[[Task, Run], Array]:
        """Gives an `Outlook` as one array, which is cheaper to fetch than three.

        Every program of a run ends with it, so it is jitted, to be traced only once.
        """
        return jax.jit(self._outlook, inline=True)

    def _outlook(self, task: Task, run: Run) -> Array:
        due = [self.due(step, task, run) for step in self.steps]
        at_limit = self._stop(task, run) != Status.RUNNING
        parts = (
            jnp.argmax(jnp.array([*due, True])),
            self.algorithm.iterations(run.state),
            at_limit,
        )
        return jnp.stack([part.astype(jnp.int32) for part in parts])

    def propose(self, stage: Stage, task: Task, run: Run) -> Request:
        """The stage's request, in the box and within the budget."""
        request = stage.ask(task, run)
        points = evaluation.admit(self.shape, task, request.points, stage.confined)
        mask = jnp.asarray(request.mask)
        # A stage is due only while the budget has room for one point.
        if stage.objective and not stage.uses_reserve and len(mask) > 1:
            mask = evaluation.first(request.mask, task.max_evals - run.tally.nfev)
        return request._replace(points=points, mask=mask)

    def absorb(
        self, stage: Stage, task: Task, before: Run, request: Request, measured: Measured
    ) -> Run:
        values = evaluation.clean(task, measured, request.mask)
        run = stage.tell(task, before, request, values)
        if not stage.objective:
            return run
        ranked = self._rank(task, run, request.points, values)
        tally = run.tally
        if not stage.uses_reserve:
            tally = evaluation.keep_best(tally, ranked, measured, values)
            if self.shape.noisy:
                run = run._replace(shortlist=noise.nominate(run.shortlist, ranked))
        tally = evaluation.count_in(tally, values)
        run = run._replace(tally=tally)
        if stage is self.steps[0]:
            last = jnp.where(request.mask, jnp.arange(len(request.mask)), 0).max()
            witness = Witness(request.points, measured.fun, measured.constraints)
            # Later points near a minimum, where rounding may be all there is to compare.
            early = before.tally.nfev < _WITNESSES
            run = run._replace(
                witness=ranking.choose(early, ranking.take(witness, last), run.witness)
            )
        if self.recorder:
            particles = self.algorithm.particles(run.state)
            run = run._replace(history=self.recorder.record(run.history, tally, particles))
        return self._hooked(stage, task, before, run)

    def transit(self, transition: Transition, task: Task, before: Run) -> Run:
        return self._hooked(transition, task, before, transition.apply(task, before))

    def place(self, task: Task, run: Run, particles: Array) -> Run:
        """Move the particles to the user's (n, d) positions."""
        positions = particles.T.astype(self.shape.dtype)
        return run._replace(state=self.algorithm.place(task, run.state, positions))

    def report(self, task: Task, run: Run, brief: bool = False) -> Result:
        """The result so far. A `brief` one leaves out what grows with the population."""
        tally = run.tally
        found = tally.feasible & jnp.isfinite(tally.best.fun)
        reached = (task.target == -jnp.inf) | on_target(self.shape, task, tally)
        status = self._status(task, run)
        info = self.algorithm.counters(task, run)
        history = None
        if self.recorder:
            history = self.recorder.report(run.history, tally, self.algorithm.particles(run.state))
        return Result(
            x=self.shape.layout.unflatten(tally.best.x),
            fun=tally.reported_fun,
            success=found
            & reached
            & (status != Status.WRONG_DERIVATIVE)
            & (status != Status.UNBOUNDED),
            status=status,
            violation=tally.violation,
            feasible=tally.feasible,
            nfev=tally.nfev,
            njev=tally.njev,
            nit=self.algorithm.iterations(run.state),
            n_failed=tally.n_failed,
            seed=task.key,
            history=history,
            info=info if brief else info | self.algorithm.memories(task, run),
        )

    def _rank(self, task: Task, run: Run, points: Array, values: Values) -> ranking.Ranked:
        """The order of results: the method says what is feasible, and the user's units the rest."""
        if not self.shape.n_constraints:
            return ranking.Ranked(points, values.fun, None)
        feasible = self.algorithm.feasible(task, run.state, values.violations)
        return values.ranked(points, feasible)

    def _hooked(self, step: Stage | Transition, task: Task, before: Run, run: Run) -> Run:
        hook = self.algorithm.jax_hook
        if hook is None or not step.iterates:
            return run

        def steer() -> Run:
            seen = self.report(task, run)
            particles, stop = steering.interpret("hook", hook.value(seen), seen)
            moved = run if particles is None else self.place(task, run, particles)
            halt = jnp.where(stop, jnp.int32(Status.STOPPED), run.tally.halt)
            return moved._replace(tally=run.tally._replace(halt=halt))

        completed = self.algorithm.iterations(run.state) > self.algorithm.iterations(before.state)
        return jax.lax.cond(completed, steer, lambda: run)

    def _unbounded(self, run: Run) -> Array:
        return run.tally.feasible & (run.tally.best.fun == -jnp.inf)

    def _stop(self, task: Task, run: Run) -> Array:
        """What ended the search, if anything has."""
        tally = run.tally
        goal = Status.TARGET_REACHED if self.shape.has_objective else Status.FEASIBLE_FOUND
        own = self.algorithm.stop(task, run)
        return first_of(
            (tally.halt > Status.STOPPED, tally.halt),
            (self._unbounded(run), Status.UNBOUNDED),
            (on_target(self.shape, task, tally), goal),
            (tally.halt == Status.STOPPED, tally.halt),
            ((tally.nfev > 0) & (task.lower == task.upper).all(), Status.ALL_FIXED),
            (own != Status.RUNNING, own),
            (tally.nfev >= task.max_evals, Status.MAX_EVALS),
        )

    def _status(self, task: Task, run: Run) -> Array:
        tally, stop = run.tally, self._stop(task, run)
        complete = ran_its_course(stop)
        status = first_of(
            (complete & tally.all_failed, Status.NO_FINITE_VALUE),
            (complete & ~tally.feasible, Status.INFEASIBLE),
            (True, stop),
        )
        return self.algorithm.conclude(task, run, status, stop).astype(jnp.int32)
