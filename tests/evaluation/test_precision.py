"""Problems that 32 bits cannot hold, default tolerances, and gradients that are NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswarm
from tests.support import PLAIN, each_of, slow

pytestmark = [pytest.mark.usefixtures("x64_off"), pytest.mark.newcomer]
LINE = [(-5, 5)]
BRIEF = {"seed": 0, "max_evals": 500}
STAMPS = 1.7e9 + np.arange(60.0)
RAMP = 2 * (STAMPS - STAMPS[0])


def slope(x, t, y):
    return jnp.sum((x[0] * (t - t[0]) - y) ** 2)


TOO_NARROW = {
    "timestamps": (slope, LINE, (STAMPS, RAMP), 2),
    "captured timestamps": (lambda x: slope(x, jnp.asarray(STAMPS), RAMP), LINE, (), 2),
    "timestamps that cancel late": (
        lambda x: jnp.sum((x[0] * STAMPS - x[0] * STAMPS[0] - RAMP) ** 2),
        LINE,
        (),
        2,
    ),
    "days since 1858": (slope, LINE, (6e4 + RAMP / 200, RAMP / 100), 2),
    "a product that wraps": (lambda x, n: (x[0] - n * n / 1e10) ** 2, LINE, (100000,), 1),
    "a large integer": (lambda x, n: (x[0] - n / 1e9) ** 2, LINE, (3 * 10**9,), 3),
    "large integers": (lambda x, n: (x[0] - n[0] / 1e9) ** 2, LINE, (np.array([3 * 10**9]),), 3),
    "a narrow box": (
        lambda x: (x[0] - 1.7e9 - 20) ** 2,
        [(1.7e9 + 10, 1.7e9 + 50)],
        (),
        1.7e9 + 20,
    ),
    "a tiny box": (lambda x: (x[0] - 4e-26) ** 2, [(0, 1e-25)], (), 4e-26),
    "tiny values": (lambda x: 1e-50 * (x[0] - 1) ** 2, LINE, (), 1),
    "huge values": (lambda x: 1e50 * (1 + (x[0] - 1) ** 2), LINE, (), 1),
    "an offset": (lambda x: 1e9 + (x[0] - 1) ** 2, LINE, (), 1),
    "a huge factor": (lambda x: jnp.log(1 + jnp.exp(100 + (x[0] - 1) ** 2)), LINE, (), 1),
}


@pytest.mark.parametrize("host", [None, False])
@pytest.mark.parametrize("name", TOO_NARROW)
def test_float64_is_chosen_and_told_once(name, host):
    fun, bounds, args, optimum = TOO_NARROW[name]
    with pytest.warns(UserWarning, match="runs in float64") as caught:
        result = jswarm.minimize(fun, bounds, args=args, host=host, **BRIEF)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.x.dtype == np.float64
    assert abs(result.x[0] - optimum) < 1e-3 * np.ptp(bounds)


def test_one_row_of_a_sweep_is_enough():
    times = np.stack([STAMPS - 1.7e9] * 9)
    times[4] = STAMPS
    with pytest.warns(UserWarning, match="runs in float64"):
        fits = jswarm.sweep(slope, LINE, args=(times, RAMP), in_axes=(0, None), **BRIEF)
    assert fits.x[:, 0] == pytest.approx(2, abs=1e-5)


@pytest.mark.slow
def test_float32_that_was_asked_for_or_is_under_jit_is_warned_of():
    with pytest.warns(UserWarning, match="may be wrong; pass dtype"):
        result = jswarm.minimize(slope, LINE, args=(STAMPS, RAMP), dtype="float32", **BRIEF)
    assert result.x.dtype == np.float32
    with pytest.warns(UserWarning, match="may be wrong; turn on jax_enable_x64"):
        jax.eval_shape(lambda: jswarm.minimize(slope, LINE, args=(STAMPS, RAMP), **BRIEF))


@pytest.mark.parametrize(
    ("bounds", "dtype"), [((1.7e9 + 10, 1.7e9 + 50), "float32"), ((0.1, 0.1), None)]
)
def test_rounding_never_leaves_the_box(bounds, dtype):
    with pytest.warns(UserWarning, match="runs in float64"):
        result = jswarm.minimize(lambda x: x[0] ** 2, [bounds], dtype=dtype, **BRIEF)
    assert float(result.x[0]) == bounds[0]


def test_ask_and_tell_stays_in_the_box_too():
    with pytest.warns(UserWarning, match="runs in float64"):
        solver = jswarm.Solver([(1.7e9 + 10, 1.7e9 + 50)], method="swarm", dtype="float32")
    assert solver.ask().min() >= 1.7e9 + 10


@pytest.mark.parametrize("wrap", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_either_dtype_may_follow_the_other(wrap, jit):
    t = np.array([0.1, 0.2, 0.3])

    def fun(x):
        return jnp.sum((x * wrap(t) - 1) ** 2)

    fun = jax.jit(fun) if jit else fun
    for dtype in (None, "float64", None, "float64"):
        result = jswarm.minimize(fun, LINE, dtype=dtype, **BRIEF)
        assert result.x[0] == pytest.approx(30 / 7, rel=1e-3)
        exact = np.sum((float(result.x[0]) * t - 1) ** 2)
        assert result.fun == pytest.approx(exact, rel=1e-13 if dtype else 1e-5)


@pytest.mark.parametrize("options", [{}, slow({"dtype": "float64"}), slow({"host": True})])
@pytest.mark.parametrize("limit", [2e-5, 0.0])
def test_a_default_tolerance_is_small_beside_the_constraint(limit, options):
    small = jswarm.Constraint(lambda x: 1e-5 / x[0] - (2e-5 - limit), upper=limit)
    result = jswarm.minimize(lambda x: x[0], [(0.01, 1)], constraints=small, seed=0, **options)
    assert result.x[0] == pytest.approx(0.5, rel=2e-3)


@pytest.mark.slow
def test_a_given_tolerance_stays():
    small = jswarm.Constraint(lambda x: 1e-5 / x[0], upper=2e-5, tol=2e-5)
    result = jswarm.minimize(lambda x: x[0], [(0.01, 1)], constraints=small, x0=[0.26], seed=0)
    assert 0.25 * (1 - 1e-6) <= result.x[0] <= 0.2601


@each_of({"auto": PLAIN["auto"], "swarm": jswarm.Swarm(local="bfgs")})
@pytest.mark.slow
def test_nan_gradients_give_way_to_differences(method):
    def fun(x):
        return (x[0] - 1) ** 2 + 100 * (x[0] + x[1]) ** 2 + jnp.linalg.norm(x - x)

    with pytest.warns(UserWarning, match="NaN nearly everywhere.*norm") as caught:
        result = jswarm.minimize(fun, LINE * 2, method=method, **BRIEF)
    assert (len(caught), result.njev) == (1, 0)
    assert result.fun < 1e-3
