"""A chunk of a sweep whose problems begin with the swarm of descents."""

import dataclasses
import math
import operator
import threading
from collections.abc import Callable

import jax
import numpy as np

from jswarm.algorithm import random
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result
from jswarm.core.status import Status
from jswarm.drivers import capacity
from jswarm.drivers.descents import handing_on
from jswarm.drivers.descents.pool import Descents, Pool
from jswarm.evaluation.cost import cost_of
from jswarm.evaluation.lanes import Compiled
from jswarm.methods.auto.descents import search
from jswarm.methods.auto.descents.state import Settings, State
from jswarm.runtime import batches, blocks, cpu, placement, turns
from jswarm.structure.guide import guide_for
from jswarm.structure.sharing import NeutralCache
from jswarm.sweeps.problems import Problems
from jswarm.sweeps.scheduler import Caps, ProblemQueue, Sweep, run_chunks

# NumPy's calls cost little beside their work from about 2,000 lanes on. An accelerator takes more.
_SLOTS_ON_A_CPU, _SLOTS_ON_AN_ACCELERATOR = 4096, 2**15
_BYTES_ON_A_CPU = 2**28
# What a lane's step costs in NumPy, as operations: in all, and for an entry of its matrix.
_STEP_OPERATIONS, _ENTRY_OPERATIONS = 10_000, 200
_POOL_OPERATIONS = 5e6  # what Python adds to a step, however few its problems
_USUAL_LANES = 8  # of one problem
_POINTS_AT_ONCE = 2**21  # of designs
_STEPS = 4  # before ended lanes are looked for
# Problems are judged and begun once this share of the slots is waiting for that.
_RENEWED = 1 / 2


def problem_rows(problems: Problems, index: np.ndarray) -> ProblemData:
    """The data of these problems, along a last axis."""
    leaves, structure = jax.tree.flatten(problems.shared[0])
    rows = dict(zip(problems.swept.swept, problems.rows, strict=True))

    def column(place: int, leaf: np.ndarray) -> np.ndarray:
        if place in rows:
            return np.ascontiguousarray(np.moveaxis(np.asarray(rows[place][index]), 0, -1))
        return np.repeat(np.asarray(leaf)[..., None], len(index), -1)

    problem = jax.tree.unflatten(structure, map(column, range(len(leaves)), leaves))
    if problems.swept.own_seeds:
        return problem
    return problem._replace(key=random.folded(problem.key, index))


def blank_report(settings: Settings, problems: Problems, brief: bool) -> Result:
    with np.errstate(all="ignore"):
        state = search.init(settings, handing_on.as_batch(problems.shared[0]), not brief)
        return handing_on.only_row(search.report(settings, state, not brief))


class DescentSweep:
    """One attempt at the descents of a sweep's problems."""

    def __init__(self, sweep: Sweep, caps: Caps) -> None:
        assert sweep.loop.descents is not None
        self.sweep, self.settings, self._caps = sweep, sweep.loop.descents, caps
        first = len(jax.tree.leaves(sweep.problems.shared[0]))
        pairs = zip(sweep.problems.swept.swept, sweep.problems.rows, strict=True)
        self.rows = {place - first: rows for place, rows in pairs if place >= first}
        self.functions = sweep.loop.lane_functions(tuple(self.rows), alone=False)
        self.size, self.shared, self.turn = 0, NeutralCache(), threading.Lock()

    @staticmethod
    def waiting(sweep: Sweep) -> np.ndarray:
        return np.setdiff1d(sweep.mine[~sweep.buffer.done[sweep.mine]], list(sweep.left)).astype(
            int
        )

    def run(self, waiting: np.ndarray, tick: Callable[[], None]) -> None:
        on_cpu, spec = self.functions.on_cpu, self.settings.spec
        devices = list(self.sweep.devices or [placement.device()])
        devices *= self._caps.threads or (
            max(self._threads(len(waiting)) // len(devices), 1) if on_cpu else 1
        )
        row = sum(rows[:1].nbytes for rows in self.rows.values())
        each = _USUAL_LANES * (row + 4 * spec.size * (spec.size + 32) * spec.dtype.itemsize)
        room = capacity.room(self.sweep.problems.shared) / (len(devices) if on_cpu else 4)
        most = _SLOTS_ON_A_CPU if on_cpu else _SLOTS_ON_AN_ACCELERATOR
        size = blocks.power_of_two(min(room, _BYTES_ON_A_CPU if on_cpu else room) / each, 1, most)
        self.size = min(self._caps.chunk_size or size, math.ceil(len(waiting) / len(devices)))
        run_chunks(
            lambda: _Chunk(self), devices[: len(waiting)], ProblemQueue(waiting), spec.dtype, tick
        )

    def _threads(self, problems: int) -> int:
        """As many as compiled code can keep busy while one does the steps' own arithmetic."""
        entries = self.settings.spec.size**2
        # A second thread has a pool of its own.
        own = _STEP_OPERATIONS + _ENTRY_OPERATIONS * entries + 2 * _POOL_OPERATIONS / problems
        busy = 1 + self.functions.step_operations(self.settings.fits) / own
        if cost_of(self.functions.evaluator).uneven:
            return cpu.cores()
        return min(max(round(busy), 1 + (problems > _SLOTS_ON_A_CPU)), cpu.cores())

    def smaller(self, error: Exception) -> tuple[Sweep, Caps]:
        """Blocks take the memory, and they do not depend on the chunk."""
        batch_size = capacity.narrowed(self.functions, error).batch_size
        loop = dataclasses.replace(self.sweep.loop, batch_size=batch_size)
        return self.sweep._replace(loop=loop), self._caps


class _Chunk:
    def __init__(self, attempt: DescentSweep) -> None:
        self._sweep, self._settings, self._rows = attempt.sweep, attempt.settings, attempt.rows
        self._index, self._turn = np.full(attempt.size, -1), attempt.turn
        rows = [np.zeros((attempt.size, *a.shape[1:]), a.dtype) for a in self._rows.values()]
        shared = jax.device_put(self._sweep.problems.shared[1], placement.device())
        self._objective = Compiled(attempt.functions, shared, rows)
        self._guide = guide_for(self._settings, self._objective, attempt.size, attempt.shared)
        self._descents = Descents(self._settings, self._objective, self._guide)
        self._pool: Pool | None = None

    def advance(self, waiting: ProblemQueue) -> bool:
        with np.errstate(all="ignore"), turns.taking(self._turn):
            pool, held = self._pool, self._index >= 0
            busy = pool.busy if pool else held
            idle = ~busy & (held | (len(waiting) > 0))
            if idle.sum() >= max(_RENEWED * (idle | busy).sum(), 1):
                self._renew(np.flatnonzero(held & ~busy), waiting)
            if self._pool and self._pool.lanes is not None:
                self._pool = self._descents.descended(self._pool, _STEPS)
        return bool((self._index >= 0).any() or len(waiting))

    def _renew(self, ready: np.ndarray, waiting: ProblemQueue) -> None:
        """Judge the problems whose lanes have ended, take in new ones, and launch their lanes."""
        parts = []
        if self._pool and len(ready):
            parts.append(self._going_on(ready, self._descents.judged(self._pool, ready)))
        free = np.flatnonzero(self._index < 0)
        at_once = max(_POINTS_AT_ONCE // (self._settings.design * self._settings.spec.size), 1)
        at_once = at_once if self._sweep.loop.on_cpu and not self._guide else len(free)
        while len(free):
            room = self._guide.dictionaries.room(self._index >= 0) if self._guide else at_once
            if not len(index := waiting.take(min(len(free), at_once, room))):
                break
            slots, free = np.split(free, [len(index)])
            parts.append(self._going_on(slots, self._sampled(slots, index)))
        if not parts:
            return
        slots, state = batches.joined(*parts)
        if self._pool is None:
            blank = batches.take(self._blank, np.zeros(len(self._index), int))
            self._pool = Pool.of(self._settings, blank)
        if len(slots):
            batches.put(self._pool.state, slots, state)
            self._pool = self._descents.launched(self._pool, slots, state)

    def _sampled(self, slots: np.ndarray, index: np.ndarray) -> State:
        sweep, settings = self._sweep, self._settings
        self._index[slots] = index
        for held, rows in zip(self._objective.rows, self._rows.values(), strict=True):
            held[slots] = rows[index]
        objective, guide = self._objective.select(slots), self._descents.guide
        state = search.init(settings, problem_rows(sweep.problems, index), not sweep.brief)
        state = search.sampled(settings, state, objective, guide and guide.select(slots))
        self._blank = search.verified(settings, state, objective)
        return self._blank

    def _going_on(self, slots: np.ndarray, state: State) -> tuple[np.ndarray, State]:
        """Those of the problems that have a next generation. The others leave their slots."""
        sweep, settings, state = self._sweep, self._settings, self._descents.planned(state)
        goes_on = state.wanted.any(axis=0)
        if not goes_on.all():
            over, index = (
                batches.take(state, np.flatnonzero(~goes_on)),
                self._index[slots[~goes_on]],
            )
            reports = search.report(settings, over, not sweep.brief)
            ended = reports.status != Status.RUNNING
            sweep.buffer.enter(index[ended], reports, ended)
            if sweep.buffer.witness and len(some := np.flatnonzero(reports.info["n_minima"] > 1)):
                info = search.report(settings, batches.take(over, some), True).info
                sweep.buffer.witness(index[some], info)
            if not ended.all():
                unsettled = batches.take(over, np.flatnonzero(~ended))
                found = handing_on.earlier(settings, unsettled)
                for row, number in enumerate(index[~ended].tolist()):
                    sweep.left[number] = jax.tree.map(operator.itemgetter(row), found)
            self._index[slots[~goes_on]] = -1
        return batches.take((slots, state), np.flatnonzero(goes_on))
