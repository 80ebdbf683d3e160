"""Sweeping Python functions. Problems advance side by side, so that workers stay busy."""

import collections
from collections.abc import Callable

import jax
import numpy as np

from jswarm.algorithm import random
from jswarm.assembly.arguments import Arguments
from jswarm.assembly.problem import assemble_hosted
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result, concrete
from jswarm.drivers import capacity
from jswarm.drivers.descents.runner import host_runner
from jswarm.drivers.host import HostRunner
from jswarm.evaluation.evaluator import Evaluator
from jswarm.runtime.arrays import EitherArray
from jswarm.runtime.slices import SLICE_SECONDS
from jswarm.runtime.tracers import precision, resolve_dtype
from jswarm.storage.checkpoint_file import CheckpointFile
from jswarm.storage.probes import Measure
from jswarm.sweeps import checkpoint, coroutines, rows
from jswarm.sweeps.results import ResultBuffer, Witness, watching
from jswarm.workers.dispatch import Dispatcher, dispatcher_on
from jswarm.workers.pools import WorkerPool, pool_for

# A problem in a descent may want one point at a time, and has none out while it takes a step.
_PROBLEMS_PER_WORKER = 2


def run_on_host(
    arguments: Arguments,
    file: CheckpointFile | None,
    swept: dict[str, EitherArray],
    size: int,
    brief: bool,
    evaluator: Evaluator,
    witness: Witness | None,
) -> Result:
    """Each problem takes the steps that it would in `minimize`."""
    if not size:
        return concrete(ResultBuffer(0, _report_types(arguments, swept, brief)).results)
    first = assemble_hosted(rows.one_problem(arguments, 0), evaluator)
    driver, notices = first.driver, [evaluator.notice]
    with precision(driver.spec.dtype):
        _, report = jax.eval_shape(lambda one: driver.blank(one, brief), first.problem)
    buffer = ResultBuffer(
        size, coroutines.with_blank_info(driver, lambda: first.problem, report, brief), witness
    )

    def row(index: int) -> tuple[Measure, ProblemData]:
        one = assemble_hosted(rows.one_problem(arguments, index), evaluator)
        return dispatcher_on(pool, one.functions).measure, one.problem

    def begin(index: int) -> tuple[HostRunner, Dispatcher]:
        driver, problem, functions = assemble_hosted(rows.one_problem(arguments, index), evaluator)
        if "seed" not in swept:
            problem = problem._replace(key=random.fold(first.problem.key, index))
        dispatcher = dispatcher_on(pool, functions, waits=False)
        dispatcher.notice = notices.pop() if notices else None
        return host_runner(driver, problem, functions, dispatcher, False), dispatcher

    with pool_for(arguments.workers, arguments.max_eval_time) as pool:
        entries = file and checkpoint.resume(
            file, arguments, driver, first.problem, None, buffer, brief, row, first.functions.layout
        )
        with watching(buffer, arguments.progress, file, entries or {}) as tick:
            _solve_all(begin, pool, buffer, brief, tick)
    return concrete(buffer.results)


def _solve_all(
    begin: Callable[[int], tuple[HostRunner, Dispatcher]],
    pool: WorkerPool | None,
    buffer: ResultBuffer,
    brief: bool,
    tick: Callable[[], None],
) -> None:
    waiting = collections.deque(np.flatnonzero(~buffer.done).tolist())
    active: dict[int, tuple[HostRunner, Dispatcher]] = {}

    def has_room() -> bool:
        if not (active and pool):
            return not active
        runner, dispatcher = next(iter(active.values()))
        held = capacity.run_bytes(runner.driver.algorithm)[0] + dispatcher.bytes_held
        width = _PROBLEMS_PER_WORKER * pool.size
        # The last few start early, or they would run alone.
        is_wanted = len(active) < width or len(waiting) < width
        return is_wanted and (len(active) + 1) * held < capacity.available() / 4

    while waiting or active:
        if waiting and has_room():
            index = waiting.popleft()
            active[index] = begin(index)
        ready = [index for index, (_, dispatcher) in active.items() if not dispatcher.pending]
        for index in ready:
            runner = active[index][0]
            if not runner.finished:
                runner.advance(one_step=False)
            if runner.finished:
                buffer.enter(index, runner.report(brief))
                if buffer.witness:
                    buffer.witness(np.array([index]), runner.report(False).info)
                del active[index]
        if pool and active:
            pool.deliver(0 if ready else SLICE_SECONDS)
        tick()


def _report_types(arguments: Arguments, swept: dict[str, EitherArray], brief: bool) -> Result:
    """Those of a host sweep that has no problem to learn them from."""
    drivers = []

    def assemble(row: dict[str, EitherArray]) -> tuple[ProblemData, Result]:
        one = rows.replace_each(arguments, lambda name, each: row[name])
        driver, problem, _ = assemble_hosted(one, probes=False)
        drivers.append(driver)
        return problem, driver.blank(problem, brief)[1]

    row = {name: jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for name, each in swept.items()}
    with precision(resolve_dtype(arguments.dtype, host=True)):
        problem, report = jax.eval_shape(assemble, row)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), problem)
    return coroutines.with_blank_info(drivers[0], lambda: zeros, report, brief)
