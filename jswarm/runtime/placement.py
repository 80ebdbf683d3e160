"""The device that a call runs on, which is JAX's default device for as long as the call lasts."""

import contextlib
from collections.abc import Sequence

import jax
import numpy as np

from jswarm.runtime.tracers import Tree, is_traced

_MOST_PASSED, _LARGEST_PASSED = 2, 64


def device() -> jax.Device:
    """The device in use."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def following(
    devices: Sequence[jax.Device] | None, *arguments: object
) -> contextlib.AbstractContextManager:
    """Use the first local one of `devices`, or else the device that an argument was put on."""
    named = list(devices or ())
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            named += sorted(leaf.devices(), key=lambda each: each.id)
    local = [each for each in named if each.process_index == jax.process_index()]
    # The setting is part of JAX's cache keys, so it is left alone where it would change nothing.
    if not local or local[0] == device():
        return contextlib.nullcontext()
    return jax.default_device(local[0])


def put(arrays: Tree, sharding: jax.sharding.Sharding | None = None) -> Tree:
    """The arrays as `sharding` says, or else on the device in use, wherever they were."""
    leaves = jax.tree.leaves(arrays)
    # A call on a CPU takes up a few small NumPy arrays sooner than they can be put there.
    is_small = all(type(a) is np.ndarray and a.size <= _LARGEST_PASSED for a in leaves)
    if is_small and len(leaves) <= _MOST_PASSED and not sharding and device().platform == "cpu":
        return arrays
    committed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
    return jax.device_put(arrays, sharding or (device() if committed else None))
