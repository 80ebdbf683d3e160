"""Compiled functions so slow that a batch is evaluated a few points at a time.

A compiled call cannot be interrupted, and gives nothing until it ends. In small groups, Ctrl-C and
`max_time` act within a few evaluations, and the points that are done are kept.
"""

import time
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jswarm.evaluation.host import HostEvaluator
from jswarm.evaluation.record import Evaluation
from jswarm.evaluation.traced import TracedEvaluator
from jswarm.runtime.caches import code_cache
from jswarm.runtime.tracers import precision
from jswarm.tracing.program import Data
from jswarm.workers.dispatch import Dispatcher, PendingRows

# So many points still share the CPU's vector instructions.
_GROUP = 4


class GroupDispatcher(Dispatcher):
    """Fills host mode's tables from compiled functions. Groups have one size, so one program."""

    def __init__(self, tables: HostEvaluator, evaluator: TracedEvaluator, dynamic_args: Data):
        super().__init__(tables)
        self._evaluator = evaluator
        with precision(evaluator.dtype):
            self._dynamic_args = jax.device_put(dynamic_args)

    def work(self, job: PendingRows, deadline: float) -> None:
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
