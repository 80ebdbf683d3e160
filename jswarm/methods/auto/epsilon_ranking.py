"""The order of a population, with a shrinking tolerance for equalities.

In a small population, places are counted by comparing every pair. That is as fast as a sort, is one
kernel on an accelerator, and lets XLA compile a whole run as one kernel on a CPU.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.algorithm import ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.core.problem import ProblemData
from jswarm.evaluation.record import Evaluation

Tree = TypeVar("Tree")

_LARGEST_PAIRWISE = 512


class Scores(NamedTuple):
    """Values, and under constraints the summed violations, each in its typical size."""

    fun: Array
    inequalities: Array | None  # +inf for a failed point
    equalities: Array | None

    def relaxed(self, slack: Array | float) -> Ranked:
        """Ranks under which equalities may be missed by `slack` (Takahama and Sakai, 2006).

        Their `x` is an index, which breaks ties.
        """
        index = jnp.arange(len(self.fun), dtype=jnp.int32)
        if self.inequalities is None or self.equalities is None:
            return Ranked(index, self.fun, None)
        return Ranked(index, self.fun, self.inequalities + jnp.maximum(self.equalities - slack, 0))


def unscored(count: int, like: Array, constrained: bool) -> Scores:
    last = jnp.full(count, jnp.inf, like.dtype)
    return Scores(last, last, jnp.zeros_like(last)) if constrained else Scores(last, None, None)


def typical_violations(values: Evaluation) -> Array:
    """Each constraint's mean violation among the points that break it, or 1 if none does.

    These make a search the same in any units of the constraints.
    """
    broken = values.mask[None] & (values.violations > 0) & (values.violations < jnp.inf)
    count = jnp.maximum(broken.sum(axis=1, keepdims=True), 1).astype(values.fun.dtype)
    mean = jnp.where(broken, values.violations / count, 0).sum(axis=1)
    return jnp.where(mean > 0, mean, 1)


def score(problem: ProblemData, typical: Array, values: Evaluation) -> Scores:
    if not len(typical):
        return Scores(values.fun, None, None)
    equality = (problem.limits.lower == problem.limits.upper)[:, None]
    beyond = jnp.maximum(values.violations - problem.limits.tol[:, None], 0) / typical[:, None]
    inequalities = jnp.where(equality, 0, beyond).sum(axis=0)
    equalities = jnp.where(equality & ~values.failed[None], beyond, 0).sum(axis=0)
    return Scores(values.fun, ranking.excess(values, inequalities == 0, inequalities), equalities)


def ahead(these: Ranked, those: Ranked) -> Array:
    """Whether each of `these` (rows) comes before each of `those` (columns)."""
    rows = jax.tree.map(lambda leaf: leaf[:, None], these)
    columns = jax.tree.map(lambda leaf: leaf[None, :], those)
    return ranking.precedes(rows, columns) | (
        ~ranking.precedes(columns, rows) & (rows.x < columns.x)
    )


def places(points: Ranked) -> Array:
    """Each point's place, from 0 for the best."""
    if len(points.fun) > _LARGEST_PAIRWISE:
        return jnp.argsort(order(points)).astype(jnp.int32)
    return ahead(points, points).sum(axis=0, dtype=jnp.int32)


def order(points: Ranked) -> Array:
    """The indices of the points from best to worst."""
    if len(points.fun) > _LARGEST_PAIRWISE:
        keys = [key for key in points if key is not None]
        return jnp.lexsort(keys).astype(jnp.int32)
    holds = places(points)[:, None] == points.x[None, :]
    return jnp.where(holds, points.x[:, None], 0).sum(axis=0, dtype=jnp.int32)


def columns(tree: Tree, index: Array) -> Tree:
    """The entries `index`, which are in range, along the last axis of every leaf."""
    return jax.tree.map(
        lambda leaf: leaf.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False),
        tree,
    )
