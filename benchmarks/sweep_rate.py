"""Sweeps of scalar objectives with no options, beside SciPy's L-BFGS-B with restarts.

A problem is solved within 1e-6 max(1, |f|) of the best of 60 starts of L-BFGS-B. That peer has
JAX's compiled gradient, and is charged for as many starts as 99% of the problems need. Rates are
for each CPU second, over all threads, and leave out compilation.

    python benchmarks/sweep_rate.py [NAME ...]
"""

import itertools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from harness import cpu_seconds, on_one_thread, table
from models import wave

import jswarm

jax.config.update("jax_enable_x64", True)

CHECKED, STARTS, TURNS = 32, 60, 2
WAVELENGTHS, INDICES = np.linspace(400, 700, 31), (1.38, 2.3, 1.38, 2.3)
LINKS = np.array([1, 0.8, 0.6, 0.4])


class Sweep(NamedTuple):
    fun: Callable
    bounds: list
    rows: np.ndarray


def coating(thicknesses, substrate):
    """The mean reflectance of four layers, in percent, by Abelès' matrices."""
    electric, magnetic = 1, substrate
    for layer in reversed(range(len(INDICES))):
        index = INDICES[layer]
        phase = 2 * np.pi * index * thicknesses[layer] / WAVELENGTHS
        electric, magnetic = (
            jnp.cos(phase) * electric + 1j * jnp.sin(phase) * magnetic / index,
            jnp.cos(phase) * magnetic + 1j * jnp.sin(phase) * electric * index,
        )
    reflected = (electric - magnetic) / (electric + magnetic)
    return 100 * jnp.mean(reflected.real**2 + reflected.imag**2)


def likelihood(x, draws):
    """Of Cauchy's distribution beside a fixed background, for draws in two clusters."""
    density = x[1] / np.pi / (x[1] ** 2 + (draws - x[0]) ** 2)
    return -jnp.log(x[2] * density + (1 - x[2]) / 40).sum()


def arm(angles, goal):
    """A planar arm reaches for a point, with its joints as near to a rest as may be."""
    headings = jnp.cumsum(angles)
    tip = jnp.stack([LINKS @ jnp.cos(headings), LINKS @ jnp.sin(headings)])
    return ((tip - goal) ** 2).sum() + 0.01 * ((angles - 0.3) ** 2).sum()


def sweeps():
    random = np.random.default_rng(0)
    clusters = np.repeat(random.uniform(-15, 15, (2048, 2)), 20, axis=1)
    return {
        "wave": Sweep(lambda x, y: wave.loss(x, y, jnp), wave.bounds, wave.signals(2048)[1]),
        "coating": Sweep(coating, [(0, 200)] * 4, random.uniform(1.45, 2, 256)),
        "likelihood": Sweep(
            likelihood, [(-20, 20), (0.1, 10), (0.01, 0.99)], random.normal(clusters, 0.7)
        ),
        "arm": Sweep(arm, [(-2.8, 2.8)] * 4, random.uniform(-1.8, 1.8, (2048, 2))),
    }


def restarted(sweep):
    """The values that count as solved, and the peer's CPU seconds for a problem."""
    both, box, ends = jax.jit(jax.value_and_grad(sweep.fun)), np.array(sweep.bounds, float), []
    starts = np.random.default_rng(1).uniform(*box.T, (CHECKED, STARTS, len(box)))

    def fun(x, row):
        return jax.device_get(both(x, row))

    def descend_all():
        options = {"jac": True, "bounds": box, "options": {"ftol": 1e-12}}
        for row, own in zip(sweep.rows, starts, strict=False):
            ends.append([scipy.optimize.minimize(fun, x, (row,), **options).fun for x in own])

    fun(box[:, 0], sweep.rows[0])
    with on_one_thread():
        each = cpu_seconds(descend_all) / (CHECKED * STARTS)
    least = np.min(ends, axis=1)
    enough = least + 1e-6 * np.maximum(1, abs(least))
    misses = np.mean(ends > enough[:, None], axis=1)
    return enough, each * next(n for n in itertools.count(1) if np.mean(misses**n) <= 0.01)


def measure(name, sweep):
    (enough, peer), solved = restarted(sweep), []

    def ours(seed):
        found = jswarm.sweep(sweep.fun, sweep.bounds, args=(sweep.rows,), seed=seed)
        solved.append(found.fun[:CHECKED] <= enough)

    each = np.median([cpu_seconds(ours, seed) for seed in range(1 + TURNS)][1:]) / len(sweep.rows)
    return (
        name,
        f"{np.mean(solved):.1%}",
        f"{1 / each:,.0f}",
        f"{1 / peer:.1f}",
        f"{peer / each:.0f}",
    )


if __name__ == "__main__":
    known = sweeps()
    rows = [measure(name, known[name]) for name in sys.argv[1:] or known]
    table(["", "solved", "problems a CPU second", "SciPy's rate", "ratio"], rows)
