"""The runner for Python functions: the same compiled steps, with Python in between."""

import time

import numpy as np

from jswarm.algorithm.steps import RunState, Stage
from jswarm.core.problem import ProblemData
from jswarm.drivers.driver import Driver, Earlier
from jswarm.drivers.kernels import Query, kernels_for
from jswarm.drivers.packing import Packed, packed
from jswarm.drivers.runner import Runner
from jswarm.evaluation.host import HostEvaluator, as_measured
from jswarm.evaluation.record import Evaluation
from jswarm.runtime.slices import SLICE_SECONDS
from jswarm.workers.dispatch import Dispatcher, PendingRows


class HostRunner(Runner):
    def __init__(
        self,
        driver: Driver,
        problem: ProblemData,
        functions: HostEvaluator,
        dispatcher: Dispatcher,
        resumable: bool,
        earlier: Earlier | None = None,
    ) -> None:
        self.functions = functions
        self._dispatcher = dispatcher
        self._opened: PendingRows | None = None  # not one that a checkpoint has restored
        super().__init__(kernels_for(driver, lasting=True), problem, resumable, earlier)

    def advance(self, one_step: bool) -> None:
        self._compile_phase()
        deadline, phase = time.monotonic() + SLICE_SECONDS, self.phase
        while True:
            job = self.open()
            if job is not None and not self._dispatcher.serve(job, deadline):
                return
            self.complete(one_step)
            if one_step or self.phase != phase or time.monotonic() > deadline:
                return

    def open(self) -> PendingRows | None:
        """The evaluations that the next step needs, or None if it needs none."""
        stage, job = self.driver.steps[self.next_step], self.now.job
        if not isinstance(stage, Stage):
            return None
        if job is None or job is not self._opened:
            query = self._query()
            points, wanted = np.asarray(query.points).T.copy(), np.asarray(query.mask)
            if job is not None and np.array_equal(job.table.points, points):
                table, done = job.table, job.done
            else:
                directions = np.asarray(query.directions).T.copy() if stage.products else None
                table = self.functions.table(points, stage.order, directions, stage.residuals)
                done = np.zeros(len(points), bool)
            self._opened = job = PendingRows(table, wanted, done, stage.objective)
            self.now = self.now._replace(job=job)
        return job

    def complete(self, one_step: bool = False) -> None:
        """Finish the next step, whose evaluations are all in."""
        if self.resumes:
            self.resume(one_step)
            return
        found = self._found(self.open())
        with self.precision():
            self._arrive(self._after_step(found))

    def latest(self) -> RunState:
        if self.now.job is None or not self.now.job.done.any():
            return self.now.run
        # A batch in progress counts for the result, but must not move the method on.
        with self.precision():
            run = self._after_step(self._found(self.open())).run
        stats = run.stats._replace(halt=self.now.run.stats.halt)
        return self.now.run._replace(stats=stats, history=run.history)

    def measure_again(self, x: np.ndarray, objective: bool) -> Evaluation:
        return self._dispatcher.measure(x, objective)

    def _found(self, job: PendingRows | None) -> Packed | None:
        if job is None:
            return None
        return packed((job.wanted & job.done, as_measured(job.table, self.driver.spec.dtype)))

    def _found_types(self, stage: Stage, query: Query) -> tuple[Packed, None]:
        points, none = np.zeros(query.points.shape[::-1]), np.zeros(query.mask.shape, bool)
        directions = points if stage.products else None
        table = self.functions.table(points, stage.order, directions, stage.residuals)
        return packed((none, as_measured(table, self.driver.spec.dtype))), None
