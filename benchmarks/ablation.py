"""What each stage of the auto method adds, on JAX versions of the BBOB functions.

The score is that of bbob.py, and derivatives are hidden. The stages' shares are traced, so the
rows that change them compile nothing. A row with the swarm gives it the first part of the budget
and hands its best point on.

    python benchmarks/ablation.py [--size 5] [--runs 4]
"""

import argparse
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from harness import table
from landscapes import LANDSCAPES, draw

import jswarm
from jswarm.methods.auto.schedule import Allowances

jax.config.update("jax_enable_x64", True)

TARGETS, BUDGET, FIRST_SEED = np.logspace(2, -8, 51), 5000, 11


@dataclasses.dataclass(frozen=True)
class Without(jswarm.Auto):
    stages: tuple[str, ...] = ()

    def _fit(self, spec, problem):
        algorithm, settings = super()._fit(spec, problem)
        kept = [name not in self.stages for name in Allowances._fields]
        return algorithm, settings._replace(allowances=settings.allowances * np.array(kept))


# The method, and the swarm's share of the budget.
ROWS = {
    "all stages": (Without(), 0),
    "samples for 500 evaluations only": (Without(stages=("sample",)), 0),
    "no scans": (Without(stages=("scan",)), 0),
    "no evolution": (Without(stages=("evolve",)), 0),
    "no adaptation": (Without(stages=("refine", "restart")), 0),
    "the swarm in place of evolution": (Without(stages=("evolve",)), 0.3),
    "the swarm as well": (Without(), 0.15),
}


@jax.custom_jvp
def opaque(x):
    return x


@opaque.defjvp
def _refuse(primals, tangents):
    raise TypeError("a black box has no derivatives")


def any_landscape(x, function, instance):
    """All the functions as one, so that they compile once."""

    def part(name, *arguments):
        chosen = [getattr(landscape, name) for landscape in LANDSCAPES.values()]
        distinct = list(dict.fromkeys(chosen))
        index = jnp.array([distinct.index(each) for each in chosen])[function - 1]
        return jax.lax.switch(index, distinct, *arguments)

    z = part("warp", (opaque(x) - instance.optimum) @ instance.first.T) @ instance.second.T
    return part("core", z, instance) + instance.minimum


def share_reached(method, swarm_share, function, size, seed):
    """The share of targets that a run reaches, and its evaluations."""
    instance = draw(function, size, seed)
    problem = any_landscape, [(-5, 5)] * size
    options = {"args": (function, instance), "vectorized": True, "seed": 100 * seed + function}
    options["target"] = instance.minimum + TARGETS[-1]
    # The centre is the first point in any case, and as x0 it keeps the shapes of all rows alike.
    start, spent = np.zeros(size), 0
    if swarm_share:
        swarm = jswarm.Swarm(spread_tolerance=0, max_static_iterations=None)
        budget = int(swarm_share * BUDGET * size)
        flown = jswarm.minimize(*problem, method=swarm, max_evals=budget, **options)
        start, spent = flown.x, flown.nfev
    budget = BUDGET * size - spent
    result = jswarm.minimize(*problem, method=method, x0=start, max_evals=budget, **options)
    return np.mean(result.fun <= instance.minimum + TARGETS), spent + result.nfev


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--size", type=int, default=5)
    parser.add_argument("--runs", type=int, default=4)
    options = parser.parse_args()

    seeds = range(FIRST_SEED, FIRST_SEED + options.runs)
    rows, whole = [], None
    for label, variant in ROWS.items():
        runs = [[share_reached(*variant, f, options.size, s) for s in seeds] for f in LANDSCAPES]
        shares, spent = np.moveaxis(runs, -1, 0)
        whole = shares if whole is None else whole
        change = shares - whole
        error = np.sqrt(change.var(axis=1, ddof=1).sum() / options.runs) / len(LANDSCAPES)
        losers = [f"f{f}" for f in LANDSCAPES if change[f - 1].mean() < -0.25]
        cells = f"{shares.mean():.3f}", f"{change.mean():+.3f} ± {error:.3f}"
        rows.append([label, *cells, f"{spent.mean() / options.size:,.0f}", ", ".join(losers)])
    table(["", "targets", "change", "mean evaluations a variable", "loses a quarter on"], rows)


if __name__ == "__main__":
    main()
