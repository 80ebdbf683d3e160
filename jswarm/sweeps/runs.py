"""Running a compiled sweep outside any JAX transformation."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jswarm.assembly.arguments import Arguments
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result, concrete
from jswarm.drivers import capacity
from jswarm.drivers.loop import TracedLoop
from jswarm.evaluation.record import Evaluation
from jswarm.storage.checkpoint_file import CheckpointFile
from jswarm.storage.probes import Measure
from jswarm.sweeps import checkpoint, coroutines
from jswarm.sweeps.chunks import Limits, program_for
from jswarm.sweeps.problems import Problems
from jswarm.sweeps.processes import ProcessGroup
from jswarm.sweeps.results import ResultBuffer, watching
from jswarm.sweeps.scheduler import Scheduler
from jswarm.sweeps.threads import Threads


def run_compiled(
    arguments: Arguments,
    file: CheckpointFile | None,
    loop: TracedLoop,
    problems: Problems,
    chunk_size: int | None,
    brief: bool,
) -> Result:
    group = ProcessGroup.of(arguments.devices)
    problem, dynamic_args = problems.shared
    problem = problem._replace(key=group.agreed(problem.key))
    problems = problems._replace(shared=(problem, dynamic_args))
    program = program_for(loop, problems, brief)
    first = functools.partial(coroutines.problem_of, loop.driver, problems, 0)
    buffer = ResultBuffer(
        problems.size, coroutines.with_blank_info(loop.driver, first, program.report, brief)
    )

    def row(index: int) -> tuple[Measure, ProblemData]:
        own, dynamic_args = problems.swept.problem(problems.shared, index, problems.take(index))

        def measure(x: np.ndarray, objective: bool) -> Evaluation:
            points = jax.device_put(x[:, None])
            return loop.evaluator.evaluate(dynamic_args, points)

        return measure, own

    entries = file and checkpoint.resume(
        file, arguments, loop.driver, problem, problems, buffer, brief, row
    )
    with watching(buffer, arguments.progress, file, entries or {}) as tick:
        mine = group.share(problems.size)
        _solve_share(loop, problems, brief, buffer, mine, chunk_size, group.devices, tick)
    group.gather(buffer)
    return concrete(buffer.results)


def _solve_share(
    loop: TracedLoop,
    problems: Problems,
    brief: bool,
    buffer: ResultBuffer,
    mine: np.ndarray,
    chunk_size: int | None,
    devices: tuple[jax.Device, ...] | None,
    tick: Callable[[], None],
) -> None:
    """Solve those of the problems `mine` that the buffer lacks, calling `tick` now and then.

    When memory is short, the problems in hand begin again: in smaller chunks, or at last in
    smaller batches of points.
    """
    if loop.shortcut:
        _solve_share(loop.shortcut, problems, brief, buffer, mine, chunk_size, devices, tick)
    limits = Limits(chunk_size)
    # A coroutine needs its problem's state on the host at nearly every step.
    runner = Threads if loop.on_cpu or loop.driver.coroutine_algorithm else Scheduler
    while True:
        attempt = runner(
            program_for(loop, problems, brief), problems, buffer, mine, limits, devices
        )
        try:
            return attempt.run(tick)
        except capacity.ERRORS as error:
            excess = capacity.excess_in(error)
            if excess is None:
                raise
            if smaller := attempt.smaller(excess):
                limits = smaller
            else:
                loop = capacity.halved(loop, problems.shared[0], error)
