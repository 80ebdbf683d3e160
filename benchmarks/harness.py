"""What the benchmarks share: timing, printing and a peer."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp


def seconds(run, *arguments):
    started = time.perf_counter()
    run(*arguments)
    return time.perf_counter() - started


def cpu_seconds(run, *arguments):
    started = time.process_time()
    run(*arguments)
    return time.process_time() - started


def on_one_thread():
    """For SciPy, whose idle BLAS threads spin and would count against it."""
    import threadpoolctl

    return threadpoolctl.threadpool_limits(1)


def new_process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_new_process(function, *arguments):
    with new_process() as pool:
        return pool.submit(function, *arguments).result()


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def peak_memory():
    """This process's, in bytes, on Linux. `getrusage` would include its parent's peak."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def evosax_swarm(key, score, lower, upper, particles, iterations):
    """The best value of evosax's PSO at its defaults, under scan, clipped to the box."""
    from evosax.algorithms import PSO

    strategy = PSO(population_size=particles, solution=jnp.zeros(len(lower)))
    params = strategy.default_params

    def step(state, key):
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        points = jnp.clip(points, lower, upper)
        return strategy.tell(tell_key, points, score(points), state, params)[0], None

    start_key, init_key, loop_key = jax.random.split(key, 3)
    points = jax.random.uniform(start_key, (particles, len(lower)), minval=lower, maxval=upper)
    state = strategy.init(init_key, points, score(points), params)
    return jax.lax.scan(step, state, jax.random.split(loop_key, iterations))[0].best_fitness
