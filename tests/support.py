"""What many tests share. Problems of one shape share compiled code, so most have two variables."""

import contextlib
import dataclasses
import os
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import jswarm

ROOT = Path(__file__).parent.parent
BOX = [(-5.0, 5.0), (-4.0, 6.0)]

# A method joins the promises and the cases by an entry here.
METHODS = {
    "auto": jswarm.Auto(),
    "swarm": jswarm.Swarm(spread_tolerance=0),
    "swarm+sqp": jswarm.Swarm(spread_tolerance=0, local="sqp", exterior_tolerance=1e-10),
    "mcs": jswarm.MCS(max_static_sweeps=1000),
    "multistart": jswarm.Multistart(max_attempts=50),
}
PLAIN = {name: method for name, method in METHODS.items() if "+" not in name}


def takes_constraints(method):
    """Whether it takes general constraints, and integer variables."""
    return isinstance(method, jswarm.Auto | jswarm.Swarm)


def slow(*values, **options):
    """A case of a parametrized test that only a full run takes."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def each_of(methods, only=lambda method: True, slow=()):
    """Run a test for those methods that pass `only`; with the `slow` names, only in a full run."""
    cases = [
        pytest.param(method, id=name, marks=[pytest.mark.slow] * (name in slow))
        for name, method in methods.items()
        if only(method)
    ]
    return pytest.mark.parametrize("method", cases)


def brief(method):
    """A budget within which auto only samples and descends, which halves its compile time."""
    return {"max_evals": 500} if isinstance(method, jswarm.Auto) else {}


def within(doubles, singles):
    """A tolerance for results in JAX's default precision, which is float32 with --newcomer."""
    return doubles if jax.config.jax_enable_x64 else singles


def sphere(x):
    return ((x - 0.3) ** 2).sum(axis=-1)


def ripples(x, shift=1.7):
    """Rastrigin's function, for NumPy or JAX, with its minimum of 0 at `shift`."""
    xp = x.__array_namespace__()
    return ((x - shift) ** 2 + 10 * (1 - xp.cos(2 * np.pi * (x - shift)))).sum(axis=-1)


class Logged:
    """A Python function that keeps its points and values."""

    def __init__(self, function):
        self._function, self._points, self._values = function, [], []

    def __call__(self, x, *args):
        self._points.append(x)
        self._values.append(self._function(x, *args))
        return self._values[-1]

    @property
    def calls(self):
        return len(self._points)

    @property
    def points(self):
        return np.array(self._points)

    @property
    def values(self):
        return np.array(self._values)


@contextlib.contextmanager
def counting_compilations():
    compiled = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def as_on_an_accelerator():
    """Make the choices that an accelerator gets, and run them on the CPU."""
    return mock.patch("jswarm.runtime.cpu.in_use", return_value=False)


def assert_identical(first, second):
    """Two results agree in every bit of every leaf, but for their times."""
    first, second = (
        dataclasses.replace(result, info={k: v for k, v in result.info.items() if k != "times"})
        for result in (first, second)
    )
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for (path, a), b in zip(jax.tree.leaves_with_path(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, err_msg=jax.tree_util.keystr(path), strict=True)


def child_environment(**extra):
    return os.environ | {"PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"} | extra


def start_python(code, *arguments, **options):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, **{"env": child_environment(), **pipes, **options})


def run_python(code, *arguments, **options):
    """The output and errors of a new Python process that must succeed."""
    with start_python(code, *arguments, **options) as child:
        try:
            output, errors = child.communicate(timeout=300)
        finally:
            child.kill()
    assert child.returncode == 0, errors
    return output, errors
