"""The host's half of a sweep on accelerators: it refills the chunk, and picks each group of lanes.

It decides by counts and never by the clock, as a group's width can change a result's rounding.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.core import placement
from jswarm.core.result import Result
from jswarm.core.tracing import abstract
from jswarm.drivers import capacity
from jswarm.evaluation.devices import over_devices, sharding
from jswarm.sweeps.chunks import LARGEST_CHUNK, Limits, Program
from jswarm.sweeps.lanes import Chunk, Shared, best_group
from jswarm.sweeps.problems import Problems
from jswarm.sweeps.results import ResultBuffer

_SHARE_OF_DEVICE = 1 / 8  # for the state of a chunk, without its temporaries
# Each width is a program to compile for each step, so there are few.
_NARROWING, _NARROWEST, _MOST_WIDTHS = 4, 16, 5
_EXCHANGED = 1 / 16  # the share of a chunk that is refilled at once
_REPORT_SECONDS = 0.5


class LanePrograms:
    """The compiled programs for a chunk of `size` slots on each device."""

    def __init__(self, program: Program, size: int, devices: tuple[jax.Device, ...]) -> None:
        self._program, self._lanes, self._devices = program, program.lanes, devices
        self.driver = program.driver
        self._checked: dict[tuple, Callable] = {}
        self.size, self.exchanged = size, math.ceil(size * _EXCHANGED)
        narrower = (size // _NARROWING**k for k in range(1, _MOST_WIDTHS))
        self.widths = [size, *(width for width in narrower if width >= _NARROWEST)]
        self.everywhere, self.split = sharding(devices, False), sharding(devices, True)
        index = jax.ShapeDtypeStruct((), np.int32)
        self._lane = Chunk(index, program.row, program.run, index)  # type: ignore[arg-type]

    def blank(self) -> Callable:
        """A function of nothing that gives a chunk with every slot free."""

        def blank() -> Chunk:
            chunk = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), self._stacked(self.size))
            return chunk._replace(next_step=chunk.next_step + self._lanes.ended)

        jitted = jax.jit(blank, out_shardings=self.split)
        return self._program.compiled(("blank", self.size, self._devices), jitted.lower)

    def exchange(self) -> Callable:
        new = self._stacked(self.exchanged)
        return self._compiled(("exchange",), self._lanes.exchange, new.number, new.number, new.row)

    def advance(self, step: int, width: int) -> Callable:
        return self._compiled((step, width), functools.partial(self._lanes.advance, step, width))

    def _stacked(self, count: int) -> Chunk:
        def stacked(t: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            shape = count * len(self._devices), *t.shape
            return jax.ShapeDtypeStruct(shape, t.dtype, sharding=self.split)

        return jax.tree.map(stacked, self._lane)

    def _compiled(self, key: tuple, function: Callable, *others: object) -> Callable:
        def on_each(shared: Shared, *rows: object) -> object:
            own = over_devices(lambda shared, rows: function(shared, *rows), self._devices)
            return own(shared, rows) if len(self._devices) > 1 else function(shared, *rows)

        def lower() -> jax.stages.Lowered:
            shared = abstract(self._program.shared, self.everywhere)
            jitted = jax.jit(on_each, out_shardings=self.split, donate_argnums=1)
            return jitted.lower(shared, self._stacked(self.size), *others)

        if key not in self._checked:
            whole_key = *key, self.size, self._devices
            self._checked[key] = self._program.compiled(whole_key, lower, self.size > 1)
        return self._checked[key]


class _Reports(NamedTuple):
    """Results on their way from the device."""

    problems: np.ndarray  # their indices, or -1
    results: Result


class Scheduler:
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
        devices = devices or (placement.device(),)
        fitting = capacity.available() * _SHARE_OF_DEVICE / program.bytes
        size = limits.chunk_size or 2 ** int(math.log2(np.clip(fitting, 1, LARGEST_CHUNK)))
        # A power of two, so that few sizes are compiled.
        size = min(size, 2 ** math.ceil(math.log2(max(len(mine) / len(devices), 1))))
        # An estimate, to spare compilations that would only show the chunk to be too large.
        fitting = capacity.runs_that_fit(program.loop, *program.shared, size)
        size = size if fitting == size else capacity.divided(size, size / fitting)
        self.programs = LanePrograms(program, size, devices)
        self._problems, self._buffer, self._ended = problems, buffer, program.lanes.ended
        self._waiting = mine[~buffer.done[mine]]
        # For each device and slot: the problem yet to be reported, or -1, and its next step.
        self._index = np.full((len(devices), size), -1, np.int32)
        self._next_step = np.full_like(self._index, self._ended)
        self._reports: list[_Reports] = []

    def smaller(self, excess: float) -> Limits | None:
        """Limits that take less memory by that factor, if there are any."""
        size = self.programs.size
        return Limits(capacity.divided(size, excess)) if size > 1 else None

    def run(self, tick: Callable[[], None]) -> None:
        if not len(self._waiting):
            return
        programs, reported = self.programs, time.monotonic()
        # The first step is often the largest, and is checked before anything is allocated.
        programs.advance(0, programs.size)
        shared = jax.device_put(self._problems.shared, programs.everywhere)
        chunk = programs.blank()()
        while True:
            while len(self._waiting) and self._idle().sum(axis=1).max() >= programs.exchanged:
                chunk = self._exchange(shared, chunk, self._idle(), refill=True)
            drained = self._idle().all()
            if drained or time.monotonic() > reported + _REPORT_SECONDS:
                reported = time.monotonic()
                while (ended := self._idle() & (self._index >= 0)).any():
                    chunk = self._exchange(shared, chunk, ended, refill=False)
            if not drained:
                due = [np.bincount(row, minlength=self._ended + 1)[:-1] for row in self._next_step]
                step, place = best_group(np.array(due), programs.widths, programs.size)
                chunk = programs.advance(int(step), programs.widths[place])(shared, chunk)
            self._receive(chunk)
            if drained:
                return
            tick()

    def _idle(self) -> np.ndarray:
        return self._next_step == self._ended

    def _exchange(self, shared: Shared, chunk: Chunk, chosen: np.ndarray, refill: bool) -> Chunk:
        """Collect the results in the first of the `chosen` slots, and perhaps refill those."""
        programs = self.programs
        slots = np.argsort(~chosen, axis=1, kind="stable")[:, : programs.exchanged].astype(np.int32)
        at = np.arange(len(slots))[:, None], slots
        old, new = np.where(chosen[at], self._index[at], -1), np.full_like(slots, -1)
        if refill:
            taken, self._waiting = np.split(self._waiting, [chosen[at].sum()])
            # Dealt round, so that the devices share the last few.
            new.T.flat[np.flatnonzero(chosen[at].T)[: len(taken)]] = taken
        self._index[at] = np.where(chosen[at], new, self._index[at])
        # A guess until the next group has run, and a harmless one, as the device knows better.
        self._next_step[at] = np.where(new < 0, self._next_step[at], 0)
        rows = self._problems.take(np.maximum(new.ravel(), 0))
        incoming = jax.device_put((slots.ravel(), new.ravel(), rows), programs.split)
        chunk, results = programs.exchange()(shared, chunk, *incoming)
        if (old >= 0).any():
            self._reports.append(_Reports(old.ravel(), jax.copy_to_host_async(results)))
        return chunk

    def _receive(self, chunk: Chunk) -> None:
        """Wait for the devices, which is done nowhere else."""
        self._next_step = np.array(chunk.next_step).reshape(self._index.shape)
        while self._reports:
            index, results = self._reports.pop()
            self._buffer.enter(index[index >= 0], results, index >= 0)
