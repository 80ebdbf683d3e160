"""Compiled functions so slow that a batch is evaluated a few points at a time.

A compiled call cannot be interrupted, and gives nothing until it ends. In small groups, Ctrl-C and
`max_time` act within a few evaluations, and the points that are done are kept.
"""

import time
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jswarm.core.caches import code_cache
from jswarm.core.tracing import precision
from jswarm.evaluation.cost import cost_of
from jswarm.evaluation.host import HostEvaluator
from jswarm.evaluation.program import Data
from jswarm.evaluation.record import Evaluation
from jswarm.evaluation.traced import TracedEvaluator
from jswarm.evaluation.workers import Dispatcher, Job

# A CPU takes some hundredths of a second for this many operations.
_COSTLY_OPERATIONS, _COSTLY_SECONDS = 3e7, 0.05
# So many points still share the CPU's vector instructions.
_GROUP = 4


def is_costly(evaluator: TracedEvaluator, seconds_a_point: Callable[[], float]) -> bool:
    """By a count of operations. Only a loop of unknown length, or a callback, has to be timed."""
    if any(function.batched for function in evaluator.functions):
        return False  # the user has asked for whole batches
    cost = cost_of(evaluator)
    unbounded = cost.loops or evaluator.calls_back
    return cost.operations > _COSTLY_OPERATIONS or (
        unbounded and all(seconds_a_point() > _COSTLY_SECONDS for _ in range(2))
    )


class GroupDispatcher(Dispatcher):
    """Fills host mode's tables from compiled functions. Groups have one size, so one program."""

    def __init__(self, tables: HostEvaluator, evaluator: TracedEvaluator, dynamic_args: Data):
        super().__init__(tables)
        self._evaluator = evaluator
        with precision(evaluator.dtype):
            self._dynamic_args = jax.device_put(dynamic_args)

    def work(self, job: Job, deadline: float) -> None:
        table, waiting = job.table, job.waiting()
        size = 1 if self._evaluator.calls_back or len(table.fun) == 1 else _GROUP
        first = (table.gradient, table.jacobian, table.residual_jacobian)
        order = 2 if table.hessian is not None else int(any(part is not None for part in first))
        program = _program(self._evaluator, order, job.objective, table.residuals is not None)
        for start in range(0, len(waiting), size):
            rows = waiting[start : start + size]
            group = table.rows(np.resize(rows, size))
            with precision(self._evaluator.dtype):
                found = jax.device_get(program(self._dynamic_args, group.points, group.directions))
            for name, values in vars(found).items():
                if values is not None and (column := getattr(table, name)) is not None:
                    column[rows] = values[: len(rows)]
            job.done[rows] = True
            if time.monotonic() > deadline:
                return


@code_cache()
def _program(evaluator: TracedEvaluator, order: int, objective: bool, residuals: bool) -> Callable:
    def evaluate(dynamic_args: Data, points: Array, directions: Array | None) -> Evaluation:
        return evaluator.evaluate(
            dynamic_args,
            points.T,
            order,
            objective=objective,
            residuals=residuals,
            directions=None if directions is None else directions.T,
        )

    return jax.jit(evaluate)
