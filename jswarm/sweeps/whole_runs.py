"""A chunk of a sweep in which each slot holds a driver's whole run, and one program advances all.

A call advances the chunk by a slice. Problems that have ended are then written out, and waiting
ones take their places.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.algorithm.steps import RunState
from jswarm.core.result import Result
from jswarm.drivers import capacity
from jswarm.evaluation.devices import sharding
from jswarm.runtime import cpu, placement
from jswarm.runtime.slices import SliceSizer
from jswarm.sweeps.chunks import program_for
from jswarm.sweeps.coroutines import Coroutines
from jswarm.sweeps.scheduler import Caps, ProblemQueue, Sweep, run_chunks
from jswarm.sweeps.slots import ENDED, NOT_REACHED, Slot

_FREE = NOT_REACHED - 1


class RunSweep:
    """One attempt at the problems that a sweep's buffer lacks."""

    def __init__(self, sweep: Sweep, caps: Caps) -> None:
        self.sweep, self._caps, devices = sweep, caps, sweep.devices
        self.program = program = program_for(sweep.loop, sweep.problems, sweep.brief)
        sharers = len(devices) if devices else 1
        # Coroutines are Python, which threads would only take turns at.
        alone = sharers > 1 or program.coroutine_part or not sweep.loop.on_cpu
        self.threads = 1 if alone else caps.threads or cpu.cores()
        # The size depends on all the problems, so that a resumed sweep runs the same code.
        count = len(sweep.left or sweep.mine)
        each = caps.chunk_size or program.chunk_size(count, self.threads * sharers)
        self.each = min(each, math.ceil(count / sharers))
        self.size, self.in_turn = self.each * sharers, program.takes_turns(0, self.each)
        everywhere, self.split = (
            sharding(devices, split) if devices else None for split in (False, True)
        )
        self.shared = placement.put(sweep.problems.shared, everywhere)

    @staticmethod
    def waiting(sweep: Sweep) -> np.ndarray:
        return sweep.mine[~sweep.buffer.done[sweep.mine]]

    def run(self, waiting: np.ndarray, tick: Callable[[], None]) -> None:
        self.threads = min(self.threads, math.ceil(len(waiting) / self.size))
        if self.threads * self.size > 1:
            capacity.check(self.threads * self.each * self.program.bytes, self.shared)
        devices, dtype = [placement.device()] * self.threads, self.program.driver.spec.dtype
        run_chunks(lambda: _Chunk(self), devices, ProblemQueue(waiting), dtype, tick)

    def smaller(self, error: Exception) -> tuple[Sweep, Caps]:
        """Fewer threads or smaller chunks, or at last smaller batches of points."""
        sweep, excess = self.sweep, capacity.excess_in(error) or 2
        # Problems that run in turn share their temporaries, so a smaller chunk saves little.
        if self.threads > 1 and self.in_turn:
            return sweep, Caps(self.each, capacity.divided(self.threads, excess))
        if self.each > 1:
            return sweep, Caps(capacity.divided(self.each, excess), self.threads)
        loop = capacity.halved(sweep.loop, sweep.problems.shared[0], error)
        return sweep._replace(loop=loop), self._caps


class _Chunk:
    def __init__(self, attempt: RunSweep) -> None:
        self._attempt, self._sweep, self._program = attempt, attempt.sweep, attempt.program
        size, program = attempt.size, attempt.program
        self._index, self._last_turn = np.zeros((2, size), np.int32)
        self._wanted, self._fresh = np.full(size, _FREE), np.zeros(size, bool)
        self._inputs: Any = None  # on the device, until a slot is refilled
        # Left in NumPy, as a compiled call takes up many arrays far faster than `device_put`.
        self._runs = jax.tree.map(lambda t: np.zeros((size, *t.shape), t.dtype), program.run)
        self._sizers: dict[int, SliceSizer] = {}
        self._coroutines = None
        if program.coroutine_part:
            self._coroutines = Coroutines(program.driver, self._sweep.problems, program.brief)

    def advance(self, waiting: ProblemQueue) -> bool:
        filled, coroutines, wanted = self._refill(waiting), self._coroutines, self._wanted
        if coroutines:
            coroutines.begin(self._index, filled)
            if (due := wanted == self._program.coroutine_part).any():
                self._runs, wanted[due] = coroutines.resume(self._runs, due), 0
        parts = np.unique(wanted[wanted != _FREE]).tolist()
        for part in parts:
            reports = self._slice(part)
            ended = wanted == ENDED
            # Only part 0 reports.
            wanted[ended] = 0 if part else _FREE
            if reports is not None and ended.any():
                rows = (
                    (coroutines.end(self._runs, reports, ended),)
                    if coroutines
                    else (reports, ended)
                )
                self._sweep.buffer.enter(self._index[ended], *rows)
        return bool(parts)

    def _slice(self, part: int) -> Result | None:
        attempt, due = self._attempt, self._wanted == part
        in_turn = self._program.takes_turns(part, attempt.each)
        # In step, a slice much longer than a typical problem would wait for the slowest.
        sizer = self._sizers.setdefault(part, SliceSizer(8 if in_turn else 2))
        pairs = self._pairs(due * sizer.steps)
        advance = self._program.part(
            part, self._sweep.devices, attempt.shared, pairs, attempt.threads
        )
        started = time.perf_counter()
        outcome = advance(attempt.shared, pairs)
        wanted = np.asarray(outcome.wanted)
        reached, self._runs = due & (wanted != NOT_REACHED), outcome.run
        self._wanted[reached], self._fresh[reached] = wanted[reached], False
        self._last_turn[reached] = self._last_turn.max() + 1
        used_all = np.mean(self._wanted[due] == part) > (0 if in_turn else 0.5)
        sizer.observe(sizer.steps, time.perf_counter() - started, used_all)
        return outcome.report

    def _pairs(self, max_steps: np.ndarray) -> tuple[Slot, RunState]:
        index, fresh, last_turn = map(np.copy, (self._index, self._fresh, self._last_turn))
        left, split = self._sweep.left, self._attempt.split
        if self._inputs is None:
            rows = [left.get(i) or next(iter(left.values())) for i in index.tolist() if left]
            earlier = jax.tree.map(lambda *leaves: np.stack(leaves), *rows) if rows else None
            inputs = self._sweep.problems.take(index), earlier
            self._inputs = inputs if cpu.in_use() else jax.device_put(inputs, split)
        rows, earlier = self._inputs
        pairs = Slot(index, rows, fresh, max_steps.astype(np.int32), last_turn, earlier), self._runs
        # The runs too, as XLA returns their empty arrays unsplit.
        return jax.device_put(pairs, split) if split else pairs

    def _refill(self, waiting: ProblemQueue) -> np.ndarray:
        """Give free slots their next problems, and return which ones got one."""
        attempt, free = self._attempt, np.flatnonzero(self._wanted == _FREE)
        count = len(free)
        if attempt.in_turn:
            # Empty slots cost nothing then, and smaller last shares let threads end together.
            count = min(count, max(len(waiting) // attempt.threads, attempt.size // 8, 1))
        taken, filled = waiting.take(count), np.zeros(attempt.size, bool)
        filled[free[: len(taken)]] = True
        self._index[filled], self._wanted[filled], self._fresh[filled] = taken, 0, True
        if len(taken):
            self._inputs = None
        return filled
