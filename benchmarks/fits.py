"""Many fits of the damped wave by the clock, beside SciPy and Optimistix, and very large ones.

A fit is solved if its sum of squares is within a factor 1 + 1e-4 of a local fit that starts at the
true values.

    python benchmarks/fits.py [peers] [million] [points] [cores] [stragglers]
"""

import os
import sys
import tempfile
from concurrent.futures import wait
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from harness import in_new_process, new_process, peak_memory, seconds, table
from models import wave
from scipy.optimize import differential_evolution

import jswarm

jax.config.update("jax_enable_x64", True)

FITS, CHECKED = 8192, 1024
# A shared machine's speed drifts by more than the ratios' margins, so contenders take turns.
TURNS = 3


def ours(work, signals):
    return lambda seed: jswarm.curve_fit(work.model, work.x, signals, work.bounds, seed=seed).fun


def evolution_loop(work, signals):
    return lambda seed: np.array(
        [differential_evolution(work.loss, work.bounds, (row,), rng=seed).fun for row in signals]
    )


def optimistix_under_vmap(work, starts, signals):
    import optimistix

    def solve(start, signal):
        found = optimistix.least_squares(
            lambda x, signal: work.residuals(x, signal, jnp),
            optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6),
            start,
            signal,
            max_steps=50,
            throw=False,
        )
        return work.loss(found.value, signal, jnp)

    # In chunks, so that few fits wait for a slow one.
    solve_all = jax.jit(lambda *rows: jax.lax.map(lambda row: solve(*row), rows, batch_size=64))
    return lambda seed: np.asarray(solve_all(starts[: len(signals)], signals))


def rates(work, count):
    truths, signals = work.signals(count)
    enough, guesses = work.enough(truths[:CHECKED], signals), work.good_guesses(truths)
    centres = np.broadcast_to(work.bounds.mean(axis=1), truths.shape)
    contenders = {
        "SciPy `differential_evolution` in a loop": evolution_loop(work, signals[:12]),
        "SciPy `least_squares` from a good guess": lambda seed: work.local_fits(
            guesses, signals[:128]
        ),
        "Optimistix from a good guess": optimistix_under_vmap(work, guesses, signals[:1024]),
        "Optimistix from the centre": optimistix_under_vmap(work, centres, signals[:1024]),
        "`curve_fit`, no options": ours(work, signals),
    }
    losses = {name: [] for name in contenders}

    def turn(name, seed):
        losses[name].append(contenders[name](seed))

    first, *later = [
        [seconds(turn, name, seed) for name in contenders] for seed in range(1 + TURNS)
    ]
    measured = []
    for name, cold, warm in zip(contenders, first, np.median(later, axis=0), strict=True):
        found = np.array(losses[name])
        solved = np.mean(found[:, :CHECKED] <= enough[: found.shape[1]])
        measured.append(
            (name, f"{solved:.1%}", solved * found.shape[1] / warm, max(cold - warm, 0))
        )
    table(
        ["", "mean share solved", "solved fits a second", "to SciPy's loop", "compile, s"],
        [
            [name, share, f"{rate:,.1f}", f"{rate / measured[0][2]:,.0f}", f"{extra:.1f}"]
            for name, share, rate, extra in measured
        ],
    )


def time_fits(seed):
    return seconds(ours(wave, wave.signals(FITS)[1]), seed)


def cores():
    """Two separate processes at once show how much this machine's second core can add."""
    allowed = sorted(os.sched_getaffinity(0))
    with new_process() as first, new_process() as second, new_process() as both:
        compiling = []
        for process, own in ((first, allowed[:1]), (second, allowed[1:2]), (both, allowed[:2])):
            # A new process inherits its cores, so XLA and jswarm both start with that many.
            os.sched_setaffinity(0, own)
            compiling.append(process.submit(time_fits, 0))
        os.sched_setaffinity(0, allowed)
        wait(compiling)

        def rate(seed, *processes):
            return sum(1 / t.result() for t in [p.submit(time_fits, seed) for p in processes])

        teams = [first], [both], [second], [first, second]
        one, two, other, apart = np.sum([[rate(s, *t) for t in teams] for s in range(TURNS)], 0)
    two, apart = np.array([two, apart]) / np.mean([one, other])
    print(f"Two cores give {two:.2f} times one; two separate processes give {apart:.2f}.\n")


def time_and_memory(fits, points):
    """The data are a memory map, whose pages count as memory once they have been read."""
    times, results = np.linspace(0, 2, points), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "signals.npy"
        data = np.lib.format.open_memmap(path, "w+", float, (fits, points))
        for start in range(0, fits, FITS):
            data[start : start + FITS] = wave.signals(min(FITS, fits - start), times, start)[1]

        def run(rows):
            results.append(jswarm.curve_fit(wave.model, times, rows.squeeze(), wave.bounds, seed=0))

        # The timed call compiles nothing.
        warm_up, took = seconds(run, data[:FITS]), seconds(run, data)
    held = data.nbytes + sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(results[-1]))
    return [
        f"{fits:,} of {points:,} points",
        f"{np.mean(results[-1].info['reduced_chi_square'] < 3 * wave.noise**2):.2%}",
        f"{took:.1f}",
        f"{warm_up:.0f}",
        f"{peak_memory() / 2**20:,.0f}",
        f"{held / 2**20:,.0f}",
    ]


def report_sizes(*sizes):
    header = ["fits", "down to the noise", "seconds", "warm-up, s", "peak memory, MiB"]
    rows = [in_new_process(time_and_memory, *size) for size in sizes]
    table([*header, "data and results, MiB"], rows)


def stragglers():
    """With a scalar objective, which spends its whole budget."""
    signals = wave.signals(2048)[1]
    even = np.full(len(signals), 500)
    uneven = np.where(np.arange(len(signals)) % 100 == 50, 50 * 500, 500)

    def loss(x, signal):
        return wave.loss(x, signal, jnp)

    def run(budgets, seed):
        jswarm.sweep(loss, wave.bounds, args=(signals,), max_evals=budgets, seed=seed)

    times = [[seconds(run, each, seed) for each in (even, uneven)] for seed in range(1 + TURNS)]
    without, with_them = np.sum(times[1:], axis=0)
    print(
        f"With 1% on 50 times the budget, a sweep takes {with_them / without:.2f} times as long.\n"
    )


if __name__ == "__main__":
    parts = {
        "peers": lambda: rates(wave, FITS),
        "million": lambda: report_sizes((FITS, 64), (1_000_000, 64)),
        "points": lambda: report_sizes((1, 1000), (1, 1_000_000)),
        "cores": cores,
        "stragglers": stragglers,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
