"""The engine for Python functions: the same compiled steps, with Python in between."""

import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.core import checks
from jswarm.core.algorithm import Run, Stage
from jswarm.core.evaluation import Measured, Request
from jswarm.core.host_functions import HostFunctions, Table
from jswarm.core.problem import Task
from jswarm.drivers import cpu
from jswarm.drivers.engine import Engine, Position
from jswarm.drivers.pace import SLICE_SECONDS
from jswarm.drivers.packing import Packed, packed
from jswarm.drivers.plan import Plan
from jswarm.drivers.workers import Evaluator, Job


class Batch(NamedTuple):
    """The part of a request that a checkpoint keeps. It is filled in place, `done` last."""

    table: Table
    done: np.ndarray


class _Step:
    """One step's compiled parts. They do not depend on the user's functions."""

    def __init__(self, plan: Plan, index: int) -> None:
        step: Any = plan.steps[index]

        def propose(task: Packed, run: Packed) -> Request:
            return plan.propose(step, task.tree, run.tree)

        def complete(task: Packed, run: Packed, request: Any, found: Any) -> tuple[Any, jax.Array]:
            if request is None:
                after = plan.transit(step, task.tree, run.tree)
            else:
                mask, measured = found.tree
                after = plan.absorb(
                    step, task.tree, run.tree, request._replace(mask=mask), measured
                )
            return run.packing.changes(run.tree, after), plan.outlook(task.tree, after)

        self.propose, self.complete = cpu.jit_quickly(propose), cpu.jit_quickly(complete)


_step_for = functools.lru_cache(maxsize=256)(_Step)


class HostEngine(Engine):
    def __init__(
        self,
        plan: Plan,
        task: Task,
        functions: HostFunctions,
        evaluator: Evaluator,
        forks: bool,
        notice: str | None = None,
    ) -> None:
        super().__init__(plan, task, forks)
        self.functions = functions
        self._evaluator = evaluator
        self._notice = notice
        self._steps = [_step_for(self.plan, index) for index in range(len(self.plan.steps))]
        self._opened: tuple[Packed, Request, Job] | None = None
        with self.precision():
            self._packed_task = jax.device_put(packed(self.task))

    def advance(self, one_step: bool) -> None:
        deadline = time.monotonic() + SLICE_SECONDS
        phase_of_step = self.plan.phase_of_step
        phase = phase_of_step[self.now.outlook.next_step]
        while True:
            job = self.open()
            if job is not None:
                self._evaluator.work(job, deadline)
                if self._notice:
                    # Not earlier: a plain bug stops tracing too, and should come as itself alone.
                    notice, self._notice = self._notice, None
                    checks.warn(notice)
                if len(job.waiting()):
                    return
            self.complete(one_step)
            if one_step or self.finished or time.monotonic() > deadline:
                return
            if phase_of_step[self.now.outlook.next_step] != phase:
                return

    def open(self) -> Job | None:
        """The evaluations that the next step needs, or None if it needs none."""
        index = self.now.outlook.next_step
        stage = self.plan.steps[index]
        if not isinstance(stage, Stage):
            return None
        if self._opened is None or self._opened[0] is not self.now.held:
            run = packed(self.now.held)
            with self.precision():
                request = self._steps[index].propose(self._packed_task, run)
            points = np.asarray(request.points).T.copy()
            batch = self.now.batch
            if batch is None or not np.array_equal(batch.table.points, points):
                directions = np.asarray(request.directions).T.copy() if stage.products else None
                table = self.functions.table(points, stage.order, directions)
                batch = Batch(table, np.zeros(len(points), bool))
            self.now = Position(run, self.now.outlook, batch)
            job = Job(batch.table, np.asarray(request.mask), batch.done, stage.objective)
            self._opened = run, request._replace(mask=None), job
        return self._opened[2]

    def complete(self, one_step: bool = False) -> None:
        """Finish the next step, whose evaluations are all in."""
        if self.consults:
            self.consult(one_step)
        else:
            self._arrive(*self._completed())

    def latest(self) -> Run:
        if self.now.batch is None or not self.now.batch.done.any():
            return self.now.run
        # A batch in progress counts for the result, but must not move the method on.
        run = self._completed()[0].tree
        tally = run.tally._replace(halt=self.now.run.tally.halt)
        return self.now.run._replace(tally=tally, history=run.history)

    def measure_again(self, x: np.ndarray) -> Measured | None:
        functions = self.functions.functions
        if any(
            f is not None and f.fun is None for f in (functions.objective, *functions.constraints)
        ):
            return None
        table = self.functions.table(x[None], 0)
        job = Job(table, np.ones(1, bool), np.zeros(1, bool), not self.plan.shape.noisy)
        self._evaluator.finish(job)
        return table.measured(self.plan.shape.dtype)

    def _completed(self) -> tuple[Packed, jax.Array]:
        job, request, found = self.open(), None, None
        if job is not None and self._opened is not None:
            request = self._opened[1]
            found = packed((job.wanted & job.done, job.table.measured(self.plan.shape.dtype)))
        step, run = self._steps[self.now.outlook.next_step], packed(self.now.held)
        with self.precision():
            changed, outlook = step.complete(self._packed_task, run, request, found)
        buffers = [
            old if new is None else new for old, new in zip(run.buffers, changed, strict=True)
        ]
        return Packed(buffers, run.packing), outlook
