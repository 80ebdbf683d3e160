"""The swarm of descents, as users get it, over many seeds."""

import jax.numpy as jnp
import numpy as np
import pytest

import jswarm
from jswarm import Auto, Status
from tests.support import counting_compilations, ripples

BOX = [(-5, 5)] * 3
SHIFTS = np.random.default_rng(0).uniform(-3, 3, (40, 3))


def parabola(x, shift):
    return ((x - shift) ** 2).sum()


def rosenbrock(x, shift):
    z = x - shift + 1
    return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()


def rings(x, shift):
    radius = jnp.sqrt(parabola(x, shift) + 1e-30)
    return jnp.sin(np.pi * radius) ** 2 + 0.1 * radius**2


@pytest.mark.newcomer
@pytest.mark.parametrize("fun", [parabola, rosenbrock, ripples, rings])
def test_every_problem_of_a_sweep_is_solved(fun):
    found = jswarm.sweep(fun, BOX, args=(SHIFTS,), seed=0)
    np.testing.assert_allclose(found.x, SHIFTS, atol=2e-3)
    assert (found.status == Status.CONVERGED).all()


def test_a_row_is_repeated_by_its_seed_whatever_its_neighbours():
    whole = jswarm.sweep(ripples, BOX, args=(SHIFTS,), seed=0)
    some = jswarm.sweep(ripples, BOX, args=(SHIFTS[5:8],), seed=jswarm.Each(whole.seed[5:8]))
    alone = jswarm.minimize(ripples, BOX, args=(SHIFTS[6],), seed=whole.seed[6])
    assert some.nfev.tolist() == whole.nfev[5:8].tolist()
    np.testing.assert_array_equal(some.x, whole.x[5:8])
    np.testing.assert_allclose(alone.x, whole.x[6], atol=1e-7)


def test_the_number_of_problems_and_a_fixed_variable_compile_nothing():
    jswarm.sweep(parabola, BOX, args=(SHIFTS,), seed=0)
    with counting_compilations() as compiled:
        jswarm.sweep(parabola, BOX, args=(SHIFTS[:7],), seed=0)
        held = jswarm.sweep(parabola, [(1, 1), *BOX[1:]], args=(SHIFTS[:13],), seed=0)
    assert compiled == []
    np.testing.assert_allclose(held.fun, (1 - SHIFTS[:13, 0]) ** 2)


def test_a_small_budget_samples_no_worse_than_random_points():
    def well_in_a_bowl(x, centre):
        return 0.001 * (x @ x) - jnp.maximum(1 - 2 * parabola(x, centre), 0) ** 2

    centres = np.random.default_rng(0).uniform(-4.5, 4.5, (400, 2))
    found = jswarm.sweep(well_in_a_bowl, BOX[:2], args=(centres,), max_evals=200, seed=0)
    # A third of the budget is sampled, and the well covers pi / 200 of the box.
    by_chance = 1 - (1 - np.pi / 200) ** 66
    assert np.mean(found.fun < -0.9) > by_chance - 0.05


@pytest.mark.parametrize("budget", [100, 101, 102])
def test_a_budget_s_last_few_evaluations_compile_no_populations(budget):
    objective = jswarm.LeastSquares(lambda x: np.append(np.sin(3 * x), 1 + 0.1 * x))
    with counting_compilations() as compiled:
        result = jswarm.minimize(objective, [(-5, 5)] * 2, host=True, seed=0, max_evals=budget)
    assert (result.status, result.nfev, compiled) == (Status.MAX_EVALS, budget, [])


def test_more_agreement_takes_more_descents():
    runs = [
        jswarm.minimize(parabola, BOX, args=(SHIFTS[0],), method=Auto(agreement=n)) for n in (3, 9)
    ]
    assert [run.info["searches"] for run in runs] == [6, 18]
    assert [run.info["agreement"] for run in runs] == [3, 9]


@pytest.mark.slow
def test_a_plateau_is_left_to_the_populations_which_keep_its_counts():
    def steps(x):
        return (jnp.round(10 * (x - SHIFTS[0])) ** 2).sum()

    found = jswarm.minimize(steps, BOX, seed=0, history=True)
    assert found.fun == 0
    assert found.history["nfev"][0] > 1000
    assert (np.diff(found.history["nfev"]) >= 0).all()
    assert (np.diff(found.history["fun"]) <= 0).all()


def test_a_minimum_at_a_far_bound_needs_more_descents_only_if_another_variable_is_small():
    shifts = np.array([[7, 0.05, 2], [7, 1, 2], [4, 0.05, 2]])
    found = jswarm.sweep(parabola, BOX, args=(shifts,), seed=0)
    np.testing.assert_allclose(found.x, np.minimum(shifts, 5), atol=1e-6)
    assert (found.info["searches"] >= 48).tolist() == [True, False, False]


def test_a_descent_goes_through_the_bounds_of_an_angle():
    angles = np.pi + np.array([-0.6, -0.4, -0.2, 0.2, 0.4, 0.6])

    def misfit(x, angle):
        return 1 - jnp.cos(x[0] - angle) + (x[1] - 1) ** 2

    bounds = [(-np.pi, np.pi), (-5, 5)]
    points = [jswarm.minimize(misfit, bounds, args=(angle,), seed=0) for angle in angles]
    np.testing.assert_allclose([np.cos(p.x[0] - a) for p, a in zip(points, angles, strict=True)], 1)
    # Without wrapping, the far bound would be a minimum of its own.
    assert {p.info["n_minima"] for p in points} == {1}
    assert all(abs(p.x[0]) <= np.pi for p in points)
