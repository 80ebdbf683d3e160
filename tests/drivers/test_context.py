"""Programs follow the precision of matrix products and the device that the user has chosen."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jswarm
from jswarm.sweeps.chunks import ChunkPrograms
from tests.support import BOX, METHODS, child_environment, run_python

MATRIX = np.arange(12, dtype=np.float32).reshape(6, 2) ** 0.5
OPTIONS = {"method": METHODS["swarm"], "max_evals": 20, "seed": 0, "dtype": "float32"}


def misfit(x, y):
    return jnp.sum((MATRIX @ x - y) ** 2)


def precisions(module):
    products = re.findall(r"stablehlo\.dot_general.*", module)
    return {
        match for line in products for match in re.findall(r"precision = \[(\w+)", line) or [""]
    }


def test_matrix_products_have_full_precision_in_a_solve_and_in_its_derivatives():
    def solution(y):
        limit = LinearConstraint(MATRIX[:2], ub=3)
        options = OPTIONS | {"method": METHODS["swarm+sqp"], "constraints": limit}
        return jswarm.minimize(misfit, BOX, args=(y,), **options).x

    def lowered(function):
        return jax.jit(function).lower(np.ones(6, np.float32)).as_text()

    assert precisions(lowered(jax.jacrev(solution))) == {"HIGHEST"}
    assert precisions(lowered(lambda y: MATRIX.T @ y)) == {"DEFAULT"}


@pytest.mark.slow
def test_a_cached_sweep_follows_the_users_precision(monkeypatch):
    seen, compiled = [], ChunkPrograms.compiled

    def recording(program, key, lower, copies):
        seen.append(compiled(program, key, lower, copies))
        return seen[-1]

    def operand_precisions():
        jswarm.sweep(misfit, BOX, args=(np.ones((1, 6), np.float32),), **OPTIONS)
        return set(re.findall(r"operand_precision=\{(\w+)", seen[-1].as_text()))

    monkeypatch.setattr(ChunkPrograms, "compiled", recording)
    assert operand_precisions() == {"highest"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert operand_precisions() == {"high"}


@pytest.mark.slow
def test_a_call_runs_on_the_default_device_or_where_its_arguments_are():
    code = """
    import contextlib
    import jax, numpy as np
    from jswarm.drivers.runner import Runner
    from jswarm.sweeps.chunks import ChunkPrograms
    from tests.support import BOX, METHODS, as_on_an_accelerator, jswarm, ripples

    used, compiled, result = set(), ChunkPrograms.compiled, Runner.result

    def compiled_for(*arguments):
        program = compiled(*arguments)
        used.update(*(s.device_set for s in jax.tree.leaves(program.output_shardings)))
        return program

    def result_from(runner, *arguments, **options):
        used.update(*(b.devices() for b in runner.now.held.buffers if isinstance(b, jax.Array)))
        return result(runner, *arguments, **options)

    ChunkPrograms.compiled, Runner.result = compiled_for, result_from
    first, second = jax.devices()
    options = dict(method=METHODS["swarm"], max_evals=20, seed=0)
    rows, scale = np.float32([1, 2]), np.float32(1)

    def scaled(x, shift, scale):
        return scale * ripples(x, shift)

    def devices_of(call, *arguments):
        used.clear()
        call(*arguments)
        return used

    def sweep(rows=rows, scale=scale):
        jswarm.sweep(scaled, BOX, args=(rows, scale), in_axes=(0, None), **options)

    def one(shift=rows[0], scale=scale):
        jswarm.minimize(scaled, BOX, args=(shift, scale), **options)

    for platform in (contextlib.nullcontext, as_on_an_accelerator):
        with platform():
            for call, data in ((sweep, rows), (one, rows[0])):
                assert devices_of(call) == {first}
                with jax.default_device(second):
                    assert devices_of(call) == {second}
                assert devices_of(call, jax.device_put(data, second)) == {second}
                assert devices_of(call, data, jax.device_put(scale, second)) == {second}
    """
    run_python(code, env=child_environment(JAX_NUM_CPU_DEVICES="2"))
