"""What each evaluation of a trivial Python objective costs, beside SciPy's differential_evolution.

python benchmarks/host_overhead.py
"""

import numpy as np
from harness import seconds, table
from scipy.optimize import differential_evolution

import jswarm

BUDGET = 15_000
TURNS = 5


def bowl(z):
    return z @ z


def ripples(z):
    return z @ z + 10 * (1 - np.cos(2 * np.pi * z)).sum()


class Counted:
    def __init__(self, shape, size):
        self.shape, self.shift, self.calls = shape, np.linspace(-3, 4, size), 0
        self.bounds = [(-5, 5)] * size

    def __call__(self, x):
        self.calls += 1
        return self.shape(x - self.shift)


def bare(fun, seed):
    for _ in range(BUDGET):
        fun(fun.shift)


def scipy_de(fun, seed):
    generations = BUDGET // (15 * len(fun.bounds)) - 1
    differential_evolution(fun, fun.bounds, maxiter=generations, tol=0, polish=False, rng=seed)


def ours(method):
    return lambda fun, seed: jswarm.minimize(
        fun, fun.bounds, method=method, host=True, max_evals=BUDGET, seed=seed
    )


CONTENDERS = {
    "SciPy `differential_evolution`": scipy_de,
    "jswarm, `Swarm`": ours(jswarm.Swarm(spread_tolerance=0)),
    "jswarm, `Auto`": ours("auto"),
}
CASES = (bowl, 10), (ripples, 10), (bowl, 3), (ripples, 2)


def overheads(shape, size):
    """In microseconds. The first turn compiles, and the best of the rest counts."""

    def microseconds(run, seed):
        fun = Counted(shape, size)
        return 1e6 * seconds(run, fun, seed) / fun.calls

    runs = bare, *CONTENDERS.values()
    turns = [[microseconds(run, seed) for run in runs] for seed in range(TURNS)]
    alone, *costs = np.min(turns[1:], axis=0)
    return np.array(costs) - alone


if __name__ == "__main__":
    rows = []
    for shape, size in CASES:
        found = overheads(shape, size)
        cells = (f"{overhead:.1f} ({overhead / found[0]:.2f})" for overhead in found)
        rows.append([f"{shape.__name__}, d = {size}", *cells])
    table(["microseconds an evaluation (ratio to SciPy)", *CONTENDERS], rows)
