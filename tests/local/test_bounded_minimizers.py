"""What every bound-constrained minimizer promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jswarm.evaluation.record import Evaluation
from jswarm.local.quasi_newton.lbfgs import LBFGS
from jswarm.local.trust_region.controls import defaults
from tests.local.driving import drive, make_goal
from tests.local.family import (
    BOWL,
    CENTRE,
    CONTROLLED,
    MINIMIZERS,
    ONE,
    ROSENBROCK,
    ROTATION,
    START,
    ZERO,
    Problem,
    bounded_least_squares,
    conditioned,
    solve,
)

ADAPTIVE = [name for name in MINIMIZERS if name != "momentum"]
WITH_MODELS = ["bfgs", "lbfgs", "newton", "sr1", *CONTROLLED]
every = pytest.mark.parametrize("name", MINIMIZERS)
adaptive = pytest.mark.parametrize("name", ADAPTIVE)
with_models = pytest.mark.parametrize("name", WITH_MODELS)
SINGLE = ["nelder-mead", "bfgs", "newton"]
PRECISIONS = [(name, np.float64) for name in ADAPTIVE] + [(name, np.float32) for name in SINGLE]
both_precisions = pytest.mark.parametrize(("name", "dtype"), PRECISIONS)


@every
@pytest.mark.parametrize("bound", [5, np.inf])
def test_finds_the_bottom_of_a_bowl(name, bound):
    run = solve(name, conditioned(10), lower=-bound, upper=bound)
    np.testing.assert_allclose(run.x, CENTRE, atol=1e-6)


@adaptive
def test_follows_rosenbrocks_valley(name):
    run = solve(name, ROSENBROCK, start=[0.3, 2, -1, 2])
    np.testing.assert_allclose(run.x, ONE, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("nelder-mead", 1500),
        ("bfgs", 60),
        ("lbfgs", 90),
        ("newton", 8),
        ("sr1", 25),
        ("trb", 8),
        ("products", 8),
        ("limited", 90),
    ],
)
def test_ill_conditioning_costs_few_evaluations(name, most):
    run = solve(name, conditioned(1e8))
    np.testing.assert_allclose(run.x, CENTRE, atol=1e-6)
    assert run.nfev <= most


@adaptive
@pytest.mark.parametrize("condition", [10, 1e4])
def test_minima_on_bounds_match_scipy(name, condition):
    rng = np.random.default_rng(1)
    for _ in range(10):
        problem = conditioned(condition)._replace(centre=rng.uniform(-3, 3, 4))
        run = solve(name, problem, start=rng.uniform(-1, 1.5, 4), lower=-1, upper=1.5)
        np.testing.assert_allclose(run.x, bounded_least_squares(problem, -1, 1.5), atol=1e-5)


def test_a_simplex_flattened_by_a_bound_does_not_stop_short():
    rng, misses = np.random.default_rng(2), 0
    for _ in range(600):
        problem = conditioned(1e4)._replace(centre=rng.uniform(-3, 3, 4))
        run = solve("nelder-mead", problem, start=rng.uniform(-1, 1.5, 4), lower=-1, upper=1.5)
        misses += np.abs(run.x - bounded_least_squares(problem, -1, 1.5)).max() > 1e-6
    # A probe on one side alone misses one in eighty; SciPy itself, one in thousands.
    assert misses <= 1


@every
def test_lands_exactly_on_a_corner_from_the_opposite_one(name):
    lower, upper = CENTRE + 0.1, CENTRE + 0.7
    run = solve(name, BOWL, start=upper, lower=lower, upper=upper)
    np.testing.assert_array_equal(run.x, lower)


@every
def test_fixed_variables_stay_and_the_rest_adapt(name):
    problem = conditioned(10)
    lower, upper = np.array([-5, 3, -5, 2.5]), np.array([5, 3, 5, 2.5])
    run = solve(name, problem, lower=lower, upper=upper)
    expected = bounded_least_squares(problem, lower, upper + 1e-12)
    np.testing.assert_allclose(run.x, expected, atol=1e-6)


@every
def test_one_free_variable(name):
    run = solve(name, BOWL, lower=np.r_[START[:3], -5], upper=np.r_[START[:3], 5])
    assert run.x[3] == pytest.approx(CENTRE[3], abs=1e-6)


@every
def test_all_variables_fixed_costs_one_evaluation(name):
    assert solve(name, BOWL, lower=START, upper=START).nfev == 1


@every
def test_iteration_limits(name):
    run = solve(name, conditioned(10), max_iterations=0)
    assert (run.nfev, run.njev) == (1, name in CONTROLLED)  # these report the gradient
    assert solve(name, conditioned(10), max_iterations=2).state.iterations == 2


@pytest.mark.parametrize(("name", "dtype"), [p for p in PRECISIONS if p[0] not in CONTROLLED])
@pytest.mark.parametrize("factor", [2.0**-70, 2.0**70])
def test_scale_of_f_and_units_of_x_change_nothing(name, factor, dtype):
    """Powers of two rescale without rounding, so the searches must agree exactly."""
    units = 2.0 ** np.array([-12, 0, 7, 15])
    settings = {"dtype": dtype, "tolerance": 1e-4}
    plain = solve(name, ROSENBROCK._replace(offset=1), **settings)
    problem = ROSENBROCK._replace(factor=factor, offset=factor, units=units)
    scaled = solve(name, problem, START * units, -5 * units, 5 * units, **settings)
    assert scaled.nfev == plain.nfev
    np.testing.assert_array_equal(scaled.x / units, plain.x)


@adaptive
def test_an_offset_costs_only_the_digits_that_it_hides(name):
    run = solve(name, conditioned(100)._replace(offset=-1e6))
    np.testing.assert_allclose(run.x, CENTRE, atol=1e-4)


@adaptive
def test_a_loose_tolerance_is_met_and_cheaper(name):
    saved = 0
    for start in [0.3, 2, -1, 2], [0.5, 0, 0, 0], [2, 2, 2, 2]:
        loose, tight = (solve(name, ROSENBROCK, start, tolerance=t) for t in (1e-4, 1e-12))
        np.testing.assert_allclose(loose.x, ONE, atol=2e-3)
        saved += tight.nfev - loose.nfev
    assert saved > 0


@both_precisions
@pytest.mark.parametrize("offset", [0, 3])
def test_stops_by_itself_at_rounding_level(name, offset, dtype):
    eps = np.finfo(dtype).eps
    for start in np.random.default_rng(2).uniform(-5, 5, (10, 4)):
        problem = conditioned(100)._replace(offset=offset)
        run = solve(name, problem, start, dtype=dtype, tolerance=eps)
        np.testing.assert_allclose(run.x, CENTRE, atol=10 * np.sqrt(eps) if offset else 1e3 * eps)
        assert run.nfev <= (2000 if name == "nelder-mead" else 50)


@with_models
def test_slightly_wrong_gradients_neither_mislead_nor_prolong(name):
    rng = np.random.default_rng(3)
    for _ in range(20):
        problem = conditioned(100)._replace(gradient_error=rng.normal(0, 1e-6, 4))
        run = solve(name, problem, rng.uniform(-5, 5, 4), tolerance=1e-16)
        np.testing.assert_allclose(run.x, CENTRE, atol=1e-5)
        assert run.nfev <= 100
        assert run.njev <= 50


@every
def test_steps_back_from_infinite_values(name):
    start = CENTRE + np.array([-0.3, 0.1, 0.1, 0.1])
    problem = BOWL._replace(hessian=20 * np.eye(4), wall=CENTRE[0] + 1e-3)
    np.testing.assert_allclose(solve(name, problem, start).x, CENTRE, atol=1e-6)


@every
def test_ends_against_a_wall_of_infinite_values(name):
    run = solve(name, BOWL._replace(wall=0), np.r_[-2, CENTRE[1:]])
    assert run.x[0] == pytest.approx(0, abs=1e-3)
    assert run.nfev < 5000


@every
def test_gives_up_where_everything_fails(name):
    assert solve(name, BOWL._replace(wall=-9)).nfev <= (20 if name == "nelder-mead" else 1)


@every
@pytest.mark.parametrize("first", [0.0, 0.5])
def test_infinite_derivative_that_holds_a_variable_on_its_bound(name, first):
    problem = BOWL._replace(root=10)
    run = solve(name, problem, np.r_[first, START[1:]], lower=np.array([0, -5, -5, -5]))
    np.testing.assert_allclose(run.x, np.r_[0, CENTRE[1:]], atol=1e-6)


@every
@pytest.mark.parametrize("others", [START[1:], CENTRE[1:]])
def test_infinite_derivative_that_leads_off_a_bound(name, others):
    # 2 (x - 0.5) = 1 / sqrt(x) at x = 1.
    problem = BOWL._replace(centre=np.r_[0.5, CENTRE[1:]], root=-2)
    run = solve(name, problem, np.r_[0, others], lower=np.array([0, -5, -5, -5]))
    np.testing.assert_allclose(run.x, np.r_[1, CENTRE[1:]], atol=1e-6)


@every
def test_nan_derivative_does_not_stop_the_other_variables(name):
    problem, start = BOWL._replace(schwefel=1.0), np.r_[0, START[1:]]
    assert np.isnan(solve("trb", problem, start, max_iterations=0).state.gradient[0])
    np.testing.assert_allclose(solve(name, problem, start).x[1:], CENTRE[1:], atol=1e-6)


@every
def test_step_function_ends_soon(name):
    run = solve(name, BOWL._replace(stairs=1), START + 0.25)
    assert run.nfev <= (200 if name == "nelder-mead" else 1)


@both_precisions
def test_trials_stay_finite_when_there_is_no_minimum(name, dtype):
    problem = BOWL._replace(hessian=np.zeros((4, 4)), root=-1)
    run = solve(name, problem, ONE, lower=-np.inf, upper=np.inf, dtype=dtype)
    assert run.fun < -5


@every
def test_state_keeps_its_types_in_single_precision(name):
    minimizer, x = MINIMIZERS[name], np.zeros(1, np.float32)
    controls = defaults(np.float32) if name in CONTROLLED else None
    goal = make_goal(x - 1, x + 1, dtype=np.float32, controls=controls)
    sample = Evaluation(fun=x[0], constraints=x[:0], gradient=x, hessian=np.outer(x, x))
    before = jax.eval_shape(minimizer.init, x, goal)
    assert jax.eval_shape(minimizer.update, before, goal, sample) == before
    for leaf in jax.tree.leaves(before):
        assert leaf.dtype.name in ("float32", "int32", "bool")
        assert not leaf.weak_type


def cosh(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


@pytest.mark.parametrize(("centre", "upper"), [(-5.0, 4), (-3.9, 4), (0.3, 4), (3.0, 1)])
def test_simplex_of_two_points(centre, upper):
    goal = make_goal([-4], [upper])
    run = drive(MINIMIZERS["nelder-mead"], cosh, np.array([-4.0]), goal, (centre,))
    np.testing.assert_allclose(run.x, np.clip(centre, -4, upper), atol=1e-6)
    assert not run.strayed


def test_simplex_counts_evaluations_as_iterations():
    run = solve("nelder-mead", BOWL, max_iterations=14)
    assert run.nfev == run.state.iterations == 14
    assert run.fun < 0.8 * np.sum((START - CENTRE) ** 2)


def test_simplex_with_fixed_variables_retraces_scipys_path_without_them():
    """The same evaluations reach the same point, so fixed variables cost nothing."""
    start = np.array([-1.2, 1.1, 0.4, 0.5])
    lower, upper = np.array([-5, -5, -5, 0.5]), np.array([5, 5, 5, 0.5])
    simplex = start[:3] + np.vstack([np.zeros(3), np.diag([0.5, -0.5, -0.5])])
    values = []

    def reduced(x):
        values.append(optimize.rosen(np.r_[x, 0.5]))
        return values[-1]

    options = {"adaptive": True, "initial_simplex": simplex, "maxfev": 80}
    optimize.minimize(reduced, start[:3], method="Nelder-Mead", options=options)
    for count in (10, 40, 80):
        run = solve("nelder-mead", ROSENBROCK, start, lower, upper, max_iterations=count)
        assert run.fun == pytest.approx(min(values[:count]), rel=1e-9)


def test_simplex_is_not_fooled_by_equal_values_around_the_minimum():
    problem = BOWL._replace(centre=np.array([0, 0, 0, -0.75]))
    run = solve("nelder-mead", problem, [0, 0, 0, -1], np.r_[0, 0, 0, -5], np.r_[0, 0, 0, 5])
    assert run.x[3] == pytest.approx(-0.75, abs=1e-6)


@pytest.mark.parametrize(("lower", "upper"), [(-2, 2), (0, 2), (-2, 0)])
def test_newton_leaves_a_saddle_point(lower, upper):
    """The gradient is zero, and on a bound only one of the two ways down is open."""
    hessian = np.array([[1, -2, 0, 0], [-2, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 3]])
    run = solve("newton", Problem(hessian, ZERO), ZERO, lower, upper)
    np.testing.assert_allclose(np.abs(run.x), [2, 2, 0, 0], atol=1e-9)


def test_newton_copes_with_a_singular_hessian():
    problem = Problem(hessian=ROTATION * np.array([0, 0, 1, 5]) @ ROTATION.T)
    run = solve("newton", problem)
    assert run.fun == pytest.approx(0, abs=1e-12)
    assert run.nfev <= 50


def test_newton_without_minor_iterations_takes_cauchy_steps():
    run = solve("newton", conditioned(10), max_minor_iterations=0)
    np.testing.assert_allclose(run.x, CENTRE, atol=1e-6)
    assert run.nfev > 5 * solve("newton", conditioned(10)).nfev


@pytest.mark.slow
def test_lbfgs_solves_thousands_of_bounded_variables_in_linear_memory():
    d = 3000
    rng = np.random.default_rng(4)
    target, weights = rng.uniform(-2, 2, d), rng.uniform(1, 100, d)

    def fun(x):
        return (weights * (x - target) ** 2).sum() + 10 * ((x[1:] - x[:-1]) ** 2).sum()

    run = drive(LBFGS(), fun, np.zeros(d), make_goal(np.full(d, -1), np.full(d, 1.5)))
    reference = optimize.minimize(
        fun,
        np.zeros(d),
        jac=jax.jit(jax.grad(fun)),
        bounds=optimize.Bounds(-1, 1.5),
        options={"ftol": 0, "gtol": 0},
    )
    np.testing.assert_allclose(run.x, reference.x, atol=1e-5)
    assert run.nfev <= 1.5 * reference.nfev
    assert sum(leaf.size for leaf in jax.tree.leaves(run.state)) < 30 * d
