"""The one rule that ends a run, and the generation that would do most to satisfy it."""

from typing import NamedTuple

import numpy as np

from jswarm.core.batches import Batch, space_of
from jswarm.core.checks import MAX_COUNT
from jswarm.core.status import RAN_ITS_COURSE, YIELDS_TO_TARGET, Status, first_of, is_among
from jswarm.methods.auto.descents import judge
from jswarm.methods.auto.descents.state import CHAINS, HOPS, Role, Settings, State

USUAL_AGREEMENT = 3
import os

E = lambda k, d: type(d)(os.environ.get(k, d))
_VOTES = E("V", 6)
_TRIES_DISPUTED, _TRIES_A_RIVAL, _TRIES_FLAT = E("TD", 10), E("TR", 3), E("TF", 64)
_RUGGED = E("RUG", 4)
_CLOSE = E("CLOSE", 1.0)
_MAX_GENERATIONS = E("G", 32)
_MAX_FAILURES = 1000
_FAINT, _FAINT_COMPONENT = 12, 10
_FV, _FM, _FMP, _FVP = E("FV", 2), E("FM", 1), E("FMP", 6), E("FVP", 4)


class Demand(NamedTuple):
    """The evidence that makes the usual agreement."""

    votes: Batch
    tries: Batch
    moves: Batch


def _has_chains(state: State) -> Batch:
    """Whether so few independent descents reach the leader that hops must lead to it."""
    rare = (E("HR", 8) * state.leader.hits < state.tries) & (state.tries >= E("HT", 32))
    return rare & ((state.minima.hits > 0).sum(axis=0) > 2) & (state.posed.components == 0)


def _demand(settings: Settings, state: State) -> Demand:
    xp, leader, box = space_of(state.halt), state.leader, state.posed.box
    excess = state.minima.fun - leader.fun
    close = (excess > judge.slack(settings, state, leader.fun)) & (
        excess < _CLOSE * (state.reference - leader.fun)
    )
    rivals = close.sum(axis=0)
    if not settings.fits:
        tries = xp.where(state.disputed, _TRIES_DISPUTED + _TRIES_A_RIVAL * rivals, _VOTES)
        tries = xp.where(leader.flat, xp.maximum(tries, _TRIES_FLAT), tries)
        return Demand(
            _VOTES + 0 * rivals,
            tries,
            xp.where(_has_chains(state), min(E("MH", 8) * settings.spec.size, 256), E("MV", 4))
            * (rivals >= _RUGGED),
        )
    components = state.posed.components
    on_bound = (leader.x <= box.lower) | (leader.x >= box.upper)
    on_bound = (on_bound & (box.lower < box.upper) & (box.period == 0)).any(axis=0)
    unbounded = (box.upper - box.lower == np.inf).any(axis=0)
    doubt = leader.patterned | leader.flat | (unbounded & (components == 0))
    votes = xp.where(doubt, 8, 3 + 2 * on_bound)
    tries = xp.where(leader.flat, _TRIES_FLAT // 2, votes + 2 * rivals)
    guided, several = components > 0, components > 1
    votes = xp.where(guided, xp.where(doubt, _FVP, _FV), votes) * ~several
    tries = xp.where(guided, xp.maximum(votes, 1), tries)
    tries = xp.where(
        guided & doubt,
        xp.where(leader.patterned | ~several, E("FT", 4) * (2 - several), E("FTF", 1)),
        tries,
    )
    moves = state.posed.moves * xp.where(
        leader.patterned, _FMP, xp.where(doubt | on_bound, E("FMF", 3), _FM)
    )
    return Demand(*(part * ~leader.exact for part in (votes, tries, moves)))


def _is_stray(settings: Settings, state: State) -> Batch:
    """Whether the best point is clearly better than any minimum, as when its descent was cut."""
    best = state.tally.best.fun
    lower = state.leader.fun - best > 16 * judge.slack(settings, state, best)
    return state.unclaimed | (state.tally.usable & lower & (state.generation > 0))


def agreement(settings: Settings, state: State) -> Batch:
    """The support for the leader, where the usual demand makes `USUAL_AGREEMENT`."""
    xp, leader, demand = space_of(state.halt), state.leader, _demand(settings, state)
    evidence = xp.stack([leader.votes, state.tries, leader.moves])
    shares = USUAL_AGREEMENT * evidence // xp.maximum(xp.stack(demand), 1)
    support = xp.where(xp.stack(demand) > 0, shares, MAX_COUNT).min(axis=0)
    support = xp.where(leader.exact, USUAL_AGREEMENT * xp.maximum(leader.votes, 1), support)
    support = xp.where(
        leader.probed | settings.fits, support, xp.minimum(support, USUAL_AGREEMENT - 1)
    )
    return (support * (leader.fun < np.inf)).astype(np.int32)


def _is_settled(settings: Settings, state: State) -> Batch:
    asked, leader = state.posed.agreement, state.leader
    if settings.local:
        return leader.fun < np.inf
    checked = (leader.probed | settings.fits) & ~_is_stray(settings, state)
    return (asked > 0) & (agreement(settings, state) >= asked) & checked & (leader.fun < np.inf)


def _is_faint(settings: Settings, state: State) -> Batch:
    """Whether a fit explains no more of its data than a search through noise would."""
    leader, spec = state.leader, settings.spec
    spare = spec.n_residuals - spec.size
    chance = (_FAINT + _FAINT_COMPONENT * state.posed.components) / max(spare, 1) * leader.fun
    searched = (state.tries >= 2) | (leader.moves > 0)
    return searched & ~leader.patterned & (state.baseline - leader.fun < chance)


def status(settings: Settings, state: State) -> Batch:
    """Why each run has ended, or RUNNING. It is not stored, so raised limits let a run go on."""
    posed, total, halt = state.posed, state.tally, state.halt
    box, best = posed.box, total.best
    all_failed = (best.fun if best.excess is None else best.excess) == np.inf
    on_target = total.feasible & (best.fun <= posed.target)
    reached = Status.TARGET_REACHED
    if not settings.spec.has_objective:
        on_target, reached = total.feasible, Status.FEASIBLE_FOUND
    may_stop = (posed.agreement > 0) & (posed.agreement <= USUAL_AGREEMENT)
    stop = first_of(
        (~is_among(halt, YIELDS_TO_TARGET), halt),
        (total.feasible & (best.fun == -np.inf), Status.UNBOUNDED),
        (on_target, reached),
        (halt == Status.STOPPED, halt),
        ((total.nfev > 0) & (box.lower == box.upper).all(axis=0), Status.ALL_FIXED),
        (may_stop & _is_faint(settings, state), Status.NO_IMPROVEMENT),
        (_is_settled(settings, state), Status.CONVERGED),
        (
            all_failed & (total.n_failed >= (1 if settings.fits else 2) * _MAX_FAILURES),
            Status.NO_IMPROVEMENT,
        ),
        (total.nfev >= posed.budget, Status.MAX_EVALS),
    )
    spent = (posed.components > 1) & (posed.agreement > 0) & (state.generation >= _MAX_GENERATIONS)
    stop = first_of((stop != Status.RUNNING, stop), (spent, Status.NO_IMPROVEMENT))
    if settings.local:
        stop = first_of(
            (stop != Status.RUNNING, stop),
            (posed.budget - total.nfev < settings.step_cost, Status.MAX_EVALS),
            (
                (all_failed & (total.nfev > 0)) | (state.generation >= _MAX_GENERATIONS),
                Status.MAX_ITERATIONS,
            ),
        )
    complete = is_among(stop, RAN_ITS_COURSE)
    return first_of(
        (complete & all_failed, Status.NO_FINITE_VALUE),
        (complete & ~total.feasible, Status.INFEASIBLE),
        (True, stop),
    )


def gives_up(settings: Settings, state: State) -> Batch:
    """Whether a run that has not ended is left to the population searches."""
    xp, budget, nfev = space_of(state.halt), state.posed.budget, state.tally.nfev
    if settings.local:
        return nfev < 0
    left, failed = budget - nfev, state.tally.n_failed == nfev
    # Slopes are of no use on a plateau, and descents that never end cannot agree.
    useless = (state.wasted >= 16) & (state.leader.votes < 2) & (4 * state.wasted > 3 * state.tries)
    long = (state.generation >= _MAX_GENERATIONS) | (nfev >= settings.most_evals)
    long |= (budget < MAX_COUNT) & (nfev >= xp.maximum(budget // 4, 4096))
    # Populations could do nothing with a last few evaluations, and would have to be compiled.
    worth_it = (left > 100 * settings.spec.size + 400) | (state.generation >= 2 * _MAX_GENERATIONS)
    return ((useless | long) & worth_it & ~failed) | (left < settings.step_cost)


def planned(settings: Settings, state: State) -> State:
    """With the lanes of the next generation, and each one's share of the budget."""
    xp, posed, leader, demand = (
        space_of(state.halt),
        state.posed,
        state.leader,
        _demand(settings, state),
    )
    asked = xp.where(posed.agreement > 0, posed.agreement, USUAL_AGREEMENT)
    votes, tries, moves = (-(-asked * part // USUAL_AGREEMENT) for part in demand)
    votes += leader.exact * -(-asked // USUAL_AGREEMENT)
    chance = (leader.votes + 1) / (state.tries + 1)
    missing = xp.maximum(
        xp.ceil((votes - leader.votes) / xp.minimum(chance, 1)), tries - state.tries
    )
    # A run that is to go on has nothing to save.
    onward = (posed.agreement == 0) & (missing <= 0)
    fresh = xp.where(onward, settings.fresh, xp.minimum(missing, state.tries))
    fresh = xp.where(state.generation > 0, fresh, E("F0", 1) if settings.fits else 4)
    fresh = xp.where(
        state.tally.n_failed == state.tally.nfev,
        xp.where(state.generation > 0, settings.fresh, fresh),
        fresh,
    )
    fresh = xp.minimum(fresh, 2) if settings.thrifty else fresh
    known, guided = leader.fun < np.inf, posed.components > 0
    hops = _has_chains(state) & (state.tries >= E("HR2", 3) * leader.votes)
    moves = xp.maximum(moves - leader.moves, HOPS * hops)
    # A round of moves is likely to change the leader, unless the round before it did not.
    moves = xp.where(guided & (leader.moves == 0), xp.minimum(moves, posed.moves), moves)
    fresh = xp.maximum(
        xp.where(hops & (state.tries >= tries), xp.minimum(fresh, 2 * CHAINS), fresh),
        settings.least_fresh,
    )
    fresh = xp.where((moves == 0) | (state.generation == 0), xp.maximum(fresh, 1), fresh)
    counts = {
        Role.GIVEN: _is_stray(settings, state) | settings.local,
        Role.FRESH: fresh,
        Role.PROBE: len(settings.roles) * (known & ~leader.probed & (missing <= fresh)),
        Role.HOP: CHAINS * HOPS * hops,
        Role.MOVE: moves * known,
    }
    limits = xp.stack([counts[role].astype(np.int32) for role in Role])
    wanted = settings.places[:, None] < limits[settings.roles]
    has_minimum = (state.chains.fun < np.inf)[settings.places % CHAINS]
    wanted &= (settings.roles != Role.HOP)[:, None] | has_minimum

    left, d = posed.budget - state.tally.nfev, settings.spec.size
    usual = settings.sample // 2 + (20 + 4 * d) * settings.step_cost
    wanted &= xp.cumsum(wanted, axis=0) <= xp.maximum(left // usual, 1)
    share = left // xp.maximum(wanted.sum(axis=0), 1)
    return state._replace(wanted=wanted, share=share.astype(np.int32))


def ceilings(settings: Settings, state: State, lane: Batch, owner: Batch) -> Batch:
    """The value that each lane must have a prospect of, or +inf if its minimum is wanted anyway."""
    xp, leader = space_of(lane), state.leader.fun[owner]
    role, place = xp.asarray(settings.roles)[lane], xp.asarray(settings.places)[lane]
    chained = state.wanted[settings.roles == Role.HOP].any(axis=0)[owner]
    chained &= (role == Role.HOP) | (role == Role.FRESH)
    worst = state.minima.fun.max(axis=0)[owner]
    usual = (
        leader
        if settings.fits
        else xp.where(
            state.posed.agreement[owner] > 0,
            xp.minimum(worst, xp.maximum(state.reference[owner], leader)),
            worst,
        )
    )
    return xp.where(chained, state.chains.fun[place % CHAINS, owner], usual)
