"""How far the finished searches agree on the best minimum, and what speaks against it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm import ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.methods.auto.descents import minima
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.methods.auto.descents.state import Minima
from jswarm.runtime import arrays

# The outcome of a population counts for as much as this many descents from samples.
POPULATION_VOTES = 4
_MOST_DOUBT = 4  # in votes. Rugged: a gain of 0.019 ± 0.007
_ENOUGH_DESCENTS = 8
_CLEARLY = 1e-2  # as a share of the depth below a sample


class Consensus(NamedTuple):
    leader: Ranked  # the best outcome of any search
    descent_votes: Array
    population_votes: Array
    rivals: Array  # the other minima that are listed
    disputed: Array  # whether an independent search has ended elsewhere, or a probe found a dip
    rays: Array  # probed so far, from the leader
    flat: Array  # whether a ray found the leader's value far from it
    reference: Array  # the best value in a uniform sample

    @property
    def votes(self) -> Array:
        return self.population_votes + self.descent_votes

    def level(self, point: Ranked) -> Array:
        """Within which other values are the same as this point's."""
        return minima.level(point.fun, self.reference, point.excess is not None)

    def is_too_wide(self, box: LaneBox) -> Array:
        return (self.leader.fun < jnp.inf) & box.is_too_wide(self.leader.x)


def no_consensus(nowhere: Ranked) -> Consensus:
    zero, no = jnp.int32(0), jnp.asarray(False)
    return Consensus(nowhere, zero, zero, zero, no, zero, no, nowhere.fun)


def agreement(consensus: Consensus) -> Array:
    """The support for the leader, in populations.

    Votes count double while nothing has shown a second basin. Once they are disputed, each other
    minimum cancels one. BBOB with no budget, d = 5: the doubling saves a sixth of the evaluations.
    """
    votes, doubt = consensus.votes, jnp.minimum(consensus.rivals, _MOST_DOUBT)
    votes = jnp.where(consensus.disputed, votes - doubt, 2 * votes)
    return jnp.maximum(votes, 0) // POPULATION_VOTES


def is_feasible(point: Ranked) -> Array:
    usable = point.fun < jnp.inf
    return usable if point.excess is None else usable & (point.excess == 0)


def _compare(consensus: Consensus, box: LaneBox, point: Ranked) -> tuple[Array, Array]:
    """Whether a point is the leader's minimum, and whether it is as good."""
    leader, slack = consensus.leader, consensus.level(point)
    alone = Minima(leader.x[:, None], leader.fun[None], None)
    same = minima.same(box, point.x, point.fun, slack, alone)
    level = (jnp.abs(point.fun - leader.fun) <= slack) & is_feasible(point) & is_feasible(leader)
    if point.excess is not None and leader.excess is not None:
        level |= (point.excess > 0) & (jnp.abs(point.excess / leader.excess - 1) < 1e-4)
    return same[0] & (is_feasible(point) == is_feasible(leader)), level


def is_beaten(consensus: Consensus, box: LaneBox, point: Ranked) -> Array:
    """Whether a point is better than the leader, and more than a closer look at it."""
    same, level = _compare(consensus, box, point)
    return ranking.precedes(point, consensus.leader) & ~same & ~level


def vote(
    consensus: Consensus,
    box: LaneBox,
    outcome: Ranked,
    descent: Array,
    population: Array,
    known: Array,
    independent: Array,
) -> tuple[Consensus, Array]:
    """Count an outcome with the votes of a `descent` and a `population`, and tell if it wins.

    Descents end anywhere on a plateau, so theirs count for the leader's value elsewhere only at
    a minimum that is `known` already, as a symmetry would make it.
    """
    leader = consensus.leader
    same, level = _compare(consensus, box, outcome)
    leads = ranking.precedes(outcome, leader)
    kept = ~leads | same | level
    return consensus._replace(
        leader=ranking.choose(leads, outcome, leader),
        descent_votes=kept * consensus.descent_votes + (~kept | same | (level & known)) * descent,
        population_votes=kept * consensus.population_votes + (~kept | same | level) * population,
        disputed=consensus.disputed | (~same & independent & (consensus.votes > 0)),
        rays=kept * consensus.rays,
        flat=kept & consensus.flat,
    ), ~kept


def rivals(listed: Minima) -> Array:
    return jnp.maximum(arrays.count(listed.hits > 0) - 1, 0)


def few_basins(listed: Minima, consensus: Consensus) -> Array:
    """Whether there are minima of clearly different depths, yet searches have met one twice.

    Descents then go on, until the leader has so many votes that they have shown all they can.
    BBOB, d = 10, before that limit: 0.833 and 0.811. The limit itself gains 0.005 ± 0.004.
    """
    worst = jnp.where(listed.hits > 0, listed.fun, -jnp.inf).max()
    depth = jnp.abs(consensus.reference - consensus.leader.fun)
    repeats = (listed.hits > 1).any() & (consensus.descent_votes < _ENOUGH_DESCENTS)
    return repeats & (worst - consensus.leader.fun > _CLEARLY * depth)
