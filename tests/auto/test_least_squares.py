"""The default method on sums of squares: its descents, and what follows if they are not enough."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jswarm
from jswarm import Auto, LeastSquares, Status

T = np.linspace(0, 2, 40)
BOUNDS = [(0, 5), (0, 4), (1, 40)]


def wave(x, xp=np):
    return x[0] * xp.exp(-x[1] * T) * xp.sin(x[2] * T)


def misfit(x, y):
    return wave(x, np if isinstance(x, np.ndarray) else jnp) - y


def signals(count):
    random = np.random.default_rng(0)
    truths = random.uniform([1, 0.2, 3], [4, 2, 38], (count, 3))
    noise = random.normal(0, 0.05, (count, len(T)))
    return truths, np.array(list(map(wave, truths))) + noise, (noise**2).sum(axis=1)


def on_host(residuals, bounds=BOUNDS, **options):
    return jswarm.minimize(LeastSquares(residuals), bounds, host=True, **{"seed": 0} | options)


@pytest.mark.slow
def test_a_sweep_settles_ordinary_fits_at_once_and_confirms_no_other():
    _, y, true_losses = signals(200)
    # No amplitude leaves the other variables without effect, so agreement there means nothing.
    y[7], true_losses[7] = 0, 1e-20
    y[7, 0] = 1e-10
    fits = jswarm.sweep(LeastSquares(misfit), BOUNDS, args=(y,), seed=0, memories=True)
    assert (fits.fun <= true_losses * (1 + 1e-9)).all()
    assert np.median(fits.njev) < 30
    assert fits.status[7] == Status.NO_IMPROVEMENT
    assert_allclose(fits.info["minima"]["fun"][:, 0], fits.fun, rtol=1e-6)
    alone = jswarm.minimize(LeastSquares(misfit), BOUNDS, args=(y[3],), seed=fits.seed[3])
    assert_allclose(alone.x, fits.x[3], rtol=1e-6)
    assert alone.info["agreement"] == fits.info["agreement"][3] == 3


@pytest.mark.slow
def test_residuals_with_a_pattern_call_for_more_descents():
    y = signals(1)[1][0]
    plain, offset = (on_host(misfit, args=(y + shift,)) for shift in (0, 0.3))
    assert plain.status == offset.status == Status.CONVERGED
    assert offset.info["searches"] >= 8 > plain.info["searches"]


@pytest.mark.parametrize("bounds", [[(0, 1e3), (0, 1e5), (0, 1e3)], [(0, 10), (0, 1e9), (0, 10)]])
def test_careless_bounds_do_not_end_on_a_plateau(bounds):
    def decay(x):
        return x[0] * np.exp(-x[1] * T) + x[2] - (3 * np.exp(-0.7 * T) + 0.5)

    for seed in range(3):
        found = on_host(decay, bounds, seed=seed)
        assert_allclose(found.x, [3, 0.7, 0.5], rtol=1e-6)


@pytest.mark.slow
def test_residuals_without_slopes_fall_to_the_general_searches():
    def steps(x):
        return np.resize(np.floor(8 * x) - [7, 25, 100], len(T))

    assert on_host(steps).fun == 0


@pytest.mark.slow
def test_a_budget_or_more_agreement_goes_on_after_the_usual_end():
    y = signals(1)[1][0]
    usual = on_host(misfit, args=(y,))
    assert on_host(misfit, args=(y,), max_evals=1500).nfev == 1500 > usual.nfev
    assert on_host(misfit, args=(y,), method=Auto(agreement=5)).info["agreement"] >= 5


@pytest.mark.slow
def test_x0_gets_the_first_descent_and_placed_particles_are_evaluated():
    def needle(x):
        return np.resize(np.tanh(100 * (x - [1, 2, 3])), len(T))

    assert on_host(needle, x0=[1.005, 2, 3], max_evals=400).fun < 1e-12

    def place(result):
        return np.broadcast_to([1.0, 2, 3], result.info["particles"].shape)

    assert on_host(needle, callback=place, max_evals=400).fun == 0


@pytest.mark.parametrize("stop_after", [3, 25])
def test_a_checkpoint_resumes_to_the_same_result(stop_after, tmp_path):
    y = signals(1)[1][0] + 0.3
    options = {"args": (y,), "checkpoint": tmp_path / "run.ckpt"}
    cut = on_host(misfit, callback=lambda result: bool(result.nit >= stop_after), **options)
    resumed, whole = on_host(misfit, **options), on_host(misfit, args=(y,))
    assert cut.nfev < whole.nfev == resumed.nfev
    assert resumed.x.tolist() == whole.x.tolist()


def test_ask_and_tell_takes_the_same_steps():
    y = signals(1)[1][0]
    solver = jswarm.Solver(BOUNDS, residuals=len(T), seed=0)
    while not solver.done:
        solver.tell(residuals=[misfit(x, y) for x in solver.ask()])
    assert solver.result().x.tolist() == on_host(misfit, args=(y,)).x.tolist()


@pytest.mark.slow
def test_integers_logarithms_and_constraints():
    y = wave([2, 0.5, 17])
    bounds = [(0, 5), jswarm.Log(1e-3, 1e3), (1, 40)]
    for options in ({}, {"integrality": [False, False, True]}):
        found = jswarm.minimize(LeastSquares(misfit), bounds, args=(y,), seed=0, **options)
        assert_allclose(found.x, [2, 0.5, 17], rtol=1e-6)
    line = jswarm.Constraint(np.sum, upper=1)
    nearest = on_host(lambda x: x - [2, 1], [(-5, 5)] * 2, constraints=line)
    assert_allclose(nearest.x, [1, 0], atol=1e-5)


@pytest.mark.slow
def test_a_sweep_inside_jit_searches_on_where_a_variable_has_no_effect():
    _, y, true_losses = signals(8)
    y[2], true_losses[2] = 1e-10 * (T == 0), 2e-20
    fits = jax.jit(lambda y: jswarm.sweep(LeastSquares(misfit), BOUNDS, args=(y,), seed=0))(y)
    assert (fits.fun <= true_losses).all()
    assert (fits.status != Status.RUNNING).all()
    assert fits.info["searches"][2] > 16
