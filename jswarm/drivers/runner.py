"""A run outside any JAX transformation, which advances in slices and can stop between them."""

import abc
import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Lowered

from jswarm.algorithm.coroutine import Detail
from jswarm.algorithm.monitor import Monitor
from jswarm.algorithm.steps import Resume, RunState, Stage
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result, concrete
from jswarm.core.status import Status
from jswarm.drivers.coroutine import CoroutineRunner, merged
from jswarm.drivers.driver import Earlier, LoopStatus
from jswarm.drivers.kernels import Kernels, Query
from jswarm.drivers.packing import Packed, packed
from jswarm.evaluation.record import Evaluation
from jswarm.runtime.compiling import compile_all, types_of
from jswarm.runtime.tracers import callers_precision, precision
from jswarm.workers.dispatch import PendingRows


class Snapshot(NamedTuple):
    """A point in a run from which it can go on. It is replaced whole, so Ctrl-C cannot tear it."""

    held: Packed
    loop_status: LoopStatus
    job: PendingRows | None = None  # in host mode, the request in hand and its values so far

    @property
    def run(self) -> RunState:
        return self.held.tree


def read_loop_status(array: jax.Array) -> LoopStatus:
    return LoopStatus(*np.asarray(array).tolist())


class Runner(abc.ABC):
    """What the compiled and host runners share: above all, steps taken one by one from Python.

    It begins afresh, or from what the descents have found `earlier`.

    Attributes:
        now: Where the run is.
        before_stop: The last position that no stop had touched, once one has. A run goes on from
            there when its limits are raised, and so equals one that had them from the start.
        coroutine: The host half of a coroutine algorithm.
        monitor: The method's Python, if it has any and the run is not part of a sweep.
    """

    def __init__(
        self, kernels: Kernels, problem: ProblemData, resumable: bool, earlier: Earlier | None
    ) -> None:
        self.kernels = kernels
        self.driver = driver = kernels.driver
        self._resumable = resumable
        self.before_stop: Snapshot | None = None
        # The request that belongs to a state and a step, if it has been worked out.
        self._proposed: tuple[Packed, int, Query] | None = None
        with self.precision():
            # What the descents have not settled will need every search.
            needed = range(len(driver.phases) if earlier else driver.usual_phases)
            self._compile(needed, lambda: self._first_programs(problem, earlier, needed))
            self._problem, run, loop_status = self.kernels.begin(problem, earlier)
            if driver.coroutine_algorithm:
                # Only some of a coroutine's endings need this, and none may compile it later.
                loop_status = self.kernels.loop_status(self._problem, run)
        self.now = Snapshot(run, read_loop_status(loop_status))
        self.coroutine = (
            CoroutineRunner(driver.coroutine_algorithm, self.problem)
            if driver.coroutine_algorithm
            else None
        )
        self.monitor: Monitor | None = None

    @abc.abstractmethod
    def advance(self, one_step: bool) -> None:
        """Work for about a slice, and complete at most `one_step` if asked."""

    @abc.abstractmethod
    def measure_again(self, x: np.ndarray, objective: bool) -> Evaluation:
        """The values at one point, outside the run and its counts. Those told are None."""

    @abc.abstractmethod
    def _found_types(self, stage: Stage, query: Query) -> tuple[Packed, Lowered | None]:
        """The types of what evaluating a query gives, and the program that does so, if any."""

    @property
    def _kind(self) -> Hashable:
        """What its programs now depend on, besides the driver."""
        return None

    @property
    def problem(self) -> ProblemData:
        return self._problem.tree

    @property
    def next_step(self) -> int:
        return int(self.now.loop_status.next_step)

    @property
    def iterations(self) -> int:
        return self.now.loop_status.iterations

    @property
    def phase(self) -> int | None:
        """That of the next step."""
        return None if self.finished else self.driver.phase_of_step[self.now.loop_status.next_step]

    @property
    def compiles_next(self) -> bool:
        """Whether the next step is the first of its phase in this process."""
        return (self._kind, self.phase) not in self.kernels.compiled

    @property
    def finished(self) -> bool:
        return bool(self.now.loop_status.next_step == len(self.driver.steps))

    @property
    def resumes(self) -> bool:
        """Whether the next step is the coroutine's."""
        return isinstance(self.driver.steps[self.now.loop_status.next_step], Resume)

    def resume(self, one_step: bool) -> None:
        """Run the coroutine to its next request, or for `one_step` to the end of an iteration."""
        assert self.coroutine is not None
        run, status = self.coroutine.resume(self.now.run, self.now.loop_status, one_step)
        self._arrive(Snapshot(packed(run), status) if status else self.position(run))

    def precision(self) -> contextlib.AbstractContextManager:
        return precision(self.driver.spec.dtype)

    def position(self, run: RunState, job: PendingRows | None = None) -> Snapshot:
        """The position of a run that was made or changed on the host."""
        held = packed(run)
        with self.precision():
            status = self.kernels.loop_status(self._problem, held)
        return Snapshot(held, read_loop_status(status), job)

    def place(self, particles: np.ndarray) -> None:
        with self.precision():
            changed = self.kernels.place(self._problem, self.now.held, particles)
        self.now = Snapshot(self.now.held.updated(changed), self.now.loop_status)

    def latest(self) -> RunState:
        """The run with every evaluation made so far."""
        return self.now.run

    def report(self, brief: bool) -> Result:
        """The result as a row of a sweep."""
        with self.precision():
            program = self.kernels.brief_report if brief else self.kernels.report
            report = program(self._problem, self.now.held).tree
        return self._with_host_info(report, "counters" if brief else "memories")

    def glance(self) -> Result:
        """The result so far, without what takes longer to gather as the run goes on."""
        return self.result(detail="monitor")

    def result(self, halt: Status = Status.RUNNING, detail: Detail = "everything") -> Result:
        """The result so far; `halt` says why the run ends, if it has not by itself."""
        run = self.latest()
        if halt != Status.RUNNING and not self.finished:
            run = run._replace(stats=run.stats._replace(halt=np.int32(halt)))  # type: ignore[arg-type]
        held = self.now.held if run is self.now.run else packed(run)
        with self.precision():
            report = self.kernels.report(self._problem, held).tree
            return concrete(self._with_host_info(report, detail))

    def _with_host_info(self, report: Result, detail: Detail) -> Result:
        info = dict(report.info)
        if self.coroutine:
            info = merged(info, self.coroutine.info(self.now.run.state.buffer, detail))
        if self.monitor:
            info |= self.monitor.info()
        return dataclasses.replace(report, info=info)

    def _query(self) -> Query:
        held, index, proposed = self.now.held, self.next_step, self._proposed
        if proposed is None or proposed[0] is not held or proposed[1] != index:
            with self.precision():
                query = self.kernels.steps[index].propose(self._problem, held)[0]
            self._proposed = proposed = held, index, query
        return proposed[2]

    def _after_step(self, found: Packed | None) -> Snapshot:
        held, kernels = self.now.held, self.kernels.steps[self.next_step]
        request = None if found is None else self._query().request
        changed, status, *_ = kernels.complete(self._problem, held, request, found)
        held = held.updated(changed)
        if found is not None:
            # Most stages repeat, and this call costs nothing while the last is still running.
            self._proposed = held, self.next_step, kernels.propose(self._problem, held)[0]
        return Snapshot(held, read_loop_status(status))

    def _programs(self, problem: Packed, run: Packed, phases: range) -> Iterator[Lowered]:
        """Those of some phases, for these types. The later steps come first, being the larger."""
        for index, kernels in reversed(self.kernels.steps.items()):
            stage, request, found = self.driver.steps[index], None, None
            if self.driver.phase_of_step[index] not in phases:
                continue
            if isinstance(stage, Stage):
                proposing = kernels.propose.lower(problem, run)
                yield proposing
                query = types_of(proposing)[0]
                request, (found, evaluating) = query.request, self._found_types(stage, query)
                yield from [evaluating] if evaluating else []
            yield kernels.complete.lower(problem, run, request, found)

    def _compile(self, phases: range, programs: Callable[[], Iterator[Lowered]]) -> None:
        """Compile side by side, once, what would otherwise compile in turn as it is called."""
        names = {(self._kind, phase) for phase in phases}
        if not names <= self.kernels.compiled:
            compile_all(programs(), callers_precision(self.driver.spec.dtype))
            self.kernels.compiled |= names

    def _compile_phase(self) -> None:
        if self.compiles_next and (phase := self.phase) is not None:
            phases = range(phase, phase + 1)
            with self.precision():
                self._compile(phases, lambda: self._programs(self._problem, self.now.held, phases))

    def _first_programs(
        self, problem: ProblemData, earlier: Earlier | None, phases: range
    ) -> Iterator[Lowered]:
        beginning = self.kernels.begin.lower(problem, earlier)
        yield beginning
        problem_types, run_types, _ = types_of(beginning)
        yield from self._programs(problem_types, run_types, phases)
        yield self.kernels.report.lower(problem_types, run_types)

    def _arrive(self, position: Snapshot) -> None:
        if self._resumable and position.loop_status.at_limit and self.before_stop is None:
            self.before_stop = self.now
        self.now = position
