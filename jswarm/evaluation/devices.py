"""Spreading work over devices, and one large batch over time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jswarm.evaluation.record import Evaluation
from jswarm.runtime.arrays import in_tiles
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

    def in_turn(dynamic_args: Data, own: Array) -> Evaluation:
        return in_tiles(functools.partial(measure, dynamic_args), own, batch_size or own.shape[1])

    if not devices or len(devices) == 1:
        return in_turn(dynamic_args, points)
    # The last point fills the devices' equal shares.
    n = points.shape[1]
    rows = jnp.pad(points.T, ((0, -n % len(devices)), (0, 0)), mode="edge")
    # Otherwise XLA splits the method's own arrays too, and the devices talk at every operation.
    whole = sharding(devices, split=False)
    shared_out = over_devices(lambda data, own: in_turn(data, own.T), devices)
    measured = shared_out(dynamic_args, lax.with_sharding_constraint(rows, whole))
    return jax.tree.map(lambda leaf: leaf[:n], lax.with_sharding_constraint(measured, whole))
