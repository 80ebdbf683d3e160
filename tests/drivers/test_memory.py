"""Chunks and batches in a device that is said to be small, or that says it has run out."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswarm
from jswarm.drivers import capacity
from jswarm.drivers.loop import TracedLoop
from jswarm.runtime.blocks import Blocks
from jswarm.sweeps import whole_runs
from jswarm.sweeps.chunks import ChunkPrograms
from tests.support import BOX, METHODS, as_on_an_accelerator, ripples

OPTIONS = {
    "method": dataclasses.replace(METHODS["swarm"], particles=16),
    "max_evals": 48,
    "seed": 0,
}
SHIFTS = np.linspace(-3, 3, 32)
SAMPLES = 2**13
POINT = 8 * SAMPLES  # bytes that `hungry` cannot do without
PLATFORMS = pytest.mark.parametrize(
    "platform", [contextlib.nullcontext, as_on_an_accelerator], ids=["cpu", "accelerator"]
)


def hungry(x, shift=1.7):
    return jnp.cumsum(ripples(x, shift) + jnp.sin(x[0] + jnp.arange(SAMPLES))).mean() / SAMPLES


@pytest.fixture
def compiled(monkeypatch):
    """The temporaries of each program that passed the check, in all its copies."""
    passed, compiled = [], ChunkPrograms.compiled

    def recording(owner, key, lower, copies=0):
        program = compiled(owner, key, lower, copies)
        passed.append(copies * program.memory_analysis().temp_size_in_bytes)
        return program

    monkeypatch.setattr(ChunkPrograms, "compiled", recording)
    return passed


def running_out(monkeypatch, owner, name, when):
    """Make programs fail as a full device does, if they were traced `when` that says."""
    function = getattr(owner, name)

    def failing(*arguments):
        if when(*arguments):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")
        return function(*arguments)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.slow
@PLATFORMS
def test_a_chunk_makes_room_for_the_objectives_temporaries(monkeypatch, compiled, platform):
    expected = jswarm.sweep(hungry, BOX, args=(SHIFTS,), chunk_size=32, **OPTIONS)
    memory = 24 * 16 * POINT
    compiled.clear()
    monkeypatch.setattr(capacity, "available", lambda: memory)
    with platform():
        found = jswarm.sweep(hungry, BOX, args=(SHIFTS,), chunk_size=32, **OPTIONS)
    np.testing.assert_allclose(found.x, expected.x)
    assert 16 * POINT <= max(compiled) <= memory


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_batch_makes_room_too(monkeypatch, transform):
    batches, measure = [], TracedLoop._measure_batch

    def recording(loop, stage, dynamic_args, points):
        batches.append(points.shape[1])
        return measure(loop, stage, dynamic_args, points)

    expected = jswarm.minimize(hungry, BOX, **OPTIONS)
    monkeypatch.setattr(TracedLoop, "_measure_batch", recording)
    monkeypatch.setattr(capacity, "available", lambda: 12 * POINT)
    found = transform(lambda: jswarm.minimize(hungry, BOX, **OPTIONS))()
    np.testing.assert_allclose(found.x, expected.x)
    assert batches[-1] <= 6


def test_only_a_point_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, "available", lambda: POINT // 2)
    with pytest.raises(MemoryError, match="at a single point"):
        jswarm.sweep(hungry, BOX, args=(SHIFTS,), **OPTIONS)


@pytest.mark.slow
def test_a_sweep_goes_on_in_half_the_chunk_and_keeps_its_results(monkeypatch):
    budgets = OPTIONS | {"max_evals": np.where(np.arange(128) % 8, 16, 400), "chunk_size": 64}
    shifts, sizes = np.linspace(-3, 3, 128), []

    def has_ended_some_in_a_large_chunk(chunk, part):
        sizes.append(len(chunk._index))
        return sizes[-1] == 64 and chunk._sweep.buffer.done.any()

    expected = jswarm.sweep(ripples, BOX, args=(shifts,), **budgets)
    running_out(monkeypatch, whole_runs._Chunk, "_slice", has_ended_some_in_a_large_chunk)
    with as_on_an_accelerator():
        found = jswarm.sweep(ripples, BOX, args=(shifts,), **budgets)
    assert (sizes[0], sizes[-1]) == (64, 32)
    np.testing.assert_allclose(found.x, expected.x)


@pytest.mark.slow
@pytest.mark.parametrize("solve", ["minimize", "sweep"])
def test_batches_halve_until_they_fit_or_one_point_does_not(monkeypatch, solve):
    def run(fun):
        args = SHIFTS[:2] if solve == "sweep" else SHIFTS[0]
        with as_on_an_accelerator():
            return getattr(jswarm, solve)(fun, BOX, args=(args,), **OPTIONS)

    expected, most = run(ripples), 4
    running_out(
        monkeypatch, TracedLoop, "_measure_batch", lambda *inputs: inputs[-1].shape[1] > most
    )
    # Other functions, so that nothing is compiled already.
    np.testing.assert_allclose(run(lambda x, shift: 2 * ripples(x, shift)).x, expected.x)
    most = 0
    with pytest.raises(MemoryError, match="one problem at one point"):
        run(lambda x, shift: ripples(x, shift) ** 3)


@pytest.mark.slow
def test_a_large_fit_is_evaluated_a_point_at_a_time(monkeypatch):
    def wave(t, frequency, phase):
        return jnp.cos(frequency * t + phase)

    t = np.linspace(0, 2, 2**17)
    y = np.random.default_rng(0).normal(np.cos(41.3 * t - 0.8), 0.05)
    sizes, width_for = set(), Blocks._width_for

    def recording(blocks, count):
        sizes.update(blocks.widths)
        return width_for(blocks, count)

    monkeypatch.setattr(Blocks, "_width_for", recording)
    fit = jswarm.curve_fit(wave, t, y, [(1, 60), (-3, 3)], seed=0, max_evals=1500)
    np.testing.assert_allclose(fit.x, [41.3, -0.8], atol=2e-3)
    assert fit.status == jswarm.Status.CONVERGED
    assert max(sizes) <= 2
