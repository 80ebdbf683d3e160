"""jswarm and its peers behind one interface, for problems given as black boxes.

A solver gets a function of an (n, d) batch, the box, a budget and a seed. The function ends the
run by raising `Finished`. Peers have their default settings unless noted, and start again from
new random points whenever they stop by themselves.
"""

import contextlib
import itertools
import tempfile
import warnings

import numpy as np
import scipy.optimize

import jswarm


class Finished(Exception):
    """The target has been reached or the budget spent."""


def run(solver, *arguments):
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        solver(*arguments)


def auto(fun, bounds, budget, seed):
    jswarm.minimize(
        fun, bounds, method="auto", max_evals=budget, seed=seed, host=True, vectorized=True
    )


def differential_evolution(fun, bounds, budget, seed):
    rng = np.random.default_rng(seed)
    while True:
        scipy.optimize.differential_evolution(lambda x: fun(x[None])[0], bounds, rng=rng)


def dual_annealing(fun, bounds, budget, seed):
    rng = np.random.default_rng(seed)
    while True:
        scipy.optimize.dual_annealing(lambda x: fun(x[None])[0], bounds, rng=rng)


def bipop(fun, bounds, budget, seed):
    """As pycma's authors run BBOB: from the inner 80% of the box, with a fifth of it as step."""
    import cma

    rng = np.random.default_rng(seed)
    lower, upper = np.transpose(bounds)
    while True:
        cma.fmin2(
            None,
            lambda: lower + (upper - lower) * rng.uniform(0.1, 0.9, len(lower)),
            (upper - lower).max() / 5,
            {"bounds": [lower, upper], "seed": rng.integers(1, 2**31), "verbose": -9},
            parallel_objective=lambda points: fun(np.array(points)).tolist(),
            restarts=9,
            bipop=True,
        )


def jso(fun, bounds, budget, seed):
    import minionpy

    def batch(points):
        return fun(np.array(points)).tolist()

    try:
        for attempt in itertools.count(1000 * seed):
            minionpy.Minimizer(batch, bounds, algo="jSO", maxevals=budget, seed=attempt).optimize()
    except RuntimeError as error:
        # Its C++ passes on an exception as text.
        if not str(error).startswith(Finished.__name__):
            raise


def _pygmo(name):
    """Forty individuals, and tolerances tight enough for the last target."""

    def solver(fun, bounds, budget, seed):
        import pygmo

        class Problem:
            def fitness(self, x):
                return fun(x[None])

            def get_bounds(self):
                return tuple(np.transpose(bounds))

        tolerances = {"ftol": 1e-10, "xtol": 1e-10} if name == "sade" else {}
        for attempt in itertools.count(1000 * seed):
            method = getattr(pygmo, name)(gen=budget // 40, seed=attempt, **tolerances)
            pygmo.algorithm(method).evolve(pygmo.population(Problem(), 40, seed=attempt))

    return solver


def pyswarms(fun, bounds, budget, seed):
    """Forty particles, with Clerc's constriction coefficients."""
    np.random.seed(seed)
    options = {"c1": 1.49618, "c2": 1.49618, "w": 0.7298}
    # It writes a log file wherever it is imported or used.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        from pyswarms.single import GlobalBestPSO

        while True:
            swarm = GlobalBestPSO(40, len(bounds), options, bounds=tuple(np.transpose(bounds)))
            swarm.optimize(fun, budget // 40, verbose=False)


SOLVERS = {
    "jswarm": auto,
    "minionpy jSO": jso,
    "pycma BIPOP": bipop,
    "pygmo sade": _pygmo("sade"),
    "SciPy dual_annealing": dual_annealing,
    "SciPy differential_evolution": differential_evolution,
    "pygmo pso": _pygmo("pso"),
    "pyswarms": pyswarms,
}
