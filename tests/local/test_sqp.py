"""SQP against published optima, closed forms and SciPy's SLSQP."""

import warnings
from functools import cache
from itertools import cycle

import jax
import numpy as np
import pytest
from numpy import inf, sqrt
from numpy.testing import assert_allclose

from tests.local.driving import make_goal
from tests.local.hock_schittkowski import PROBLEMS, ZERO, Problem, define
from tests.local.sqp_driving import init, slsqp, solve

EPS = np.finfo(float).eps
INEQUALITIES_ONLY = [
    name for name, p in PROBLEMS.items() if np.all(p.constraint_lower < p.constraint_upper)
]
SINGLE = {"dtype": np.float32, "tolerance": 1e-7, "constraint_tol": 1e-4}
EACH_PRECISION = pytest.mark.parametrize(
    "options", [{}, {"differences": True}, SINGLE], ids=["double", "differences", "single"]
)


def error(problem, fun):
    return abs(fun - problem.optimum) / max(1, abs(problem.optimum))


@cache
def published(name, **options):
    return solve(PROBLEMS[name], **options)


@cache
def reference(name):
    with warnings.catch_warnings(action="ignore"):  # that its x was outside the bounds
        return slsqp(PROBLEMS[name])


@pytest.mark.parametrize("name", PROBLEMS)
def test_slsqp_confirms_the_published_optimum(name):
    problem = PROBLEMS[name]
    values = problem.values(reference(name).x)
    assert error(problem, values[0]) < 1e-6
    assert problem.violation(values[1:]) < 1e-5


VARIANTS = {
    "exact": ({"tolerance": EPS}, 1e-5),
    "differences": ({"tolerance": EPS, "differences": True}, 1e-5),
    "truncated": ({"max_minor_iterations": 1}, 1e-5),
    "single": (SINGLE, 1e-3),
}


@pytest.mark.parametrize(
    ("name", "variant"),
    [(name, "exact") for name in PROBLEMS]
    + list(zip(PROBLEMS, cycle(["differences", "truncated", "single"]))),
)
def test_finds_the_published_optimum_and_stops_by_itself(name, variant):
    options, accuracy = VARIANTS[variant]
    run = published(name, **options)
    assert error(PROBLEMS[name], run.fun) < accuracy
    assert run.violation <= options.get("constraint_tol", 1e-6)
    assert run.state.iterations < 150
    assert run.gradients == run.state.iterations + 1


def test_costs_about_what_slsqp_does():
    ratios = [published(name, tolerance=EPS).gradients / reference(name).njev for name in PROBLEMS]
    assert np.median(ratios) < 1.5


@pytest.mark.parametrize(
    ("name", "dtype"), list(zip(INEQUALITIES_ONLY, cycle([np.float64, np.float32])))
)
def test_meets_inequalities_with_no_tolerance(name, dtype):
    accuracy = 1e-4 if dtype is np.float64 else 1e-3
    run = solve(PROBLEMS[name], dtype=dtype, tolerance=1e-4, constraint_tol=0)
    assert run.violation == 0
    assert error(PROBLEMS[name], run.fun) < accuracy


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
def test_tolerance_is_the_accuracy_of_x(condition):
    rng, saved = np.random.default_rng(0), []
    for _ in range(6):
        rotation = np.linalg.qr(rng.normal(size=(10, 10)))[0]
        root = np.geomspace(1, sqrt(condition), 10)[:, None] * rotation
        start = rng.uniform(-1, 1, 10)
        problem = define(lambda *x, root=root: [np.sum((root @ x) ** 2, 0)], start, 0, (), -1, 1)
        loose, tight = solve(problem, tolerance=1e-4), solve(problem, tolerance=1e-10)
        assert np.abs(loose.x).max() < 2e-4
        assert np.abs(tight.x).max() < 2e-10
        saved.append(len(tight.trials) - len(loose.trials))
    # The tolerance also changes the path, so a single loose run may be the longer.
    assert np.median(saved) > 0


@pytest.mark.parametrize("constraint_tol", [1e-6, 0])
def test_multipliers_have_the_documented_signs_and_units(constraint_tol):
    # Each variable is held by one thing, so its multiplier is a ratio of derivatives.
    problem = define(
        lambda a, b, c, d, e, f, g: (
            a - 2 * b + 3 * c + 4 * d - 5 * e + 6 * f + g**2,
            2 * a,
            b**2,
            c**2,
            g,
        ),
        [3, 1, 3, 0.5, 0.5, 7, 1],
        None,
        [(2, 10), (-inf, 9), (2, 2), (-5, 5)],
        lower=[-9, 0, 0, 0, 0, 7, -9],
        upper=[9, 9, 9, 100, 100, 7, 9],
    )
    state = solve(problem, constraint_tol=constraint_tol).state
    assert_allclose(state.multipliers[:4], [1 / 2, -2 / 6, 3 / sqrt(8), 0], atol=1e-6)
    assert_allclose(state.bound_multipliers[:7], [0, 0, 0, 4, -5, 6, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["hs43", "hs71", "hs74", "hs83", "hs106", "hs113"])
def test_multipliers_balance_the_gradient(name):
    problem = PROBLEMS[name]
    state = jax.device_get(published(name, tolerance=EPS).state)
    d, m = len(problem.start), len(problem.constraint_lower)
    gradient, *jacobian = problem.derivatives(state.iterate.x[:d])
    balance = state.multipliers[:m] @ np.array(jacobian) + state.bound_multipliers[:d]
    assert_allclose(balance, gradient, atol=1e-5 * np.abs(gradient).max())


STATIONARY_START = define(lambda a, b: (a**2 + 3 * b**2, a + 2 * b), [0, 0], 75 / 7, [(5, inf)])


@pytest.mark.parametrize("exponent", [-60, 60])
@pytest.mark.parametrize(
    "problem", [*map(PROBLEMS.get, ["hs63", "hs71", "hs106"]), STATIONARY_START]
)
def test_units_change_nothing(problem, exponent):
    # Even powers of two scale without rounding, square roots included.
    d, m = len(problem.start), len(problem.constraint_lower)
    x_unit, row_unit = 4.0 ** (7 * np.arange(d) - 9), 4.0 ** (20 - 9 * np.arange(m))
    units = np.r_[2.0**exponent, row_unit]
    rescaled = problem._replace(
        function=lambda *x: list(
            map(np.multiply, units, problem.function(*map(np.divide, x, x_unit)))
        ),
        start=problem.start * x_unit,
        lower=problem.lower * x_unit,
        upper=problem.upper * x_unit,
        constraint_lower=problem.constraint_lower * row_unit,
        constraint_upper=problem.constraint_upper * row_unit,
    )
    scale = 2 + np.abs(problem.start)
    expected = solve(problem, scale=scale).trials
    trials = solve(rescaled, scale=scale * x_unit, constraint_tol=1e-6 * row_unit).trials
    assert_allclose(trials / x_unit, expected, rtol=1e-9, atol=1e-12)


def test_an_offset_changes_nothing_above_rounding():
    problem = PROBLEMS["hs71"]
    raised = problem._replace(
        function=lambda *x: (problem.function(*x)[0] + 1e6, *problem.function(*x)[1:])
    )
    assert_allclose(solve(raised).trials[:6], solve(problem).trials[:6], rtol=1e-8)


# Each with its solution, or its point of least violation.
AWKWARD = {
    "one variable": (define(lambda a: (a, a**2), [3], None, [(-inf, 4)]), [-2]),
    "all fixed": (define(lambda a, b: (a, b), [1, 2], None, [ZERO], [1, 2], [1, 2]), [1, 2]),
    "flat": (define(lambda a, b: [1], [1, 2], None), [1, 2]),
    "stationary start": (STATIONARY_START, [15 / 7, 10 / 7]),
    "nearly stationary start": (
        STATIONARY_START._replace(start=np.array([1e-14, 0])),
        [15 / 7, 10 / 7],
    ),
    "zero Jacobian": (
        define(lambda a, b: ((a - 0.1) ** 2 + b**2, a**2 + b**2), [0, 0], None, [(1, inf)]),
        [1, 0],
    ),
    "constant objective": (
        define(lambda a, b: (3, a**2 + b**2, a * b), [3, 0.1], None, [(5, 5), (2, 2)]),
        [2, 1],
    ),
    "repeated equality": (
        define(
            lambda a, b: (a + b, a**2 + b**2, 3 * (a**2 + b**2) + 7),
            [3, 1],
            None,
            [(2, 2), (13, 13)],
        ),
        [-1, -1],
    ),
    "more equalities than variables": (
        define(
            lambda a, b: (a, a**2 + b**2 - 5, a * b - 2, a - b - 1, a**3 - 8),
            [3, 0.5],
            None,
            [ZERO] * 4,
        ),
        [2, 1],
    ),
    # Waechter and Biegler, Math. Programming 88, 2000.
    "inconsistent linearization": (
        define(
            lambda a, b, c: (a, a**2 - b - 1, a - c - 0.5),
            [-2, 1, 1],
            None,
            [ZERO] * 2,
            [-inf, 0, 0],
        ),
        [1, 0, 0.5],
    ),
    "NaN constraint": (
        define(lambda a, b: (a + b, np.log(a) + np.log(b)), [5, 9], None, [(0, inf)]),
        [1, 1],
    ),
    "infinite objective": (
        define(lambda a: [np.where(a.real < 0.9, inf, (a - 1) ** 2)], [1.5], None),
        [1],
    ),
    "failed start": (define(lambda a: (a, sqrt(a)), [-1], None, [(1, 2)]), [-1]),
    "infeasible": (define(lambda a, b: (a + b, a**2 + b**2), [3, 1], None, [(-inf, -1)]), [0, 0]),
    "infeasible in the box": (
        define(lambda a, b: (a + b, a + b), [0.3, 0.1], None, [(5, inf)], 0, 1),
        [1, 1],
    ),
    "disjoint discs": (
        define(
            lambda a, b: (b, (a - 2) ** 2 + b**2, (a + 2) ** 2 + b**2),
            [0, 3],
            None,
            [(-inf, 1)] * 2,
        ),
        [0, 0],
    ),
}


@EACH_PRECISION
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problems(name, options):
    problem, expected = AWKWARD[name]
    run = solve(problem, **options)
    assert_allclose(run.x, expected, atol=1e-2 if options is SINGLE else 1e-3)
    assert len(run.trials) < 100


def test_trials_stay_finite_on_an_unbounded_problem_near_overflow():
    run = solve(define(lambda a, b: [a + b], [0, 0], None), scale=[1e30, 1e30], **SINGLE)
    assert run.fun < -1e35
    assert np.isfinite(run.trials).all()


def test_takes_full_steps_where_the_merit_alone_would_refuse_them():
    # Powell's example of the Maratos effect.
    start = [np.cos(0.1), np.sin(0.1)]
    problem = define(lambda a, b: (10 * (a**2 + b**2 - 1) - a, a**2 + b**2), start, -1, [(1, 1)])
    run = solve(problem, constraint_tol=1e-12)
    assert_allclose(run.x, [1, 0], atol=1e-7)
    assert run.gradients <= 6


@pytest.mark.parametrize("start", [[25.54188631, 94.86494471], [69.17771792, 71.99093835]])
def test_does_not_cycle_between_two_constraints(start):
    problem = PROBLEMS["hs19"]
    run = solve(problem._replace(start=np.array(start)))
    assert error(problem, run.fun) < 1e-6
    assert run.state.iterations < 50


@pytest.mark.parametrize("max_iterations", [0, 1, 3])
def test_keeps_the_iteration_limit(max_iterations):
    run = solve(PROBLEMS["hs100"], max_iterations=max_iterations)
    assert run.state.iterations == max_iterations
    assert (len(run.trials) == 1) == (max_iterations == 0)


@pytest.mark.parametrize("name", ["hs29", "hs43", "hs71", "hs78"])
def test_a_run_cut_short_ends_feasible(name):
    problem = PROBLEMS[name]
    run = solve(problem, max_iterations=3)
    assert problem.violation(problem.values(run.trials[-1])[1:]) <= 1e-6


def test_minor_iterations_limit_the_bounds_met_in_a_step():
    problem = define(lambda *x: [sum(x)], np.linspace(0.1, 0.9, 10), 0, (), 0, 1)
    for limit, on_bounds in (2, 3), (10, 10):
        run = solve(problem, max_minor_iterations=limit)
        assert np.count_nonzero(run.trials[1] == 0) <= on_bounds
        assert (run.trials[1] == 0).all() == (limit == 10)
        assert run.fun == 0


class SquareRoots(Problem):
    """A line and sqrt(a) + sqrt(b), with the derivatives that forward autodiff gives."""

    def derivatives(self, x):
        with np.errstate(all="ignore"):
            return np.array([super().derivatives(x)[0], (np.eye(2) / (2 * sqrt(x))).sum(axis=1)])


@pytest.mark.parametrize("options", [{}, SINGLE], ids=["double", "single"])
@pytest.mark.parametrize(
    ("start", "sign", "limits", "optimum"),
    [
        ([0.5, 0.7], 1, (-inf, 1), 0),
        ([0.5, 0.7], -1, (-inf, 1), -1),
        ([0.9, 0.1], 1, (1, inf), 0.5),
        ([0.0, 0.3], 1, (1, inf), 0.5),
    ],
)
def test_infinite_and_nan_derivatives(start, sign, limits, optimum, options):
    problem = define(lambda a, b: (sign * (a + b), sqrt(a) + sqrt(b)), start, None, [limits], 0, 1)
    run = solve(SquareRoots(*problem), **options)
    assert run.violation <= options.get("constraint_tol", 1e-6)
    assert_allclose(run.fun, optimum, atol=1e-3)
    assert np.isfinite(run.state.multipliers).all()


@pytest.mark.parametrize("centre", [-4, 0, 2, 5])
def test_a_bound_is_the_only_constraint(centre):
    run = solve(define(lambda a: [np.cosh(a - centre)], [0], None, (), -inf, 3), **SINGLE)
    assert_allclose(run.x, min(centre, 3), atol=1e-3)
    assert_allclose(run.state.bound_multipliers[0], np.sinh(min(3 - centre, 0)), atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_state_keeps_its_types(dtype):
    """A weak type in the first state would compile everything twice."""
    after = solve(PROBLEMS["hs71"], dtype=dtype, max_iterations=3).state
    limits = {"constraint_lower": np.zeros(8), "constraint_upper": np.ones(8)}
    before = init(np.ones(10, dtype), make_goal(np.zeros(10), np.ones(10), dtype=dtype, **limits))
    for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        assert (old.shape, old.dtype, old.weak_type) == (new.shape, new.dtype, new.weak_type)
        assert new.dtype in (dtype, np.int32, bool)
