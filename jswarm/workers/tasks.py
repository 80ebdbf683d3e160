"""An evaluation that can be sent anywhere, and run in a process of its own."""

import collections
import contextlib
import functools
import pickle
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from jswarm.evaluation.host import HostEvaluator, Table, put_rows
from jswarm.runtime.tracers import x64_is_on
from jswarm.workers.worker_main import TERMINATED
from jswarm.workers.worker_process import Launcher, WorkerLostError, WorkerProcess

T = TypeVar("T")

_RESIDENT_BYTES, _MOST_RESIDENT = 2**28, 1024
_LINGER_SECONDS = 10.0


class Payload:
    """The functions in a form that any pickler can send, closures and lambdas included."""

    def __init__(self, functions: HostEvaluator, x64: bool, name: str | None = None) -> None:
        self.functions, self._x64, self.name = functions, x64, name or uuid.uuid4().hex
        self.size = 0  # in bytes, once it has been packed

    def fill(self, table: Table, objective: bool) -> Table:
        # Another thread or process does not inherit the caller's setting.
        with jax.enable_x64(self._x64):
            self.functions.fill(table, np.arange(len(table.points)), objective)
        return table

    def __reduce__(self) -> tuple:
        return _unpack, (self.packed, self._x64, self.name)

    @functools.cached_property
    def packed(self) -> bytes:
        packed = _packed(self.functions)
        self.size = len(packed)
        return packed


def _packed(functions: object) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(functions))
    except Exception as error:
        raise TypeError(
            f"fun, the constraints or args cannot be sent to worker processes ({error}); "
            "create that object inside the function, or use a ThreadPoolExecutor as workers "
            "and no max_eval_time"
        ) from error


def _unpacked(packed: bytes) -> Any:
    # JAX's arrays would otherwise be rounded to 32 bits.
    with jax.enable_x64(True):
        return pickle.loads(packed)


# The payloads that this process has received, the latest last.
_resident: collections.OrderedDict[str, Payload] = collections.OrderedDict()
_resident_guard = threading.Lock()


def _unpack(packed: bytes, x64: bool, name: str) -> Payload:
    with _resident_guard:
        if name not in _resident:
            payload = _resident[name] = Payload(_unpacked(packed), x64, name)
            payload.packed, payload.size = packed, len(packed)
        _resident.move_to_end(name)
        while len(_resident) > _MOST_RESIDENT or (
            len(_resident) > 1 and sum(each.size for each in _resident.values()) > _RESIDENT_BYTES
        ):
            _resident.popitem(last=False)
        return _resident[name]


def _receive(payload: Payload) -> None:
    """Unpickling the argument has made it resident."""


def _fill_resident(name: str, table: Table, objective: bool) -> Table | None:
    if name not in _resident:
        return None
    _resident.move_to_end(name)
    return _resident[name].fill(table, objective)


class Processes:
    """Worker processes for threads to borrow. One that is lost is replaced when next needed."""

    def __init__(self, linger: float | None = None) -> None:
        """Those that nobody closes end once they have all been idle for `linger` seconds."""
        self._idle: list[WorkerProcess] = []
        self._busy: set[WorkerProcess] = set()
        self._launcher = Launcher(__name__)
        self._guard = threading.Lock()
        self._linger = linger
        self._timer: threading.Timer | None = None
        self.closed = threading.Event()

    def __reduce__(self) -> tuple:
        return _unowned, ()

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[WorkerProcess]:
        with self._guard:
            if self.closed.is_set():
                raise WorkerLostError(TERMINATED)
            while self._idle and not self._idle[-1].alive:
                self._idle.pop().close()
            process = self._idle.pop() if self._idle else self._launcher.launch()
            self._busy.add(process)
        try:
            yield process
        finally:
            with self._guard:
                self._busy.remove(process)
                self._idle.append(process)
                self._restart_timer()
            if self.closed.is_set():
                self.close_idle()

    def close(self) -> None:
        with self._guard:
            self.closed.set()
            for process in self._busy:
                process.kill()
        self.close_idle()

    def close_idle(self) -> None:
        with self._guard:
            idle, self._idle = self._idle, []
            if self.closed.is_set() or not self._busy:
                self._launcher.close()
        for process in idle:
            process.kill()
        for process in idle:
            process.close()

    def _restart_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._linger:
            self._timer = threading.Timer(self._linger, self.close_idle)
            self._timer.daemon = True
            self._timer.start()


# For where no pool of ours is at hand: in a worker of the user's, or before the search.
unowned = Processes(_LINGER_SECONDS)


def _unowned() -> Processes:
    return unowned


class Task(NamedTuple):
    """Rows to evaluate: wherever the task runs, or else in one of `processes`."""

    payload: Payload
    table: Table
    objective: bool
    processes: Processes | None = None


def perform(task: Task) -> Table:
    payload, table, objective, processes = task
    if processes is None:
        return payload.fill(table, objective)
    functions = payload.functions
    with processes.borrowed() as process:
        try:
            return _fill_in(process, task)
        except WorkerLostError as lost:
            code = lost.code
    # A scheduler that ends a job signals all its processes. No point is to blame for that.
    if processes.closed.wait(1.0 if code == TERMINATED else 0):
        raise WorkerLostError(code)
    if len(table.points) > 1:
        # Only the points at fault may fail, or results would depend on the batching.
        for row in np.arange(len(table.points))[:, None]:
            put_rows(table, row, perform(task._replace(table=table.rows(row))))
        return table
    x = functions.layout.unflatten(table.points[0])
    error = _failure(x, code, functions.time_limit)
    if not isinstance(error, functions.catch):
        raise error
    table.fun[:] = np.nan
    return table


def _fill_in(process: WorkerProcess, task: Task) -> Table:
    """Loading the functions is apart from the call, and has no time limit."""
    payload, table, objective, _ = task
    limit = payload.functions.time_limit
    while True:
        if process.has_served:
            filled = process.call(_fill_resident, payload.name, table, objective, limit=limit)
            if filled is not None:
                return filled
        try:
            process.call(_receive, payload)
        except WorkerLostError as lost:
            raise RuntimeError(
                f"a worker process died ({_cause(lost.code)}) while it loaded the functions"
            ) from None


def call_apart(function: Callable[[], T], x: object, limit: float | None) -> T:
    """A single call at the point `x`, by the rules of an evaluation in a process of its own."""
    packed = _packed(function)
    with unowned.borrowed() as process:
        try:
            process.call(_prepare, packed, x64_is_on())
            return cast(T, process.call(_call_prepared, limit=limit))
        except WorkerLostError as lost:
            raise _failure(x, lost.code, limit) from None
        except KeyboardInterrupt:
            process.close()
            raise


_prepared: list[tuple[Callable[[], object], bool]] = []


def _prepare(packed: bytes, x64: bool) -> None:
    _prepared[:] = [(_unpacked(packed), x64)]


def _call_prepared() -> object:
    function, x64 = _prepared.pop()
    with jax.enable_x64(x64):
        return function()


def _failure(x: object, code: int | None, limit: float | None) -> Exception:
    x = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), x)
    if code is None:
        return TimeoutError(
            f"the evaluation at x = {x} took longer than max_eval_time={limit}; "
            "pass catch=TimeoutError to count such points as failed"
        )
    return RuntimeError(
        f"a worker process died ({_cause(code)}) at x = {x}, as from a crash in fun or a lack of "
        "memory; pass catch=RuntimeError to count such points as failed"
    )


def _cause(code: int | None) -> str:
    with contextlib.suppress(ValueError):
        return signal.Signals((code or 0) - 128).name
    return f"exit code {code}"
