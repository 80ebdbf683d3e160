"""Why a run ended."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """Why a run ended. Under a JAX transformation and in sweeps it is an array of these codes.

    >>> jswarm.Status(3).name
    'CONVERGED'
    """

    RUNNING = 0
    TARGET_REACHED = 1
    SMALL_SPREAD = 2
    CONVERGED = 3
    NO_IMPROVEMENT = 4
    MAX_ITERATIONS = 5
    MAX_EVALS = 6
    FEASIBLE_FOUND = 7
    TARGET_REACHED_EARLY = 8
    ALL_FIXED = 9
    STOPPED = 10
    MAX_TIME = 11
    INTERRUPTED = 12
    UNBOUNDED = 13
    INFEASIBLE = 14
    NO_FINITE_VALUE = 15
    INVALID_INPUT = 16
    WRONG_DERIVATIVE = 17
    FULLY_DIVIDED = 18
    NO_PROGRESS = 19
    MAX_ATTEMPTS = 20
    NO_INITIAL_LIST = 21
    MAX_CPU_TIME = 22
    STOP_FILE_REMOVED = 23


MESSAGES = {
    Status.RUNNING: "The search has not ended.",
    Status.TARGET_REACHED: "The target was reached.",
    Status.SMALL_SPREAD: "The swarm closed in on its best point; a smaller spread_tolerance "
    "searches longer.",
    Status.CONVERGED: "The search converged on its best point.",
    Status.NO_IMPROVEMENT: "The best point stopped improving.",
    Status.MAX_ITERATIONS: "The iteration limit was reached.",
    Status.MAX_EVALS: "The evaluation budget was spent.",
    Status.FEASIBLE_FOUND: "A feasible point was found.",
    Status.TARGET_REACHED_EARLY: "The target was reached by the first iteration; check that it "
    "is ambitious enough.",
    Status.ALL_FIXED: "The bounds fix every variable.",
    Status.STOPPED: "The hook or callback stopped the search.",
    Status.MAX_TIME: "The time limit was reached.",
    Status.INTERRUPTED: "The search was interrupted.",
    Status.UNBOUNDED: "The objective is unbounded: its value was infinitely good, or passed the "
    "method's threshold.",
    Status.INFEASIBLE: "No feasible point was found; x is the least infeasible. Check that the "
    "constraints can be met within the bounds.",
    Status.NO_FINITE_VALUE: "No finite value was found: every evaluation gave NaN or infinity. "
    "Check the functions and their args within the bounds.",
    Status.INVALID_INPUT: "Traced bounds, x0 or max_evals were invalid; call outside jit and vmap "
    "to have the entry named.",
    Status.WRONG_DERIVATIVE: "A supplied derivative disagrees with finite differences; call "
    "outside jit, vmap and sweep to have the entry named.",
    Status.FULLY_DIVIDED: "Every box was split as often as allowed.",
    Status.NO_PROGRESS: "The search could not go on, as its points were too close together; widen "
    "the bounds, rescale the variables or choose another initialization.",
    Status.MAX_ATTEMPTS: "The allowed attempts in a row found no better point.",
    Status.NO_INITIAL_LIST: "No finite initialization list could be made; give finite bounds, or "
    "a list of your own.",
    Status.MAX_CPU_TIME: "The CPU time limit was reached.",
    Status.STOP_FILE_REMOVED: "The stop file was removed.",
}


# The search itself came to an end, and was neither cut off nor unable to start.
RAN_ITS_COURSE = frozenset(
    {
        Status.TARGET_REACHED,
        Status.SMALL_SPREAD,
        Status.CONVERGED,
        Status.NO_IMPROVEMENT,
        Status.MAX_ITERATIONS,
        Status.MAX_EVALS,
        Status.FEASIBLE_FOUND,
        Status.TARGET_REACHED_EARLY,
        Status.ALL_FIXED,
        Status.FULLY_DIVIDED,
        Status.NO_PROGRESS,
        Status.MAX_ATTEMPTS,
    }
)
# A halt for one of these is reported only if the target was not reached first.
YIELDS_TO_TARGET = frozenset({Status.RUNNING, Status.STOPPED})


def first_of(*cases: tuple[Array | bool, Array | int]) -> Array:
    """The status of the first (holds, status) pair that holds, or else RUNNING."""
    xp = np if isinstance(cases[0][0], np.ndarray) else jnp
    status = xp.int32(Status.RUNNING)
    for holds, reason in reversed(cases):
        status = xp.where(holds, xp.asarray(reason, np.int32), status)
    return status


def is_among(status: Array, statuses: frozenset[Status]) -> Array:
    """`status in statuses`, for traced codes."""
    members = np.uint32(sum(1 << member for member in statuses))
    return (members >> status.astype(np.uint32)) & 1 == 1
