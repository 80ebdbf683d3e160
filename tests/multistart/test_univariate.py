"""The search of one line, against its published example, dense grids and a plain list version."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswarm
from jswarm import Multistart, Status
from jswarm.methods.multistart import gaps
from jswarm.methods.multistart.gaps import Gap, Knot
from jswarm.methods.multistart.univariate import LineSettings, Univariate, begin
from tests.support import Logged

# x² cos 10x, which is the example of GALAHAD's UGO.
EXAMPLE = {"growth": 1.0, "rate": 10.0}


def wave(x, growth=0.0, rate=0.0, ripple=0.0, tilt=0.0, bowl=0.0, centre=0.0, cliff=-np.inf):
    xp, t = x.__array_namespace__(), x[0]
    value = (growth * t**2 + ripple) * xp.cos(rate * t) + tilt * t + bowl * (t - centre) ** 2
    return xp.where(t < cliff, np.nan, value)


def solve(bounds, shape, optimize=jswarm.minimize, **options):
    numbers = dict.fromkeys(("growth", "rate", "ripple", "tilt", "bowl", "centre"), 0.0)
    numbers |= {"cliff": -np.inf} | {name: float(value) for name, value in shape.items()}
    return optimize(wave, [bounds], args=tuple(numbers.values()), method=Multistart(**options))


def test_the_published_example_takes_its_twenty_evaluations():
    result = solve((-1, 2), EXAMPLE)
    assert (result.x[0], result.fun) == pytest.approx((1.583361, -2.487269), abs=1e-6)
    assert (result.status, result.info["line_evals"], result.nfev) == (Status.CONVERGED, 20, 21)
    assert abs(result.info["gradient"][0]) <= 1e-6
    times = result.info["times"]["clock"]
    assert times["lines"] > times["local"] == 0


def test_without_the_polish_it_stops_where_the_published_steps_do():
    result = solve((-1, 2), EXAMPLE, polish_steps=0)
    assert result.info["line_evals"] == 19
    assert abs(result.info["gradient"][0]) == pytest.approx(1.8e-4, abs=1e-5)


def test_random_waves_agree_with_a_dense_grid():
    rng, grid, solved = np.random.default_rng(0), np.linspace(-1, 2, 30_001)[None], 0
    for _ in range(50):
        shape = {name: rng.normal() for name in ("growth", "ripple", "tilt", "bowl")}
        shape["rate"] = rng.uniform(3, 25)
        solved += solve((-1, 2), shape).fun <= wave(grid, **shape).min() + 1e-9
    assert solved >= 48


def test_the_limit_of_evaluations_is_reported():
    result = solve((-1, 2), EXAMPLE, line_evals=7)
    assert (result.status, result.info["line_evals"]) == (Status.MAX_ITERATIONS, 7)


@pytest.mark.parametrize(
    ("bounds", "shape", "x"),
    [
        ((0.1, 0.7), {"tilt": -1}, 0.7),
        ((0, 1e-7), {"bowl": 1e14, "centre": 3e-8}, 3e-8),
        ((-5, 5), {"bowl": 1, "centre": 4.5, "cliff": 4}, 4.5),
        ((-5, 5), {"tilt": 1, "cliff": 1}, 1),
        ((None, None), {"bowl": 1, "centre": -1234}, -1234),
        ((3, None), {"tilt": 1}, 3),
    ],
    ids=["on a bound", "tiny", "mostly NaN", "at the NaN", "no bounds", "one bound"],
)
def test_awkward_intervals(bounds, shape, x):
    result = solve(bounds, shape)
    assert (result.x[0], result.status) == (pytest.approx(x, rel=2e-5), Status.CONVERGED)


def test_an_endless_slope_is_unbounded():
    result = solve((None, 0), {"tilt": -1}, jswarm.maximize, unbounded_value=1e6)
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert 1e6 < result.fun < 1e9


def test_differences_stand_in_for_slopes_and_x0_is_tried():
    fun = Logged(lambda x: wave(x, **EXAMPLE))
    result = jswarm.minimize(fun, [(-1, 2)], x0=[0.25], method="multistart", host=True)
    assert (result.x[0], result.status) == (pytest.approx(1.583361, abs=1e-4), Status.CONVERGED)
    assert fun.points[0] == 0.25
    assert (result.nfev, result.njev) == (fun.calls, 0)
    assert abs(result.info["gradient"][0]) < 1e-2


def test_the_bound_lies_below_any_function_with_that_constant():
    rng = np.random.default_rng(1)
    left = rng.uniform(0, 6, 500)
    right = left + rng.uniform(0.1, 8, 500)
    ends = (Knot(x, np.sin(x), np.cos(x), 0 * x) for x in (left, right))
    support = jax.jit(gaps.support)(Gap(*ends, 0, 0, 0), 1.0)
    least = np.sin(np.linspace(left, right, 2001)).min(axis=0)
    inside = least < np.minimum(np.sin(left), np.sin(right)) - 1e-6
    assert inside.sum() > 100
    assert np.all(np.asarray(support.dips)[inside])
    assert np.all(np.asarray(support.fun)[inside] <= least[inside])


def sample(x, rate):
    return x, np.sin(x) + np.sin(rate * x), np.cos(x) + rate * np.cos(rate * x)


def by_sorted_lists(rate, points, estimate, reliability, given):
    """The trials on [2.7, 7.5], by the paper's formulas and with every point kept."""
    trials, closed = list(np.linspace(2.7, 7.5, points)), set()
    while True:
        x, f, g = sample(np.sort(trials), rate)
        width, is_open = np.diff(x), np.array([left not in closed for left in x[:-1]])
        misfit = np.abs(-2 * np.diff(f) + (g[:-1] + g[1:]) * width)
        v = (misfit + np.hypot(misfit, np.diff(g) * width)) / width**2
        near = np.max([v, np.r_[0, v[:-1]], np.r_[v[1:], 0], v.max() * width / width.max()], axis=0)
        estimates = {"local": near, "global": v[is_open].max()}
        m = given if estimate == "given" else reliability * estimates[estimate]
        s = m * width + np.diff(g)
        z = x[:-1] + (-np.diff(f) + g[1:] * width + m * width**2 / 2) / s
        w, y = z - s / (4 * m), z + s / (4 * m)
        vertex = 2 * y - x[1:] - g[1:] / m
        bound = f[1:] + g[1:] * (y - x[1:]) - m * ((y - x[1:]) ** 2 + (y - vertex) ** 2) / 2
        crossing = f[:-1] + g[:-1] * (z - x[:-1]) - m * (z - x[:-1]) ** 2 / 2
        is_open &= (crossing < np.minimum(f[:-1], f[1:])) & (w < vertex) & (vertex < y)
        is_open &= bound < f.min()
        closed |= set(x[:-1][~is_open])
        chosen = np.where(is_open, bound, np.inf).argmin()
        if not is_open.any() or width[chosen] <= 1e-3:
            return trials
        trials.append(vertex[chosen])


@functools.cache
def compiled(univariate):
    return jax.jit(univariate.update)


def by_the_table(univariate, rate, reliability, lipschitz):
    settings = LineSettings(500, 0.0, lipschitz, reliability, 0.0, 0.0, 0)
    line, trials = (
        univariate.blank(float)._replace(course=begin(*np.array([2.7, 7.5, 0, 1e-3]))),
        [],
    )
    while line.course.ending == Status.RUNNING:
        trials.append(float(line.course.trial))
        found = Knot(*np.array([*sample(trials[-1], rate), 0]))
        line = compiled(univariate)(jax.device_get(line), settings, found, jnp.inf)
    return trials, line.course.ending


@pytest.mark.parametrize(("estimate", "points"), [("local", 5), ("global", 3), ("given", 2)])
def test_the_table_of_open_gaps_makes_the_trials_of_sorted_lists(estimate, points):
    univariate = Univariate(estimate, points, 20, has_curvature=False, minimizes=True)
    for rate, reliability in [(10 / 3, 2.0), (7.0, 3.0), (11.0, 2.5)]:
        given = 1 + rate**2 if estimate == "given" else 1e-8
        expected = by_sorted_lists(rate, points, estimate, reliability, given)
        trials, ending = by_the_table(univariate, rate, reliability, given)
        assert (trials, ending) == (pytest.approx(expected, abs=1e-6), Status.CONVERGED)
    assert len(trials) > univariate.capacity


def test_a_search_that_dropped_open_gaps_does_not_claim_to_have_converged():
    univariate = Univariate("given", 2, 20, has_curvature=False, minimizes=True)
    assert by_the_table(univariate, 60.0, 1.0, 3601.0)[1] == Status.NO_IMPROVEMENT
