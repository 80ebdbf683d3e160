"""Descents whose points Python evaluates, or is told, a job at a time."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jswarm.evaluation.host import HostEvaluator, Table, as_measured
from jswarm.evaluation.objective import Objective, Slopes, gram_of, stacked
from jswarm.runtime.batches import Batch
from jswarm.workers.dispatch import PendingRows


class PendingError(Exception):
    """A step cannot go on before its objective's `job` is done. It is then taken again."""


class Journal(Objective):
    """One problem's functions, answered from what has been evaluated in this generation.

    Steps are pure, so one that is taken again asks for the same, and so does a resumed run.

    Attributes:
        entries: The points of each call so far, and its answer.
        heard: How many of them the run has taken.
    """

    def __init__(self, functions: HostEvaluator) -> None:
        self.spec, self._functions = functions.spec, functions
        self.entries: list[tuple[Batch, Slopes]] = []
        self.heard = 0
        self.job: PendingRows | None = None

    def select(self, index: Batch) -> Self:
        return self

    def values(self, points: Batch, mask: Batch, residuals: bool = False) -> Slopes:
        points = np.broadcast_to(points, (len(points), *mask.shape))

        def answer(table: Table) -> Slopes:
            found = Slopes(table.fun, table.constraints, residuals=table.residuals)
            return jax.tree.map(lambda a: a.T.reshape(*a.shape[:0:-1], *mask.shape), found)

        flat = points.reshape(len(points), -1), mask.ravel()
        if residuals:
            # These are large, so only the Gram matrices that they give are kept.
            return answer(self._table(*flat, 0, True))
        return self._answer(points, lambda: answer(self._table(*flat, 0, False)))

    def derivatives(self, x: Batch, active: Batch, order: int) -> Slopes:
        def answer() -> Slopes:
            table = self._table(x, active, order, False)
            found = Slopes(*(getattr(table, name) for name in Slopes._fields[:5]))
            return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), found)

        return self._answer(x, answer)

    def exact_gram(self, x: Batch, active: Batch, span: Batch) -> Slopes:
        table, rows = self._exact_rows(x, active, span)
        gram, serial = gram_of(rows)
        return Slopes(table.fun, table.constraints.T, gram=gram.transpose(1, 2, 0), serial=serial)

    def gram(self, x: Batch, *rest: Batch) -> Slopes:
        return self._answer(x, lambda: super(Journal, self).gram(x, *rest))

    def linearized(self, x: Batch, share: Batch, span: Batch, lower: Batch, upper: Batch) -> Batch:
        """What is `stacked`. No other entry has residuals, and no lane counts these evaluations."""
        active = np.ones(x.shape[1], bool)

        def answer() -> Slopes:
            if self.spec.exact.residual_jacobian and share.any():
                table, rows = self._exact_rows(x, active, span)
                return Slopes(table.fun, None, residuals=rows, stencil=(x.copy(), active, active))
            rows, (points, found, mask) = self.differenced(x, active, share, span, lower, upper)
            taken = points[:, mask], mask[mask], ~mask[mask]
            return Slopes(found.fun[mask], None, residuals=rows, stencil=taken)

        return self._answer(x, answer).residuals.copy()

    def _exact_rows(self, x: Batch, active: Batch, span: Batch) -> tuple[Table, Batch]:
        table = self._table(x, active, 1, True)
        return table, stacked(table.residuals, table.residual_jacobian.swapaxes(1, 2), span.T)

    def _answer(self, points: Batch, find: Callable[[], Slopes]) -> Any:
        if self.heard < len(self.entries):
            known = self.entries[self.heard][0]
            # A resumed run may ask for other points, as on another machine.
            if known.shape != points.shape or not np.allclose(known, points, 1e-12, 0):
                del self.entries[self.heard :]
        if self.heard == len(self.entries):
            self.entries.append((np.array(points), find()))
            self.job = None
        self.heard += 1
        return self.entries[self.heard - 1][1]

    def _table(self, points: Batch, mask: Batch, order: int, residuals: bool) -> Table:
        job = self.job
        if job is None or not np.array_equal(job.table.points, points.T):
            table = self._functions.table(points.T.copy(), order, None, residuals)
            job = PendingRows(table, mask, np.zeros(len(mask), bool), True)
        self.job = job = job._replace(wanted=mask)
        if len(job.waiting()):
            raise PendingError
        return as_measured(job.table, self.spec.dtype)
