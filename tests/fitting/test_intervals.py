"""Profile-likelihood intervals, against MINOS, closed forms and simulation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jswarm import curve_fit, propagate
from tests.fitting.decay import NAMED, PAIRS, TIMES, TRUTH, decay, numpy_decay, signals

pytestmark = pytest.mark.newcomer


def ends(fit):
    return np.stack([fit.info["lower"], fit.info["upper"]], axis=-1)


def minos(cost, x, level):
    minuit = pytest.importorskip("iminuit").Minuit(lambda p: cost(p), x)
    minuit.tol, minuit.strategy = 1e-4, 2
    minuit.migrad().minos(cl=level)
    return np.array([[e.lower, e.upper] for e in minuit.merrors.values()])


def test_they_are_those_of_minos():
    y = signals(3, noise=0.25)
    fits = curve_fit(
        decay, TIMES, y, PAIRS, sigma=0.25, absolute_sigma=True, intervals=0.95, seed=0
    )
    for x, signal, found in zip(fits.x, y, ends(fits), strict=True):
        expected = minos(
            lambda p, y=signal: np.sum((numpy_decay(TIMES, *p) - y) ** 2) * 16, x, 0.95
        )
        assert_allclose(found - x[:, None], expected, rtol=5e-3)


def test_those_of_counts_are_too():
    y = np.random.default_rng(0).poisson(numpy_decay(TIMES, 9, 0.7, 2))
    bounds = [(0, 30), (0, 20), (0.01, 9)]
    fit = curve_fit(
        numpy_decay, TIMES, y, bounds, loss="poisson", intervals=0.68, host=True, seed=0
    )
    expected = minos(
        lambda p: -2 * stats.poisson.logpmf(y, numpy_decay(TIMES, *p)).sum(), fit.x, 0.68
    )
    assert_allclose(ends(fit) - fit.x[:, None], expected, rtol=5e-3)


def test_a_line_with_unknown_sigma_has_students_intervals():
    t, y = np.arange(6.0), np.array([0.9, 3.2, 4.8, 7.4, 8.9, 11.3])
    fit = curve_fit(lambda t, a, b: a * t + b, t, y, [(None, None)] * 2, intervals=0.9, host=True)
    line = stats.linregress(t, y)
    half = stats.t.ppf(0.95, 4) * np.array([line.stderr, line.intercept_stderr])
    assert_allclose(ends(fit) - fit.x[:, None], np.outer(half, [-1, 1]), rtol=1e-4)
    assert f"[{ends(fit)[0, 0]:.4g}" in str(fit)


def test_they_cover_the_truth_as_often_as_they_claim():
    fits = curve_fit(decay, TIMES, signals(1000, noise=0.2), PAIRS, intervals=0.9, seed=0)
    covered = (fits.info["lower"] <= TRUTH) & (fits.info["upper"] >= TRUTH)
    assert_allclose(covered.mean(axis=0), 0.9, atol=0.03)


def test_an_end_that_is_never_reached_is_the_bound():
    y = np.stack([0.5 + 0.05 * (-1) ** np.arange(30), np.full(30, np.nan)])
    fits = curve_fit(decay, TIMES, y, NAMED, intervals=0.95, seed=0)
    frame = fits.to_pandas()
    assert frame.loc[0, ["lower.rate", "upper.rate", "lower.height"]].tolist() == [0, 20, 0]
    assert frame.loc[1].filter(regex="lower|upper").isna().all()
    assert np.isnan(propagate(lambda p: p["offset"], fits)).T[1].all()


def test_a_better_fit_on_a_profile_is_taken():
    def wells(t, a):
        return np.array([a * a - 1, 0.3 * (a - 1)])

    options = {"x0": [-1.0], "method": "local", "host": True, "sigma": 1, "absolute_sigma": True}
    assert curve_fit(wells, None, [0, 0], [(-3, 3)], **options).x[0] < 0
    fit = curve_fit(wells, None, [0, 0], [(-3, 3)], intervals=0.95, **options)
    assert_allclose(fit.x, 1, atol=1e-6)
    assert_allclose([np.sum(wells(None, a) ** 2) for a in ends(fit)[0]], 3.8415, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"intervals": 95}, "between 0 and 1"),
        ({"intervals": True}, "between 0 and 1"),
        ({"intervals": 0.9, "loss": "huber"}, "need a likelihood"),
        ({"intervals": 0.9, "integrality": [True, False, False]}, "is an integer"),
    ],
)
def test_what_has_no_intervals_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        curve_fit(decay, TIMES, signals(), PAIRS, **options)


def test_they_are_refused_under_jit():
    with pytest.raises(TypeError, match="intervals need Python"):
        jax.jit(lambda y: curve_fit(decay, TIMES, y, PAIRS, intervals=0.9, seed=0))(signals())
