"""How busy an accelerator's lanes would be, and how often it would wait for the host.

The code that an accelerator gets is run on the CPU and counted. Nothing here times a GPU.
The fits are of the wave in models.py.

    python benchmarks/gpu_counts.py [sweeps] [one] [jit]
"""

import collections
import contextlib
import os
import sys
import weakref
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from harness import in_new_process, seconds, table
from models import wave

import jswarm
from jswarm.drivers.descents import pool
from jswarm.runtime.blocks import Blocks

FITS, CHUNK, TURNS = 6250, 4096, 3
# Compiling is most of the cost of counting, and these make it quicker.
HURRY = ["--xla_llvm_disable_expensive_passes=true"]
if jax.__version_info__ < (0, 11):
    HURRY.append("--xla_cpu_use_fusion_emitters=false")
counts = collections.Counter()


def loss(x, signal):
    return wave.loss(x, signal, jnp)


@contextlib.contextmanager
def counting_lanes(program_for=pool._steps_program, cut=Blocks._width_for):
    """A lane's step is useful if its descent has not ended, and it is not there to fill a block."""

    def counted_program(*settings):
        def width_for(blocks, count):
            counts.update(lanes=pool.STEPS_IN_A_CALL * cut(blocks, count))
            return cut(blocks, count)

        def descend(shared, block):
            waits = counts["waits"]
            with mock.patch.object(Blocks, "_width_for", width_for):
                changed = program_for(*settings)(shared, block)
            useful = int((changed[-1].steps - block[1].outcome.steps).sum())
            counts.update(steps=pool.STEPS_IN_A_CALL, useful=useful, own=counts["waits"] - waits)
            return changed

        return descend

    with mock.patch.object(pool, "_steps_program", counted_program):
        yield


@contextlib.contextmanager
def counting_waits():
    """Count each test of a loop whose length depends on the data, and each array fetched."""
    while_loop, fori_loop, prefetch = jax.lax.while_loop, jax.lax.fori_loop, jax.copy_to_host_async
    array_type = type(jnp.zeros(()))
    fetched = weakref.WeakValueDictionary()

    def tested(body):
        def counted(*carry):
            jax.debug.callback(lambda: counts.update(waits=1))
            return body(*carry)

        # A loop has one more test than it has passes.
        jax.debug.callback(lambda: counts.update(waits=1))
        return counted

    def counted_fori(low, high, body, *rest, **options):
        traced = any(isinstance(bound, jax.core.Tracer) for bound in (low, high))
        return fori_loop(low, high, tested(body) if traced else body, *rest, **options)

    def prefetched(tree):
        counts.update(waits=1)
        fetched.update({id(leaf): leaf for leaf in jax.tree.leaves(tree)})
        return prefetch(tree)

    def fetching(convert):
        def counted(value, *rest, **options):
            in_callback = sys._getframe(1).f_code.co_filename == __file__
            if type(value) is array_type and id(value) not in fetched and not in_callback:
                fetched[id(value)] = value
                counts.update(waits=1)
            return convert(value, *rest, **options)

        return counted

    with (
        mock.patch("jax.lax.while_loop", lambda test, body, x: while_loop(test, tested(body), x)),
        mock.patch("jax.lax.fori_loop", counted_fori),
        mock.patch("jax.copy_to_host_async", prefetched),
        mock.patch("numpy.asarray", fetching(np.asarray)),
        mock.patch("numpy.array", fetching(np.array)),
        mock.patch.object(array_type, "_value", property(fetching(array_type._value.fget))),
    ):
        yield


def counted(solve, *arguments, **options):
    counts.clear()
    as_on_an_accelerator = mock.patch("jswarm.runtime.cpu.in_use", return_value=False)
    with as_on_an_accelerator, counting_lanes(), counting_waits():
        result = solve(*arguments, **options)
        jax.effects_barrier()
    return result, counts.copy()


def solved(result, truths, signals):
    """A fit that is better than the true values has found their basin."""
    at_truth = jax.vmap(loss)(truths, signals)
    return f"{np.mean(result <= at_truth):.2%}"


def sweeps():
    truths, signals = wave.signals(FITS)
    options = {"chunk_size": CHUNK, "seed": 0}
    calls = {
        "`sweep` of a sum of squares": lambda: jswarm.sweep(
            loss, wave.bounds, args=signals, **options
        ),
        "`curve_fit`": lambda: jswarm.curve_fit(
            wave.model, wave.x, signals, wave.bounds, **options
        ),
    }
    rows = []
    for name, call in calls.items():
        result, n = counted(call)
        shares = (
            f"{n['useful'] / n['lanes']:.0%}",
            *(f"{n[kind] / n['steps']:.3f}" for kind in ("own", "waits")),
        )
        steps = f"{n['useful'] / FITS:,.0f}", f"{n['steps']:,}"
        rows.append([name, solved(result.fun, truths, signals), *steps, *shares])
    header = [
        "solved",
        "mean steps a fit",
        "steps in all",
        "useful lane-steps",
        "host waits a step",
        "with those for starts",
    ]
    table([f"{FITS:,} fits in chunks of {CHUNK:,}", *header], rows)


def one():
    truths, signals = wave.signals(50)
    calls = {
        "`minimize`": lambda y, seed: jswarm.minimize(loss, wave.bounds, args=(y,), seed=seed),
        "`curve_fit`": lambda y, seed: jswarm.curve_fit(
            wave.model, wave.x, y, wave.bounds, seed=seed
        ),
    }
    rows = []
    for name, call in calls.items():
        runs = [counted(call, signal, seed) for seed, signal in enumerate(signals)]
        values = np.array([result.fun for result, _ in runs])
        steps, waits = (np.array([n[key] for _, n in runs]) for key in ("steps", "waits"))
        figures = (f"{figure:.0f}" for figure in (steps.mean(), waits.mean(), waits.max()))
        rows.append([name, solved(values, truths, signals), *figures])
    table(["50 fits, one at a time", "solved", "mean steps", "mean host waits", "at most"], rows)


def jit():
    """On the CPU as it is."""
    signals = wave.signals(1024)[1]

    def outside(seed):
        return jswarm.sweep(loss, wave.bounds, args=(signals,), seed=seed).fun

    inside = jax.jit(outside)
    runs = outside, lambda seed: np.asarray(inside(seed))
    _, *warm = [[seconds(run, seed) for run in runs] for seed in range(1 + TURNS)]
    without, within = np.sum(warm, axis=0)
    print(f"A sweep inside jit takes {within / without:.2f} times as long as one outside it.\n")


if __name__ == "__main__":
    parts = {"sweeps": sweeps, "one": one, "jit": jit}
    usual = os.environ.get("XLA_FLAGS", "")
    for part in sys.argv[1:] or parts:
        os.environ["XLA_FLAGS"] = usual if part == "jit" else " ".join([usual, *HURRY])
        in_new_process(parts[part])
