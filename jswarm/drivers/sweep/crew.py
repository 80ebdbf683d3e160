"""The threads of a compiled sweep.

Each owns a chunk of slots. A call advances every slot by a slice; problems that have ended are
then written out, and waiting ones take their places.
"""

import collections
import concurrent.futures
import contextlib
import math
import queue
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.core.tracing import precision
from jswarm.drivers import capacity, cpu
from jswarm.drivers.engine import SLICE_SECONDS
from jswarm.drivers.pace import Pace
from jswarm.drivers.spreading import sharding
from jswarm.drivers.sweep.chunks import ENDED, Program, Slot
from jswarm.drivers.sweep.guides import Guides
from jswarm.drivers.sweep.ledger import Ledger
from jswarm.drivers.sweep.problems import Problems

_FREE = ENDED - 1


class Crew:
    def __init__(
        self,
        program: Program,
        problems: Problems,
        ledger: Ledger,
        mine: np.ndarray,
        chunk_size: int | None,
        devices: tuple[Any, ...] | None,
    ) -> None:
        """Prepare to solve those of the problems `mine` that the ledger still lacks."""
        algorithm, guided = program.plan.algorithm, program.plan.guided
        self._problems, self._ledger, self._dtype = problems, ledger, algorithm.shape.dtype
        self._waiting = mine[~ledger.done[mine]]
        self._lock, self._cancelled = threading.Lock(), threading.Event()
        self._program, self._devices = program, devices
        self._parts: dict[int, Any] = {}
        self._inbox: queue.SimpleQueue = queue.SimpleQueue()
        # In step, a slice much longer than a typical problem would wait for the slowest.
        self._growth = 8 if program.in_turn else 2

        sharers = len(devices) if devices else 1
        # Guides are Python, which threads would only take turns at.
        threads = cpu.cores() if cpu.is_default() and sharers == 1 and not guided else 1
        # The size depends on all the problems, so that a resumed sweep runs the same code.
        each = chunk_size or program.chunk_size(len(mine), threads * sharers)
        each = min(each, math.ceil(len(mine) / sharers))
        self._size = each * sharers
        self._threads = min(threads, math.ceil(len(self._waiting) / max(self._size, 1)))
        if not self._threads:
            return
        capacity.require(algorithm, each * self._threads)
        everywhere, self._split = (devices and sharding(devices, split) for split in (False, True))
        self._shared = jax.device_put(problems.shared, everywhere)
        blank = jax.tree.map(lambda t: np.zeros((self._size, *t.shape), t.dtype), program.run)
        self._blank = jax.device_put(blank, self._split)

    def run(self, tick: Callable[[], None]) -> None:
        """Solve them all. This thread calls `tick`, and compiles, under the user's own settings."""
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

    def _serve(self, message: Any) -> bool:
        """Act on a thread's message, and return whether it was that thread's last."""
        if isinstance(message, concurrent.futures.Future):
            message.result()
            return True
        part, pairs, ready = message
        self._parts[part] = self._program.compiled(part, self._devices, self._shared, pairs)
        ready.set()
        return False

    def _work(self) -> None:
        index, wanted = np.zeros(self._size, np.int32), np.full(self._size, _FREE)
        runs = self._blank
        paces: dict[int, Pace] = collections.defaultdict(lambda: Pace(self._growth))
        program = self._program
        guides = program.plan.guided and Guides(program.plan, self._problems, program.brief)
        with precision(self._dtype):
            while True:
                fresh = self._refill(index, wanted)
                if guides:
                    guides.begin(index, fresh)
                    due = wanted == program.guides_part
                    if due.any():
                        runs, wanted[due] = guides.consult(runs, due), 0
                parts = np.unique(wanted[wanted != _FREE]).tolist()
                if not parts:
                    return
                for part in parts:
                    due, pace = wanted == part, paces[part]
                    pairs = self._pairs(index.copy(), fresh, due * pace.steps, runs)
                    advance = self._part(part, pairs)
                    if advance is None:
                        return
                    started = time.perf_counter()
                    outcome = advance(self._shared, pairs)
                    runs, wanted[due] = outcome.run, np.asarray(outcome.wanted)[due]
                    unfinished = 2 * np.sum(wanted[due] == part) > due.sum()
                    pace.observe(pace.steps, time.perf_counter() - started, unfinished)
                    ended = wanted == ENDED
                    # Only part 0 reports.
                    wanted[ended] = 0 if part else _FREE
                    if ended.any() and guides:
                        self._ledger.enter(index[ended], guides.end(runs, outcome.report, ended))
                    elif ended.any() and not part:
                        self._ledger.enter(index[ended], outcome.report, ended)

    def _part(self, part: int, pairs: Any) -> Any:
        """A compiled part, or None once the sweep is cancelled."""
        if part not in self._parts:
            ready = threading.Event()
            self._inbox.put((part, pairs, ready))
            while not (self._cancelled.is_set() or ready.wait(SLICE_SECONDS)):
                pass
        return None if self._cancelled.is_set() else self._parts[part]

    def _pairs(self, index: np.ndarray, fresh: np.ndarray, fuel: np.ndarray, runs: Any) -> Any:
        pairs = Slot(index, self._problems.take(index), fresh, fuel.astype(np.int32)), runs
        # The runs too, as XLA returns their empty arrays unsplit.
        return jax.device_put(pairs, self._split) if self._split else pairs

    def _refill(self, index: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Give free slots their next problems, and return which ones got one."""
        free = np.flatnonzero(wanted == _FREE)
        with self._lock:
            taken, self._waiting = self._waiting[: len(free)], self._waiting[len(free) :]
        fresh = np.zeros(self._size, bool)
        fresh[free[: len(taken)]] = True
        index[fresh], wanted[fresh] = taken, 0
        return fresh
