"""Finding what differs between a sweep's problems, wherever in the arguments it stands."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath

from jswarm.assembly.arguments import Arguments
from jswarm.core.constraints import Constraint
from jswarm.core.each import Each
from jswarm.runtime.arrays import EitherArray
from jswarm.runtime.tracers import is_traced, namespace

_SWEEPABLE = ("args", "bounds", "x0", "seed", "target", "max_evals", "constraints", "method")
_PLAIN = {bool, int, float, str, type(None)}


def marked_args(args: tuple, in_axes: object) -> tuple:
    """`args` with an `Each` for every array that `in_axes` sweeps."""
    try:
        prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        axes = jax.tree.broadcast(prefix, args, is_leaf=lambda node: node is None)
    except ValueError:
        raise ValueError(
            f"in_axes={in_axes!r} does not match args; give one axis for all, or a tuple with an "
            f"axis or None for each of the {len(args)} arguments"
        ) from None
    return jax.tree.map_with_path(_marked, args, axes)


def _marked(path: KeyPath, leaf: Any, axis: object) -> object:
    name = "args" + jax.tree_util.keystr(path)
    if axis is None or isinstance(leaf, Each):
        return leaf
    if type(axis) is not int:
        raise TypeError(f"in_axes holds {axis!r} for {name}; it must be an integer or None")
    array = leaf if is_traced(leaf) or np.ma.isMaskedArray(leaf) else np.asarray(leaf)
    if not -array.ndim <= axis < array.ndim or array.dtype.kind in "OSUM":
        raise ValueError(
            f"{name}={leaf!r} is not a numeric array with an axis {axis} to sweep over; make it "
            "one, or give it None in in_axes to share it"
        )
    return Each(namespace(array).moveaxis(array, axis, 0))


def replace_each(arguments: Arguments, replace: Callable[[str, Each], object]) -> Arguments:
    """The arguments with `replace(name, each)` for every `Each`, as far as that changes them."""

    def fields(name: str, holder: Any, names: Iterable[str]) -> Any:
        old = {field: getattr(holder, field) for field in names}
        new = {key: visit(name + key, old[key]) for key in old if type(old[key]) not in _PLAIN}
        changed = {key: value for key, value in new.items() if value is not old[key]}
        return dataclasses.replace(holder, **changed) if changed else holder

    def leaf(name: str, node: object) -> object:
        if isinstance(node, Each):
            return replace(name, node)
        if isinstance(node, Constraint) or node is arguments.method:
            return fields(f"{name}.", node, [field.name for field in dataclasses.fields(node)])
        return node

    def visit(name: str, tree: object) -> object:
        old, structure = jax.tree_util.tree_flatten_with_path(tree)
        new = [leaf(name + jax.tree_util.keystr(path), node) for path, node in old]
        unchanged = all(a is b for a, (_, b) in zip(new, old, strict=True))
        return tree if unchanged else jax.tree.unflatten(structure, new)

    return fields("", arguments, _SWEEPABLE)


def swept_values(arguments: Arguments) -> dict[str, Any]:
    """The rows of every `Each`, by where it stands."""
    found: dict[str, Any] = {}

    def note(name: str, each: Each) -> Each:
        if np.ma.isMaskedArray(each.values) and not name.startswith("args"):
            raise ValueError(f"{name} has masked entries, which only args may have; fill them in")
        found[name] = each.values
        return each

    replace_each(arguments, note)
    return found


def count_problems(swept: dict[str, EitherArray]) -> int:
    lengths = {name: len(rows) for name, rows in swept.items()}
    if not lengths:
        raise ValueError(
            "sweep has nothing to sweep over; pass args with a row for each problem, or mark "
            "another argument with jswarm.Each"
        )
    if len(set(lengths.values())) > 1:
        shown = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"the swept axes differ in length: {shown}; use in_axes=None for shared arguments"
        )
    return next(iter(lengths.values()))


def one_problem(arguments: Arguments, index: int) -> Arguments:
    return replace_each(arguments, lambda name, each: each.values[index])


@contextlib.contextmanager
def naming_problem(index: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in problem {index} of the sweep, {error}") from None


def refuse_each(arguments: Arguments) -> None:
    for name in swept_values(arguments):
        raise TypeError(f"{name} is an Each, which only sweep takes; pass one value")
