"""Inputs that break optimizers, with answers worked by hand, in compiled and host mode."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jswarm
from jswarm import Box, Constraint, Status
from tests.support import METHODS, PLAIN, Logged, brief, each_of, sphere, takes_constraints, within

each_method = each_of(METHODS, slow=("swarm+sqp",))
each_constrained_method = each_of(METHODS, takes_constraints, slow=("swarm+sqp",))
each_plain_method = each_of(PLAIN)
# Each of these tests has a shape of its own, which some methods take long to compile.
each_method_anew = each_of(PLAIN, slow=("auto", "mcs", "multistart"))
each_constrained_method_anew = each_of(PLAIN, takes_constraints, slow=("auto",))
each_mode = pytest.mark.parametrize("host", [False, True], ids=["compiled", "host"])
pytestmark = [each_mode, pytest.mark.newcomer]

# All rows of two variables and at most one constraint share a compilation, through these tables.
OBJECTIVES = {
    "half NaN": lambda x, xp: xp.where(x[0] >= 0, (x[0] - 1) ** 2, np.nan),
    "all NaN": lambda x, xp: x[0] * np.nan,
    "disc": lambda x, xp: xp.where(x @ x <= 1, sphere(x), np.inf),
    "first": lambda x, xp: x[0],
    "sum": lambda x, xp: x[0] + x[1],
    "difference": lambda x, xp: x[0] - x[1],
    "sphere": lambda x, xp: sphere(x),
    "bowl": lambda x, xp: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
    "roots": lambda x, xp: xp.sqrt(x[0]) + xp.sqrt(x[1]),
    "circle": lambda x, xp: x @ x,
    "zero": lambda x, xp: 0 * x[0],
}


def evaluate(index, x):
    functions = list(OBJECTIVES.values())
    if isinstance(x, np.ndarray):
        return functions[index](x, np)
    # Only the chosen function may see x, or the NaN slope of another would leak into its own.
    values = [f(jnp.where(index == i, x, 1.0), jnp) for i, f in enumerate(functions)]
    return jax.lax.select_n(index, *values)


def objective(x, fun, constraint):
    return evaluate(fun, x)


def condition(x, fun, constraint):
    return evaluate(constraint, x)


def solve(method, host, fun, bounds, constraint="zero", lower=None, upper=1, seed=0, **options):
    names = list(OBJECTIVES)
    return jswarm.minimize(
        objective,
        bounds,
        args=(names.index(fun), names.index(constraint)),
        constraints=Constraint(condition, lower, upper) if takes_constraints(method) else (),
        method=method,
        host=host,
        seed=seed,
        **options,
    )


def typical(method, *arguments, **options):
    """The run with the median value among three seeds. MCS draws no random numbers here."""
    count = 1 if isinstance(method, jswarm.MCS) else 3
    results = [solve(method, *arguments, seed=seed, **options) for seed in range(count)]
    return sorted(results, key=lambda result: result.fun)[count // 2]


@each_method
def test_nan_on_half_the_box(method, host):
    result = typical(method, host, "half NaN", [(-5, 5), (0, 0)])
    assert result.x[0] == pytest.approx(1, abs=1e-2)
    assert result.n_failed > 0


@each_method
def test_nan_everywhere(method, host):
    result = solve(method, host, "all NaN", [(-5, 5)] * 2, max_evals=10**6)
    assert (result.success, result.status) == (False, Status.NO_FINITE_VALUE)
    assert result.nfev == result.n_failed < 5000
    assert "NaN" in result.message


@each_method
def test_infinity_outside_a_disc(method, host):
    assert typical(method, host, "disc", [(-2, 2)] * 2).fun < 1e-5


@each_method
def test_an_infinite_slope_on_the_bound(method, host):
    # The square root of a point outside the box would fail, and in host mode warn.
    fun, constraint = ("sum", "roots") if takes_constraints(method) else ("roots", "zero")
    result = typical(method, host, fun, [(0, 1)] * 2, constraint)
    assert result.x == pytest.approx([0, 0], abs=1e-2)
    assert result.n_failed == 0


@each_method
def test_a_corner(method, host):
    assert typical(method, host, "difference", [(2, 3)] * 2).x == pytest.approx([2, 3], abs=1e-2)


@each_method
def test_fixed_variables(method, host):
    result = typical(method, host, "sphere", [(-1, 1), (2, 2)])
    assert (result.fun, result.x[1]) == (pytest.approx(2.89, abs=1e-6), 2)
    result = solve(method, host, "sphere", [(2, 2)] * 2)
    assert (result.fun, result.nfev, result.status) == (pytest.approx(5.78), 1, Status.ALL_FIXED)


@each_method
def test_infinite_bounds(method, host):
    bounds = [(0, None), (-np.inf, np.inf)]
    if isinstance(method, jswarm.Swarm):
        with pytest.raises(ValueError, match=r"x\[0\].*finite bounds"):
            solve(method, host, "sphere", bounds)
    else:
        assert typical(method, host, "sphere", bounds).x == pytest.approx([0.3, 0.3], abs=1e-4)


@each_method
@pytest.mark.parametrize("budget", [1, 2, 7, 21, 22, 50])
def test_a_tiny_budget_is_kept(method, host, budget):
    result = solve(method, host, "sphere", [(-1, 2)] * 2, max_evals=budget)
    assert (result.nfev, result.status) == (budget, Status.MAX_EVALS)
    assert result.fun == pytest.approx(sphere(result.x), abs=within(1e-15, 1e-6))


@each_constrained_method
def test_an_equality(method, host):
    result = typical(method, host, "sum", [(-2, 2)] * 2, "circle", 1, 1)
    assert result.feasible
    assert result.fun == pytest.approx(-math.sqrt(2), abs=1e-2)


@each_constrained_method
def test_an_inequality_needs_no_penalty(method, host):
    result = typical(method, host, "bowl", [(0, 3)] * 2, "difference", upper=0)
    assert result.fun == pytest.approx(0.5, abs=1e-3)
    assert result.x == pytest.approx([1.5, 1.5], abs=2e-2)


@each_constrained_method
def test_no_feasible_point(method, host):
    result = typical(method, host, "sphere", [(0, 1)] * 2, "sum", 3, None, **brief(method))
    assert (result.feasible, result.success, result.status) == (False, False, Status.INFEASIBLE)
    assert result.x == pytest.approx([1, 1], abs=1e-2)
    assert result.violation == pytest.approx(1, abs=1e-2)


@each_method_anew
def test_a_start_on_the_optimal_face(method, host):
    result = jswarm.minimize(
        lambda x: x[0], [(0, 1)] * 3, x0=(0, 0.5, 0.5), method=method, host=host, max_evals=300
    )
    assert result.x[0] == 0
    assert np.isfinite(result.x).all()


@each_constrained_method_anew
@pytest.mark.parametrize(
    "constraints",
    [
        Constraint(lambda x: x, lower=0.5),
        [Constraint(lambda x: x[0], lower=0.5), {"type": "ineq", "fun": lambda x: x[1] - 0.5}],
        LinearConstraint(np.eye(2), 0.5),
    ],
    ids=["vector", "scalars", "linear"],
)
@pytest.mark.slow
def test_three_spellings_of_one_constraint(method, host, constraints):
    options = {"constraints": constraints, "method": method, "host": host, **brief(method)}
    values = [jswarm.minimize(sphere, [(-1, 1)] * 2, seed=s, **options).fun for s in range(3)]
    assert np.median(values) == pytest.approx(0.08, abs=1e-3)


@each_of(PLAIN, lambda method: not takes_constraints(method))
@pytest.mark.parametrize(
    "options", [{"constraints": Constraint(sphere, upper=1)}, {"integrality": [1, 0]}]
)
def test_a_method_for_plain_boxes_says_what_to_use_instead(method, host, options):
    with pytest.raises(ValueError, match="auto"):
        jswarm.minimize(sphere, [(-1, 1)] * 2, method=method, host=host, **options)


@each_plain_method
@pytest.mark.parametrize(
    ("fun", "complaint"),
    [
        (lambda x: x**2, r"fun returned shape \(2,\)"),
        (lambda x: x[0] * 1j, "fun returned a complex number"),
        (lambda x: None, "fun returned None"),
        (lambda x: x[0] > 0, "fun returned a boolean"),
    ],
)
def test_what_is_not_a_real_scalar_is_refused(method, host, fun, complaint):
    with pytest.raises(ValueError, match=complaint):
        jswarm.minimize(fun, [(-1, 1)] * 2, method=method, host=host)


@each_constrained_method_anew
def test_an_integer_variable_and_a_value_of_shape_one(method, host):
    def mixed(x):
        return (x[:1] - 2.6) ** 2 + (x[1] - 0.3) ** 2

    fun = Logged(mixed) if host else mixed
    bounds = [(0.5, 4.5), (0, 1)]
    result = jswarm.minimize(fun, bounds, integrality=[1, 0], method=method, host=host, seed=0)
    assert (result.x[0], result.fun) == (3, pytest.approx(0.16, abs=1e-5))
    assert not host or set(fun.points[:, 0]) == {1, 2, 3, 4}


@each_method_anew
def test_a_dict_of_variables_with_data_of_any_type(method, host):
    dtype = "float32" if host else "float64"

    def fun(x, single, double, whole):
        return (x["gain"] - single * whole) ** 2 + ((x["matrix"] - double) ** 2).sum()

    box = Box({"gain": -3, "matrix": -np.ones((2, 2))}, 2)
    args = (np.float32(0.5), np.array([[0.1, 0.2], [0.3, 0.4]]), np.int32(3))
    # Each precision is asked for under the opposite setting of JAX's.
    with jax.enable_x64(dtype == "float32"):
        result = jswarm.minimize(
            fun, box, args=args, method=method, host=host, dtype=dtype, seed=0, **brief(method)
        )
    assert result.x["gain"] == pytest.approx(1.5, abs=1e-2)
    assert result.x["matrix"] == pytest.approx(args[1], abs=1e-2)
    assert result.x["gain"].shape == ()
    assert result.fun.dtype == result.x["matrix"].dtype == dtype
