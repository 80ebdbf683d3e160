"""Time counted in rounds of parallel evaluations, on BBOB in five variables by ask and tell.

A batch of n points costs ceil(n / W) rounds on W workers. The score is that of bbob.py. jswarm's
settings were not chosen on instances above 12.

    python benchmarks/rounds.py [--instances 13 14] [--size 5] [--each]
"""

import argparse

import cma
import ioh
import numpy as np
from bbob import FUNCTIONS, TARGETS
from harness import table

import jswarm

ROUNDS = {16: 100, 64: 50}


def ours(width):
    def batches(bounds, workers, budget, seed):
        method = jswarm.Auto(width=width and workers)
        solver = jswarm.Solver(bounds, method=method, max_evals=budget, seed=seed)
        while not solver.done:
            solver.tell((yield solver.ask()))

    return batches


def pycma(bounds, workers, budget, seed):
    """A population of W, restarted from the inner 80% of the box with a fifth of it as step."""
    rng = np.random.default_rng(seed)
    lower, upper = np.transpose(bounds)
    while True:
        options = {"bounds": [lower, upper], "popsize": workers, "verbose": -9}
        start = lower + (upper - lower) * rng.uniform(0.1, 0.9, len(lower))
        strategy = cma.CMAEvolutionStrategy(
            start, (upper - lower).max() / 5, options | {"seed": rng.integers(1, 2**31)}
        )
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, (yield np.array(points)).tolist())


SOLVERS = {"Auto(width=W)": ours(True), "Auto()": ours(None), "pycma": pycma}


def measure(solver, workers, rounds, size, instance, function):
    """The share of targets reached, and the rounds and evaluations spent."""
    problem = ioh.get_problem(function, instance, size)
    batches = solver([(-5.0, 5.0)] * size, workers, workers * rounds, 100 * instance + function)
    error, spent, evaluations, values = np.inf, 0, 0, None
    while error > TARGETS[-1] and spent < rounds:
        try:
            points = batches.send(values)[: workers * (rounds - spent)]
        except StopIteration:
            break
        values = np.array(problem(points))
        error = min(error, values.min() - problem.optimum.y)
        spent, evaluations = spent - (-len(points) // workers), evaluations + len(points)
    return np.mean(error <= TARGETS), spent, evaluations


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--instances", type=int, nargs="+", default=[13, 14, 15])
    parser.add_argument("--size", type=int, default=5)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--each", action="store_true", help="add a table by function")
    options = parser.parse_args()

    rows, by_function = [], []
    for name in options.solvers:
        rows.append([name])
        for workers, rounds in ROUNDS.items():
            case = SOLVERS[name], workers, rounds, options.size
            runs = [[measure(*case, i, f) for i in options.instances] for f in FUNCTIONS]
            shares, spent, evaluations = np.moveaxis(runs, -1, 0)
            busy = evaluations.sum() / (workers * spent.sum())
            rows[-1].append(f"{shares.mean():.3f}, {busy:.0%} busy")
            by_function.append([f"{name}, {workers}", *(f"{s:.2f}" for s in shares.mean(axis=1))])
    columns = [f"W = {workers}, {rounds} rounds" for workers, rounds in ROUNDS.items()]
    table(["mean share of targets", *columns], rows)
    if options.each:
        table(["", *(f"f{f}" for f in FUNCTIONS)], by_function)


if __name__ == "__main__":
    main()
