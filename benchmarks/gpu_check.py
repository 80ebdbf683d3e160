"""Check a GPU's results against the CPU's, and time both.

    python benchmarks/gpu_check.py [--fits N]

It exits with 1 if the devices disagree. Searches magnify rounding, so they are compared by the
minima that they reach, and those by NumPy in float64.
"""

import argparse
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from gpu_counts import loss
from harness import table
from models import wave

import jswarm

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(256, 16))
CENTRE = RANDOM.uniform(-3, 3, 32)


def linear_fits(count):
    """In TF32 these would miss their closed-form solutions by about 1e-3."""
    truths = np.random.default_rng(1).uniform(-4, 4, (count, 16))

    def misfit(x, y):
        return jnp.sum((MATRIX.astype(x.dtype) @ x - y) ** 2)

    options = {"args": (np.float32(truths @ MATRIX.T),), "max_evals": 300, "dtype": "float32"}
    found = jswarm.sweep(misfit, [(-5, 5)] * 16, seed=0, **options)
    return np.abs(found.x - truths).max(axis=1) < 1e-4


def swarm(particles):
    method = jswarm.Swarm(particles=particles, max_iterations=200, local="lbfgs")
    bounds = [(-5, 5)] * len(CENTRE)
    found = jswarm.minimize(lambda x: jnp.sum((x - CENTRE) ** 2), bounds, method=method, seed=0)
    return np.abs(found.x - CENTRE).max() < 1e-4


def workloads(count):
    """Each gives whether each of its problems was solved."""
    truths, signals = wave.signals(count)

    def solved(points):
        """A fit that is better than the true values has found their basin."""
        pairs = np.stack([points, truths[: len(points)]]).T[..., None]
        found, true = np.sum(
            (wave.model(wave.x, *pairs, xp=np) - signals[: len(points), None]) ** 2, axis=-1
        ).T
        return found <= true

    def sweep(signals):
        return jswarm.sweep(loss, wave.bounds, args=(signals,), seed=0).x

    def one_by_one():
        return [jswarm.minimize(loss, wave.bounds, args=(row,), seed=0).x for row in signals[:20]]

    in_jit, fit = jax.jit(sweep), (wave.model, wave.x, signals, wave.bounds)
    return {
        "20 fits, one at a time": lambda: solved(one_by_one()),
        f"A swarm of {4 * count:,}": lambda: swarm(4 * count),
        f"{count // 8:,} linear fits in float32": lambda: linear_fits(count // 8),
        f"`sweep` of {count:,} fits": lambda: solved(sweep(signals)),
        f"{count // 8:,} of them inside `jit`": lambda: solved(in_jit(signals[: count // 8])),
        f"`curve_fit` of {count:,} fits": lambda: solved(jswarm.curve_fit(*fit, seed=0).x),
    }


def measured(work, device):
    """The share solved, and the seconds of the first call and of the second."""
    marks = [time.perf_counter()]
    with jax.default_device(device):
        for _ in range(2):
            solved = np.atleast_1d(work())
            marks.append(time.perf_counter())
    return solved, np.diff(marks)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=16384, help="the size of the sweeps, 8 or more")
    count = max(parser.parse_args().fits, 8)
    host, device = jax.devices("cpu")[0], jax.devices()[0]
    if device == host:
        sys.exit('JAX finds no GPU. Install its CUDA build, as with pip install "jax[cuda13]".')
    print(f"JAX {jax.__version__} on {device.device_kind}\n")
    rows, agreed = [], True
    for name, work in workloads(count).items():
        print(name, file=sys.stderr, flush=True)
        (expected, host_times), (found, times) = measured(work, host), measured(work, device)
        # A search may miss by chance on either device.
        agrees = found.any() and found.sum() >= expected.sum() - len(found) // 200 - 1
        agreed &= agrees
        shares = (f"{solved.mean():.2%}" for solved in (expected, found))
        seconds = (f"{first:.1f}, {second:.3f}" for first, second in (host_times, times))
        rows.append([name, "yes" if agrees else "NO", *shares, *seconds])
    calls = "first and second call, s"
    table(["", "agree", "CPU solved", "GPU solved", f"CPU {calls}", f"GPU {calls}"], rows)
    sys.exit(0 if agreed else 1)


if __name__ == "__main__":
    main()
