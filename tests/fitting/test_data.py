"""The forms of data, and what is said about bad ones."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from jswarm import Each, Status, curve_fit
from jswarm.storage.checkpoint_file import CheckpointFile
from tests.fitting.decay import NAMED, PAIRS, TIMES, TRUTH, decay, numpy_decay, signals, slopes


def assert_rows_as_scipy(fits, x, y, sigma=1.0):
    x, y, sigma = np.broadcast_arrays(x, y, sigma)
    assert fits.fun.shape == y.shape[:-1]
    for index in np.ndindex(fits.fun.shape):
        used = np.isfinite(x[index] + y[index] + sigma[index])
        points = x[index][used], y[index][used]
        best, covariance = optimize.curve_fit(numpy_decay, *points, TRUTH, sigma[index][used])
        assert_allclose(fits.x[index], best, rtol=1e-4)
        assert_allclose(fits.info["stderr"][index], np.diag(covariance) ** 0.5, rtol=1e-3)
        assert fits.info["dof"][index] == used.sum() - 3


def on_host(x, y, bounds=PAIRS, model=numpy_decay, **options):
    return curve_fit(model, x, y, bounds, host=True, seed=0, **options)


def test_leading_axes_are_kept_and_points_are_left_out_fit_by_fit():
    y = signals(2, 3)
    y[0, 1, :4], y[1, 2, 7] = np.nan, np.nan
    fits = curve_fit(decay, TIMES, y, PAIRS, seed=0)
    assert_rows_as_scipy(fits, TIMES, y)
    assert fits.info["covariance"].shape == (2, 3, 3, 3)
    masked = np.ma.array(np.nan_to_num(y, nan=1e9), mask=np.isnan(y))
    assert_array_equal(curve_fit(decay, TIMES, masked, PAIRS, seed=0).x, fits.x)


def test_a_memory_map_with_its_points_first(tmp_path):
    np.save(tmp_path / "cube.npy", np.moveaxis(signals(2, 3), -1, 0).copy())
    cube = np.moveaxis(np.load(tmp_path / "cube.npy", mmap_mode="r"), 0, -1)
    assert_rows_as_scipy(curve_fit(decay, TIMES, cube, PAIRS, seed=0), TIMES, signals(2, 3))


@pytest.mark.parametrize("host", [False, True])
def test_xdata_and_sigma_that_differ_by_fit_and_have_gaps(host):
    random = np.random.default_rng(0)
    x, sigma = TIMES * [[1], [1.3], [0.8]], random.uniform(0.02, 0.1, (3, 30))
    y = numpy_decay(x, *TRUTH) + sigma * random.normal(size=x.shape)
    x[0, 0], x[1, 9], sigma[2, 3], sigma[2, 5] = np.nan, np.nan, np.nan, np.inf
    fits = curve_fit(numpy_decay if host else decay, x, y, PAIRS, sigma=sigma, host=host, seed=0)
    assert_rows_as_scipy(fits, x, y, sigma)


def test_xdata_and_sigma_broadcast():
    x, sigma = TIMES * [[1], [1.3]], np.array([0.1, 0.2]).reshape(2, 1, 1)
    y = signals(2, 1) + np.zeros((2, 30))
    assert_rows_as_scipy(on_host(x[None], y, sigma=sigma), x, y, sigma)


def test_a_covariance_matrix_loses_the_rows_of_missing_points():
    covariance = 0.5 ** np.abs(np.subtract.outer(range(30), range(30)))
    y = signals(2)
    y[1, 6], kept = np.nan, np.arange(30) != 6
    best, _ = optimize.curve_fit(
        numpy_decay, TIMES[kept], y[1, kept], TRUTH, covariance[kept][:, kept]
    )
    assert_allclose(on_host(TIMES, y, sigma=covariance).x[1], best, rtol=1e-5)


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        tuple,
        list,
        lambda pair: dict(enumerate(pair)),
        lambda pair: pd.DataFrame(dict(enumerate(pair))),
    ],
)
def test_two_predictors_are_not_taken_for_those_of_two_fits(form):
    x = np.array([TIMES, np.cos(TIMES)])
    y = np.array([[2, 3], [4, 1]]) @ x + 0.5
    fits = on_host(form(x), y, model=lambda x, a, b, c: a * x[0] + b * x[1] + c)
    assert_allclose(fits.x, [[2, 3, 0.5], [4, 1, 0.5]], rtol=1e-6)


def test_small_integers_do_not_overflow_and_byte_order_does_not_matter():
    x = np.arange(0, 150, 5, dtype=np.uint8)
    y = (2 * x.astype(int) ** 2 + 3 * x.astype(int) + 1).astype(">i4")
    fit = curve_fit(lambda x, a, b, c: a * x**2 + b * x + c, x, y, PAIRS, seed=0)
    assert_allclose(fit.x, [2, 3, 1], rtol=1e-6)


def test_a_value_fixed_fit_by_fit():
    offsets = np.array([[0.4], [0.6]])
    y = numpy_decay(TIMES, 3, 0.7, offsets[..., None])
    fits = on_host(TIMES, y, NAMED | {"offset": Each(offsets)})
    assert_array_equal(fits.x["offset"], offsets)
    assert_allclose(fits.x["rate"], 0.7)
    assert fits.info["fixed"]["offset"].all()


def test_a_jacobian_has_the_order_of_the_bounds_or_names():
    def by_name(t, **parameters):
        return dict(zip(NAMED, slopes(t, **parameters).T, strict=True))

    expected = on_host(TIMES, signals(), NAMED).info["stderr"]
    for jac in (slopes, by_name):
        assert on_host(TIMES, signals(), NAMED, jac=jac).info["stderr"] == pytest.approx(expected)


def test_hopeless_fits_spoil_no_other():
    y = signals(2, 3)
    alone = curve_fit(decay, TIMES, y, PAIRS, seed=0)
    y[0, 0], y[0, 1, 3], y[0, 2] = np.nan, np.inf, 1e200
    with pytest.warns(UserWarning, match=r"1 of 6 fits must fail, the first at \[0, 1\].*infinity"):
        fits = curve_fit(decay, TIMES, y, PAIRS, seed=0)
    assert (fits.status[0] == Status.NO_FINITE_VALUE).all()
    assert not fits.success[0].any()
    assert np.isnan([fits.x[0], fits.info["stderr"][0]]).all()
    assert_array_equal(fits.x[1], alone.x[1])
    assert_array_equal(fits.info["stderr"][1], alone.info["stderr"][1])


def test_a_numpy_model_falls_back_to_host_mode():
    with pytest.warns(UserWarning, match="cannot trace") as warned:
        fit = curve_fit(numpy_decay, TIMES, signals(), PAIRS, seed=0)
    assert len(warned) == 1
    assert_rows_as_scipy(fit, TIMES, signals())


def test_pandas_columns_are_fits():
    y = signals(2)
    y[1, 4] = np.nan
    frame = pd.DataFrame({"first": y[0], "second": y[1]}, TIMES).astype("Float64")
    fits = on_host(frame.index, frame, sigma=frame * 0 + 0.1)
    assert_rows_as_scipy(fits, TIMES, y)
    assert fits.to_pandas().index.tolist() == ["first", "second"]
    assert_array_equal(on_host(TIMES, frame.T, sigma=0.1).x, fits.x)
    assert_rows_as_scipy(on_host(frame.index.to_series(), frame["second"]), TIMES, y[1])


@pytest.mark.parametrize("count", [2, 30])
def test_the_columns_of_other_tables_are_fits_too(count):
    polars = pytest.importorskip("polars")
    y = signals(count)
    frame = polars.DataFrame({f"y{i}": row for i, row in enumerate(y)})
    sigma = polars.DataFrame(dict.fromkeys(reversed(frame.columns), SIGMA))
    fits = curve_fit(decay, polars.Series(TIMES), frame, PAIRS, sigma=sigma, seed=0)
    assert_rows_as_scipy(fits, TIMES, y, SIGMA)
    assert fits.info["label"].tolist() == frame.columns


def test_units_are_converted_to_those_of_ydata():
    u, y = pytest.importorskip("astropy.units"), signals()
    masked = pytest.importorskip("astropy.utils.masked").Masked
    expected = optimize.curve_fit(numpy_decay, TIMES, y, TRUTH, SIGMA, absolute_sigma=True)[1]

    def covariance(ydata, sigma, model=numpy_decay, **options):
        options = {"sigma": sigma, "absolute_sigma": True, "model": model} | options
        return on_host(TIMES * u.s, ydata, **options).info["covariance"]

    def in_millivolts(t, height, rate, offset):
        return 1e3 * numpy_decay(t, height, rate, offset) * u.mV

    millivolts = 1e3 * SIGMA * u.mV
    for found in (
        covariance(y * u.V, millivolts),
        covariance(y * u.V, list(millivolts), in_millivolts),
        covariance(y * u.V, np.diag(millivolts**2)),
    ):
        assert_allclose(found, expected, rtol=1e-4)
    assert on_host(TIMES, masked(y * u.V, TIMES > 4)).info["n_points"] == 24
    with pytest.raises(ValueError, match="sigma is in s, which cannot be converted to V"):
        covariance(y * u.V, SIGMA * u.s)
    with pytest.warns(UserWarning, match="ydata has no units"):
        covariance(y, millivolts)
    with pytest.warns(UserWarning, match=r"units in x0 \(mV\) are dropped"):
        covariance(y * u.V, millivolts, x0=TRUTH * u.mV)


def test_fits_to_fewer_points_than_parameters_are_told():
    with pytest.warns(UserWarning, match="only 2 points.*transpose"):
        on_host(np.ones((4, 2)), np.ones((4, 2)), max_evals=1)


def test_a_model_that_keeps_its_parameters_gets_numbers():
    def logging(t, height, rate, offset):
        rates.append(rate)
        return decay(t, height, rate, offset)

    rates, x = [], TIMES * [[1], [1]]
    with pytest.warns(UserWarning, match="keep values"):
        fits = curve_fit(logging, x, signals(2), PAIRS, seed=0)
    assert_rows_as_scipy(fits, x, signals(2))
    assert np.isfinite(np.array(rates, float)).all()


@pytest.mark.slow
def test_many_points_may_be_fitted_in_any_mode():
    t = np.linspace(0, 5, 3000)
    options = {"max_eval_time": 10, "x0": TRUTH, "max_evals": 1, "method": "swarm"}
    fit = curve_fit(numpy_decay, t, numpy_decay(t, *TRUTH), PAIRS, **options)
    assert_array_equal(fit.x, TRUTH)


def test_fits_that_have_ended_keep_their_errors_when_the_run_does_not():
    def model(t, height, rate, offset):
        if t[-1] > 9:
            raise KeyboardInterrupt
        return numpy_decay(t, height, rate, offset)

    with pytest.raises(KeyboardInterrupt) as raised:
        on_host(Each(TIMES * [[[1]], [[2]]]), signals(2, 1), model=model)
    fits = raised.value.result
    assert_rows_as_scipy(jax.tree.map(lambda leaf: leaf[0], fits), TIMES, signals(1))
    assert np.isnan(fits.info["stderr"][1]).all()


def test_compiled_fits_keep_their_errors_when_the_last_checkpoint_fails(tmp_path, monkeypatch):
    def save(file, content, last=True):
        if last:
            raise OSError("No space left on device")

    monkeypatch.setattr(CheckpointFile, "save", save)
    with pytest.raises(OSError, match="No space") as raised:
        curve_fit(decay, TIMES, signals(2, 3), PAIRS, seed=0, checkpoint=tmp_path / "fits.npz")
    assert_rows_as_scipy(raised.value.result, TIMES, signals(2, 3))


SIGMA = np.linspace(0.02, 0.1, 30)
Y = signals()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"xdata": TIMES[:20]}, r"shape \(20,\) for xdata of shape \(20,\), but a fit has 30"),
        ({"xdata": np.ones((4, 30)), "ydata": signals(3)}, r"xdata of shape \(4, 30\)"),
        ({"xdata": TIMES.astype("datetime64[D]")}, "xdata holds dates"),
        ({"xdata": pd.Series(TIMES)[::-1], "ydata": pd.Series(Y)}, "different orders"),
        ({"ydata": Y[:, None]}, "30 fits to one point each"),
        ({"ydata": [[1, 2], [3]]}, "rows of different lengths"),
        ({"ydata": Y.astype(str)}, "ydata must hold numbers"),
        ({"ydata": []}, r"ydata has shape \(0,\)"),
        ({"ydata": Y * np.nan}, "every point is NaN"),
        ({"ydata": Y * np.inf}, "ydata holds an infinity"),
        ({"ydata": -Y, "loss": "poisson"}, "negative count"),
        ({"sigma": np.ones(29)}, r"sigma has shape \(29,\), which does not broadcast"),
        ({"sigma": TIMES}, "sigma is zero or negative"),
        ({"sigma": np.ones((30, 30))}, "positive definite"),
        ({"sigma": 1, "loss": "poisson"}, "leave sigma out"),
        ({"scale": 2}, "scale has no effect"),
        ({"loss": "hubert"}, "did you mean 'huber'"),
        ({"loss": "rician"}, "known; choose from linear, soft_l1, huber, cauchy, arctan, poisson"),
        ({"ydata": signals(2).T}, r"xdata has shape \(30,\); .* pass ydata.T"),
        ({"bounds": PAIRS[:2]}, "missing a required argument: 'offset'"),
        ({"bounds": NAMED | {"phase": (0, 1)}}, "unexpected keyword argument 'phase'"),
        ({"bounds": [1, 1, 1]}, "no .low, high. pair"),
        ({"jac": lambda t, *p: np.ones((3, 30))}, r"it must return \(30, 3\)"),
        ({"p0": [1, 1, 1]}, "pass it as x0"),
        ({"max_eval": 5}, "did you mean 'max_evals'"),
        ({"chunk_size": 5}, "chunk_size= for one fit"),
        ({"dim": "t"}, "but ydata is a ndarray"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"model": decay, "xdata": TIMES, "ydata": Y, "bounds": PAIRS} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        curve_fit(**arguments)
