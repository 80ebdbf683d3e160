"""Solving many problems at once."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.api.arguments import Arguments, keywords
from jswarm.api.solve import is_transformed, trace_or_raise
from jswarm.core import checks
from jswarm.core.result import Result
from jswarm.core.tracing import is_traced, namespace, precision
from jswarm.drivers import sweep as driver

_NOT_IN_SWEEPS = (
    "host",
    "workers",
    "skip_infeasible",
    "noisy",
    "catch",
    "callback",
    "progress",
    "checkpoint",
    "max_time",
)


def sweep(
    fun: Callable,
    bounds: Any,
    *,
    args: Any = (),
    in_axes: Any = 0,
    chunk_size: int | None = None,
    **options: Any,
) -> Result:
    """Minimize `fun` once for each row of `args`, with one compilation and on every core.

    Args:
        fun: `fun(x, *args)` scores one point of one problem. JAX must be able to trace it.
        bounds: As for `minimize`; all problems share them.
        args: The problems' data.
        in_axes: As for `jax.vmap`: the axis of each argument that runs over the problems, or None
            for one that they share.
        chunk_size: How many problems a thread holds at once. It changes speed and memory only.
        **options: Those of `minimize` that need no Python during the search.

    Returns:
        A `Result` with a leading axis, and no per-particle entries in `info`. Problem i's random
        numbers depend only on the seed and i; `result.seed[i]` repeats it in `minimize`.

    >>> import jax.numpy as jnp
    >>> centres = jnp.array([-20.0, 10.0, 30.0])
    >>> fits = sweep(lambda x, a: (x[0] - a) ** 2, [(-50, 50)], args=(centres,), seed=0)
    >>> fits.x.round().ravel().tolist()
    [-20.0, 10.0, 30.0]
    """
    arguments = Arguments(fun, bounds, 1, args, **keywords("sweep", options, _NOT_IN_SWEEPS))
    if chunk_size is not None:
        chunk_size = checks.size("chunk_size", chunk_size, 1)
    count, arguments.args, rows_of = _split_rows(arguments.args, in_axes)
    problem = trace_or_raise(arguments, "sweep requires")
    swept = {
        position: rows_of[id(number)]
        for position, number in enumerate(problem.numbers)
        if id(number) in rows_of
    }
    problems = driver.Problems(count, problem.task, problem.numbers, swept)
    with precision(problem.loop.plan.shape.dtype):
        if is_traced(swept) or is_transformed(problem):
            return driver.traced_sweep(problem.loop, problems, chunk_size)
        return driver.sweep(problem.loop, problems, chunk_size)


def _split_rows(args: tuple, in_axes: Any) -> tuple[int, tuple, dict[int, Any]]:
    """The number of problems, args shaped for one, and the rows behind each stand-in, by its id."""
    try:
        prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        axes = jax.tree.broadcast(prefix, args, is_leaf=lambda node: node is None)
        leaves, structure = jax.tree_util.tree_flatten_with_path(args)
        axes = structure.flatten_up_to(axes)
    except ValueError:
        raise ValueError(
            f"in_axes={in_axes!r} does not match args; give one axis for all, or a tuple with an "
            f"axis or None for each of the {len(args)} arguments"
        ) from None
    lengths, example, rows_of = {}, [], {}
    for (path, leaf), axis in zip(leaves, axes, strict=True):
        if axis is not None:
            name = "args" + jax.tree_util.keystr(path)
            rows = _rows(name, leaf, axis)
            lengths[name] = len(rows)
            leaf = np.zeros(rows.shape[1:], rows.dtype)
            rows_of[id(leaf)] = rows
        example.append(leaf)
    if not lengths:
        raise ValueError("sweep has nothing to sweep over; pass args with a row for each problem")
    if len(set(lengths.values())) > 1:
        shown = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"the swept axes differ in length: {shown}; use in_axes=None for shared arguments"
        )
    return next(iter(lengths.values())), structure.unflatten(example), rows_of


def _rows(name: str, leaf: Any, axis: Any) -> Any:
    if type(axis) is not int:
        raise TypeError(f"in_axes holds {axis!r} for {name}; it must be an integer or None")
    array = leaf if is_traced(leaf) else np.asarray(leaf)
    if not -array.ndim <= axis < array.ndim or array.dtype.kind in "OSUM":
        raise ValueError(
            f"{name}={leaf!r} is not a numeric array with an axis {axis} to sweep over; make it "
            "one, or give it None in in_axes to share it"
        )
    return namespace(array).moveaxis(array, axis, 0)
