"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """Why a run ended. Under a JAX transformation and in sweeps it is an array of these codes."""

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
    Status.UNBOUNDED: "The objective is unbounded: it returned an infinitely good value.",
    Status.INFEASIBLE: "No feasible point was found; x is the least infeasible. Check that the "
    "constraints can be met within the bounds.",
    Status.NO_FINITE_VALUE: "No finite value was found: every evaluation gave NaN or infinity. "
    "Check the functions and their args within the bounds.",
    Status.INVALID_INPUT: "Traced bounds, x0 or max_evals were invalid; call outside jit and vmap "
    "to have the entry named.",
    Status.WRONG_DERIVATIVE: "A supplied derivative disagrees with finite differences; call "
    "outside jit, vmap and sweep to have the entry named.",
}
