"""The runner for Python functions: the same compiled steps, with Python in between."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax.stages import Lowered

from jswarm.algorithm.steps import RunState, Stage
from jswarm.core import checks
from jswarm.core.problem import ProblemData
from jswarm.drivers.driver import Driver
from jswarm.drivers.kernels import Query
from jswarm.drivers.packing import Packed, packed
from jswarm.drivers.runner import Snapshot
from jswarm.drivers.stepping import SteppedRunner
from jswarm.evaluation.host import HostEvaluator, Table, as_measured
from jswarm.evaluation.record import Evaluation
from jswarm.runtime.slices import SLICE_SECONDS
from jswarm.workers.dispatch import Dispatcher, PendingRows


class Batch(NamedTuple):
    """The part of a request that a checkpoint keeps. It is filled in place, `done` last."""

    table: Table
    done: np.ndarray


class HostRunner(SteppedRunner):
    def __init__(
        self,
        driver: Driver,
        problem: ProblemData,
        functions: HostEvaluator,
        dispatcher: Dispatcher,
        resumable: bool,
        notice: str | None = None,
    ) -> None:
        self.functions = functions
        self._dispatcher = dispatcher
        self._notice = notice
        self._opened: tuple[Packed, PendingRows] | None = None
        super().__init__(driver, problem, resumable)

    def advance(self, one_step: bool) -> None:
        self._compile_phase()
        deadline, phase = time.monotonic() + SLICE_SECONDS, self.phase
        while True:
            job = self.open()
            if job is not None:
                self._dispatcher.work(job, deadline)
                if self._notice:
                    # Not earlier: a plain bug stops tracing too, and should come as itself alone.
                    notice, self._notice = self._notice, None
                    checks.warn(notice)
                if len(job.waiting()):
                    return
            self.complete(one_step)
            if one_step or self.phase != phase or time.monotonic() > deadline:
                return

    def open(self) -> PendingRows | None:
        """The evaluations that the next step needs, or None if it needs none."""
        held, status, batch = self.now
        stage = self.driver.steps[status.next_step]
        if not isinstance(stage, Stage):
            return None
        if self._opened is None or self._opened[0] is not held:
            query = self._query()
            points = np.asarray(query.points).T.copy()
            if batch is None or not np.array_equal(batch.table.points, points):
                directions = np.asarray(query.directions).T.copy() if stage.products else None
                table = self.functions.table(points, stage.order, directions, stage.residuals)
                batch = Batch(table, np.zeros(len(points), bool))
            self.now = Snapshot(held, status, batch)
            self._opened = (
                held,
                PendingRows(batch.table, np.asarray(query.mask), batch.done, stage.objective),
            )
        return self._opened[1]

    def complete(self, one_step: bool = False) -> None:
        """Finish the next step, whose evaluations are all in."""
        if self.resumes:
            self.resume(one_step)
            return
        found = self._found(self.open())
        with self.precision():
            self._take_step(found)

    def latest(self) -> RunState:
        if self.now.batch is None or not self.now.batch.done.any():
            return self.now.run
        # A batch in progress counts for the result, but must not move the method on.
        with self.precision():
            run = self._after_step(self._found(self.open()))[0].run
        stats = run.stats._replace(halt=self.now.run.stats.halt)
        return self.now.run._replace(stats=stats, history=run.history)

    def measure_again(self, x: np.ndarray, objective: bool) -> Evaluation:
        return self._dispatcher.measure(x, objective)

    @property
    def _kind(self) -> str:
        return "host"

    def _programs(self, problem: Packed, run: Packed, phases: range) -> Iterator[Lowered]:
        return self._step_programs(problem, run, phases)

    def _found(self, job: PendingRows | None) -> Packed | None:
        if job is None:
            return None
        return packed((job.wanted & job.done, as_measured(job.table, self.driver.spec.dtype)))

    def _found_types(self, stage: Stage, query: Query) -> tuple[Packed, None]:
        points, none = np.zeros(query.points.shape[::-1]), np.zeros(query.mask.shape, bool)
        directions = points if stage.products else None
        table = self.functions.table(points, stage.order, directions, stage.residuals)
        return packed((none, as_measured(table, self.driver.spec.dtype))), None
