"""A sweep inside the user's own transformation, where the whole of it is one program."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm.core.result import Result
from jswarm.drivers import capacity
from jswarm.drivers.loop import TracedLoop
from jswarm.runtime import cpu
from jswarm.sweeps.chunks import BYTES_IN_STEP, LARGEST_CHUNK, SharedInputs
from jswarm.sweeps.problems import Problems, SweptLeaves
from jswarm.tracing.program import Data

Output = TypeVar("Output")


def traced_sweep(
    loop: TracedLoop, problems: Problems, chunk_size: int | None, brief: bool
) -> Result:
    most = max(min(chunk_size or LARGEST_CHUNK, problems.size), 1)
    if not problems.size or any(jax.typeof(rows).sharding.mesh.size > 1 for rows in problems.rows):
        # Only a plain `vmap` lets XLA leave each row on the device that the user chose.
        size, platform = chunk_size or max(problems.size, 1), None
    else:
        in_turn = loop.on_cpu and loop.driver.is_uneven
        size = most if in_turn else capacity.runs_that_fit(loop, *problems.shared, most)
        platform = "cpu" if loop.on_cpu else "accelerator"
    index = jnp.arange(problems.size, dtype=jnp.int32)
    settings = loop, problems.swept, brief, size, platform
    return _sweep(*settings, problems.shared, index, problems.rows)


@functools.partial(jax.jit, static_argnums=range(5))
def _sweep(
    loop: TracedLoop,
    swept: SweptLeaves,
    brief: bool,
    size: int,
    platform: str | None,
    shared: SharedInputs,
    index: Array,
    rows: Data,
) -> Result:
    fixed, fixed_rows = lax.stop_gradient((shared, rows))

    @jax.jit
    def search(index: Array, row: Data) -> tuple[Result, Array]:
        return loop.search(*swept.problem(fixed, index, row), brief)

    def differentiable(index: Array, row: Data, found: tuple[Result, Array]) -> Result:
        return loop.differentiable(*swept.problem(shared, index, row), *found)

    def is_one_kernel() -> bool:
        return cpu.runs_as_one_kernel(search.trace(index[0], [row[0] for row in fixed_rows]))

    if platform == "cpu" and (loop.driver.is_uneven or is_one_kernel()):
        found = lax.map(lambda pair: search(*pair), (index, fixed_rows))
    else:
        cached = BYTES_IN_STEP // capacity.run_bytes(loop.driver.algorithm)[0]
        each = min(size, max(cached, 1)) if platform == "cpu" else size
        found = _in_chunks(jax.vmap(search), each, index, fixed_rows)
    return _in_chunks(jax.vmap(differentiable), size, index, rows, found)


def _in_chunks(function: Callable[..., Output], size: int, index: Array, *rows: object) -> Output:
    """A batched function on at most `size` rows at a time."""
    total = len(index)
    if total <= size:
        return function(index, *rows)
    count = math.ceil(total / size)
    # Equal chunks need one compilation; the last row fills them.
    places = jnp.minimum(jnp.arange(count * math.ceil(total / count)), total - 1).reshape(count, -1)
    stacked = lax.map(lambda at: function(*jax.tree.map(lambda a: a[at], (index, *rows))), places)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:total], stacked)
