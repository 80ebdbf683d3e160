"""From a sweep's arguments to one compiled problem and the rows that vary it."""

import contextlib

import jax
import numpy as np
from jax.typing import ArrayLike

from jswarm.assembly.arguments import Arguments
from jswarm.assembly.problem import Traced, assemble_traced
from jswarm.core.box import is_interval
from jswarm.core.each import Each
from jswarm.drivers.loop import TracedLoop
from jswarm.evaluation.evaluator import Evaluator
from jswarm.runtime.arrays import EitherArray
from jswarm.runtime.tracers import is_staging, is_traced
from jswarm.sweeps.problems import Problems, SweptLeaves
from jswarm.sweeps.rows import naming_problem, one_problem, replace_each
from jswarm.sweeps.samples import CheckedRows


def assemble_sweep(
    arguments: Arguments,
    swept: dict[str, EitherArray],
    size: int,
    samples: CheckedRows,
    evaluator: Evaluator,
) -> tuple[TracedLoop, Problems]:
    """Assemble one problem under `vmap`, and see which of its numbers then differ.

    The data in `args` stays where it is, as it may be a memory map, and a stand-in goes through.
    """
    stand_ins = {name: row for name, row in samples.first.items() if name.startswith("args")}
    settings = {name: rows for name, rows in swept.items() if name not in stand_ins}
    assembled: list[Traced] = []

    def varying(row: dict[str, EitherArray]) -> dict[int, EitherArray]:
        def value(name: str, each: Each) -> ArrayLike:
            return (row | stand_ins)[name]

        assembled.append(assemble_traced(replace_each(arguments, value), evaluator))
        leaves = jax.tree.leaves(assembled[0].problem) if row else []
        return {position: leaf for position, leaf in enumerate(leaves) if is_traced(leaf)}

    transformed = is_staging() or is_traced(swept, vars(arguments))
    # In doubles, so that float32 bounds are rounded inward from the user's own.
    with jax.enable_x64(True) if settings and not transformed else contextlib.nullcontext():
        rows = jax.vmap(varying)(settings) if settings else varying({})
    loop, problem, dynamic_args = assembled[0]
    leaves, structure = jax.tree.flatten((problem, dynamic_args))
    for position, values in rows.items():
        rows[position] = values if is_traced(values) else np.asarray(values)
        leaves[position] = np.zeros(values.shape[1:], values.dtype)
    names = {id(stand_in): name for name, stand_in in stand_ins.items()}
    rows |= {i: swept[names[id(leaf)]] for i, leaf in enumerate(leaves) if id(leaf) in names}
    varied = SweptLeaves(tuple(rows), own_seeds="seed" in swept)
    problems = Problems(size, varied, jax.tree.unflatten(structure, leaves), list(rows.values()))
    if settings and size and not transformed:
        _check_rows(arguments, problems, evaluator)
    return loop, problems


def _check_rows(arguments: Arguments, problems: Problems, evaluator: Evaluator) -> None:
    """Give the first problem of each suspicious kind the checks of a single one."""
    problem, _ = problems.swept._replace(own_seeds=True).problem(
        problems.shared, None, problems.rows
    )
    lower, upper, starts = (
        np.asarray(array) for array in (problem.lower, problem.upper, problem.starts)
    )
    low, high, tol, _ = (np.asarray(array) for array in problem.limits)

    def somewhere(wrong: np.ndarray, axes: int) -> np.ndarray:
        return np.broadcast_to(wrong.any(axis=tuple(range(-axes, 0))), problems.size)

    lower, upper = np.broadcast_arrays(lower, upper)
    outside = ~((lower[..., None] <= starts) & (starts <= upper[..., None]))
    kinds = [
        somewhere(~is_interval(lower, upper), 1),
        somewhere(np.isinf(lower) | np.isinf(upper), 1),
        somewhere(outside, 2),
        somewhere(~is_interval(low, high) | ~(tol >= 0), 1),
    ]
    for index in sorted({int(kind.argmax()) for kind in kinds if kind.any()}):
        with naming_problem(index):
            assemble_traced(one_problem(arguments, index), evaluator)
