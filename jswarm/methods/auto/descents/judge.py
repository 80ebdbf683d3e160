"""What a generation of descents has shown: its minima, and its votes for the best of them."""

import numpy as np

from jswarm.methods.auto.descents import minima, starts, tally
from jswarm.methods.auto.descents.state import (
    CHAINS,
    LaneEnding,
    Leader,
    Minima,
    Outcome,
    Role,
    Settings,
    State,
)
from jswarm.runtime import batches
from jswarm.runtime.batches import Batch, space_of

_CHAIN_PATIENCE = 3  # generations without progress, after which a chain begins again
# Values of a fit are the same within this share of the variance of one residual, or of the value.
RIVAL_VARIANCES = 10  # of one residual, within which another minimum of a fit is a rival
_SAME_VARIANCE, _SAME_VALUE = 0.05, 1e-5


def slack(settings: Settings, state: State, fun: Batch) -> Batch:
    """Within which other values are the same as this one."""
    level = minima.level(fun, state.reference, state.posed.limits is not None)
    if not settings.fits:
        return level
    share = min(_SAME_VARIANCE / settings.spec.n_residuals, _SAME_VALUE)
    return level + share * space_of(fun).where(fun < np.inf, fun, 0)


def _is_slight(settings: Settings, state: State, old: Batch, new: Batch) -> Batch:
    """Whether a fit with components has only passed a rival, whose moves then count for it too."""
    close = (old - new) * settings.spec.n_residuals < RIVAL_VARIANCES * new
    return close & (state.posed.moves > 0)


def counted(state: State, outcomes: Outcome, lanes: Batch = slice(None)) -> State:
    """With the evaluations of the (lanes, problems) outcomes, which may be unfinished."""
    total, wanted = state.tally, state.wanted[lanes]
    for part in (outcomes.sampled, outcomes.descended):
        total = tally.added(total, tally.total(tally.masked(part, wanted)))
    steps = (outcomes.steps * wanted).max(axis=0)
    return state._replace(tally=total, iterations=state.iterations + steps)


def judged(settings: Settings, state: State, outcomes: Outcome, lanes: Batch) -> State:
    """The outcomes are those of `lanes`, which must include all that are wanted."""
    xp, wanted, before = space_of(state.halt), state.wanted[lanes], state.leader
    roles, places = xp.asarray(settings.roles[lanes]), xp.asarray(settings.places[lanes])
    ending, best = outcomes.ending, outcomes.descended.best
    arrived = wanted & (ending == LaneEnding.ARRIVED)
    # Descents end at once on a plateau, and there they all agree.
    ended = (ending == LaneEnding.CONVERGED) & outcomes.descended.usable
    ended = wanted & (arrived | (ended & (outcomes.moved | (roles == Role.GIVEN)[:, None])))
    x = xp.where(arrived, before.x[:, None], best.x)
    fun = xp.where(arrived, before.fun, xp.where(ended, best.fun, np.inf))
    # A sample and a descent can round one value differently. The best point has had its descent.
    lower = ended & (roles == Role.GIVEN)[:, None] & (state.tally.best.fun < fun)
    lower &= (state.generation > 0) & state.tally.usable
    x, fun = batches.choose(lower, (state.tally.best.x[:, None], state.tally.best.fun), (x, fun))

    def count_in(lane: Batch, known: tuple[Minima, Leader, Minima, Batch]) -> tuple:
        listed, leader, chains, disputed = known
        here, value, role, valid = x[:, lane], fun[lane], roles[lane], ended[lane]
        within = slack(settings, state, value)
        twins = minima.same(state.posed.box, here, value, within, listed)
        at_leader = (twins & (listed.fun == leader.fun)).any(axis=0)
        ties = valid & (at_leader | (abs(value - leader.fun) <= within))
        leads = value < leader.fun
        record = leads & ~ties
        disputed = disputed | (valid & ~at_leader & (leader.fun < np.inf) & (role != Role.GIVEN))
        votes = (role == Role.FRESH) | (role == Role.HOP)
        own = (np.arange(CHAINS) == places[lane] % CHAINS)[:, None] & votes
        # A chain that has had its say is not heard again before it has begun anew.
        votes = votes & ((role != Role.HOP) | (own & (chains.hits >= 0)).any(axis=0))
        gains = own & (value < chains.fun - within)
        chains = Minima(
            xp.where(gains, here[:, None], chains.x),
            xp.where(gains, value, chains.fun),
            xp.where(
                own & (ties | record), -1, xp.where(gains, xp.minimum(chains.hits, 0), chains.hits)
            ),
        )
        signs = (getattr(outcomes, name)[lane] for name in ("flat", "patterned", "exact"))
        flat, patterned, exact = batches.choose(leads, tuple(signs), leader[-3:])
        leader = Leader(
            x=xp.where(leads, here, leader.x),
            fun=xp.where(leads, value, leader.fun),
            votes=leader.votes * ~record + votes * (ties | record),
            hits=leader.hits * ~record + ((role == Role.FRESH) & (ties | record)),
            moves=leader.moves * ~(record & ~_is_slight(settings, state, leader.fun, value)),
            probed=leader.probed & ~record,
            flat=flat if settings.fits else leader.flat & ~record,
            patterned=patterned,
            exact=exact,
        )
        return minima.add(listed, here, value, twins, valid), leader, chains, disputed

    known = state.minima, before, state.chains, state.disputed
    listed, leader, chains, disputed = batches.fold(count_in, ended, known)

    def lanes_of(role: Role, holds: Batch = True) -> Batch:
        return (wanted & holds & (roles == role)[:, None]).sum(axis=0, dtype=np.int32)

    kept = before.fun - leader.fun <= slack(settings, state, leader.fun)
    slight = _is_slight(settings, state, before.fun, leader.fun)
    abandoned = ending == LaneEnding.ABANDONED
    leader = leader._replace(
        moves=leader.moves + (kept | slight) * lanes_of(Role.MOVE),
        probed=leader.probed | (kept & (lanes_of(Role.PROBE) > 0)),
        flat=leader.flat | (kept & (wanted & outcomes.doubts).any(axis=0)),
    )
    spent = (chains.hits < 0) | (chains.hits >= _CHAIN_PATIENCE)
    fresh = lanes_of(Role.FRESH)
    after = counted(state, outcomes, lanes)._replace(
        queued=state.queued + starts.from_queue(state.generation, fresh),
        minima=listed,
        leader=leader,
        chains=Minima(chains.x, xp.where(spent, np.inf, chains.fun), (chains.hits + 1) * ~spent),
        disputed=disputed | (wanted & abandoned).any(axis=0),
        unclaimed=state.unclaimed & (lanes_of(Role.GIVEN) == 0),
        tries=state.tries + fresh,
        wasted=state.wasted + lanes_of(Role.FRESH, ~ended & ~abandoned),
        searches=state.searches + (wanted & (outcomes.steps > 0)).sum(axis=0),
        generation=state.generation + 1,
        wanted=state.wanted & False,
    )
    return batches.conformed(after, state)
