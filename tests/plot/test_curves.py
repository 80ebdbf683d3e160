"""`plot.fit` of straight lines, whose band has a closed form."""

import numpy as np
import pytest

import jswarm
from jswarm import plot
from tests.plot import made

T = np.array([0.0, 1, 2, 4])
Y = np.array([1.5, 3, np.nan, 8])
COVARIANCE = np.diag([0.09, 0.01])


def line(t, a, b):
    return a + b * t


def fitted(covariance=COVARIANCE, **fields):
    info = {"covariance": covariance, "stderr": np.sqrt(np.diag(covariance))}
    return made.run((1.0, 2.0), info=info, **fields)


def residuals(ax):
    return ax.figure.axes[-1].lines[-1].get_xydata().tolist()


def test_data_curve_band_and_residuals(ax):
    assert plot.fit(line, T, Y, fitted(), sigma=0.5, ax=ax) is ax
    assert made.drawn(ax, "data") == [[0, 1.5], [1, 3], [4, 8]]
    t, curve = np.transpose(made.drawn(ax, "fit"))
    assert len(t) > 100 and curve == pytest.approx(1 + 2 * t)
    t, edge = ax.collections[-1].get_paths()[0].vertices.T
    assert abs(edge - 1 - 2 * t) == pytest.approx(2 * np.sqrt(0.09 + 0.01 * t**2), rel=1e-5)
    assert residuals(ax) == [[0, 1], [1, 0], [4, -2]]
    ax.figure.canvas.draw()
    assert ax.figure.axes[-1].get_position().y1 < ax.get_position().y0


def test_one_of_many_fits_with_its_own_x_and_two_on_one_axes(ax):
    info = {"covariance": np.array([COVARIANCE] * 2), "stderr": np.array([[0.3, 0.1]] * 2)}
    fits = made.sweep([0, 0], np.array([[1.0, 2], [0, 1]]), info=info)
    for index in (0, -1):
        plot.fit(line, np.array([T, T + 1]), [Y, Y], fits, index=index, ax=ax)
    assert len(ax.figure.axes) == 2
    assert residuals(ax) == [[1, 0.5], [2, 1], [5, 3]]
    with pytest.raises(
        ValueError, match=r"index=None must choose one of the fits, of shape \(2,\)"
    ):
        plot.fit(line, T, [Y, Y], fits, ax=ax)
    with pytest.raises(ValueError, match="pass all the data"):
        plot.fit(line, T, Y, fits, index=0, ax=ax)


@pytest.mark.parametrize(
    "model", [lambda t, a, b: a + b * np.cumsum(t), lambda t, a, b: a + b * np.cumsum(T) + 0 * t]
)
def test_a_model_that_depends_on_the_sampling_is_drawn_at_the_data(ax, model):
    plot.fit(model, T, Y, fitted(), ax=ax)
    assert made.drawn(ax, "fit") == [[0, 1], [1, 3], [2, 7], [4, 15]]


def test_several_predictors(ax):
    xdata = {"u": T, "$v": -T}
    plot.fit(lambda x, a, b: a * x["u"] + b * x["$v"], xdata, Y, fitted(), predictor="$v", ax=ax)
    assert made.drawn(ax, "fit") == [[-4, -4], [-2, -2], [-1, -1], [0, 0]]
    assert ax.figure.axes[-1].get_xlabel() == r"\$v"


def test_complex_data_over_decades(ax):
    t = np.geomspace(1, 1e4, 9)
    plot.fit(lambda t, a, b: a + 1j * b * t, t, 1 + 3j * t, fitted(), ax=ax)
    assert made.drawn(ax, "data, imaginary") == np.transpose([t, 3 * t]).tolist()
    assert ax.get_xscale() == "log"


def test_no_band_is_drawn_for_undetermined_parameters(ax):
    plot.fit(line, T, Y, fitted(np.full((2, 2), np.inf)), ax=ax)
    assert made.legend(ax) == ["data", "fit", "errors undetermined"]


def test_a_failed_fit_shows_its_data_alone(ax):
    plot.fit(line, T, Y, fitted(success=np.False_), ax=ax)
    assert made.legend(ax) == ["data"]
    with pytest.raises(ValueError, match="pass what curve_fit returned"):
        plot.fit(line, T, Y, made.run(), ax=ax)


@pytest.mark.parametrize("library", ["pandas", "xarray"])
def test_labelled_data(ax, library):
    module = pytest.importorskip(library)
    columns, options = np.transpose([Y, 1 + 2 * T]), {"seed": 0}
    if library == "pandas":
        xdata, ydata = module.Series(T, name="time"), module.DataFrame(columns)
    else:
        xdata, ydata = "time", module.DataArray(columns, {"time": T}, ["time", "shot"])
    fits = jswarm.curve_fit(line, xdata, ydata, [(-5, 5)] * 2, **options)
    plot.fit(line, xdata, ydata, fits, index=1, ax=ax)
    assert np.array(residuals(ax)) == pytest.approx(np.transpose([T, 0 * T]), abs=1e-6)
    assert ax.figure.axes[-1].get_xlabel() == "time"
