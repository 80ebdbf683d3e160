"""Local fits beside Optimistix, the growth of a fit with shared parameters, and false alarms.

Local fits start from the same good guesses. Rates are for each CPU second, over all threads, and
leave out compilation. Each first call and each peak of memory is that of a new process.

    python benchmarks/refits.py [local] [shared] [ambiguous]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from harness import cpu_seconds, in_new_process, peak_memory, seconds, table
from models import SEVEN

import jswarm

jax.config.update("jax_enable_x64", True)

FITS, CHECKED, TURNS = 16_384, 128, 3


def ours(work):
    def fit(guesses, signals):
        x0 = jswarm.Each(guesses)
        return jswarm.curve_fit(work.model, work.x, signals, work.bounds, x0=x0, method="local").fun

    return fit


def optimistixs(work):
    import optimistix

    def fit(guess, signal):
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        found = optimistix.least_squares(
            lambda x, signal: work.residuals(x, signal, jnp), solver, guess, signal, throw=False
        )
        return work.loss(found.value, signal, jnp)

    program = jax.jit(jax.vmap(fit))
    return lambda guesses, signals: np.asarray(program(guesses, signals))


def local_rate(contender, name):
    work, values = SEVEN[name], []
    truths, signals = work.signals(FITS)
    fit, guesses = contender(work), work.good_guesses(truths)
    first = seconds(lambda: values.append(fit(guesses, signals)))
    rate = FITS / np.median([cpu_seconds(fit, guesses, signals) for _ in range(TURNS)])
    return first, rate, np.mean(values[0][:CHECKED] <= work.enough(truths[:CHECKED], signals))


def local():
    rows = []
    for name in ("wave", "spot"):
        own, peer = (in_new_process(local_rate, each, name) for each in (ours, optimistixs))
        for label, (first, rate, solved) in (('method="local"', own), ("Optimistix", peer)):
            ratios = f"{rate / peer[1]:.2f}", f"{first:.2f}", f"{first / peer[0]:.2f}"
            rows.append([name, label, f"{solved:.1%}", f"{rate:,.0f}", *ratios])
    table(["", "", "solved", "fits a CPU second", "ratio", "first call, seconds", "ratio"], rows)


def binding(c, top, kd, floor):
    return floor + top * c / (kd + c)


def shared_cost(count):
    random, c = np.random.default_rng(0), np.geomspace(0.01, 100, 24)
    tops, floors = random.uniform([1, 0], [5, 1], (count, 2)).T[..., None]
    plates = random.normal(binding(c, tops, 2.0, floors), 0.05)
    bounds = {"top": (0, 10), "kd": jswarm.Shared(jswarm.Log(1e-3, 1e3)), "floor": (-1, 2)}
    fits = []
    jswarm.curve_fit(binding, c, plates[:50], bounds, seed=0)
    before = peak_memory()
    took = cpu_seconds(lambda: fits.append(jswarm.curve_fit(binding, c, plates, bounds, seed=0)))
    kd = f"{fits[0].x['kd'][0]:.4f} ± {fits[0].info['stderr']['kd'][0]:.4f}"
    return [f"{count:,}", kd, f"{took:.2f}", f"{(peak_memory() - before) / 2**20:.0f}"]


def shared():
    rows = [in_new_process(shared_cost, count) for count in (1000, 10_000)]
    table(["data sets", "kd, which is 2", "CPU seconds", "MB beyond 50 data sets"], rows)


def ambiguous():
    rows = []
    for name in ("wave", "decays"):
        work = SEVEN[name]
        fits = jswarm.curve_fit(work.model, work.x, work.signals(4096)[1], work.bounds, seed=0)
        rows.append([name, f"{fits.info['ambiguous'].mean():.2%}"])
    table(["", "flagged as ambiguous"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["local", "shared", "ambiguous"]:
        {"local": local, "shared": shared, "ambiguous": ambiguous}[part]()
