"""Fitting runs into the memory of the device in use."""

import contextlib
import dataclasses
import functools
import math
import os
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.stages import Compiled

from jswarm.algorithm.steps import Algorithm, Stage
from jswarm.core.problem import ProblemData
from jswarm.drivers.driver import Driver
from jswarm.drivers.loop import TracedLoop
from jswarm.evaluation.devices import sharding
from jswarm.evaluation.lanes import LaneFunctions
from jswarm.evaluation.traced import TracedEvaluator
from jswarm.runtime import placement
from jswarm.runtime.caches import code_cache
from jswarm.runtime.tracers import abstract
from jswarm.tracing.program import Data

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Smaller chunks and batches cost little, so they leave room for the user's other arrays.
_SHARE = 0.5
# How many copies of a function's intermediate values its derivatives may hold, for each direction.
_COPIES = 4
# A batch of a sum of squares holds at most so many residuals, unless it is small anyway.
_RESIDUALS_IN_BATCH, _LARGE_BATCH = 2**21, 1024


class TooLargeError(MemoryError):
    """A chunk needs `excess` times the memory that it may take."""

    def __init__(self, excess: float) -> None:
        super().__init__(f"a chunk needs {excess:.3g} times the memory that it may take")
        self.excess = excess


# What a lack of memory may come as. JAX makes it a ValueError on a program's later calls.
ERRORS = (TooLargeError, jax.errors.JaxRuntimeError, ValueError)
_OUT_OF_MEMORY = ("resource_exhausted", "out of memory", "failed to allocate")


def available() -> float:
    """The memory of the device in use, in bytes, or infinity if the platform does not tell."""
    return _memory_of(placement.device())


def room(resident: object) -> float:
    """The bytes that chunks or batches may take beside the `resident` arrays."""
    return max(available() - size_of(resident), 1) * _SHARE


def size_of(arrays: object) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(abstract(arrays)))


@functools.lru_cache(maxsize=64)
def run_bytes(algorithm: Algorithm) -> tuple[int, str]:
    numbers, what = algorithm.footprint()
    return numbers * algorithm.spec.dtype.itemsize, what


def require(algorithm: Algorithm) -> None:
    """Refuse a run that cannot fit, before anything is allocated."""
    needed, what = run_bytes(algorithm)
    if needed > available():
        raise MemoryError(
            f"{what} need about {_shown(needed)}, and the device has {_shown(available())}; "
            "use fewer particles or dtype='float32'"
        )


def bytes_of(program: Compiled) -> int:
    """What a call of a program takes, with its arguments and results. It is slow to find out."""
    memory = program.memory_analysis()
    if memory is None:
        return 0
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return held + memory.temp_size_in_bytes


def check(needed: float, resident: object) -> None:
    """Raise TooLargeError unless there is room for so many bytes beside the `resident` arrays."""
    if (excess := needed / room(resident)) > 1:
        raise TooLargeError(excess)


def excess_in(error: BaseException) -> float | None:
    """By what factor to shrink after an error, or None if it is not about memory."""
    if isinstance(error, TooLargeError):
        return error.excess
    message = str(error).lower() if isinstance(error, ERRORS) else ""
    return 2 if any(sign in message for sign in _OUT_OF_MEMORY) else None


def divided(count: int, excess: float) -> int:
    """A count halved as often as it takes to make up for `excess`, but at least 1."""
    return max(count >> max(math.ceil(math.log2(excess)), 1), 1)


def fitted(loop: TracedLoop, problem: ProblemData, dynamic_args: Data) -> TracedLoop:
    """The loop with batches small enough for the temporaries of the user's functions."""
    most = max(1, _RESIDUALS_IN_BATCH // max(loop.driver.spec.n_residuals, 1))
    if loop.batch_size is None and most < _LARGE_BATCH:
        loop = dataclasses.replace(loop, batch_size=most)
    state, _ = run_bytes(loop.driver.algorithm)
    if _bound(loop) <= room(dynamic_args):
        return loop
    free = max(available() - size_of(dynamic_args) - state, 1)
    while (needed := evaluation_bytes(loop, problem, dynamic_args)) > free * _SHARE:
        largest = _largest_batch(loop, problem)
        if largest == 1 and needed <= free:
            break
        if largest == 1:
            raise MemoryError(
                f"the functions need {_shown(needed)} at a single point, and the device has "
                f"{_shown(free)} beside their data; use less data or dtype='float32'"
            )
        loop = dataclasses.replace(loop, batch_size=divided(largest, needed / (free * _SHARE)))
    return loop


def halved(loop: TracedLoop, problem: ProblemData, error: BaseException) -> TracedLoop:
    """The loop with batches half the size, after the device has run out of memory."""
    return dataclasses.replace(loop, batch_size=_half(_largest_batch(loop, problem), error))


def narrowed(functions: LaneFunctions, error: BaseException) -> LaneFunctions:
    """The same for the blocks of a swarm of descents."""
    return dataclasses.replace(functions, batch_size=_half(functions.widths(1)[-1], error))


def _half(points: int, error: BaseException) -> int:
    if points == 1:
        raise MemoryError(
            "the device ran out of memory for one problem at one point at a time; free some of "
            "it, or use less data, fewer particles or dtype='float32'"
        ) from error
    return math.ceil(points / 2)


def runs_that_fit(loop: TracedLoop, problem: ProblemData, dynamic_args: Data, most: int) -> int:
    """How many runs fit at once, by what the compiled functions take in one."""
    state, space = run_bytes(loop.driver.algorithm)[0], room(dynamic_args)
    if most * (state + _bound(loop)) <= space:
        return most
    return int(np.clip(space // (state + evaluation_bytes(loop, problem, dynamic_args)), 1, most))


def evaluation_bytes(loop: TracedLoop, problem: ProblemData, dynamic_args: Data) -> int:
    """What the user's functions take in a run's most demanding step, as compiled."""
    everywhere = sharding(loop.devices or (placement.device(),), split=False)
    types, structure = jax.tree.flatten(abstract((problem, dynamic_args), everywhere))
    return _evaluation_bytes(loop, tuple(types), structure)


@code_cache()
def _evaluation_bytes(loop: TracedLoop, types: tuple, structure: jax.tree_util.PyTreeDef) -> int:
    problem, dynamic_args = jax.tree.unflatten(structure, types)
    most = 0
    for stage, batch in _batches(loop.driver, abstract(problem)):
        measure = jax.jit(functools.partial(loop.measure, stage))
        lowered = measure.lower(dynamic_args, *abstract(batch, problem.lower.sharding))
        memory = lowered.compile().memory_analysis()
        most = max(most, memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0)
    return most


def _batches(driver: Driver, problem: ProblemData) -> list[tuple[Stage, tuple]]:
    """Each stage, with the types of its points and directions."""

    def batch(stage: Stage, problem: ProblemData) -> tuple:
        problem, valid = driver.prepare(problem)
        return driver.query(problem, driver.propose(stage, problem, driver.begin(problem, valid)))

    stages = [step for step in driver.steps if isinstance(step, Stage)]
    return [(stage, jax.eval_shape(functools.partial(batch, stage), problem)) for stage in stages]


def _largest_batch(loop: TracedLoop, problem: ProblemData) -> int:
    """The most points that one device evaluates at once."""
    points = max(points.shape[1] for _, (points, _) in _batches(loop.driver, problem))
    return min(math.ceil(points / len(loop.devices or [None])), loop.batch_size or points)


def _bound(loop: TracedLoop) -> int:
    """A generous bound on `evaluation_bytes`, which spares nearly every run that compilation."""
    spec = loop.driver.spec
    points = run_bytes(loop.driver.algorithm)[0] // (spec.size * spec.dtype.itemsize)
    return points * _bytes_at_a_point(loop.evaluator)


@code_cache()
def _bytes_at_a_point(evaluator: TracedEvaluator) -> int:
    total = 0
    for function in evaluator.functions:
        programs = function.values, function.jacobian, function.hessian, function.product
        modes = function.modes
        gradient_alone = function.rows == 1 and modes.first != "forward" and not modes.second
        directions = 1 if gradient_alone else function.size
        total += _COPIES * directions * sum(_intermediate_bytes(p.jaxpr) for p in programs if p)
    return total


def _intermediate_bytes(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        values = [variable.aval for variable in equation.outvars]
        total += size_of([value for value in values if hasattr(value, "dtype")])
        inner = sum(map(_intermediate_bytes, jaxprs_in_params(equation.params)))
        # Reverse mode keeps the values of every pass of a `scan`.
        total += inner * (equation.params["length"] if equation.primitive.name == "scan" else 1)
    return total


@functools.cache
def _memory_of(device: jax.Device) -> float:
    limits = [(device.memory_stats() or {}).get("bytes_limit", math.inf)]
    if device.platform == "cpu":
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        for path in _CONTAINER_LIMITS:
            with contextlib.suppress(ValueError, OSError):
                limits.append(int(Path(path).read_text()))
    return min(limits)


def _shown(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"
