"""What `workers=` names, behind one interface: processes, an executor or a map."""

import concurrent.futures
import contextlib
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import Any

import numpy as np

from jswarm.core import checks
from jswarm.evaluation.host import Table
from jswarm.runtime import cpu
from jswarm.workers.tasks import Processes, Task, perform, unowned

_MOST_RETRIES = 8

# A task, who takes its table, and how often it was lost with a worker of the user's.
_Order = tuple[Task, Callable[[Table], None], int]


def check_workers(workers: object) -> None:
    if callable(workers) or hasattr(workers, "submit") or hasattr(workers, "map"):
        return
    if not isinstance(workers, int | np.integer) or isinstance(workers, bool):
        raise TypeError(
            f"workers={workers!r} must be a number of processes, -1 for one a core, an executor "
            "or a map function"
        )
    if workers != -1:
        checks.count("workers", workers, 1)


class WorkerPool:
    """Takes tasks, and hands back their tables on the thread that calls `deliver`.

    Attributes:
        size: How many tasks it runs at once, as far as can be told.
        isolates: Whether each task runs in a process of ours.
        replaced: Whether the user's executor broke, and processes of ours took its place.
    """

    def __init__(self, workers: Any, isolates: bool) -> None:
        self.size, self.isolates, self.replaced = _size(workers), isolates, False
        self._processes = Processes()
        self._threads = concurrent.futures.ThreadPoolExecutor(self.size, "jswarm")
        self._orders: dict[Future[Table], _Order] = {}
        self._ended: queue.SimpleQueue[Future[Table]] = queue.SimpleQueue()
        self._map: Callable[..., Iterable[Table]] | None = None
        self._executor: concurrent.futures.Executor = self._threads
        if hasattr(workers, "get_executor"):
            # A Dask client, which must not merge the repeated draws of a noisy function.
            self._executor = workers.get_executor(pure=False)
        elif hasattr(workers, "submit"):
            self._executor = workers
        elif callable(workers) or hasattr(workers, "map"):
            self._map = getattr(workers, "map", workers)
        else:
            self.isolates = True

    def submit(self, task: Task, accept: Callable[[Table], None], retries: int = 0) -> None:
        task = task._replace(processes=self._processes if self.isolates else None)
        future: Future[Table] = Future()
        try:
            future = future if self._map else self._executor.submit(perform, task)
        except BrokenExecutor as error:
            future.set_exception(error)
        self._orders[future] = task, accept, retries
        future.add_done_callback(self._ended.put)

    def deliver(self, timeout: float) -> None:
        """Wait for a task to end, and pass on all that have. A map runs every task."""
        ended = []
        try:
            self._run_map()
            with contextlib.suppress(queue.Empty):
                ended.append(self._ended.get(timeout=max(timeout, 0)))
        finally:
            # Values that arrived are kept, even if another point failed.
            while not self._ended.empty():
                ended.append(self._ended.get())
            failures = {future: error for future in ended if (error := future.exception())}
            for future in ended:
                if future not in failures:
                    self._orders.pop(future)[1](future.result())
        for future, error in failures.items():
            self._retry_or_raise(error, *self._orders.pop(future))

    def close(self) -> None:
        """End our own processes. The user's executor stays open."""
        try:
            for future in self._orders:
                future.cancel()
        finally:
            self._processes.close()
            unowned.close_idle()
            self._threads.shutdown(cancel_futures=True)

    def _run_map(self) -> None:
        waiting = [future for future in self._orders if self._map and not future.done()]
        if not (self._map and waiting):
            return
        try:
            tables = self._map(perform, [self._orders[future][0] for future in waiting])
            for future, table in zip(waiting, tables, strict=True):
                future.set_result(table)
        except BrokenExecutor as error:
            for future in waiting:
                if not future.done():
                    future.set_exception(error)

    def _retry_or_raise(
        self, error: BaseException, task: Task, accept: Callable[[Table], None], retries: int
    ) -> None:
        """A worker of the user's takes innocent tasks with it. Ours show which is at fault."""
        is_broken = isinstance(error, BrokenExecutor) and not (self.replaced and retries)
        if not (is_broken or type(error).__name__ == "KilledWorker") or retries == _MOST_RETRIES:
            raise error
        self.isolates = True
        # Dask replaces its workers, but the standard library's pool is broken for good.
        if is_broken:
            self._executor, self._map, self.replaced = self._threads, None, True
        self.submit(task, accept, retries + 1)


@contextlib.contextmanager
def pool_for(workers: object, time_limit: float | None) -> Iterator[WorkerPool | None]:
    """The pool for `workers=`, or None if this thread is to evaluate."""
    if time_limit is None and (workers is None or _is_count(workers, 1)):
        yield None
        return
    with contextlib.closing(WorkerPool(workers, isolates=time_limit is not None)) as pool:
        yield pool
    if pool.replaced:
        checks.warn(
            "a worker process died and broke the executor given as workers, so the search was "
            "finished in processes of its own; pass a number as workers to have those throughout",
            RuntimeWarning,
        )


def survives_crashes(workers: object, catch: tuple[type[Exception], ...]) -> bool:
    """Whether the user counts on processes of ours to take a crash."""
    has_processes = isinstance(workers, int | np.integer) and not _is_count(workers, 1)
    return has_processes and issubclass(RuntimeError, catch)


def _is_count(workers: object, count: int) -> bool:
    return isinstance(workers, int | np.integer) and bool(workers == count)


def _size(workers: object) -> int:
    if workers is None or isinstance(workers, int | np.integer):
        return cpu.cores() if workers == -1 else int(workers or 1)
    # No interface tells it, but these cover Dask and the standard library's pools.
    owner = getattr(workers, "__self__", workers)
    if hasattr(owner, "nthreads"):
        return max(sum(owner.nthreads().values()), cpu.cores())
    size = getattr(owner, "_max_workers", getattr(owner, "_processes", None))
    return size if isinstance(size, int) else cpu.cores()
