"""A table's columns as the data of its fits."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jswarm.cli.batches import FitGroup, by_length
from jswarm.cli.data.cells import MARKS, number
from jswarm.cli.data.source import Labels, Source, folded, stacked
from jswarm.cli.roles import Roles
from jswarm.core import checks

_ROWS_AT_ONCE = 2**14


class Curves(NamedTuple):
    """The data of all the fits.

    Attributes:
        labels: What tells the fits apart.
        origins: For each x of dates or times, the one from which its seconds count.
    """

    batches: list[FitGroup]
    labels: dict[str, dict[str, np.ndarray]]
    origins: dict[int, str]


def read_curves(source: Source, roles: Roles) -> Curves:
    keys = [source.labels(index) for index in roles.group]
    if len({len(key.codes) for key in keys}) > 1:
        raise ValueError(f"{source.name}: group needs arrays that are vectors of one length")
    group = _combined(keys) if keys else None
    times = {index: source.elapsed(index, group) for index in roles.x if source.is_time(index)}
    numeric = [index for index in roles.x if index not in times]
    indices = numeric + roles.y + roles.sigma
    arrays = (
        _checked(source, index, values)
        for values, index in zip(source.several(indices), indices, strict=True)
    )
    x = [times[index][0] if index in times else next(arrays) for index in roles.x]
    y = _rows(source, roles.y, itertools.islice(arrays, len(roles.y)))
    sigma = _rows(source, roles.sigma, arrays)
    origins = {index: origin for index, (_, origin) in times.items()}
    titles = np.array([source.title(index) for index in roles.y])
    if group is None:
        labels = {"data": {"y": titles}} if len(y) > 1 else {}
        errors = None if not len(sigma) else sigma[0] if len(sigma) == 1 else sigma
        return Curves([FitGroup(x, y[0] if len(y) == 1 else y, errors)], labels, origins)

    if any(array.shape != group.shape for array in (*x, y[0], *sigma[:1])):
        raise ValueError(f"{source.name}: group needs arrays that are vectors of one length")
    labels = {"group": {}}
    for index, key in zip(roles.group, keys, strict=True):
        _warn_of_near_twins(source, key.distinct)
        codes = np.empty(group.max() + 1, np.int32)
        codes[group] = key.codes
        labels["group"][source.title(index)] = np.array(key.distinct)[np.repeat(codes, len(y))]
    if len(y) > 1:
        labels["data"] = {"y": np.tile(titles, group.max() + 1)}
    return Curves(_grouped(group, x, y, sigma), labels, origins)


def _checked(source: Source, index: int, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biufc":
        raise ValueError(f"{source.name}: {source.title(index)} holds {values.dtype}, not numbers")
    return values


def _rows(source: Source, indices: Sequence[int], arrays: Iterable[np.ndarray]) -> np.ndarray:
    """A row for each column. One array of a NumPy file may hold many fits, and is not copied."""
    if len(indices) == 1:
        (array,) = arrays
        return array[None]

    def vectors() -> Iterator[np.ndarray]:
        shapes = set()
        for array, index in zip(arrays, indices, strict=True):
            shapes.add(array.shape)
            if len(shapes) > 1 or array.ndim != 1:
                raise ValueError(
                    f"{source.name}: {source.title(index)} has shape {array.shape}; several "
                    "arrays of y or sigma must be vectors of one length, so name those to fit as y"
                )
            yield array

    return stacked(vectors(), len(indices))


def _combined(keys: Sequence[Labels]) -> np.ndarray:
    """Each row's group, numbered in order of appearance."""
    group = keys[0].codes
    for key in keys[1:]:
        pairs = group.astype(np.int64) * len(key.distinct) + key.codes
        _, firsts, inverse = np.unique(pairs, return_index=True, return_inverse=True)
        group = np.argsort(np.argsort(firsts)).astype(np.int32)[inverse]
    return group


def _grouped(group: np.ndarray, x: list, y: np.ndarray, sigma: np.ndarray) -> list[FitGroup]:
    """A fit for each group and column of y. NaN pads the shorter ones of a batch."""
    sizes = np.bincount(group)
    order = np.argsort(group, kind="stable").astype(np.int32)
    starts = np.cumsum(sizes) - sizes

    def padded(columns: np.ndarray, members: np.ndarray) -> np.ndarray:
        """A column for each y, or one for all, as a row for each fit."""
        length = sizes[members].max()
        table = np.full((len(members), len(y), length), np.nan, np.result_type(float, columns))
        # A few points at a time, as their indices would take more memory than the points.
        for start in range(0, len(members) * length, _ROWS_AT_ONCE):
            flat = np.arange(start, min(start + _ROWS_AT_ONCE, len(members) * length))
            fit, point = np.divmod(flat[flat % length < sizes[members[flat // length]]], length)
            rows = order[starts[members[fit]] + point]
            table[fit, :, point] = columns[:, rows].T
        return table.reshape(-1, length)

    return [
        FitGroup(
            [padded(predictor[None], members) for predictor in x],
            padded(y, members),
            padded(sigma, members) if len(sigma) else None,
            (members[:, None] * len(y) + np.arange(len(y))).ravel(),
        )
        for members in by_length(sizes)
    ]


def _warn_of_near_twins(source: Source, labels: Sequence[str]) -> None:
    first: dict[object, str] = {}
    for label in labels:
        values = (number(label, mark) for mark in MARKS)
        key = next((value for value in values if value is not None), folded(label).strip(".,;:"))
        if first.setdefault(key, label) != label:
            checks.warn(
                f"{source.name}: {first[key]!r} and {label!r} are fitted as two groups; if they "
                "are one, spell them alike"
            )
            return
