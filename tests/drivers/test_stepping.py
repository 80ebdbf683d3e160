"""A run that begins in steps and moves to the fused loop, and one whose objective is slow."""

import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswarm
from jswarm.drivers import compiled
from jswarm.runtime import cpu
from tests.support import BOX, assert_identical, counting_compilations, ripples, run_python, sphere


def test_a_new_objective_compiles_nothing_of_the_method():
    jswarm.minimize(sphere, BOX, seed=0, max_evals=300)
    with counting_compilations() as names:
        jswarm.minimize(lambda x: jnp.sum(jnp.cosh(x - 1.5)), BOX, seed=0, max_evals=300)
    assert "jit(evaluate)" in names
    assert not {"jit(advance)", "jit(complete)", "jit(begin)"} & set(names)


@pytest.mark.slow
def test_the_move_to_the_fused_loop_is_by_count_so_a_resumed_run_is_the_same(monkeypatch, tmp_path):
    monkeypatch.setattr(compiled, "STEPPED_EVALS", 150)
    slices, take_slice = [], compiled.CompiledRunner._take_slice

    def noting(runner, one_step):
        slices.append(int(runner.now.run.stats.nfev))
        take_slice(runner, one_step)

    monkeypatch.setattr(compiled.CompiledRunner, "_take_slice", noting)
    options = {"method": jswarm.Multistart(max_attempts=50), "seed": 0, "max_evals": 400}
    whole, moved_at = jswarm.minimize(ripples, BOX, **options), slices[0]
    assert 150 <= moved_at < 200
    for cut in (100, 250):
        options["checkpoint"] = tmp_path / f"{cut}.npz"
        jswarm.minimize(ripples, BOX, callback=lambda so_far, cut=cut: so_far.nfev > cut, **options)
        assert_identical(whole, jswarm.minimize(ripples, BOX, **options))
    assert min(slices) == moved_at


@pytest.mark.slow
def test_donated_state_survives_ctrl_c(monkeypatch):
    monkeypatch.setattr(compiled, "_LEAST_DONATED", 65)
    method = jswarm.Swarm(
        particles=70, spread_tolerance=0, max_static_iterations=10**9, max_iterations=10**9
    )
    jswarm.minimize(ripples, BOX, method=method, seed=0, max_evals=200)
    earlier = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 1.0)
        with pytest.raises(KeyboardInterrupt) as caught:
            jswarm.minimize(ripples, BOX, method=method, seed=0)
    finally:
        signal.signal(signal.SIGALRM, earlier)
    cut = caught.value.result
    assert cut.nfev > 200
    same = jswarm.minimize(ripples, BOX, method=method, seed=0, callback=lambda so_far: True)
    assert cut.fun <= same.fun
    assert cut.info["memory"]["fun"] == pytest.approx(ripples(cut.info["memory"]["x"]), abs=1e-9)


def test_max_time_cuts_a_batch_of_slow_points_short_and_keeps_those_done():
    def slowly(x):
        time.sleep(0.1)
        return np.sum(np.square(x))

    def fun(x):
        return jax.pure_callback(slowly, x[0], x, vmap_method="sequential")

    method = jswarm.Swarm(particles=70)
    result = jswarm.minimize(fun, BOX, method=method, seed=0, max_time=0.1, host=False)
    assert (result.status, result.fun) == (jswarm.Status.MAX_TIME, sum(result.x**2))
    assert 1 <= result.nfev <= 3


@pytest.mark.slow
def test_points_in_groups_give_what_a_batch_gives(monkeypatch):
    options = {"method": jswarm.Swarm(local="bfgs"), "seed": 0, "max_evals": 300}
    batched = jswarm.minimize(ripples, BOX, **options)
    monkeypatch.setattr("jswarm.evaluation.cost._COSTLY_OPERATIONS", 0)
    grouped = jswarm.minimize(ripples, BOX, **options)
    assert grouped.njev > 0
    assert grouped.x == pytest.approx(batched.x, abs=1e-6)


def test_progress_says_that_it_compiles(capsys):
    jswarm.minimize(lambda x: jnp.sinh(x @ x), BOX, method="swarm", max_evals=50, progress=True)
    assert "compiling" in capsys.readouterr().err


@pytest.mark.slow
def test_a_second_process_compiles_nothing_of_the_method(tmp_path):
    code = """
    import os, sys
    os.environ.pop("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = sys.argv[1]
    import jax, jswarm
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
    jswarm.minimize(lambda x: x @ x, [(-1, 2)], seed=0, max_evals=100)
    print(events.count("compile_requests_use_cache") - events.count("cache_hits"))
    """
    first, second = (int(run_python(code, tmp_path)[0]) for _ in range(2))
    assert first > 5
    assert second == 0


@pytest.mark.parametrize(("name", "value"), [pair for some in cpu.OPTIONS for pair in some.items()])
def test_no_tuning_has_lapsed(name, value):
    assert cpu._is_known(name, value)
