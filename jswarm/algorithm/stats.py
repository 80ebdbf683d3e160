"""The counts and the best point of a run, which the driver keeps for every method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm import ranking
from jswarm.core.problem import ProblemSpec
from jswarm.evaluation.record import Evaluation
from jswarm.runtime.arrays import sums


class RunStats(NamedTuple):
    """The driver's record of a run."""

    best: ranking.Ranked
    reported_fun: Array  # the best point's value as the user returned it, even NaN
    violations: Array  # (m,), at the best point
    nfev: Array
    njev: Array
    n_failed: Array
    n_skipped: Array
    halt: Array  # a Status imposed from outside the method, or RUNNING

    @property
    def feasible(self) -> Array:
        return jnp.asarray(True) if self.best.excess is None else self.best.excess == 0

    @property
    def all_failed(self) -> Array:
        return (self.best.fun if self.best.excess is None else self.best.excess) == jnp.inf

    @property
    def violation(self) -> Array:
        return self.violations.max(initial=0)


def empty_stats(spec: ProblemSpec, x: Array, halt: Array) -> RunStats:
    zero = jnp.int32(0)
    return RunStats(
        best=ranking.unranked(x, spec.n_constraints > 0),
        reported_fun=jnp.asarray(jnp.nan, spec.dtype),
        violations=jnp.full(spec.n_constraints, jnp.nan, spec.dtype),
        nfev=zero,
        njev=zero,
        n_failed=zero,
        n_skipped=zero,
        halt=halt,
    )


def count_in(stats: RunStats, values: Evaluation) -> RunStats:
    masks = (values.mask & ~values.skipped, values.failed, values.skipped)
    evaluated, failed, skipped = sums([mask.astype(jnp.int32) for mask in masks])
    differentiated = values.gradient is not None or values.jacobian is not None
    return stats._replace(
        nfev=stats.nfev + evaluated,
        njev=stats.njev + evaluated if differentiated else stats.njev,
        n_failed=stats.n_failed + failed,
        n_skipped=stats.n_skipped + skipped,
    )


def keep_best(
    stats: RunStats, points: ranking.Ranked, measured: Evaluation, values: Evaluation
) -> RunStats:
    """Keep a batch's best point if it is the best so far. Call it before `count_in`."""
    candidates = (points, measured.fun, values.violations)
    best = ranking.take(candidates, ranking.best_index(points))
    # The first point evaluated is kept even if it failed, so that x always matches fun.
    keep = ranking.precedes(best[0], stats.best) | (stats.nfev + stats.n_skipped == 0)
    best = ranking.choose(keep, best, (stats.best, stats.reported_fun, stats.violations))
    return stats._replace(best=best[0], reported_fun=best[1], violations=best[2])
