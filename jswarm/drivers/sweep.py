"""Many problems through one compiled program.

Each thread owns a chunk of slots. A call advances every slot by a slice; problems that have ended
are then written out, and waiting ones take their places.
"""

import dataclasses
import functools
import itertools
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.core import random
from jswarm.core.algorithm import Run
from jswarm.core.problem import Task
from jswarm.core.result import Result, concrete
from jswarm.core.tracing import precision
from jswarm.drivers import capacity, cpu
from jswarm.drivers.loop import Loop
from jswarm.drivers.pace import Pace

# The state of a chunk, by how it is run: in turn on a CPU, in step on a CPU, or on an accelerator.
_BYTES_IN_TURN, _BYTES_IN_STEP, _SHARE_OF_DEVICE = 2**22, 2**18, 1 / 8
_LARGEST_CHUNK = 2**16


class Problems(NamedTuple):
    """A sweep's inputs. Of the functions' numbers, those in `swept` have a row for each problem."""

    count: int
    task: Task
    numbers: list[Any]
    swept: dict[int, Any]


class _Slot(NamedTuple):
    index: Any
    swept: dict[int, Any]
    fresh: Any
    fuel: Any


def _problem(task: Task, numbers: list[Any], index: Array, swept: dict[int, Any]) -> tuple:
    task = task._replace(key=random.fold(task.key, index))
    return task, [swept.get(position, number) for position, number in enumerate(numbers)]


def traced_sweep(loop: Loop, problems: Problems, chunk_size: int | None) -> Result:
    """A sweep inside the user's own transformation."""

    def solve(row: tuple[Array, dict[int, Any]]) -> Result:
        return loop.solve(*_problem(problems.task, problems.numbers, *row), brief=True)

    capacity.require(loop.plan.algorithm, min(chunk_size or problems.count, problems.count))
    rows = jnp.arange(problems.count, dtype=jnp.int32), problems.swept
    if chunk_size is None or chunk_size >= problems.count:
        return jax.vmap(solve)(rows)
    return lax.map(solve, rows, batch_size=chunk_size)


class _Program:
    """The compiled chunks for one loop and one type of arguments."""

    def __init__(self, loop: Loop, types: tuple) -> None:
        plan = loop.plan

        @jax.jit
        def advance(task: Task, numbers: list[Any], slot: _Slot, run: Run) -> Any:
            task, numbers = _problem(task, numbers, slot.index, slot.swept)
            task, valid = plan.prepare(task)
            run = lax.cond(slot.fresh, lambda: plan.begin(task, valid), lambda: run)
            run = loop.advance(plan.phases, task, numbers, run, slot.fuel)
            return ~plan.due(plan.phases, task, run), run, plan.report(task, run, brief=True)

        self._advance = advance
        self._begin = jax.jit(lambda task: plan.begin(*plan.prepare(task)))
        self._compiled: dict[int, Any] = {}

    def inspect(self, problems: Problems) -> tuple[Any, Any, bool]:
        """The types of one run and its result, and whether a run fits in one CPU kernel."""
        run = self._begin.eval_shape(problems.task)
        swept = {position: problems.numbers[position] for position in problems.swept}
        slot = _Slot(np.int32(0), swept, np.bool_(False), np.int32(0))
        traced = self._advance.trace(problems.task, problems.numbers, slot, run)
        return run, traced.out_info[2], cpu.runs_as_one_kernel(traced)

    def compiled(self, size: int, in_turn: bool, *arguments: Any) -> Any:
        if size not in self._compiled:

            def chunk(task: Task, numbers: list[Any], slots: _Slot, runs: Run) -> Any:
                advance = functools.partial(self._advance, task, numbers)
                if in_turn:
                    # Inside one kernel a problem runs at full speed alone, and waits for no other.
                    return lax.map(lambda pair: advance(*pair), (slots, runs))
                return jax.vmap(advance)(slots, runs)

            self._compiled[size] = cpu.jit(chunk).lower(*arguments).compile()
        return self._compiled[size]


_program_for = functools.lru_cache(maxsize=64)(_Program)


def sweep(loop: Loop, problems: Problems, chunk_size: int | None) -> Result:
    types = tuple(map(jax.typeof, problems.numbers)), tuple(problems.swept)
    program = _program_for(loop, types)
    run, report, in_turn = program.inspect(problems)
    results = jax.tree.map(lambda leaf: np.empty((problems.count, *leaf.shape), leaf.dtype), report)
    if problems.count:
        threads = cpu.cores() if cpu.is_default() else 1
        size = min(chunk_size or _chunk_size(loop, problems, threads, in_turn), problems.count)
        threads = min(threads, math.ceil(problems.count / size))
        capacity.require(loop.plan.algorithm, size * threads)
        shared = jax.device_put((problems.task, problems.numbers))
        runs = jax.tree.map(lambda leaf: np.zeros((size, *leaf.shape), leaf.dtype), run)
        idle = _slots(problems, np.zeros(size, np.int32), np.zeros(size, bool), np.zeros(size))
        compiled = program.compiled(size, in_turn, *shared, idle, runs)
        crew = _Crew(problems, functools.partial(compiled, *shared), results, loop.plan.shape.dtype)
        crew.run(threads, size, runs)
    return concrete(results)


def _chunk_size(loop: Loop, problems: Problems, threads: int, in_turn: bool) -> int:
    each = capacity.run_bytes(loop.plan.algorithm)[0]
    each += sum(problems.numbers[position].nbytes for position in problems.swept)
    if cpu.is_default():
        room = _BYTES_IN_TURN if in_turn else _BYTES_IN_STEP
        # Several chunks a thread, so that they all end at about the same time.
        largest = min(room / each, problems.count / (4 * threads))
    else:
        largest = min(capacity.available() * _SHARE_OF_DEVICE / each, 2 * problems.count - 1)
    return 2 ** int(math.log2(min(max(largest, 1), _LARGEST_CHUNK)))


def _slots(problems: Problems, index: np.ndarray, fresh: np.ndarray, fuel: np.ndarray) -> _Slot:
    swept = {position: rows[index] for position, rows in problems.swept.items()}
    return _Slot(index, swept, fresh, fuel.astype(np.int32))


@dataclasses.dataclass
class _Crew:
    """The threads of one sweep, and the queue that they share."""

    problems: Problems
    advance: Any
    results: Result
    dtype: np.dtype

    def __post_init__(self) -> None:
        self._waiting = iter(range(self.problems.count))
        self._lock, self._cancelled = threading.Lock(), threading.Event()

    def run(self, threads: int, size: int, runs: Run) -> None:
        with ThreadPoolExecutor(threads) as pool:
            try:
                for future in [pool.submit(self._work, size, runs) for _ in range(threads)]:
                    future.result()
            finally:
                self._cancelled.set()

    def _work(self, size: int, runs: Run) -> None:
        index, busy, pace = np.zeros(size, np.int32), np.zeros(size, bool), Pace()
        with precision(self.dtype):
            while not self._cancelled.is_set():
                fresh = self._refill(index, busy)
                if not busy.any():
                    return
                slots = _slots(self.problems, index.copy(), fresh, busy * pace.steps)
                started = time.perf_counter()
                ended, runs, reports = self.advance(slots, runs)
                ended = np.asarray(ended) & busy
                busy &= ~ended
                # Only a full chunk shows what a slice will cost once the slots are refilled.
                pace.observe(pace.steps, time.perf_counter() - started, 2 * busy.sum() > size)
                if ended.any():
                    for into, rows in zip(
                        *map(jax.tree.leaves, (self.results, reports)), strict=True
                    ):
                        into[index[ended]] = np.asarray(rows)[ended]

    def _refill(self, index: np.ndarray, busy: np.ndarray) -> np.ndarray:
        """Give free slots their next problems, and return which ones got one."""
        free = np.flatnonzero(~busy)
        with self._lock:
            taken = list(itertools.islice(self._waiting, len(free)))
        fresh = np.zeros_like(busy)
        fresh[free[: len(taken)]] = True
        index[fresh] = taken
        busy |= fresh
        return fresh
