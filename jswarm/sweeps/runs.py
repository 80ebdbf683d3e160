"""Running a compiled sweep outside any JAX transformation."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jswarm.assembly.arguments import Arguments
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result, concrete
from jswarm.drivers import capacity
from jswarm.drivers.compiled import CompiledRunner
from jswarm.drivers.loop import TracedLoop
from jswarm.evaluation.record import Evaluation
from jswarm.storage.checkpoint_file import CheckpointFile
from jswarm.storage.probes import Measure
from jswarm.sweeps import checkpoint, coroutines
from jswarm.sweeps.chunks import program_for
from jswarm.sweeps.descents import DescentSweep, blank_report
from jswarm.sweeps.problems import Problems
from jswarm.sweeps.processes import ProcessGroup
from jswarm.sweeps.results import ResultBuffer, Witness, watching
from jswarm.sweeps.scheduler import Caps, Sweep
from jswarm.sweeps.whole_runs import RunSweep

_MOST_ONE_BY_ONE = 12


def run_compiled(
    arguments: Arguments,
    file: CheckpointFile | None,
    loop: TracedLoop,
    problems: Problems,
    chunk_size: int | None,
    brief: bool,
    witness: Witness | None,
) -> Result:
    group = ProcessGroup.of(arguments.devices)
    problem, dynamic_args = problems.shared
    problem = problem._replace(key=group.agreed(problem.key))
    problems = problems._replace(shared=(problem, dynamic_args))
    if loop.descents:
        report = blank_report(loop.descents, problems, brief)
    else:
        first = functools.partial(coroutines.problem_of, loop.driver, problems, 0)
        report = program_for(loop, problems, brief).report
        report = coroutines.with_blank_info(loop.driver, first, report, brief)
    buffer = ResultBuffer(problems.size, report, witness)

    def row(index: int) -> tuple[Measure, ProblemData]:
        own, dynamic_args = problems.one(index)

        def measure(x: np.ndarray, objective: bool) -> Evaluation:
            points = jax.device_put(x[:, None])
            return loop.evaluator.evaluate(dynamic_args, points)

        return measure, own

    entries = file and checkpoint.resume(
        file, arguments, loop.driver, problem, problems, buffer, brief, row
    )
    with watching(buffer, arguments.progress, file, entries or {}) as tick:
        sweep = Sweep(loop, problems, brief, buffer, group.share(problems.size), group.devices, {})
        if loop.descents:
            _attempted(DescentSweep, sweep, chunk_size, tick)
        if 0 < len(sweep.left) <= _MOST_ONE_BY_ONE:
            _one_by_one(sweep, tick)
        _attempted(RunSweep, sweep, chunk_size, tick)
    group.gather(buffer)
    return concrete(buffer.results)


def _attempted(
    kind: type[DescentSweep | RunSweep], sweep: Sweep, chunk_size: int | None, tick: Callable
) -> None:
    """When memory is short, the problems in hand begin again with less of it."""
    caps = Caps(chunk_size)
    while len(waiting := kind.waiting(sweep)):
        attempt = kind(sweep, caps)
        try:
            return attempt.run(waiting, tick)
        except capacity.ERRORS as error:
            if capacity.excess_in(error) is None:
                raise
            sweep, caps = attempt.smaller(error)


def _one_by_one(sweep: Sweep, tick: Callable[[], None]) -> None:
    """As `minimize` would go on, whose small programs compile far sooner than a chunk's."""
    for index, earlier in sorted(sweep.left.items()):
        problem, dynamic_args = jax.device_get(sweep.problems.one(index))
        runner = CompiledRunner(sweep.loop, problem, dynamic_args, resumable=False, earlier=earlier)
        while not runner.finished:
            runner.advance(one_step=False)
            tick()
        sweep.buffer.enter(index, runner.report(sweep.brief))
