"""What may stand in `bounds` in place of a (low, high) pair."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable

import jax
import numpy as np
from jax.typing import ArrayLike

from jswarm.core.each import Each
from jswarm.formats.labels import is_labelled
from jswarm.runtime.tracers import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Log:
    """A range of positive numbers that is searched evenly in its logarithm.

    Use it for a rate, a concentration or any other variable whose order of magnitude is unknown.
    Your functions, `x0`, derivatives and results stay in your own units.

    >>> bounds = {"rate": jswarm.Log(1e-3, 1e3), "offset": (-1, 1)}
    """

    low: ArrayLike | Each
    high: ArrayLike | Each

    def __post_init__(self) -> None:
        # JAX also builds one around tracers and placeholders, which cannot be checked.
        for side in (self.low, self.high):
            values = side.values if isinstance(side, Each) else side
            if isinstance(values, float | int | list | np.ndarray | np.number):
                check_logarithmic(np.asarray(values, float), f"Log({self.low}, {self.high})")


def check_logarithmic(limits: np.ndarray, name: str) -> None:
    if not np.all((limits > 0) & (limits < np.inf)):
        raise ValueError(
            f"{name} needs finite limits above 0, as they have no logarithm otherwise; start at "
            "the smallest size that matters, or write a plain (low, high) pair"
        )


@dataclasses.dataclass(frozen=True)
class Shared:
    """In `curve_fit`'s bounds, a parameter that has one value for all the data sets.

    Use it for a rate, a constant or a width that several measurements have in common. The result
    repeats its value in each data set's row, and all errors allow for the sharing.

    Args:
        range: A `(low, high)` pair or a `Log`.

    >>> bounds = {"rate": jswarm.Shared(jswarm.Log(1e-3, 1e3)), "height": (0, 10)}
    """

    range: object

    def __post_init__(self) -> None:
        leaves = jax.tree.leaves(self.range)
        if any(isinstance(leaf, Each) or is_labelled(leaf) for leaf in leaves):
            raise TypeError("a Shared parameter has one range for all data sets; give it numbers")
        if isinstance(self.range, str | int | float | None) or any(
            isinstance(leaf, Choice | Shared) for leaf in leaves
        ):
            raise TypeError(f"Shared({self.range!r}) needs a (low, high) pair or a Log")


class Choice:
    """A variable that takes one of the listed values, such as a pipe size or a material.

    Numbers, and arrays of one shape, work in every mode. Other objects need host mode. The search
    treats neighbours in the list as alike, so list the values in order if they have one.

    >>> bounds = {"diameter": jswarm.Choice([8, 10, 12, 16]), "length": (1, 5)}
    """

    def __init__(self, values: Iterable[object]) -> None:
        if isinstance(values, str | set | frozenset) or not np.iterable(values):
            raise TypeError(f"Choice({values!r}) needs a list of values, in a fixed order")
        self.values = tuple(
            np.asarray(values)
            if isinstance(values, jax.Array) and not is_traced(values)
            else values
        )
        if not self.values:
            raise ValueError("Choice needs at least one value")
        if any(isinstance(value, jax.core.Tracer | Each) for value in self.values):
            raise TypeError("Choice's values cannot be traced or swept; choose an index instead")

    def __repr__(self) -> str:
        return f"Choice({list(self.values)!r})"

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and self._key == other._key

    @functools.cached_property
    def _key(self) -> Hashable:
        table = table_of(self)
        if table is None:
            return tuple(value if isinstance(value, str) else id(value) for value in self.values)
        return table.shape, table.dtype, table.tobytes()

    @functools.cached_property
    def _table(self) -> np.ndarray | None:
        kinds = (int, float, complex, np.number, np.bool_, np.ndarray, jax.Array)
        if not all(isinstance(value, kinds) for value in self.values):
            return None
        if len({getattr(value, "shape", ()) for value in self.values}) > 1:
            return None
        table = np.array(self.values)
        return table if table.dtype.kind in "biufc" else None


def table_of(choice: Choice) -> np.ndarray | None:
    """The values as the rows of an array, unless they are other objects."""
    return choice._table


def value_at(choice: Choice, position: np.ndarray | jax.Array) -> object:
    """The value at a position in the list, or an array of those at several."""
    table = table_of(choice)
    if isinstance(position, jax.Array):
        rows = jax.numpy.asarray(table)
        return rows.at[jax.numpy.round(position).astype(np.int32)].get(mode="clip")
    index = np.nan_to_num(np.round(position)).astype(int).clip(0, len(choice.values) - 1)
    if not index.ndim:
        value = choice.values[index]
        return value.copy() if isinstance(value, np.ndarray) else value
    if table is None:
        table = np.fromiter(choice.values, object, len(choice.values))
        table = table.astype(str) if all(isinstance(v, str) for v in choice.values) else table
    return table[index]


def position_of(choice: Choice, name: str, given: object, leading: tuple[int, ...]) -> ArrayLike:
    """The inverse of `value_at`, as floats."""
    table = table_of(choice)
    if table is None:
        items = np.ravel(np.asarray(given, object)) if leading else [given]
        found = [
            next((i for i, v in enumerate(choice.values) if _same(v, item)), None) for item in items
        ]
        if None not in found:
            return np.reshape(np.array(found, float), leading)
    elif is_traced(given) or np.asarray(given).dtype.kind in "biufc":
        xp = jax.numpy if is_traced(given) else np
        rows = xp.reshape(xp.asarray(given), (-1, 1, table[0].size)) * 1.0
        gaps = abs(rows - table.reshape(1, len(table), -1)).max(axis=2)
        # A value may have been rounded to float32.
        if xp is not np or np.all(gaps.min(axis=1) <= 1e-6 * abs(rows).max(axis=(1, 2))):
            return gaps.argmin(axis=1).reshape(leading) * 1.0
    raise ValueError(f"{name}={given!r} is not among the values of its {choice!r}")


def _same(value: object, item: object) -> bool:
    return value is item or bool(
        np.array_equal(np.asarray(value, object), np.asarray(item, object))
    )
