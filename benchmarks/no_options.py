"""What a newcomer gets from `minimize(f, bounds)`: the first wait, and a hard constrained answer.

python benchmarks/no_options.py [first-call] [schwefel]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import swarm_steps
from harness import in_new_process, seconds, table

import jswarm
from jswarm.problems import PROBLEMS

jax.config.update("jax_enable_x64", True)


def time_first_call(name):
    problem = PROBLEMS[name]
    jnp.zeros(1).block_until_ready()
    return seconds(lambda: jswarm.minimize(problem.fun, problem.bounds, method="auto", seed=0))


def first_call():
    print(f"Seconds for the first call in a new process, on JAX {jax.__version__}:\n")
    load = swarm_steps.Load(1, 20, 2, 10)
    peer = in_new_process(swarm_steps.time_first_call, swarm_steps.evosax, load)
    times = {name: in_new_process(time_first_call, name) for name in ("rosenbrock", "schwefel")}
    rows = [[f"jswarm, {name}", f"{t:.1f}", f"{t / peer:.1f}"] for name, t in times.items()]
    table(["", "seconds", "ratio"], [["evosax PSO, rosenbrock", f"{peer:.1f}", 1], *rows])


def schwefel():
    problem = PROBLEMS["constrained-schwefel"]
    options = {"constraints": problem.constraints, "method": "auto"}
    results = [jswarm.minimize(problem.fun, problem.bounds, seed=s, **options) for s in range(100)]
    solved = sum(r.feasible and abs(r.fun - problem.minimum) <= 1e-3 for r in results)
    median = np.median([result.nfev for result in results])
    print(f"Constrained Schwefel: {solved} of 100 seeds, in a median of {median:,.0f} evaluations")


if __name__ == "__main__":
    parts = {"first-call": first_call, "schwefel": schwefel}
    for part in sys.argv[1:] or parts:
        parts[part]()
