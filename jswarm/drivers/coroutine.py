"""Running a coroutine against its request buffer, with a journal from which it is restored."""

from collections.abc import Generator
from types import EllipsisType
from typing import Any

import jax
import numpy as np

from jswarm.algorithm.coroutine import (
    BUFFER_ROWS,
    CoroutineAlgorithm,
    CoroutineRequest,
    Descend,
    DescentEnd,
    Detail,
    RequestBuffer,
    Requests,
)
from jswarm.algorithm.steps import RunState
from jswarm.core import checks
from jswarm.core.problem import ProblemData
from jswarm.core.status import Status
from jswarm.drivers.driver import LoopStatus

_TORN = -1

BufferIndex = int | EllipsisType  # a row of a sweep's buffers, or all of a single run's


class CoroutineRunner:
    """A coroutine is a generator, which can be neither saved nor wound back.

    So every reply is recorded, and when the buffer is not where the coroutine is, as after
    Ctrl-C or in a resumed run, a new coroutine hears them again. Nothing is evaluated for that.
    """

    def __init__(self, algorithm: CoroutineAlgorithm, problem: ProblemData) -> None:
        self._algorithm, self._problem = algorithm, jax.device_get(problem)
        # A row for each point: x, its value, and the evaluations that a descent to it took.
        self._rows: list[np.ndarray] = []
        self._request: CoroutineRequest | Status
        self._n_requests: int
        self._strayed: int  # the request at which the coroutine left its journal, or 0
        self._begin()

    def resume(
        self, run: RunState, status: LoopStatus, one_step: bool
    ) -> tuple[RunState, LoopStatus | None]:
        """A single run after the coroutine's turn, and its status if that is plain to see."""
        buffer = run.state.buffer._make(map(np.array, run.state.buffer))
        self.answer(buffer, one_step=one_step)
        run = run._replace(state=run.state._replace(buffer=buffer))
        if buffer.status != Status.RUNNING or buffer.descends:
            return run, None
        # Only the buffer has changed, which spares a compiled call for nearly every point.
        step = 0 if buffer.wanted else status.next_step
        return run, status._replace(next_step=step, iterations=buffer.iterations.item())

    def answer(
        self, buffer: RequestBuffer[np.ndarray], at: BufferIndex = ..., one_step: bool = False
    ) -> None:
        """Pass on the reply in a NumPy buffer, or in its slot `at`, and post the next request."""
        self._seek(buffer, at)
        n_requests, self._n_requests = self._n_requests, _TORN
        if self._strayed:
            n_requests = self._strayed
        else:
            self._request = self._requests.send(self._reply(self._record(buffer, at)))
            n_requests += 1
        self._strayed = 0
        while self._request is None:
            buffer.iterations[at] += 1
            if one_step:
                break
            self._request = next(self._requests)
            n_requests += 1
        self._post(buffer, at)
        buffer.n_requests[at] = self._n_requests = n_requests

    def info(
        self, buffer: RequestBuffer[np.ndarray], detail: Detail, at: BufferIndex = ...
    ) -> dict[str, object]:
        self._seek(buffer, at)
        return self._coroutine.info(detail)

    def journal(self) -> np.ndarray:
        return np.concatenate([np.empty((0, self._algorithm.spec.size + 2)), *self._rows])

    def restore(self, journal: np.ndarray) -> None:
        self._rows, self._n_requests = [journal], _TORN

    def _begin(self, revision: int | None = None) -> None:
        self._coroutine = self._algorithm.coroutine(self._problem, revision)
        self._requests = _in_parts(self._coroutine.requests())
        self._request = None
        self._n_requests = 0
        self._strayed = 0

    def _record(self, buffer: RequestBuffer[np.ndarray], at: BufferIndex) -> np.ndarray:
        """The journal's new rows, for the request that the request buffer answers."""
        count = _rows_for(self._request)
        rows = np.empty((count, self._algorithm.spec.size + 2))
        if not count:
            return rows
        rows[:, :-2], rows[:, -2] = buffer.points[at][:count], buffer.values[at][:count]
        rows[:, -1] = buffer.answered[at] if isinstance(self._request, Descend) else 1
        self._rows.append(rows)
        return rows

    def _reply(self, rows: np.ndarray) -> np.ndarray | DescentEnd | None:
        if isinstance(self._request, Descend):
            return DescentEnd(rows[0, :-2].copy(), float(rows[0, -2]), int(rows[0, -1]))
        return None if self._request is None else rows[:, -2].copy()

    def _post(self, buffer: RequestBuffer[np.ndarray], at: BufferIndex) -> None:
        request, count = self._request, _rows_for(self._request)
        buffer.wanted[at], buffer.answered[at] = count, 0
        buffer.descends[at] = isinstance(request, Descend)
        if isinstance(request, Status):
            buffer.status[at] = request
        elif count:
            # A point too large for float32 becomes infinite here, and is then clipped.
            with np.errstate(over="ignore"):
                buffer.points[at][:count] = (
                    request.start if isinstance(request, Descend) else request
                )

    def _seek(self, buffer: RequestBuffer[np.ndarray], at: BufferIndex) -> None:
        """Bring the coroutine to where it has made as many requests as the buffer says."""
        n_requests = int(np.asarray(buffer.n_requests)[at])
        if n_requests == self._n_requests:
            return
        journal, heard = self.journal(), 0
        self._begin(int(np.asarray(buffer.revision)[at]))
        self._n_requests = _TORN
        for made in range(n_requests):
            rows = journal[heard : heard + _rows_for(self._request)]
            if not self._fits(rows):
                self._strayed = made
                checks.warn(
                    f"the resumed search departs from its checkpoint after {heard} points, as it "
                    "may on another machine; it goes on from there, and keeps its best point",
                    RuntimeWarning,
                )
                break
            self._request = self._requests.send(self._reply(rows))
            heard += len(rows)
        self._rows, self._n_requests = [journal[:heard]], n_requests

    def _fits(self, rows: np.ndarray) -> bool:
        if isinstance(self._request, Status) or len(rows) < _rows_for(self._request):
            return False
        if not isinstance(self._request, np.ndarray):
            return True
        dtype = self._algorithm.spec.dtype
        with np.errstate(over="ignore"):
            requested = self._request.astype(dtype)
        tolerance = np.finfo(dtype).eps ** 0.5
        return (requested == rows[:, :-2]).all() or np.allclose(
            requested, rows[:, :-2], tolerance, 0
        )


def merged(compiled: dict[str, object], python: dict[str, object]) -> dict[str, object]:
    """The entries of `Result.info` from both halves of a method. A count that both keep adds up."""
    shared = {name: np.asarray(compiled[name]) + python[name] for name in compiled.keys() & python}
    return compiled | python | shared


def _rows_for(request: CoroutineRequest | Status) -> int:
    return len(request) if isinstance(request, np.ndarray) else int(isinstance(request, Descend))


def _in_parts(requests: Requests) -> Generator[Any, Any, None]:
    """The requests in parts that fit a request buffer, and then the reason to end."""
    reply = None
    while True:
        try:
            request = requests.send(reply)
        except StopIteration as end:
            yield Status(end.value)
            return
        if not isinstance(request, np.ndarray) or 0 < len(request) <= BUFFER_ROWS:
            reply = yield request
            continue
        reply = np.empty(len(request))
        for start in range(0, len(request), BUFFER_ROWS):
            reply[start : start + BUFFER_ROWS] = yield request[start : start + BUFFER_ROWS]
