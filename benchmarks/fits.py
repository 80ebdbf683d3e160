"""Many curve fits in one sweep, beside a SciPy loop and evosax under vmap.

Least-squares fits of a exp(-b t) cos(w t + p) to 64 noisy samples. A fit is solved if its loss is
within a factor 1 + 1e-4 of a local fit that starts at the true values.

    python benchmarks/fits.py [rates] [cores] [growth] [million] [stragglers]
"""

import os
import sys
from concurrent.futures import wait

import jax
import jax.numpy as jnp
import numpy as np
from harness import evosax_swarm, in_new_process, new_process, peak_memory, seconds, table
from scipy.optimize import differential_evolution, least_squares

import jswarm

jax.config.update("jax_enable_x64", True)

TIMES = np.linspace(0, 2, 64)
BOUNDS = np.array([(0.1, 3), (0, 2), (1, 60), (-np.pi, np.pi)])
TRUE_RANGES = np.array([(0.5, 2.5), (0.2, 1.5), (3, 55), (-2.5, 2.5)])
FITS = 1024
# A shared machine's speed drifts by more than the ratios' margins, so contenders take turns.
TURNS = 5


def wave(x, xp=jnp):
    return x[0] * xp.exp(-x[1] * TIMES) * xp.cos(x[2] * TIMES + x[3])


def loss(x, signal, xp=jnp):
    return xp.sum((wave(x, xp) - signal) ** 2)


def make_signals(count):
    random = np.random.default_rng(0)
    truths = random.uniform(*TRUE_RANGES.T, (count, 4))
    signals = random.normal(0, 0.05, (count, len(TIMES)))
    for signal, truth in zip(signals, truths, strict=True):
        signal += wave(truth, np)
    return truths, signals


def local_loss(truth, signal):
    return 2 * least_squares(lambda x: wave(x, np) - signal, truth, bounds=BOUNDS.T).cost


def ours(signals, **options):
    return lambda seed: jswarm.sweep(loss, BOUNDS, args=(signals,), seed=seed, **options).fun


def scipy_loop(signals):
    return lambda seed: np.array(
        [differential_evolution(loss, BOUNDS, (row, np), rng=seed).fun for row in signals]
    )


def evosax_under_vmap(signals):
    def solve(key, signal):
        return evosax_swarm(key, jax.vmap(lambda x: loss(x, signal)), *BOUNDS.T, 80, 200)

    solve_all = jax.jit(jax.vmap(solve))
    return lambda seed: np.asarray(
        solve_all(jax.random.split(jax.random.key(seed), len(signals)), signals)
    )


def rates():
    truths, signals = make_signals(FITS)
    enough = (1 + 1e-4) * np.array(list(map(local_loss, truths, signals)))
    contenders = {
        "SciPy `differential_evolution` in a loop": scipy_loop(signals[:12]),
        "evosax PSO under `vmap`, 80 x 200": evosax_under_vmap(signals[:128]),
        "jswarm, `max_evals=500`": ours(signals, max_evals=500),
        "jswarm, no options": ours(signals),
    }
    losses = {name: [] for name in contenders}

    def turn(name, seed):
        losses[name].append(contenders[name](seed))

    first, *later = [
        [seconds(turn, name, seed) for name in contenders] for seed in range(1 + TURNS)
    ]
    measured = []
    for name, cold, warm in zip(contenders, first, np.mean(later, axis=0), strict=True):
        solved = np.array(losses[name]) <= enough[: len(losses[name][0])]
        share = f"{solved.mean():.2%} of {solved.size:,}"
        measured.append((name, share, solved.sum(axis=1).mean() / warm, cold - warm))
    scipy, evosax = measured[0][2], measured[1][2]
    table(
        ["", "solved", "solved fits a second", "to SciPy", "to evosax", "compile, s"],
        [
            [
                name,
                share,
                f"{rate:,.1f}",
                f"{rate / scipy:,.1f}",
                f"{rate / evosax:.1f}",
                f"{max(extra, 0):.0f}",
            ]
            for name, share, rate, extra in measured
        ],
    )


def time_sweep(seed):
    return seconds(ours(make_signals(FITS)[1], max_evals=500), seed)


def cores():
    """Two separate processes at once show how much this machine's second core can add."""
    allowed = sorted(os.sched_getaffinity(0))
    with new_process() as first, new_process() as second, new_process() as both:
        compiling = []
        for process, own in ((first, allowed[:1]), (second, allowed[1:2]), (both, allowed[:2])):
            # A new process inherits its cores, so XLA and jswarm both start with that many.
            os.sched_setaffinity(0, own)
            compiling.append(process.submit(time_sweep, 0))
        os.sched_setaffinity(0, allowed)
        wait(compiling)

        def rate(seed, *processes):
            return sum(1 / t.result() for t in [p.submit(time_sweep, seed) for p in processes])

        teams = [first], [both], [second], [first, second]
        one, two, other, apart = np.sum([[rate(s, *t) for t in teams] for s in range(TURNS)], 0)
    two, apart = np.array([two, apart]) / np.mean([one, other])
    print(f"Two cores give {two:.2f} times one; two separate processes give {apart:.2f}.\n")


def parabola(x, centre):
    return (x[0] - centre) ** 2


def time_and_memory(count, cheap):
    data = np.linspace(-4, 4, count) if cheap else make_signals(count)[1]
    fun, bounds, budget = (parabola, [(-5, 5)], 100) if cheap else (loss, BOUNDS, 500)
    results = []

    def run(rows):
        results.append(jswarm.sweep(fun, bounds, args=(rows,), max_evals=budget, seed=0))

    # This many give the same chunks, so the timed call compiles nothing.
    compiling = seconds(run, data[:8192])
    took = seconds(run, data)
    held = data.nbytes + sum(leaf.nbytes for leaf in jax.tree.leaves(results[-1]))
    return [
        f"{count:,}",
        f"{took:.1f}",
        f"{compiling:.0f}",
        f"{peak_memory() / 2**20:,.0f}",
        f"{held / 2**20:,.0f}",
    ]


def report_sizes(counts, cheap):
    header = ["problems", "seconds", "warm-up, s", "peak memory, MiB", "inputs and outputs, MiB"]
    table(header, [in_new_process(time_and_memory, count, cheap) for count in counts])


def stragglers():
    signals = make_signals(2 * FITS)[1]
    even = np.full(len(signals), 500)
    uneven = np.where(np.arange(len(signals)) % 100 == 50, 50 * 500, 500)
    runs = [ours(signals, max_evals=budgets) for budgets in (even, uneven)]
    times = [[seconds(run, seed) for run in runs] for seed in range(TURNS)]
    without, with_them = np.sum(times[1:], axis=0)
    print(
        f"With 1% on 50 times the budget, a sweep takes {with_them / without:.2f} times as long.\n"
    )


if __name__ == "__main__":
    parts = {
        "rates": rates,
        "cores": cores,
        "growth": lambda: report_sizes([10_000, 100_000, 10_000], cheap=False),
        "million": lambda: report_sizes([1_000_000], cheap=True),
        "stragglers": stragglers,
    }
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    for part in sys.argv[1:] or parts:
        parts[part]()
