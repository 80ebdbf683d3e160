"""How much evidence a leader needs, and how much it has.

The figures are from benchmarks/rugged.py, careless.py and fit_rates.py.
"""

from typing import NamedTuple

import numpy as np

from jswarm.core.checks import MAX_COUNT
from jswarm.methods.auto.descents import judge
from jswarm.methods.auto.descents.state import Settings, State
from jswarm.runtime.batches import Batch, space_of

USUAL_AGREEMENT = 3

# A basin as wide as the leader's escapes so many votes once in 400 runs.
_VOTES = 6
# Each rival makes a narrower basin likelier. With 3 tries for each, a narrow well in four variables
# was found in 13% of 2,000 runs, and not 16%.
_TRIES_DISPUTED, _TRIES_A_RIVAL, _MOST_RIVALS, _TRIES_FLAT = 10, 5, 9, 64
# With more minima than this, the leader's neighbours are searched, by so many moves a variable.
# Without them 8% of runs ended wrong on Rastrigin's function.
_RUGGED, _MOVES_A_VARIABLE = 4, 4
# If fewer than one of so many tries reaches the leader, there are chains, and twice the moves.
_RARE, _TRIES_BEFORE_CHAINS = 8, 32
# If it is rarer still, each good minimum that was met only once suggests others that were not met
# (Good, 1953). Without these moves 4.5% of runs ended wrong on Schwefel's function, and not 1%.
_VERY_RARE, _MOVES_A_SINGLE = 24, 24
# Rounds of moves for a fit with components: if one is weak, and if the fit is poor or has a rival.
# With one round in all, 2% of fits of three Gaussians ended wrong.
_ROUNDS_IF_WEAK, _ROUNDS_IF_POOR = 3, 6
# Without these, 15 of NIST's 81 runs in wide boxes ended wrong.
_TRIES_SUSPECT = 48
# With `minimize` on NIST's wide boxes, 1.8% of runs end wrong with these, and 3.1% without.
_TRIES_IN_A_WIDE_BOX = 256
_SMALL = 0.2  # a size as a share of its range, which a magnitude of a fiftieth of that has
_CROWD = 4  # rivals, beside which a lower minimum that no move has met is likely
# What each component, and the search itself, can explain of mere noise, in variances.
_FAINT_COMPONENT, _FAINT = 10, 12


class Demand(NamedTuple):
    """The evidence that makes the usual agreement."""

    votes: Batch
    tries: Batch
    moves: Batch


def demand(settings: Settings, state: State) -> Demand:
    xp, leader = space_of(state.halt), state.leader
    excess = state.minima.fun - leader.fun
    distinct = excess > judge.slack(settings, state, leader.fun)
    rivals = (distinct & (state.minima.fun < state.reference)).sum(axis=0)
    if settings.fits:
        parts = _of_a_fit(settings, state, rivals, _close_rivals(settings, state) > 0)
        return Demand(*(part * ~leader.exact for part in parts))
    tries = _TRIES_DISPUTED + _TRIES_A_RIVAL * xp.minimum(rivals, _MOST_RIVALS)
    tries = xp.where(state.disputed, tries, _VOTES)
    moves = _MOVES_A_VARIABLE * min(settings.spec.size, 32) * (1 + needs_chains(state))
    singles = (state.minima.hits == 1).sum(axis=0) * (_VERY_RARE * leader.hits < state.tries)
    moves = xp.maximum(moves, _MOVES_A_SINGLE * singles * needs_chains(state))
    tries = xp.maximum(tries, _TRIES_FLAT * leader.flat)
    tries = xp.maximum(tries, _TRIES_SUSPECT * _has_run_off(state))
    if not settings.thrifty:
        tries = xp.maximum(tries, _TRIES_IN_A_WIDE_BOX * _is_rugged_and_wide(state))
    return Demand(
        xp.full_like(rivals, _VOTES), tries, moves * ((state.minima.hits > 0).sum(axis=0) > _RUGGED)
    )


def _is_rugged_and_wide(state: State) -> Batch:
    """Whether most of many descents miss a leader that is flat, or small for its box.

    Most of such a box leads to minima at which some part of the function has no effect.
    """
    leader, tries = state.leader, state.tries
    missed = (3 * leader.hits < tries) & (tries >= _TRIES_BEFORE_CHAINS)
    return missed & (leader.flat | state.posed.box.is_too_wide(leader.x))


def _has_run_off(state: State) -> Batch:
    """Whether one variable has run to a far bound while another is small for its range.

    In a box that is far too wide, all the best starts can lead down one valley with no end.
    """
    xp, box, x = space_of(state.halt), state.posed.box, state.leader.x
    small = box.size(x) < _SMALL * box.span(x)
    return small.any(axis=0) & box.is_on_bound(xp.where(small | (x == 0), np.nan, x))


def _close_rivals(settings: Settings, state: State) -> Batch:
    least, excess = state.leader.fun, state.minima.fun - state.leader.fun
    close = excess < judge.RIVAL_VARIANCES / settings.spec.n_residuals * least
    return (close & (excess > judge.slack(settings, state, least))).sum(axis=0)


def _of_a_fit(settings: Settings, state: State, rivals: Batch, is_rivalled: Batch) -> Demand:
    """Residuals that look like noise are evidence themselves, and so are a dictionary's scores."""
    xp, leader, posed, box = space_of(state.halt), state.leader, state.posed, state.posed.box
    on_bound, suspect = box.is_on_bound(leader.x), leader.is_suspect(settings, box)
    doubt, unbounded = leader.patterned | leader.flat, (box.upper - box.lower == np.inf).any(axis=0)
    votes = xp.where(doubt | unbounded, 8, 3 + 2 * on_bound)
    plain = votes, xp.where(leader.flat, _TRIES_FLAT // 2, votes + 2 * rivals), 0
    single = (
        2 + 2 * (doubt | on_bound),
        xp.where(suspect, _TRIES_SUSPECT, xp.where(doubt, 8, 2)),
        0,
    )
    rounds = xp.where(doubt | on_bound, _ROUNDS_IF_WEAK, 1)
    # Two large curves that nearly cancel run to a bound.
    cancels = posed.linear is not None and box.is_on_bound(
        xp.where(posed.linear.mask & (leader.x != 0), leader.x, np.nan)
    )
    rounds = xp.where(leader.patterned | is_rivalled | cancels, _ROUNDS_IF_POOR, rounds)
    # Such a fit ends unconfirmed whatever more is spent.
    rounds = xp.where(is_crowded(settings, state) & ~leader.patterned, _ROUNDS_IF_WEAK, rounds)
    several = 0, 1 + 3 * leader.patterned + 8 * suspect, rounds * posed.moves
    return Demand(
        *(
            xp.where(posed.components > 1, c, xp.where(posed.components > 0, b, a))
            for a, b, c in zip(plain, single, several, strict=True)
        )
    )


def needs_chains(state: State) -> Batch:
    """Whether so few independent descents reach the leader that hops must lead to it."""
    rare = (_RARE * state.leader.hits < state.tries) & (state.tries >= _TRIES_BEFORE_CHAINS)
    return rare & ((state.minima.hits > 0).sum(axis=0) > 2) & (state.posed.components == 0)


def agreement(settings: Settings, state: State) -> Batch:
    """The support for the leader, where the usual demand makes `USUAL_AGREEMENT`."""
    xp, leader = space_of(state.halt), state.leader
    asked = xp.stack(demand(settings, state))
    shares = USUAL_AGREEMENT * xp.stack([leader.votes, state.tries, leader.moves])
    support = xp.where(asked > 0, shares // xp.maximum(asked, 1), MAX_COUNT).min(axis=0)
    support = xp.where(leader.exact, USUAL_AGREEMENT * xp.maximum(leader.votes, 1), support)
    most = xp.where(leader.probed | settings.fits, MAX_COUNT, USUAL_AGREEMENT - 1)
    return (xp.minimum(support, most) * (leader.fun < np.inf)).astype(np.int32)


def is_stray(settings: Settings, state: State) -> Batch:
    """Whether the best point is clearly better than any minimum, as when its descent was cut."""
    best = state.tally.best.fun
    lower = state.leader.fun - best > 16 * judge.slack(settings, state, best)
    return state.unclaimed | (state.tally.usable & lower & (state.generation > 0))


def is_settled(settings: Settings, state: State) -> Batch:
    asked = state.posed.agreement
    checked = (state.leader.probed | settings.fits) & ~is_stray(settings, state)
    return (asked > 0) & (agreement(settings, state) >= asked) & checked


def is_crowded(settings: Settings, state: State) -> Batch:
    """Whether components can be arranged in many ways that fit about as well as the leader."""
    return settings.fits and (state.posed.moves > 0) & (_close_rivals(settings, state) >= _CROWD)


def is_faint(settings: Settings, state: State) -> Batch:
    """Whether a fit explains no more of its data than a search through noise would."""
    leader, spare = state.leader, max(settings.spec.n_residuals - settings.spec.size, 1)
    chance = (_FAINT + _FAINT_COMPONENT * state.posed.components) / spare * leader.fun
    searched = ((state.tries >= 2) | (leader.moves > 0)) & (leader.fun < np.inf)
    return searched & ~leader.patterned & (state.baseline - leader.fun < chance)
