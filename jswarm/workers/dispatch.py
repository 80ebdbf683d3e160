"""Who calls a Python objective: this thread, or a pool."""

import contextlib
import functools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jswarm.core import checks
from jswarm.evaluation.host import HostEvaluator, Table, as_measured, put_rows
from jswarm.runtime.slices import SLICE_SECONDS
from jswarm.runtime.tracers import x64_is_on
from jswarm.workers.pools import WorkerPool, pool_for
from jswarm.workers.tasks import Payload, Task


class PendingRows(NamedTuple):
    """The rows of a table to evaluate."""

    table: Table
    wanted: np.ndarray
    done: np.ndarray
    objective: bool

    def waiting(self) -> np.ndarray:
        return np.flatnonzero(self.wanted & ~self.done)

    def accept(self, rows: np.ndarray, filled: Table) -> None:
        put_rows(self.table, rows, filled)
        self.done[rows] = True


class Dispatcher:
    """Evaluates on the calling thread."""

    def __init__(self, functions: HostEvaluator) -> None:
        self._functions = functions
        self.pending = 0  # the tasks that others have yet to hand back
        self.notice: str | None = None  # the evaluator's, until it has been given

    @property
    def bytes_held(self) -> int:
        return 0

    def work(self, job: PendingRows, deadline: float) -> None:
        """Evaluate waiting rows, and return once none is left or soon after `deadline`."""
        fill = self._functions.filler(job.table, job.objective)
        for rows in self._shares(job, 1) if self._functions.vectorized else job.waiting().tolist():
            fill(rows)
            job.done[rows] = True
            if time.monotonic() > deadline:
                return

    def serve(self, job: PendingRows, deadline: float) -> bool:
        """`work` for a search, and say whether no row is left."""
        self.work(job, deadline)
        if self.notice:
            # Not earlier: a plain bug stops tracing too, and should come as itself alone.
            notice, self.notice = self.notice, None
            checks.warn(notice)
        return not len(job.waiting())

    def finish(self, job: PendingRows) -> None:
        while len(job.waiting()):
            self.work(job, time.monotonic() + SLICE_SECONDS)

    def measure(self, x: np.ndarray, objective: bool) -> Table:
        """The values at one point. Those that a `Solver` is told are None."""
        table, functions = self._functions.table(x[None], 0), self._functions.functions
        self.finish(PendingRows(table, np.ones(1, bool), np.zeros(1, bool), objective))
        table = as_measured(table, self._functions.spec.dtype)
        if functions.objective and functions.objective.fun is None:
            table = table.replace(fun=None)
        told = any(constraint.fun is None for constraint in functions.constraints)
        return table.replace(constraints=None) if told else table

    def _shares(self, job: PendingRows, count: int) -> list[np.ndarray]:
        """One point a task, so that slow ones balance out; or a batch a worker, if vectorized."""
        waiting = job.waiting()
        parts = len(waiting)
        if self._functions.vectorized:
            parts = min(
                parts, max(count, math.ceil(parts / (self._functions.batch_size or math.inf)))
            )
        return np.array_split(waiting, parts) if parts else []


class _Pooled(Dispatcher):
    """Has a pool evaluate. Unless it `waits`, it is for its owner to call the pool's `deliver`."""

    def __init__(self, functions: HostEvaluator, pool: WorkerPool, waits: bool) -> None:
        super().__init__(functions)
        self._pool, self._waits = pool, waits
        self._payload = Payload(functions, x64_is_on())
        if pool.isolates:
            self._payload.__reduce__()  # so that what cannot be sent fails here, by name

    @property
    def bytes_held(self) -> int:
        return self._payload.size

    def work(self, job: PendingRows, deadline: float) -> None:
        def accept(rows: np.ndarray, filled: Table) -> None:
            job.accept(rows, filled)
            self.pending -= 1

        for rows in () if self.pending else self._shares(job, self._pool.size):
            self.pending += 1
            task = Task(self._payload, job.table.rows(rows), job.objective)
            self._pool.submit(task, functools.partial(accept, rows))
        while self._waits and self.pending:
            self._pool.deliver(deadline - time.monotonic())
            if time.monotonic() > deadline:
                return


def dispatcher_on(
    pool: WorkerPool | None, functions: HostEvaluator, waits: bool = True
) -> Dispatcher:
    return Dispatcher(functions) if pool is None else _Pooled(functions, pool, waits)


@contextlib.contextmanager
def dispatcher_for(functions: HostEvaluator, workers: object) -> Iterator[Dispatcher]:
    """The dispatcher for `workers=`, with a pool that lasts for this block."""
    with pool_for(workers, functions.time_limit) as pool:
        yield dispatcher_on(pool, functions)
