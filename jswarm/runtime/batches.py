"""Trees of arrays whose last axis runs over problems or lanes, in NumPy or traced.

Code that is written with these runs as it stands on a CPU, where it then needs no compiling, and
is traced for an accelerator or the user's `jit`.
"""

from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.runtime.tracers import Tree

Batch = Any  # NumPy's array or JAX's


def space_of(array: Batch) -> ModuleType:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def may_hold(condition: Batch) -> bool:
    """False if it is known to hold nowhere, so that the work which it guards can be skipped."""
    return space_of(condition) is jnp or bool(condition.any())


def take(tree: Tree, index: Batch) -> Tree:
    return jax.tree.map(lambda leaf: leaf.take(index, axis=-1, mode="clip"), tree)


def put(tree: Tree, index: Batch, part: Tree) -> Tree:
    """The tree with `part` in these places. NumPy's arrays are changed in place."""

    def into(leaf: Batch, values: Batch) -> Batch:
        if space_of(leaf) is jnp:
            return leaf.at[..., index].set(values.astype(leaf.dtype))
        leaf[..., index] = values
        return leaf

    return jax.tree.map(into, tree, part)


def replace_where(
    condition: Batch, tree: Tree, function: Callable[..., Tree], *inputs: Any
) -> Tree:
    """`function(*inputs)` in place of the tree's lanes where the condition holds.

    In NumPy only those lanes are computed, and the tree is changed in place.
    """
    if space_of(condition) is jnp:
        return conformed(choose(condition, function(*inputs), tree), tree)
    some = np.flatnonzero(condition)
    return put(tree, some, function(*take(inputs, some))) if len(some) else tree


def joined(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *trees)


def choose(condition: Batch, chosen: Tree, otherwise: Tree) -> Tree:
    where = space_of(condition).where
    return jax.tree.map(lambda a, b: where(condition, a, b), chosen, otherwise)


def pick(tree: Tree, index: Batch) -> Tree:
    """For each problem or lane, its own entry along the axis before the last."""
    columns = space_of(index).arange(len(index))
    return jax.tree.map(lambda leaf: leaf[..., index, columns], tree)


def conformed(tree: Tree, like: Tree) -> Tree:
    """With the dtypes of `like`, which NumPy's rules would widen."""
    return jax.tree.map(lambda new, old: new.astype(old.dtype, copy=False), tree, like)


def fold(step: Callable[[Any, Tree], Tree], wanted: Batch, carry: Tree) -> Tree:
    """`step(row, carry)` for the rows of a mask in turn. It must leave alone what is not wanted."""
    if space_of(wanted) is jnp:
        return jax.lax.fori_loop(0, len(wanted), lambda i, c: conformed(step(i, c), c), carry)
    rows: Iterable[int] = np.flatnonzero(wanted.any(axis=-1)).tolist()
    for row in rows:
        carry = step(row, carry)
    return carry


def repeat(due: Callable[[Tree], Batch], step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    if space_of(jax.tree.leaves(carry)[0]) is jnp:
        return jax.lax.while_loop(due, step, carry)
    while due(carry):
        carry = step(carry)
    return carry


def solve(matrix: Batch, vector: Batch) -> Batch:
    """For (d, d, ...) positive definite matrices and (d, ...) vectors, by Gauss and Jordan.

    LAPACK takes the matrices one by one, which pays only for large ones, and a GPU waits for it.
    """
    xp, d = space_of(matrix), len(matrix)
    if xp is np and d > 7:
        columns = np.linalg.solve(np.moveaxis(matrix, (0, 1), (-2, -1)), _last(vector)[..., None])
        return np.ascontiguousarray(np.moveaxis(columns[..., 0], -1, 0))
    system = xp.concatenate([matrix, vector[:, None]], axis=1)
    if xp is np:
        for j in range(d):
            row = system[j, j + 1 :] / system[j, j]
            system[:, j + 1 :] -= system[:, j, None] * row
            system[j, j + 1 :] = row
        return system[:, d]

    def eliminate(j: Any, system: Batch) -> Batch:
        row = system[j] / system[j, j][None]
        is_pivot = (jnp.arange(d) == j).reshape(d, *[1] * row.ndim)
        return jnp.where(is_pivot, row[None], system - system[:, j][:, None] * row[None])

    return jax.lax.fori_loop(0, d, eliminate, system, unroll=d <= 2)[:, d]


def _last(array: Batch) -> Batch:
    return np.moveaxis(array, 0, -1)
