"""The compiled parts of a run that do not involve the user's functions. They take packed trees."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.stages import Wrapped

from jswarm.algorithm.request import Request
from jswarm.algorithm.steps import Stage, Transition
from jswarm.core.problem import ProblemData
from jswarm.drivers.driver import Driver, Earlier
from jswarm.drivers.one_kernel import as_one_kernel
from jswarm.drivers.packing import Packed, packed
from jswarm.runtime import cpu
from jswarm.runtime.caches import code_cache
from jswarm.runtime.tracers import precision

_MOST_NUMBERS_UNOPTIMIZED = 10_000


class Query(NamedTuple):
    """A stage's request, with the part of it that an evaluator needs in the user's units."""

    request: Packed
    points: Array  # (d, n)
    mask: Array
    directions: Array | None


class StepKernels:
    """One step.

    A request always comes from `propose`. Within `complete` it would save a call, but XLA could
    round it otherwise there, and a resumed run would then take another path.
    """

    def __init__(
        self, driver: Driver, step: Stage | Transition, jit: Callable[[Callable], Wrapped]
    ) -> None:
        def propose(problem: Packed, run: Packed) -> tuple[Query]:
            assert isinstance(step, Stage)
            request = driver.propose(step, problem.tree, run.tree)
            points, directions = driver.query(problem.tree, request)
            mask = jnp.asarray(request.mask)
            return (Query(packed(request._replace(mask=None)), points, mask, directions),)  # type: ignore[arg-type]

        def complete(
            problem: Packed, run: Packed, request: Packed | None, found: Packed | None
        ) -> tuple[list[Array | None], Array]:
            if isinstance(step, Stage) and request and found:
                mask, measured = found.tree
                asked: Request = request.tree._replace(mask=mask)
                after = driver.absorb(step, problem.tree, run.tree, asked, measured)
            else:
                assert isinstance(step, Transition)
                after = driver.transit(step, problem.tree, run.tree)
            return run.packing.changes(run.tree, after), driver.loop_status(problem.tree, after)

        self.propose, self.complete = jit(propose), jit(complete)


class Kernels:
    """All those of one driver. `compiled` lists the phases that are ready, by kind of runner.

    `lasting` says that the steps will carry a whole run, and not only its start.
    """

    def __init__(self, driver: Driver, lasting: bool) -> None:
        def begin(problem: ProblemData, earlier: Earlier | None) -> tuple[Packed, Packed, Array]:
            problem, valid = driver.prepare(problem)
            run = driver.resume(problem, earlier) if earlier else driver.begin(problem, valid)
            return packed(problem), packed(run), driver.loop_status(problem, run)

        def loop_status(problem: Packed, run: Packed) -> Array:
            return driver.loop_status(problem.tree, run.tree)

        def place(problem: Packed, run: Packed, particles: Array) -> list[Array | None]:
            return run.packing.changes(run.tree, driver.place(problem.tree, run.tree, particles))

        def report(problem: Packed, run: Packed, brief: bool = False) -> Packed:
            return packed(driver.report(problem.tree, run.tree, brief))

        with precision(driver.spec.dtype):
            is_small = driver.algorithm.footprint()[0] <= _MOST_NUMBERS_UNOPTIMIZED
        jit: Callable[[Callable], Wrapped] = cpu.jit_unoptimized if is_small else cpu.jit_quickly
        self.driver = driver
        self.begin = jit(begin)
        self.loop_status = jit(loop_status)
        self.place = jit(place)
        self.report = jit(report)
        self.brief_report = jit(functools.partial(report, brief=True))

        def jit_step(phase: int, function: Callable) -> Wrapped:
            if not is_small:
                return jit(function)
            # The later phases are the global searches, which do more arithmetic, and for longer.
            suited = cpu.jit_in_turn if lasting and phase >= driver.usual_phases else jit
            return suited(as_one_kernel(function, libraries=not cpu.can_leave_out_libraries()))

        self.steps = {
            index: StepKernels(
                driver, step, functools.partial(jit_step, driver.phase_of_step[index])
            )
            for index, step in enumerate(driver.steps)
            if isinstance(step, Stage | Transition)
        }
        self.compiled: set[object] = set()


kernels_for = code_cache()(Kernels)
