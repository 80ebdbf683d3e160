"""Landscapes, boxes and the animation."""

import collections
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from PIL import Image
from scipy.optimize import LinearConstraint

import jswarm
from jswarm import plot
from tests.plot import made

BOX = [(-2, 2), (-1, 3)]


def contours(ax):
    return [artist for artist in ax.collections if isinstance(artist, ContourSet)]


def area(path):
    return sum(np.sum(p[:-1, 0] * p[1:, 1] - p[1:, 0] * p[:-1, 1]) / 2 for p in path.to_polygons())


def spy(value=0.0):
    def fun(x):
        fun.seen.append(x)
        return value

    fun.seen = []
    return fun


def test_workers_share_out_the_grid(ax):
    fun = spy()
    with ThreadPoolExecutor(2, "helper") as pool:
        plot.landscape(
            lambda x: fun(threading.current_thread().name), BOX, workers=pool, resolution=3, ax=ax
        )
    assert [name.startswith("helper") for name in fun.seen] == [True] * 9


@pytest.mark.parametrize("host", [False, True])
def test_bands_and_the_infeasible_region_lie_where_they_should(ax, host):
    disc = jswarm.Constraint(lambda x, a: (x[0] - 0.5) ** 2 + (x[1] - 1) ** 2, lower=1)
    line = LinearConstraint([[1, 1]], 1, 1)
    options = {"args": (3.0,), "constraints": [disc, line], "host": host, "resolution": 40}
    assert plot.landscape(lambda x, a: a * x[0] + x[1], BOX, **options, ax=ax) is ax
    bands, equality, infeasible = contours(ax)
    for path, low, high in zip(bands.get_paths(), bands.levels, bands.levels[1:], strict=False):
        values = path.vertices @ [3, 1]
        assert ((values > low - 1e-9) & (values < high + 1e-9)).all()
    assert sum(map(area, bands.get_paths())) == pytest.approx(16)
    assert area(infeasible.get_paths()[0]) == pytest.approx(math.pi, rel=0.01)
    assert infeasible.get_facecolor()[0, 3] < 1  # the bands show through
    np.testing.assert_allclose(equality.get_paths()[0].vertices.sum(axis=1), 1)
    assert made.legend(ax) == ["equality", "infeasible"]


def test_a_slice_passes_through_the_best_point_with_whole_integers(ax):
    fun, name = spy(), "$k_{$"
    bounds = {name: (0.5, 3.5), "gains": ([0, 0], 1), "z": (0, 9)}
    best = made.run({name: np.float64(2), "gains": np.array([0.1, 0.2]), "z": np.float64(7)})
    options = {"integrality": {name: True}, "host": True, "resolution": 9}
    plot.landscape(fun, bounds, best, variables=("gains[1]", name), **options, ax=ax)
    assert len(fun.seen) == 9 * 3
    assert {(x[name], x["gains"][0], x["z"]) for x in fun.seen} == {(k, 0.1, 7) for k in (1, 2, 3)}
    assert made.drawn(ax, "best point") == [[0.2, 2]]
    assert ax.get_title() == "Slice at gains[0] = 0.1, z = 7"
    ax.figure.draw_without_rendering()  # which raises on bad mathematics


def test_infinite_sides_end_beyond_the_optima(ax):
    minima = {"x": np.array([[1.0, 5], [3, -3], [np.nan, np.nan]])}
    best = made.run((1.0, 5.0), info={"minima": minima})
    plot.landscape(spy(), [(0, None), (None, None)], best, host=True, resolution=3, ax=ax)
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 3.75), (-5, 7))
    assert made.drawn(ax, "local optima") == [[1, 5], [3, -3]]


def test_a_loaded_named_tuple_keeps_the_order_of_its_fields(ax, tmp_path):
    Point = collections.namedtuple("Point", "width depth")
    made.run(Point(np.float64(0.25), np.float64(4))).save(tmp_path / "run.npz")
    box, loaded = jswarm.Box(Point(0, 0), Point(1, 5)), jswarm.load(tmp_path / "run.npz")
    plot.landscape(spy(), box, loaded, host=True, resolution=2, ax=ax)
    assert (ax.get_xlabel(), made.drawn(ax, "best point")) == ("width", [[0.25, 4]])


def test_values_that_are_not_finite_leave_a_hole(ax):
    def holed(x):
        return jnp.where(x[:, 0] > 1.01, -jnp.inf, jnp.sqrt(x[:, 0] + 0.01))

    plot.landscape(holed, BOX, vectorized=True, batch_size=4, resolution=9, ax=ax)
    assert sum(map(area, contours(ax)[0].get_paths())) == pytest.approx(4)
    assert made.legend(ax) == ["no finite value"]
    ax.clear()
    assert not contours(plot.landscape(spy(np.nan), BOX, host=True, resolution=2, ax=ax))


def test_steep_walls_do_not_take_all_the_colours(ax):
    plot.landscape(lambda x: math.exp(3 * x @ x), BOX, host=True, resolution=30, ax=ax)
    areas = list(map(area, contours(ax)[0].get_paths()))
    assert max(areas) < 16 / 4 and sum(areas) == pytest.approx(16)


def test_an_untraceable_function_runs_as_python_with_one_warning(ax):
    with pytest.warns(UserWarning, match="ordinary Python") as caught:
        plot.landscape(lambda x: math.sin(x[0]), BOX, resolution=5, ax=ax)
    assert len(caught) == 1 and contours(ax)[0].zmax == pytest.approx(math.sin(2))


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ([(0, 1), (2, 2)], {}, "needs two free variables"),
        ([(0, 1), (2, 2)], {"variables": (0, 1)}, "which the bounds fix"),
        (BOX, {"variables": (0, -2)}, "one variable twice"),
        (BOX, {"variables": (0, 2)}, "indices 0 to 1"),
        (BOX, {"variables": "ab"}, "two names or indices"),
        ({"gain": (0, 1), "b": (0, 1)}, {"variables": ("b", "gian")}, "'gain'"),
        (BOX, {"at": [0, np.nan]}, "must be finite"),
        (BOX, {"resolution": 1}, "resolution"),
        (BOX, {"constraint": ()}, "'constraints'"),
        (BOX, {"result": made.sweep([1, 2])}, "result is a sweep"),
        (BOX, {"result": made.run((1.0, 2.0, 3.0))}, "the bounds that it was solved in"),
    ],
)
def test_mistakes_are_named_before_any_evaluation(bounds, options, message):
    fun = spy()
    with pytest.raises((ValueError, TypeError), match=message):
        plot.landscape(fun, bounds, host=True, **options)
    assert not fun.seen


@pytest.mark.slow
def test_the_boxes_that_a_slice_cuts_tile_it(ax):
    def bowl(x):
        return (x[0] - 0.3) ** 2 + (x[1] - 1.3) ** 2 + (x[2] - 1) ** 2 + np.sin(5 * x[0] * x[1])

    # The best x[2] is the middle of its range, which is a face of many boxes.
    best = jswarm.minimize(
        bowl, [*BOX, (0, 2)], method=jswarm.MCS(local=None), host=True, max_evals=60
    )
    assert plot.boxes(best, ax=ax) is ax
    shown = ax.collections[0].get_paths()
    assert 5 < len(shown) < len(best.info["leaves"]["x"])
    assert sum(map(area, shown)) == pytest.approx(16)


def test_infinite_boxes_end_at_the_window(ax):
    leaves = {
        "lower": np.array([[-np.inf, 0], [1, 0]]),
        "upper": np.array([[1, 2], [np.inf, 2]]),
        "x": np.array([[0.0, 1], [4, 1]]),
    }
    plot.boxes(made.run((0.0, 1.0), info={"leaves": leaves}), ax=ax)
    assert ax.get_xlim() == (-1, 5)
    assert list(map(area, ax.collections[0].get_paths())) == [4, 8]
    with pytest.raises(ValueError, match="method='mcs'"):
        plot.boxes(made.run())


def test_the_animation_runs_from_the_first_row_to_the_last(ax, tmp_path):
    particles = np.random.default_rng(0).uniform(size=(7, 4, 3))
    particles[..., 0] = 0.5
    history = made.record([4, 8, 12, 16, 20, 20, 20], [9, 8, 7, 6, 5, 5, 5], particles=particles)
    film = plot.animation(made.run((0.5, 0.1, 0.2), history=history), frames=3, ax=ax)
    assert ax.collections[0].get_offsets().tolist() == particles[0, :, 1:].tolist()
    film.save(tmp_path / "film.gif", writer="pillow")
    with Image.open(tmp_path / "film.gif") as image:
        assert image.n_frames == 3
    assert ax.collections[0].get_offsets().tolist() == particles[4, :, 1:].tolist()
    assert ax.get_title() == "20 evaluations, best 5"
    with pytest.raises(ValueError, match='history="particles"'):
        plot.animation(made.run(history=made.record([1], [1])))
