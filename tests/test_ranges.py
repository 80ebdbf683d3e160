"""`Log` and `Choice`, in every method and mode."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswarm
from jswarm import Choice, Each, Log
from tests.support import PLAIN, Logged, assert_identical, each_of

WIDE = [Log(1e-6, 1e6), (-2, 3)]
BRIEF = {"seed": 0, "max_evals": 500}
SWARM = jswarm.Swarm(local="bfgs")


def decades(x, centre=2e-4):
    return x.__array_namespace__().log(x[0] / centre) ** 2 + (x[1] - 1) ** 2


def decades_gradient(x):
    return np.array([2 * np.log(x[0] / 2e-4) / x[0], 2 * (x[1] - 1)])


def decades_hessian(x):
    return np.diag([2 * (1 - np.log(x[0] / 2e-4)) / x[0] ** 2, 2])


@each_of(PLAIN | {"swarm": SWARM}, slow=("auto", "multistart"))
def test_a_log_is_searched_evenly_and_seen_in_the_users_units(method):
    fun = Logged(decades)
    options = {"method": method, "host": True, "history": "particles", "x0": [5.0, 0]}
    result = jswarm.minimize(fun, WIDE, **options, **BRIEF)
    assert result.x == pytest.approx([2e-4, 1], rel=1e-3)
    assert result.fun == pytest.approx(decades(result.x), abs=1e-20)
    assert fun.points[0] == pytest.approx([5, 0])
    info = result.info
    listed = [info[name]["x"] for name in ("memory", "minima", "basket", "leaves") if name in info]
    for points in (
        fun.points,
        result.history["particles"],
        info.get("particles", fun.points),
        *listed,
    ):
        rates = points[..., 0][~np.isnan(points[..., 0])]
        assert np.all(rates > 0)
    assert 1e-6 <= fun.points[:, 0].min() <= fun.points[:, 0].max() <= 1e6


@pytest.mark.parametrize("second", ["hess", "hessp"])
@pytest.mark.slow
def test_the_users_derivatives_stay_in_the_users_units(second):
    given = {"hess": decades_hessian, "hessp": lambda x, v: decades_hessian(x) @ v}[second]
    method = jswarm.Swarm(local="newton", verify_gradients="full")
    options = {"jac": decades_gradient, second: given, "method": method, "host": True}
    result = jswarm.minimize(decades, WIDE, **options, **BRIEF)
    assert result.x == pytest.approx([2e-4, 1], rel=1e-6)


def test_an_optimum_on_a_bound_is_that_bound():
    assert jswarm.minimize(decades, [Log(0.3, 7), (1, 1)], **BRIEF).x[0] == 0.3


@pytest.mark.slow
def test_a_sweep_over_a_logs_limits():
    bounds = [Log(Each([1e-6, 1e-2]), 1e6), (-2, 3)]
    fits = jswarm.sweep(decades, bounds, args=(np.array([3e-5, 3e-5]),), method=SWARM, **BRIEF)
    assert fits.x[:, 0] == pytest.approx([3e-5, 1e-2], rel=1e-3)


@pytest.mark.slow
def test_gradients_through_the_optimum():
    def solution(centre, low):
        bounds = [Log(low, 1e6), (-2, 3)]
        return jswarm.minimize(decades, bounds, args=(centre,), method=SWARM, **BRIEF).x[0]

    slopes = jax.jit(jax.grad(solution, (0, 1)))
    assert slopes(2e-4, 1e-6) == pytest.approx((1, 0), abs=1e-3)
    assert slopes(2e-4, 1e-2) == pytest.approx((0, 1), abs=1e-3)


def test_an_integer_log():
    fun = Logged(lambda x: np.log(x[0] / 7.2) ** 2)
    options = {"integrality": True, "method": "swarm", "host": True}
    assert jswarm.minimize(fun, [Log(1, 1e6)], **options, **BRIEF).x[0] == 7
    assert np.all((fun.points % 1 == 0) & (fun.points >= 1))


def cost(x):
    return jnp.log(x["rate"] / 0.02) ** 2 + (x["size"] - 11.5) ** 2 + x["pair"] @ x["pair"]


MIXED = {
    "rate": Log(1e-6, 1e3),
    "size": Choice([16, 8, 12, 10]),
    "pair": Choice([np.array([1.0, 2.0]), np.array([0.5, 0.0])]),
}


@pytest.mark.slow
def test_numbers_and_arrays_are_traced_and_a_run_resumes(tmp_path):
    x0 = {"rate": 1.0, "size": 8, "pair": np.array([1.0, 2.0])}
    options = {"x0": x0, "method": SWARM, "host": False, **BRIEF}
    result = jswarm.minimize(cost, MIXED, **options)
    assert result.x["rate"] == pytest.approx(0.02, rel=1e-4)
    assert (result.x["size"], result.x["pair"].tolist()) == (12, [0.5, 0])
    options["checkpoint"] = tmp_path / "run.npz"
    jswarm.minimize(cost, MIXED, callback=lambda so_far: so_far.nit > 2, **options)
    assert_identical(result, jswarm.minimize(cost, MIXED, **options))
    with pytest.raises(ValueError, match="Choice values"):
        jswarm.minimize(cost, MIXED | {"size": Choice([17, 8, 12, 10])}, **options)


@pytest.mark.slow
def test_a_choice_in_a_vector_and_in_a_linear_constraint():
    from scipy.optimize import LinearConstraint

    bounds, limit = [Choice([0.5, 2.5, 9.0]), (0, 1)], LinearConstraint([[1, 1]], ub=4)
    result = jswarm.maximize(jnp.sum, bounds, constraints=limit, method="swarm", **BRIEF)
    assert result.x == pytest.approx([2.5, 1], abs=1e-2)


DENSITY = {"steel": 7.8, "wood": 0.6, "glass": 2.5}


def weight(x, target=2.0):
    return (DENSITY[x["material"]] - target) ** 2 + (x["length"] - 1) ** 2


@pytest.mark.slow
def test_objects_run_in_host_mode(tmp_path):
    bounds, seen = {"material": Choice(DENSITY), "length": (0, 3)}, set()
    with pytest.warns(UserWarning, match="Choice of objects"):
        result = jswarm.minimize(
            weight,
            bounds,
            x0={"material": "wood", "length": 2},
            callback=lambda so_far: seen.add(so_far.x["material"]),
            checkpoint=tmp_path / "run.npz",
            **BRIEF,
        )
    assert (result.x["material"], result.info["minima"]["x"]["material"][0]) == ("glass", "glass")
    assert "glass" in seen <= set(DENSITY)
    assert "glass" in repr(result)
    result.save(tmp_path / "result.npz")
    assert jswarm.load(tmp_path / "result.npz").x["material"] == "glass"
    fits = jswarm.sweep(weight, bounds, args=(np.array([0.0, 9.0]),), host=True, **BRIEF)
    assert fits.x["material"].tolist() == fits.to_pandas().iloc[:, 1].tolist() == ["wood", "steel"]
    assert pickle.loads(pickle.dumps(bounds)) == bounds


@pytest.mark.slow
def test_ask_and_tell_with_functions_as_choices():
    solver = jswarm.Solver([Choice([np.exp, np.sin, None]), Log(1, 6)], **BRIEF)
    while not solver.done:
        solver.tell([f(x) if f else 9.0 for f, x in zip(*solver.ask(), strict=True)])
    assert solver.result().x == [np.sin, pytest.approx(1.5 * np.pi, rel=1e-4)]


@pytest.mark.slow
def test_ask_and_tell_with_residuals():
    t = np.linspace(0, 5, 12)

    def residuals(x):
        return x[1] * np.exp(-x[0] * t) - 2 * np.exp(-0.7 * t)

    solver = jswarm.Solver(WIDE, residuals=len(t), **BRIEF)
    while not solver.done:
        solver.tell(residuals=[residuals(x) for x in solver.ask()])
    assert solver.result().x == pytest.approx([0.7, 2])
    direct = jswarm.minimize(jswarm.LeastSquares(residuals), WIDE, host=True, **BRIEF)
    assert_identical(solver.result(), direct)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: Log(0, 1), "above 0"),
        (lambda: jswarm.minimize(decades, [Log(1, None), (0, 1)]), "finite limits"),
        (lambda: jswarm.minimize(decades, [Log(2, 1), (0, 1)]), "must not exceed"),
        (lambda: Choice([]), "at least one"),
        (lambda: Choice("abc"), "list of values"),
        (lambda: jswarm.minimize(decades, [Choice([1, 2]), (0, 1)], x0=[3, 0]), "not among"),
        (lambda: jswarm.minimize(decades, [Choice([1, 2]), (0, 1)], method="mcs"), "auto"),
        (lambda: jswarm.minimize(weight, {"material": Choice(DENSITY)}, host=False), "objects"),
    ],
)
def test_bad_input_is_named(make, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        make()
