"""The order of points: feasibility first, then the objective.

A point's `excess` is 0 if it is feasible, a positive measure of violation if not, and +inf if
it failed. Without constraints it is None, and `fun` alone decides.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.evaluation.record import Evaluation
from jswarm.runtime.tracers import Tree


class Ranked(NamedTuple):
    """Points with their rank. Several are stacked along trailing axes."""

    x: Array  # (d, ...)
    fun: Array  # never NaN
    excess: Array | None


def unranked(x: Array, constrained: bool) -> Ranked:
    """Points that any evaluated point beats or ties."""
    last = jnp.full(x.shape[1:], jnp.inf, x.dtype)
    return Ranked(x, last, last if constrained else None)


def excess(values: Evaluation[Array], feasible: Array, measure: Array) -> Array:
    """Each point's `excess`, given which are feasible and how bad the rest are."""
    info = jnp.finfo(values.fun.dtype)
    excess = jnp.where(feasible & ~values.skipped, 0, jnp.clip(measure, info.tiny, info.max))
    return jnp.where(values.mask & ~values.failed, excess, jnp.inf)


def ranked(values: Evaluation[Array], points: Array, feasible: Array) -> Ranked:
    """The order of results: feasible points by value, and the rest by largest violation."""
    if not len(values.violations):
        return Ranked(points, values.fun, None)
    return Ranked(points, values.fun, excess(values, feasible, values.violations.max(axis=0)))


def precedes(first: Ranked, second: Ranked) -> Array:
    """Whether `first` is strictly better."""
    if first.excess is None or second.excess is None:
        return first.fun < second.fun
    tied = first.excess == second.excess
    return (first.excess < second.excess) | (tied & (first.fun < second.fun))


def best_index(points: Ranked) -> Array:
    """The position of the best point along the last axis; the first, among equals."""
    axis = points.fun.ndim - 1
    keys = [points.fun] if points.excess is None else [points.excess, points.fun]
    index = lax.broadcasted_iota(np.int32, points.fun.shape, axis)
    last = [np.array(np.inf, key.dtype) for key in keys] + [np.int32(index.shape[axis] - 1)]

    def earlier(first: list[Array], second: list[Array]) -> list[Array]:
        wins = first[-1] < second[-1]
        for a, b in zip(first[-2::-1], second[-2::-1], strict=True):
            wins = (a < b) | ((a == b) & wins)
        return [lax.select(wins, a, b) for a, b in zip(first, second, strict=True)]

    return lax.reduce([*keys, index], last, earlier, (axis,))[-1]


def take(tree: Tree, index: Array) -> Tree:
    """Entry `index` along the last axis of every leaf."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, index, leaf.ndim - 1, keepdims=False, allow_negative_indices=False
        ),
        tree,
    )


def best_of_groups(points: Ranked) -> Ranked:
    """The best of each group, where `fun` has shape (groups, members)."""
    if points.fun.shape[0] == 1:
        # One slice is much cheaper than a gather.
        alone = jax.tree.map(lambda leaf: leaf[..., 0, :], points)
        return jax.tree.map(lambda leaf: leaf[..., None], take(alone, best_index(alone)))
    axes: Any = Ranked(1, 0, 0)  # type: ignore[arg-type]
    return jax.vmap(take, (axes, 0), axes)(points, best_index(points))


def choose(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on two trees, with `condition` along their trailing axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(condition, jnp.shape(b)), a, b), chosen, otherwise
    )


def better_of(challenger: Ranked, holder: Ranked) -> Ranked:
    return choose(precedes(challenger, holder), challenger, holder)
