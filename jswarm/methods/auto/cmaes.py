"""An evolution strategy that learns the shape of the landscape.

It has the weights and learning rates of CMA-ES (Hansen, The CMA Evolution Strategy: A Tutorial,
table 1), but adapts a square root of the covariance directly, as in MA-ES (Beyer and Sendhoff,
2017), so nothing is ever factorized. With many variables the root is diagonal (Ros and Hansen,
2008). A generation is made of whole batches, or of the parts of them that it is given, so its size
can change without compiling.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.algorithm import random
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.sampling_box import SamplingBox
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.methods.auto import draws, epsilon_ranking
from jswarm.methods.auto.epsilon_ranking import Scores

LARGEST_DENSE = 100
_MAX_BATCHES = 32
_LARGEST_UNROLLED = 2**15  # numbers in a generation
# Generations without a better median, and more if they are small. BBOB: a gain over 30 of
# 0.008 ± 0.003.
_PATIENCE = 18
# A search seldom gains more than this many times the spread of its values. BBOB: a gain over 15
# times of 0.005 ± 0.003, pooled from three experiments in 5 and 10 variables.
_PROSPECT = 5
# The largest deviation, as a share of the window. Steps on an endless slope would overflow.
_WIDEST = 0.5


class CMAState(NamedTuple):
    """A normal distribution, whose draws are `mean + width * step_size * (root @ z)`."""

    key: Array
    mean: Array  # (d,)
    step_size: Array
    root: Array  # (d, d), or its diagonal
    path: Array  # (d,), the recent moves of the mean, in z
    deviation: Array  # the largest of any variable, as a share of its width
    size: Array  # the least offspring in a generation
    drawn: Array  # its offspring so far
    filled: Array  # its batches so far
    generation: Array
    offspring: Ranked  # (capacity,), with indices for x
    places: Array  # (capacity,), of the offspring so far
    quantiles: Array  # (2,), the last generation's best and median value, or else violation
    feasible: Array  # whether those are values
    record: Array  # the lowest median so far
    stale: Array  # generations since then


class _Rates(NamedTuple):
    weights: Array  # by place; the positive ones sum to 1
    mass: Array  # mu_eff
    path: Array  # c_sigma
    damping: Array  # d_sigma
    rank_one: Array  # c_1
    rank_mu: Array  # c_mu


def usual_size(variables: int) -> int:
    """About one and a half times the usual least population."""
    return 2 * round(3 + 2.25 * math.log(max(variables, 2)))


@dataclasses.dataclass(frozen=True)
class CMAES:
    spec: ProblemSpec
    batch: int
    unrolled: bool = False  # true to update without a loop, at the cost of the largest generation

    @property
    def max_batches(self) -> int:
        return min(-(-_MAX_BATCHES * usual_size(self.spec.size) // self.batch), _MAX_BATCHES)

    @property
    def capacity(self) -> int:
        return self.batch * self.max_batches

    @property
    def dense(self) -> bool:
        return self.spec.size <= LARGEST_DENSE

    def affordable(self, multiple: Array, evaluations: Array) -> Array:
        """That multiple of the usual size, or less if that cannot converge in `evaluations`."""
        usual, generations = usual_size(self.spec.size), 6 * (10 + self.spec.size)
        multiple = jnp.minimum(multiple, evaluations / (generations * usual))
        return usual * jnp.clip(multiple, 1, _MAX_BATCHES).astype(jnp.int32)

    def begin(self, key: Array, mean: Array, step_size: Array, size: Array) -> CMAState:
        d, dtype, zero = self.spec.size, self.spec.dtype, jnp.int32(0)
        blank = epsilon_ranking.unscored(self.capacity, mean, self.spec.n_constraints > 0)
        return CMAState(
            key=key,
            mean=mean,
            step_size=step_size,
            root=self._identity(),
            path=jnp.zeros(d, dtype),
            deviation=step_size,
            size=size,
            drawn=zero,
            filled=zero,
            generation=zero,
            offspring=blank.relaxed(0),
            places=jnp.zeros(self.capacity, jnp.int32),
            quantiles=jnp.array([-jnp.inf, jnp.inf], dtype),
            feasible=jnp.asarray(False),
            record=jnp.asarray(jnp.inf, dtype),
            stale=zero,
        )

    def ask(self, problem: ProblemData, sampling_box: SamplingBox, strategy: CMAState) -> Array:
        steps = self._shaped(strategy.root, self._draws(strategy, strategy.filled))
        points = strategy.mean[:, None] + (strategy.step_size * sampling_box.width)[:, None] * steps
        return _reflect(points, problem.lower[:, None], problem.upper[:, None])

    def tell(
        self, sampling_box: SamplingBox, strategy: CMAState, scores: Scores, count: Array
    ) -> CMAState:
        """Place a batch's first `count` among their generation, and move on if that is complete."""
        start = strategy.filled * self.batch
        batch = scores.relaxed(0)
        # The rest have the worst scores, and these indices put them after any failed point too.
        batch = batch._replace(x=batch.x + jnp.where(batch.x < count, start, start + self.capacity))

        def insert(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice(whole, part, (start,))

        offspring = jax.tree.map(insert, strategy.offspring, batch)
        if self.max_batches == 1:
            places = epsilon_ranking.places(batch)
        else:
            present = jnp.arange(self.capacity) < start + self.batch
            ahead = epsilon_ranking.ahead(batch, offspring) & present[None]
            places = insert(
                strategy.places + ahead.sum(axis=0, dtype=jnp.int32),
                start + self.batch - 1 - ahead.sum(axis=1, dtype=jnp.int32),
            )
        strategy = strategy._replace(
            offspring=offspring,
            places=places,
            drawn=strategy.drawn + count,
            filled=strategy.filled + 1,
        )
        return lax.cond(
            (strategy.drawn >= strategy.size) | (strategy.filled == self.max_batches),
            lambda: self._adapt(sampling_box, self._summarize(strategy)),
            lambda: strategy,
        )

    def finished(self, strategy: CMAState, rival: Array) -> Array:
        """Whether it has converged or stalled, or has no prospect of reaching the value `rival`."""
        best, median = strategy.quantiles
        eps = jnp.finfo(best.dtype).eps
        # BBOB, d = 5: a gain of 0.005 ± 0.004.
        level = (median - best <= 2 * eps * jnp.abs(best)) & (strategy.stale > 2)
        hopeless = strategy.feasible & (_PROSPECT * (median - best) < best - rival)
        patience = _PATIENCE + _PATIENCE * self.spec.size // jnp.maximum(strategy.size, self.batch)
        return level | hopeless | (strategy.stale > patience) | ~(strategy.deviation > eps)

    def _draws(self, strategy: CMAState, batch: Array) -> Array:
        """A batch's z. Drawing it again for the update is cheaper than storing it.

        They come in opposite pairs (Brockhoff et al., 2010), which cancel where ranks are mere
        chance, so that steps shrink there. BBOB: a gain of 0.010 ± 0.003.
        """
        key = random.fold(strategy.key, strategy.generation * _MAX_BATCHES + batch)
        z = draws.normal(key, (self.spec.size, -(-self.batch // 2)), self.spec.dtype)
        return jnp.stack([z, -z], axis=2).reshape(len(z), -1)[:, : self.batch]

    def _shaped(self, root: Array, z: Array) -> Array:
        return root @ z if self.dense else root[:, None] * z

    def _outer(self, weights: Array, z: Array) -> Array:
        """The weighted sum of z z' - I over the columns, or its diagonal."""
        if self.dense:
            return (z * weights[None]) @ z.T - weights.sum() * self._identity()
        return (z * z - 1) @ weights

    def _summarize(self, strategy: CMAState) -> CMAState:
        offspring, count = strategy.offspring, strategy.drawn
        wanted = jnp.stack([0, count // 2])[:, None]
        present = jnp.arange(self.capacity) < strategy.filled * self.batch
        holds = (strategy.places[None] == wanted) & present[None]
        quantiles = jnp.where(holds, offspring.fun[None], 0).sum(axis=1)
        feasible = jnp.asarray(True)
        if offspring.excess is not None:
            excess = jnp.where(holds, offspring.excess[None], 0).sum(axis=1)
            feasible = excess[1] == 0
            quantiles = jnp.where(feasible, quantiles, excess)
        # A record of violations says nothing about values, nor the other way round.
        record = jnp.where(feasible == strategy.feasible, strategy.record, jnp.inf)
        return strategy._replace(
            quantiles=quantiles,
            feasible=feasible,
            record=jnp.minimum(quantiles[1], record),
            stale=jnp.where(quantiles[1] < record, 0, strategy.stale + 1),
        )

    def _adapt(self, sampling_box: SamplingBox, strategy: CMAState) -> CMAState:
        d, rates = self.spec.size, self._rates(jnp.maximum(strategy.drawn, 4))

        def sums(batch: Array) -> tuple[Array, Array]:
            z = self._draws(strategy, batch)
            places = lax.dynamic_slice(strategy.places, (batch * self.batch,), (self.batch,))
            weights = epsilon_ranking.columns(rates.weights, jnp.minimum(places, self.capacity - 1))
            weights = jnp.where(batch < strategy.filled, weights, 0)
            # Eq. 46: a bad draw counts by its direction alone, which keeps the root regular.
            scaled = jnp.where(weights < 0, weights * d / (z * z).sum(axis=0), weights)
            outer = self._outer(scaled, z) + (scaled - weights).sum() * self._identity()
            return z @ jnp.maximum(weights, 0), outer

        if (self.unrolled and d * self.capacity <= _LARGEST_UNROLLED) or self.max_batches == 1:
            each = jax.vmap(sums)(jnp.arange(self.max_batches, dtype=jnp.int32))
            move, outer = (part.sum(axis=0) for part in each)
        else:
            move, outer = lax.fori_loop(
                jnp.int32(0),
                strategy.filled,
                lambda batch, total: jax.tree.map(jnp.add, total, sums(batch)),
                (jnp.zeros_like(strategy.path), jnp.zeros_like(strategy.root)),
            )
        shift = self._shaped(strategy.root, move[:, None])[:, 0]
        gain = jnp.sqrt(rates.path * (2 - rates.path) * rates.mass)
        path = (1 - rates.path) * strategy.path + gain * move
        change = self._outer(rates.rank_one[None], path[:, None]) + rates.rank_mu * outer
        root = (
            strategy.root + (strategy.root @ change if self.dense else strategy.root * change) / 2
        )

        expected_length = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d * d))
        growth = rates.path / rates.damping * (jnp.linalg.norm(path) / expected_length - 1)
        extent = jnp.linalg.norm(root.reshape(d, -1), axis=1)
        extent = jnp.where(sampling_box.width > 0, extent, 0).max()
        step_size = jnp.minimum(
            strategy.step_size * jnp.exp(jnp.minimum(growth, 1)), _WIDEST / extent
        )
        return strategy._replace(
            mean=strategy.mean + strategy.step_size * sampling_box.width * shift,
            step_size=step_size,
            root=root,
            path=path,
            deviation=step_size * extent,
            drawn=jnp.int32(0),
            filled=jnp.int32(0),
            generation=strategy.generation + 1,
        )

    def _identity(self) -> Array:
        d, dtype = self.spec.size, self.spec.dtype
        return jnp.eye(d, dtype=dtype) if self.dense else jnp.ones(d, dtype)

    def _rates(self, count: Array) -> _Rates:
        d, dtype = self.spec.size, self.spec.dtype
        place = np.arange(self.capacity)
        raw = jnp.log((count.astype(dtype) + 1) / 2) - np.log(place + 1).astype(dtype)
        good, bad = jnp.maximum(raw, 0), jnp.where(place < count, jnp.minimum(raw, 0), 0)
        good, bad = good / good.sum(), bad / -bad.sum()
        mass, bad_mass = 1 / (good @ good), 1 / (bad @ bad)
        # A diagonal has fewer numbers to learn, so it can learn faster.
        speed = 1 if self.dense else (d + 2) / 3
        rank_one = speed * 2 / ((d + 1.3) ** 2 + mass)
        rank_mu = speed * 2 * (mass - 1.75 + 1 / mass) / ((d + 2) ** 2 + mass)
        rank_mu = jnp.minimum(rank_mu, 1 - rank_one)
        limits = 1 + rank_one / rank_mu, 1 + 2 * bad_mass / (mass + 2)
        penalty = jnp.minimum(jnp.minimum(*limits), (1 - rank_one - rank_mu) / (d * rank_mu))
        path = (mass + 2) / (d + mass + 5)
        damping = 1 + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (d + 1)) - 1, 0) + path
        # The negative weights. BBOB, d = 10: 0.833 and 0.821.
        return _Rates(good + penalty * bad, mass, path, damping, rank_one, rank_mu)


def _reflect(points: Array, lower: Array, upper: Array) -> Array:
    """Fold points into the box as if its walls were mirrors, which needs no penalty to scale."""
    period = 2 * (upper - lower)
    far = (points < lower - period / 2) | (points > upper + period / 2)
    points = jnp.where(far & (period > 0), lower + (points - lower) % period, points)
    points = jnp.where(points < lower, 2 * lower - points, points)
    return jnp.where(points > upper, 2 * upper - points, points)
