"""`compat.scipy.curve_fit`, beside SciPy's own on the same call."""

import numpy as np
import pandas
import pytest
from scipy import interpolate, optimize

from jswarm.compat.scipy import curve_fit

T = np.linspace(0, 4, 40)
NOISE = 0.05 * np.random.default_rng(0).normal(size=40)
SIGMA = 0.05 + T / 50
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(*[np.arange(40)] * 2))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def slopes(t, height, rate, floor):
    return np.stack([np.exp(-rate * t), -height * t * np.exp(-rate * t), np.ones_like(t)], 1)


def wave(t, height, frequency, phase):
    return height * np.sin(frequency * t + phase)


Y = decay(T, 2.5, 1.3, 0.5) + NOISE
GAPPED = np.where(np.arange(40) == 7, np.nan, Y)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"p0": [2, 2, 0], "sigma": SIGMA, "absolute_sigma": True},
        {"sigma": COVARIANCE},
        {"sigma": 0.3, "absolute_sigma": True, "maxfev": 5000},
        {"jac": slopes, "sigma": COVARIANCE},
        {"jac": lambda *given: slopes(*given).T, "col_deriv": True},
        {"bounds": (0, [3, 1, 0.6])},
        {"bounds": optimize.Bounds([0, 0, -1], np.inf)},
        {"bounds": (0, 9), "loss": "soft_l1", "f_scale": 0.05},
        {
            "bounds": (0, 9),
            "loss": lambda z: np.array([np.log1p(z), 1 / (1 + z), -((1 + z) ** -2)]),
        },
        {"f": lambda t, a, b, c: decay(t, a, b, c).astype(np.float32), "epsfcn": 1e-6},
        {"f": lambda t, a, b, c: decay(t, a, b, c).round(4), "diff_step": 1e-2, "method": "trf"},
        {"jac": "cs", "method": "dogbox"},
        {"ydata": GAPPED, "nan_policy": "omit", "sigma": SIGMA},
        {"xdata": list(T), "ydata": pandas.Series(Y)},
        {"f": lambda x, a, b, c: decay(x[0] + x[1], a, b, c), "xdata": (T / 4, 3 * T / 4)},
        {"f": lambda x, *p: decay(x["t"], *p), "xdata": {"t": T}, "p0": np.ones(3)},
    ],
    ids=",".join,
)
def test_the_fit_and_its_covariance_are_scipys(changes):
    arguments = {"f": decay, "xdata": T, "ydata": Y} | changes
    (popt, pcov), (expected, covariance) = curve_fit(**arguments), optimize.curve_fit(**arguments)
    assert popt == pytest.approx(expected, rel=1e-4)
    assert pcov == pytest.approx(covariance, rel=2e-3)


def test_the_full_output():
    ours, theirs = (fit(decay, T, Y, full_output=True) for fit in (curve_fit, optimize.curve_fit))
    assert (set(ours[2]), ours[4], type(ours[3])) == (set(theirs[2]), theirs[4], str)
    assert ours[2]["fvec"] == pytest.approx(theirs[2]["fvec"], abs=1e-6)
    triangles = [np.abs(np.triu(info["fjac"].T[:3])) for info in (ours[2], theirs[2])]
    assert triangles[0] == pytest.approx(triangles[1], rel=1e-3)
    assert ours[2]["ipvt"].tolist() == theirs[2]["ipvt"].tolist()


def test_without_bounds_it_stays_by_p0_and_with_them_it_searches():
    y, p0, bounds = wave(T, 2, 11, 0.4) + NOISE, [1, 3, 0], ([0, 1, -4], [5, 15, 4])
    near, theirs = (fit(wave, T, y, p0)[0] for fit in (curve_fit, optimize.curve_fit))
    assert near == pytest.approx(theirs, abs=0.01)
    assert optimize.curve_fit(wave, T, y, p0, bounds=bounds)[0][1] < 5
    assert curve_fit(wave, T, y, p0, bounds=bounds)[0] == pytest.approx([2, 11, 0.4], abs=0.05)


@pytest.mark.parametrize("phase", [0.4, 0.4 + 2 * np.pi, 0.4 - 2 * np.pi])
def test_of_equal_fits_it_keeps_the_one_by_p0(phase):
    for y in (wave(T, 2, 3, 0.4), wave(T, 2, 3, 0.4) + NOISE):
        popt, _ = curve_fit(wave, T, y, [2.1, 3.1, phase], bounds=([0, 1, -9], [5, 5, 9]))
        assert popt[2] == pytest.approx(phase, abs=0.05)


def test_a_covariance_that_cannot_be_estimated_warns():
    for fit in (curve_fit, optimize.curve_fit):
        with pytest.warns(optimize.OptimizeWarning, match="Covariance"):
            assert np.isinf(fit(lambda t, a, b, c: decay(t, a, b, 0.5), T, Y)[1]).all()


def test_what_the_method_cannot_use_warns_once():
    with pytest.warns(optimize.OptimizeWarning, match="epsfcn, factor") as caught:
        curve_fit(decay, T, Y, method="trf", xtol=1e-3, epsfcn=1e-6, factor=10)
    assert len(caught) == 1


def test_a_fit_that_cannot_leave_p0_says_so():
    for fit in (curve_fit, optimize.curve_fit):
        with pytest.warns(optimize.OptimizeWarning, match="Covariance"):
            popt, pcov = fit(decay, T, 1e15 * Y)
        assert (popt.tolist(), np.isinf(pcov).all()) == ([1, 1, 1], True)


def test_parameters_that_act_together_have_no_covariance_within_bounds_either():
    with pytest.warns(optimize.OptimizeWarning, match="Covariance"):
        _, pcov = curve_fit(lambda t, a, b, c: decay(t, a * c, b, 0.5), T, Y, bounds=(0, 9))
    assert np.isinf(pcov).all()


def test_a_search_that_makes_the_model_raise_loses_no_fit():
    template = interpolate.interp1d(np.linspace(0, 8, 200), np.exp(-np.linspace(0, 8, 200)))

    def model(t, height, rate, floor):
        return height * template(rate * t) + floor

    ours, theirs = (
        fit(model, T, Y, [2, 1, 0.4], bounds=(0, np.inf)) for fit in (curve_fit, optimize.curve_fit)
    )
    assert ours[0] == pytest.approx(theirs[0], rel=1e-4)
    assert ours[1] == pytest.approx(theirs[1], rel=1e-3)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, 9)])
def test_points_that_the_model_masks_are_left_out(bounds):
    popt, _ = curve_fit(
        lambda t, a, b, c: np.ma.array(decay(t, a, b, c), mask=t > 3), T, Y, bounds=bounds
    )
    assert popt == pytest.approx(optimize.curve_fit(decay, T[T <= 3], Y[T <= 3])[0], rel=1e-4)


def test_equal_bounds_fix_a_parameter():
    popt, pcov = curve_fit(decay, T, Y, bounds=([0, 0, 0.5], [9, 9, 0.5]))
    best, covariance = optimize.curve_fit(lambda t, a, b: decay(t, a, b, 0.5), T, Y)
    assert popt == pytest.approx([*best, 0.5], rel=1e-4)
    assert pcov == pytest.approx(np.pad(covariance, (0, 1)), rel=1e-3)


def test_a_search_finds_a_fit_where_p0_gives_no_finite_value():
    popt, _ = curve_fit(lambda t, a, b, c: decay(t, a, np.sqrt(4 - b), c), T, Y, bounds=(0, 9))
    assert np.sqrt(4 - popt[1]) == pytest.approx(optimize.curve_fit(decay, T, Y)[0][1], rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"maxfev": 6}, RuntimeError),
        ({"max_nfev": 2, "bounds": (0, 99)}, RuntimeError),
        ({"ydata": GAPPED}, ValueError),
        ({"ydata": GAPPED, "nan_policy": "raise"}, ValueError),
        ({"xdata": [], "ydata": []}, ValueError),
        ({"xdata": T[:2], "ydata": Y[:2]}, TypeError),
        ({"sigma": SIGMA[:5]}, ValueError),
        ({"sigma": -COVARIANCE}, ValueError),
        ({"p0": [9, 9, 9], "bounds": (0, 1)}, ValueError),
        ({"method": "lm", "bounds": (0, 1)}, ValueError),
        ({"f": lambda t, *p: t}, ValueError),
        ({"args": (1,)}, ValueError),
        ({"max_iter": 5}, TypeError),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_its_errors_are_scipys(changes, error):
    for fit in (curve_fit, optimize.curve_fit):
        with pytest.raises(error):
            fit(**{"f": decay, "xdata": T, "ydata": Y} | changes)
