"""The coroutines of a chunk's problems, for a method that has them."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jswarm.algorithm.coroutine import Detail
from jswarm.algorithm.steps import RunState
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result
from jswarm.drivers.coroutine import CoroutineRunner, merged
from jswarm.drivers.driver import Driver
from jswarm.runtime import cpu
from jswarm.runtime.caches import code_cache
from jswarm.sweeps.problems import Problems, SweptLeaves


@code_cache()
def _data_program(driver: Driver, swept: SweptLeaves) -> Callable[..., ProblemData]:
    def problem(shared: object, index: jax.Array, row: list[jax.Array]) -> ProblemData:
        return driver.prepare(swept.problem(shared, index, row)[0])[0]

    return cpu.jit_quickly(problem)


def with_blank_info(
    driver: Driver, problem: Callable[[], ProblemData], report: Result, brief: bool
) -> Result:
    """The types of a report, with those of the entries that a coroutine adds."""
    if driver.coroutine_algorithm is None:
        return report
    info = driver.coroutine_algorithm.coroutine(jax.device_get(problem())).info(_detail(brief))
    return dataclasses.replace(report, info=report.info | jax.tree.map(np.asarray, info))


def problem_of(driver: Driver, problems: Problems, index: int) -> ProblemData:
    """One problem's data, or the stand-in of an empty sweep."""
    stand_ins = jax.tree.leaves(problems.shared)
    row = problems.take(index) if problems.size else [stand_ins[i] for i in problems.swept.swept]
    return _data_program(driver, problems.swept)(problems.shared, np.int32(index), row)


class Coroutines:
    def __init__(self, driver: Driver, problems: Problems, brief: bool) -> None:
        assert driver.coroutine_algorithm is not None
        self._driver, self._algorithm = driver, driver.coroutine_algorithm
        self._problems, self._detail = problems, _detail(brief)
        self._in_slot: dict[int, CoroutineRunner] = {}

    def begin(self, index: np.ndarray, fresh: np.ndarray) -> None:
        for slot in np.flatnonzero(fresh).tolist():
            problem = problem_of(self._driver, self._problems, int(index[slot]))
            self._in_slot[slot] = CoroutineRunner(self._algorithm, problem)

    def resume(self, runs: RunState, due: np.ndarray) -> RunState:
        buffer = jax.tree.map(np.array, runs.state.buffer)
        for slot in np.flatnonzero(due).tolist():
            self._in_slot[slot].answer(buffer, slot)
        return runs._replace(state=runs.state._replace(buffer=buffer))

    def end(self, runs: RunState, reports: Result, ended: np.ndarray) -> Result:
        """The rows of the problems that have ended, with their coroutines' entries."""
        entries = [
            self._in_slot.pop(slot).info(runs.state.buffer, self._detail, slot)
            for slot in np.flatnonzero(ended).tolist()
        ]
        rows = jax.tree.map(lambda column: np.asarray(column)[ended], reports)
        info = jax.tree.map(lambda *values: np.stack(values), *entries)
        return dataclasses.replace(rows, info=merged(rows.info, info))


def _detail(brief: bool) -> Detail:
    return "counters" if brief else "memories"
