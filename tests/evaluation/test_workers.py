import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

import jswarm
from jswarm.workers import worker_main
from tests.support import BOX, METHODS, assert_identical, start_python


def solve(workers, fun=None, **options):
    shift = np.array([1.0, 2.0])
    fun = fun or (lambda x: np.square(x[..., 0] - shift[0]) + np.square(x[..., 1] - shift[1]))
    options = {"method": METHODS["swarm"], "seed": 0, "max_evals": 150} | options
    return jswarm.minimize(fun, BOX, workers=workers, **options)


@pytest.fixture(scope="module")
def serial():
    return solve(1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_threads_and_maps(serial, vectorized):
    with ThreadPoolExecutor(3) as pool:
        for workers in (pool, pool.map, map):
            assert_identical(solve(workers, vectorized=vectorized), serial)


def test_threads_really_share_the_work():
    together = threading.Barrier(2, timeout=30)
    with ThreadPoolExecutor(2) as pool:
        assert solve(pool, lambda x: together.wait(), max_evals=20).nfev == 20


@pytest.mark.slow
def test_a_number_of_processes_takes_a_closure(serial):
    here = os.getpid()
    fun = lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (os.getpid() == here)  # noqa: E731
    assert_identical(solve(2, fun), serial)


@pytest.mark.slow
def test_the_users_own_process_pool_takes_a_closure(serial):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_identical(solve(pool), serial)


@pytest.fixture(scope="module")
def dask():
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "allowed_failures": 0},
        "silence_logs": 100,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_dask_cluster(serial, dask):
    assert_identical(solve(dask), serial)


BAD = [[4.125, 1.0], [4.0, 2.0], [3.0, 2.0]]
SHORT = {"x0": BAD, "max_evals": 30}


def failing(how):
    """A function that fails at the first point of BAD, and travels by value."""

    def fun(x):
        if (x[..., 0] == 4.125).any():
            if how == "crash":
                os._exit(3)
            time.sleep(600 if how == "hang" else 0)
            raise ValueError
        return (x[..., 0] - 1) ** 2 + (x[..., 1] - 2) ** 2

    return fun


@pytest.fixture(scope="module")
def one_failed():
    result = solve(1, failing("raise"), catch=ValueError, **SHORT)
    assert result.n_failed == 1
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workers", "how", "options"),
    [
        (2, "crash", {"catch": Exception}),
        (2, "crash", {"catch": RuntimeError, "vectorized": True}),
        (None, "hang", {"catch": TimeoutError, "max_eval_time": 1}),
        ("dask", "hang", {"catch": TimeoutError, "max_eval_time": 1}),
        ("dask", "crash", {"catch": Exception}),
    ],
)
def test_a_caught_crash_or_hang_is_one_failed_point(request, one_failed, workers, how, options):
    workers = request.getfixturevalue("dask") if workers == "dask" else workers
    assert_identical(solve(workers, failing(how), **SHORT, **options), one_failed)


@pytest.mark.slow
def test_the_users_broken_pool_is_replaced(one_failed):
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(RuntimeWarning, match="broke the executor"),
    ):
        assert_identical(solve(pool, failing("crash"), catch=Exception, **SHORT), one_failed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workers", "how", "error", "options"),
    [
        (2, "crash", RuntimeError, {"catch": ValueError}),
        ("dask", "crash", RuntimeError, {}),
        (1, "hang", TimeoutError, {"max_eval_time": 0.5}),
    ],
)
def test_otherwise_the_error_names_the_point(request, workers, how, error, options):
    workers = request.getfixturevalue("dask") if workers == "dask" else workers
    with pytest.raises(error, match=r"at x = \[4.125, 1.0\].*pass catch="):
        solve(workers, failing(how), **SHORT, **options)


@pytest.mark.slow
def test_the_call_that_learns_a_constraints_size_has_the_time_limit_too():
    limit = jswarm.Constraint(failing("hang"), upper=1)
    with pytest.raises(TimeoutError, match=r"at x = \[4.125, 1.0\]"):
        solve(None, constraints=limit, max_eval_time=0.5, **SHORT)


@pytest.mark.slow
def test_a_process_computes_in_the_callers_precision_and_raises_its_exceptions():
    third = jnp.ones(()) / 3

    class OwnError(Exception):
        pass

    def fun(x):
        raise OwnError(float(third), jnp.ones(1).dtype)

    with pytest.raises(OwnError) as caught:
        solve(1, fun, max_eval_time=60)
    assert caught.value.args == (1 / 3, np.float64)
    assert "in fun" in str(caught.value.__cause__)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGINT", "max_time"])
def test_workers_and_their_programs_end_quietly_with_the_parent(ending):
    code = """
        import os, subprocess, sys
        from tests.support import BOX, METHODS, jswarm

        def fun(x):
            if x[0] != 0:
                subprocess.Popen(["sleep", "600"])
                print(flush=True)
                sum(range(10**12))  # holds the interpreter's lock
            return 0.0

        try:
            limit = 4 if sys.argv[1] == "max_time" else None
            jswarm.minimize(fun, BOX, method=METHODS["swarm"], workers=2, max_time=limit)
        except KeyboardInterrupt:
            pass
    """
    with start_python(code, ending, start_new_session=True) as child:
        if ending != "max_time":
            assert child.stdout.readline(), child.stderr.read()
            os.killpg(child.pid, getattr(signal, ending))
        # Every descendant holds these pipes, so they close only when all have ended.
        assert child.communicate(timeout=120)[1] == ""


@pytest.mark.slow
def test_each_process_draws_its_own_noise(tmp_path):
    def fun(x):
        time.sleep(0.1)
        (tmp_path / str(np.random.random())).touch(exist_ok=False)
        return 0.0

    assert solve(3, fun, max_evals=9).nfev == len(list(tmp_path.iterdir())) == 9


@pytest.mark.slow
def test_workers_start_where_there_is_no_fork(monkeypatch, one_failed):
    monkeypatch.setattr(worker_main, "FORKS", False)
    assert_identical(solve(2, failing("crash"), catch=Exception, **SHORT), one_failed)


def test_a_sweep_has_the_points_of_several_problems_out_at_once():
    together, met = threading.Barrier(3, timeout=30), set()

    def fun(x, centre):
        if float(centre) not in met:
            met.add(float(centre))
            together.wait()
        return (x[0] - centre) ** 2

    options = {"args": (np.arange(3.0),), "method": METHODS["swarm"], "seed": 0, "max_evals": 50}
    with ThreadPoolExecutor(4) as pool:
        result = jswarm.sweep(fun, BOX, workers=pool, **options)
    for workers in (1, map):
        assert_identical(jswarm.sweep(fun, BOX, workers=workers, **options), result)


def test_an_exception_in_a_worker_arrives_as_itself():
    def fun(x):
        if x[0] > 4:
            raise LookupError("no table for this point")
        return x[0]

    with ThreadPoolExecutor(2) as pool, pytest.raises(LookupError, match="no table") as caught:
        solve(pool, fun)
    assert caught.value.result.fun == caught.value.result.x[0]


@pytest.mark.slow
def test_a_dead_worker_is_named_and_progress_is_kept(serial, tmp_path):
    poison, path = tmp_path / "poison", tmp_path / "run.npz"

    def fun(x):
        if poison.exists():
            os._exit(1)
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2

    with pytest.raises(RuntimeError, match="worker process died") as caught:
        solve(2, fun, checkpoint=path, callback=lambda so_far: so_far.nit == 2 and poison.touch())
    assert caught.value.result.nfev == jswarm.load(path).nfev > 40
    poison.unlink()
    assert_identical(solve(1, fun, checkpoint=path), serial)


def test_what_cannot_be_sent_is_named():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot be sent to worker processes.*lock"):
        solve(2, lambda x: lock and x[0])
