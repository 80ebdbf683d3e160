"""Small operations on arrays, in the forms that XLA runs fastest."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jswarm.runtime.tracers import Tree

# Input is checked and prepared with NumPy, which compiles nothing, unless it is traced.
EitherArray = np.ndarray | Array
A = TypeVar("A", Array, np.ndarray)  # either, but the same throughout a call

# LLVM unrolls a sum of at most so many rows.
_MOST_UNROLLED = 10


def clip(x: A, lower: ArrayLike, upper: ArrayLike, xp: ModuleType = jnp) -> A:
    """Like `jnp.clip`, but NaN becomes `lower`, and each side is one CPU instruction."""
    x = xp.where(x > lower, x, lower)
    return xp.where(x < upper, x, upper)


def sums(terms: list[Array]) -> list[Array]:
    """Several sums over the first axis, in one pass."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))


def column_sums(terms: Callable[..., list[Array]], *operands: Array) -> list[Array]:
    """`sums(terms(*operands))`, for elementwise terms of arrays with the same number of rows.

    A CPU vectorizes a sum down the columns only if it can unroll it, so rows are added in groups.
    """
    rows = len(operands[0])
    if rows <= _MOST_UNROLLED:
        return sums(terms(*operands))
    group = next((k for k in range(_MOST_UNROLLED, 3, -1) if rows % k == 0), _MOST_UNROLLED)
    whole = rows - rows % group
    partial = sums(terms(*(a[:whole].reshape(group, -1, *a.shape[1:]) for a in operands)))
    totals = column_sums(lambda *parts: list(parts), *partial)
    if whole == rows:
        return totals
    return list(map(lax.add, totals, sums(terms(*(a[whole:] for a in operands)))))


def in_tiles(function: Callable[[Array], Tree], columns: Array, most: int) -> Tree:
    """A function that gives a row for each of (d, n) columns, applied to `most` at a time."""
    n = columns.shape[1]
    tiles = math.ceil(n / most)
    if tiles == 1:
        return function(columns)
    width = math.ceil(n / tiles)

    def tile(start: Array) -> Tree:
        return function(lax.dynamic_slice_in_dim(columns, start, width, axis=1))

    def joined(rows: Array) -> Array:
        return jnp.concatenate([lax.collapse(rows[:-1], 0, 2), rows[-1, tiles * width - n :]])

    # Equal tiles need one compilation, so the last overlaps the one before it.
    starts = np.minimum(np.arange(tiles, dtype=np.int32) * width, n - width)
    return jax.tree.map(joined, lax.map(tile, starts))


@custom_vmap
def in_any_lane(condition: Array) -> Array:
    """A condition that stays one value under `vmap`, so that a `cond` on it still skips work."""
    return condition.any()


in_any_lane.def_vmap(lambda size, batched, condition: (in_any_lane(condition), False))


def replace_columns(mask: Array, new: Callable[[], Array], old: Array) -> Array:
    """`old` with the marked columns of `new()`, which a CPU computes only if there are any."""

    def replaced() -> Array:
        return jnp.where(mask[None], new(), old)

    return lax.platform_dependent(
        cpu=lambda: lax.cond(in_any_lane(mask), replaced, lambda: old), default=replaced
    )


def count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def first(mask: Array | np.ndarray, limit: Array) -> Array:
    """`mask` with only its first `limit` true entries."""
    if isinstance(mask, np.ndarray):
        return (limit >= np.cumsum(mask, dtype=np.int32)) & mask
    return lax.cond(
        count(mask) <= limit,
        lambda: mask,
        lambda: mask & (jnp.cumsum(mask, dtype=jnp.int32) <= limit),
    )


def computed_once(new: Tree, old: object) -> Tree:
    """`new`, with a barrier at each leaf that is not `old`'s, which XLA repeats at each use."""
    return jax.tree.map(lambda a, b: a if a is b else lax.optimization_barrier(a), new, old)
