"""The engine for traced functions: slices of the compiled loop."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.core.algorithm import Cycle, Run
from jswarm.core.evaluation import Measured
from jswarm.core.problem import Task
from jswarm.drivers import cpu
from jswarm.drivers.engine import Engine
from jswarm.drivers.loop import Loop
from jswarm.drivers.pace import Pace
from jswarm.drivers.plan import Plan
from jswarm.drivers.spreading import sharding


def _stepping(plan: Plan, step: Callable[..., Run], jit: Callable) -> Callable:
    """`step(task, run, ...)` compiled, to give the next run and its outlook.

    A compiled call copies every array that it returns, so those left unchanged go around it.
    """

    @jit
    def changes(task: Task, run: Run, *arguments: Any) -> tuple[list[Any], jax.Array]:
        after = step(task, run, *arguments)
        pairs = zip(jax.tree.leaves(run), jax.tree.leaves(after), strict=True)
        return [None if new is old else new for old, new in pairs], plan.outlook(task, after)

    def call(task: Task, run: Run, *arguments: Any) -> tuple[Run, jax.Array]:
        changed, outlook = changes(task, run, *arguments)
        leaves, structure = jax.tree.flatten(run)
        merged = [old if new is None else new for old, new in zip(leaves, changed, strict=True)]
        return jax.tree.unflatten(structure, merged), outlook

    return call


@functools.lru_cache(maxsize=64)
def _phase_programs(loop: Loop) -> list[Any]:
    """One program for each phase, which compiles when first reached."""

    def advance(phase: Cycle, task: Task, run: Run, numbers: list[Any], fuel: jax.Array) -> Run:
        return loop.advance((phase,), task, numbers, run, fuel)[0]

    plan = loop.plan
    jit = cpu.jit_quickly if plan.algorithm.slow_to_compile else cpu.jit
    return [_stepping(plan, functools.partial(advance, phase), jit) for phase in plan.phases]


class CompiledEngine(Engine):
    def __init__(self, loop: Loop, task: Task, numbers: list[Any], forks: bool) -> None:
        super().__init__(loop.plan, task, forks)
        self._loop = loop
        self._everywhere = sharding(loop.devices, split=False) if loop.devices else None
        with self.precision():
            self._numbers = jax.device_put(numbers, self._everywhere)
        self._programs = _phase_programs(loop)
        self._paces = [Pace() for _ in self._programs]

    def advance(self, one_step: bool) -> None:
        if self.consults:
            self.consult(one_step)
            return
        phase_of_step = self.plan.phase_of_step
        phase = phase_of_step[self.now.outlook.next_step]
        steps = 1 if one_step else self._paces[phase].steps
        started = time.perf_counter()
        with self.precision():
            inputs = self.task, self.now.run
            if self._everywhere:
                # Otherwise the first slice would compile for one device, and the next for all.
                inputs = jax.device_put(inputs, self._everywhere)
            self._arrive(*self._programs[phase](*inputs, self._numbers, np.int32(steps)))
        used_all = not self.finished and phase_of_step[self.now.outlook.next_step] == phase
        self._paces[phase].observe(steps, time.perf_counter() - started, used_all)

    def measure_again(self, x: np.ndarray) -> Measured:
        with self.precision():
            points = jax.device_put(x[:, None])
            return self._loop.model.measure(self._loop.survey, self._numbers, points, 0, True)
