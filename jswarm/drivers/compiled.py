"""The runner for traced functions.

Compiling a whole method around a new objective takes seconds, and a short search far less. So a run
begins in steps, for which only the objective is new code, and moves to the fused loop once it has
proved long. Counts decide that, never the clock, so a seed always gives the same result.
"""

import dataclasses
import functools
import itertools
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from jax.stages import Lowered, Wrapped

from jswarm.algorithm.steps import Cycle, RunState, Stage
from jswarm.core.checks import MAX_COUNT
from jswarm.core.problem import ProblemData
from jswarm.drivers import capacity
from jswarm.drivers.driver import Earlier, flatten
from jswarm.drivers.kernels import Query, kernels_for
from jswarm.drivers.loop import TracedLoop
from jswarm.drivers.one_kernel import as_one_kernel
from jswarm.drivers.packing import Packed, apart, packed
from jswarm.drivers.runner import Runner, Snapshot, read_loop_status
from jswarm.evaluation.cost import cost_of
from jswarm.evaluation.devices import sharding
from jswarm.evaluation.record import Evaluation
from jswarm.runtime import cpu, placement
from jswarm.runtime.caches import code_cache
from jswarm.runtime.compiling import types_of
from jswarm.runtime.slices import SLICE_SECONDS, SliceSizer
from jswarm.runtime.tracers import precision
from jswarm.tracing.program import Data

# About so many evaluations in steps take as long as compiling the fused loop.
STEPPED_EVALS = 20_000
# A method's arrays of at least this many numbers are updated in place.
_LEAST_DONATED = 2**18
# On a CPU, each call of so large a run gets new pages for its temporaries, which costs more than a
# step. So its slices are longer.
_LARGE_RUN_BYTES, _LARGE_RUN_SECONDS = 2**26, 1.0


@code_cache()
def _stage_programs(loop: TracedLoop) -> dict[int, Wrapped]:
    """The user's functions for each stage. Stages that ask for the same share a program."""

    def evaluate(
        stage: Stage, dynamic_args: Data, points: Array, mask: Array, directions: Array | None
    ) -> Packed:
        return packed((mask, loop.measure(stage, dynamic_args, points, directions)))

    shared: dict[tuple, Wrapped] = {}
    return {
        index: shared.setdefault(
            (stage.order, stage.objective, stage.residuals, stage.products),
            jax.jit(functools.partial(evaluate, stage)),
        )
        for index, stage in enumerate(loop.driver.steps)
        if isinstance(stage, Stage)
    }


@code_cache()
def _phase_programs(loop: TracedLoop) -> list[Wrapped]:
    """One program for each phase, which compiles when first reached.

    A call copies every array that it returns, so those left unchanged go around it, unless they
    were `donated`: then the call updates them in place, and returns them all.
    """

    def advance(
        phase: Cycle,
        donated: dict[int, Array],
        problem: Packed,
        kept: Packed,
        dynamic_args: Data,
        max_steps: Array,
    ) -> tuple[list[Array | None], Array]:
        run = kept.updated([donated.get(i) for i in range(len(kept.buffers))])
        after = loop.advance((phase,), problem.tree, dynamic_args, run.tree, max_steps)[0]
        changed = run.packing.changes(run.tree, after)
        changed = [donated.get(i) if new is None else new for i, new in enumerate(changed)]
        return changed, loop.driver.loop_status(problem.tree, after)

    def program(phase: Cycle) -> Wrapped:
        function = functools.partial(advance, phase)
        if loop.driver.algorithm.slow_to_compile:
            return cpu.jit_quickly(function, donate_argnums=0)
        first, *others = flatten(phase)
        is_plain = isinstance(first, Stage) and first.iterates and not (others or loop.devices)
        is_plain &= jax.__version_info__ < (0, 11)
        return cpu.jit(as_one_kernel(function) if is_plain else function, donate_argnums=0)

    return list(map(program, loop.driver.phases))


@code_cache()
def _dispatched_phases(loop: TracedLoop) -> set[int]:
    """Those of `_phase_programs` that have been called with donated arrays."""
    return set()


def _new_sizers(loop: TracedLoop) -> list[SliceSizer]:
    large = loop.on_cpu and capacity.run_bytes(loop.driver.algorithm)[0] > _LARGE_RUN_BYTES
    seconds = _LARGE_RUN_SECONDS if large else SLICE_SECONDS
    # A phase of one step keeps an even pace, so its slices can grow at once.
    return [SliceSizer(512 if len(flatten(p)) == 1 else 8, seconds) for p in loop.driver.phases]


_kept_sizers = code_cache()(_new_sizers)


class CompiledRunner(Runner):
    def __init__(
        self,
        loop: TracedLoop,
        problem: ProblemData,
        dynamic_args: Data,
        resumable: bool,
        earlier: Earlier | None = None,
    ) -> None:
        kernels = kernels_for(loop.driver, lasting=False)
        loop = dataclasses.replace(loop, driver=kernels.driver)
        self._use(loop)
        self._dynamic_args = dynamic_args
        self._everywhere = sharding(loop.devices, split=False) if loop.devices else None
        self._may_step = self._in_steps = _begins_in_steps(loop, int(problem.max_evals))
        while True:
            try:
                super().__init__(kernels, problem, resumable, earlier)
                break
            except capacity.ERRORS as error:
                # A GPU's compiler tries out kernels on arrays of full size.
                self._halve_batches(problem, error)
        with self.precision():
            self._dynamic_args = placement.put(dynamic_args, self._everywhere)
        # A checkpoint needs the state from before a slice, and so does a callback that raises.
        self._donated = (
            [] if resumable or loop.devices or loop.evaluator.calls_back else self._large_buffers()
        )
        self._pending: tuple[Packed, list[tuple[list[Array | None], Array]]] = self.now.held, []

    def advance(self, one_step: bool) -> None:
        if self.resumes:
            self.resume(one_step)
            return
        self._in_steps = self._may_step and self.now.loop_status.nfev < STEPPED_EVALS
        try:
            self._compile_phase()
            with self.precision():
                (self._take_steps if self._in_steps else self._take_slice)(one_step)
        except capacity.ERRORS as error:
            if self._state_is_lost():
                raise
            self._halve_batches(self.problem, error)
            self._pending = self.now.held, []

    def latest(self) -> RunState:
        # Ctrl-C may have come during a slice, which has then used up the donated state.
        if self._donated:
            self._collect()
        return self.now.run

    def measure_again(self, x: np.ndarray, objective: bool) -> Evaluation:
        with self.precision():
            return self._loop.evaluator.evaluate(self._dynamic_args, jax.device_put(x[:, None]))

    def _use(self, loop: TracedLoop) -> None:
        # A hash, so that the list of what is compiled keeps no old function alive.
        self._loop, self._loop_number = loop, hash(loop)
        self._stages, self._phases = _stage_programs(loop), _phase_programs(loop)
        # New data can change the pace only of functions with a loop or a callback.
        varies = cost_of(loop.evaluator).loops or loop.evaluator.calls_back
        self._sizers = _new_sizers(loop) if varies else _kept_sizers(loop)
        # On an accelerator a copy is cheap, and memory may have run short since an earlier run.
        self._dispatched = _dispatched_phases(loop) if cpu.in_use() else set()

    def _halve_batches(self, problem: ProblemData, error: Exception) -> None:
        if capacity.excess_in(error) is None:
            raise error
        with precision(self._loop.driver.spec.dtype):
            self._use(capacity.halved(self._loop, problem, error))

    def _state_is_lost(self) -> bool:
        """Not in a program's first call, which works on a copy."""
        buffers = (self.now.held.buffers[index] for index in self._donated)
        return any(isinstance(buffer, jax.Array) and buffer.is_deleted() for buffer in buffers)

    def _take_steps(self, one_step: bool) -> None:
        deadline, phase = time.monotonic() + SLICE_SECONDS, self.phase
        while True:
            evaluate = self._stages.get(self.next_step)
            found = evaluate(self._dynamic_args, *self._query()[1:]) if evaluate else None
            self._arrive(self._after_step(found))
            is_long = self.now.loop_status.nfev >= STEPPED_EVALS
            if one_step or is_long or self.phase != phase or time.monotonic() > deadline:
                return

    def _take_slice(self, one_step: bool) -> None:
        phase, started = self.phase, time.perf_counter()
        assert phase is not None
        steps = 1 if one_step else self._sizers[phase].steps
        problem, held = self._problem, self.now.held
        if self._everywhere:
            # Otherwise the first slice would compile for one device, and the next for all.
            problem, held = jax.device_put(
                (apart(problem.tree), apart(held.tree)), self._everywhere
            )
        donated = {index: held.buffers[index] for index in self._donated}
        on_host = any(isinstance(buffer, np.ndarray) for buffer in donated.values())
        if donated and (on_host or phase not in self._dispatched):
            # The first call runs through Python, where Ctrl-C could drop its result.
            donated = jax.device_put(donated, may_alias=False)
        kept = Packed(
            [None if i in donated else b for i, b in enumerate(held.buffers)], held.packing
        )
        call = donated, problem, kept, self._dynamic_args, np.int32(steps)
        if self._everywhere:
            changed, status = self._phases[phase](*call)
            self._arrive(Snapshot(packed(held.updated(changed).tree), read_loop_status(status)))
        else:
            # No Python runs between the call and the keeping of its result, so no signal does.
            self._pending = held, []
            self._pending[1].extend(itertools.starmap(self._phases[phase], [call]))
            self._collect()
            self._pending = self.now.held, []
        if donated:
            self._dispatched.add(phase)
        self._sizers[phase].observe(steps, time.perf_counter() - started, self.phase == phase)

    def _collect(self) -> None:
        """Wait for the slice that has been started, if any."""
        held, returned = self._pending
        for changed, status, *_ in returned if held is self.now.held else ():
            self._arrive(Snapshot(held.updated(changed), read_loop_status(status)))

    def _large_buffers(self) -> list[int]:
        buffers = enumerate(self.now.held.buffers)
        return [index for index, buffer in buffers if buffer.size >= _LEAST_DONATED]

    @property
    def _kind(self) -> tuple[int, bool]:
        return self._loop_number, self._in_steps

    def _found_types(self, stage: Stage, query: Query) -> tuple[Packed, Lowered]:
        program = self._stages[self.driver.steps.index(stage)].lower(self._dynamic_args, *query[1:])
        return types_of(program), program

    def _programs(self, problem: Packed, run: Packed, phases: range) -> Iterator[Lowered]:
        if self._in_steps:
            yield from super()._programs(problem, run, phases)
        elif not self._everywhere and all(b.size < _LEAST_DONATED for b in run.buffers):
            arguments: tuple = {}, problem, run, self._dynamic_args, np.int32(1)
            yield from (self._phases[phase].lower(*arguments) for phase in reversed(phases))


def _begins_in_steps(loop: TracedLoop, budget: int) -> bool:
    """Not on an accelerator, where each step would wait for the host, nor for a long budget."""
    driver = loop.driver
    if loop.devices or not cpu.in_use() or not driver.algorithm.slow_to_compile:
        return False
    return not (driver.algorithm.spends_budget and STEPPED_EVALS < budget < MAX_COUNT)
