"""CMA-ES, its diagonal form and L-SHADE by themselves, on functions whose shapes are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jswarm.algorithm import random
from jswarm.algorithm.sampling_box import SamplingBox
from jswarm.assembly.arguments import Arguments
from jswarm.assembly.problem import assemble_hosted
from jswarm.methods.auto.cmaes import CMAES, LARGEST_DENSE
from jswarm.methods.auto.epsilon_ranking import Scores
from jswarm.methods.auto.lshade import LSHADE
from tests.support import ripples


def posed(size):
    hosted = assemble_hosted(Arguments(sum, [(-5, 5)] * size, 1, host=True, seed=0), probes=False)
    problem = hosted.problem
    return hosted.driver.spec, problem, SamplingBox(problem.lower, problem.upper - problem.lower)


def adapted(fun, size, batch, count, offspring, steps, unrolled=False):
    """The strategy after so many batches, of which only the first `count` points are evaluated."""
    spec, problem, box = posed(size)
    cmaes = CMAES(spec, batch, unrolled)

    def step(strategy, _):
        values = jnp.where(
            np.arange(batch) < count, fun(cmaes.ask(problem, box, strategy).T), np.inf
        )
        return cmaes.tell(box, strategy, Scores(values, None, None), jnp.int32(count)), None

    first = cmaes.begin(
        random.fold(problem.key, 0), jnp.zeros(size), jnp.float64(0.2), jnp.int32(offspring)
    )
    return jax.jit(lambda first: jax.lax.scan(step, first, length=steps)[0])(first)


@pytest.mark.parametrize(
    ("batch", "count", "steps", "unrolled"), [(12, 12, 200, False), (16, 6, 400, True)]
)
def test_cma_learns_the_inverse_hessian_from_whole_batches_or_parts(batch, count, steps, unrolled):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    factor = np.diag([1, 10, 100, 1000]) @ rotation

    def ellipsoid(x):
        return (((x - 1.7) @ factor.T) ** 2).sum(axis=1)

    strategy = adapted(ellipsoid, 4, batch, count, 12, steps, unrolled)
    assert strategy.generation == 200
    assert strategy.mean == pytest.approx(1.7, abs=1e-6)
    assert np.linalg.cond(factor @ strategy.root) < 6


def test_the_diagonal_form_learns_each_variable_s_scale():
    size = LARGEST_DENSE + 1
    scales = np.geomspace(1, 100, size)
    strategy = adapted(
        lambda x: ((scales[None] * (x - 1.7)) ** 2).sum(axis=1), size, 26, 26, 26, 900
    )
    assert strategy.root.shape == (size,)
    # The walls are mirrors, so the mean may settle on an image of the minimum.
    assert 5 - abs((np.array(strategy.mean) + 5) % 20 - 10) == pytest.approx(1.7, abs=1e-4)
    assert np.polyfit(np.log(scales), np.log(strategy.root), 1)[0] == pytest.approx(-1, abs=0.15)


def test_cma_s_rates_are_those_of_hansen_s_tutorial():
    rates = jax.jit(CMAES(posed(10)[0], 10)._rates)(jnp.int32(10))
    # Its equations 49 to 57, worked for ten variables and ten offspring.
    assert rates.weights[:5] == pytest.approx([0.4563, 0.2708, 0.1622, 0.0852, 0.0255], abs=1e-4)
    assert (rates.weights[5:10] < 0).all()
    assert not rates.weights[10:].any()
    found = rates.mass, rates.path, rates.damping, rates.rank_one
    assert found == pytest.approx((3.167, 0.2844, 1.2844, 0.01528), rel=1e-3)


@pytest.mark.parametrize("count", [16, 9])
def test_lshade_shrinks_to_one_batch_never_loses_ground_and_crosses_ripples(count):
    (spec, problem, box), steps = posed(4), 16_000 // count
    lshade = LSHADE(spec, 16, 16)

    def step(population, number):
        trials = lshade.ask(problem, random.fold(problem.key, number), box, population)
        scores = Scores(
            jnp.where(np.arange(16) < count, ripples(trials.points.T), np.inf), None, None
        )
        population = lshade.tell(population, trials, scores, count, (number + 1) / steps)
        return population, (population.size, population.scores.fun[0], abs(trials.points).max())

    run = jax.jit(lambda first: jax.lax.scan(step, first, jnp.arange(steps)))
    population, (sizes, bests, farthest) = run(lshade.begin(jnp.float64(16_000)))
    assert sizes == pytest.approx(np.linspace(64, 16, steps), abs=1)
    assert (np.diff(bests) <= 0).all()
    assert farthest.max() <= 5
    assert population.members[:, 0] == pytest.approx(1.7, abs=1e-6)
    assert population.scores.fun[:16] == pytest.approx(ripples(population.members.T[:16]))
