import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jswarm
from jswarm import plot
from tests.plot import made

NAN, INF = np.nan, np.inf


def test_a_run_is_dotted_until_it_is_feasible_and_leaves_out_failures(ax):
    history = made.record([1, 2, 4, 8, 16], [NAN, -9, -7, 5, 3], [INF, 2, 1, 1e-7, 0])
    assert plot.convergence(made.run(history=history), ax=ax) is ax
    solid, dotted = ax.lines[:2]
    assert solid.get_xydata().tolist() == [[8, 5], [16, 3]]
    assert dotted.get_xydata().tolist() == [[2, -9], [4, -7], [8, 5]]
    assert (solid.get_linestyle(), dotted.get_linestyle()) == ("-", ":")
    plot.convergence(made.run(history=history), field="violation", ax=ax)
    assert ax.lines[-1].get_ydata().tolist() == [2, 1, 1e-7, 0]
    assert made.legend(ax) == ["not yet feasible"]


def test_evaluations_get_a_log_axis_once_they_span_a_decade(ax):
    plot.convergence(made.run(history=made.record([2060, 2100, 2290], [3, 2, 1])), ax=ax)
    assert ax.get_xscale() == "linear"
    plot.convergence(made.run(history=made.record([20, 40], [3, 2])), ax=ax)
    assert ax.get_xscale() == "log"


@pytest.mark.parametrize("sign", [1, -1])
def test_an_exact_hit_stays_on_the_log_scale(ax, sign):
    run = made.run(history=made.record([1, 2, 3], sign * np.array([14, 4.5, 4])))
    plot.convergence(run, optimum=sign * 4, ax=ax)
    assert ax.lines[0].get_ydata().tolist() == [10, 0.5, 4 * 2.0**-52]
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sweeps_median_ranks_problems_without_a_solution_last(ax, sign):
    # The first ends early, and the last is infeasible, with a tempting value, until 100.
    nfev = [[1, 10, 10], [1, 10, 100], [1, 10, 100]]
    fun = sign * np.array([[9, 4, 4], [8, 6, 1], [-50, -50, 2]])
    history = made.record(nfev, fun, [[0, 0, 0], [0, 0, 0], [1, 1, 0]])
    plot.convergence(made.sweep(fun[:, -1], history=history), ax=ax)
    median = dict(ax.lines[0].get_xydata())
    assert [sign * median[n] for n in (1, 9, 10, 100)] == [9, 9, 6, 2]
    heights = sign * ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (1, 9)


def test_each_problem_may_have_its_own_optimum(ax):
    history = made.record([1, 2], [[13, 11], [24, 22], [35, 33]])
    plot.convergence(made.sweep([11, 22, 33], history=history), optimum=[10, 20, 30], ax=ax)
    assert ax.lines[0].get_ydata().tolist() == [4, 2]


@pytest.mark.parametrize("optimum", [None, 0])
@pytest.mark.parametrize("make", [made.run, lambda history: made.sweep([NAN], history=history)])
def test_no_finite_value_is_said_so(ax, make, optimum):
    result = make(history=made.record([1, 2], [[NAN, INF]] if make is not made.run else [NAN, INF]))
    plot.convergence(result, optimum=optimum, ax=ax).figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts] == ["no finite value to show"]


def test_labels_stay_text_and_a_new_figure_is_made():
    run = made.run(history=made.record([1, 2], [2, 1]))
    ax = plot.convergence({r"$\nosuch{$": run, "_hidden": run})
    ax.figure.draw_without_rendering()  # which raises on bad mathematics
    plt.close(ax.figure)
    assert made.legend(ax) == [r"\$\nosuch{\$", "\u200b_hidden"]


@pytest.mark.slow
def test_a_real_run_plots_after_loading(ax, tmp_path):
    def hill(x):
        return -((x["a"] - 2) ** 2) - (x["b"] - 1) ** 2

    bounds, below = {"a": (0, 3), "b": (0, 3)}, jswarm.Constraint(lambda x: x["a"], upper=0.1)
    problem = {"constraints": below, "host": True}
    best = jswarm.maximize(
        hill, bounds, **problem, method="swarm", history="particles", max_evals=200, seed=0
    )
    best.save(tmp_path / "run.npz")
    loaded = jswarm.load(tmp_path / "run.npz")
    plot.convergence(loaded, ax=ax)
    assert ax.lines[0].get_xydata()[-1].tolist() == [best.nfev, best.fun]
    assert (np.diff(ax.lines[0].get_ydata()) >= 0).all()
    ax.clear()
    plot.landscape(hill, bounds, loaded, **problem, resolution=5, ax=ax)
    assert made.drawn(ax, "best point") == [[best.x["a"], best.x["b"]]]
    assert made.drawn(ax, "particles") == best.info["particles"].tolist()


RUN = made.run(history=made.record([1], [1]))


@pytest.mark.parametrize(
    ("results", "options", "error", "message"),
    [
        (made.run(), {}, ValueError, "solve with history=True"),
        ({"a": RUN, "b": made.run()}, {}, ValueError, r"results\['b'\] has no history"),
        ([], {}, ValueError, "results is empty"),
        ([RUN.history], {}, TypeError, "must be a jswarm.Result"),
        (RUN, {"field": "violations"}, ValueError, "field"),
        (RUN, {"field": "violation", "optimum": 0}, ValueError, "optimum has no effect"),
        (RUN, {"optimum": [1, 2]}, ValueError, "optimum=.* one for each problem"),
        (RUN, {"ax": [None]}, TypeError, "one matplotlib Axes"),
    ],
)
def test_mistakes_are_named(results, options, error, message):
    with pytest.raises(error, match=message):
        plot.convergence(results, **options)
    assert not plt.get_fignums()


def test_missing_matplotlib_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.convergence(RUN)
