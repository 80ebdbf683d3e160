"""The generation that would do most to end a run."""

import numpy as np

from jswarm.methods.auto.descents import evidence
from jswarm.methods.auto.descents.evidence import USUAL_AGREEMENT
from jswarm.methods.auto.descents.state import CHAINS, HOPS, Role, Settings, State
from jswarm.runtime.batches import Batch, space_of

_FIRST_DESCENTS = 4  # for a scalar


def planned(settings: Settings, state: State) -> State:
    """With the lanes of the next generation, and each one's share of the budget."""
    xp, counts = space_of(state.halt), _counts(settings, state)
    limits = xp.stack([counts[role].astype(np.int32) for role in Role])
    wanted = settings.places[:, None] < limits[settings.roles]
    has_minimum = (state.chains.fun < np.inf)[settings.places % CHAINS]
    wanted &= (settings.roles != Role.HOP)[:, None] | has_minimum

    left = state.posed.budget - state.tally.nfev
    usual = settings.sample // 2 + (20 + 4 * settings.spec.size) * settings.step_cost
    wanted &= xp.cumsum(wanted, axis=0, dtype=np.int32) <= xp.maximum(left // usual, 1)
    # What cannot pay for a step goes to one sample.
    sampler = (settings.roles == Role.FRESH) & (settings.places == 0)
    wanted = xp.where(left < settings.step_cost, sampler[:, None] | settings.local, wanted)
    share = left // xp.maximum(wanted.sum(axis=0), 1)
    return state._replace(wanted=wanted, share=share.astype(np.int32))


def _counts(settings: Settings, state: State) -> dict[Role, Batch]:
    xp, posed, leader = space_of(state.halt), state.posed, state.leader
    asked = xp.where(posed.agreement > 0, posed.agreement, USUAL_AGREEMENT)
    demand = evidence.demand(settings, state)
    demand = demand._replace(votes=demand.votes + leader.exact)
    votes, tries, moves = (xp.ceil(asked / USUAL_AGREEMENT * part - 1e-3) for part in demand)
    chance = xp.minimum((leader.votes + 1) / (state.tries + 1), 1)
    missing = xp.maximum(xp.ceil((votes - leader.votes) / chance), tries - state.tries)

    # A run that is to go on has nothing to save, and nor has one that has seen only failures.
    onward = ((posed.agreement == 0) & (missing <= 0)) | (state.tally.n_failed == state.tally.nfev)
    first = 2 - ((posed.components > 1) | settings.thrifty) if settings.fits else _FIRST_DESCENTS
    fresh = xp.where(onward, settings.fresh, xp.minimum(missing, state.tries))
    fresh = xp.minimum(xp.where(state.generation > 0, fresh, first), settings.fresh)
    fresh = xp.minimum(fresh, xp.where(missing > 4, 2, 1)) if settings.thrifty else fresh

    hops = evidence.needs_chains(state) & (state.tries >= 3 * leader.votes)
    fresh = xp.where(hops & (state.tries >= tries), xp.minimum(fresh, 2 * CHAINS), fresh)
    moves = xp.maximum(moves - leader.moves, HOPS * hops) * (leader.fun < np.inf)
    # A first round of moves may well change the leader, and make any others pointless.
    moves = xp.where((posed.moves > 0) & (leader.moves == 0), xp.minimum(moves, posed.moves), moves)
    fresh = xp.maximum(xp.maximum(fresh, moves == 0), settings.least_fresh)
    probes = (leader.fun < np.inf) & ~leader.probed & (missing <= fresh)
    return {
        Role.GIVEN: evidence.is_stray(settings, state) | settings.local,
        Role.FRESH: fresh,
        Role.PROBE: len(settings.roles) * probes,
        Role.HOP: CHAINS * HOPS * hops,
        Role.MOVE: xp.minimum(moves, len(settings.roles)),
    }


def ceilings(settings: Settings, state: State, lane: Batch, owner: Batch) -> Batch:
    """The value that each lane must have a prospect of, or +inf if its minimum is wanted anyway."""
    xp, usual = space_of(lane), state.leader.fun
    if not settings.fits:
        typical = xp.where(state.posed.agreement > 0, xp.maximum(state.reference, usual), np.inf)
        usual = xp.minimum(state.minima.fun.max(axis=0), typical)
    role, place = xp.asarray(settings.roles)[lane], xp.asarray(settings.places)[lane]
    chained = state.wanted[settings.roles == Role.HOP].any(axis=0)[owner]
    chained &= (role == Role.HOP) | (role == Role.FRESH)
    return xp.where(chained, state.chains.fun[place % CHAINS, owner], usual[owner])
