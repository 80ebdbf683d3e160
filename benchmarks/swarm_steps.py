"""The cost of a swarm iteration, beside pyswarms, pygmo and evosax.

Rosenbrock on [-5, 5]^d in float64, for a fixed number of iterations, on JAX's default device.

    python benchmarks/swarm_steps.py [steps] [first-call] [scaling]
"""

import contextlib
import sys
import tempfile
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import evosax_swarm, in_new_process, peak_memory, seconds, table

import jswarm

jax.config.update("jax_enable_x64", True)


class Load(NamedTuple):
    swarms: int
    particles: int
    size: int
    iterations: int

    def __str__(self):
        one = f"{self.particles:,} x {self.size}"
        return one if self.swarms == 1 else f"{self.swarms} swarms of {one}"

    @property
    def work(self):
        return self.swarms * self.particles * self.size * self.iterations


LOADS = [
    Load(1, 20, 2, 20000),
    Load(1, 100, 10, 4000),
    Load(1, 4096, 32, 100),
    Load(1, 65536, 100, 10),
    Load(1024, 32, 4, 200),
]
SHORT_RUN = Load(1, 20, 2, 5000)
# Each contender's best time counts, of as many turns as fit in so many seconds, and at least three.
SECONDS_A_LOAD = 4


def rosenbrock(x, offset=0.0):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1) + offset


def sample(load, swarms, numbers):
    iterations = max(numbers // (load.particles * load.size), 2)
    return load._replace(
        swarms=min(load.swarms, swarms), iterations=min(load.iterations, iterations)
    )


# Each contender returns a function of the seed, and the work that one call of it does.


def ours(load):
    method = jswarm.Swarm(
        particles=load.particles,
        boundary="fixed",
        max_iterations=load.iterations,
        max_static_iterations=None,
        spread_tolerance=0,
    )
    bounds = [(-5, 5)] * load.size

    def run(seed):
        if load.swarms == 1:
            result = jswarm.minimize(rosenbrock, bounds, method=method, seed=seed)
        else:
            offsets = np.zeros(load.swarms)
            result = jswarm.sweep(rosenbrock, bounds, args=(offsets,), method=method, seed=seed)
        assert np.all(result.nit == load.iterations)

    return run, load.work


def evosax(load):
    def solve(key):
        edge = np.full(load.size, 5.0)
        return evosax_swarm(key, rosenbrock, -edge, edge, load.particles, load.iterations)

    @jax.jit
    def run(seed):
        key = jax.random.key(seed)
        return (
            solve(key) if load.swarms == 1 else jax.vmap(solve)(jax.random.split(key, load.swarms))
        )

    return lambda seed: run(seed).block_until_ready(), load.work


def pygmo(load):
    import pygmo as pg

    # Both looping peers cost the same for each swarm and iteration, so they run a sample of those.
    load = sample(load, swarms=64, numbers=2**22)
    # The C++ Rosenbrock has its own box, [-5, 10]^d, which does not change its cost.
    population = pg.population(pg.rosenbrock(load.size), load.particles, seed=0)

    def run(seed):
        for swarm in range(load.swarms):
            global_best = pg.pso(gen=load.iterations, neighb_type=1, seed=seed + swarm)
            pg.algorithm(global_best).evolve(population)

    return run, load.work


def pyswarms(load):
    from pyswarms.single import GlobalBestPSO

    load = sample(load._replace(iterations=min(load.iterations, 1000)), swarms=4, numbers=2**21)
    options = {"c1": 1.49618, "c2": 1.49618, "w": 0.7298}
    bounds = (np.full(load.size, -5.0), np.full(load.size, 5.0))

    def run(seed):
        np.random.seed(seed)
        for _ in range(load.swarms):
            swarm = GlobalBestPSO(load.particles, load.size, options, bounds, bh_strategy="nearest")
            swarm.optimize(rosenbrock, load.iterations, verbose=False)

    return run, load.work


def best_costs(load, contenders, compilations):
    """Each contender's nanoseconds for a unit of work. Later compilations are noted in the list."""
    prepared = {prepare: prepare(load) for prepare in contenders}
    earlier = len(compilations)
    for run, _ in prepared.values():
        run(0)
    del compilations[earlier:]
    times, deadline = [], time.monotonic() + SECONDS_A_LOAD
    # Turns are interleaved, so that a noisy moment does not fall on one contender alone.
    while len(times) < 3 or time.monotonic() < deadline:
        times.append([seconds(run, 1 + len(times)) / work for run, work in prepared.values()])
    return dict(zip(prepared, 1e9 * np.min(times, axis=0), strict=True))


def steps():
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: (
            event.endswith("backend_compile_duration") and compilations.append(1)
        )
    )
    peers = [evosax, pygmo, pyswarms]
    # pyswarms holds a table of every pair of particles, which for the largest swarm takes 32 GiB.
    costs = [
        best_costs(load, [ours, *peers[: 2 if load.particles > 10_000 else 3]], compilations)
        for load in LOADS
    ]
    print("Nanoseconds a particle, coordinate and iteration, and (the ratio to jswarm):\n")
    rows = [["jswarm", *(f"{cost[ours]:.1f}" for cost in costs)]]
    for peer in peers:
        cells = [
            f"{c[peer]:.1f} ({c[peer] / c[ours]:.1f})" if peer in c else "not run" for c in costs
        ]
        rows.append([peer.__name__, *cells])
    table(["", *LOADS], rows)
    print(f"Compilations after the first call: {len(compilations)}\n")

    print("Milliseconds for a whole call, once compiled:\n")
    pairs = zip(LOADS, costs, strict=True)
    rows = [whole_call(load, cost, evosax, 1.5) for load, cost in pairs if load.swarms == 1]
    rows.append(whole_call(SHORT_RUN, best_costs(SHORT_RUN, [ours, pygmo], []), pygmo, 1))
    table(["", "iterations", "peer", "jswarm", "the peer", "jswarm / the peer", "goal"], rows)
    shortest = SHORT_RUN._replace(iterations=1)
    fixed = best_costs(shortest, [ours], [])[ours] * shortest.work / 1e6
    print(f"A call of one iteration, which traces and checks the objective: {fixed:.1f} ms\n")


def whole_call(load, cost, peer, goal):
    times = [f"{cost[who] * load.work / 1e6:.1f}" for who in (ours, peer)]
    ratio = f"{cost[ours] / cost[peer]:.2f}"
    return [load, f"{load.iterations:,}", peer.__name__, *times, ratio, f"at most {goal}"]


def time_first_call(prepare, load):
    jnp.zeros(1).block_until_ready()
    return seconds(prepare(load._replace(iterations=10))[0], 0)


def first_call():
    print("Seconds for the first call in a new process, of 10 iterations:\n")
    times = np.array(
        [[in_new_process(time_first_call, who, load) for load in LOADS] for who in (ours, evosax)]
    )
    rows = zip(("jswarm", "evosax", "jswarm / evosax"), (*times, times[0] / times[1]), strict=True)
    table(["", *LOADS], [[name, *(f"{value:.1f}" for value in values)] for name, values in rows])


def measure_scaling(load):
    ours(Load(1, 20, load.size, 2))[0](0)
    before = peak_memory()
    run, work = ours(load)
    run(0)
    cost = min(seconds(run, seed) for seed in (1, 2)) / work
    return f"{1e9 * cost:.1f}", f"{(peak_memory() - before) / 2**20:,.0f}"


def scaling():
    loads = [Load(1, 1000, 100, 200), Load(1, 10000, 100, 40), Load(1, 100000, 100, 20)]
    rows = [[load, *in_new_process(measure_scaling, load)] for load in loads]
    table(["", "ns a particle, coordinate and iteration", "growth of peak memory, MiB"], rows)


if __name__ == "__main__":
    parts = {"steps": steps, "first-call": first_call, "scaling": scaling}
    # pyswarms writes a log file wherever it is imported.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for part in sys.argv[1:] or parts:
            parts[part]()
