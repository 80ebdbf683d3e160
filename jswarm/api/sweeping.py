"""Solving many problems at once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.api.endings import Finish, ended
from jswarm.assembly.arguments import Arguments, keywords
from jswarm.assembly.checkpoints import opened, resumed
from jswarm.core import checks
from jswarm.core.each import Each
from jswarm.core.result import Result
from jswarm.evaluation.devices import checked_devices
from jswarm.evaluation.evaluator import Evaluator
from jswarm.runtime import placement
from jswarm.runtime.compiling import caching_small_programs
from jswarm.runtime.tracers import precision
from jswarm.storage.checkpoint_file import CheckpointFile
from jswarm.sweeps import rows
from jswarm.sweeps.assembly import assemble_sweep
from jswarm.sweeps.host import run_on_host
from jswarm.sweeps.processes import ProcessGroup
from jswarm.sweeps.results import Witness
from jswarm.sweeps.runs import run_compiled
from jswarm.sweeps.samples import CheckedRows
from jswarm.sweeps.traced import traced_sweep


def sweep(
    fun: Callable,
    bounds: object,
    *,
    args: object = (),
    in_axes: object = 0,
    chunk_size: int | None = None,
    devices: object = None,
    maximize: bool = False,
    memories: bool = False,
    **options: Any,
) -> Result:
    """Minimize `fun` for many problems, with one compilation and on every core or device.

    Use it in place of a loop over `minimize`, such as one over data sets, parameters or seeds.

    The problems differ in the rows of `args`, and in any value marked with `Each`. A `seed`,
    `target` or `max_evals` that is an array needs no mark.

    Args:
        fun: `fun(x, *args)` scores one point of one problem.
        bounds: As for `minimize`.
        args: The problems' data, which may be memory-mapped.
        in_axes: As for `jax.vmap`: the axis of each argument that runs over the problems, or None
            for one that they share.
        chunk_size: The most problems that a thread or device holds at once. It changes speed
            and memory only.
        devices: The JAX devices that share the problems. With `jax.distributed`, pass
            `jax.devices()` in every process.
        maximize: Look for maxima. `target` and the result keep the sign of `fun`.
        memories: Keep the entries of `info` that grow with the population, such as particles.
        **options: Those of `minimize`, but for `callback` and `max_time`.

    Returns:
        A `Result` with a leading axis. Problem i's random numbers depend only on the seed and i;
        `result.seed[i]` repeats it in `minimize`.

    >>> import numpy as np
    >>> centres = np.array([-20.0, 10.0, 30.0])
    >>> fits = jswarm.sweep(lambda x, a: (x[0] - a) ** 2, [(-50, 50)], args=(centres,), seed=0)
    >>> fits.x.round().ravel().tolist()
    [-20.0, 10.0, 30.0]
    """
    own = {"args": args, "in_axes": in_axes, "chunk_size": chunk_size, "devices": devices}
    return solve_each(
        None, None, fun, bounds, maximize=maximize, memories=memories, **own, **options
    )


def solve_each(
    finish: Finish | None, witness: Witness | None, fun: Callable, bounds: object, /, **options: Any
) -> Result:
    """`sweep`, with its keywords and their defaults, for a caller that goes on from its results."""
    own = {name: options.pop(name, usual) for name, usual in (sweep.__kwdefaults__ or {}).items()}
    args, chunk_size, devices = own["args"], own["chunk_size"], own["devices"]
    maximize, memories = own["maximize"], own["memories"]
    options = keywords("sweep", options, ("callback", "max_time"))
    for name in ("seed", "target", "max_evals"):
        if _is_several(name, options.get(name)):
            options[name] = Each(options[name])
    # Before the rows are read, which takes them from their device.
    on_device = placement.following(checked_devices(devices), args)
    args = rows.marked_args(args if isinstance(args, tuple) else (args,), own["in_axes"])
    checks.flag("maximize", maximize)
    arguments = Arguments(fun, bounds, -1 if maximize else 1, args, devices=devices, **options)
    for name in arguments.method._python_options():
        raise ValueError(f"sweep() cannot honour the method's option {name}; leave it out")
    checks.flag("memories", memories)
    if chunk_size is not None:
        chunk_size = checks.size("chunk_size", chunk_size, 1)
    swept = rows.swept_values(arguments)
    size = rows.count_problems(swept)
    if "seed" in swept and not jax.dtypes.issubdtype(swept["seed"].dtype, jax.dtypes.prng_key):
        checks.count("seed", Each(swept["seed"].reshape(-1)))

    group = ProcessGroup.of(arguments.devices)
    with on_device, opened(arguments, "sweep", group.suffix) as file, caching_small_programs():
        arguments = resumed(arguments, file)
        samples = CheckedRows(dataclasses.replace(arguments, devices=None), swept, size)
        evaluator = samples.evaluator()
        settings = file, swept, size, chunk_size, not memories, witness
        return ended(
            evaluator,
            arguments.sign,
            finish,
            lambda: _sweep(arguments, samples, evaluator, *settings),
        )


def _sweep(
    arguments: Arguments,
    samples: CheckedRows,
    evaluator: Evaluator,
    file: CheckpointFile | None,
    swept: dict[str, Any],
    size: int,
    chunk_size: int | None,
    brief: bool,
    witness: Witness | None,
) -> Result:
    alone = dataclasses.replace(arguments, devices=None)
    while evaluator.traced is not None:
        on_device = placement.following(arguments.devices, evaluator.dynamic_args)
        with on_device, precision(evaluator.dtype):
            loop, problems = assemble_sweep(alone, swept, size, samples, evaluator)
            if evaluator.transformed:
                arguments.refuse_python()
                if arguments.devices is not None:
                    raise ValueError(
                        "devices cannot be honoured under jit or vmap; shard args instead"
                    )
                return traced_sweep(loop, problems, chunk_size, brief)
            result = run_compiled(arguments, file, loop, problems, chunk_size, brief, witness)
        if evaluator.confirms(samples.answers(result)):
            return result
    if chunk_size is not None and evaluator.notice is None:
        raise ValueError("chunk_size has no effect in host mode; leave it out")
    return run_on_host(arguments, file, swept, size, brief, evaluator, witness)


def _is_several(name: str, value: Any) -> bool:
    is_raw_key = (
        name == "seed" and getattr(value, "dtype", None) == np.uint32 and value.shape == (2,)
    )
    is_array = getattr(value, "ndim", 0) > 0
    return isinstance(value, list | tuple | range) or (is_array and not is_raw_key)
