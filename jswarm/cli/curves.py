"""A table's columns as the data of its fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jswarm.cli.batches import Batch, by_length
from jswarm.cli.data.cells import MARKS, number
from jswarm.cli.data.source import Labels, Source, folded
from jswarm.cli.roles import Roles
from jswarm.core import checks

_ROWS_AT_ONCE = 2**16


class Curves(NamedTuple):
    """Attributes:
    labels: What tells the fits apart.
    origins: For each x of dates or times, the one from which its seconds count.
    """

    batches: list[Batch]
    labels: dict[str, dict[str, np.ndarray]]
    origins: dict[int, str]


def read_curves(source: Source, roles: Roles) -> Curves:
    keys = [source.labels(index) for index in roles.group]
    if len({len(key.codes) for key in keys}) > 1:
        raise ValueError(f"{source.name}: group needs arrays that are vectors of one length")
    group = _combined(keys) if keys else None
    times = {index: source.elapsed(index, group) for index in roles.x if source.is_time(index)}
    rest = [index for index in roles.x if index not in times] + roles.y + roles.sigma
    arrays = {index: seconds for index, (seconds, _) in times.items()}
    arrays.update(zip(rest, source.several(rest), strict=True))
    for index, values in arrays.items():
        if values.dtype.kind not in "biufc":
            raise ValueError(
                f"{source.name}: {source.title(index)} holds {values.dtype}, not numbers"
            )
    x, y, sigma = ([arrays[index] for index in part] for part in roles[:3])
    origins = {index: origin for index, (_, origin) in times.items()}
    titles = np.array([source.title(index) for index in roles.y])
    if group is None:
        labels = {"data": {"y": titles}} if len(y) > 1 else {}
        return Curves([_by_columns(source, titles, x, y, sigma)], labels, origins)

    if any(array.shape != group.shape for array in arrays.values()):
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


def _by_columns(
    source: Source, titles: np.ndarray, x: list, y: list[np.ndarray], sigma: list[np.ndarray]
) -> Batch:
    """A fit for each column of y. The arrays of a NumPy file may hold many fits each."""
    if len(y) == 1:
        return Batch(x, y[0], sigma[0] if sigma else None)
    for title, array in zip(titles, y, strict=True):
        if array.shape != y[0].shape or array.ndim != 1:
            raise ValueError(
                f"{source.name}: {title} has shape {array.shape}; several arrays of y must be "
                "vectors of one length, so name those to fit as y"
            )
    errors = None if not sigma else sigma[0] if len(sigma) == 1 else np.stack(sigma)
    return Batch(x, np.stack(y), errors)


def _combined(keys: Sequence[Labels]) -> np.ndarray:
    """Each row's group, numbered in order of appearance."""
    group = keys[0].codes
    for key in keys[1:]:
        pairs = group.astype(np.int64) * len(key.distinct) + key.codes
        _, firsts, inverse = np.unique(pairs, return_index=True, return_inverse=True)
        group = np.argsort(np.argsort(firsts)).astype(np.int32)[inverse]
    return group


def _grouped(group: np.ndarray, x: list, y: list, sigma: list) -> list[Batch]:
    """A fit for each group and column of y. NaN pads the shorter ones of a batch."""
    sizes = np.bincount(group)
    order = np.argsort(group, kind="stable").astype(np.int32)
    starts = np.cumsum(sizes) - sizes

    def padded(columns: Sequence[np.ndarray], members: np.ndarray) -> np.ndarray:
        """A column for each y, or one for all, as a row for each fit."""
        length = sizes[members].max()
        table = np.full((len(members), len(y), length), np.nan, np.result_type(float, *columns))
        # A few points at a time, as their indices would take more memory than the points.
        for start in range(0, len(members) * length, _ROWS_AT_ONCE):
            flat = np.arange(start, min(start + _ROWS_AT_ONCE, len(members) * length))
            fit, point = np.divmod(flat[flat % length < sizes[members[flat // length]]], length)
            rows = order[starts[members[fit]] + point]
            table[fit, :, point] = np.stack([column[rows] for column in columns], axis=1)
        return table.reshape(-1, length)

    return [
        Batch(
            [padded([predictor], members) for predictor in x],
            padded(y, members),
            padded(sigma, members) if sigma else None,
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
