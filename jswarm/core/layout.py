"""The map between the user's x, an array or a pytree, and the flat vector that methods see."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jswarm.core import checks
from jswarm.core.ranges import Choice, Log, position_of, table_of, value_at
from jswarm.runtime.arrays import EitherArray
from jswarm.runtime.tracers import namespace


def is_array_like(node: object) -> bool:
    """Whether `node` is one array. Nested lists of numbers are, although JAX would descend."""
    if type(node) is list or type(node) is tuple:
        return all(
            is_array_like(item) if type(item) in (list, tuple) else _is_scalar(item)
            for item in node
        )
    return node is None or isinstance(node, int | float | np.ndarray | np.generic | jax.Array)


def _is_scalar(item: object) -> bool:
    return item is None or isinstance(item, int | float) or getattr(item, "shape", None) == ()


def named_leaves(tree: object) -> dict[str, Any]:
    """The arrays of `tree`, by paths such as ['a'][0]."""
    pairs = jax.tree_util.tree_leaves_with_path(tree, is_leaf=is_array_like)
    return {jax.tree_util.keystr(path): leaf for path, leaf in pairs}


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of x. Flat vectors follow JAX's order, in which dict keys are sorted."""

    treedef: PyTreeDef
    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    logarithms: tuple[int, ...] = ()  # the `Log` variables
    choices: tuple[tuple[int, Choice], ...] = ()  # flat, each is the position in its list

    @property
    def log_mask(self) -> np.ndarray:
        mask = np.zeros(self.size, bool)
        mask[list(self.logarithms)] = True
        return mask

    @functools.cached_property
    def plain(self) -> "Layout":
        """That of bounds and derivatives, which hold a number for each `Choice`."""
        return dataclasses.replace(self, choices=()) if self.choices else self

    @functools.cached_property
    def numeric(self) -> "Layout":
        """That of compiled code, in which a `Choice` of objects is its position."""
        kept = tuple(pair for pair in self.choices if table_of(pair[1]) is not None)
        return self if kept == self.choices else dataclasses.replace(self, choices=kept)

    @functools.cached_property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_array(self) -> bool:
        return self.paths == ("",)

    def unflatten(self, flat: EitherArray) -> Any:
        """The user's structure, from the last axis of `flat`; leading axes are kept."""
        if self.choices:
            return self._with_choices(flat)
        if self.is_array and len(self.shapes[0]) == 1:
            return flat
        ends = itertools.accumulate(math.prod(shape) for shape in self.shapes)
        return self.treedef.unflatten(
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)[()]
            for shape, end in zip(self.shapes, ends, strict=True)
        )

    def leaves(self, name: str, tree: object) -> list[Any]:
        """The leaves of a tree that must have this structure."""
        given = {"": tree} if self.is_array else named_leaves(tree)
        for path in self.paths:
            if path not in given:
                raise ValueError(f"{name}{path} is missing; {name} needs the structure of bounds")
        for path in given:
            if path not in self.paths:
                raise ValueError(f"{name}{path} is not a variable; remove it or give it bounds")
        return [given[path] for path in self.paths]

    def flatten(self, name: str, tree: object, leading: tuple[int, ...] = ()) -> Any:
        """The inverse of `unflatten`, for a tree with these leading axes."""
        if self.choices:
            return self.plain.flatten(name, self._with_positions(name, tree, leading), leading)
        parts = []
        for path, shape, leaf in zip(self.paths, self.shapes, self.leaves(name, tree), strict=True):
            array = checks.real_array(name + path, leaf)
            if _squeezed(array.shape) != _squeezed(leading + shape):
                raise ValueError(
                    f"{name}{path} has shape {array.shape}, but the bounds call for "
                    f"{leading + shape}"
                )
            parts.append(array.reshape((*leading, math.prod(shape))))
        return namespace(parts).concatenate(parts, axis=-1)

    def _with_choices(self, flat: EitherArray) -> object:
        values = {index: value_at(choice, flat[..., index]) for index, choice in self.choices}
        if not self.is_array:
            leaves = jax.tree.leaves(self.plain.unflatten(flat))
            return self.treedef.unflatten(map(values.get, self._starts, leaves))
        entries = [values.get(index, flat[..., index][()]) for index in range(self.size)]
        if not self.holds_numbers:
            return entries
        xp = jax.numpy if isinstance(flat, jax.Array) else np
        return xp.stack(entries, axis=-1).astype(flat.dtype)

    def _with_positions(self, name: str, tree: Any, leading: tuple[int, ...]) -> object:
        choices = dict(self.choices)
        if not self.is_array:
            leaves, starts = self.treedef.flatten_up_to(tree), self._starts
        elif self.holds_numbers:
            array = checks.real_array(name, tree).reshape(*leading, self.size)
            leaves, starts = [array[..., i] for i in range(self.size)], list(range(self.size))
        else:
            leaves, starts = list(tree), list(range(len(tree)))
        leaves = [
            position_of(choices[start], name + self.label(start)[1:], leaf, leading)
            if start in choices
            else leaf
            for start, leaf in zip(starts, leaves, strict=True)
        ]
        if self.is_array:
            return namespace(leaves).stack(leaves, axis=-1)
        return self.treedef.unflatten(leaves)

    @property
    def holds_numbers(self) -> bool:
        """Whether every `Choice` is among real numbers."""
        tables = [table_of(choice) for _, choice in self.choices]
        return all(t is not None and t.ndim == 1 and t.dtype.kind != "c" for t in tables)

    @property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(map(math.prod, self.shapes[:-1]))]

    def marked(self, marks: dict[str | int, object]) -> "Layout":
        """With the `Log`s and `Choice`s that stand at these paths, or positions in a vector."""
        spans = {
            path: range(start, start + math.prod(shape))
            for path, start, shape in zip(self.paths, self._starts, self.shapes, strict=True)
        }
        found = sorted(
            (index, mark)
            for place, mark in marks.items()
            for index in (spans[place] if isinstance(place, str) else [place])
        )
        return dataclasses.replace(
            self,
            logarithms=tuple(index for index, mark in found if isinstance(mark, Log)),
            choices=tuple((index, mark) for index, mark in found if isinstance(mark, Choice)),
        )

    def label(self, index: int) -> str:
        """How a user would write entry `index` of the flat vector, such as x['a'][1]."""
        for path, shape in zip(self.paths, self.shapes, strict=True):
            if index < math.prod(shape):
                position = ", ".join(str(axis) for axis in np.unravel_index(index, shape))
                return f"x{path}[{position}]" if shape else f"x{path}"
            index -= math.prod(shape)
        raise IndexError(index)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def vector_layout(size: int) -> Layout:
    return Layout(jax.tree.structure(0), ("",), ((size,),))
