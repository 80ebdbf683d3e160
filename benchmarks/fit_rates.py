"""Fits with no start and no options, beside SciPy's `least_squares` from a good guess.

A fit is solved if its sum of squares is within a factor 1 + 1e-4 of a local fit that starts at the
true values. Rates are for each CPU second, over all threads, and leave out compilation.

    python benchmarks/fit_rates.py [seven] [others] [ode] [MODEL ...]
"""

import statistics
import sys

import jax
import jax.numpy as jnp
import numpy as np
from harness import cpu_seconds, on_one_thread, table
from models import OTHERS, SEVEN
from scipy.integrate import odeint
from scipy.optimize import least_squares

import jswarm

jax.config.update("jax_enable_x64", True)

TURNS = 2  # a shared machine's speed drifts, so the contenders take turns
FITS = {"spectrum": 128, **dict.fromkeys(OTHERS, 1024), "gaussians": 1024, "tones": 1024}
USUAL_FITS, CHECKED, PEER_FITS = 4096, 512, 16


def measure(name, work):
    truths, signals = work.signals(FITS.get(name, USUAL_FITS))
    enough, guesses = work.enough(truths[:CHECKED], signals), work.good_guesses(truths)
    fits = []

    def ours(seed):
        fits.append(jswarm.curve_fit(work.model, work.x, signals, work.bounds, seed=seed))

    def peers():
        with on_one_thread():
            pairs = zip(guesses[:PEER_FITS, None], signals[:, None], strict=False)
            return statistics.median(cpu_seconds(work.local_fits, *pair) for pair in pairs)

    _, *turns = [(cpu_seconds(ours, seed) / len(signals), peers()) for seed in range(1 + TURNS)]
    each, peer = np.median(turns, axis=0)
    solved = np.array([fit.fun[:CHECKED] <= enough for fit in fits])
    converged = np.array([fit.status[:CHECKED] == jswarm.Status.CONVERGED for fit in fits])
    steps = np.mean(fits[-1].njev)
    return peer / each, [
        f"{name}, {len(work.bounds)}, {signals.shape[1]}",
        f"{solved.mean():.2%}",
        f"{(converged & ~solved).mean():.2%}",
        f"{1 / each:,.0f}",
        f"{steps:.0f}",
        f"{1e6 * each / steps:.1f}",
        f"{1 / peer:,.0f}",
        f"{peer / each:.1f}",
    ]


def rates(models):
    ratios, rows = zip(*(measure(*pair) for pair in models.items()), strict=True)
    mean = ["geometric mean", *[""] * 6, f"{statistics.geometric_mean(ratios):.1f}"]
    header = ["model, parameters, points", "solved", "wrong yet converged", "fits a CPU second"]
    table([*header, "mean steps", "µs a step, all told", "SciPy's rate", "ratio"], [*rows, mean])


def ode():
    """A drug in the blood and in tissue, which leaves the blood at a rate that saturates."""
    import diffrax

    times, truth = np.linspace(0.5, 12, 12), np.array([0.9, 0.4, 3, 2])
    lower, upper = np.array([0.03, 0.03, 0.1, 0.1]), np.array([30, 30, 100, 100])

    def change(amounts, t, inward, outward, fastest, half):
        flow = inward * amounts[0] - outward * amounts[1]
        return -flow - fastest * amounts[0] / (half + amounts[0]), flow

    def traced(t, *rates):
        term = diffrax.ODETerm(lambda t, y, _: jnp.stack(change(y, t, *rates)))
        return diffrax.diffeqsolve(
            *(term, diffrax.Tsit5(), 0, t[-1], None, jnp.array([10.0, 0])),
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(1e-7, 1e-9),
            throw=False,
        ).ys[:, 0]

    def plain(rates):
        return odeint(change, (10, 0), np.append(0, times), tuple(rates))[1:, 0]

    data = np.random.default_rng(0).normal(plain(truth), 0.02)
    values = {"ours": [], "scipys": []}

    def ours(seed):
        bounds = list(map(jswarm.Log, lower, upper))
        values["ours"].append(float(jswarm.curve_fit(traced, times, data, bounds, seed=seed).fun))

    def scipys(seed):
        box = np.log([lower, upper])
        with on_one_thread():
            ends = [
                2 * least_squares(lambda u: plain(np.exp(u)) - data, start, bounds=box).cost
                for start in np.random.default_rng(seed).uniform(*box, (20, 4))
            ]
        values["scipys"].append(min(ends))

    _, *turns = [[cpu_seconds(run, seed) for run in (ours, scipys)] for seed in range(1 + TURNS)]
    took, least = np.mean(turns, axis=0), min(map(min, values.values()))
    solved = [f"{np.sum(np.array(v) <= 1.001 * least)} of {len(v)}" for v in values.values()]
    names = "`curve_fit` with diffrax", "20 starts of SciPy with `odeint`"
    rows = zip(names, solved, took.round(2), (took / took[1]).round(2), strict=True)
    table(["", "solved", "CPU seconds", "ratio"], rows)


if __name__ == "__main__":
    known, parts = SEVEN | OTHERS, sys.argv[1:] or ["seven", "others", "ode"]
    if named := {name: known[name] for name in parts if name in known}:
        rates(named)
    runs = {"seven": lambda: rates(SEVEN), "others": lambda: rates(OTHERS), "ode": ode}
    for part in parts:
        if part not in known:
            runs[part]()
