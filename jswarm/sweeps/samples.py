"""The few problems of a sweep on which its functions are traced and checked."""

import jax
import numpy as np
from jax.typing import ArrayLike

from jswarm.assembly.arguments import Arguments
from jswarm.assembly.modes import evaluator_for
from jswarm.assembly.problem import parse
from jswarm.core.result import Result
from jswarm.evaluation.evaluator import Evaluator
from jswarm.runtime.tracers import is_staging, is_traced
from jswarm.sweeps.rows import naming_problem, one_problem, replace_each

_MOST_SAMPLES = 6
_BYTES_AT_ONCE = 2**24


class CheckedRows:
    """The first problem, and those whose numbers are the hardest on float32.

    Attributes:
        first: The first problem's value for each `Each`. Those in `args` stand in for the others'.
    """

    def __init__(self, arguments: Arguments, swept: dict[str, np.ndarray], size: int) -> None:
        self._arguments, self._swept = arguments, swept
        self._empty = not size
        real = size > 0 and not (is_staging() or is_traced(swept, vars(arguments)))
        self.first = {name: _first_row(rows) for name, rows in swept.items()}
        self._indices = [0] if real else []
        if real and not arguments.host:
            data = [rows for name, rows in swept.items() if name.startswith(("args", "bounds"))]
            extremes = [size - 1, *(index for rows in data for index in _extreme_rows(rows))]
            self._indices = list(dict.fromkeys([0, *extremes]))[:_MOST_SAMPLES]

    def evaluator(self) -> Evaluator:
        masked = [name for name, rows in self._swept.items() if np.ma.isMaskedArray(rows)]
        for index in self._indices:
            with naming_problem(index):
                parse(one_problem(self._arguments, index), np.dtype(np.float64))
        made = []

        def make(row: dict[str, np.ndarray]) -> None:
            evaluator = evaluator_for(
                replace_each(self._arguments, lambda name, each: (self.first | row)[name]),
                [one_problem(self._arguments, index) for index in self._indices[1:]],
                hidden=self._swept,
                untraceable=f"JAX cannot trace the mask of {masked[0]}" if masked else None,
                empty=self._empty,
            )
            made.append(evaluator)

        settings = {name: rows for name, rows in self._swept.items() if name[:4] != "args"}
        # With no problem, there are no bounds or limits to look at, only their shapes.
        jax.vmap(make)(settings) if self._empty and settings else make({})
        return made[0]

    def answers(self, result: Result) -> list[object]:
        return [jax.tree.map(lambda leaf, i=i: leaf[i], result.x) for i in self._indices]


def _first_row(rows: np.ndarray) -> ArrayLike:
    if not len(rows):
        return np.zeros(rows.shape[1:], rows.dtype)
    return np.array(rows[0]) if isinstance(rows, np.ndarray) else rows[0]


def _extreme_rows(rows: np.ndarray) -> list[int]:
    """Those with the largest numbers, and with the smallest that are not all 0."""
    if not isinstance(rows, np.ndarray) or rows.dtype.kind not in "iuf" or not rows[0].size:
        return []
    step = max(1, _BYTES_AT_ONCE // rows[:1].nbytes)
    parts = (np.asarray(rows[start : start + step]) for start in range(0, len(rows), step))
    sizes = np.concatenate([np.fmax.reduce(np.abs(p).reshape(len(p), -1), axis=1) for p in parts])
    sizes = np.where(np.isfinite(sizes), sizes, 0)
    return [int(sizes.argmax()), int(np.where(sizes > 0, sizes, np.inf).argmin())]
