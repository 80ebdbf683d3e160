"""The command line keeps its result, and its inputs."""

import subprocess
import sys

import pytest

import jswarm
from tests.support import child_environment

MODEL = """
import os, signal

def bowl(x):
    return (x["λ"] - 1) ** 2

def evicted(x, calls=[]):
    calls.append(x)
    if len(calls) == 30:
        os.kill(os.getpid(), signal.SIGTERM)
    return bowl(x)
"""


def run(folder, function, out, **environment):
    (folder / "model.py").write_text(MODEL, encoding="utf-8")
    config = f'problem = "model.py:{function}"\nhost = true\nmethod = "swarm"\nseed = 0\n'
    config += 'max_evals = 2000\n[bounds]\n"λ" = [-5, 5]\n'
    (folder / "run.toml").write_text(config, encoding="utf-8")
    command = [sys.executable, "-m", "jswarm", "run", folder / "run.toml", "--out", folder / out]
    environment = child_environment() | {"XDG_CACHE_HOME": str(folder)} | environment
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


def test_sigterm_saves_the_result_so_far(tmp_path):
    assert run(tmp_path, "evicted", "r.npz").returncode == 143
    assert 0 < jswarm.load(tmp_path / "r.npz").nfev < 2000


def test_a_name_that_the_output_cannot_encode(tmp_path):
    ended = run(tmp_path, "bowl", "r.npz", PYTHONIOENCODING="cp1252")
    assert "x \\u03bb" in ended.stdout
    assert jswarm.load(tmp_path / "r.npz").x["λ"] == pytest.approx(1, abs=0.05)


def test_out_never_replaces_the_model(tmp_path):
    assert "would overwrite" in run(tmp_path, "bowl", "model.py").stderr
    assert (tmp_path / "model.py").read_text(encoding="utf-8") == MODEL
