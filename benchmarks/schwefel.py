"""The constrained Schwefel example of NAG's e05sbc manual, over 100 seeds.

python benchmarks/schwefel.py
"""

import dataclasses

import numpy as np
from harness import table

import jswarm
from jswarm.problems import PROBLEMS

PROBLEM = PROBLEMS["constrained-schwefel"]
TARGET = -731.70709230672696
FIRST_RUN = jswarm.Swarm(
    particles=20, distance_tolerance=1e-5, constraint_norm="l2", target_tolerance=1e-4
)
SECOND_RUN = dataclasses.replace(
    FIRST_RUN,
    distance_tolerance=1e-4,
    local="sqp",
    interior_iterations=15,
    interior_minor_iterations=5,
    interior_tolerance=1e-5,
    exterior_iterations=50,
    exterior_minor_iterations=15,
    exterior_tolerance=1e-9,
)


def row(name, manual, **options):
    results = [
        jswarm.minimize(
            PROBLEM.fun,
            PROBLEM.bounds,
            constraints=PROBLEM.constraints,
            dtype="float64",
            seed=seed,
            **options,
        )
        for seed in range(100)
    ]
    reached = np.array(
        [result.feasible and result.fun <= TARGET * (1 - 1e-4) for result in results]
    )
    evaluations = np.array([result.nfev for result in results])
    medians = (f"{np.median(counts):,.0f}" for counts in (evaluations[reached], evaluations))
    return [name, reached.sum(), *medians, manual]


if __name__ == "__main__":
    table(
        [
            "",
            "seeds that reach the optimum",
            "their median evaluations",
            "median of all",
            "the manual's one seed",
        ],
        [
            row("the manual's first run", "4,222", method=FIRST_RUN, target=TARGET),
            row("its second run, with SQP", "155", method=SECOND_RUN, target=TARGET),
            row("`Swarm()`, no target", "", method="swarm"),
        ],
    )
