"""Functions whose trace is not the function run as Python, and those that only look so do not."""

import collections
import functools
import math
import random
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jswarm
from jswarm.assembly.arguments import Arguments
from jswarm.assembly.modes import evaluator_for
from jswarm.compat.scipy import global_search
from tests.support import PLAIN, each_of

pytestmark = [pytest.mark.usefixtures("x64_off"), pytest.mark.newcomer]
LINE = [(-5, 5)]
BRIEF = {"seed": 0, "max_evals": 500}


def chosen(fun, bounds=LINE, **options):
    return evaluator_for(Arguments(fun, bounds, 1, **options))


def told_once(match, solve, *arguments, **options):
    with pytest.warns(UserWarning, match=match) as caught:
        result = solve(*arguments, **options)
    assert [warning.filename for warning in caught] == [__file__]
    return result


def guarded(x, centre=1.0):
    try:
        return (math.log(x[0]) - centre) ** 2
    except Exception:
        return 1e10


@each_of(PLAIN, slow=("mcs", "multistart"))
def test_a_handler_that_catches_the_tracing_error(method):
    result = told_once("handler", jswarm.minimize, guarded, LINE, method=method, **BRIEF)
    assert result.x[0] == pytest.approx(math.e, abs=0.05)
    assert result.fun == guarded(result.x)


@pytest.mark.slow
def test_a_handler_in_a_sweep_and_through_scipy():
    centres = np.array([0.5, 1.0])
    fits = told_once("handler", jswarm.sweep, guarded, LINE, args=(centres,), **BRIEF)
    assert fits.x[:, 0] == pytest.approx(np.exp(centres), abs=1e-4)
    with pytest.warns(UserWarning, match="handler"):
        found = optimize.minimize(guarded, [1.0], method=global_search, bounds=LINE)
    assert found.x[0] == pytest.approx(math.e, abs=1e-4)


@pytest.mark.slow
def test_a_handler_in_a_constraint():
    limit = jswarm.Constraint(guarded, upper=0.25)
    result = told_once("handler", jswarm.minimize, lambda x: x[0], LINE, constraints=limit, seed=0)
    assert result.x[0] == pytest.approx(math.exp(0.5), abs=1e-4)


def test_values_are_compared_too_and_at_the_answer():
    def near_the_answer(x):
        bonus = 0.0
        if isinstance(x, np.ndarray) and abs(x[0] - 2) < 0.1:
            bonus = (x[0] - 2.1) ** 2 - 1
        return (x[0] - 2) ** 2 + bonus

    assert chosen(near_the_answer).traced is not None
    result = told_once("in Python", jswarm.minimize, near_the_answer, LINE, **BRIEF)
    assert result.x[0] == pytest.approx(2.05, abs=1e-4)


def splitting_keys():
    held = types.SimpleNamespace(key=jax.random.key(0))

    def fun(x):
        held.key, key = jax.random.split(held.key)
        return x[0] ** 2 + jax.random.normal(key)

    return fun


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x[0] - RNG.normal(1, 1)) ** 2,
        lambda x: x[0] ** 2 + 1e-6 * RNG.random(),
        lambda x: jnp.sum((x - RNG.normal(size=5)) ** 2),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, v: v / 2, x[0]) ** 2 + RNG.random(),
        splitting_keys(),
    ],
)
def test_random_draws_are_not_frozen(fun):
    evaluator = chosen(fun)
    assert evaluator.traced is None
    assert fun(np.ones(1)) != fun(np.ones(1))


@pytest.mark.parametrize("draw", [lambda: RNG.random(), random.random, lambda: np.random.rand()])
def test_a_draw_that_seldom_matters_is_noticed(draw):
    assert "random numbers" in chosen(lambda x: x[0] ** 2 + (draw() < 1e-9)).notice


def test_a_cache_and_a_seed_set_in_the_function_do_no_harm():
    table = functools.cache(lambda: jnp.linspace(0, 1, 5))

    def fun(x):
        np.random.seed(0)
        return jnp.sum((x - table() - np.random.rand()) ** 2)

    assert chosen(fun).traced is not None
    assert table()[1] == 0.25


def test_a_log_gets_every_value_and_no_tracer():
    log = []

    def fun(x):
        log.append(((x - 1) ** 2).sum())
        return log[-1]

    result = told_once("keep values", jswarm.minimize, fun, LINE, **BRIEF)
    assert np.min(log) == result.fun
    assert len(log) >= result.nfev


class Tracker:
    def __init__(self):
        self.best, self.points, self.latest = np.inf, collections.deque(maxlen=3), {}

    def running_best(self, x):
        self.best = jnp.minimum(self.best, x[0] ** 2)
        return x[0] ** 2

    def recent_points(self, x):
        self.points.append((x * 2, "note"))
        return x[0] ** 2

    def last_point(self, x):
        self.latest["x"] = x
        return x[0] ** 2


@pytest.mark.parametrize("name", ["running_best", "recent_points", "last_point"])
def test_kept_tracers_are_taken_back(name):
    tracker = Tracker()
    assert "keep values" in chosen(getattr(tracker, name)).notice
    kept = jax.tree.leaves([tracker.best, list(tracker.points), tracker.latest])
    assert not any(isinstance(leaf, jax.core.Tracer) for leaf in kept)


def test_a_log_in_args_and_a_function_that_needs_jax_arrays():
    def fun(x, log):
        log.append(x.at[0].add(-1)[0] ** 2)
        return log[-1]

    log = []
    result = told_once("keep values", jswarm.minimize, fun, LINE, args=(log,), **BRIEF)
    assert result.x[0] == pytest.approx(1, abs=1e-2)
    assert len(log) == result.nfev


def test_host_false_and_jit_trust_the_trace():
    assert chosen(guarded, host=False).traced is not None
    found = []
    jax.eval_shape(lambda: found.append(chosen(guarded).traced))
    assert found[0] is not None


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x[0] - 1) ** 2 + (x[1] - 3) ** 2,
        lambda x: jnp.sin(x)[1],
        lambda x: jnp.sin(x)[-2],
        lambda x: jnp.sin(x)[np.array([0, 1])].sum(),
        jax.jit(lambda x: x[0] + x[1]),
        lambda x: jnp.sin(x).at[1].set(2).sum(),
    ],
)
def test_an_index_out_of_range_is_an_error(fun):
    with pytest.raises(IndexError, match="out of bounds for axis 0 with size 1"):
        jswarm.minimize(fun, LINE)
    with pytest.raises(IndexError, match="out of bounds"):
        jswarm.sweep(lambda x, a: fun(x) + a, LINE, args=(np.ones(2),))


@pytest.mark.parametrize("mark", [np.ma.array, jswarm.Each])
def test_a_sweep_honours_masks(mark):
    rows = np.ma.masked_equal([[1.0, 1, -999], [3, 3, 3]], -999)
    fits = told_once(
        "mask", jswarm.sweep, lambda x, y: ((y - x[0]) ** 2).sum(), LINE, args=mark(rows), **BRIEF
    )
    assert fits.x[:, 0] == pytest.approx([1, 3], abs=1e-5)


def logistic(x):
    value = 0.5 + 0.09 * x[0]
    for _ in range(80):
        value = 3.9 * value * (1 - value)
    return value


def looped_logistic(x):
    return jax.lax.fori_loop(0, 200, lambda _, v: 3.9 * v * (1 - v), 0.5 + 0.09 * x[0])


@pytest.mark.parametrize("dtype", [None, "float64"])
@pytest.mark.parametrize(
    "fun",
    [
        logistic,
        looped_logistic,
        lambda x: jnp.floor(x[0] / 0.1) * 0.1 - x[0],
        lambda x: jnp.where(x[0] > 0.3, x[0], 10.0),
        lambda x: jnp.sqrt(x[0] - 0.3),
        lambda x: x[0] ** 2 + 10 - 10 * jnp.cos(2 * np.pi * x[0]),
        lambda x: 1 - jnp.exp(-(((x[0] - 0.3) / 0.3) ** 2)),
        lambda x: jnp.sum((x - jax.random.normal(jax.random.key(0), (4,))) ** 2),
        lambda x: jnp.sin(x.astype("float32")).at[0].add(1).sum(),
        lambda x: jax.nn.softplus(x[0]) + jnp.interp(x[0], jnp.arange(3.0), jnp.ones(3)),
        lambda x: 2.0,
    ],
)
def test_no_false_alarm(fun, dtype):
    evaluator = chosen(fun, dtype=dtype, method="mcs")
    for x in (0.0, 0.3, np.nextafter(np.float32(0.3), 1), 0.7, -4.9):
        assert evaluator.confirms([np.array([x], evaluator.dtype)])
    assert evaluator.traced is not None
    assert evaluator.dtype == (dtype or "float32")
