"""The 24 BBOB functions as black boxes, for jswarm in host mode and its peers.

The score is the share of 51 targets, f - f* from 1e2 to 1e-8, that a run reaches. Evaluations are
counted here. jswarm's settings were not chosen on instances above 12.

    python benchmarks/bbob.py [--sizes 5 10] [--instances 13] [--budget 5000] [--plot FILE]
"""

import argparse
import itertools
import sys
from pathlib import Path

import ioh
import numpy as np
from harness import table
from solvers import SOLVERS, Finished, run

TARGETS = np.logspace(2, -8, 51)
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
}
FUNCTIONS = range(1, 25)
# Evaluations a variable at which the score is also read.
EARLY = 20, 100, 500


class Counted:
    """A problem that notes the evaluation at which each target is first reached."""

    def __init__(self, problem, budget):
        self._problem, self._optimum, self._budget = problem, problem.optimum.y, budget
        self._spent, self._reached = 0, 0
        self.hits = np.full(len(TARGETS), np.inf)

    def __call__(self, points):
        values = np.asarray(self._problem(points[: self._budget - self._spent]))
        while self._reached < len(TARGETS):
            good = values <= self._optimum + TARGETS[self._reached]
            if not good.any():
                break
            self.hits[self._reached] = self._spent + good.argmax() + 1
            self._reached += 1
        self._spent += len(values)
        if self._spent == self._budget or self._reached == len(TARGETS):
            raise Finished
        return values


def measure(name, size, instance, budget, folder):
    """The evaluations for each variable that each function's targets took; infinite if missed."""
    path = folder and folder / f"{name} {size} {instance} {budget}.npy"
    if path and path.exists():
        return np.load(path)
    hits = []
    for function in FUNCTIONS:
        counted = Counted(ioh.get_problem(function, instance, size), budget * size or sys.maxsize)
        bounds, seed = [(-5.0, 5.0)] * size, 100 * instance + function
        run(SOLVERS[name], counted, bounds, budget * size or None, seed)
        hits.append(counted.hits / size)
    if path:
        np.save(path, hits)
    return np.array(hits)


def summary(hits):
    """A row's cells, from hits by size, instance, function and target."""
    reached = np.isfinite(hits)
    shares = [reached, *reached] if len(reached) > 1 else [reached]
    shares += [hits <= budget for budget in EARLY]
    groups = [reached[:, :, np.array(members) - 1] for members in GROUPS.values()]
    return [
        *(f"{part.mean():.3f}" for part in shares),
        f"{reached[..., -1].mean():.0%}",
        *(f"{part.mean():.2f}" for part in groups),
    ]


def plot(results, options):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 4.6), layout="constrained")
    spent = np.geomspace(1, options.budget, 300)
    for name, hits in sorted(results.items(), key=lambda item: -np.isfinite(item[1]).mean()):
        share = np.searchsorted(np.sort(hits, axis=None), spent, side="right") / hits.size
        style = {"color": "black", "linewidth": 2.6, "zorder": 3} if name == "jswarm" else {}
        axes.semilogx(spent, share, label=f"{name}  {share[-1]:.2f}", **style)
    axes.set(xlim=(1, options.budget), ylim=(0, 1))
    axes.set(xlabel="evaluations for each variable", ylabel="share of targets reached")
    sizes = " and ".join(map(str, options.sizes))
    axes.set_title(f"The 24 BBOB functions as black boxes, in {sizes} variables", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, loc="upper left")
    figure.savefig(options.plot, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[5, 10])
    parser.add_argument("--instances", type=int, nargs="+", default=[13])
    parser.add_argument("--budget", type=int, default=5000, help="evaluations a variable, or 0")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--each", action="store_true", help="add a table by function")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep and reuse runs")
    parser.add_argument("--plot", type=Path, help="a picture of targets against evaluations")
    options = parser.parse_args()
    if not options.budget:
        # The peers here restart for ever, so only jswarm can run with no budget.
        options.solvers, options.plot = ["jswarm"], None
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)

    results = {}
    for name in options.solvers:
        cases = itertools.product(options.sizes, options.instances)
        hits = [measure(name, *case, options.budget, options.keep) for case in cases]
        results[name] = np.reshape(hits, (len(options.sizes), -1, len(FUNCTIONS), len(TARGETS)))

    by_size = [f"d = {size}" for size in options.sizes] if len(options.sizes) > 1 else []
    rows = [[name, *summary(hits)] for name, hits in results.items()]
    early = [f"by {budget} d" for budget in EARLY]
    header = ["mean share of targets", "all", *by_size, *early, "runs solved"]
    table(header, [row[: len(header)] for row in rows])
    table(["by kind of function", *GROUPS], [[row[0], *row[len(header) :]] for row in rows])
    if options.each:
        shares = np.array([np.isfinite(hits).mean(axis=(0, 1, 3)) for hits in results.values()])
        rows = [[f"f{f}", *(f"{share:.2f}" for share in shares[:, f - 1])] for f in FUNCTIONS]
        table(["", *results], rows)
    if options.plot:
        plot(results, options)


if __name__ == "__main__":
    main()
