"""The guides of a chunk's problems, for a method that has them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.core.algorithm import Run
from jswarm.core.guide import Detail
from jswarm.core.problem import Task
from jswarm.core.result import Result
from jswarm.drivers import cpu
from jswarm.drivers.guidance import Guidance, merged
from jswarm.drivers.plan import Plan
from jswarm.drivers.sweep.problems import Problems, Recipe


@functools.lru_cache(maxsize=64)
def _task_program(plan: Plan, recipe: Recipe) -> Any:
    def task(shared: Any, index: Any, row: list[Any]) -> Task:
        return plan.prepare(recipe.problem(shared, index, row)[0])[0]

    return cpu.jit_quickly(task)


def with_blank_info(plan: Plan, task: Callable[[], Task], report: Result, brief: bool) -> Result:
    """The types of a report, with those of the entries that a guide adds."""
    if plan.guided is None:
        return report
    info = plan.guided.guide(jax.device_get(task())).info(_detail(brief))
    return dataclasses.replace(report, info=report.info | jax.tree.map(np.asarray, info))


def task_of(plan: Plan, problems: Problems, index: int) -> Task:
    """One problem's task, or the stand-in of an empty sweep."""
    stand_ins = jax.tree.leaves(problems.shared)
    row = problems.take(index) if problems.size else [stand_ins[i] for i in problems.recipe.swept]
    return _task_program(plan, problems.recipe)(problems.shared, np.int32(index), row)


class Guides:
    def __init__(self, plan: Plan, problems: Problems, brief: bool) -> None:
        assert plan.guided is not None
        self._plan, self._algorithm = plan, plan.guided
        self._problems, self._detail = problems, _detail(brief)
        self._in_slot: dict[int, Guidance] = {}

    def begin(self, index: np.ndarray, fresh: np.ndarray) -> None:
        for slot in np.flatnonzero(fresh).tolist():
            task = task_of(self._plan, self._problems, int(index[slot]))
            self._in_slot[slot] = Guidance(self._algorithm, task)

    def consult(self, runs: Run, due: np.ndarray) -> Run:
        mail = jax.tree.map(np.array, runs.state.mail)
        for slot in np.flatnonzero(due).tolist():
            self._in_slot[slot].answer(mail, slot)
        return runs._replace(state=runs.state._replace(mail=mail))

    def end(self, runs: Run, reports: Result, ended: np.ndarray) -> Result:
        """The rows of the problems that have ended, with their guides' entries."""
        entries = [
            self._in_slot.pop(slot).info(runs.state.mail, self._detail, slot)
            for slot in np.flatnonzero(ended).tolist()
        ]
        rows = jax.tree.map(lambda column: np.asarray(column)[ended], reports)
        info = jax.tree.map(lambda *values: np.stack(values), *entries)
        return dataclasses.replace(rows, info=merged(rows.info, info))


def _detail(brief: bool) -> Detail:
    return "counters" if brief else "memories"
