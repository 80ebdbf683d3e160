"""Running a sweep outside any JAX transformation, compiled or in host mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.api import rows
from jswarm.api.arguments import Arguments
from jswarm.api.assembly import assemble_hosted
from jswarm.core import random
from jswarm.core.problem import Task
from jswarm.core.result import Result, concrete
from jswarm.core.tracing import precision, resolve_dtype
from jswarm.drivers.checkpoint_file import CheckpointFile, describe
from jswarm.drivers.host import HostEngine
from jswarm.drivers.loop import Loop
from jswarm.drivers.plan import Plan
from jswarm.drivers.sweep import chunks, guides
from jswarm.drivers.sweep.crew import Crew
from jswarm.drivers.sweep.ledger import Ledger, watching
from jswarm.drivers.sweep.problems import Problems, digest
from jswarm.drivers.sweep.processes import Team
from jswarm.drivers.workers import evaluator_for, shared_pool


def run_compiled(
    arguments: Arguments, loop: Loop, problems: Problems, chunk_size: int | None, brief: bool
) -> Result:
    team = Team.of(arguments.devices)
    task, numbers = problems.shared
    file = _open(arguments, team)
    task = task._replace(key=team.agreed(_key(arguments, file, task)))
    problems = problems._replace(shared=(task, numbers))
    program = chunks.program_for(loop, problems, brief)
    first = functools.partial(guides.task_of, loop.plan, problems, 0)
    ledger = Ledger(problems.size, guides.with_blank_info(loop.plan, first, program.report, brief))

    def value_again(index: int, x: np.ndarray) -> Any:
        numbers = problems.recipe.problem(problems.shared, index, problems.take(index))[1]
        return loop.model.measure(loop.survey, numbers, jax.device_put(x[:, None]), 0, True).fun[0]

    data = (numbers, problems.rows)
    problem = _resume(arguments, file, loop.plan, task, ledger, data, value_again)
    with watching(ledger, arguments.progress, file, problem) as tick:
        mine = team.share(problems.size)
        Crew(program, problems, ledger, mine, chunk_size, team.devices).run(tick)
    team.gather(ledger)
    return concrete(ledger.results)


def run_on_host(
    arguments: Arguments, swept: dict[str, Any], size: int, brief: bool, notice: str | None
) -> Result:
    """One problem after another, each as `minimize` would solve it."""
    if not size:
        return concrete(Ledger(0, _report_types(arguments, swept, brief)).results)
    first = assemble_hosted(rows.one_problem(arguments, 0))
    plan, file = first.plan, _open(arguments, Team.of(None))
    key = _key(arguments, file, first.task)
    with precision(plan.shape.dtype):
        report = jax.eval_shape(functools.partial(_blank_report, plan, brief), first.task)
    ledger = Ledger(size, guides.with_blank_info(plan, lambda: first.task, report, brief))

    with shared_pool(arguments.workers) as workers:

        def with_engine(index: int, use: Callable[[HostEngine], Any]) -> Any:
            one = assemble_hosted(rows.one_problem(arguments, index))
            task = one.task if "seed" in swept else one.task._replace(key=random.fold(key, index))
            with evaluator_for(one.functions, workers) as evaluator:
                once = notice if index == 0 else None
                return use(HostEngine(one.plan, task, one.functions, evaluator, False, once))

        def value_again(index: int, x: np.ndarray) -> Any:
            return with_engine(index, lambda engine: engine.measure_again(x).fun[0])  # type: ignore[union-attr]

        numeric = [leaf for leaf in jax.tree.leaves(arguments.args) if hasattr(leaf, "dtype")]
        data = numeric, [rows for name, rows in swept.items() if name != "seed"]
        problem = _resume(
            arguments, file, plan, first.task._replace(key=key), ledger, data, value_again
        )
        with watching(ledger, arguments.progress, file, problem) as tick:

            def solve(engine: HostEngine) -> Result:
                while not engine.finished:
                    engine.advance(one_step=False)
                    tick()
                return engine.report(brief)

            for index in np.flatnonzero(~ledger.done).tolist():
                ledger.enter(index, with_engine(index, solve))
    return concrete(ledger.results)


def _blank_report(plan: Plan, brief: bool, task: Task) -> Result:
    task, valid = plan.prepare(task)
    return plan.report(task, plan.begin(task, valid), brief)


def _report_types(arguments: Arguments, swept: dict[str, Any], brief: bool) -> Result:
    """Those of a host sweep that has no problem to learn them from."""
    plans = []

    def assemble(row: dict[str, Any]) -> tuple[Task, Result]:
        one = rows.replace_each(arguments, lambda name, each: row[name])
        plan, task, _ = assemble_hosted(one, probes=False)
        plans.append(plan)
        return task, _blank_report(plan, brief, task)

    row = {name: jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for name, each in swept.items()}
    with precision(resolve_dtype(arguments.dtype, host=True)):
        task, report = jax.eval_shape(assemble, row)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), task)
    return guides.with_blank_info(plans[0], lambda: zeros, report, brief)


def _open(arguments: Arguments, team: Team) -> CheckpointFile | None:
    path = arguments.checkpoint
    if path is not None and team.size > 1:
        path = path.with_name(f"{path.name}.{team.rank}-of-{team.size}")
    return path and CheckpointFile(path, "done", "sweep")


def _key(arguments: Arguments, file: CheckpointFile | None, task: Task) -> Any:
    resumed = file is not None and file.saved and arguments.seed is None
    return file.saved["problem"]["seed"] if file and resumed else task.key


def _resume(
    arguments: Arguments,
    file: CheckpointFile | None,
    plan: Plan,
    task: Task,
    ledger: Ledger,
    data: Any,
    value_again: Callable[[int, np.ndarray], Any],
) -> dict[str, Any]:
    """Fill the ledger from a checkpoint of this very sweep, and return the sweep's description."""
    if file is None:
        return {}
    problem, stops = describe(arguments.method, plan, task)
    problem |= stops | {"problems": len(ledger.done), "data": digest(data)}
    problem["entries of info"] = sorted(ledger.results.info)
    file.require(problem)
    if file.saved:
        ledger.restore(file.saved)
        # At a minimum of 0, rounding would be all there is to compare.
        size = np.where(ledger.done & np.isfinite(ledger.results.fun), abs(ledger.results.fun), 0)
        if size.any() and not plan.shape.noisy:
            index = int(size.argmax())
            x = plan.shape.layout.flatten("x", jax.tree.map(lambda a: a[index], ledger.results.x))
            file.require_values("fun", x, ledger.results.fun[index], value_again(index, x))
    return problem
