"""The constrained problems of CEC 2006 as black boxes, for jswarm in host mode and its peers.

g20, which has no feasible point, is left out. A run is solved at the first point that meets the
inequalities within 1e-6 and the equalities within 1e-4, and has f - f* <= 1e-4 max(1, |f*|), or
1e-3 with equalities, whose slack the published optima use up. Distinct points are counted here.

    python benchmarks/cec2006.py [--runs 3] [--problems 1 2 3] [--solvers jswarm] [--each]
"""

import argparse

import numpy as np
import pygmo
import scipy.optimize
from harness import table
from solvers import Finished, run

import jswarm

BUDGET = 50_000


class Counted:
    """A problem whose values are the objective, the equalities and then the inequalities."""

    def __init__(self, number):
        source = pygmo.cec2006(number)
        self._problem, self._seen = pygmo.problem(source), {}
        self.bounds = np.transpose(self._problem.get_bounds())
        self.equality = np.arange(self._problem.get_nc()) < self._problem.get_nec()
        self.lower = np.where(self.equality, 0, -np.inf)
        self.tol = np.where(self.equality, 1e-4, 1e-6)
        optimum = self._problem.fitness(source.best_known())[0]
        self._target = optimum + (1e-3 if self.equality.any() else 1e-4) * max(1, abs(optimum))
        self.solved_at = np.inf

    def values(self, x):
        key = x.tobytes()
        if key not in self._seen:
            values = self._seen[key] = self._problem.fitness(x)
            if values[0] <= self._target:
                violations = np.where(self.equality, np.abs(values[1:]), values[1:])
                if np.all(violations <= self.tol):
                    self.solved_at = len(self._seen)
                    raise Finished
            if len(self._seen) == BUDGET:
                raise Finished
        return self._seen[key]

    def fun(self, x):
        return self.values(x)[0]

    def constraints(self, x):
        return self.values(x)[1:]


def auto(problem, seed):
    jswarm.minimize(
        problem.fun,
        problem.bounds,
        constraints=jswarm.Constraint(problem.constraints, problem.lower, 0, tol=problem.tol),
        method="auto",
        max_evals=BUDGET,
        seed=seed,
        host=True,
    )


def slsqp(problem, seed):
    """From random starts, with a tolerance tight enough for the target."""
    rng = np.random.default_rng(seed)
    constraints = scipy.optimize.NonlinearConstraint(problem.constraints, problem.lower, 0)
    while True:
        scipy.optimize.minimize(
            problem.fun,
            rng.uniform(*problem.bounds.T),
            method="SLSQP",
            bounds=problem.bounds,
            constraints=constraints,
            options={"maxiter": 500, "ftol": 1e-10},
        )


def differential_evolution(problem, seed):
    """With equalities widened to their tolerance, which it could not meet otherwise."""
    rng = np.random.default_rng(seed)
    limits = problem.lower - problem.tol, problem.tol
    constraints = scipy.optimize.NonlinearConstraint(problem.constraints, *limits)
    while True:
        scipy.optimize.differential_evolution(
            problem.fun, problem.bounds, constraints=constraints, rng=rng
        )


def isres(problem, seed):
    import nlopt

    def add(adder, rows):
        def fill(result, x, gradient):
            result[:] = problem.constraints(x)[rows]

        if rows.any():
            adder(fill, problem.tol[rows])

    nlopt.srand(seed)
    solver = nlopt.opt(nlopt.GN_ISRES, len(problem.bounds))
    solver.set_min_objective(lambda x, gradient: problem.fun(x))
    solver.set_lower_bounds(problem.bounds[:, 0])
    solver.set_upper_bounds(problem.bounds[:, 1])
    add(solver.add_equality_mconstraint, problem.equality)
    add(solver.add_inequality_mconstraint, ~problem.equality)
    # Once it has converged it repeats points, which the budget does not count.
    solver.set_maxeval(2 * BUDGET)
    solver.optimize(np.random.default_rng(seed).uniform(*problem.bounds.T))


SOLVERS = {
    "jswarm": auto,
    "SLSQP": slsqp,
    "ISRES": isres,
    "differential_evolution": differential_evolution,
}


def cost(solver, number, seed):
    problem = Counted(number)
    run(solver, problem, seed)
    return problem.solved_at


def cells(costs):
    solved = np.isfinite(costs)
    median = f"{np.median(costs[solved]):,.0f}" if solved.any() else "-"
    return f"{solved.sum()} of {solved.size}", median


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--problems", type=int, nargs="+", default=[*range(1, 20), *range(21, 25)])
    parser.add_argument("--solvers", nargs="+", default=["jswarm", "SLSQP"], choices=SOLVERS)
    parser.add_argument("--each", action="store_true", help="add a table by problem")
    options = parser.parse_args()

    seeds = range(options.first_seed, options.first_seed + options.runs)
    costs = {
        name: np.array([[cost(SOLVERS[name], n, seed) for seed in seeds] for n in options.problems])
        for name in options.solvers
    }
    rows = [[name, *cells(runs), f"{np.isfinite(runs).mean():.1%}"] for name, runs in costs.items()]
    table(["", "solved", "median points when solved", "share"], rows)
    if options.each:
        rows = [
            [f"g{number:02}", *(", ".join(cells(runs[row])) for runs in costs.values())]
            for row, number in enumerate(options.problems)
        ]
        table(["", *costs], rows)


if __name__ == "__main__":
    main()
