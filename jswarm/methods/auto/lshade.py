"""Success-history differential evolution with a shrinking population.

This is L-SHADE (Tanabe and Fukunaga, 2014) without its archive, on batches of one size: each batch
challenges the next few members, or all of them. Members are kept in order, best first.
Shrinking gains 0.075 ± 0.017 on ten multimodal functions of BBOB, at d = 10 and 30,000 d.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm import random, ranking
from jswarm.algorithm.sampling_box import SamplingBox
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.methods.auto import draws, epsilon_ranking
from jswarm.methods.auto.draws import Stream
from jswarm.methods.auto.epsilon_ranking import Scores, columns

_HISTORY = 6  # CEC: a gain over fixed rates of 0.051 ± 0.013
_EVALUATIONS_PER_MEMBER = 250  # of the first generation
_ELITE_SHARE = 0.11
_SPREAD = 0.1  # of the two rates about their remembered means
# Equalities start this slack, in typical violations, and are exact after this share of the search.
# CEC: a gain of 0.16.
_FIRST_SLACK, _SLACK_ENDS = 0.3, 0.8


class Population(NamedTuple):
    members: Array  # (d, capacity)
    scores: Scores
    first_size: Array
    size: Array
    cursor: Array  # the next member to be challenged
    generation: Array
    history: Array  # (2, _HISTORY), successful means of the step factor and the crossover rate
    successes: Array  # (2, 2), this generation's sums of those rates and their squares


class Trials(NamedTuple):
    points: Array  # (d, batch)
    rates: Array  # (2, batch)


def usual_size(variables: int) -> int:
    return 16 if variables <= 32 else 32


@dataclasses.dataclass(frozen=True)
class LSHADE:
    spec: ProblemSpec
    batch: int
    least: int  # members, at the end

    @property
    def capacity(self) -> int:
        return max(usual_size(self.spec.size) * min(max(self.spec.size, 3), 8), 2 * self.least)

    def begin(self, evaluations: Array) -> Population:
        """A population yet to be drawn, of a size that can converge within `evaluations`."""
        d, dtype = self.spec.size, self.spec.dtype
        multiple = (evaluations / (_EVALUATIONS_PER_MEMBER * self.least)).astype(jnp.int32)
        size = jnp.clip(self.least * multiple, 2 * self.least, self.capacity)
        members = jnp.zeros((d, self.capacity), dtype)
        return Population(
            members=members,
            scores=epsilon_ranking.unscored(self.capacity, members, self.spec.n_constraints > 0),
            first_size=size,
            size=size,
            cursor=jnp.int32(0),
            generation=jnp.int32(0),
            history=jnp.full((2, _HISTORY), 0.5, dtype),
            successes=jnp.zeros((2, 2), dtype),
        )

    def ask(
        self, problem: ProblemData, key: Array, sampling_box: SamplingBox, population: Population
    ) -> Trials:
        """Trials by current-to-pbest/1, and binomial crossover."""
        d, dtype, size = self.spec.size, self.spec.dtype, population.size
        slot, elite, first, second, forced, share = random.uniform(
            key, Stream.CHOICE, (6, self.batch), dtype
        )
        rates = self._rates(key, columns(population.history, _below(slot, _HISTORY)), share)

        target = (population.cursor + jnp.arange(self.batch, dtype=jnp.int32)) % size
        elite = _below(elite, jnp.maximum(_ELITE_SHARE * size.astype(dtype), 2))
        first = (target + 1 + _below(first, size - 1)) % size
        second = (first + 1 + _below(second, size - 1)) % size
        parent, best, head, tail = (
            columns(population.members, index) for index in (target, elite, first, second)
        )
        mutant = parent + rates[:1] * (best - parent + head - tail)

        lower, upper = problem.lower[:, None], problem.upper[:, None]
        mutant = jnp.where(mutant < lower, (lower + parent) / 2, mutant)
        mutant = jnp.where(mutant > upper, (upper + parent) / 2, mutant)
        shares = random.uniform(key, Stream.CROSSOVER, parent.shape, dtype)
        crosses = (shares < rates[1:]) | (jnp.arange(d)[:, None] == _below(forced, d)[None])
        points = jnp.where(crosses, mutant, parent)
        return Trials(jnp.where(population.generation == 0, sampling_box.at(shares), points), rates)

    def tell(
        self,
        population: Population,
        trials: Trials,
        scores: Scores,
        count: Array,
        progress: Array,
    ) -> Population:
        """The first `count` trials replace members that are no better. `progress` runs to 1."""
        size, founding = population.size, population.generation == 0
        slack = _FIRST_SLACK * jnp.maximum(1 - progress / _SLACK_ENDS, 0) ** 5
        place = jnp.arange(self.capacity, dtype=jnp.int32)
        row = (place - population.cursor) % size
        challenged = (row < count) & (place < size)
        trials, scores = columns((trials, scores), jnp.minimum(row, self.batch - 1))
        old, new = population.scores.relaxed(slack), scores.relaxed(slack)
        replaced = challenged & ~ranking.precedes(old, new)
        improved = challenged & ranking.precedes(new, old) & ~founding

        weighted = jnp.where(improved[None], trials.rates, 0)
        sums = jnp.stack([weighted.sum(axis=1), (weighted * trials.rates).sum(axis=1)])

        kept = ranking.choose(
            replaced, (trials.points, scores), (population.members, population.scores)
        )
        last = epsilon_ranking.unscored(self.capacity, slack, self.spec.n_constraints > 0)
        alive = ranking.choose(place < size, kept[1], last)
        members, scores = columns(kept, epsilon_ranking.order(alive.relaxed(slack)))
        population = population._replace(
            members=members,
            scores=scores,
            cursor=population.cursor + count,
            successes=population.successes + sums,
        )
        following = self._next_generation(population, progress)
        return ranking.choose(population.cursor >= size, following, population)

    def collapsed(self, sampling_box: SamplingBox, population: Population) -> Array:
        """Whether the members are too alike to lead anywhere new.

        With the same test of an adaptation, BBOB, d = 5: 0.882 and 0.866.
        """
        alive = jnp.arange(self.capacity) < population.size
        distances = sampling_box.distance(population.members[:, 0], population.members)
        spread = jnp.where(alive, distances, 0).max()
        fun = population.scores.fun
        eps = jnp.finfo(fun.dtype).eps
        level = jnp.abs(fun[population.size - 1] - fun[0]) <= 4 * eps * jnp.abs(fun[0])
        return (population.generation > 0) & (spread < jnp.where(level, 1e-3, 16 * eps))

    def _rates(self, key: Array, means: Array, share: Array) -> Array:
        # A Cauchy distribution cut off at zero, by the inverse of its distribution function.
        least = jnp.arctan(-means[0] / _SPREAD)
        factor = means[0] + _SPREAD * jnp.tan(least + share * (jnp.pi / 2 - least))
        crossover = means[1] + _SPREAD * draws.normal(key, share.shape, share.dtype)
        return jnp.clip(jnp.stack([factor, crossover]), 0, 1)

    def _next_generation(self, population: Population, progress: Array) -> Population:
        sums, squares = population.successes
        slot = jnp.arange(_HISTORY) == population.generation % _HISTORY
        lehmer_mean = squares / jnp.where(sums > 0, sums, 1)
        surplus = (population.first_size - self.least).astype(progress.dtype)
        size = self.least + jnp.round(surplus * jnp.maximum(1 - progress, 0)).astype(jnp.int32)
        return population._replace(
            size=size,
            cursor=(population.cursor - population.size) % size,
            generation=population.generation + 1,
            history=jnp.where(slot[None] & (sums[0] > 0), lehmer_mean[:, None], population.history),
            successes=jnp.zeros_like(population.successes),
        )


def _below(share: Array, count: Array | int) -> Array:
    """A whole number from 0 up to `count`, from a share strictly between 0 and 1."""
    return (share * jnp.asarray(count, share.dtype)).astype(jnp.int32)
