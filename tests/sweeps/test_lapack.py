"""Sweeps whose threads all call LAPACK at once. A deadlock would outlast the child's time limit."""

import pytest

from tests.support import run_python

CODE = """
import sys
import jax.numpy as jnp, numpy as np, jswarm

random = np.random.default_rng(0)
matrices, shifts = random.normal(size=(64, 200, 12)), np.linspace(-2, 2, 48)


def fun(x, shift):
    diagonals = jnp.diagonal(jnp.linalg.qr(matrices * (5 + x[0]), mode="r"), 0, 1, 2)
    return (abs(diagonals).mean() / unit - 5 - shift) ** 2


unit = abs(np.diagonal(np.linalg.qr(matrices, mode="r"), 0, 1, 2)).mean()
method = jswarm.Swarm(particles=6) if sys.argv[1] == "swarm" else "auto"
found = jswarm.sweep(fun, [(-3, 4)], args=(shifts,), method=method, max_evals=60, seed=0)
print(np.median(abs(found.x[:, 0] - shifts)))
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["swarm", "auto"])
def test_batched_factorizations_in_every_thread_do_not_hang(method):
    assert float(run_python(CODE, method)[0]) < 0.1
