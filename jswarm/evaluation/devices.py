"""Spreading work over devices, and one large batch over time."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jswarm.evaluation.record import Evaluation
from jswarm.tracing.program import Data

_AXIS = "jswarm"


def checked_devices(devices: object) -> tuple[jax.Device, ...] | None:
    if devices is None:
        return None
    listed = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices={devices!r} must be JAX devices, such as jax.devices()")
    if len(set(listed)) < len(listed):
        raise ValueError(f"devices={devices!r} names a device twice; name each once")
    return listed


def sharding(devices: tuple[jax.Device, ...], split: bool) -> NamedSharding:
    """The first axis split over the devices, or else a copy on each."""
    return NamedSharding(
        Mesh(devices, (_AXIS,)), PartitionSpec(_AXIS) if split else PartitionSpec()
    )


def over_devices(function: Callable, devices: tuple[jax.Device, ...]) -> Callable:
    """`function(shared, rows)`, with each device taking its share of the rows."""
    split = sharding(devices, split=True)
    specs = (PartitionSpec(), split.spec)
    return jax.shard_map(
        function, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
    )


def spread(
    measure: Callable[[Data, Array], Evaluation],
    dynamic_args: Data,
    points: Array,
    batch_size: int | None,
    devices: tuple[jax.Device, ...] | None,
) -> Evaluation:
    """`measure` at (d, n) points, shared among `devices` and at most `batch_size` at a time."""
    size, n = points.shape
    sharers = len(devices) if devices else 1
    batches = math.ceil(n / (sharers * (batch_size or n)))
    if batches == sharers == 1:
        return measure(dynamic_args, points)
    width = math.ceil(n / (sharers * batches))
    # Equal batches need one compilation; the last point fills them.
    padded = jnp.pad(points, ((0, 0), (0, sharers * batches * width - n)), mode="edge")

    def in_turn(dynamic_args: Data, stack: Array) -> Evaluation:
        return lax.map(lambda batch: measure(dynamic_args, batch), stack)

    stack = padded.reshape(size, -1, width).swapaxes(0, 1)
    if devices:
        # Otherwise XLA splits the method's own arrays too, and the devices talk at every operation.
        whole = sharding(devices, split=False)
        stack = lax.with_sharding_constraint(stack, whole)
        measured = over_devices(in_turn, devices)(dynamic_args, stack)
        measured = lax.with_sharding_constraint(measured, whole)
    else:
        measured = in_turn(dynamic_args, stack)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:n], measured)
