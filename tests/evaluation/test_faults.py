"""What goes wrong around the functions: in compiled code, in JAX, in threads and in processes."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswarm
from jswarm.assembly.arguments import Arguments
from jswarm.assembly.modes import evaluator_for
from jswarm.tracing import program
from tests.support import BOX, METHODS, ripples

BRIEF = {"method": METHODS["swarm"], "max_evals": 400, "seed": 0}


def stiff(x, limit=0.5):
    """Compiled code that raises near its minimum, where no probe goes."""

    def solver(x, limit):
        if np.abs(x - 1).max() < limit:
            raise ZeroDivisionError("too stiff")
        return np.sum((x - 1) ** 2)

    value = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(solver, value, x, limit, vmap_method="sequential")


def run(script, **environment):
    command = [sys.executable, "-W", "ignore", "-c", script]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "mode", ["compiled", "host", pytest.param("sweep", marks=pytest.mark.slow)]
)
def test_an_error_in_compiled_code_names_its_point_and_the_remedy(mode):
    solve = jswarm.sweep if mode == "sweep" else jswarm.minimize
    options = {"host": {"host": True}, "sweep": {"args": (np.full(2, 0.5),)}}.get(mode, {})
    with pytest.raises(RuntimeError, match=r"ZeroDivisionError: too stiff; .*catch=") as raised:
        solve(jax.jit(stiff), BOX, **BRIEF | options)
    message = str(raised.value)
    point = message.partition("x = [")[2].partition("]")[0].split(",")
    assert np.abs(np.array(point, float) - 1).max() < 0.5
    assert len(message) < 400
    assert isinstance(raised.value.result, jswarm.Result)


@pytest.mark.parametrize("catch", [ZeroDivisionError, ArithmeticError, RuntimeError])
def test_catch_covers_an_error_in_compiled_code(catch):
    result = jswarm.minimize(jax.jit(stiff), BOX, catch=catch, **BRIEF)
    assert result.n_failed > 0
    assert 0.25 <= result.fun < 0.5


def test_catch_lets_another_error_through_with_its_point():
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        jswarm.minimize(jax.jit(stiff), BOX, catch=ValueError, **BRIEF)
    with pytest.raises(KeyError, match=r"raised at x = \[1.0, 2.0\]"):
        jswarm.minimize(lambda x: {}[0], BOX, catch=ValueError, x0=[1, 2], **BRIEF)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit])
@pytest.mark.parametrize("mode", ["drop", "clip", "fill"])
def test_an_index_may_be_out_of_range_on_purpose(mode, wrap):
    def fun(x):
        y = jnp.asarray(x)
        return y.at[5].add(1.0, mode=mode).sum() + y.at[7].get(mode=mode, fill_value=0)

    assert evaluator_for(Arguments(wrap(fun), BOX, 1)).traced is not None
    with pytest.raises(IndexError, match="index 5"):
        evaluator_for(Arguments(wrap(lambda x: x.at[5].add(1.0).sum()), BOX, 1))


def test_our_own_failure_on_a_trace_is_not_laid_to_the_function(monkeypatch):
    monkeypatch.setattr(program, "Var", None)
    fun = lambda x: ripples(x) + 0.5  # noqa: E731
    with pytest.warns(UserWarning, match="jswarm failed on a trace .* no fault of the functions"):
        assert jswarm.minimize(fun, BOX, **BRIEF).success
    with pytest.raises(RuntimeError, match=f"JAX {jax.__version__}"):
        jswarm.minimize(fun, BOX, host=False, **BRIEF)


def test_threads_never_touch_the_warning_filters():
    def fun(x):
        seen.append(list(warnings.filters))
        return ripples(x)

    seen, before = [], list(warnings.filters)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: jswarm.minimize(fun, BOX, **BRIEF), range(4)))
    assert all(filters == before for filters in [*seen, warnings.filters])


@pytest.mark.slow
def test_workers_take_a_gpus_memory_only_as_they_need_it(monkeypatch):
    def fun(x):
        return float(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false")

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    assert jswarm.minimize(fun, BOX, workers=2, **BRIEF | {"max_evals": 4}).fun == 1
    assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_forked_child_is_told_and_private_jax_is_not_imported():
    run("""
import multiprocessing, sys, jax

def fit():
    import jswarm
    try:
        jswarm.curve_fit(lambda t, a: a * t, [1, 2], [1, 2], [(0, 9)])
    except RuntimeError as error:
        return str(error)

def check():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert "get_context('spawn')" in pool.apply_async(fit).get(60)

jax.numpy.ones(3).block_until_ready()
check()
del jax._src.distributed
sys.modules["jax._src.distributed"] = None
import jswarm
check()
""")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
def test_a_real_lack_of_memory_is_known_on_a_first_call_and_on_a_later_one():
    run("""
import resource, jax, jax.numpy as jnp
from jswarm.drivers import capacity

def hungry():
    return jax.jit(lambda x: jnp.full(2**27, x, "float32"))

called = hungry()
called(1.0).block_until_ready()
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**28, -1))
for program in (called, hungry()):
    try:
        kept = [program(2.0).block_until_ready() for _ in range(3)]
    except capacity.ERRORS as error:
        assert capacity.excess_in(error) == 2, error
    else:
        raise AssertionError("there was room")
""")
