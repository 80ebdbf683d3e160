"""A tree's small arrays in one buffer for each dtype.

A compiled call costs microseconds for every array that goes in or out, which for a method's
hundred small ones is more than a step's work.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jswarm.runtime.arrays import EitherArray
from jswarm.runtime.tracers import namespace

# Larger arrays stay apart, so that a step copies only those that it changes.
_LARGEST_PACKED = 64


class Packing:
    def __init__(
        self,
        structure: PyTreeDef,
        types: tuple[tuple[tuple[int, ...], np.dtype], ...],
        largest: int = _LARGEST_PACKED,
    ) -> None:
        self._structure, self._types = structure, types
        groups: dict[str | int, list[int]] = {}
        for position, (shape, dtype) in enumerate(types):
            small = math.prod(shape) <= largest
            groups.setdefault(dtype.name if small else position, []).append(position)
        self._groups = list(groups.values())

    def pack(self, leaves: list[EitherArray], xp: ModuleType) -> "Packed":
        return Packed([self._joined(group, leaves, xp) for group in self._groups], self)

    def changes(self, before: object, after: object) -> list[Any]:
        """The traced buffers of `after`, with None for those that are as in `before`."""
        old, new = jax.tree.leaves(before), jax.tree.leaves(after)
        return [
            None if all(old[i] is new[i] for i in group) else self._joined(group, new, jax.numpy)
            for group in self._groups
        ]

    def unpack(self, buffers: list[Any]) -> Any:
        leaves = {}
        for group, buffer in zip(self._groups, buffers, strict=True):
            if len(group) == 1:
                leaves[group[0]] = buffer
                continue
            shapes = [self._types[position][0] for position in group]
            edges = itertools.pairwise([0, *itertools.accumulate(map(math.prod, shapes))])
            traced = isinstance(buffer, jax.core.Tracer)
            buffer = buffer if traced else np.asarray(buffer)
            for position, shape, (start, end) in zip(group, shapes, edges, strict=True):
                part = jax.lax.slice(buffer, (start,), (end,)) if traced else buffer[start:end]
                leaves[position] = part.reshape(shape)
        return jax.tree.unflatten(self._structure, [leaves[i] for i in range(len(leaves))])

    def _joined(self, group: list[int], leaves: list[EitherArray], xp: ModuleType) -> EitherArray:
        if len(group) == 1:
            return leaves[group[0]]
        dtype = self._types[group[0]][1]
        return xp.concatenate([xp.asarray(leaves[position], dtype).ravel() for position in group])


@jax.tree_util.register_pytree_node_class
class Packed:
    def __init__(self, buffers: list[Any], packing: Packing) -> None:
        self.buffers, self.packing = buffers, packing

    @functools.cached_property
    def tree(self) -> Any:
        return self.packing.unpack(self.buffers)

    def updated(self, changes: list[Any]) -> "Packed":
        """With the buffers from `Packing.changes`."""
        pairs = zip(self.buffers, changes, strict=True)
        return Packed([old if new is None else new for old, new in pairs], self.packing)

    def tree_flatten(self) -> tuple[list[Any], Packing]:
        return self.buffers, self.packing

    @classmethod
    def tree_unflatten(cls, packing: Packing, buffers: Iterable) -> "Packed":
        return cls(list(buffers), packing)


# Unbounded, as compiled code is keyed by a packing's identity. They are small, and few.
_packing_for = functools.cache(Packing)


def packed(tree: object) -> Packed:
    """Traced arrays packed in the program, or concrete ones on the host."""
    if isinstance(tree, Packed):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    xp = namespace(leaves)
    leaves = leaves if xp is np else [xp.asarray(leaf) for leaf in leaves]
    return _packing_for(structure, tuple((a.shape, a.dtype) for a in leaves)).pack(leaves, xp)


def apart(tree: object) -> Packed:
    """Each array in a buffer of its own, for a program that runs on several devices.

    XLA unpacks on a pool of threads, and CPU devices that then wait for each other use it up.
    """
    leaves, structure = jax.tree.flatten(tree)
    return _packing_for(structure, tuple((a.shape, a.dtype) for a in leaves), -1).pack(leaves, np)
