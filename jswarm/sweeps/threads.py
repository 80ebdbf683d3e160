"""The threads of a compiled sweep on a CPU, or of one that has coroutines.

Each owns a chunk of slots. A call advances the chunk by a slice; problems that have ended are
then written out, and waiting ones take their places.
"""

import concurrent.futures
import contextlib
import math
import queue
import threading
import time
from collections.abc import Callable

import jax
import numpy as np

from jswarm.algorithm.steps import RunState
from jswarm.core import cpu, placement
from jswarm.core.compiling import caching_small_programs
from jswarm.core.result import Result
from jswarm.core.slices import SLICE_SECONDS, SliceSizer
from jswarm.core.status import Status
from jswarm.core.tracing import callers_precision
from jswarm.drivers import capacity
from jswarm.evaluation.devices import sharding
from jswarm.evaluation.program import Data
from jswarm.sweeps.chunks import Limits, Program
from jswarm.sweeps.coroutines import Coroutines
from jswarm.sweeps.problems import Problems
from jswarm.sweeps.results import ResultBuffer
from jswarm.sweeps.slots import ENDED, NOT_REACHED, Slot

_FREE = NOT_REACHED - 1
_ENDED_IN_A_SLICE, _SHORTEST_SHARED_SLICE = 0.85, 16

_Pairs = tuple[Slot, RunState]


class _Chunk:
    """One thread's slots, as the host sees them."""

    def __init__(self, size: int, runs: RunState) -> None:
        self.index, self.last_turn = np.zeros((2, size), np.int32)
        self.wanted = np.full(size, _FREE)
        self.fresh = np.zeros(size, bool)
        self.rows: Data | None = None  # on the device, until a slot is refilled
        self.runs = runs
        self.sizers: dict[int, SliceSizer] = {}


class Threads:
    def __init__(
        self,
        program: Program,
        problems: Problems,
        buffer: ResultBuffer,
        mine: np.ndarray,
        limits: Limits,
        devices: tuple[jax.Device, ...] | None,
    ) -> None:
        """Prepare to solve those of the problems `mine` that the result buffer still lacks."""
        self._problems, self._buffer = problems, buffer
        self._waiting = mine[~buffer.done[mine]]
        self._precision = callers_precision(program.driver.spec.dtype)
        self._lock, self._cancelled = threading.Lock(), threading.Event()
        self._program, self._devices, self._device = program, devices, placement.device()
        self._parts: dict[int, Callable] = {}
        self._inbox: queue.SimpleQueue = queue.SimpleQueue()

        sharers = len(devices) if devices else 1
        # Coroutines are Python, which threads would only take turns at.
        threads = 1 if sharers > 1 or program.coroutine_part else limits.threads or cpu.cores()
        # The size depends on all the problems, so that a resumed sweep runs the same code.
        each = limits.chunk_size or program.chunk_size(len(mine), threads * sharers)
        each = min(each, math.ceil(len(mine) / sharers))
        self._each, self._size = each, each * sharers
        in_step = not program.takes_turns(0, each)
        self._shares_work = in_step and program.driver.algorithm.problems_in_step > 0
        self._threads = min(threads, math.ceil(len(self._waiting) / max(self._size, 1)))
        self._in_turn = program.takes_turns(0, each)
        if not self._threads:
            return
        everywhere, self._split = (
            sharding(devices, split) if devices else None for split in (False, True)
        )
        self._shared = placement.put(problems.shared, everywhere)

    def smaller(self, excess: float) -> Limits | None:
        """Limits that take less memory by about that factor, if there are any."""
        # Problems that run in turn share their temporaries, so a smaller chunk saves little.
        if self._threads > 1 and self._in_turn:
            return Limits(self._each, capacity.divided(self._threads, excess))
        if self._each > 1:
            return Limits(capacity.divided(self._each, excess), self._threads)
        return None

    def run(self, tick: Callable[[], None]) -> None:
        """Solve them all. This thread calls `tick`, and compiles, under the user's own settings."""
        if self._threads * self._size > 1:
            capacity.check(self._threads * self._each * self._program.bytes, self._shared)
        with concurrent.futures.ThreadPoolExecutor(max(self._threads, 1)) as pool:
            try:
                for _ in range(self._threads):
                    pool.submit(self._work).add_done_callback(self._inbox.put)
                working = self._threads
                while working:
                    with contextlib.suppress(queue.Empty):
                        working -= self._serve(self._inbox.get(timeout=SLICE_SECONDS))
                    tick()
            finally:
                self._cancelled.set()

    def _serve(
        self, message: concurrent.futures.Future | tuple[int, _Pairs, threading.Event]
    ) -> bool:
        """Act on a thread's message, and return whether it was that thread's last."""
        if isinstance(message, concurrent.futures.Future):
            message.result()
            return True
        part, pairs, ready = message
        self._parts[part] = self._program.part(
            part, self._devices, self._shared, pairs, self._threads
        )
        ready.set()
        return False

    def _work(self) -> None:
        program = self._program
        # Left in NumPy, as a compiled call takes up many arrays far faster than `device_put`.
        blank = jax.tree.map(lambda t: np.zeros((self._size, *t.shape), t.dtype), program.run)
        chunk = _Chunk(self._size, blank)
        coroutines = (
            Coroutines(program.driver, self._problems, program.brief)
            if program.coroutine_part
            else None
        )
        with (
            self._precision(),
            placement.following([self._device]),
            caching_small_programs(),
        ):
            while True:
                filled = self._refill(chunk)
                if coroutines:
                    coroutines.begin(chunk.index, filled)
                    due = chunk.wanted == program.coroutine_part
                    if due.any():
                        chunk.runs, chunk.wanted[due] = coroutines.resume(chunk.runs, due), 0
                parts = np.unique(chunk.wanted[chunk.wanted != _FREE]).tolist()
                if not parts or self._cancelled.is_set():
                    return
                for part in parts:
                    reports = self._advance(chunk, part)
                    ended = chunk.wanted == ENDED
                    # Only part 0 reports.
                    chunk.wanted[ended] = 0 if part else _FREE
                    if reports is None or not ended.any():
                        continue
                    if coroutines:
                        rows = coroutines.end(chunk.runs, reports, ended)
                        self._buffer.enter(chunk.index[ended], rows)
                    else:
                        # A shortcut leaves some problems to the whole algorithm.
                        ended &= np.asarray(reports.status) != Status.RUNNING
                        self._buffer.enter(chunk.index[ended], reports, ended)

    def _advance(self, chunk: _Chunk, part: int) -> Result | None:
        """Run a slice of a part, unless the sweep is cancelled, and return its reports."""
        due, in_turn = chunk.wanted == part, self._program.takes_turns(part, self._each)
        # In step, a slice much longer than a typical problem would wait for the slowest.
        sizer = chunk.sizers.setdefault(part, SliceSizer(8 if in_turn else 2))
        if self._shares_work:
            sizer.steps = max(sizer.steps, _SHORTEST_SHARED_SLICE)
        pairs = self._pairs(chunk, due * sizer.steps)
        advance = self._part(part, pairs)
        if advance is None:
            return None
        started = time.perf_counter()
        outcome = advance(self._shared, pairs)
        wanted = np.asarray(outcome.wanted)
        reached, fresh = due & (wanted != NOT_REACHED), chunk.fresh.copy()
        chunk.runs = outcome.run
        chunk.wanted[reached], chunk.fresh[reached] = wanted[reached], False
        chunk.last_turn[reached] = chunk.last_turn.max() + 1
        used_all = np.mean(chunk.wanted[due] == part) > (0 if in_turn else 0.5)
        if not self._shares_work:
            sizer.observe(sizer.steps, time.perf_counter() - started, used_all)
        elif fresh.any():
            # Every slice pays for a first step of the whole chunk, so it should end most.
            taken = sizer.steps - np.asarray(outcome.max_steps)[fresh]
            left = wanted[fresh] == part
            taken = np.where(left, taken * (1 + 2 * left.mean() ** 2) + 1, taken)
            sizer.steps = int(np.quantile(taken, _ENDED_IN_A_SLICE))
        return outcome.report

    def _part(self, part: int, pairs: _Pairs) -> Callable | None:
        """A compiled part, or None once the sweep is cancelled."""
        if part not in self._parts:
            ready = threading.Event()
            self._inbox.put((part, pairs, ready))
            while not (self._cancelled.is_set() or ready.wait(SLICE_SECONDS)):
                pass
        return None if self._cancelled.is_set() else self._parts[part]

    def _pairs(self, chunk: _Chunk, max_steps: np.ndarray) -> _Pairs:
        index, fresh, last_turn = map(np.copy, (chunk.index, chunk.fresh, chunk.last_turn))
        if chunk.rows is None:
            rows = self._problems.take(index)
            chunk.rows = rows if cpu.in_use() else jax.device_put(rows, self._split)
        pairs = Slot(index, chunk.rows, fresh, max_steps.astype(np.int32), last_turn), chunk.runs
        # The runs too, as XLA returns their empty arrays unsplit.
        return jax.device_put(pairs, self._split) if self._split else pairs

    def _refill(self, chunk: _Chunk) -> np.ndarray:
        """Give free slots their next problems, and return which ones got one."""
        free = np.flatnonzero(chunk.wanted == _FREE)
        with self._lock:
            count = len(free)
            if self._in_turn:
                # Empty slots cost nothing then, and smaller last shares let threads end together.
                count = min(count, max(len(self._waiting) // self._threads, self._size // 8, 1))
            taken, self._waiting = self._waiting[:count], self._waiting[count:]
        filled = np.zeros(self._size, bool)
        filled[free[: len(taken)]] = True
        chunk.index[filled], chunk.wanted[filled], chunk.fresh[filled] = taken, 0, True
        if len(taken):
            chunk.rows = None
        return filled
