"""What each evaluation of a trivial Python objective costs, beside SciPy's differential_evolution.

python benchmarks/host_overhead.py
"""

import numpy as np
from harness import seconds, table
from scipy.optimize import differential_evolution

import jswarm

BOUNDS = [(-5, 5)] * 10
BUDGET = 15_000
SHIFT = np.linspace(-3, 4, 10)
calls = 0


def trivial(x):
    global calls
    calls += 1
    offset = x - SHIFT
    return offset @ offset


def bare(seed):
    for _ in range(BUDGET):
        trivial(SHIFT)


def scipy_de(seed):
    differential_evolution(
        trivial, BOUNDS, maxiter=BUDGET // 150 - 1, tol=0, polish=False, rng=seed
    )


def ours(method):
    return lambda seed: jswarm.minimize(
        trivial, BOUNDS, method=method, host=True, max_evals=BUDGET, seed=seed
    )


def microseconds(run, seed):
    before = calls
    return 1e6 * seconds(run, seed) / (calls - before)


if __name__ == "__main__":
    contenders = {
        "the objective alone": bare,
        "SciPy `differential_evolution`": scipy_de,
        "jswarm, `Swarm`": ours(jswarm.Swarm(spread_tolerance=0)),
        "jswarm, `Auto`": ours("auto"),
    }
    # The first turn compiles, and the best of the rest counts.
    turns = [[microseconds(run, seed) for run in contenders.values()] for seed in range(3)]
    alone, *costs = np.min(turns[1:], axis=0)
    overheads = np.array(costs) - alone
    rows = zip(list(contenders)[1:], overheads, overheads / overheads[0], strict=True)
    table(
        ["", "overhead an evaluation, microseconds", "ratio to SciPy"],
        [[name, f"{overhead:.1f}", f"{ratio:.2f}"] for name, overhead, ratio in rows],
    )
