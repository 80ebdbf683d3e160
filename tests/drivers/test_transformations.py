"""Solves inside the user's own jit and vmap, compilation, and other devices."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswarm
from jswarm import Box, Constraint, Status, Swarm
from jswarm.runtime import cpu, placement
from tests.support import (
    BOX,
    METHODS,
    PLAIN,
    counting_compilations,
    each_of,
    ripples,
    sphere,
    takes_constraints,
)

SWARM = METHODS["swarm"]


def test_vmap_over_closures_bounds_seeds_and_options():
    def solve(shift, high, seed, iterations):
        method = Swarm(max_iterations=iterations, max_static_iterations=None, spread_tolerance=0)
        fun = lambda x: sphere(x - shift)  # noqa: E731
        return jswarm.minimize(fun, Box(-jnp.ones(2), high), seed=seed, method=method)

    shifts, highs = jnp.array([0.0, 1.0, 2.0, 3.0]), jnp.array([5.0, 5.0, -9.0, jnp.nan])
    result = jax.jit(jax.vmap(solve))(shifts, highs, jnp.arange(4), jnp.array([200, 250, 9, 9]))
    np.testing.assert_allclose(result.x[:2], [[0.3, 0.3], [1.3, 1.3]], atol=1e-2)
    assert result.nit.tolist() == [200, 250, 0, 0]
    assert result.success.tolist() == [True, True, False, False]
    assert result.status[2] == result.status[3] == Status.INVALID_INPUT
    assert "iteration limit" in result.message[0]


@pytest.mark.slow
def test_vmap_alone_finds_a_tracer_in_a_closure_and_gives_doubles_on_request():
    def solve(shift):
        return jswarm.minimize(
            lambda x: sphere(x - shift), BOX, method=SWARM, seed=0, dtype="float64"
        ).x

    with jax.enable_x64(False):
        found = np.asarray(jax.vmap(solve)(jnp.array([0.0, 1.0])))
    assert found.dtype == np.float64
    np.testing.assert_allclose(found, [[0.3, 0.3], [1.3, 1.3]], atol=1e-2)


@pytest.mark.parametrize(
    "option",
    [{"callback": print}, {"progress": True}, {"max_time": 1}, {"host": True}, {"workers": 2}],
    ids=str,
)
def test_what_needs_python_is_refused_under_jit(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}=.*jit"):
        jax.jit(lambda: jswarm.minimize(sphere, BOX, **option))()


def test_mcs_says_what_to_use_under_jit_and_vmap():
    def solve(shift):
        return jswarm.minimize(ripples, BOX, args=(shift,), method="mcs").x

    for transformed in (jax.jit(solve), jax.vmap(solve)):
        with pytest.raises(ValueError, match=r"MCS.*use jswarm.sweep"):
            transformed(np.ones(2))


@each_of(PLAIN, lambda method: not isinstance(method, jswarm.MCS), slow=("auto", "multistart"))
def test_a_solve_lowers_for_cuda_with_no_host_callback(method):
    def solve(shift, seed):
        limit = Constraint(lambda x, shift: x[0] + x[1], upper=shift)
        options = {"method": method, "seed": seed, "history": True}
        options["constraints"] = limit if takes_constraints(method) else ()
        return jswarm.minimize(ripples, BOX, args=(shift,), **options).x

    exported = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda"])(
        np.ones(3), np.arange(3)
    )
    module = exported.mlir_module()
    assert "stablehlo.while" in module
    assert not re.findall(
        r"custom_call @\w*(?:callback|lapack)|stablehlo\.(?:infeed|outfeed|send)", module
    )


def test_cpu_options_stay_off_other_devices(monkeypatch):
    options = []
    monkeypatch.setattr(cpu, "_is_known", lambda name, value: True)
    monkeypatch.setattr(
        jax, "jit", lambda function, compiler_options, **_: options.append(compiler_options)
    )
    for platform in ("cpu", "gpu"):
        monkeypatch.setattr(
            placement, "device", mock.Mock(return_value=mock.Mock(platform=platform))
        )
        cpu.jit(len)
        cpu.jit_quickly(len)
    assert [bool(given) for given in options] == [True, True, False, False]


def test_a_function_is_traced_once_at_each_call_and_compiled_once():
    traces, centre = 0, 1.0

    def fun(x, count):
        nonlocal traces
        traces += isinstance(x, jax.core.Tracer)
        return sphere(x - centre) + count

    def solve(count):
        return jswarm.minimize(fun, BOX, args=(count,), method=SWARM, seed=count)

    solve(0)
    with counting_compilations() as compiled:
        assert all(solve(count).fun == pytest.approx(count, abs=1e-3) for count in range(100))
    assert (traces, compiled) == (101, [])
    centre = 2.0
    assert solve(0).x == pytest.approx([2.3, 2.3], abs=1e-2)


def test_args_may_hold_text_and_integers_that_set_shapes():
    def fun(x, kind, count):
        return sphere(x) + jnp.arange(count).sum() * (kind == "sum")

    result = jswarm.minimize(fun, BOX, args=("sum", 4), method=SWARM, host=False, max_evals=1)
    assert result.fun == pytest.approx(sphere(result.x) + 6)


def test_a_run_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"1,000,000,000 particles of 1,000 variables.*GiB"):
        jswarm.minimize(sphere, [(0, 1)] * 1000, method=Swarm(particles=10**9))
