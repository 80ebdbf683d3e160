"""The one rule that ends a run, or leaves it to the population searches."""

import numpy as np

from jswarm.core.checks import MAX_COUNT
from jswarm.core.status import RAN_ITS_COURSE, YIELDS_TO_TARGET, Status, first_of, is_among
from jswarm.methods.auto.descents import evidence
from jswarm.methods.auto.descents.state import Settings, State
from jswarm.runtime.batches import Batch, space_of

_MAX_GENERATIONS = 32
_MAX_FAILURES = 1000


def status(settings: Settings, state: State) -> Batch:
    """Why each run has ended, or RUNNING. It is not stored, so raised limits let a run go on."""
    posed, total, halt = state.posed, state.tally, state.halt
    box, best = posed.box, total.best
    all_failed = (best.fun if best.excess is None else best.excess) == np.inf
    on_target = total.feasible & (best.fun <= posed.target)
    reached = Status.TARGET_REACHED
    if not settings.spec.has_objective:
        on_target, reached = total.feasible, Status.FEASIBLE_FOUND
    may_stop = (posed.agreement > 0) & (posed.agreement <= evidence.USUAL_AGREEMENT)
    # No population does better than moves of components do.
    spent = (posed.components > 1) & (posed.agreement > 0)
    spent &= state.generation >= _MAX_GENERATIONS * _allowances(settings, state)
    settled = evidence.is_settled(settings, state)
    stop = first_of(
        (~is_among(halt, YIELDS_TO_TARGET), halt),
        (total.feasible & (best.fun == -np.inf), Status.UNBOUNDED),
        (on_target, reached),
        (halt == Status.STOPPED, halt),
        ((total.nfev > 0) & (box.lower == box.upper).all(axis=0), Status.ALL_FIXED),
        *(_local_endings(settings, state, all_failed) if settings.local else ()),
        (may_stop & evidence.is_faint(settings, state), Status.NO_IMPROVEMENT),
        (may_stop & settled & evidence.is_crowded(settings, state), Status.NO_IMPROVEMENT),
        (settled, Status.CONVERGED),
        (
            all_failed & (total.n_failed >= (1 if settings.fits else 2) * _MAX_FAILURES),
            Status.NO_IMPROVEMENT,
        ),
        (total.nfev >= posed.budget, Status.MAX_EVALS),
        (spent, Status.NO_IMPROVEMENT),
    )
    complete = is_among(stop, RAN_ITS_COURSE)
    return first_of(
        (complete & all_failed, Status.NO_FINITE_VALUE),
        (complete & ~total.feasible, Status.INFEASIBLE),
        (True, stop),
    )


def _allowances(settings: Settings, state: State) -> Batch:
    """A fit in host mode may have used up one before its structure was found."""
    return 1 + settings.thrifty * (state.posed.components > 0)


def _local_endings(settings: Settings, state: State, all_failed: Batch) -> list[tuple]:
    """One descent needs no evidence. If it is cut, the next generation goes on from its best."""
    nfev = state.tally.nfev
    lost = (all_failed & (nfev > 0)) | (state.generation >= _MAX_GENERATIONS)
    return [
        (state.minima.hits.sum(axis=0) > settings.may_stall, Status.CONVERGED),
        ((nfev > 0) & (state.posed.budget - nfev < settings.step_cost), Status.MAX_EVALS),
        (lost, Status.MAX_ITERATIONS),
    ]


def gives_up(settings: Settings, state: State) -> Batch:
    """Whether a run that has not ended is left to the population searches."""
    xp, budget, nfev = space_of(state.halt), state.posed.budget, state.tally.nfev
    if settings.local:
        return nfev < 0
    left, failed = budget - nfev, state.tally.n_failed == nfev
    # Slopes are of no use on a plateau, and descents that never end cannot agree.
    useless = (state.wasted >= 16) & (state.leader.votes < 2) & (4 * state.wasted > 3 * state.tries)
    times = _allowances(settings, state)
    long = (state.generation >= _MAX_GENERATIONS * times) | (nfev // times >= settings.most_evals)
    long |= (budget < MAX_COUNT) & (nfev >= xp.maximum(budget // 4, 4096))
    # Populations could do nothing with a last few evaluations, and would have to be compiled.
    worth_it = (left > 100 * settings.spec.size + 400) | (state.generation >= 2 * _MAX_GENERATIONS)
    return (useless | long) & worth_it & ~failed
