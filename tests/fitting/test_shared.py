"""Parameters that data sets share, against one dense fit of them all."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jswarm
from jswarm import Each, Log, Shared, curve_fit
from tests.fitting.decay import PAIRS, TIMES, decay, numpy_decay
from tests.fitting.test_intervals import ends, minos
from tests.fitting.test_solutions import HOURS, LEVELS, WIDE, bateman

pytestmark = pytest.mark.newcomer

BOUNDS = [PAIRS[0], Shared(PAIRS[1]), PAIRS[2]]


def plates(count, noise=0.1):
    random = np.random.default_rng(0)
    own = random.uniform([1, 0], [5, 1], (count, 2))
    return random.normal(numpy_decay(TIMES, own[:, :1], 0.7, own[:, 1:]), noise)


def dense(t, rate, *own):
    return numpy_decay(TIMES, np.c_[list(own[::2])], rate, np.c_[list(own[1::2])]).ravel()


def packed(rows):
    return np.concatenate([rows[:1, 1], rows[:, [0, 2]].reshape(-1, *rows.shape[2:])])


@pytest.mark.parametrize("options", [{}, {"method": "local", "x0": [2, 1, 0.5]}])
def test_values_and_errors_are_those_of_a_dense_fit(options):
    y = plates(20)
    fits = curve_fit(decay, TIMES, y, BOUNDS, seed=0, **options)
    best, covariance = optimize.curve_fit(
        dense, None, y.ravel(), np.ones(41), xtol=1e-14, ftol=1e-14
    )
    assert np.ptp(fits.x[:, 1]) == 0
    assert_allclose(packed(fits.x), best, atol=1e-6)
    assert_allclose(packed(fits.info["stderr"]), np.sqrt(np.diag(covariance)), rtol=1e-5)
    assert_allclose(fits.info["covariance"][3], covariance[np.ix_([7, 0, 8], [7, 0, 8])], rtol=1e-4)
    assert_allclose(fits.fun, ((dense(None, *best).reshape(y.shape) - y) ** 2).sum(axis=1), 1e-5)
    assert (fits.info["dof"] == 600 - 41).all()
    assert not fits.info["ambiguous"].any()


def test_empty_and_bad_data_sets_are_left_out():
    y = plates(8)
    clean = curve_fit(decay, TIMES, y[2:], BOUNDS, seed=0)
    y[0], y[1, 4] = np.nan, np.inf
    with pytest.warns(UserWarning, match="must fail"):
        fits = curve_fit(decay, TIMES, y, BOUNDS, seed=0)
    assert fits.success.tolist() == [False] * 2 + [True] * 6
    assert_allclose(fits.x[2:], clean.x, rtol=1e-6)
    assert_allclose(fits.info["stderr"][2:], clean.info["stderr"], rtol=1e-6)


@pytest.mark.slow
def test_a_shared_frequency_is_found_where_single_data_sets_mislead():
    def tone(t, height, frequency, phase):
        return height * jnp.sin(frequency * t + phase)

    for seed in range(2):
        random = np.random.default_rng(seed)
        y = random.normal(np.sin(11 * TIMES + random.uniform(-3, 3, (30, 1))), 1.5)
        fits = curve_fit(tone, TIMES, y, [(0, 5), Shared((1, 17)), (-np.pi, np.pi)], seed=seed)
        assert_allclose(fits.x[:, 1], 11, atol=0.3)


@pytest.mark.slow
def test_a_peak_that_few_data_sets_show_is_found():
    def peak(t, height, centre, width):
        return height * jnp.exp(-(((t - centre) / width) ** 2))

    y = np.random.default_rng(0).normal(0, 0.1, (300, len(TIMES)))
    y[[5, 101]] += 3 * np.exp(-(((TIMES - 3.3) / 0.2) ** 2))
    fits = curve_fit(peak, TIMES, y, [(0, 10), Shared((0, 5)), Shared((0.1, 2))], seed=0)
    assert_allclose(fits.x[5], [3, 3.3, 0.2], rtol=0.1)


def test_shared_rates_have_their_second_solution():
    bounds = WIDE | {name: Shared(WIDE[name]) for name in ("ka", "ke")}
    fits = curve_fit(bateman, HOURS, LEVELS[:6], bounds, x0={"ka": 1, "ke": 0.1, "V": 20}, seed=0)
    assert fits.info["ambiguous"].all()
    assert_allclose(fits.x["ka"], 1.2, rtol=0.1)
    assert_allclose(fits.info["alternative"]["x"]["ke"], fits.x["ka"], rtol=1e-5)


def test_intervals_are_those_of_minos(monkeypatch):
    y, options = plates(3, 0.3), {"sigma": 0.3, "absolute_sigma": True, "intervals": 0.9, "seed": 0}
    fits = curve_fit(decay, TIMES, y, BOUNDS, **options)
    expected = minos(
        lambda p: np.sum((dense(None, *p) - y.ravel()) ** 2) / 0.09, packed(fits.x), 0.9
    )
    assert_allclose(packed(ends(fits) - fits.x[..., None]), expected, rtol=5e-3)
    monkeypatch.setattr("jswarm.fitting.joint._MOST_REFITTED", 0)
    fits = curve_fit(decay, TIMES, y, BOUNDS, **options)
    assert_allclose(packed(ends(fits) - fits.x[..., None]), expected, rtol=0.05)


def test_what_cannot_be_shared_is_refused():
    with pytest.raises(TypeError, match="one range for all"):
        Shared(Log(1, Each([2, 3])))
    with pytest.raises(TypeError, match="only curve_fit"):
        jswarm.minimize(np.sum, BOUNDS)
    with pytest.raises(TypeError, match="max_evals"):
        curve_fit(decay, TIMES, plates(2), BOUNDS, max_evals=100)
