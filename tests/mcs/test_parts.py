"""The parts of MCS, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import optimize

from jswarm.methods.mcs import box_qp, boxes, line_search
from jswarm.methods.mcs.basket import Basket
from jswarm.methods.mcs.boxes import Side, SubBox
from jswarm.methods.mcs.domain import GOLDEN, subint
from jswarm.methods.mcs.line import along_axis
from jswarm.methods.mcs.local_search import local_search
from jswarm.methods.mcs.model import QuadraticModel
from jswarm.methods.mcs.objective import Point
from jswarm.problems import PROBLEMS
from tests.mcs.driving import answer, objective_on


def point(fun, *x):
    return Point(np.array(x, float), fun(np.array(x, float)))


def quadratic(seed, n):
    """A convex quadratic, its Hessian, and its minimizer."""
    generator = np.random.default_rng(seed)
    root, centre = generator.normal(size=(n, n)), generator.uniform(-1, 1, n)
    hessian = root @ root.T + np.eye(n)
    return (lambda x: (x - centre) @ hessian @ (x - centre) / 2), hessian, centre


@pytest.mark.parametrize(
    ("x", "y", "expected"),
    [(0, np.inf, 1), (1e-4, -2000, -1), (0, 999, 999), (-2, np.inf, 20), (2, 2000, 2000)],
)
def test_subint(x, y, expected):
    assert subint(x, y) == expected


def test_a_list_split_gives_the_better_value_more_room_and_the_lower_level():
    root = SubBox((Side(1.0, 1.0, 0),), 1.0, 1)
    children = boxes.cut_by_list(root, 0, [0, 1, 2], [5, 1, 3], objective_on([(0, 3)]).domain)
    found = [(box.sides[0].base, box.sides[0].opposite, box.fun, box.level) for box in children]
    left, right = 1 - GOLDEN, 1 + GOLDEN
    expected = [(0, left, 5, 3), (1, left, 1, 2), (1, right, 1, 2), (2, right, 3, 3), (2, 3, 3, 2)]
    np.testing.assert_allclose(found, expected)


def test_the_expected_gain_is_exact_for_a_separable_quadratic():
    def fun(a, b):
        return 2 * (a - 0.2) ** 2 + (b - 0.9) ** 2

    domain, places = objective_on([(-1, 1)] * 2).domain, [-1.0, 0.0, 1.0]
    box = SubBox((Side(0.0, 0.0, 0),) * 2, fun(0, 0), 1)
    box = boxes.cut_by_list(box, 0, places, [fun(a, 0) for a in places], domain)[2]
    box = boxes.cut_by_list(box, 1, places, [fun(0, b) for b in places], domain)[3]
    box = boxes.cut_at(box, 0, 0.25, fun(0.25, 1), domain)[1]
    assert box.sides[0].forecast() == pytest.approx((fun(0.2, 1) - fun(0.25, 1), 0.2))
    assert box.sides[1].forecast() == pytest.approx((fun(0, 0.9) - fun(0, 1), 0.9))


@pytest.mark.parametrize(
    ("curve", "bounds", "expected"),
    [
        (lambda t: (t + 7.3) ** 2, (-20, 20), -7.3),
        (lambda t: (t - 400) ** 2, (-np.inf, np.inf), 400),
        (lambda t: -t, (0, 6), 6),
        (lambda t: (t * t - 4) ** 2 + t, (-3, 3), -2.0305),
    ],
)
def test_line_search(curve, bounds, expected):
    def fun(x):
        return curve(x[0])

    line = along_axis(objective_on([bounds]), point(fun, 1), 0)
    assert answer(line_search.search(line, 15), fun).x[0] == pytest.approx(expected, abs=1e-2)
    assert len(line) <= 16


def test_a_failure_turns_the_line_search_round():
    def fun(x):
        return (x[0] + 3) ** 2 if x[0] < 1.6 else np.inf

    line = along_axis(objective_on([(-9, 9)]), point(fun, 1), 0)
    assert answer(line_search.search(line, 15), fun).fun < fun([1]) / 10
    assert line.points[-1].fun == np.inf


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize("kind", ["triple", "coordinate"])
def test_both_searches_recover_a_quadratic(kind, n):
    fun, hessian, centre = quadratic(n, n)
    objective, start = objective_on([(-4, 5)] * n), point(fun, *np.linspace(1, 2, n))
    model = QuadraticModel(objective, start)
    answer(model.triple_search(True) if kind == "triple" else model.coordinate_search(), fun)
    assert model.centre.fun < start.fun
    np.testing.assert_allclose(model.hessian, hessian, atol=2e-3 if kind == "triple" else 1e-8)
    np.testing.assert_allclose(model.gradient, hessian @ (model.centre.x - centre), atol=1e-7)
    if kind == "triple":
        assert objective.evaluations == n * (n + 3) // 2


def test_a_diagonal_search_keeps_the_mixed_derivatives():
    fun, hessian, _ = quadratic(0, 4)
    objective = objective_on([(-4, 5)] * 4)
    model = QuadraticModel(objective, point(fun, 1, 2, 1, 2))
    model.hessian[:] = 7
    answer(model.triple_search(False), fun)
    np.testing.assert_allclose(model.hessian, np.where(np.eye(4), hessian, 7), atol=2e-3)
    assert objective.evaluations == 8


@pytest.mark.parametrize("convex", [True, False])
def test_the_box_qp_ends_at_a_local_minimum(convex):
    generator = np.random.default_rng(0)
    for n in [1, 2, 3, 5, 8] * 12:
        root, gradient = generator.normal(size=(n, n)), generator.normal(size=n)
        hessian = root @ root.T if convex else root + root.T
        lower, upper = -generator.random(n), generator.random(n)
        step = box_qp.minimize(gradient, hessian, lower, upper)
        projected = np.clip(step - (gradient + hessian @ step), lower, upper)
        np.testing.assert_allclose(projected, step, atol=1e-9)
        inside = (lower + 1e-12 < step) & (step < upper - 1e-12)
        assert np.all(np.linalg.eigvalsh(hessian[np.ix_(inside, inside)]) > -1e-9)
        assert step @ (gradient + hessian @ step / 2) <= 0


def test_the_box_qp_leaves_a_saddle():
    step = box_qp.minimize(np.zeros(2), np.array([[1.0, 3], [3, 1]]), -np.ones(2), np.ones(2))
    assert sorted(step) == [-1, 1]


@pytest.mark.parametrize("seed", range(8))
def test_the_local_search_agrees_with_scipy_from_a_corner(seed):
    fun, bounds = quadratic(seed, 4)[0], [(-0.4, 0.6)] * 4
    found = answer(local_search(objective_on(bounds), point(fun, *[0.6] * 4), 50, 0, 0), fun)
    expected = optimize.minimize(fun, np.zeros(4), bounds=bounds, tol=1e-14)
    assert found.x == pytest.approx(expected.x, abs=1e-5)


def test_the_local_search_follows_a_curved_valley():
    objective, start = objective_on([(-5, 5)] * 3), point(optimize.rosen, -1.2, 1, 0.5)
    found = answer(local_search(objective, start, 50, 2e-16, start.fun), optimize.rosen)
    assert found.x == pytest.approx(1, abs=1e-6)
    assert objective.evaluations < 600


def test_the_basket_searches_each_valley_once():
    def fun(x):
        return (x[0] ** 2 - 1) ** 2 + 0.1 * x[0]

    def search(start):
        starts.append(start.x[0])
        return objective.at(optimize.minimize(fun, start.x, tol=1e-12).x)

    objective, starts = objective_on([(-2, 2)]), []
    basket = Basket(objective)
    answer(basket.offer([point(fun, t) for t in (1.2, -1.1, -1.4, 1.5, -1.1)], search), fun)
    assert (starts, basket.starts) == ([-1.1, 1.2], 4)
    assert basket.contents()[0][:, 0] == pytest.approx(np.roots([4, 0, -4, 0.1])[:2], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "near"),
    [
        ("peaks", [0.2, -1.6]),
        ("shekel5", [4] * 4),
        ("shekel7", [4] * 4),
        ("shekel10", [4] * 4),
        ("hartman3", [0.1, 0.55, 0.85]),
        ("hartman6", [0.2, 0.15, 0.48, 0.28, 0.31, 0.66]),
        ("goldstein-price", [0.01, -1]),
        ("shubert", [-7.08, 4.86]),
    ],
)
def test_scipy_confirms_the_published_minima(name, near):
    found = optimize.minimize(PROBLEMS[name].fun, near, tol=1e-10)
    assert found.fun == pytest.approx(PROBLEMS[name].minimum, abs=1e-8)
