"""A checkpoint has one writer."""

import errno
import os
import sys

import numpy as np
import pytest

import jswarm
from jswarm.storage.lock import Lock
from tests.support import BOX, METHODS, ripples, start_python

OPTIONS = {"method": METHODS["swarm"], "seed": 0, "max_evals": 60}
CALLS = {
    "run": lambda fun, path: jswarm.minimize(fun, BOX, host=True, checkpoint=path, **OPTIONS),
    "sweep": lambda fun, path: jswarm.sweep(
        fun, BOX, args=(np.ones(2),), host=True, checkpoint=path, **OPTIONS
    ),
    "solver": lambda fun, path: jswarm.Solver(BOX, checkpoint=path, **OPTIONS),
}


@pytest.mark.parametrize("second", CALLS)
@pytest.mark.parametrize("first", ["run", "sweep"])
def test_a_live_checkpoint_is_refused_to_a_second_call(tmp_path, first, second):
    (tmp_path / "link").symlink_to(tmp_path / "run")

    def fun(x, *args):
        with pytest.raises(RuntimeError, match="in use by another run"):
            CALLS[second](ripples, tmp_path / "link")
        return ripples(x)

    assert np.all(CALLS[first](fun, tmp_path / "run").nfev == 60)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link", "run"]


def test_a_solver_gives_way_to_a_later_one_and_then_refuses_to_go_on(tmp_path):
    older, newer = (CALLS["solver"](None, tmp_path / "run") for _ in range(2))
    with pytest.raises(RuntimeError, match="took it over"):
        older.tell(ripples(older.ask()))
    while not newer.done:
        newer.tell(ripples(newer.ask()))
    assert list(tmp_path.iterdir()) == [tmp_path / "run"]


@pytest.mark.slow
def test_another_processs_lock_lasts_as_long_as_it_lives(tmp_path):
    code = """
        import sys
        from tests.storage.test_lock import CALLS

        solver = CALLS["solver"](None, sys.argv[1])
        print(flush=True)
        sys.stdin.read()
    """
    with start_python(code, tmp_path / "run", stdin=-1) as child:
        assert child.stdout.readline(), child.stderr.read()
        for call in CALLS.values():
            with pytest.raises(RuntimeError, match="in use by another run"):
                call(ripples, tmp_path / "run")
        child.kill()
    assert CALLS["run"](ripples, tmp_path / "run").nfev == 60


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_neither_frees_the_lock_nor_keeps_it(tmp_path):
    code = """
        import os, pathlib, sys
        from jswarm.storage.lock import Lock

        lock = Lock(pathlib.Path(sys.argv[1]), yields=False)
        if os.fork() == 0:
            del lock
            print(flush=True)
        sys.stdin.read()
    """
    with start_python(code, tmp_path / "run", stdin=-1) as parent:
        assert parent.stdout.readline(), parent.stderr.read()
        with pytest.raises(RuntimeError, match="in use by another run"):
            Lock(tmp_path / "run", yields=False)
        parent.kill()
        parent.wait()
        assert Lock(tmp_path / "run", yields=False).held


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_still_takes_checkpoints(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert CALLS["run"](ripples, tmp_path / "run").nfev == 60
    assert list(tmp_path.iterdir()) == [tmp_path / "run"]


def test_a_missing_folder_is_not_made(tmp_path):
    with pytest.raises(FileNotFoundError, match="cannot write"):
        Lock(tmp_path / "missing" / "run", yields=False)
    assert not list(tmp_path.iterdir())
