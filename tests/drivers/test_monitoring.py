"""Callbacks, history, the progress bar, the time limit and Ctrl-C."""

import importlib.machinery
import importlib.util
import io
import re
import signal
import sys
import time

import numpy as np
import pytest

import jswarm
from jswarm import Constraint, Status, Swarm
from tests.support import BOX, PLAIN, assert_identical, each_of, ripples, sphere, start_python

each_mode = pytest.mark.parametrize("host", [False, True], ids=["compiled", "host"])
each_method = each_of(PLAIN, slow=("auto", "multistart"))
ENDLESS = {"max_iterations": 10**9, "max_static_iterations": None, "spread_tolerance": 0}


def solve(host=False, method=PLAIN["swarm"], fun=ripples, **options):
    return jswarm.minimize(fun, BOX, host=host, method=method, seed=0, **options)


@each_mode
@each_method
def test_watching_changes_nothing(host, method):
    seen = []
    result = solve(host, method, max_evals=500, callback=seen.append)
    assert_identical(result, solve(host, method, max_evals=500))
    assert [so_far.nit for so_far in seen] == list(range(1, result.nit + 1))
    assert seen[0].status == Status.RUNNING
    assert all(so_far.fun == pytest.approx(ripples(so_far.x), abs=1e-12) for so_far in seen)


@each_mode
@each_method
def test_a_callback_stops_the_run(host, method):
    def raising(so_far):
        if so_far.nit == 3:
            raise StopIteration

    for callback in (lambda so_far: so_far.nit == 3, raising):
        result = solve(host, method, callback=callback)
        assert (result.nit, result.status, result.success) == (3, Status.STOPPED, True)


@each_mode
@each_of(PLAIN, lambda method: not isinstance(method, jswarm.MCS), slow=("auto", "multistart"))
def test_a_callback_moves_particles(host, method):
    def needle(x):
        return sphere(x) - 1000 * (sphere(x - 4) < 1e-20)

    def steer(so_far):
        so_far.info["particles"][0] = 4.3
        return so_far.info["particles"]

    result = solve(host, method, needle, callback=steer, max_evals=500)
    assert result.x == pytest.approx([4.3, 4.3])


def test_a_callbacks_wrong_answer_is_named():
    with pytest.raises(ValueError, match="no particles to move"):
        solve(True, PLAIN["mcs"], callback=lambda so_far: np.zeros((1, 2)))
    with pytest.raises(ValueError, match=r"callback returned shape \(\).*\(20, 2\)") as caught:
        solve(callback=lambda so_far: 1)
    assert caught.value.result.nit == 1


@each_mode
def test_history_is_the_best_value_against_evaluations(host):
    seen = []
    result = solve(host, method=Swarm(max_iterations=20), history="particles", callback=seen.append)
    history = result.history
    assert history["nfev"].tolist() == [21] + [so_far.nfev for so_far in seen]
    assert history["fun"][1:].tolist() == [so_far.fun for so_far in seen]
    assert history["violation"].tolist() == [0] * 21
    assert history["feasible"].tolist() == [True] * 21
    np.testing.assert_array_equal(history["particles"][5], seen[4].info["particles"])


@pytest.mark.parametrize("iterations", [998, 999, 1000, 5000, 40_000])
def test_a_long_history_is_thinned_all_along(iterations):
    result = solve(
        method=Swarm(**ENDLESS | {"max_iterations": iterations}, boundary="fixed"), history=True
    )
    steps = (result.history["nfev"] - 21) // 20
    assert 499 <= len(steps) <= 1000
    assert (steps[0], steps[-1], result.history["fun"][-1]) == (0, iterations, result.fun)
    assert np.diff(steps).max() <= 2 * np.diff(steps[:-1]).min()
    assert np.all(np.diff(result.history["fun"]) <= 0)


def test_the_progress_bar_ends_on_the_result(capsys):
    limit = Constraint(lambda x: x[0] + x[1], lower=12)
    result = solve(True, constraints=limit, max_evals=300, progress=True)
    printed = capsys.readouterr()
    last = printed.err.rstrip().split("\r")[-1]
    assert printed.out == ""
    assert re.search(rf"300/300.*best={result.fun:.8g}, violation={result.violation:.3g}", last)


def test_a_notebook_gets_its_own_kind_of_bar(monkeypatch):
    import tqdm.auto

    made = []

    class Widget(tqdm.std.tqdm):
        def __init__(self, **options):
            super().__init__(file=io.StringIO(), **options)
            made.append(self)

    monkeypatch.setattr(tqdm.auto, "tqdm", Widget)
    widgets = importlib.util.module_from_spec(importlib.machinery.ModuleSpec("ipywidgets", None))
    monkeypatch.setitem(sys.modules, "ipywidgets", widgets)
    result = solve(progress=True)
    assert [(bar.n, bar.total) for bar in made] == [(result.nfev, None)]


@each_mode
def test_max_time_ends_an_endless_run(host):
    result = solve(host, Swarm(**ENDLESS), max_time=0.2)
    assert (result.status, result.success) == (Status.MAX_TIME, True)
    assert result.fun == pytest.approx(ripples(result.x), abs=1e-12)


def test_max_time_does_not_wait_for_a_whole_batch():
    result = solve(True, fun=lambda x: time.sleep(0.06) or sphere(x), max_time=1e-3)
    assert 1 <= result.nfev <= 2
    assert result.fun == sphere(result.x)


@pytest.mark.slow
def test_ctrl_c_stops_a_compiled_run_and_keeps_its_progress(tmp_path):
    path = tmp_path / "run.npz"
    code = f"""
        import signal, sys
        from tests.support import BOX, jswarm, ripples

        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            method = jswarm.Swarm(**{ENDLESS}, boundary="fixed")
            jswarm.minimize(ripples, BOX, method=method, checkpoint=sys.argv[1], dtype="float64")
        except KeyboardInterrupt as interrupt:
            print(interrupt.result.nfev, interrupt.result.status.name)
    """
    with start_python(code, path) as child:
        try:
            while child.poll() is None and not (path.exists() and jswarm.load(path).nit > 1000):
                time.sleep(0.1)
            before = jswarm.load(path).nit
            child.send_signal(signal.SIGINT)
            output, errors = child.communicate(timeout=60)
        finally:
            child.kill()
    saved = jswarm.load(path)
    assert output.split() == [str(saved.nfev), "INTERRUPTED"], errors
    assert saved.nit >= before
