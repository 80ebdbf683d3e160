"""A solve answers the function as it is now, in the caller's precision."""

import dataclasses
import functools
import types
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import equinox
import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswarm
from jswarm.assembly.arguments import Arguments
from jswarm.assembly.modes import evaluator_for
from jswarm.tracing import rules_key
from jswarm.tracing.program import trace
from tests.support import METHODS, counting_compilations

pytestmark = pytest.mark.newcomer


class Model:
    centre = 1.0

    def loss(self, x):
        return (x[0] - self.centre) ** 2


def attribute():
    model = Model()
    return model.loss, (), lambda value: setattr(model, "centre", value)


def dictionary():
    held = {}
    return lambda x: (x[0] - held["c"]) ** 2, (), lambda value: held.update(c=value)


def object_in_args():
    held = types.SimpleNamespace()
    return lambda x, p: (x[0] - p.c) ** 2, (held,), lambda value: setattr(held, "c", value)


def array_in_place():
    data = np.zeros(2000)
    return lambda x: (x[0] - jnp.sum(data)) ** 2, (), lambda value: data.put(1000, value)


@pytest.mark.parametrize("habit", [attribute, dictionary, object_in_args, array_in_place])
def test_changed_state_is_seen(habit):
    fun, args, change = habit()
    for centre in (1.0, 3.0, 1.0):
        change(centre)
        result = jswarm.minimize(fun, [(-5, 5)], args=args, seed=0, max_evals=200)
        assert result.x[0] == pytest.approx(centre, abs=1e-3)
        assert result.fun == pytest.approx(float(fun(result.x, *args)), abs=1e-9)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_workers_compute_in_the_callers_precision(x64):
    def solve(workers):
        return jswarm.minimize(
            lambda x: float(jnp.sum((jnp.asarray(x) - 0.1) ** 2)),
            [(-5, 5)],
            method=METHODS["swarm"],
            host=True,
            workers=workers,
            seed=0,
            max_evals=40,
        ).fun

    with jax.enable_x64(x64), ThreadPoolExecutor(2) as threads:
        assert solve(threads) == solve(2) == solve(1)


@pytest.mark.usefixtures("x64_off")
def test_a_new_lambda_and_new_captured_data_compile_nothing():
    def solve(centre, weights):
        fun = lambda x: jnp.sum(weights * (x[0] - centre) ** 2)  # noqa: E731
        return jswarm.minimize(fun, [(-5, 5)], seed=0, max_evals=200).x[0]

    solve(1.0, np.ones(3))
    with counting_compilations() as compiled:
        found = [solve(centre, np.arange(1.0, 4) * centre**2) for centre in (2.5, -3, 1.0)]
    assert (found, compiled) == (pytest.approx([2.5, -3, 1], abs=1e-3), [])


def by_custom_vjp(slope):
    fun = jax.custom_vjp(jnp.sin)
    fun.defvjp(lambda x: (jnp.sin(x), None), lambda _, change: (slope() * change,))
    return fun


def by_custom_jvp(slope):
    fun = jax.custom_jvp(jnp.sin)
    fun.defjvp(lambda x, change: (jnp.sin(*x), slope() * change[0]))
    return fun


def by_defjvps(slope):
    fun = jax.custom_jvp(jnp.sin)
    fun.defjvps(lambda change, *_: slope() * change)
    return fun


def by_custom_gradient(slope):
    return jax.custom_gradient(lambda x: (jnp.sin(x), lambda change: slope() * change))


def by_custom_root(slope):
    return lambda x: jax.lax.custom_root(
        lambda y: y - x, x, lambda _, y: y, lambda _, change: slope() * change
    )


def in_a_loop(slope):
    rule = by_custom_gradient(slope)
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: rule(x), x)


def by_a_library_around_a_solver(slope):
    fun = equinox.filter_custom_jvp(lambda x: jax.lax.while_loop(lambda y: y < 3, jnp.exp, x))
    fun.def_jvp(lambda x, change: (fun(*x), slope() * change[0]))
    return fun


RULES = [by_custom_vjp, by_custom_jvp, by_defjvps, by_custom_gradient, by_custom_root, in_a_loop]


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("make", [*RULES, by_a_library_around_a_solver])
def test_a_custom_derivative_rule_is_read_anew(make, in_place):
    held = {}
    rule = make(lambda: held["slope"])
    for slope in (1.0, 3.0):
        held["slope"] = slope
        rule = rule if in_place else make(lambda slope=slope: slope)
        evaluator = evaluator_for(Arguments(lambda x, rule=rule: rule(x[0]), [(-5, 5)], 1))
        found = evaluator.traced.evaluate(evaluator.dynamic_args, jnp.ones((1, 1)), 1)
        assert found.gradient[0, 0] == slope


def test_a_rule_that_refuses_to_differentiate_leaves_the_function_compiled():
    def refuse():
        raise TypeError("no derivative")

    rule = in_a_loop(refuse)
    first, second = (
        evaluator_for(Arguments(lambda x: rule(x[0]), [(-5, 5)], 1)).traced for _ in range(2)
    )
    assert first is not None
    assert first == second


def test_a_librarys_own_rules_for_a_solver_are_differentiated_once(monkeypatch):
    def fun(x):
        halve = functools.partial(jnp.multiply, 0.5)
        return equinox.internal.while_loop(
            lambda y: y > 1, halve, x[0], max_steps=4, kind="checkpointed"
        )

    spy = mock.Mock(wraps=rules_key._derivative_key)
    monkeypatch.setattr(rules_key, "_derivative_key", spy)
    first, second = (trace(fun, jnp.ones(1))[0] for _ in range(2))
    assert first is second
    assert spy.call_count == 1


def test_new_data_beside_a_custom_rule_share_a_program():
    def traced(data):
        fun = lambda x: jax.nn.relu(x[0] * data - data[0]).sum()  # noqa: E731
        return evaluator_for(Arguments(fun, [(-5, 5)], 1)).traced

    assert traced(np.array([1.0, 2.0])) == traced(np.array([3.0, 5.0]))


@pytest.mark.slow
def test_a_hook_and_a_vectorized_function_are_read_anew():
    held = {}
    method = jswarm.Swarm(hook=lambda so_far: so_far.nit >= held["stop"])
    for held["stop"] in (2, 30):
        result = jswarm.minimize(
            lambda x: (x[:, 0] - held["stop"] / 10) ** 2,
            [(-5, 5)],
            vectorized=True,
            method=dataclasses.replace(method, spread_tolerance=0),
            seed=0,
        )
        assert result.nit == held["stop"]
        assert result.fun == pytest.approx((result.x[0] - held["stop"] / 10) ** 2)


@pytest.mark.usefixtures("x64_off")
def test_checking_a_loop_over_captured_data_in_doubles_compiles_nothing_again():
    data = np.array([0.1, 0.2])

    def step(_, x):
        return x + jnp.sum(data * x)

    arguments = Arguments(lambda x: jax.lax.fori_loop(0, 2, step, x[0]) ** 2, [(-5, 5)], 1)
    evaluator_for(arguments)
    with counting_compilations() as compiled:
        assert evaluator_for(arguments).dtype == np.float32
    assert compiled == []
