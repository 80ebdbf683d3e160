"""Derivatives through the optimum, against closed forms and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jswarm
from jswarm import Box, Constraint, Swarm
from tests.support import BOX, ripples

# The derivatives do not depend on the method, and this one is quickest to compile.
QUICK = {"method": Swarm(spread_tolerance=0, distance_tolerance=1e-13, boundary="fixed"), "seed": 0}
POLISHED = {"method": Swarm(local="sqp", exterior_tolerance=1e-12, constraint_tolerance=1e-12)}


def bowl(x, centre, radius=None):
    return jnp.sum((x - centre) ** 2) + 3 * centre[0]


def projection(centre, radius, top, least):
    """The point nearest to `centre` in a ring, below a bound. Its constraint is given twice."""
    ring = Constraint(lambda x, centre, radius: jnp.full(2, x @ x / radius**2), least, 1, tol=1e-10)
    box = Box(jnp.array([-5.0, -5.0]), jnp.array([5.0, top]))
    options = {"constraints": ring, "max_evals": 2000, "seed": 0, **POLISHED}
    result = jswarm.minimize(bowl, box, args=(centre, radius), **options)
    return jnp.append(result.x, result.fun)


def on_circle(centre, radius):
    return radius * centre / jnp.linalg.norm(centre)


# The arguments of `projection`, and its x in closed form.
PROJECTIONS = {
    "inside": (([0.3, 0.4], 2.0, 5.0, -1.0), lambda c, r, top, least: c),
    "just inside a bound": (([0.3, 0.4], 2.0, 0.4001, -1.0), lambda c, r, top, least: c),
    "just inside a limit": (([0.3, 0.4], 0.5001, 5.0, -1.0), lambda c, r, top, least: c),
    "a bound": (([0.3, 1.4], 2.0, 1.0, -1.0), lambda c, r, top, least: jnp.array([c[0], top])),
    "an upper limit": (([3.0, 4.0], 2.0, 5.0, -1.0), lambda c, r, top, least: on_circle(c, r)),
    "a lower limit": (
        ([0.3, 0.4], 2.0, 5.0, 0.25),
        lambda c, r, top, least: on_circle(c, r * least**0.5),
    ),
    "a bound and a limit": (
        ([3.0, 4.0], 2.0, 1.0, -1.0),
        lambda c, r, top, least: jnp.array([(r**2 - top**2) ** 0.5, top]),
    ),
}


@functools.cache
def derivatives_of_projection():
    return jax.jit(jax.jacrev(projection, argnums=(0, 1, 2, 3)))


@pytest.mark.parametrize(("arguments", "solution"), PROJECTIONS.values(), ids=PROJECTIONS)
def test_x_and_fun_follow_args_bounds_and_limits(arguments, solution):
    def exact(centre, *rest):
        x = solution(centre, *rest)
        return jnp.append(x, bowl(x, centre))

    arguments = tuple(map(np.array, arguments))
    expected = jax.jit(jax.jacfwd(exact, argnums=(0, 1, 2, 3)))(*arguments)
    for found, right in zip(derivatives_of_projection()(*arguments), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-5)


@pytest.mark.slow
def test_a_best_point_that_spends_the_tolerance_has_the_optimums_derivatives():
    def nearest(centre):
        disc = Constraint(lambda x, centre: x @ x, upper=1, tol=1e-8)
        options = {"constraints": disc, "x0": start, "max_evals": 1, **QUICK}
        return jswarm.minimize(bowl, BOX, args=(centre,), **options).x

    # It is better than the optimum, (0.6, 0.8), and 5e-5 away from it.
    angle, centre = np.arctan2(4, 3) + 5e-5, np.array([3.0, 4.0])
    start = (1 + 4e-9) * np.array([np.cos(angle), np.sin(angle)])
    exact = (np.eye(2) - np.outer(centre, centre) / 25) / 5
    np.testing.assert_allclose(jax.jit(jax.jacfwd(nearest))(centre), exact, atol=1e-7)


def test_an_infeasible_problem_has_no_derivatives():
    arguments = tuple(map(np.array, ([3.0, 4.0], 1.0, -4.0, -1.0)))
    assert np.isnan(derivatives_of_projection()(*arguments)[0]).all()


@pytest.mark.slow
def test_every_mode_and_order_agrees_with_differences_of_scipy():
    def tilted(x, tilt):
        return ripples(x) + tilt * x[0] * x[1]

    def ours(tilt):
        result = jswarm.minimize(tilted, BOX, args=(tilt,), x0=[1.7, 1.7], **QUICK)
        return jnp.append(result.x, result.fun)

    def theirs(tilt):
        root = scipy.optimize.fsolve(jax.jit(jax.grad(tilted)), [1.7, 1.7], (tilt,), xtol=1e-13)
        return np.append(root, tilted(root, tilt))

    below, here, above = (theirs(0.1 + step) for step in (-1e-2, 0, 1e-2))
    slope, curvature = (above - below) / 2e-2, (above - 2 * here + below) / 1e-4
    forward = jax.jacfwd(ours)
    first, second = jax.jit(lambda tilt: jax.jvp(forward, (tilt,), (1.0,)))(0.1)
    np.testing.assert_allclose(first, slope, rtol=1e-4)
    np.testing.assert_allclose(second, curvature, rtol=1e-2)


@pytest.mark.parametrize(
    "order", ["grad of jit", pytest.param("vmap of grad", marks=pytest.mark.slow)]
)
def test_a_captured_value_is_followed_when_maximizing_over_a_dict_with_an_integer(order):
    start = {"real": 8.0, "steep": 0.0, "whole": 3}

    def best(a):
        def fun(x):
            misfit = (x["real"] - a * x["whole"]) ** 2 + (x["whole"] - a) ** 2
            return -misfit - jnp.sqrt(x["steep"])

        bounds, whole = {"real": (0, 20), "steep": (0, 1), "whole": (0, 5)}, {"whole": True}
        result = jswarm.maximize(fun, bounds, integrality=whole, x0=start, **QUICK)
        return result.fun + 10 * result.x["real"] + 100 * result.x["whole"]

    # whole stays at 3, so real is 3 a, and fun is -(3 - a)².
    if order == "grad of jit":
        assert jax.grad(jax.jit(best))(2.8) == pytest.approx(30.4, abs=1e-4)
    else:
        found = jax.vmap(jax.grad(best))(np.array([2.8, 3.1]))
        np.testing.assert_allclose(found, [30.4, 29.8], atol=1e-4)


@pytest.mark.slow
def test_a_sweep_has_derivatives_in_its_rows_and_shared_args_through_a_while_loop():
    def fun(x, row, shared, count):
        gap = jax.lax.while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, 2 * c[1]), (0, x[0]))
        return (gap[1] - row * shared) ** 2 + x[1]

    def xs(rows, shared):
        options = {"args": (rows, shared, 2), "in_axes": (0, None, None), **QUICK}
        return jswarm.sweep(fun, [(-5, 5), (0, 1)], **options).x[:, 0]

    rows = np.array([1.0, -2.0])
    by_rows, by_shared = jax.jit(jax.jacfwd(xs, (0, 1)))(rows, 3.0)
    np.testing.assert_allclose(by_rows, np.eye(2) * 3 / 4, atol=1e-6)
    np.testing.assert_allclose(by_shared, rows / 4, atol=1e-6)


@pytest.mark.slow
def test_a_flat_direction_leaves_fun_its_derivative_and_gives_x_none():
    def solve(a):
        return jswarm.minimize(lambda x, a: (x[0] - a) ** 2 + a**3, BOX, args=(a,), **QUICK)

    by_fun, by_x = jax.jit(
        lambda a: (jax.grad(lambda a: solve(a).fun)(a), jax.grad(lambda a: solve(a).x[1])(a))
    )(2.0)
    assert by_fun == pytest.approx(12, abs=1e-4)
    assert not np.isfinite(by_x)


def test_a_solve_that_is_not_differentiated_holds_no_trace_of_it():
    program = jax.jit(lambda c: jswarm.minimize(bowl, BOX, args=(c,), **QUICK).x).lower(np.ones(2))
    assert "custom_call" not in program.as_text()


@pytest.mark.parametrize("options", [{"host": True}, {"method": "mcs"}])
def test_what_cannot_be_differentiated_is_refused(options):
    def value(centre):
        return jswarm.minimize(lambda x: bowl(x, centre), BOX, max_evals=5, **QUICK | options).fun

    with pytest.raises(ValueError, match="grad"):
        jax.grad(value)(np.ones(2))
