"""Which of a fit's equally good solutions is returned, and what is said of the others."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jswarm
from jswarm import Each, Log, curve_fit, propagate
from tests.fitting.decay import NAMED, TIMES, decay, signals

pytestmark = pytest.mark.newcomer

HOURS = np.linspace(0.25, 24, 16)
WIDE = {"ka": Log(0.01, 100), "ke": Log(0.01, 100), "V": Log(0.1, 1000)}
PLACES = np.linspace(0, 10, 80)


def bateman(t, ka, ke, V, xp=jnp):
    return 300 * ka * (xp.exp(-ke * t) - xp.exp(-ka * t)) / (V * (ka - ke))


def noisy(curve, count, noise):
    return curve + np.random.default_rng(0).normal(0, noise, (count, curve.shape[-1]))


def peaks(x, *p, xp=jnp):
    return sum(p[i] * xp.exp(-0.5 * ((x - p[i + 2]) / p[i + 1]) ** 2) for i in range(0, len(p), 3))


LEVELS = noisy(bateman(HOURS, 1.2, 0.15, 30, np), 40, 0.2)


@pytest.fixture(scope="module")
def drug():
    return curve_fit(bateman, HOURS, LEVELS[0], WIDE, x0={"ka": 1, "ke": 0.1, "V": 20}, seed=0)


def test_both_solutions_of_batemans_curve_are_reported(drug):
    x, other = drug.x, drug.info["alternative"]
    assert drug.info["ambiguous"]
    assert_allclose([x["ka"], x["ke"], x["V"]], [1.2, 0.15, 30], rtol=0.15)
    twin = [x["ke"], x["ka"], x["V"] * x["ke"] / x["ka"]]
    assert_allclose([other["x"][name] for name in WIDE], twin, rtol=1e-5)
    assert_allclose(other["fun"], drug.fun, rtol=1e-8)
    lines = str(drug).splitlines()
    assert [line.split()[0] for line in lines[1:4]] == list(WIDE)
    assert lines[3].endswith(f"or {other['x']['V']:.6g}")
    assert "ambiguous" in lines[-1]
    ax = jswarm.plot.fit(bateman, HOURS, LEVELS[0], drug, ax=Figure().subplots())
    drawn = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_allclose(drawn["alternative"], drawn["fit"], rtol=1e-5)


@pytest.mark.parametrize("x0", [None, {"ka": 0.1, "ke": 1, "V": 5}])
def test_a_batch_keeps_to_one_branch(x0, tmp_path):
    cube = xr.DataArray(LEVELS, {"t": HOURS}, ("patient", "t"))
    fits = curve_fit(bateman, "t", cube, WIDE, x0=x0, seed=1)
    assert fits.info["ambiguous"].all()
    assert ((fits.x["ka"] > fits.x["ke"]) == (x0 is None)).all()
    fits.save(tmp_path / "fits.npz")
    frame = jswarm.load(tmp_path / "fits.npz").to_pandas()
    assert list(frame.filter(regex="^x")) == ["x.ka", "x.ke", "x.V"]
    assert_allclose(frame["alternative.x.ka"], frame["x.ke"], rtol=1e-5)
    assert "about as good in 40 of the fits" in str(fits)
    clearance, error = propagate(lambda p: p["ke"] * p["V"], fits)
    assert clearance.dims == error.dims == ("patient",)
    assert_allclose(clearance.std(), error.mean(), rtol=0.3)


def test_errors_propagate_by_name(drug):
    x, slopes = drug.x, np.array([drug.x["ke"], 0, drug.x["V"]])
    expected = x["ke"] * x["V"], np.sqrt(slopes @ drug.info["covariance"] @ slopes)
    assert_allclose(propagate(lambda p: p["ke"] * p["V"], drug), expected)
    assert_allclose(propagate(lambda p: np.exp(np.log(p["ke"] * p["V"])), drug), expected, 1e-6)
    curve, band = propagate(lambda p: bateman(HOURS, **p), drug)
    assert_allclose(curve, bateman(HOURS, **x, xp=np))
    # The leverages of a least-squares fit add up to its number of parameters.
    assert_allclose((band**2).sum() / drug.info["reduced_chi_square"], 3)
    with pytest.raises(TypeError, match="what curve_fit returned"):
        propagate(np.sum, drug.x)


def test_peaks_come_in_order_of_position_or_of_x0():
    random = np.random.default_rng(0)
    truths = random.uniform([1, 0.2, -0.5], [4, 0.5, 0.5], (24, 3, 3))
    truths[..., 2] += [2, 5, 8]
    y = noisy(peaks(PLACES, *truths.reshape(-1, 9).T[..., None], xp=np), 24, 0.03)
    bounds = [(0, 10), (0.05, 3), (0, 10)] * 3
    for x0, order in ((None, [0, 1, 2]), ([1, 1, 9, 1, 1, 1, 1, 1, 5], [2, 0, 1])):
        fits = curve_fit(peaks, PLACES, y, bounds, x0=x0, seed=0)
        assert_allclose(fits.x.reshape(-1, 3, 3), truths[:, order], atol=0.1)
        assert not fits.info["ambiguous"].any()
        misfit = peaks(PLACES, *fits.x.T[..., None], xp=np) - y
        assert_allclose(fits.fun, (misfit**2).sum(axis=1), rtol=1e-10)


def test_tones_come_in_order_of_frequency_and_a_turn_is_no_other_solution():
    def tones(t, *p, xp=jnp):
        return sum(p[i] * xp.sin(p[i + 2] * t + p[i + 1]) for i in (0, 3))

    y = noisy(tones(PLACES, 2, 1, 3, 1, -2, 7, xp=np), 16, 0.1)
    fits = curve_fit(tones, PLACES, y, [(0, 5), (-7, 7), (1, 12)] * 2, seed=0)
    assert_allclose(fits.x, np.tile([2, 1, 3, 1, -2, 7], (16, 1)), atol=0.15)
    assert not fits.info["ambiguous"].any()


def test_decays_come_in_order_in_host_mode_too():
    def decays(t, a, first, b, second):
        return a * np.exp(-t / first) + b * np.exp(-t / second)

    y = noisy(decays(PLACES, 3, 0.4, 1, 4), 4, 0.01)
    fits = curve_fit(decays, PLACES, y, [(0, 10), Log(0.05, 50)] * 2, host=True, seed=0)
    assert_allclose(fits.x, np.tile([3, 0.4, 1, 4], (4, 1)), rtol=0.05)
    assert not fits.info["ambiguous"].any()


def test_two_decays_may_be_weighted_by_a_fraction():
    def decays(t, height, share, first, second):
        return height * (share * np.exp(-t / first) + (1 - share) * np.exp(-t / second))

    y = noisy(decays(PLACES, 4, 0.7, 0.4, 4), 6, 0.01)
    fits = curve_fit(decays, PLACES, y, [(0, 10), (0, 1), *[Log(0.05, 50)] * 2], host=True, seed=0)
    assert_allclose(fits.x, np.tile([4, 0.7, 0.4, 4], (6, 1)), rtol=0.05)
    assert not fits.info["ambiguous"].any()


def test_an_alias_is_another_solution():
    t = np.arange(40) / 10
    y = noisy(2 * np.sin(2 * np.pi * 3 * t + 1), 16, 0.1)
    bounds = [(0, 5), (-np.pi, np.pi), (0.1, 9)]
    fits = curve_fit(lambda t, a, p, f: a * jnp.sin(2 * np.pi * f * t + p), t, y, bounds, seed=0)
    assert_allclose(fits.x[:, 2], 3, atol=0.02)
    assert_allclose(fits.info["alternative"]["x"][:, 2], 7, atol=0.02)


def test_a_minimum_that_only_the_data_make_is_another_solution():
    y = noisy(peaks(PLACES, 2, 0.3, 3, 2, 0.3, 7, xp=np), 16, 0.02)
    fits = curve_fit(peaks, PLACES, y, [(0, 10), (0.05, 1), (0, 10)], seed=0)
    found = fits.info["ambiguous"]
    assert found.sum() >= 12
    assert_allclose((fits.x + fits.info["alternative"]["x"])[found, 2], 10, atol=0.05)
    assert (fits.fun <= fits.info["alternative"]["fun"])[found].all()


def test_ordinary_fits_have_no_alternative_and_know_their_criteria():
    fits = curve_fit(decay, TIMES, signals(50), NAMED, seed=0)
    assert not fits.info["ambiguous"].any()
    assert np.isnan([fits.info["alternative"]["fun"], fits.info["alternative"]["x"]["rate"]]).all()
    assert_allclose(fits.info["aic"], 30 * np.log(fits.fun / 30) + 6)
    assert_allclose(fits.info["bic"] - fits.info["aic"], 3 * np.log(30) - 6)


def test_an_each_makes_several_fits_of_one_data_set():
    grid, y = np.array([0.5, 0.7, 0.9]), signals()
    fits = curve_fit(decay, TIMES, y, NAMED | {"rate": Each(grid)}, seed=0)
    assert_array_equal(fits.x["rate"], grid)
    assert str(fits).splitlines()[1].split() == list(NAMED)
    columns = [np.stack([np.exp(-rate * TIMES), TIMES**0], axis=1) for rate in grid]
    assert_allclose(fits.fun, [np.linalg.lstsq(a, y)[1][0] for a in columns])
    labelled = xr.DataArray(y, {"t": TIMES})
    again = curve_fit(decay, "t", labelled, NAMED | {"rate": Each(grid)}, seed=0)
    assert_allclose(again.to_pandas()["fun"], fits.fun)
    with pytest.raises(ValueError, match="2 and 3 rows"):
        curve_fit(decay, TIMES, y, NAMED | {"rate": Each(grid), "offset": Each([0, 1])})
