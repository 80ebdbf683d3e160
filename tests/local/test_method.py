"""method="local": one descent from x0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jswarm
from jswarm import Each, Local, Status
from tests.fitting.decay import NAMED, PAIRS, TIMES, decay, numpy_decay, signals

pytestmark = pytest.mark.newcomer

BOX = [(-20, 20)] * 2


def dimples(x):
    return (0.01 * x**2 - jnp.cos(x)).sum()


def bottoms(turns):
    return optimize.newton(lambda x: 0.02 * x + np.sin(x), 2 * np.pi * np.asarray(turns, float))


def test_each_problem_of_a_sweep_stays_in_the_basin_of_its_start():
    random = np.random.default_rng(0)
    expected = bottoms(random.integers(-2, 3, (60, 2)))
    starts = expected + random.uniform(-1, 1, expected.shape)
    found = jswarm.sweep(dimples, BOX, x0=Each(starts), method="local")
    assert_allclose(found.x, expected, atol=3e-3)
    assert (found.status == Status.CONVERGED).all()
    assert found.nfev.max() < 40


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"host": True},
        pytest.param({"method": Local(minimizer="newton")}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_one_problem_does_too(options):
    found = jswarm.minimize(dimples, BOX, x0=[6.5, -12], **{"method": "local"} | options)
    assert_allclose(found.x, bottoms([1, -2]), atol=3e-3)
    assert found.status == Status.CONVERGED


@pytest.mark.slow
def test_it_runs_under_jit():
    solve = jax.jit(lambda x0: jswarm.minimize(dimples, BOX, x0=x0, method="local", seed=0).x)
    assert_allclose(solve(jnp.array([6.5, -12])), bottoms([1, -2]), atol=3e-3)


@pytest.mark.slow
def test_it_keeps_to_constraints():
    line = jswarm.Constraint(lambda x: x[0] + x[1], lower=2)
    found = jswarm.minimize(lambda x: x @ x, BOX, x0=[5, 1], constraints=line, method="local")
    assert_allclose(found.x, [1, 1], atol=2e-3)


def test_fits_are_scipys_and_may_start_from_earlier_ones():
    y, start = signals(8), {"height": 2, "rate": 1, "offset": 0}
    fits = jswarm.curve_fit(decay, TIMES, y, NAMED, x0=start, method="local")
    expected = [optimize.curve_fit(numpy_decay, TIMES, row, [2, 1, 0])[0] for row in y]
    assert_allclose(np.transpose([fits.x[name] for name in NAMED]), expected, rtol=1e-5)
    again = jswarm.curve_fit(decay, TIMES, y, NAMED, x0=fits.x, method="local")
    assert_allclose(again.fun, fits.fun)
    assert again.nfev.max() <= 4 < fits.nfev.min()


def test_a_budget_is_kept_and_a_run_resumes(tmp_path):
    def fit(**options):
        options |= {"x0": [2, 3, 0], "method": "local", "host": True, "seed": 0}
        return jswarm.curve_fit(numpy_decay, TIMES, signals(), PAIRS, **options)

    short = fit(max_evals=11, checkpoint=tmp_path / "fit.npz")
    assert (short.status, short.nfev) == (Status.MAX_EVALS, 9)
    assert_allclose(fit(checkpoint=tmp_path / "fit.npz").x, fit().x, rtol=1e-6)


def test_a_start_with_no_value_fails():
    found = jswarm.minimize(lambda x: jnp.log(x[0]), [(-2, 2)], x0=[-1], method="local")
    assert (found.success, found.status) == (False, Status.NO_FINITE_VALUE)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "x0 holds none"),
        ({"x0": [[0, 0], [1, 1]]}, "x0 holds 2"),
        ({"x0": [0, 0], "integrality": True}, "an integer"),
    ],
)
def test_what_it_cannot_do_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jswarm.minimize(dimples, BOX, method="local", **options)


def test_a_function_that_works_in_float32_is_descended_to_its_minimum():
    def valley(x):
        return optimize.rosen(x.astype(np.float32))

    result = jswarm.minimize(valley, [(-5, 5)] * 3, x0=[0.3, 0.2, 0.7], method="local", host=True)
    assert_allclose(result.x, 1, atol=1e-3)


def test_a_model_that_works_in_float32_is_fitted():
    def model(t, height, rate):
        return np.float32(height) * np.exp(-np.float32(rate) * t.astype(np.float32))

    y = 2 * np.exp(-0.7 * TIMES)
    fit = jswarm.curve_fit(model, TIMES, y, [(0, 5)] * 2, x0=[1.5, 0.5], method="local", host=True)
    assert fit.status == Status.CONVERGED
    assert_allclose(fit.x, [2, 0.7], rtol=1e-5)
