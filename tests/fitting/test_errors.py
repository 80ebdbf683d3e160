"""Parameters and their errors, against SciPy, closed forms and simulation."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jswarm
from jswarm import Each, Status, curve_fit
from jswarm.fitting.derivatives import curve_and_error, differenced_columns
from tests.fitting.decay import NAMED, PAIRS, TIMES, TRUTH, decay, numpy_decay, signals, slopes
from tests.support import slow

SIGMA = np.linspace(0.02, 0.1, 30)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(range(30), range(30)))
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def on_host(model, x, y, bounds, **options):
    """Host mode compiles nothing for a new model."""
    return curve_fit(model, x, y, bounds, host=True, seed=0, **options)


def assert_as_scipy(fit, y, x=TIMES, **options):
    best, covariance = optimize.curve_fit(numpy_decay, x, y, TRUTH, jac=slopes, **TIGHT, **options)
    assert_allclose(fit.x, best, rtol=1e-6)
    assert_allclose(fit.info["covariance"], covariance, rtol=1e-4)
    assert_allclose(fit.info["stderr"], np.diag(covariance) ** 0.5, rtol=1e-5)


def test_a_fit_with_no_options_is_scipys_in_doubles_though_x64_is_off():
    y = signals()
    with jax.enable_x64(False):
        fit = curve_fit(decay, list(TIMES), list(y), PAIRS)
    assert_as_scipy(fit, y)
    assert fit.status == Status.CONVERGED
    assert (fit.info["dof"], fit.info["n_points"]) == (27, 30)
    residuals = numpy_decay(TIMES, *fit.x) - y
    assert fit.info["reduced_chi_square"] == pytest.approx(residuals @ residuals / 27)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": SIGMA},
        {"sigma": SIGMA, "absolute_sigma": True},
        {"sigma": [0.3], "absolute_sigma": True},
        {"sigma": CORRELATED},
    ],
)
@pytest.mark.parametrize("jac", [None, slopes])
def test_weights_follow_scipys_conventions(options, jac):
    y = signals()
    assert_as_scipy(on_host(numpy_decay, TIMES, y, PAIRS, jac=jac, **options), y, **options)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_follow_scipys_conventions(loss):
    y = signals()
    y[[4, 17]] += 2
    fit = on_host(numpy_decay, TIMES, y, PAIRS, loss=loss, scale=0.15)
    assert_as_scipy(fit, y, method="trf", loss=loss, f_scale=0.15)


@pytest.mark.parametrize("mode", [{}, {"host": True}, {"host": True, "jac": slopes}])
def test_poisson_fits_maximize_the_likelihood(mode):
    counts = np.random.default_rng(1).poisson(numpy_decay(TIMES, 40, 1.5, 0.6)).astype(np.uint16)
    assert (counts == 0).any()
    model = numpy_decay if mode else decay
    fit = curve_fit(
        model, TIMES, counts, [(0, 100), (0, 9), (0, 9)], loss="poisson", seed=0, **mode
    )
    mean, jacobian = numpy_decay(TIMES, *fit.x), slopes(TIMES, *fit.x)
    assert fit.fun == pytest.approx(2 * special.kl_div(counts, mean).sum(), rel=1e-12)
    assert_allclose((1 - counts / mean) @ jacobian * fit.info["stderr"], 0, atol=1e-4)
    fisher = jacobian.T / mean @ jacobian
    assert_allclose(fit.info["covariance"], np.linalg.inv(fisher), rtol=1e-6)


def test_68_percent_intervals_cover_the_truth_68_percent_of_the_time():
    count = 2000
    y = signals(count, noise=SIGMA)
    fits = curve_fit(decay, TIMES, y, PAIRS, sigma=SIGMA, absolute_sigma=True, seed=0)
    covered = (np.abs(fits.x - TRUTH) <= fits.info["stderr"]).mean(axis=0)
    assert_allclose(covered, 0.6827, atol=3 * np.sqrt(0.6827 * 0.3173 / count))
    assert fits.info["reduced_chi_square"].mean() == pytest.approx(1, abs=0.02)


def test_complex_data_count_twice():
    def impedance(t, resistance, inductance, offset):
        return resistance + 1j * inductance * t + offset * t

    t = TIMES[:15]
    noise = np.random.default_rng(0).normal(size=(2, 15)) * 0.1
    y = impedance(t, 2, 3, 1) + noise[0] + 1j * noise[1]
    matrix = np.stack([1 + 0j * t, 1j * t, t], axis=1)
    matrix = np.concatenate([matrix.real, matrix.imag])
    best, (least,), *_ = np.linalg.lstsq(matrix, np.concatenate([y.real, y.imag]))
    for host in (False, True):
        fit = curve_fit(impedance, t, y, PAIRS, host=host, seed=0)
        assert fit.info["dof"] == 27
        assert_allclose(fit.x, best, rtol=1e-6)
        expected = np.linalg.inv(matrix.T @ matrix) * least / 27
        assert_allclose(fit.info["covariance"], expected, rtol=1e-6, atol=1e-12)


def test_a_fixed_parameter_has_no_error_and_takes_no_degree_of_freedom():
    y = signals()
    fit = curve_fit(decay, TIMES, y, NAMED | {"offset": 0.5}, seed=0)
    best, covariance = optimize.curve_fit(lambda t, a, k: numpy_decay(t, a, k, 0.5), TIMES, y)
    assert fit.x == pytest.approx({"height": best[0], "rate": best[1], "offset": 0.5}, rel=1e-6)
    assert fit.info["fixed"] == {"height": False, "rate": False, "offset": True}
    assert not any(fit.info["at_bound"].values())
    assert fit.info["dof"] == 28
    # In sorted order: height, offset, rate.
    expected = np.insert(np.insert(covariance, 1, 0, axis=0), 1, 0, axis=1)
    assert_allclose(fit.info["covariance"], expected, rtol=1e-4)


@pytest.mark.parametrize("host", [False, True])
def test_a_parameter_on_a_bound_is_flagged_and_has_no_error(host):
    y, bounds = signals(), [(0, 10), (0, 20), (0.6, 4)]

    def guarded(t, height, rate, offset):
        assert offset >= 0.6
        return numpy_decay(t, height, rate, offset)

    fit = curve_fit(guarded if host else decay, TIMES, y, bounds, host=host, seed=0)
    _, covariance = optimize.curve_fit(numpy_decay, TIMES, y, bounds=np.transpose(bounds), **TIGHT)
    assert fit.x[2] == 0.6
    assert fit.info["at_bound"].tolist() == [False, False, True]
    assert_allclose(fit.info["stderr"], [*np.diag(covariance)[:2] ** 0.5, np.nan], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_parameters_that_only_act_together_are_undetermined(host, noise):
    def line(t, a, b, c):
        return a * b * t + c

    y = 2 * TIMES + 1 + signals(noise=noise) - signals(noise=0)
    fit = curve_fit(line, TIMES, y, PAIRS, sigma=0.05, absolute_sigma=True, host=host, seed=0)
    assert fit.info["undetermined"].tolist() == [True, True, False]
    assert not np.isfinite(fit.info["stderr"][:2]).any()
    _, covariance = np.polyfit(TIMES, y, 1, w=np.full(30, 20), cov="unscaled")
    assert fit.info["stderr"][2] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-6)


def test_a_rate_is_undetermined_where_there_is_no_decay_to_see():
    flat = np.full(30, 2.0)
    too_fast = np.where(TIMES == 0, 5, flat + 1e-3 * (-1) ** np.arange(30))
    for y in (flat, too_fast):
        fit = curve_fit(decay, TIMES, y, [(0, 10), (0.5, 1e4), (-1, 4)], seed=0)
        assert fit.info["undetermined"].tolist() == [False, True, False]
        assert not fit.info["stderr"][1] < 1e4


@pytest.mark.parametrize("points", [2, 3])
def test_no_degree_of_freedom_leaves_no_errors(points):
    y = np.where(np.isin(np.arange(30), [0, 8, 29][:points]), signals(), np.nan)
    fit = curve_fit(decay, TIMES, y, PAIRS, seed=0)
    assert fit.fun < 1e-20
    assert fit.info["dof"] == points - 3
    assert fit.info["undetermined"].all()
    assert not np.isfinite(fit.info["stderr"]).any()


@pytest.mark.slow
def test_a_whole_parameter_has_no_error():
    fit = on_host(numpy_decay, TIMES, signals(), PAIRS, integrality=[True, False, False])
    assert fit.x[0] == 3
    assert np.isnan(fit.info["stderr"]).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("x", "lower"), [([1e6, 1e-17], -np.inf), ([1e6 + 0.01, 5], -np.inf), ([1e6, 0], [1e6, 0])]
)
def test_differences_find_their_own_step(x, lower):
    t, x = 1e6 + np.linspace(-0.05, 0.05, 30), np.array(x, float)

    def peak(x):
        return np.exp(-(((t - x[0]) / 0.02) ** 2)) + x[1]

    columns, _ = differenced_columns(peak, x, np.full(2, lower), np.full(2, np.inf))
    exact = [(peak(x) - x[1]) * 2 * (t - x[0]) / 0.02**2, np.ones(30)]
    assert_allclose(columns, exact, rtol=1e-6, atol=1e-6)


def test_the_band_is_the_propagated_covariance():
    fit = curve_fit(decay, TIMES, signals(), PAIRS, seed=0)
    t = np.linspace(0, 9, 7)
    curve, error = curve_and_error(
        numpy_decay, t, fit.x, fit.info["stderr"], fit.info["covariance"]
    )
    jacobian = slopes(t, *fit.x)
    assert_allclose(curve, numpy_decay(t, *fit.x))
    assert_allclose(error**2, np.diag(jacobian @ fit.info["covariance"] @ jacobian.T), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("kinds", "named"), [(["flat", "rising"], False), (list(np.eye(2)), True)])
def test_a_choice_is_fitted_and_has_no_error(kinds, named):
    def model(t, height, kind, rate):
        rising = np.array_equal(kind, kinds[1])
        return numpy_decay(t, height, rate, 0.5) + rising * t

    bounds = {"height": (0, 10), "kind": jswarm.Choice(kinds), "rate": (0, 20)}
    y = signals() + TIMES
    fit = on_host(model, TIMES, y, bounds if named else list(bounds.values()), max_evals=400)
    best, covariance = optimize.curve_fit(lambda t, a, k: model(t, a, kinds[1], k), TIMES, y)
    errors = np.ravel(jax.tree.leaves(fit.info["stderr"]))
    assert_allclose(errors, np.insert(np.diag(covariance * 28 / 27) ** 0.5, 1, np.nan), rtol=1e-4)
    assert str(fit).count("±") == 2
    assert fit.to_pandas().filter(like="stderr").notna().sum(axis=None) == 2
    curve, _ = curve_and_error(model, TIMES, fit.x, fit.info["stderr"], fit.info["covariance"])
    assert_allclose(curve, model(TIMES, best[0], kinds[1], best[1]), rtol=1e-5)


def test_a_local_fit_stays_in_the_basin_of_its_start():
    y = np.sin(9 * TIMES)
    options = {"x0": [2.0], "method": "local"}
    fit = on_host(lambda t, w: np.sin(w * t), TIMES, y, [(None, None)], **options)
    best, _ = optimize.curve_fit(lambda t, w: np.sin(w * t), TIMES, y, [2.0], **TIGHT)
    assert fit.status == Status.CONVERGED
    assert_allclose(fit.x, best, rtol=1e-4)


@pytest.mark.slow
def test_fits_run_under_jit_vmap_and_grad():
    y = signals(2)

    def fit(y):
        return curve_fit(decay, jnp.asarray(TIMES), y, PAIRS, seed=0)

    def rate(y):
        found = fit(y)
        return found.x[1], found

    gradients, found = jax.jit(jax.vmap(jax.grad(rate, has_aux=True)))(y)
    assert_as_scipy(jax.tree.map(lambda leaf: leaf[1], found), y[1])
    step = 1e-3 * np.eye(30)[5]
    rise = np.subtract(*(fit(y[1] + sign * step).x[1] for sign in (1, -1)))
    assert gradients[1, 5] == pytest.approx(rise / 2e-3, rel=1e-3)
    assert_allclose(jax.jit(fit)(y).info["stderr"], found.info["stderr"], rtol=1e-5)


@pytest.mark.slow
def test_float32_and_logarithmic_bounds():
    y, bounds = signals(), [(0, 10), jswarm.Log(1e-4, 1e4), (-1, 4)]
    fit = curve_fit(decay, TIMES, y, bounds, dtype="float32", seed=0)
    best, covariance = optimize.curve_fit(numpy_decay, TIMES, y)
    assert fit.info["covariance"].dtype == fit.x.dtype == np.float32
    assert_allclose(fit.x, best, rtol=1e-3)
    assert_allclose(fit.info["covariance"], covariance, rtol=1e-2)


# Each has a point where autodiff meets 0 * inf. `xp` is NumPy or jax.numpy.
EDGES = {
    "stretched": (lambda xp, t, a, b, c: a * xp.exp(-((t / b) ** c)), [2, 4, 0.5]),
    "hill": (lambda xp, t, a, b, c: a / (1 + (t / b) ** c), [2, 1.5, 0.7]),
    "root": (lambda xp, t, a, b, c: a + xp.sqrt(b * t + c * t**2), [1, 2, 0.5]),
    "logarithm": (lambda xp, t, a, b, c: a + xp.exp(c * xp.log(b * t)), [1, 2, 0.6]),
    "far edge": (lambda xp, t, a, b, c: a + (b * (5 - t)) ** c, [1, 2, 0.4]),
    "onset": (lambda xp, t, a, b, c: a + c * xp.sqrt(xp.maximum(t - b, 0)), [1, 1.12, 2]),
}


def errors_at(function, x, y, host):
    """The errors alone, as searching would compile the method for each model."""
    bounds = [(0.05, 9)] * 3
    options = {"x0": Each(x), "max_evals": 1, "method": jswarm.Swarm(particles=5), "host": host}
    with warnings.catch_warnings(action="ignore"):
        return curve_fit(function, TIMES, y, bounds, seed=0, **options).info["stderr"]


@pytest.mark.parametrize("host", [slow(False), True])
@pytest.mark.parametrize("name", EDGES)
def test_errors_are_scipys_at_the_edges_of_a_models_domain(name, host):
    formula, truth = EDGES[name]
    random, plain = np.random.default_rng(len(name)), functools.partial(formula, np)
    with np.errstate(divide="ignore"):
        truths = truth * random.uniform(0.97, 1.03, (6, 3))
        y = np.array([plain(TIMES, *x) for x in truths]) + random.normal(0, 0.02, (6, 30))
        pairs = [optimize.curve_fit(plain, TIMES, row, truth) for row in y]
        x, covariances = map(np.array, zip(*pairs, strict=True))
        found = errors_at(functools.partial(formula, np if host else jnp), x, y, host)
    assert_allclose(found, np.diagonal(covariances, axis1=1, axis2=2) ** 0.5, rtol=2e-3)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("level", [0.0, 2.0])
def test_an_exact_fit_does_not_determine_a_rate_that_has_no_effect(level, host):
    bounds = [(-10, 10), (0.1, 20), (-1, 4)]
    model, y = numpy_decay if host else decay, np.full(30, level)
    fit = curve_fit(model, TIMES, y, bounds, host=host, seed=0)
    assert fit.info["undetermined"][1]
    assert not fit.info["stderr"][1] < np.inf


def test_terms_that_cancel_to_fit_zeros_determine_nothing():
    bounds, options = [(0, 10), (0, 20), (-4, 4)], {"x0": [1, 0, -1], "max_evals": 1}
    assert on_host(numpy_decay, TIMES, 0 * TIMES, bounds, **options).info["undetermined"].all()


def test_an_exact_fit_determines_a_parameter_of_zero():
    fit = on_host(numpy_decay, TIMES, numpy_decay(TIMES, 3, 0.7, 0), PAIRS)
    assert not fit.info["undetermined"].any()
    assert (fit.info["stderr"] < 1e-8).all()


def test_a_derivative_that_cannot_be_had_leaves_the_errors_unknown():
    def whole_rates(t, height, rate, offset):
        return numpy_decay(t, height, rate if rate == 1 else np.nan, offset)

    fit = on_host(whole_rates, TIMES, signals(), PAIRS, x0=[3, 1, 0.5], max_evals=1)
    assert fit.info["undetermined"].all()
    assert np.isinf(fit.info["stderr"]).all()


@pytest.mark.parametrize("coarse", [np.float32, functools.partial(np.round, decimals=4)])
def test_differences_step_over_a_models_own_rounding(coarse):
    endless = np.full(3, np.inf)
    columns, _ = differenced_columns(
        lambda x: coarse(numpy_decay(TIMES, *x)).astype(float), TRUTH, -endless, endless
    )
    assert_allclose(columns, slopes(TIMES, *TRUTH).T, atol=0.02)
