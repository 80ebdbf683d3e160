"""Rugged traced functions with no options, beside an earlier release.

Each seed has an instance of its own. A run is solved within 1e-4 max(1, |f*|) of the minimum.

    python benchmarks/rugged.py [FOLDER]

FOLDER is a checkout of that release.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from harness import in_new_process, table
from landscapes import LANDSCAPES, draw

SEEDS = 20


def bbob(number, size):
    def instance(seed):
        drawn = draw(number, size, seed)
        return drawn, drawn.minimum

    return LANDSCAPES[number].__call__, size, instance


def wells(size, width):
    """One narrow well among eight that are wide and nearly as deep."""

    def instance(seed):
        random = np.random.default_rng([size, seed])
        return random.uniform(-4, 4, (9, size)), -1.0

    def depth(x, centres):
        widths, depths = np.append(width, np.full(8, 1.5)), np.linspace(1, 0.6, 9)
        return -jnp.max(depths * jnp.exp(-((x - centres) ** 2).sum(axis=1) / (2 * widths**2)))

    return depth, size, instance


PROBLEMS = {
    "Rastrigin, 2": bbob(3, 2),
    "Rastrigin, 5": bbob(3, 5),
    "Rastrigin, rotated, 3": bbob(15, 3),
    "Schwefel, 4": bbob(20, 4),
    "Schaffer, 3": bbob(17, 3),
    "101 peaks, 2": bbob(21, 2),
    "101 peaks, 4": bbob(21, 4),
    "21 peaks, 4": bbob(22, 4),
    "a narrow well, 2": wells(2, 0.15),
    "a narrow well, 4": wells(4, 0.5),
    "plateaus, 3": bbob(7, 3),
}


def measure(folder=None):
    """For each problem: the runs that are solved, and those that are wrong yet converged."""
    if folder:
        sys.path.insert(0, folder)
    import jswarm

    jax.config.update("jax_enable_x64", True)

    def run(function, size, instance, seed):
        data, least = instance(seed)
        found = jswarm.minimize(function, [(-5, 5)] * size, args=(data,), seed=seed)
        solved = found.fun <= least + 1e-4 * max(1, abs(least))
        return solved, not solved and found.status == jswarm.Status.CONVERGED

    runs = [[run(*problem, seed) for seed in range(SEEDS)] for problem in PROBLEMS.values()]
    return np.sum(runs, axis=1)


if __name__ == "__main__":
    counts = np.hstack([in_new_process(measure, folder) for folder in [None, *sys.argv[1:]]])
    header = [f"of {SEEDS}, by variables", "solved", "wrong yet converged"]
    header += ["the earlier release", "wrong yet converged"] * len(sys.argv[1:])
    rows = zip([*PROBLEMS, "all"], [*counts, counts.sum(axis=0)], strict=True)
    table(header, [[name, *row] for name, row in rows])
