"""Solving one problem."""

import contextlib
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
from jax.typing import DTypeLike

from jswarm.algorithm.method import Method
from jswarm.api.endings import Finish, ended, with_objects
from jswarm.assembly.arguments import DEFAULT_METHOD, Arguments, keywords
from jswarm.assembly.checkpoints import opened, resumed, run_checkpoint
from jswarm.assembly.modes import assemble, evaluator_for
from jswarm.assembly.problem import Hosted, Traced
from jswarm.core.result import Result
from jswarm.drivers.descents.runner import compiled_runner, host_runner
from jswarm.drivers.loop import TracedLoop
from jswarm.drivers.progress import saying_it_compiles
from jswarm.drivers.runner import Runner
from jswarm.drivers.supervisor import supervise
from jswarm.evaluation.cost import cost_of
from jswarm.evaluation.evaluator import Evaluator
from jswarm.evaluation.host import HostEvaluator
from jswarm.runtime import cpu, placement
from jswarm.runtime.caches import code_cache, make_room_for_code
from jswarm.runtime.compiling import caching_small_programs
from jswarm.runtime.tracers import precision
from jswarm.storage.checkpoint_file import CheckpointFile
from jswarm.sweeps.rows import refuse_each
from jswarm.workers.dispatch import dispatcher_for
from jswarm.workers.groups import GroupDispatcher


def minimize(
    fun: Callable,
    bounds: object,
    *,
    args: object = (),
    constraints: object = (),
    method: str | Method = DEFAULT_METHOD,
    x0: object = None,
    integrality: object = None,
    seed: object = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    dtype: DTypeLike | None = None,
    jac: Callable | None = None,
    hess: Callable | None = None,
    hessp: Callable | None = None,
    host: bool | None = None,
    vectorized: bool = False,
    batch_size: int | None = None,
    devices: object = None,
    workers: object = None,
    skip_infeasible: bool = False,
    noisy: bool = False,
    catch: object = (),
    max_eval_time: float | None = None,
    callback: Callable | None = None,
    progress: bool = False,
    history: bool | str = False,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """Search a box for the global minimum of `fun`. It runs inside `jax.jit` and `jax.vmap` too.

    Use it when `fun` may have several minima, or you have no good starting point. For many problems
    use `sweep`, and to fit a model to data use `curve_fit`.

    Args:
        fun: `fun(x, *args)` scores one point.
        bounds: `(low, high)` pairs, a dict of them, `scipy.optimize.Bounds` or a `Box`.
        args: Further arguments of `fun` and the constraints. New values compile nothing.
        constraints: A `Constraint`, one of SciPy's constraint objects or dicts, or a list.
        method: A method's name, or its options, such as `Swarm(particles=40)`.
        x0: One point or several, which are evaluated first.
        integrality: True for each variable that takes whole values, shaped like x.
        seed: An integer or a JAX key. None draws one, which the result records.
        max_evals: A firm cap on `nfev`.
        max_time: Seconds after which to stop, compilation included.
        target: Stop at a feasible point whose value is this good.
        dtype: "float32" or "float64", for this call alone. The default is JAX's setting, or
            float64 in host mode.
        jac: `jac(x, *args)`, the gradient. The default is autodiff, or else finite differences.
        hess: `hess(x, *args)`, the Hessian.
        hessp: `hessp(x, v, *args)`, the Hessian times `v`.
        host: True calls the functions as ordinary Python on NumPy arrays. False traces them.
            None traces them if it can, and otherwise warns and acts as True.
        vectorized: The functions take an (n, d) array of points, and return a row for each.
        batch_size: The most points to evaluate at once on a device, which caps their memory.
        devices: JAX devices, such as `jax.local_devices()`, that share each batch of points.
        workers: A number of processes (-1 for one a core), an executor or a map. Sets `host`.
            `method=Auto(width=n)` makes batches that keep n of them busy.
        skip_infeasible: Test the constraints first, and call `fun` only where they hold. Sets
            `host`.
        noisy: `fun` is random; choose `x` by repeated draws and report a fresh mean. Sets `host`.
        catch: Exception types that count as failed evaluations. Sets `host`.
        max_eval_time: Seconds after which one evaluation is killed, and raises `TimeoutError`.
            The functions then run in another process. Sets `host`.
        callback: Gets the `Result` so far after each iteration. It returns None, True to stop,
            new values for `info["particles"]`, or the pair (particles, stop).
        progress: Show a progress bar.
        history: True records the best value against evaluations; "particles" records them too.
        checkpoint: A file to save the run in as it goes, and to resume from if it exists.

    Returns:
        The best point and how the run went. An exception during the search, Ctrl-C included,
        carries the result so far as its `result` attribute.

    >>> import jax.numpy as jnp
    >>> def schwefel(x):
    ...     return jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))
    >>> round(float(jswarm.minimize(schwefel, [(-500, 500)] * 2, seed=0).fun))
    -838
    """
    return solve(Arguments(**locals(), sign=1))


def maximize(fun: Callable, bounds: object, **options: Any) -> Result:
    """Like `minimize`, for the maximum. `target` and the result keep the sign of `fun`.

    >>> best = jswarm.maximize(lambda x: 7 - (x[0] - 20) ** 2, [(-50, 50)], seed=0)
    >>> round(float(best.fun))
    7
    """
    return solve(Arguments(fun, bounds, -1, **keywords("maximize", options)))


def find_feasible(constraints: object, bounds: object, **options: Any) -> Result:
    """Search a box for a point that meets `constraints`, and stop at the first.

    Use it when any such point will do, or to learn whether the constraints can be met at all.

    It takes the options of `minimize` that need no objective. The result's `fun` is 0, and
    `nfev` counts the points tested.

    >>> ring = jswarm.Constraint(lambda x: x @ x, lower=0.9, upper=1.0)
    >>> bool(jswarm.find_feasible(ring, [(-5, 5)] * 2, seed=0).feasible)
    True
    """
    without = ("target", "jac", "hess", "hessp", "noisy", "skip_infeasible")
    options = keywords("find_feasible", options, without)
    return solve(Arguments(None, bounds, 0, constraints=constraints, **options))


def solve(arguments: Arguments, finish: Finish | None = None) -> Result:
    deadline = time.monotonic() + (arguments.max_time or math.inf)
    refuse_each(arguments)
    if any(device.process_index != jax.process_index() for device in arguments.devices or ()):
        raise ValueError(
            "devices of other processes can only share a sweep; use jax.local_devices()"
        )
    with opened(arguments, "run") as file, caching_small_programs():
        arguments = resumed(arguments, file)
        evaluator = evaluator_for(arguments)
        return ended(
            evaluator, arguments.sign, finish, lambda: _search(arguments, evaluator, file, deadline)
        )


def _search(
    arguments: Arguments, evaluator: Evaluator, file: CheckpointFile | None, deadline: float
) -> Result:
    while True:
        with placement.following(arguments.devices, evaluator.dynamic_args):
            assembled = assemble(arguments, evaluator, evaluator.space)
            if isinstance(assembled, Traced) and evaluator.transformed:
                arguments.refuse_python()
                with precision(evaluator.dtype):
                    return _traced_solver(assembled.loop)(assembled.problem, assembled.dynamic_args)
            result = _run(arguments, assembled, evaluator, file, deadline)
        if evaluator.confirms([result.x]):
            return result


def _run(
    arguments: Arguments,
    assembled: Traced | Hosted,
    evaluator: Evaluator,
    file: CheckpointFile | None,
    deadline: float,
) -> Result:
    driver = assembled.loop.driver if isinstance(assembled, Traced) else assembled.driver
    checkpoint = run_checkpoint(file, arguments, driver, assembled) if file else None
    with contextlib.ExitStack() as stack:
        with saying_it_compiles(arguments.progress):
            runner = _runner(arguments, assembled, evaluator, checkpoint is not None, stack)
        runner.monitor = arguments.method._monitor()
        given, layout = arguments.callback, evaluator.layout
        callback = given and (lambda so_far: given(with_objects(layout, so_far)))
        return supervise(runner, deadline, callback, arguments.progress, checkpoint)


@code_cache()
def _traced_solver(loop: TracedLoop) -> Callable:
    make_room_for_code()
    return jax.jit(loop.solve)


def _runner(
    arguments: Arguments,
    assembled: Traced | Hosted,
    evaluator: Evaluator,
    resumable: bool,
    stack: contextlib.ExitStack,
) -> Runner:
    if isinstance(assembled, Hosted):
        driver, problem, functions = assembled
        dispatcher = stack.enter_context(dispatcher_for(functions, arguments.workers))
        dispatcher.notice = evaluator.notice
        return host_runner(driver, problem, functions, dispatcher, resumable)
    loop, problem, dynamic_args = assembled
    if loop.devices or not cpu.in_use() or not evaluator.is_costly:
        return compiled_runner(loop, problem, dynamic_args, resumable)
    tables = HostEvaluator(
        evaluator.functions, evaluator.layout, loop.driver.spec, (), None, (), None
    )
    groups = GroupDispatcher(tables, loop.evaluator, dynamic_args)
    cost = cost_of(loop.evaluator)._replace(uneven=True)
    return host_runner(loop.driver, problem, tables, groups, resumable, cost=cost)
