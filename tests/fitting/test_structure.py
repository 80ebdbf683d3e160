"""Fits with no start, judged by SciPy's local fit from the true values."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jswarm
from jswarm import Each, Log, Status
from jswarm.drivers.descents import host_structure
from jswarm.structure import dictionary
from tests.support import as_on_an_accelerator, counting_compilations

T, TURN, FITS = np.linspace(0, 1, 96), (-np.pi, np.pi), 24
BOUNDS = [(0, 5), (1, 30), TURN] * 2 + [(-2, 2)]
RANDOM = np.random.default_rng(0)
TRUTHS = RANDOM.uniform([1, 3, -3, 0.5, 17, -3, -1], [2, 14, 3, 1, 28, 3, 1], (FITS, 7))
NOISE = RANDOM.normal(0, 0.1, (FITS, len(T)))


def tones(t, a, f, p, b, g, q, offset, xp=jnp):
    return a * xp.sin(2 * np.pi * f * t + p) + b * xp.sin(2 * np.pi * g * t + q) + offset


def curves(model, x, truths):
    return model(x, *truths.T[..., None], xp=np)


SIGNALS = curves(tones, T, TRUTHS) + NOISE


def solved(fits, model, x, y, truths, bounds=(-np.inf, np.inf)):
    def least(truth, row):
        return 2 * least_squares(lambda p: model(x, *p, xp=np) - row, truth, bounds=bounds).cost

    return fits.fun <= (1 + 1e-4) * np.array(list(map(least, truths, y)))


def assert_frequencies(found):
    np.testing.assert_allclose(np.sort(found, axis=-1), TRUTHS[: len(found), 1::3], atol=0.1)


@pytest.fixture
def built(monkeypatch):
    made, build = [], dictionary.build
    monkeypatch.setattr(dictionary, "build", lambda *a: made.append(build(*a)) or made[-1])
    return made


@pytest.mark.newcomer
def test_two_tones_are_found_by_a_few_steps_from_one_dictionary(built):
    fits = jswarm.curve_fit(tones, T, SIGNALS, BOUNDS, seed=0)
    assert solved(fits, tones, T, SIGNALS, TRUTHS).all()
    assert (fits.status == Status.CONVERGED).all()
    assert np.median(fits.nfev) < 20
    (found,) = built
    assert np.flatnonzero(found.terms.linear).tolist() == [0, 3, 6]
    assert [phase[:2] for phase in found.terms.phases] == [(2, 0), (5, 3)]
    assert [each.own.tolist() for each in found.terms.components] == [[1], [4]]


def test_a_row_depends_on_no_other_and_their_number_compiles_nothing():
    whole = jswarm.curve_fit(tones, T, SIGNALS, BOUNDS, seed=0)
    with counting_compilations() as compiled:
        jswarm.curve_fit(tones, T, SIGNALS[:9], BOUNDS, seed=0)
    some = jswarm.curve_fit(tones, T, SIGNALS[7:2:-1], BOUNDS, seed=Each(whole.seed[7:2:-1]))
    assert compiled == []
    np.testing.assert_allclose(some.x, whole.x[7:2:-1], rtol=1e-9)
    alone = jswarm.curve_fit(tones, T, SIGNALS[5], BOUNDS, seed=whole.seed[5])
    assert alone.fun == pytest.approx(whole.fun[5], rel=1e-10)


def test_weights_and_missing_points_share_the_dictionary(built):
    y = np.where(RANDOM.random(SIGNALS.shape) < 0.1, np.nan, SIGNALS)
    fits = jswarm.curve_fit(tones, T, y, BOUNDS, sigma=RANDOM.uniform(0.07, 0.14, y.shape), seed=0)
    assert_frequencies(fits.x[:, 1::3])
    assert len(built) == 1


def test_predictors_that_differ_by_fit():
    t = T + RANDOM.uniform(0, 0.5, (4, 1))
    y = curves(tones, t, TRUTHS[:4]) + NOISE[:4]
    assert_frequencies(jswarm.curve_fit(tones, t, y, BOUNDS, seed=0).x[:, 1::3])


@pytest.mark.parametrize(
    "changes",
    [
        {"bounds": [Log(0.01, 5), Log(1, 30), TURN] * 2 + [(-2, 2)]},
        {"bounds": [*BOUNDS[:6], Each(TRUTHS[:, 6])]},
        {"bounds": [(0, np.inf), (1, 30), (-np.inf, np.inf)] * 2 + [(-np.inf, np.inf)]},
        {"x0": [1, 15, 0, 1, 15.5, 0, 0]},
        {"loss": "soft_l1", "scale": 0.1, "ydata": SIGNALS + 5 * (np.arange(len(T)) % 25 == 3)},
    ],
    ids=["log", "fixed", "unbounded", "x0", "robust"],
)
def test_structure_holds_with(changes):
    fits = jswarm.curve_fit(tones, T, **{"ydata": SIGNALS, "bounds": BOUNDS} | changes, seed=0)
    assert_frequencies(fits.x[:, 1::3])
    assert np.median(fits.nfev) < 200


@pytest.mark.slow
def test_complex_data_and_array_parameters():
    def model(t, height, frequency, phase, xp=jnp):
        angles = 2 * np.pi * xp.tensordot(frequency, t, 0) + phase[..., None]
        return (height[..., None] * xp.exp(1j * angles)).sum(axis=-2)

    y = model(T, *(TRUTHS[:, i:6:3] for i in range(3)), xp=np) + NOISE + 1j * NOISE[::-1]
    bounds = {"height": (np.zeros(2), 5), "frequency": (np.ones(2), 30)}
    fits = jswarm.curve_fit(model, T, y, bounds | {"phase": (np.zeros(2), 2 * np.pi)}, seed=0)
    assert_frequencies(fits.x["frequency"])
    assert np.median(fits.nfev) < 200


def unlike_peaks(x, a, u, b, v, width, offset, xp=jnp):
    return a * xp.exp(-(((x - u) / width) ** 2) / 2) + b / (1 + ((x - v) / width) ** 2) + offset


PEAK_BOUNDS = [(0, 5), (0, 1), (0, 5), (0, 1), (0.01, 0.3), (0.01, 2)]
PEAKS = RANDOM.uniform([1, 0.1, 1, 0.1, 0.03, 0.3], [3, 0.9, 3, 0.9, 0.07, 1], (100, 6))


@pytest.mark.slow
def test_unlike_peaks_end_on_their_own_places():
    y = np.random.default_rng(1).normal(curves(unlike_peaks, T, PEAKS), 0.05)
    fits = jswarm.curve_fit(unlike_peaks, T, y, PEAK_BOUNDS, seed=0)
    assert solved(fits, unlike_peaks, T, y, PEAKS, np.transpose(PEAK_BOUNDS)).mean() >= 0.99


@pytest.mark.slow
def test_counts_show_their_structure_too():
    means = 200 * curves(unlike_peaks, T, PEAKS[:FITS])
    counts = np.random.default_rng(1).poisson(means)
    fits = jswarm.curve_fit(
        lambda x, *p: 200 * unlike_peaks(x, *p), T, counts, PEAK_BOUNDS, loss="poisson", seed=0
    )
    assert (fits.fun <= 2 * (means - counts + counts * np.log(counts / means)).sum(axis=1)).all()
    assert np.median(fits.nfev) < 200


def test_fits_without_a_signal_end_soon_and_are_counted_apart():
    fits = jswarm.curve_fit(tones, T, np.vstack([SIGNALS[:4], NOISE[4:]]), BOUNDS, seed=0)
    assert (fits.status[:4] == Status.CONVERGED).all()
    faint = fits.status == Status.NO_IMPROVEMENT
    assert faint.sum() >= FITS - 6
    assert np.median(fits.nfev[faint]) < 100
    assert f"{FITS - faint.sum()} confirmed, {faint.sum()} unconfirmed" in str(fits)


def sine(t, height, period, phase, xp=jnp):
    return height * xp.sin(2 * np.pi * t / period + phase)


@pytest.mark.parametrize(
    ("first", "length", "periods"),
    [(0, 3000, Log(1, 5000)), (2_459_000, 60, Log(1, 20))],
    ids=["a thousand cycles", "Julian dates"],
)
def test_a_period_is_found_in_sparse_data(first, length, periods):
    random = np.random.default_rng(2)
    t = first + np.sort(random.uniform(0, length, 120))
    truths = random.uniform([8, 2, -3], [8, 6, 3], (8, 3))
    noise = random.normal(0, 2, (8, len(t)))
    fits = jswarm.curve_fit(
        sine, t, curves(sine, t, truths) + noise, [(0, 20), periods, TURN], seed=0
    )
    assert (fits.fun <= (noise**2).sum(axis=1)).all()
    assert (fits.status == Status.CONVERGED).all()
    assert not fits.info["at_bound"].any()


def test_of_a_product_only_one_factor_is_linear(built):
    y = 6 * np.exp(-3 * T) + 2 * T
    fit = jswarm.curve_fit(
        lambda t, a, b, k: a * b * jnp.exp(-k * t) + b * t, T, y, [(0, 10)] * 3, seed=0
    )
    np.testing.assert_allclose(fit.x, [3, 2, 3], rtol=1e-8)
    assert built[0].terms.linear.sum() == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_curve_that_can_be_huge_does_not_end_on_its_plateau(seed):
    """NIST's DanWood and Rat42, in boxes a hundred times too wide."""
    x = np.array([1.309, 1.471, 1.490, 1.565, 1.611, 1.680])
    y = [2.138, 3.421, 3.597, 4.340, 4.882, 5.660]
    power = jswarm.curve_fit(lambda x, a, b: a * x**b, x, y, [(0, 100), (0, 500)], seed=seed)
    assert power.fun == pytest.approx(4.3173084083e-3)
    x = np.array([9, 14, 21, 28, 42, 57, 63, 70, 79])
    y = [8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08]
    bounds = [(0, 1e4), (0, 260), (0, 10)]
    growth = jswarm.curve_fit(
        lambda x, a, b, c: a / (1 + jnp.exp(b - c * x)), x, y, bounds, seed=seed
    )
    assert growth.fun == pytest.approx(8.0565229338)


@pytest.mark.slow
def test_an_accelerator_finds_the_same_fits():
    with as_on_an_accelerator():
        fits = jswarm.curve_fit(tones, T, SIGNALS, BOUNDS, seed=0)
    assert solved(fits, tones, T, SIGNALS, TRUTHS).all()


UNCOUNTED = 1  # the call that learns the residuals' shape


class Recorded:
    """A NumPy model of the tones, which keeps the sum of squares of each call."""

    def __init__(self, row, fails_at=np.inf):
        self.row, self.fails_at, self.values = row, fails_at, []

    def __call__(self, p):
        if len(self.values) == self.fails_at:
            self.fails_at = np.inf
            raise KeyboardInterrupt
        assert ((np.array(BOUNDS).T[0] <= p) & (p <= np.array(BOUNDS).T[1])).all()
        residuals = tones(T, *p, xp=np) - self.row
        self.values.append(residuals @ residuals)
        return residuals


def in_host_mode(model, bounds=BOUNDS, **options):
    return jswarm.minimize(jswarm.LeastSquares(model), bounds, host=True, **options)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(host_structure, "_PATIENCE", 20)


def test_a_numpy_model_gets_its_structure_when_plain_descents_do_not_settle(built):
    for seed in range(4):
        model = Recorded(SIGNALS[seed])
        fit = in_host_mode(model, seed=seed)
        assert solved(fit, tones, T, SIGNALS[seed : seed + 1], TRUTHS[seed : seed + 1]).all()
        assert fit.status == Status.CONVERGED
        assert fit.nfev == len(model.values) - UNCOUNTED < 10_000
        assert fit.fun == pytest.approx(min(model.values), rel=1e-14)
    assert built
    assert all(len(found.terms.components) == len(found.terms.phases) == 2 for found in built)


def test_an_easy_numpy_model_pays_nothing_for_structure(built):
    y = 2 * np.exp(-3 * T) + NOISE[0] / 10
    fit = jswarm.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, y, [(0, 9)] * 2, host=True)
    np.testing.assert_allclose(fit.x, [2, 3], rtol=0.02)
    assert built == []


def test_a_numpy_models_linear_parameters_may_have_log_ranges(built, impatient):
    model = Recorded(SIGNALS[0])
    fit = in_host_mode(model, [Log(1e-3, 5), *BOUNDS[1:3]] * 2 + BOUNDS[6:], seed=0)
    assert built[0].terms.linear[[0, 3]].all()
    assert solved(fit, tones, T, SIGNALS[:1], TRUTHS[:1]).all()
    assert np.sum(model(fit.x) ** 2) == pytest.approx(fit.fun, rel=1e-14)


def test_a_numpy_models_structure_keeps_within_the_budget(built, impatient):
    for budget in (1000, 5000):
        model = Recorded(SIGNALS[0])
        fit = in_host_mode(model, seed=0, max_evals=budget, method=jswarm.Auto(agreement=10**4))
        assert fit.nfev == len(model.values) - UNCOUNTED <= budget
        assert bool(built) == (budget > 1000)


@pytest.mark.parametrize("share", [0.5, 0.97])
def test_a_numpy_fit_resumes_with_its_structure(share, built, impatient, tmp_path):
    whole = in_host_mode(Recorded(SIGNALS[0]), seed=0)
    model = Recorded(SIGNALS[0], fails_at=int(share * whole.nfev))
    with pytest.raises(KeyboardInterrupt):
        in_host_mode(model, seed=0, checkpoint=tmp_path / "run")
    resumed = in_host_mode(model, seed=0, checkpoint=tmp_path / "run")
    assert built
    assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)
    assert len(model.values) <= whole.nfev + 4  # two more show that it is the same function


def bells(t, *p, xp=jnp):
    return sum(p[i] * xp.exp(-0.5 * ((t - p[i + 1]) / p[i + 2]) ** 2) for i in range(0, 9, 3))


BELLS = [(0, 10), (0, 1), (0.005, 0.3)] * 3


def test_overlapping_peaks_do_not_stay_in_each_others_roles():
    truths = np.tile([3.6, 0.36, 0.044, 1.7, 0.40, 0.094, 2.4, 0.85, 0.04], (FITS, 1))
    y = curves(bells, T, truths) + NOISE / 4
    fits = jswarm.curve_fit(bells, T, y, BELLS, seed=0)
    assert solved(fits, bells, T, y, truths).all()


def test_a_fit_with_components_to_spare_is_mostly_unconfirmed():
    y = 3 * np.exp(-0.5 * ((T - 0.3) / 0.05) ** 2) + NOISE
    fits = jswarm.curve_fit(bells, T, y, BELLS, seed=0)
    assert fits.success.all()
    assert np.mean(fits.status == Status.NO_IMPROVEMENT) > 0.7
