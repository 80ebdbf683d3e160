"""Fits of very different lengths as several calls, so that not all are padded to the longest."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm import Result, Status

# Each call compiles a program of its own, so some padding is cheaper than another call.
_FREE_PADDING = 2**18


class FitGroup(NamedTuple):
    """The data of one call, whose points lie along the last axis."""

    x: list[np.ndarray]  # one for each predictor
    y: np.ndarray
    sigma: np.ndarray | None
    places: np.ndarray | None = None  # of its fits among all, if they are groups

    @property
    def xdata(self) -> np.ndarray | tuple[np.ndarray, ...]:
        return self.x[0] if len(self.x) == 1 else tuple(self.x)


def by_length(sizes: np.ndarray) -> list[np.ndarray]:
    """The groups of each call. Padding at most doubles a call's data, beyond what is free."""
    order, found = np.argsort(-sizes, kind="stable"), []
    while len(order):
        padded = sizes[order[0]] * np.arange(1, len(order) + 1)
        count = np.count_nonzero(padded <= 2 * np.cumsum(sizes[order]) + _FREE_PADDING)
        if count < len(order):
            count = np.count_nonzero(2 * sizes[order] >= sizes[order[0]])
        found.append(np.sort(order[:count]))
        order = order[count:]
    return found


def as_one(batches: Sequence[FitGroup]) -> FitGroup:
    """Padded to the longest, for fits that share a parameter."""
    if len(batches) == 1:
        return batches[0]
    count, length = sum(len(b.y) for b in batches), max(b.y.shape[1] for b in batches)

    def padded(parts: Sequence[Any]) -> np.ndarray:
        whole = np.full((count, length), np.nan, np.result_type(*parts))
        for part, batch in zip(parts, batches, strict=True):
            whole[batch.places, : part.shape[1]] = part
        return whole

    x = list(map(padded, zip(*(b.x for b in batches), strict=True)))
    sigma = batches[0].sigma
    if sigma is not None and sigma.ndim:
        sigma = padded([b.sigma for b in batches])
    return FitGroup(x, padded([b.y for b in batches]), sigma, np.arange(count))


def solve_all(
    solve: Callable[..., Result],
    batches: Sequence[FitGroup],
    checkpoint: Path | None = None,
    **options: Any,
) -> Result:
    """One result, in the fits' own order. An error or Ctrl-C carries what there is so far."""
    if len(batches) == 1:
        return solve(batches[0], checkpoint=checkpoint, **options)
    if checkpoint and checkpoint.exists():
        return solve(_as_one(batches), checkpoint=checkpoint, **options)
    results: list[Result] = []
    try:
        for number, batch in enumerate(batches, 1):
            name = f".batch-{number}-of-{len(batches)}"
            own = checkpoint and checkpoint.with_name(checkpoint.name + name)
            results.append(solve(batch, checkpoint=own, **options))
    except BaseException as error:
        so_far = getattr(error, "result", None)
        # A search that is cut short may lack what a finished fit has, such as its errors.
        if isinstance(so_far, Result) and (
            not results or so_far.info.keys() == results[0].info.keys()
        ):
            results.append(so_far)
        if results:
            error.result = _merged(results, batches)  # type: ignore[attr-defined]
        raise
    return _merged(results, batches)


def _as_one(batches: Sequence[FitGroup]) -> FitGroup:
    """All fits padded to the longest, as they are in a checkpoint of release 0.2.0."""
    shape = sum(len(batch.y) for batch in batches), max(batch.y.shape[1] for batch in batches)

    def padded(*parts: np.ndarray) -> np.ndarray:
        table = np.full(shape, np.nan, parts[0].dtype)
        for batch, part in zip(batches, parts, strict=True):
            table[batch.places, : part.shape[1]] = part
        return table

    return jax.tree.map(padded, *(batch._replace(places=None) for batch in batches))


def locate(fit: int, batches: Sequence[FitGroup], result: Result) -> tuple[FitGroup, Result, int]:
    """A fit's batch, that batch's part of the result, and the fit's row in both."""
    batch, places = next((b, b.places) for b in batches if b.places is not None and fit in b.places)

    def own(leaf: Any) -> Any:
        return leaf[places] if np.shape(leaf)[:1] == result.status.shape else leaf

    return batch, jax.tree.map(own, result), int(np.searchsorted(places, fit))


def _merged(results: Sequence[Result], batches: Sequence[FitGroup]) -> Result:
    """The fits of batches that have no result are NaN, with the status INTERRUPTED."""
    places = [batch.places for batch in batches if batch.places is not None]
    count = sum(map(len, places))

    def merge(parts: Sequence[Any], fill: object = None) -> Any:
        first = parts[0]
        if isinstance(first, dict):
            shared = (key for key in first if all(key in part for part in parts))
            return {key: merge([part[key] for part in parts]) for key in shared}
        if isinstance(first, list | tuple):
            return type(first)(map(merge, zip(*parts, strict=True)))
        if any(np.shape(part)[:1] != own.shape for part, own in zip(parts, places, strict=False)):
            return first
        shape = (count, *map(max, zip(*(part.shape[1:] for part in parts), strict=True)))
        whole = np.zeros(shape, np.result_type(*parts))
        if fill is not None or whole.dtype.kind in "fc":
            whole[...] = np.nan if fill is None else fill
        for part, own in zip(parts, places, strict=False):
            index: tuple = (own, *map(slice, part.shape[1:]))
            whole[index] = part
        return whole

    fills = {"status": Status.INTERRUPTED}
    names = (field.name for field in dataclasses.fields(Result))
    return Result(**{n: merge([getattr(r, n) for r in results], fills.get(n)) for n in names})
