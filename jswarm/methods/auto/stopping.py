"""The method's own reasons to end a run."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.algorithm.stats import RunStats
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.core.status import Status, first_of
from jswarm.methods.auto import schedule

_DEFAULT_AGREEMENT = 3
# A run gives up after this many points without a finite value.
_MAX_FAILURES = 2048
# With skip_infeasible, a run may skip its default cap of points, and this many an evaluation.
_SKIPS_PER_EVALUATION = 100


def agreement_needed(problem: ProblemData) -> Array:
    """The agreement at which the run ends, or 0 if none ends it."""
    open_ended = ~schedule.has_budget(problem) & (problem.target == -jnp.inf)
    asked = problem.options.agreement
    return jnp.where((asked == 0) & open_ended, _DEFAULT_AGREEMENT, asked)


def is_enough(problem: ProblemData, support: Array) -> Array:
    needed = agreement_needed(problem)
    return (needed > 0) & (support >= needed)


# Every step's `due` asks, so it is traced only once.
@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def reason(
    spec: ProblemSpec, cap: int, batch: int, problem: ProblemData, stats: RunStats, support: Array
) -> Array:
    """The status with which to stop, or RUNNING."""
    # The driver cuts batches at max_evals only, so the cap must leave room for a whole one.
    spent = ~schedule.has_budget(problem) & (stats.nfev > cap - batch)
    if spec.n_constraints:
        beyond_cap = stats.n_skipped - cap
        spent |= beyond_cap >= _SKIPS_PER_EVALUATION * stats.nfev.astype(spec.dtype)
    return first_of(
        (is_enough(problem, support), Status.CONVERGED),
        (spent, Status.MAX_EVALS),
        (stats.all_failed & (stats.n_failed >= _MAX_FAILURES), Status.NO_IMPROVEMENT),
    )
