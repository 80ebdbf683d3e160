"""The optimizers of `jswarm.compat.scipy` beside SciPy's own.

python benchmarks/drop_ins.py [differential_evolution] [dual_annealing] [shgo] [direct] ...
"""

import sys
import warnings

import numpy as np
from harness import table
from scipy import optimize

from jswarm.compat import scipy as ours
from jswarm.problems import PROBLEMS

NAMES = ("differential_evolution", "dual_annealing", "shgo", "direct", "basinhopping")
RUNS, ERROR = 3, 1e-4


def rastrigin(x):
    offset = x - 1.7
    return np.sum(offset**2 + 10 * (1 - np.cos(2 * np.pi * offset)))


def ackley(x):
    offset = x - 7.3
    bowl, waves = np.sqrt(np.mean(offset**2)), np.mean(np.cos(2 * np.pi * offset))
    return 20 + np.e - 20 * np.exp(-0.2 * bowl) - np.exp(waves)


def problems():
    for name in ("peaks", "shubert", "goldstein-price", "shekel10", "hartman6"):
        yield PROBLEMS[name].fun, np.array(PROBLEMS[name].bounds, float), PROBLEMS[name].minimum
    yield rastrigin, np.array([(-5.12, 5.12)] * 2), 0
    yield rastrigin, np.array([(-5.12, 5.12)] * 6), 0
    yield ackley, np.array([(-32.0, 32.0)] * 4), 0
    yield optimize.rosen, np.array([(-5.0, 10.0)] * 6), 0


def solve(module, name, fun, box, run):
    """Each run widens the box a little at random, so that those without seeds differ too."""
    generator = np.random.default_rng(run)
    if name == "basinhopping":
        return module.basinhopping(fun, generator.uniform(*box.T), niter=30, seed=run)
    box = box + generator.uniform(0, 0.1, box.shape) * [-1, 1] * np.diff(box)
    seed = {} if name in ("shgo", "direct") else {"seed": run}
    return getattr(module, name)(fun, list(map(tuple, box)), **seed)


def measure(module, name):
    """The runs that reach the minimum, and the median evaluations of the median problem."""
    solved, evaluations = 0, []
    for fun, box, minimum in problems():
        runs = [solve(module, name, fun, box, run) for run in range(RUNS)]
        enough = minimum + ERROR * max(1, abs(minimum))
        solved += sum(found.fun is not None and found.fun <= enough for found in runs)
        evaluations.append(np.median([found.nfev for found in runs]))
    return solved, f"{np.median(evaluations):,.0f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for name in sys.argv[1:] or NAMES:
        pairs = zip(measure(ours, name), measure(optimize, name), strict=True)
        rows.append([f"`{name}`", *(cell for pair in pairs for cell in pair)])
    table(["", "runs solved", "SciPy's", "median evaluations", "SciPy's"], rows)
