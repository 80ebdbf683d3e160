"""The compiled programs of a sweep, and those that advance a thread's chunk by a slice."""

import functools
import math
import threading
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.stages import Lowered

from jswarm.algorithm.steps import RunState
from jswarm.core.problem import ProblemData
from jswarm.drivers import capacity
from jswarm.drivers.loop import TracedLoop
from jswarm.evaluation.devices import over_devices
from jswarm.runtime import cpu, placement
from jswarm.runtime.blocks import power_of_two
from jswarm.runtime.caches import code_cache, make_room_for_code
from jswarm.runtime.tracers import abstract, x64_is_on
from jswarm.sweeps import slots
from jswarm.sweeps.problems import Problems, SweptLeaves
from jswarm.sweeps.slots import ENDED, SliceResult, Slot
from jswarm.tracing.program import Data

# The room for a chunk on a CPU: run in turn, or in step within the cache.
_BYTES_IN_TURN, BYTES_IN_STEP = 2**23, 2**19
LARGEST_CHUNK = 2**16
# Enough to hide the cost of a compiled call behind that of the coroutines.
_LARGEST_COROUTINE_CHUNK = 2**7

SharedInputs = tuple[ProblemData, Data]


class ChunkPrograms:
    """One sweep's code for one type of inputs, in parts that compile when first needed.

    Part 0 begins problems, runs the method's usual phases and reports. Each later phase, which
    many sweeps never reach, is a part of its own.

    Attributes:
        shared, row, run, report: The types of what all problems share, and of one's own values.
        bytes: About how much one problem holds.
        coroutine_part: The part that is not compiled but left to the problems' coroutines, if any.
    """

    def __init__(
        self, loop: TracedLoop, swept: SweptLeaves, brief: bool, shared: SharedInputs
    ) -> None:
        driver = loop.driver
        usual = driver.phases[: driver.usual_phases]
        parts = [usual, *((phase,) for phase in driver.phases[len(usual) :])]

        @functools.partial(jax.jit, static_argnums=0)
        def advance(part: int, shared: SharedInputs, slot: Slot, run: RunState) -> SliceResult:
            problem, dynamic_args = swept.problem(shared, slot.index, slot.row)
            problem, valid = driver.prepare(problem)
            if part == 0:
                begin = functools.partial(driver.begin, problem, valid)
                resume = functools.partial(driver.resume, problem, slot.earlier)
                run = lax.cond(slot.fresh, resume if slot.earlier else begin, lambda: run)
            run, max_steps = loop.advance(parts[part], problem, dynamic_args, run, slot.max_steps)
            wanted = jnp.int32(ENDED)
            for index in reversed(range(len(parts))):
                wanted = jnp.where(driver.due(parts[index], problem, run), index, wanted)
            return SliceResult(
                wanted, max_steps, run, driver.report(problem, run, brief) if part == 0 else None
            )

        self.loop, self.driver, self.brief = loop, driver, brief
        self.shared = shared
        self.row = [jax.tree.leaves(shared)[position] for position in swept.swept]
        self.run, self.report = jax.eval_shape(lambda one: driver.blank(one, brief), shared[0])
        self.bytes = capacity.run_bytes(driver.algorithm)[0] + capacity.size_of(self.row)
        self.coroutine_part = len(parts) - 1 if driver.coroutine_algorithm else None
        self._advance, self._lock = advance, threading.Lock()
        self._compiled: dict[Hashable, tuple[Callable, int]] = {}

    @functools.cached_property
    def in_turn(self) -> bool:
        """Whether part 0 runs a chunk's problems one after another, or in step under `vmap`."""
        if self.driver.is_uneven or self.coroutine_part or not cpu.in_use():
            return self.driver.is_uneven and cpu.in_use()
        zero = np.int32(0)
        slot = Slot(zero, self.row, np.False_, zero, zero)
        return cpu.runs_as_one_kernel(self._advance.trace(0, self.shared, slot, self.run))

    def chunk_size(self, problems: int, sharers: int) -> int:
        """Slots for each thread or device: a power of two, so that few sizes are compiled."""
        if self.coroutine_part:
            largest: float = min(_LARGEST_COROUTINE_CHUNK, 2 * math.ceil(problems / sharers) - 1)
        else:
            room = _BYTES_IN_TURN if self.in_turn else BYTES_IN_STEP
            # Several chunks a thread, so that they all end at about the same time.
            largest = min(room / self.bytes, problems / (4 * sharers))
            if not cpu.in_use():
                most = power_of_two(2 * math.ceil(problems / sharers) - 1, 1, LARGEST_CHUNK)
                largest = capacity.runs_that_fit(self.loop, *self.shared, most)
        return power_of_two(largest, 1, LARGEST_CHUNK)

    def takes_turns(self, part: int, size: int) -> bool:
        # Few of a chunk's problems are in a later phase at once.
        return size == 1 or (cpu.in_use() if part else self.in_turn)

    def part(
        self,
        part: int,
        devices: tuple[jax.Device, ...] | None,
        shared: SharedInputs,
        pairs: tuple[Slot, RunState],
        threads: int,
    ) -> Callable:
        """A part as a function of `shared` and a chunk's (slots, runs), which runs a slice."""
        size = len(pairs[0].index) // len(devices or [None])

        def chunk(shared: SharedInputs, pairs: tuple[Slot, RunState]) -> SliceResult:
            advance = functools.partial(self._advance, part, shared)
            if self.takes_turns(part, size):
                return slots.in_turn(advance, *pairs)
            return jax.vmap(advance)(*pairs)

        def lower() -> Lowered:
            return cpu.jit(over_devices(chunk, devices) if devices else chunk).lower(shared, pairs)

        return self.compiled((part, devices, size), lower, threads if size * threads > 1 else 0)

    def compiled(self, key: Hashable, lower: Callable[[], Lowered], copies: int = 0) -> Callable:
        """A program, compiled once. It raises unless so many copies of it fit in memory."""
        with self._lock:
            if key not in self._compiled:
                make_room_for_code()
                lowered = lower()
                built = lowered.compile()
                own_bytes = capacity.bytes_of(built) - capacity.size_of(self.shared)
                self._compiled[key] = cpu.safe_in_threads(built, lowered), own_bytes
        program, own_bytes = self._compiled[key]
        capacity.check(copies * own_bytes, self.shared)
        return program


def program_for(loop: TracedLoop, problems: Problems, brief: bool) -> ChunkPrograms:
    types, structure = jax.tree.flatten(abstract(problems.shared))
    # Unlike `jit`, a compiled program does not notice that these have changed.
    settings = placement.device(), jax.default_matmul_precision.value, x64_is_on()
    return _program(loop, problems.swept, brief, structure, tuple(types), settings)


@code_cache()
def _program(
    loop: TracedLoop,
    swept: SweptLeaves,
    brief: bool,
    structure: jax.tree_util.PyTreeDef,
    types: tuple[jax.ShapeDtypeStruct, ...],
    settings: Hashable,
) -> ChunkPrograms:
    return ChunkPrograms(loop, swept, brief, jax.tree.unflatten(structure, types))
