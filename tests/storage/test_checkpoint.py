import contextlib
import dataclasses
import errno
import json
import os
import random
import shutil
import time

import numpy as np
import pytest

import jswarm
from jswarm import Constraint, Status, Swarm
from jswarm.storage import checkpoint_file
from tests.support import (
    BOX,
    METHODS,
    PLAIN,
    ROOT,
    Logged,
    assert_identical,
    each_of,
    ripples,
    run_python,
    slow,
    sphere,
    start_python,
)

each_mode = pytest.mark.parametrize("host", [False, True], ids=["compiled", "host"])
SWARM = METHODS["swarm"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


def solve(path=None, fun=ripples, bounds=BOX, **options):
    options = {"host": True, "method": SWARM, "seed": 0, "dtype": "float64"} | options
    return jswarm.minimize(fun, bounds, checkpoint=path, **options)


@pytest.mark.slow
def test_forty_iterations_equal_twenty_a_new_process_and_twenty_more(path):
    code = """
        import sys
        from tests.support import BOX, jswarm, ripples

        for host in (False, True):
            method = jswarm.Swarm(max_iterations=20, spread_tolerance=0)
            options = dict(method=method, seed=0, host=host, dtype="float64")
            jswarm.minimize(ripples, BOX, checkpoint=sys.argv[1] + str(host), **options)
    """
    run_python(code, path)
    for host in (False, True):
        options = {"method": dataclasses.replace(SWARM, max_iterations=40), "host": host}
        assert jswarm.load(f"{path}{host}").nit == 20
        assert_identical(solve(f"{path}{host}", **options), solve(**options))


@each_mode
@pytest.mark.parametrize("budget", [1, 30, 41, 333])
def test_a_larger_budget_goes_on_as_if_it_had_been_given_at_first(path, host, budget):
    assert solve(path, host=host, max_evals=budget).status == Status.MAX_EVALS
    assert_identical(solve(path, host=host, max_evals=700), solve(host=host, max_evals=700))


@each_of(PLAIN)
def test_no_evaluation_is_made_twice_but_the_two_that_recognise_the_function(path, method):
    fun = Logged(ripples)
    first = solve(path, fun, method=method, max_evals=333)
    assert_identical(solve(path, fun, method=method, max_evals=333), first)
    assert fun.calls == 333 + 2
    longer = solve(path, fun, method=method, max_evals=700)
    assert (longer.nfev, fun.calls) == (700, 700 + 4)
    assert longer.fun <= first.fun


@pytest.mark.slow
def test_a_polished_run_goes_on_from_before_its_polish(path):
    short, long = (Swarm(local="bfgs", max_iterations=n, spread_tolerance=0) for n in (3, 9))
    solve(path, method=short)
    assert_identical(solve(path, method=long), solve(method=long))


def test_an_exception_in_mid_batch_loses_nothing(path):
    fun = Logged(ripples)
    with pytest.raises(ZeroDivisionError):
        solve(path, lambda x: 1 / 0 if fun.calls == 49 else fun(x), seed=None, max_evals=200)
    saved = jswarm.load(path)
    assert (saved.nfev, saved.fun) == (49, fun.values.min())
    assert_identical(
        solve(path, fun, seed=None, max_evals=200), solve(seed=saved.seed, max_evals=200)
    )
    assert fun.calls == 200 + 2


@pytest.mark.slow
def test_a_process_killed_at_random_moments_ends_with_the_same_result(path):
    code = """
        import sys, time
        from jswarm.storage import checkpoint_file
        from tests.support import BOX, METHODS, jswarm, ripples

        # Save at every turn, so that kills land inside writes too.
        checkpoint_file._LEAST_INTERVAL = checkpoint_file._WORK_PER_SAVE = 0
        announce = lambda so_far: print(flush=True) or time.sleep(0.01)
        options = dict(method=METHODS["swarm"], seed=0, host=True, callback=announce)
        jswarm.minimize(ripples, BOX, checkpoint=sys.argv[1], **options)
    """
    whole, moments, reached = solve(), random.Random(0), [0]
    for _ in range(3):
        with start_python(code, path) as child:
            for _ in range(3):
                assert child.stdout.readline(), child.stderr.read()
            time.sleep(moments.uniform(0, 0.2))
            child.kill()
        reached.append(jswarm.load(path).nfev)
    assert np.all(np.diff([*reached, whole.nfev]) > 0)
    assert_identical(solve(path), whole)


def test_a_failing_write_keeps_the_old_file_and_the_run(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    solve(path, max_evals=100)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    monkeypatch.setattr(checkpoint_file, "_LEAST_INTERVAL", 0)
    with (
        pytest.warns(RuntimeWarning, match="run goes on") as warned,
        pytest.raises(OSError, match=r"run\.ckpt: No space") as caught,
    ):
        solve(path, max_evals=300, callback=lambda so_far: None)
    assert len(warned) == 1
    assert_identical(caught.value.result, solve(max_evals=300))
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_a_path_that_cannot_be_written_fails_before_the_search(tmp_path):
    fun = Logged(ripples)
    with pytest.raises(OSError, match=r"cannot write.*missing"):
        solve(tmp_path / "missing" / "run", fun)
    assert fun.calls == 0


@each_mode
@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"fun": sphere}, "(fun gave|has changed)"),
        ({"args": (1.8,)}, "number of args"),
        ({"bounds": [(-5, 5), (-4, 7)]}, "bounds was"),
        slow({"bounds": [(-5, 5)] * 3}, "variables was"),
        ({"seed": 1}, "seed was"),
        slow({"dtype": "float32"}, "dtype was float64"),
        ({"method": Swarm(social=1)}, "option social was 2.0 and is now 1"),
        slow({"constraints": Constraint(lambda x: x[0], 0)}, "constraint limits"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_kept(path, host, change, complaint):
    solve(path, host=host, max_evals=50)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"different problem.*{complaint}"):
        solve(path, host=host, **change)
    assert path.read_bytes() == before


def from_the_future(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    manifest = json.loads(arrays["manifest"].tobytes()) | {"version": 2}
    with open(path, "wb") as file:
        np.savez(file, **arrays | {"manifest": np.frombuffer(json.dumps(manifest).encode(), "u1")})


def with_a_flipped_bit(path):
    data = bytearray(path.read_bytes())
    data[data.index(jswarm.load(path).x.tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("my thesis"), "not a jswarm file"),
        (with_a_flipped_bit, "damaged"),
        (from_the_future, "version 2.*upgrade"),
        (lambda path: jswarm.load(path).save(path), "holds a result and no run"),
    ],
)
def test_an_unusable_file_is_named_and_kept(path, spoil, complaint):
    solve(path, max_evals=50)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=complaint):
        solve(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", PLAIN)
def test_a_checkpoint_of_version_1_opens_and_resumes(path, name):
    # Each was written by solve(path, method=..., max_evals=50), and must never be written again.
    shutil.copy(ROOT / f"tests/drivers/checkpoint-v1-{name}.npz", path)
    saved = jswarm.load(path)
    assert (saved.nfev, saved.status) == (50, Status.MAX_EVALS)
    assert saved.fun == pytest.approx(ripples(saved.x))
    fun, options = Logged(ripples), {"method": PLAIN[name], "max_evals": 200}
    restarts = name == "auto"
    with pytest.warns(match="goes on") if restarts else contextlib.nullcontext():
        resumed = solve(path, fun, **options)
    assert (fun.calls, resumed.nfev) == (150 + 2, 200)
    assert resumed.fun < saved.fun if restarts else resumed.x == pytest.approx(solve(**options).x)
