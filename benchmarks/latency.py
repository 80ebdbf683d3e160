"""How long one waits for an answer, compilation included, beside Optimistix, evosax and SciPy.

Each figure is from a fresh process, by the clock. Run this with no JAX_COMPILATION_CACHE_DIR.

    python benchmarks/latency.py
"""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
from harness import evosax_swarm, in_new_process, seconds, table
from models import wave

import jswarm

WIDE, BOX = [(-500, 500)] * 2, [(-5, 5)] * 3
TURNS = 2

# Objectives as someone might write them one after another. The first warms both sides.
EDITS = {
    "": lambda x: jnp.sum((x - 2) ** 2 + 3 * jnp.sin(3 * x)),
    "a parabola": lambda x: jnp.sum((x - 1) ** 2),
    "Rosenbrock's": lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
    "Styblinski and Tang's": lambda x: jnp.sum(x**4 - 16 * x**2 + 5 * x),
    "Rastrigin's": lambda x: jnp.sum((x - 1.3) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 1.3))),
    "Schwefel's": lambda x: schwefel(100 * x),
    "steps, which need the populations": lambda x: jnp.sum(jnp.round(3 * (x - 1)) ** 2),
}


def schwefel(x):
    return jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))), axis=-1)


def timed(call):
    """Its seconds, once JAX has started."""
    jnp.zeros(1).block_until_ready()
    return seconds(call)


def data():
    """A tenth of the sets hold only noise."""
    jax.config.update("jax_enable_x64", True)
    truths, signals = wave.signals(1000)
    signals[::10] = np.random.default_rng(1).normal(0, wave.noise, signals[::10].shape)
    return truths, signals


def optimistix_first_call():
    import optimistix

    def solve(start, signal):
        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
        return optimistix.least_squares(
            lambda x, signal: wave.residuals(x, signal, jnp), solver, start, signal, throw=False
        ).value

    rows = [array[1:65] for array in data()]
    return timed(lambda: np.asarray(jax.jit(jax.vmap(solve))(*rows)))


def fit(signals, bounds=wave.bounds, **options):
    return timed(lambda: jswarm.curve_fit(wave.model, wave.x, signals, bounds, seed=0, **options))


def first_fits():
    return fit(data()[1])


def first_sweep():
    options = {"args": (data()[1],), "seed": 0}
    return timed(lambda: jswarm.sweep(lambda x, y: wave.loss(x, y, jnp), wave.bounds, **options))


def afternoon():
    """One fit; 900; 170; 900 with x0; and 41 with each of two parameters held in turn."""
    truths, signals = data()
    took = fit(signals[1]) + fit(signals[:900]) + fit(signals[:170])
    took += fit(signals[:900], x0=wave.bounds.mean(axis=1))
    for held in (0, 1):
        bounds = list(map(tuple, wave.bounds))
        bounds[held] = jswarm.Each(truths[:41, held])
        took += fit(signals[:41], bounds)
    return took


def readme():
    return timed(lambda: jswarm.minimize(schwefel, WIDE, seed=0))


def evosax_first_call():
    import evosax.algorithms  # noqa: F401

    lower, upper = jnp.asarray(WIDE, float).T
    run = jax.jit(lambda key: evosax_swarm(key, schwefel, lower, upper, 20, 200))
    return timed(lambda: float(run(jax.random.key(0))))


def after_edits():
    from scipy.optimize import dual_annealing

    def ours(fun):
        jswarm.minimize(fun, BOX, seed=0)

    def scipys(fun):
        compiled = jax.jit(fun)
        dual_annealing(lambda x: float(compiled(x)), BOX, rng=0)

    return [[seconds(run, fun) for run in (ours, scipys)] for fun in EDITS.values()][1:]


if __name__ == "__main__":
    runs = first_fits, first_sweep, afternoon, optimistix_first_call, readme, evosax_first_call
    turns = [[in_new_process(run) for run in runs] for _ in range(TURNS)]
    fits, sweep, whole, optimistix, example, evosax = np.median(turns, axis=0)
    edits = in_new_process(after_edits)
    means = [statistics.geometric_mean(side) for side in zip(*edits, strict=True)]
    names = [f"An edit to {name}" for name in list(EDITS)[1:]] + ["Those edits' geometric mean"]
    rows = [
        ("A first `curve_fit` of 1,000 data sets", "Optimistix", fits, optimistix),
        ("A first `sweep` of their sums of squares", "Optimistix", sweep, optimistix),
        ("An afternoon of six calls", "Optimistix", whole, optimistix),
        ("The README's first example", "evosax", example, evosax),
        *((n, "`dual_annealing`", *pair) for n, pair in zip(names, [*edits, means], strict=True)),
    ]
    table(
        ["", "jswarm, s", "peer", "peer, s", "ratio"],
        [[name, f"{a:.2f}", peer, f"{b:.2f}", f"{a / b:.2f}"] for name, peer, a, b in rows],
    )
